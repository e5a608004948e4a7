"""Judge each scan in words, from what its steps wrote: motion, signal, timing and agreement."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_spatial.dataset.first_level.confounds import HEAD_RADIUS_MM, MOTION
from bids_spatial.derivatives import read_records
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import first_level, patient
from bids_spatial.derivatives.outputs.activation import ActivationSummary
from bids_spatial.derivatives.outputs.first_level import RunTiming
from bids_spatial.derivatives.outputs.verdict import Check, Verdict
from bids_spatial.entities import without
from bids_spatial.models.glm.timing import USUAL_SECONDS
from bids_spatial.report import words
from bids_spatial.report.results import Result, steps_of
from bids_spatial.workflows.runtime.context import Context

# docs/reports.md says where each limit comes from.
_MAX_MEAN_FD_MM = 0.55
_MAX_MOVEMENT_MM = 3.0
_MAX_LEFT_OUT = 0.2
_MIN_TSNR = 20.0
_MIN_AGREEMENT = 0.75


def run(subject: str, context: Context) -> None:
    """Judge the scans that this command has analysed."""
    records = read_records(context.tree, subject)
    results = [Result(context.tree, each) for each in records if each.key in context.done]
    scans = {
        frozenset(without(each.entities, "contrast").items())
        for each in results
        if each.record.step in ("glm", "agreement")
    }
    for entities in (dict(sorted(each)) for each in sorted(scans, key=sorted)):
        scan, maps = steps_of(entities, results).get("glm"), _agreements(entities, results)
        sources = [path for each in filter(None, (scan, *maps)) for path in each.files()]
        if not (step := context.step("verdict", entities, sources)).is_current():
            with step:
                checks = list(_checks(scan, maps))
                for check in (each for each in checks if each.result == "concern"):
                    step.warn(check.text)
                step.summarise(Verdict(checks, _in_short(checks)))


def _agreements(scan: Mapping[str, str], results: Sequence[Result]) -> list[Result]:
    """List the maps by their findings, the most first. Runs need not agree on an empty map."""

    def found(each: Result) -> int:
        record = steps_of(each.entities, results)["activation"].record
        summary = record.summary_as(ActivationSummary)
        return summary.activated + summary.deactivated

    own = (each for each in results if without(each.entities, "contrast") == scan)
    maps = sorted((e for e in own if e.record.step == "agreement"), key=found, reverse=True)
    return list(filter(found, maps)) or maps[:1]


def _checks(scan: Result | None, maps: Sequence[Result]) -> Iterator[Check]:
    if scan:
        tables = scan.find(first_level.MOTION)
        yield motion({words.run_name(each.path.name): load_table(each.path) for each in tables})
        runs = scan.record.summary_as(first_level.ScanSummary).runs
        if scan.record.settings["signal_scaling"] == "percent":  # others may have lost their mean
            yield signal({words.run_name(each.name): each.median_tsnr or 0 for each in runs})
        yield timing({words.run_name(each.name): each.timing for each in runs if each.timing})
    if maps:
        yield runs_agree({m.entities["contrast"]: m.table(patient.RUN_AGREEMENT) for m in maps})


def _in_short(checks: Sequence[Check]) -> str:
    def topics(result: str) -> list[str]:
        return [check.topic for check in checks if check.result == result]

    concerns, usual, unknown = map(topics, ("concern", "usual", "unknown"))
    parts = [
        concerns and f"check the {words.listing(concerns)} before you rely on this scan",
        usual and f"{words.listing(usual)} {'are' if usual[1:] else 'is'} within the usual range",
        unknown and f"{words.listing(unknown)} could not be checked",
    ]
    adjusted = [check.text for check in checks if check.result == "adjusted"]
    return " ".join([*(words.sentence(part) for part in parts if part), *adjusted])


def _where(chosen: Sequence[str], among: Mapping[str, object]) -> str:
    return f" in run{'s' * (len(chosen) > 1)} {words.listing(chosen)}" if len(among) > 1 else ""


def motion(runs: Mapping[str, pd.DataFrame]) -> Check:
    """Judge the table of traces of each named run."""
    figures = pd.DataFrame(map(_motion_figures, runs.values()), list(runs))
    mean, largest, lost = figures.max()
    if np.isnan(mean) and not lost:
        return Check("motion", "unknown", "There are no estimates of head motion.")
    text = (
        f"{words.percent(lost)} of the volumes were left out" if lost else "no volume was left out"
    )
    if not np.isnan(mean):
        moved = f"{mean:.2f} mm between volumes on average, and by up to {largest:.1f} mm in all"
        text = f"the head moved {moved}; {text}"
    text = words.sentence(f"{'at worst, ' * (len(runs) > 1)}{text}")
    beyond = (figures > [_MAX_MEAN_FD_MM, _MAX_MOVEMENT_MM, _MAX_LEFT_OUT]).any(axis=1)
    if not beyond.any():
        return Check("motion", "usual", text)
    return Check(
        "motion",
        "concern",
        f"There is too much motion{_where(list(figures.index[beyond]), runs)}. {text} The usual "
        f"limits are {_MAX_MEAN_FD_MM} mm, {_MAX_MOVEMENT_MM:g} mm and {_MAX_LEFT_OUT:.0%}. Motion "
        "can both hide activation and imitate it, above all at the brain's edges.",
    )


def _motion_figures(traces: pd.DataFrame) -> tuple[float, float, float]:
    """Give the mean step, the largest step or range along one axis, and the share left out."""
    steady = traces[traces["dummy"] == 0].reindex(columns=[*MOTION, "framewise_displacement"])
    steps, places = steady.pop("framewise_displacement"), steady * np.repeat([1, HEAD_RADIUS_MM], 3)
    largest = np.fmax(steps.max(), (places.max() - places.min()).max())
    return steps.mean(), largest, traces["scrubbed"].sum() / len(steady)


def signal(tsnr: Mapping[str, float]) -> Check:
    """Judge the median temporal signal-to-noise ratio of each named run."""
    text = f"median temporal signal-to-noise ratio is {min(tsnr.values()):.0f}"
    if not (weak := [name for name, value in tsnr.items() if value < _MIN_TSNR]):
        return Check("signal", "usual", f"The {'lowest ' * (len(tsnr) > 1)}{text}.")
    return Check(
        "signal",
        "concern",
        f"The signal is weak{_where(weak, tsnr)}: the {text}, which is below {_MIN_TSNR:g}. "
        "Activation is easily missed.",
    )


def timing(runs: Mapping[str, RunTiming]) -> Check:
    """Judge the fitted timing of each named run. There are none if it was not fitted."""
    clear = {name: each for name, each in runs.items() if each.responds}
    if not clear:
        why = "no response is clear enough to show it" if runs else "it was not fitted"
        return Check("timing", "unknown", f"The timing was taken as stated, since {why}.")
    shifts = [each.shift for each in clear.values()]
    text = "The responses came at the stated time."
    if any(shifts):
        text = f"The responses came {_late(shifts)} than stated, and the model was moved to match."
    if unclear := [name for name in runs if name not in clear]:
        text += f" No response was clear{_where(unclear, runs)}, where the timing is as stated."
    if local := [delay for each in clear.values() for delay in each.local_delays]:
        text += f" Some regions were given a delay of their own, {_late(local)} than stated."
    doubtful = {name: each for name, each in clear.items() if each.in_doubt}
    rivals = [each.rival for each in (doubtful or clear).values() if each.rival is not None]
    if doubtful:
        other = (
            f"Responses {_late(rivals)} than stated fit about as well or better" if rivals else ""
        )
        return Check(
            "timing",
            "concern",
            f"The timing is in doubt{_where(list(doubtful), runs)}. "
            f"{other or 'The responses are further from the stated time than physiology explains'}"
            ", so conditions or signs may be exchanged. Check the onsets against the scanner's "
            f"first volume, and give any offset as --response-delay. {text * any(shifts)}".strip(),
        )
    if rivals:
        text += (
            f" As with many periodic designs, responses {_late(rivals)} would fit alike; the "
            "timing that agrees with the events was kept."
        )
    is_usual = np.abs([*shifts, *local]).max() <= USUAL_SECONDS
    return Check("timing", "usual" if is_usual else "adjusted", text)


def _late(seconds: Sequence[float]) -> str:
    """Spell a range of delays, as in ``1 to 2 s earlier``."""
    low, high = min(seconds), max(seconds)
    if low < 0 < high:
        return f"from {-low:g} s earlier to {high:g} s later"
    sizes = " to ".join(f"{size:g}" for size in sorted({abs(low), abs(high)}))
    return f"{sizes} s {'earlier' if low < 0 else 'later'}"


def runs_agree(tables: Mapping[str, pd.DataFrame]) -> Check:
    """Judge each contrast's table of agreement, and each run in the first and clearest."""
    shares = {name: table.set_index("run")["weighted_sign"] for name, table in tables.items()}
    (clearest, by_run), *_ = shares.items()
    means, topic = (
        pd.Series({n: each.mean() for n, each in shares.items()}),
        "agreement between runs",
    )
    if len(low := means[means < _MIN_AGREEMENT]):
        start = f"The runs agree little better than by chance on {words.listing(low.index)}"
    elif len(low := by_run[by_run < _MIN_AGREEMENT]):
        apart = words.listing(low.index)
        start = f"On {clearest}, {apart} agreed with the other runs little better than by chance"
    else:
        return Check(topic, "usual", f"The runs agree: {_repeats(means)}.")
    return Check(
        topic,
        "concern",
        f"{start}: {_repeats(low)}. The task may not have been done throughout, or its effect may "
        "be too weak to show in a single run.",
    )


def _repeats(shares: pd.Series) -> str:
    spelled = " to ".join(dict.fromkeys(map(words.percent, (shares.min(), shares.max()))))
    return (
        f"{spelled} of the other runs' strongest response has the same sign, and chance gives 50%"
    )
