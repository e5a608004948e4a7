"""False positives and coverage of the group tests, in designs whose null is true.

Subjects are drawn from a pool of real maps with a mean of zero. Nothing is made symmetric, so sign
flips are exact by construction only where the sessions are swapped at random.
"""

import argparse
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.st_studies import LEVEL, noise
from bids_spatial.errors import AnalysisWarning

MEASURES = "voxel FWE", "cluster FWE", "TFCE FWE", "region FWE", "FDR", "coverage", "published FWE"
NOISES = "retest", "pain", "fdg"
CHANGE = {"sessions": [-1, 1]}


def one_sample(pool, generator, sessions=(-1, 1), swapped=False, subjects=15):
    maps = pool.draw(generator, subjects)
    swap = swapped & (generator.random(subjects) < 0.5)
    maps[swap] = maps[swap, ::-1]
    return pool.fit(maps), {"sessions": sessions}


def groups(pool, generator, sizes=(10, 20), spread=2):
    """The smallest group has ``spread`` times the noise. Groups differ in a covariate that acts."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    age = labels + generator.normal(size=len(labels))
    maps = pool.draw(generator, len(labels)) * np.where(labels, 1, spread)[:, None, None]
    return pool.fit(maps + age[:, None, None], labels, age), {"groups": "differ"}


def rare_level(pool, generator):
    site = np.where(np.arange(24) < 2, "a", "b")
    return pool.fit(pool.draw(generator, 24), None, {"site": site}), {"covariate": "site"}


def slope(pool, generator):
    """A log-normal covariate, with which the noise grows."""
    score = generator.lognormal(size=30)
    maps = pool.draw(generator, 30) * np.sqrt(0.5 + score)[:, None, None]
    return pool.fit(maps, None, score), {"covariate": 0}


def ageing(pool, generator):
    """The change depends on age, in which the groups differ. Visits are about a year apart."""
    labels = np.arange(24) % 2
    age = generator.normal(40 + 15 * labels, 8)
    maps = pool.draw(generator, 24)
    maps[:, 1] += 0.1 * age[:, None]
    ages = np.column_stack([age, age + generator.normal(1, 0.15, 24)])
    return pool.fit(maps, labels, {"age": ages}), {**CHANGE, "groups": "differ"}


def motion(pool, generator):
    moved = generator.gamma(4, 0.04, (24, 2)) + np.array([0, 0.12])
    maps = pool.draw(generator, 24) + 8 * moved[:, :, None]
    return pool.fit(maps, None, {"motion": moved}), CHANGE


def twins(pool, generator, sizes=(2,) * 12, grouped=False):
    """Members of a family share 70% of their variance, and their group."""
    family = np.repeat(np.arange(len(sizes)), sizes)
    shared, own = pool.draw(generator, len(sizes))[family], pool.draw(generator, len(family))
    fit = pool.fit(0.7**0.5 * shared + 0.3**0.5 * own, family % 2 * grouped, blocks=family)
    return fit, {"groups": "differ"} if grouped else CHANGE


def visits(pool, generator, sessions="trend", missing=0.25, uneven=False, grouped=False):
    """Four visits of 24 subjects. Each has a level and a slope of their own."""
    times = np.cumsum(generator.uniform(0.2, 2, (24, 4)) if uneven else np.ones((24, 4)), axis=1)
    level, drift = (pool.draw(generator, 24).mean(axis=1, keepdims=True) for _ in range(2))
    errors = np.diff(pool.draw(generator, 96), axis=1).reshape(24, 4, -1) / np.sqrt(2)
    times *= 1 + grouped * (np.arange(24) % 2)[:, None]  # one group is followed for longer
    maps = level + errors + (0.2 * drift + grouped) * times[:, :, None]
    maps[generator.random((24, 4)) < missing] = np.nan
    fit = pool.fit(maps, np.arange(24) % 2 * grouped, times=times)
    return fit, {"sessions": sessions, "groups": "differ" if grouped else None}


def moderation(pool, generator):
    """Both groups have the same slope."""
    labels, age = np.repeat([0, 1], [12, 18]), generator.normal(size=30)
    maps = pool.draw(generator, 30) * (1.5 - labels / 2)[:, None, None] + age[:, None, None]
    return pool.fit(maps, labels, age), {"groups": "differ", "covariate": 0}


def cut_scans(pool, generator):
    """Four of 24 subjects lack up to half of the voxels."""
    labels, height = np.arange(24) % 2, pool.domain.coordinates[:, 2]
    maps = pool.draw(generator, 24) + 3
    for subject in generator.choice(24, 4, replace=False):
        maps[subject, 1, height < np.quantile(height, generator.uniform(0.2, 0.5))] = np.nan
    return pool.fit(maps, labels), {"groups": "differ"}


def outlier(pool, generator):
    maps = pool.draw(generator, 15)
    maps[0] *= 6.5
    return pool.fit(maps), {}


def factorial(pool, generator, arms, cells, missing=0.0):
    """The highest interaction in 24 subjects. Every main effect is there, and arm a is noisier."""
    arm = np.arange(24) % arms
    levels = np.indices(cells).reshape(len(cells), -1)
    count = levels.shape[1]
    errors = pool.draw(generator, 24 * -(-count // 2)).reshape(24, -1, pool.domain.size)
    maps = pool.draw(generator, 24)[:, :1] + errors[:, :count]
    maps *= np.where(arm, 1, 1.5)[:, None, None]
    maps += (arm[:, None] + levels.sum(axis=0))[:, :, None]
    maps[generator.random((24, count)) < missing] = np.nan
    factors = dict(zip(("session", "contrast"), np.array(list("xyz"))[levels], strict=False))
    between = {"arm": np.array(list("abc"))[arm]} if arms > 1 else {}
    formula = " * ".join([*between, *factors])
    fit = pool.fit(maps, covariates=between, factors=factors, formula=formula)
    return fit, {"sessions": max(fit.tests, key=len)}


def skewed(design, **settings):
    return lambda pool, generator: design(pool.skewed, generator, **settings)


DESIGNS = {
    "age at each visit, groups differ in it": ageing,
    "motion rises at the second visit": motion,
    "12 twin pairs, change": twins,
    "16 families of 1 to 3, groups": partial(
        twins, sizes=(1, 1, 2, 2, 2, 2, 3, 3) * 2, grouped=True
    ),
    "trend, a quarter of visits missing": visits,
    "trend by group, uneven intervals, missing": partial(visits, uneven=True, grouped=True),
    "any session differs, missing": partial(visits, sessions="differ"),
    "group x covariate": moderation,
    "voxels that some subjects lack": cut_scans,
    "change in 15, sessions swapped": partial(one_sample, swapped=True),
    "mean of 15": partial(one_sample, sessions=None),
    "mean of 15, made skewed": skewed(one_sample, sessions=None),
    "mean of 40, made skewed": skewed(one_sample, sessions=None, subjects=40),
    "groups of 10 and 20, unequal spread": groups,
    "the same groups, made skewed": skewed(groups),
    "groups of 6, 10 and 14, unequal spread": partial(groups, sizes=(6, 10, 14)),
    "groups of 3 and 27": partial(groups, sizes=(3, 27), spread=1),
    "groups of 3 and 20, the 3 thrice as noisy": partial(groups, sizes=(3, 20), spread=3),
    "a level that 2 of 24 have": rare_level,
    "skewed covariate, noise growing with it": slope,
    "mean of 15, one 6.5 times as large": outlier,
    "2 x 2 x 2: arm, visit and task": partial(factorial, arms=2, cells=(2, 2)),
    "3 x 3: visit and task, a quarter missing": partial(
        factorial, arms=1, cells=(3, 3), missing=0.25
    ),
    "3 x 3: arm and visit, a quarter missing": partial(factorial, arms=3, cells=(3,), missing=0.25),
}


def errors(design, pool, seed, flips):
    """One null study's outcomes, in the order of `MEASURES`."""
    fit, asked = design(pool, np.random.default_rng([1, seed]))
    result = fit.test(n_permutations=flips, seed=seed, domain=pool.domain, **asked)
    voxels = result.voxels
    family = voxels.p_fwe, voxels.p_cluster, voxels.p_tfce, result.regions.p_fwe, voxels.q_fdr
    covered = ((voxels.lower <= 0) & (voxels.upper >= 0)).mean()
    published = voxels.p_published.min() <= LEVEL / len(voxels)
    return *(p.min() <= LEVEL for p in family), covered, published


def null_studies(design, source, count, flips, first=0):
    """(count, measures) outcomes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AnalysisWarning)
        seeds = range(first, first + count)
        return np.array([errors(design, noise(source), seed, flips) for seed in seeds], float)


def resumed(folder, name, source, *sizes):
    """The same, kept in a folder, so that a run that was stopped goes on where it was."""
    path = folder / ("_".join(map(str, [*re.findall(r"\w+", name), source, *sizes])) + ".npy")
    if not path.exists():
        np.save(path, null_studies(DESIGNS[name], source, *sizes))
    return np.load(path)


def row(name, outcomes):
    """Percentages, on each kind of noise in turn."""
    rates = np.transpose([100 * each.mean(axis=0) for each in outcomes])
    return name, *(" / ".join(f"{value:.1f}" for value in measure) for measure in rates)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--flips", type=int, default=39)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the designs' names")
    parser.add_argument("--noise", nargs="+", default=NOISES, help="or emotion, faces")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the outcomes, to resume from")
    given = parser.parse_args()
    sizes = given.studies, given.flips, given.first_seed
    with tempfile.TemporaryDirectory() as scratch:
        (folder := given.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        rows = (
            row(name, [resumed(folder, name, source, *sizes) for source in given.noise])
            for name in DESIGNS
            if any(part in name for part in given.only)
        )
        print_table([f"design ({' / '.join(given.noise)})", *MEASURES], rows)


if __name__ == "__main__":
    main()
