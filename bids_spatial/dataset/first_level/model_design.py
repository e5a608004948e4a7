"""Apply a BIDS Stats Model to one run's tables.

Convolution is only noted here, and is left to the design matrix, so that it happens at the run's
true frame times.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.columns import refuse_twins
from bids_spatial.dataset.first_level.confounds import regressor
from bids_spatial.dataset.first_level.events import Predictors, timed_events
from bids_spatial.dataset.first_level.runs import Run
from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.dataset.first_level.transformations import (
    Variables,
    as_list,
    factor,
    in_order,
    matches,
    numbers,
    transform,
)
from bids_spatial.dataset.io.tables import Table
from bids_spatial.errors import BadDataError, warn

_EVENT, _VOLUME = "event", "volume"  # what the rows of a variable are
_FIR_SECONDS = 20  # a brief event's response has peaked and undershot by then


@dataclass(frozen=True, eq=False)
class RunModel:
    """What goes into one run's design: predictors with their HRFs, and (volumes,) columns."""

    predictors: Predictors
    hrfs: Mapping[str, str | tuple[int, ...] | None]
    columns: Mapping[str, np.ndarray]


def fir_delays(given: Sequence[int], repetition_time: float) -> tuple[int, ...]:
    """Give the delays of a finite impulse response, in volumes."""
    return tuple(sorted(set(given or range(math.ceil(_FIR_SECONDS / repetition_time)))))


def apply_model(model: StatsModel, events: Table, confounds: Table | None, run: Run) -> RunModel:
    """Transform the run's variables, and pick those of ``X``."""
    originals, words = _event_variables(model, events), _mentioned(model)
    for name in confounds.columns if confounds else ():
        if confounds and name not in originals and matches(name, words):
            values = regressor(confounds, name, run.confounds.dummy)
            originals[name] = _frame(run.frame_times, run.repetition_time, values, _VOLUME)
    variables, convolved = _transform(model, originals, run)
    # X may name the columns of a finite impulse response, and not its variable.
    wanted = [re.sub(r"_delay_[^.]*$", "", name) for name in model.columns]
    predictors, hrfs, columns = {}, {}, {}
    for name in in_order(
        variables, [n for pair in zip(model.columns, wanted, strict=True) for n in pair]
    ):
        frame = variables[name]
        try:
            values = np.nan_to_num(numbers(frame).to_numpy())
        except ValueError as error:
            raise BadDataError(f"{model.path} has {name} in X, but {error}.") from None
        if frame.index.name == _VOLUME and name not in convolved:
            if values.size != run.header.volumes:
                raise BadDataError(f"{model.path} drops rows of the confound {name}. Keep them.")
            columns[name] = values
        elif values.any():
            predictors[name] = _events(events, name, frame.assign(amplitude=values)[values != 0])
            hrfs[name] = _hrf(model, name, convolved.get(name), run)
    return RunModel(predictors, hrfs, columns)


def _mentioned(model: StatsModel) -> list[str]:
    """Give every name or pattern in the model that might be a variable's."""
    words = [word for step in model.instructions for v in step.values() for word in as_list(v)]
    texts = [word for word in words if isinstance(word, str)]
    queries = (query for step in model.instructions for query in as_list(step.get("query", [])))
    return [*model.columns, *texts, *re.findall(r"\w+", " ".join(queries))]


def _event_variables(model: StatsModel, events: Table) -> Variables:
    """Give the columns that the model mentions, and indicators that it names without Factor."""
    onsets, durations, words = (
        events.numbers("onset"),
        events.numbers("duration"),
        _mentioned(model),
    )
    steps = model.instructions
    inputs = [name for step in steps for name in step["input"]]
    labels = [name for step in steps if step["name"] == "Factor" for name in step["input"]]
    stems = {stem for word in words for stem in re.findall(r"^(.+?)(\.|==)", word)}
    variables: Variables = {}
    for column in events.columns:
        exact = matches(column, [*words, *(stem for stem, _ in stems)])
        name = column if exact else column.lower()
        if name.lower() in ("onset", "duration"):
            continue
        text = _frame(onsets, durations, np.array(events.text(column), object), _EVENT)
        numeric = events.numeric_share(column) == 1 and not matches(name, ["trial_type", *labels])
        if matches(name, labels) or any(name == stem for stem, _ in stems):
            refuse_twins(column, events.text(column), events.where)
        if matches(name, words):
            variables[name] = text.assign(amplitude=events.numbers(column)) if numeric else text
        for separator in (".", "=="):
            if (name, separator) in stems and not matches(name, inputs):
                variables |= factor(text, name, sep=separator)
    return variables


def _frame(onsets: np.ndarray, durations: Any, values: np.ndarray, rows: str) -> pd.DataFrame:
    amplitudes = pd.Series(values, dtype=values.dtype)
    frame = pd.DataFrame({"onset": onsets, "duration": durations, "amplitude": amplitudes})
    return frame.rename_axis(rows)


def _transform(
    model: StatsModel, originals: Variables, run: Run
) -> tuple[Variables, dict[str, Mapping[str, Any]]]:
    """Give the variables at the end, and the ``Convolve`` instruction of those that have one."""
    variables, convolved = dict(originals), dict[str, Mapping[str, Any]]()
    for step in model.instructions:
        kind, inputs = step["name"], in_order(variables, step["input"])
        if kind == "Convolve":
            convolved |= {name: {**convolved.get(name, {}), **step} for name in inputs}
        elif kind not in ("Select", "Delete") and set(inputs) & set(convolved):
            raise BadDataError(
                f"{model.path}: {kind} of a convolved variable is not supported. "
                "Put it before Convolve."
            )
        else:
            try:
                transform(variables, step, originals)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)
                fault = re.sub(r"^\S+\(\) ", "", fault)  # the name of a function here
                raise BadDataError(
                    f"{model.path}: {kind} of {', '.join(inputs)} fails for {run.image.path.name} "
                    f"({fault}). Check that instruction's arguments."
                ) from None
    return variables, convolved


def _events(table: Table, name: str, frame: pd.DataFrame) -> np.ndarray:
    events = frame[["onset", "duration", "amplitude"]].to_numpy(float).T
    if (untimed := ~(np.isfinite(events[0]) & (events[1] >= 0))).any():
        rows = np.isin(np.arange(len(table)), frame.index[untimed])
        timed_events(
            table, rows, 1.0 * rows, name
        )  # names the row, unless the model made the fault
        raise BadDataError(f"{table.path}: the model gives {name} an n/a or negative duration.")
    return events


def _hrf(
    model: StatsModel, name: str, convolve: Mapping[str, Any] | None, run: Run
) -> str | tuple[int, ...] | None:
    """Give the HRF, with those of its derivatives or delays that ``X`` includes."""
    if convolve is None:
        warn(f"{model.path.name} does not convolve {name}, so it is fitted as it is.")
        return None
    if convolve["model"] == "fir":
        delays = fir_delays(convolve.get("fir_delays", ()), run.repetition_time)
        return tuple(d for d in delays if matches(f"{name}_delay_{d}", model.columns)) or delays
    terms = [
        term
        for term in ("derivative", "dispersion")
        if convolve.get(term) and matches(f"{name}_{term}", model.columns)
    ]
    if terms == ["dispersion"]:
        raise BadDataError(f"{model.path}: {name}_dispersion needs {name}_derivative in X too.")
    return convolve["model"] if "+" in convolve["model"] else "+".join([convolve["model"], *terms])
