"""Family-wise significant voxels on real maps, beside the same tests of a plain t."""

import argparse
from functools import partial

import numpy as np

import bids_spatial as bs
from benchmarks.common import print_table
from benchmarks.st_studies import LEVEL, load
from bids_spatial.inference.resampling import draw_signs
from bids_spatial.inference.tfce import Tfce

SUBJECTS = {"pain": 15, "emotion": 15, "faces": 10, "fingerseq": 12, "nback": 12}


def groups(share, generator, subjects):
    labels = np.arange(subjects) < share * subjects
    return 1.5 * labels, {"groups": labels}, {"groups": "differ"}


def slope(generator, subjects):
    score = generator.normal(size=subjects)
    score *= 0.75 / score.std()
    return score, {"covariates": score}, {"covariate": 0}


DESIGNS = {
    "equal groups": partial(groups, 1 / 2),
    "groups 1:2": partial(groups, 1 / 3),
    "slope": slope,
}


def plain_t(values, tfce, flips, seed, score=None):
    """Voxels that Student's t finds by TFCE and by its maximum, on the app's own flips.

    It tests the mean, or the slope on a ``score``.
    """
    count = len(values)
    basis = np.linalg.qr(np.column_stack([np.ones(count), *([] if score is None else [score])]))[0]
    basis = basis.T.astype(np.float32)
    values = values - basis[:-1].T @ (basis[:-1] @ values)
    signs = np.vstack([np.ones(count, np.int8), draw_signs(count, flips, True, seed).multipliers])
    units, largest = values / np.linalg.norm(values, axis=0), []
    for batch in np.array_split(signs.astype(np.float32), len(signs) // 100 + 1)[::-1]:
        sums = (batch * basis[:, None]) @ units
        t = sums[-1] * np.sqrt((count - len(basis)) / (1 - np.square(sums).sum(axis=0)))
        largest += [(tfce.maximum(row), np.abs(row).max()) for row in t[::-1]]
    critical, peak = np.sort(largest[:-1], axis=0)[-int(LEVEL * len(signs))]
    return (np.abs(tfce.transform(t[0])) > critical).sum(), (np.abs(t[0]) > peak).sum()


def found(name, subjects, flips, seed, design="mean"):
    """Plain TFCE and maximum, the app's two, and whether FDR is empty where its maximum is not.

    In the other `DESIGNS`, the dataset's mean map is taken out, and put back times a score.
    """
    data, generator = load(name), np.random.default_rng([2, seed])
    every = data.values[:, 1] - data.values[:, 0] if name == "pain" else data.values[:, 0]
    values, score, given, asked = every[generator.permutation(len(every))[:subjects]], None, {}, {}
    if design != "mean":
        score, given, asked = DESIGNS[design](generator, subjects)
        values = values + np.outer(score - 1, every.mean(axis=0)).astype(np.float32)
    fit = bs.fit_st(values, data.regions, **given)
    voxels = fit.test(None, flips, seed, mask=data.domain.mask, **asked).voxels
    tfce, peak, fdr = ((voxels[key] <= LEVEL).sum() for key in ("p_tfce", "p_fwe", "q_fdr"))
    return *plain_t(values, Tfce.on(data.domain), flips, seed, score), tfce, peak, peak > 0 == fdr


def row(name, subjects, subsets, flips, design="mean"):
    counts = np.array(
        [found(name, subjects, flips, seed, design) for seed in range(subsets)], float
    )
    plain, plain_peak, ours, peak, empty = counts.mean(axis=0)
    error = np.std(counts[:, 2] - ours / plain * counts[:, 0]) / plain / np.sqrt(subsets)
    ratio = f"{ours / plain:.2f}" + f" ± {error:.2f}" * (subsets > 1)
    means = (f"{value:,.0f}" for value in (plain, ours, plain_peak, peak))
    return (
        name if design == "mean" else f"{name}, {design}",
        subjects,
        ratio,
        *means,
        f"{empty * subsets:.0f} of {subsets}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsets", type=int, default=30)
    parser.add_argument("--flips", type=int, default=199, help="all subjects get the default 5,000")
    given = parser.parse_args()
    sizes = [(name, n, given.subsets, given.flips) for name, n in SUBJECTS.items()]
    sizes += [(name, len(load(name).values), 1, 4999) for name in SUBJECTS]
    sizes += [
        (name, 24, given.subsets, given.flips, design)
        for name in ("pain", "nback")
        for design in DESIGNS
    ]
    header = "data", "n", "TFCE ratio", "TFCE, t", "TFCE, app", "max, t", "max, app", "FDR empty"
    print_table(header, (row(*size) for size in sizes))


if __name__ == "__main__":
    main()
