"""One subject's activation map on real noise, beside nilearn's FDR maps at 0 and 6 mm.

nilearn's z is that of ``--noise-model ar1``, which the tests hold equal to it, with runs weighted
equally. Ours has fitted timing. A made-up condition goes into one run at a time, but into all
twelve of ``haxby``, with one timing. With ``--keep FOLDER``, a study resumes where it stopped.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import print_table, rate
from benchmarks.real_noise import DESIGNS, REPETITION_TIMES, bells, load, truth
from bids_spatial.api.runs import PooledRuns
from bids_spatial.inference.empirical_null import detect_without_residuals
from bids_spatial.inference.pvalues import false_discovery_q, t_to_z
from bids_spatial.models.glm.fit import fit_run

HAXBY = "face", "house", "shoe", "chair", "cat", "bottle", "scissors", "scrambledpix"
REAL = {
    "visual": [{"left": 1, "right": -1}, {"left": 1}, {"right": 1}, {"both": 1}],
    "auditory": [{"listening": 1}],
    "haxby": [{"face": 1, "house": -1}, *({name: 1} for name in HAXBY)],
}


class Analysis:
    """One contrast of some runs, as the command fits it. ``rows`` has the weights of each row."""

    def __init__(self, runs, designs, rows, seed=0):
        self.runs, self.designs, self.rows, self.seed = runs, designs, rows, seed
        self.domain = runs[0].domain
        self.tested, self.fitted = self._fit([run.series.copy() for run in runs])
        self.z = self.tested.z

    def _fit(self, series):
        with TemporaryDirectory() as folder:
            pooled = PooledRuns(self.domain, folder, self.seed, keep_runs=False)
            fitted = [
                pooled.add(
                    "run",
                    own,
                    design,
                    {"c": design.rows(self.rows)},
                    run.repetition_time,
                    percent=True,
                ).design
                for own, run, design in zip(series, self.runs, self.designs, strict=True)
            ]
            return pooled.test("c"), fitted

    def planted(self, heights):
        """Fit again, with a response of so many median standard errors in each voxel."""
        effect = heights * np.sqrt(np.median(self.tested.variance))
        return self._fit(list(self._with(effect, "series")))[0]

    def _with(self, effect, kind):
        for run, design in zip(self.runs, self.fitted, strict=True):
            course, series = design.matrix @ design.vector(self.rows[0]), getattr(run, kind)
            response = np.outer(course - course.mean(), effect * series.mean(axis=0) / 100)
            yield series + response.astype(np.float32)

    def nilearn(self, heights=0):
        """The signs of its FDR maps at 0 and 6 mm, at the timing that we fitted."""
        effect = heights * np.sqrt(np.median(self.tested.variance)) + np.zeros(self.domain.size)
        for own, kind in ((effect, "series"), (self.runs[0].blur(effect), "smoothed")):
            each = [
                fit_run(
                    series,
                    design,
                    design.rows(self.rows),
                    self.domain,
                    run.repetition_time,
                    noise_model="ar1",
                ).estimate(0)
                for series, design, run in zip(
                    self._with(own, kind), self.fitted, self.runs, strict=True
                )
            ]
            total, variance = np.sum([[one.effect[0], one.variance[0]] for one in each], axis=0)
            z = t_to_z(total / np.sqrt(variance), sum(one.dof for one in each))
            yield np.sign(z) * (false_discovery_q(2 * stats.norm.sf(np.abs(z))) <= 0.05)


def made_up(name, kind, seed):
    """Analyse made-up conditions, of a kind in `DESIGNS`."""
    runs = load(name)
    if name != "haxby" or kind not in ("blocks", "events", "F, all runs"):
        runs = [runs[seed % len(runs)]]
    if kind == "short":
        start = np.random.default_rng(seed).integers(len(runs[0].series) - 59)
        runs = [runs[0].part(start, start + 60)]
    stream = partial(np.random.default_rng, [seed, list(DESIGNS).index(kind)])
    designs = [run.made_up(DESIGNS[kind], stream()) for run in runs]
    return Analysis(runs, designs, [{f"fake{n}": 1} for n in range(len(DESIGNS[kind]))], seed)


def draws(arguments, key, draw):
    """Give a table of ``draw(seed)``, and keep its rows if there is a folder for them."""
    path = arguments.keep and arguments.keep / f"{'_'.join(key)}.json"
    rows = json.loads(path.read_text()) if path and path.exists() else {}
    seeds = [str(seed) for seed in range(arguments.seed, arguments.seed + arguments.maps)]
    for seed in seeds:
        if seed not in rows:
            rows[seed] = {name: float(value) for name, value in draw(int(seed)).items()}
            if path:
                path.write_text(json.dumps(rows))
    return pd.DataFrame([rows[seed] for seed in seeds])


def rates(table):
    return {name: rate(column.dropna()) for name, column in table.items()}


def nulls(arguments):
    """Made-up conditions: |z| > 1.96, and maps with any finding."""

    def draw(name, kind, seed):
        each = made_up(name, kind, seed)
        tests = each.tested.tests
        seen = {
            "|z| > 1.96": np.mean(np.abs(each.z) > 1.96),
            "any active": tests.signs().any(),
            "any family-wise": tests.p_fwe.min() <= 0.05,
        }
        if arguments.peers:
            seen["approximate null"] = detect_without_residuals(each.z, each.domain).signs().any()
            seen["nilearn, 0 mm"], seen["6 mm"] = (signs.any() for signs in each.nilearn())
        return seen

    for name in arguments.data:
        for kind in arguments.designs:
            table = draws(arguments, ("nulls", name, kind), partial(draw, name, kind))
            yield {"data": name, "design": kind} | rates(table)


def planted(arguments):
    """Dice, and the false share of flagged voxels, for flat patches and sheets, and for bells."""

    def draw(name, seed):
        each = made_up(name, ("blocks", "events")[seed // 2 % 2], seed)
        rng, seen = np.random.default_rng(seed), {}
        flat = truth(each.domain, "patches", rng) | truth(each.domain, "sheets", rng)
        shapes = {
            "flat, 2.2": 2.2 * flat,
            "flat, 3.5": 3.5 * flat,
            "bells": bells(each.domain, rng),
        }
        for shape, heights in shapes.items():
            maps = [each.planted(heights).tests.signs()]
            maps += each.nilearn(heights) if arguments.peers else []
            for method, signs in zip(("ours", "0 mm", "6 mm"), maps, strict=False):
                hits, flagged = np.sum(heights * signs > 0), np.count_nonzero(signs)
                seen[f"{shape}: Dice, {method}"] = 2 * hits / (flagged + np.count_nonzero(heights))
                seen[f"{shape}: false, {method}"] = (flagged - hits) / max(flagged, 1)
        return seen

    for name in arguments.data:
        cells = rates(draws(arguments, ("planted", name), partial(draw, name)))
        for shape in dict.fromkeys(key.split(": ")[0] for key in cells):
            own = {key.split(": ")[1]: cell for key, cell in cells.items() if key.startswith(shape)}
            yield {"data": name, "activation": shape} | own


def real_contrasts(name):
    """Those listed or, for a scan that has none, the sum of its conditions and each of them."""
    conditions = sorted(set(load(name)[0].events["trial_type"]))
    return REAL.get(name, [dict.fromkeys(conditions, 1), *({each: 1} for each in conditions)])


def replication(arguments):
    """Each half of the runs, or of a single run, is judged by the signs of z in the other.

    The Gaussian of z gets the lowest threshold at which as large a share of its signs agree.
    """
    for name in arguments.data:
        runs, totals = load(name), np.zeros(3)
        middle = len(runs[0].series) // 2
        halves = [runs[::2], runs[1::2]]
        if len(runs) == 1:
            halves = [[runs[0].part(0, middle)], [runs[0].part(middle, 2 * middle)]]
        for weights in real_contrasts(name):
            pair = [Analysis(half, [run.design() for run in half], [weights]) for half in halves]
            other = np.sign([each.z for each in pair[::-1]]).ravel()
            signs = np.ravel([each.tested.tests.signs() for each in pair])
            found, agree = np.count_nonzero(signs), np.sum(signs * other > 0)
            smooth = np.ravel([runs[0].blur(each.z) for each in pair])
            hits = np.cumsum((smooth * other > 0)[np.argsort(-np.abs(smooth))])
            enough = hits * found >= agree * np.arange(1, len(hits) + 1)
            counts = found, agree, np.flatnonzero(np.r_[True, enough]).max() * (found > 0)
            totals += counts
            yield _replicated(name, weights, *counts)
        yield _replicated(name, "all of these", *totals)


def _replicated(name, contrast, found, agree, gaussian):
    counts = {"ours": int(found), "agree": f"{agree / max(found, 1):.1%}", "6 mm": int(gaussian)}
    return {
        "data": name,
        "contrast": contrast,
        **counts,
        "ratio": f"{found / max(gaussian, 1):.2f}",
    }


def strong(arguments):
    """With all runs pooled: the voxels that are active, and those that pass Bonferroni."""
    for name in arguments.data:
        runs = load(name)
        designs, conditions = (
            [run.design() for run in runs],
            sorted(set(runs[0].events["trial_type"])),
        )
        for rows in (*([each] for each in real_contrasts(name)), [{c: 1} for c in conditions]):
            each = Analysis(runs, designs, rows)
            p, active = 2 * stats.norm.sf(np.abs(each.z)), each.tested.tests.signs() != 0
            passed, plain = p <= 0.05 / len(p), false_discovery_q(p) <= 0.05
            counts = {
                "active": active,
                "plain FDR": plain,
                "Bonferroni": passed,
                "both": active & passed,
            }
            yield {"data": name, "contrast": rows} | {k: v.sum() for k, v in counts.items()}


if __name__ == "__main__":
    studies = {study.__name__: study for study in (nulls, planted, replication, strong)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--data", nargs="+", default=list(REAL), choices=REPETITION_TIMES)
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS, help="of nulls")
    parser.add_argument("--maps", type=int, default=100)
    parser.add_argument("--seed", type=int, default=5000, help="of the first map")
    parser.add_argument("--peers", action="store_true", help="add nilearn's maps of t contrasts")
    parser.add_argument("--keep", type=Path, help="a folder for each map's outcome")
    given = parser.parse_args()
    for study in map(studies.get, given.studies):
        print(study.__doc__, end="\n\n")
        rows = list(study(given))
        print_table(rows[0], [row.values() for row in rows])
