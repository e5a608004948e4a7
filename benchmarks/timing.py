"""Fitted timing on real scans: moved onsets, a late hemisphere, and made-up conditions."""

import argparse
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.common import print_table, rate
from benchmarks.real_noise import load, truth
from bids_spatial.api.runs import PooledRuns
from bids_spatial.derivatives.atomic import scratch_folder
from bids_spatial.errors import collect_warnings
from bids_spatial.geometry.anatomy import Midline
from bids_spatial.models.glm.design import build_design
from bids_spatial.models.glm.fit import fit_run
from bids_spatial.models.glm.timing import fit_timing
from bids_spatial.models.laterality import Mirror, laterality

MOVES = -6, -3, -1.5, 2, 3.5, 6
BLOCK_SECONDS = 12  # of ``visual``


def design_of(run, move=0.0, events=None):
    """The command's design, with every onset so many seconds later."""
    events = run.events if events is None else events
    predictors = {
        name: np.array([own["onset"] + move, own["duration"], np.ones(len(own))])
        for name, own in events.groupby("trial_type")
    }
    times, keep = run.repetition_time * np.arange(len(run.series)), np.ones(len(run.series), bool)
    confounds = dict(run.motion.filter(regex="^(trans|rot)_[xyz]$").items())
    with collect_warnings():
        return build_design(times, predictors, confounds, keep, hrf="glover", high_pass=0.01)


def analyse(runs, move=0.0, fitted=True):
    """Test each condition against baseline, as the command does. Gives the runs' timings too."""
    with scratch_folder() as folder:
        pooled = PooledRuns(runs[0].domain, folder, 0, keep_runs=False)
        for run in runs:
            design = design_of(run, move)
            contrasts = {name: design.vector({name: 1}) for name in design.energy}
            design = design if fitted else replace(design, responses={})
            pooled.add("", run.series.copy(), design, contrasts, run.repetition_time, percent=True)
        return [pooled.test(name) for name in contrasts], pooled.timings


def signs_of(tested):
    return np.array([each.tests.signs() for each in tested])


def moved(arguments):
    """The share of the voxels found at the right timing that are found with the same sign."""
    for name in arguments.data:
        runs = load(name)
        tested, timings = analyse(runs)
        right, shifts = signs_of(tested), [each.shift for each in timings]
        row = {"data": name, "shift": f"{min(shifts):g} to {max(shifts):g}"}
        row |= {"in doubt": any(each.in_doubt for each in timings), "found": np.abs(right).sum()}
        row["found as stated"] = np.abs(signs_of(analyse(runs, fitted=False)[0])).sum()
        for move in MOVES:
            kept = signs_of(analyse(runs, move)[0]) * right > 0
            row[f"{move:+g} s"] = f"{kept.sum() / np.abs(right).sum():.2f}"
        yield row


def block_late(_):
    """Whether the timing of each run of ``visual`` is in doubt."""
    for move in (0, BLOCK_SECONDS, -BLOCK_SECONDS):
        timings = [fit_timing(r.series, design_of(r, move), r.domain) for r in load("visual")]
        yield {"onsets moved by": move, "in doubt": [each.in_doubt for each in timings]}


def late_side(_):
    """The laterality of ``auditory``, with the voxels left of some x delayed by a volume, 7 s."""
    (run,) = load("auditory")
    mirror, whole = Mirror.of(run.domain, Midline()), {"all": np.ones(run.domain.size, bool)}
    for edge in (-np.inf, -30, 0):
        is_late = run.domain.coordinates[:, 0] < edge
        late = replace(run, series=np.where(is_late, run.series[np.r_[0, :83]], run.series))
        row = {"left of x": edge}
        for key, fitted in (("fitted", True), ("as stated", False)):
            (each,), (timing,) = analyse([late], fitted=fitted)
            given = each.z, each.tests.signs() > 0, each.nulls.z * each.nulls.step, mirror, whole
            index = laterality(*given, np.sqrt(each.variance)).regions.iloc[0]
            row[key] = "{li:+.2f} ({lower:+.2f} to {upper:+.2f})".format(**index)
            if fitted:
                sides = (timing.delays[given[1] & (mirror.side == side)] for side in (1, -1))
                row["delays, left and right"] = [np.median(own).item() for own in sides]
        yield row


@cache
def _own_shift(run):
    return fit_timing(run.series, design_of(run), run.domain).shift


def made_up(run, kind, rng):
    """The design with a condition ``fake``, of which only that may be shifted."""
    end, duration = run.repetition_time * len(run.series) - 10, 1.0
    onsets = np.cumsum(rng.uniform(4, 16, int(end)))
    if kind == "blocks":
        duration = rng.uniform(12, 24)
        onsets = np.arange(rng.uniform(0, 2 * duration), end, 2 * duration)
    elif kind == "two events":
        onsets = np.sort(rng.uniform(0, end, 2))
    extra = {"onset": onsets[onsets < end], "duration": duration, "trial_type": "fake"}
    real = run.events.assign(onset=run.events["onset"] + _own_shift(run))
    design = design_of(run, events=pd.concat([real, pd.DataFrame(extra)]))
    return replace(design, responses={"fake": design.responses["fake"]})


def nulls(arguments):
    """How often a condition without a response is given any timing but the stated one."""
    for name in arguments.data:
        row, runs = {"data": name}, load(name)
        for kind in ("blocks", "events", "two events"):
            changed = []
            for seed in range(arguments.maps):
                run = runs[seed % len(runs)]
                design = made_up(run, kind, np.random.default_rng([1, seed]))
                changed.append(fit_timing(run.series, design, run.domain).delays.any())
            row[kind] = rate(changed)
        yield row


def bias(arguments):
    """Effects less those of a fit that knows the planted delay, as shares of the planted size."""
    for name in arguments.data:
        runs, seen = load(name), []
        for seed in range(arguments.maps):
            run, rng = runs[seed % len(runs)], np.random.default_rng([2, seed])
            design = made_up(run, ("blocks", "events")[seed // 2 % 2], rng)
            seen.append(_errors_of_effects(run, design, arguments.height, rng))
        columns = "fitted", "fitted, elsewhere", "as stated", "as stated, elsewhere"
        figures = zip(columns, np.mean(seen, axis=0), stats.sem(seen), strict=True)
        yield {"data": name} | {key: f"{mean:+.2f} ± {error:.2f}" for key, mean, error in figures}


def _errors_of_effects(run, design, height, rng):
    given = design, design.vector({"fake": 1})[None], run.domain, run.repetition_time
    size = height * np.sqrt(np.median(fit_run(run.series.copy(), *given).estimate(0).variance))
    active, late = truth(run.domain, "patches", rng), rng.uniform(-3, 6)
    course = design.shifted(late).matrix[:, design.names.index("fake")]
    scale = size / 100 * active * run.series.mean(axis=0)
    series = (run.series + np.outer(course - course.mean(), scale)).astype(np.float32)
    choices = np.full(len(active), late), fit_timing(series, design, run.domain).delays, None
    known, *others = (fit_run(series.copy(), *given, delays=each).effect[0] for each in choices)
    return [(each - known)[where].mean() / size for each in others for where in (active, ~active)]


if __name__ == "__main__":
    studies = {each.__name__: each for each in (moved, block_late, late_side, nulls, bias)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", nargs="+", default=["visual", "auditory", "haxby", "objects"])
    parser.add_argument("--maps", type=int, default=40)
    parser.add_argument("--height", type=float, default=3, help="z of the planted response")
    arguments = parser.parse_args()
    rows = list(studies[arguments.study](arguments))
    print_table(list(rows[0]), [list(row.values()) for row in rows])
