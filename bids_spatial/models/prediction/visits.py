"""The regressors of a baseline and a follow-up, from covariates given for one visit or both."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bids_spatial.columns import Column, read_column, refuse_collinear
from bids_spatial.design.coding import Design
from bids_spatial.design.formula import Formula
from bids_spatial.design.observations import named_columns
from bids_spatial.entities import column_name
from bids_spatial.errors import BadDataError

Covariates: TypeAlias = Mapping[str, Any] | pd.DataFrame | np.ndarray | None
"""Named values of shape (subjects,) or (subjects, 2); or an array of shape (subjects,),
(subjects, covariates) or (subjects, 2, covariates)."""


def training_design(covariates: Covariates, subjects: int) -> tuple[Design, np.ndarray]:
    """Learn the covariates' coding, and give their (subjects, 2, columns) regressors.

    A single value holds for both sessions. An unknown follow-up value is the baseline's plus
    the mean change of the subjects for whom it is known.
    """
    table = {}
    for name, values in named_columns(covariates, 1).items():
        column = values if isinstance(values, Column) else read_column(name, values)
        table[column.name] = _as_pair(column, subjects)
        if not varies(table[column.name]):
            raise BadDataError(
                f"The covariate {name!r} is the same for all {subjects} subjects. Leave it out."
            )
    design = Design.learn(Formula(tuple((name,) for name in table)), table)
    if len(design.columns) > max(subjects - 3, 0):
        raise BadDataError(
            f"{subjects} subjects are too few for the {len(design.columns)} covariate columns "
            f"that {', '.join(table)} make. Use fewer covariates, or fewer categories."
        )
    matrix = design.matrix(table, (subjects, 2))
    unknown = np.isnan(matrix[:, 1])
    change = np.nansum(matrix[:, 1] - matrix[:, 0], axis=0) / np.maximum((~unknown).sum(axis=0), 1)
    matrix[:, 1] = np.where(unknown, matrix[:, 0] + change, matrix[:, 1])
    centred = (matrix - matrix.mean(axis=0)).reshape(2 * subjects, len(design.columns))
    ends = np.cumsum([len(coding.columns(name)) for name, coding in design.codings.items()])
    refuse_collinear(dict(zip(table, np.split(centred, ends.astype(int), axis=1), strict=False)))
    return design, matrix


def new_regressors(design: Design, covariates: Covariates, subjects: int) -> np.ndarray:
    """Give new subjects' regressors. A single value is the baseline's, and the unknown is NaN."""
    names, given = list(design.codings), named_columns(covariates)
    if given and not isinstance(covariates, Mapping | pd.DataFrame):
        if len(given) != len(names):
            raise BadDataError(
                f"The model has {len(names)} covariates ({', '.join(names) or 'none'}), "
                f"but {len(given)} were given."
            )
        given = dict(zip(names, given.values(), strict=True))
    given = {column_name(name): values for name, values in given.items()} | given
    if missing := [name for name in names if name not in given]:
        raise BadDataError(f"The model needs the covariates {', '.join(missing)}. Give them.")
    table = {}
    for name, levels in design.categories.items():
        values = given[name].values if isinstance(given[name], Column) else given[name]
        column = _as_stored(name, values, levels)
        table[name] = pair = _as_pair(column, subjects)
        if column.values.ndim < 2:
            pair[:, 1] = None
    return design.matrix(table, (subjects, 2))


def varies(pair: np.ndarray) -> bool:
    """Whether subjects differ in (subjects, 2) values, at either session."""
    return any(pd.Series(session).nunique() > 1 for session in pair.T)


def _as_stored(name: str, values: Any, levels: tuple[str, ...]) -> Column:
    """Read values as the kind that the model has. One of its own levels is never questioned."""
    if not levels:
        return read_column(name, values, "number")
    cells = np.array(values, dtype=object)
    stored = pd.Series(cells.ravel()).isin(levels).to_numpy().reshape(cells.shape)
    column = read_column(name, np.where(stored, "", cells), "label")
    return replace(column, values=np.where(stored, cells, column.values))


def _as_pair(column: Column, subjects: int) -> np.ndarray:
    values = np.atleast_1d(column.values)
    if values.shape not in ((subjects,), (subjects, 2)):
        raise BadDataError(
            f"The covariate {column.name!r} has shape {values.shape}. Give one value for each of "
            f"the {subjects} subjects, or two: at baseline and at follow-up."
        )
    pair = np.broadcast_to(values.reshape(subjects, -1), (subjects, 2)).copy()
    if pd.isna(pair[:, 0]).any():
        raise BadDataError(
            f"The covariate {column.name!r} is missing for some subjects. Fill it in, or leave "
            "them out."
        )
    return pair
