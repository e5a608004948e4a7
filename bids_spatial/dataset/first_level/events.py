"""Turn an events table into the predictors of a design."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bids_spatial.columns import Where, read_column, refuse_twins
from bids_spatial.dataset.io.tables import Table, read_table
from bids_spatial.entities import natural_key
from bids_spatial.errors import BadDataError, warn
from bids_spatial.options.first_level import FirstLevelOptions

Predictors = Mapping[str, np.ndarray]
"""For each name, a (3, events) array of onsets, durations and amplitudes."""

EARLIEST_ONSET = -24.0
"""In seconds from the first volume. The response to anything earlier has died away."""
_MILLISECOND_RATIO = 20  # times this far beyond the run's end are not in seconds
_MIN_MILLISECONDS = 16  # one frame of a display
_MAX_PILED = 3  # events of one condition that are typically under way at once
_MAX_OVERLAP = 0.1  # of a condition's time; rounding makes less
_MIN_SPAN = 0.5  # of the run; onsets in volumes of 2 s, or in minutes, cover less
_FULL_SPAN = 0.8  # of the run, beyond which a task's last event usually starts


def read_events(path: Path) -> Table:
    """Read an events file, which has onsets and durations at the least."""
    return read_table(path, ["onset", "duration"])


def event_predictors(table: Table, options: FirstLevelOptions) -> Predictors:
    """Give a predictor for each condition, and one for each of its modulators."""
    if not len(table):
        return {}
    if options.condition_column not in table:
        raise BadDataError(
            f"{table.path} has no column {options.condition_column}. Name the one that holds the "
            f"conditions with --condition-column: {', '.join(table.columns)}."
        )
    labels = np.array(table.text(options.condition_column), object)
    check_spelling(list(labels), table.where, options)
    untimed = np.isnan(table.numbers("onset") + table.numbers("duration"))
    requests = (*options.contrast, *options.f_contrast)
    predictors, unmodelled = {}, np.equal(labels, np.array(None))
    for name in sorted(set(labels[~unmodelled]), key=natural_key):
        rows = labels == name
        unused = options.contrast and not any(name in text for text in requests)
        if name in options.ignore_conditions or (unused and untimed[rows].all()):
            unmodelled |= rows
        else:
            predictors[name] = timed_events(table, rows, np.ones(len(table)), name)
    if unmodelled.any():
        warn(
            f"{table.path.name}: dropped {unmodelled.sum()} of {len(table)} events, whose "
            "condition is n/a, ignored or without times."
        )
    if "modulation" in table and not options.modulator:
        warn("The modulation column of the events is not used; --modulator modulation adds it.")
    return {**predictors, **_modulators(table, labels, predictors, options)}


def check_spelling(labels: Sequence[str | None], where: Where, options: FirstLevelOptions) -> None:
    """Refuse ``Face`` beside ``face``, unless the flags name both, and so mean two conditions."""
    text = "\n".join((*options.contrast, *options.f_contrast))

    def is_named(label: str) -> bool:
        is_tested = label in text and re.search(rf"(?<!\w){re.escape(label)}(?!\w|\s*=)", text)
        return bool(is_tested) or label in options.ignore_conditions

    refuse_twins(options.condition_column, labels, where, is_named)


def timed_events(table: Table, rows: np.ndarray, amplitudes: np.ndarray, name: str) -> np.ndarray:
    """Give (3, events) for the chosen rows, in order of time. Each must have its times."""
    events = np.stack([table.numbers("onset"), table.numbers("duration"), amplitudes])
    for row in np.flatnonzero(rows & ~(np.isfinite(events[0]) & (events[1] >= 0))).tolist():
        fault = "an n/a onset" if np.isnan(events[0, row]) else "an n/a or negative duration"
        raise BadDataError(
            f"{table.where(row)}: an event of {name!r} has {fault}. Give it a time (a duration "
            "may be 0), delete the row, or leave the condition out with --ignore-conditions."
        )
    events = events[:, rows]
    return events[:, np.lexsort(events[::-1])]


def checked_events(predictors: Predictors, table: Table, frame_times: np.ndarray) -> Predictors:
    """Check the times for sense, whether flags or a model chose the events.

    Repeated events are dropped, and so are those that no volume at the (volumes,) ``frame_times``
    can show.
    """
    if not predictors:
        return predictors
    path, step = table.path, frame_times[1] - frame_times[0]
    start, end = frame_times[0], frame_times[-1] + step
    predictors = {name: _distinct(events, name, path, end) for name, events in predictors.items()}
    onsets, durations = np.unique(np.hstack(list(predictors.values()))[:2], axis=1)
    if max(onsets.max(), durations.max()) > _MILLISECOND_RATIO * end or onsets.min() >= end:
        raise BadDataError(
            f"{path} has onsets up to {onsets.max():g} and durations up to {durations.max():g}, "
            f"but the run ends at {end:g} s. If they are in milliseconds, convert them to seconds; "
            "otherwise check RepetitionTime and the origin of the clock."
        )
    given = table.numbers("onset")
    last = np.nanmax(np.append(given + np.nan_to_num(table.numbers("duration")), onsets))
    if np.unique(given).size > _MAX_PILED and last < _MIN_SPAN * end:
        span = f"the events end at {last:g} s, and the run at {end:g} s"
        units = {"minutes": 60} | ({} if np.any(onsets % 1) else {"volumes": step})
        for unit, seconds in units.items():
            if _FULL_SPAN * end < onsets.max() * seconds <= end:
                raise BadDataError(
                    f"{path}: {span}, but in {unit} they would fill it. Convert them to seconds. "
                    "If they are seconds, add a row of condition n/a for the rest of the run."
                )
        warn(f"{path.name}: {span}. If the times are in volumes or minutes, convert them.")
    if 0 < (brief := np.count_nonzero(durations == 0)) < durations.size:
        warn(
            f"{path.name}: {brief} of {durations.size} events have a duration of 0. Each counts as "
            "an impulse with the response of an event of 1 s, as in SPM."
        )

    def shows(onsets: np.ndarray, durations: np.ndarray) -> np.ndarray:
        return (onsets < end) & (onsets + durations >= start + EARLIEST_ONSET)

    if lost := np.count_nonzero(~shows(onsets, durations)):
        warn(
            f"{path.name}: dropped {lost} of {onsets.size} events, whose onsets lie past the end "
            f"of the run at {end:g} s, or long before its start."
        )
    kept = {name: events[:, shows(events[0], events[1])] for name, events in predictors.items()}
    return {name: events for name, events in kept.items() if events.size}


def _distinct(events: np.ndarray, name: str, path: Path, end: float) -> np.ndarray:
    """Give each event once, in order of time, and check that they do not pile up."""
    distinct = np.unique(events, axis=1)
    if repeats := events.shape[1] - distinct.shape[1]:
        warn(
            f"{path.name}: {repeats} events of {name!r} repeat others exactly, and count once. "
            "Delete the duplicate rows."
        )
    onsets, durations = distinct[:2]
    usual, gaps = np.median(durations), np.diff(np.unique(onsets))
    if usual >= _MIN_MILLISECONDS and usual > _MAX_PILED * np.median(gaps if gaps.size else end):
        raise BadDataError(
            f"{path}: the events of {name!r} last {usual:g} s, far longer than the run or the time "
            "between them. If the durations are in milliseconds, convert them to seconds."
        )
    overlap = np.minimum(np.maximum.accumulate(onsets + durations)[:-1] - onsets[1:], durations[1:])
    if (overlap := overlap.clip(0).sum()) > _MAX_OVERLAP * durations.sum():
        warn(
            f"{path.name}: the events of {name!r} overlap for {overlap:g} s, where their responses "
            "add up. If a block and its trials are both listed, give them different names."
        )
    return distinct


def _modulators(
    table: Table, labels: np.ndarray, conditions: Predictors, options: FirstLevelOptions
) -> Predictors:
    predictors = {}
    for request in options.modulator:
        wanted, _, column = request.rpartition(":")
        if wanted and wanted not in conditions:
            warn(f"{table.path.name} has no condition {wanted!r} to modulate.")
        for name in [name for name in conditions if wanted in ("", name)]:
            values = table.numbers(column)
            rows = (labels == name) & ~np.isnan(values)
            read_column(column, np.where(rows, values, np.nan), "number", where=table.where)
            varies = rows.any() and np.ptp(values[rows]) > 0
            if f"{name}_x_{column}" in conditions:
                raise BadDataError(
                    f"{table.path}: a condition and a modulator are both called "
                    f"{name}_x_{column}. Rename the condition or the column."
                )
            if varies:
                centred = values - values[rows].mean()
                predictors[f"{name}_x_{column}"] = timed_events(table, rows, centred, name)
            elif wanted or rows.any():
                warn(f"{table.path.name}: {column} does not vary within {name!r}, so is not used.")
            if varies and (missing := np.count_nonzero(labels == name) - rows.sum()):
                warn(f"{table.path.name}: {missing} events of {name!r} have no {column}.")
    return predictors
