"""Fit the designs of a nilearn ``FirstLevelModel`` again, with our noise model and null maps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bids_spatial.api.fitted_runs import check_run
from bids_spatial.api.images import Image, open_images
from bids_spatial.api.masker import Masker
from bids_spatial.api.runs import PooledRuns, TestedMap, screen_series
from bids_spatial.derivatives.atomic import scratch_folder
from bids_spatial.entities import some
from bids_spatial.errors import BadDataError, warn
from bids_spatial.models.glm.design import RunDesign, independent_rows


def has_series(model: Any) -> bool:
    """Whether the model has kept its data."""
    return all(hasattr(part, "Y") for run in model.results_ for part in run.values())


def refit(
    model: Any,
    contrast: Any,
    run_imgs: Any,
    mask: Any,
    sample_masks: Any,
    t_r: float | None,
    seed: int,
    conditions: Sequence[str] | None,
    response_delay: float | str,
) -> tuple[TestedMap, Masker]:
    """Give the runs' pooled map, on the elements that every run could fit."""
    tables, percent = model.design_matrices_, model.signal_scaling is not False
    contrasts, timed = (
        contrast_rows(model, contrast),
        _timed_columns(model, conditions, response_delay),
    )
    kept = _for_each_run(sample_masks, len(tables), "sample_masks")
    given = [] if run_imgs is None else list(filter(None, open_images(run_imgs, "run")))
    if run_imgs is not None and len(given) != len(tables):
        raise BadDataError(f"The model has {len(tables)} runs, but run_imgs has {len(given)}.")
    masker = Masker.of(model.masker_.mask_img_)
    masker = masker if mask is None else masker.within(mask)
    masker = replace(masker, space=given[0].space if given else masker.space)
    runs = zip(given or _stored(model), tables, contrasts, kept, strict=True)
    with scratch_folder() as folder, threadpool_limits(1):  # as in the command
        pooled = PooledRuns(masker.domain, folder, seed, keep_runs=len(tables) > 1)
        for number, (image, table, matrix, rows) in enumerate(runs):
            name, step = Path(image.name), t_r or _repetition_time(model, table)
            whole = _design(table, rows, timed, step)
            if response_delay != "auto":
                whole = replace(whole.shifted(float(response_delay)), responses={})
            series = _series(image, whole.keep, masker, is_whole=bool(given))
            if given:
                check_run(model, number, image.name, series, masker)
            series, design = screen_series(name, series, whole, masker.domain, percent=percent)
            if matrix[:, ~(used := np.isin(whole.names, design.names))].any():
                raise BadDataError(f"{name} cannot estimate the contrast without its bad volumes.")
            pooled.add(name, series, design, {"contrast": matrix[:, used]}, step, percent=percent)
            if pooled.timings[-1].in_doubt:
                warn(
                    f"The timing of {name} is in doubt: its responses fit as well or better at "
                    "other times than the design's. Check the onsets."
                )
        delay = pooled.delays if timed and response_delay == "auto" else None
        return pooled.test("contrast")._replace(delay=delay), masker.subset(pooled.valid)


def _timed_columns(
    model: Any, conditions: Sequence[str] | None, response_delay: float | str
) -> set[str]:
    """Name the columns that move with the events. nilearn knows them if it was given events."""
    columns = {str(name) for table in model.design_matrices_ for name in table.columns}
    conditions = [conditions] if isinstance(conditions, str) else conditions
    if unknown := set(conditions or ()) - columns:
        raise BadDataError(
            f"The design has no columns {some(sorted(unknown))}, only {some(sorted(columns), 20)}."
        )
    names = model._reporting_data["trial_types"] if conditions is None else conditions
    terms = "", "_derivative", "_dispersion"
    timed = columns & {f"{name}{term}" for name in names for term in terms}
    if response_delay not in ("auto", 0) and not timed:
        raise BadDataError("response_delay needs the columns that it is to move. Give conditions.")
    return timed


def contrast_rows(model: Any, contrast: Any) -> list[np.ndarray]:
    """Give each run's (rows, columns) weights: one row for t, and several for F."""
    tables = model.design_matrices_
    given = _for_each_run(contrast, len(tables), "contrasts")
    contrasts = [_rows(*each) for each in zip(given, tables, strict=True)]
    if len({len(each) for each in contrasts}) > 1:
        raise BadDataError("The runs' contrasts must have the same number of independent rows.")
    return contrasts


def _for_each_run(given: Any, runs: int, name: str) -> list[Any]:
    if not isinstance(given, list | tuple) or all(isinstance(each, int | float) for each in given):
        return [given] * runs
    if len(given) not in (1, runs):
        raise BadDataError(f"The model has {runs} runs, but was given {len(given)} {name}.")
    return list(given) * (runs // len(given))


def _stored(model: Any) -> Iterator[Image]:
    if model.smoothing_fwhm:
        warn("The model holds smoothed series. Give run_imgs to keep the edges of activation.")
    for labels, results in zip(model.labels_, model.results_, strict=True):
        series = np.empty((len(next(iter(results.values())).Y), len(labels)), np.float32)
        for label, part in results.items():
            series[:, labels == label] = part.Y
        if model.signal_scaling is not False:
            series += 100  # nilearn keeps percentages of the mean, less 100
        yield from filter(None, open_images(model.masker_.inverse_transform(series), "run"))


def _design(table: pd.DataFrame, sample_mask: Any, timed: set[str], step: float) -> RunDesign:
    """nilearn has taken the censored rows out, and the noise model needs their places."""
    rows = np.arange(len(table)) if sample_mask is None else np.asarray(sample_mask)
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    if len(rows) != len(table) or (np.diff(rows) <= 0).any():
        raise BadDataError(
            f"sample_masks must keep the design's {len(table)} volumes in order, as in the fit."
        )
    values = table.to_numpy(float)
    unit = values / np.linalg.norm(values, axis=0).clip(1e-300)
    if (rank := np.linalg.matrix_rank(unit, 1e-6)) < unit.shape[1]:
        raise BadDataError(
            f"The design has {unit.shape[1]} columns but rank {rank}. Remove those that repeat."
        )
    if np.linalg.matrix_rank(np.column_stack([unit, np.ones(len(unit))]), 1e-6) > rank:
        raise BadDataError("The design has no constant. Add a column of ones.")
    matrix = np.zeros((rows[-1] + 1, values.shape[1]))
    matrix[rows] = values
    names, keep = tuple(map(str, table.columns)), np.isin(np.arange(len(matrix)), rows)
    energy = {
        name: float(column.var() * len(column))
        for name, column in zip(names, values.T, strict=True)
        if (name in timed if timed else _is_response(column))
    }
    return RunDesign(matrix, names, keep, energy).with_responses(timed & {*names}, step)


def _is_response(column: np.ndarray) -> bool:
    """A modelled response rises from zero, outlasts a spike, and undershoots by less than half."""
    peak = column.max()
    return abs(column[0]) < 1e-3 * peak and column.min() > -peak / 2 and len(np.unique(column)) > 2


def _series(image: Image, keep: np.ndarray, masker: Masker, *, is_whole: bool) -> np.ndarray:
    if is_whole and (image.count < len(keep) or (keep.all() and image.count > len(keep))):
        raise BadDataError(
            f"{image.name} has {image.count} volumes, but its design {keep.sum()} rows. Give the "
            "runs of the fit, and its sample_masks."
        )
    volumes = (each[masker.domain.mask] for each in image.maps_on(masker.grid, "the model's mask"))
    if is_whole:
        volumes = (each for each, kept in zip(volumes, keep, strict=False) if kept)
    return np.array(list(volumes), np.float32)


def _rows(contrast: Any, table: pd.DataFrame) -> np.ndarray:
    from nilearn.glm import expression_to_contrast_vector

    columns = list(table.columns)
    if isinstance(contrast, str):
        try:
            contrast = [
                expression_to_contrast_vector(row.strip(), columns) for row in contrast.split(";")
            ]
        except ValueError:
            raise BadDataError(
                f"{contrast!r} is no contrast of the columns {', '.join(map(str, columns))}."
            ) from None
    weights = np.asarray(contrast, float).reshape(-1, np.shape(contrast)[-1])
    if weights.shape[1] > len(columns) or not weights.any() or not np.isfinite(weights).all():
        raise BadDataError(
            f"Give a contrast as rows of at most {len(columns)} finite weights, not all zero: one "
            "row for t, or several for F."
        )
    return independent_rows(np.pad(weights, ((0, 0), (0, len(columns) - weights.shape[1]))))


def _repetition_time(model: Any, table: pd.DataFrame) -> float:
    if table.index.dtype.kind == "f":
        return float(np.diff(table.index).min())
    if not model.t_r:
        raise BadDataError("Neither the model nor its design gives the repetition time. Give t_r.")
    return float(model.t_r)
