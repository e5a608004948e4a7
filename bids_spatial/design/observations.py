"""What is known of each map of a study, checked and put into one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.columns import Column, read_column, refuse_collinear
from bids_spatial.design.coding import Design, levels_of
from bids_spatial.design.formula import Formula, parse_formula
from bids_spatial.entities import column_name
from bids_spatial.errors import BadDataError, unknown, warn

ONE_GROUP = "all"
GROUP, SESSION = "group", "session"


@dataclass(frozen=True, eq=False)
class Observations:
    """A study without its maps. A subject has at most one map in each cell, or session.

    Attributes
    ----------
    present : (subjects, sessions) bool
    sessions : the labels of the cells
    columns : (subjects, sessions) values of each variable of the ``design``: floats with NaN, or
        labels with None
    formula : as it was written; None where groups and covariates stand for one
    within : the variables of the formula that are compared within subjects
    adjust : the variables that no test is of
    group : the variable that holds the ``groups``, each of which has its own covariance
    group_of : (subjects,) index into ``groups``; -1 where unknown
    block_of : (subjects,) the same number for those who are related
    times : (subjects, sessions) NaN where unknown
    """

    present: np.ndarray
    sessions: tuple[str, ...]
    columns: Mapping[str, np.ndarray]
    design: Design
    formula: Formula | None
    within: tuple[str, ...]
    adjust: tuple[str, ...]
    group: str | None
    groups: tuple[Any, ...]
    group_of: np.ndarray
    block_of: np.ndarray
    times: np.ndarray

    @cached_property
    def known(self) -> np.ndarray:
        """(subjects, sessions) bool: where there is a map, and a value of every variable."""
        return np.all([self.present, *(~pd.isna(v) for v in self.columns.values())], axis=0)

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """The (subjects, sessions, columns) regressors of each variable; 0 where unknown."""
        encode = self.design.encode
        return {name: np.nan_to_num(encode(name, v)) for name, v in self.columns.items()}

    @property
    def covariates(self) -> list[str]:
        """The variables other than the groups and the factors within subjects."""
        return [name for name in self.columns if name not in (self.group, *self.within)]

    def levels(self, name: str) -> tuple[str, ...]:
        """List the levels of a variable; none for a number."""
        return self.design.codings[name].levels

    def varies(self, name: str) -> bool:
        """Whether a variable differs between the maps of some subject."""
        return varies_within(self.columns[name], self.known)


def observe(
    present: np.ndarray,
    sessions: Sequence[Any],
    *,
    groups: Any = None,
    covariates: Any = None,
    formula: str | None = None,
    factors: Any = None,
    adjust: Sequence[str] | str = (),
    blocks: Any = None,
    times: Any = None,
) -> Observations:
    """Check the arguments of `bids_spatial.fit_st`, and refuse a design that no test could use."""
    subjects, labels = len(present), tuple(map(str, sessions))
    written = None if formula is None else parse_formula(formula)
    asked = [adjust] if isinstance(adjust, str) else list(adjust)
    given, orders = _given(covariates, factors, labels, written, subjects)
    requests = {column_name(name): name for name in given}
    if written:
        requests = {name: written.request(name) for name in written.names}
    requests |= {column_name(n): n for n in asked if requests.get(column_name(n), "")[:2] != "C("}
    given = {column_name(name): values for name, values in given.items()}
    names, group_of = _as_groups(groups, subjects, "groups")
    group, columns = None, {}
    if groups is not None:
        group = _group_name(groups, requests if written else given, is_written=written is not None)
        if written and group not in requests:
            raise BadDataError(f"There are groups, so the formula or adjust must name {group!r}.")
        orders[group] = list(map(str, names))
        own = np.array([*orders[group], None], dtype=object)[group_of, None]
        columns[group] = np.broadcast_to(own, present.shape)
    for name, request in requests.items():
        if name not in given and name != group:
            raise BadDataError(unknown("column", name, [*given, *columns]))
        if name != group:
            columns[name] = _as_column(request, given[name], present.shape)
    terms = written.terms if written else ()
    terms += tuple((name,) for name in columns if not any(name in term for term in terms))
    design = Design.learn(replace(written or Formula(), terms=terms), columns, orders)
    block_of = (
        np.full(subjects, -1) if blocks is None else _as_groups(blocks, subjects, "blocks")[1]
    )
    study = Observations(
        present=present,
        sessions=labels,
        columns=columns,
        design=design,
        formula=written,
        within=(),
        adjust=tuple(map(column_name, asked)),
        group=group,
        groups=names,
        group_of=group_of,
        block_of=np.where(block_of < 0, subjects + np.arange(subjects), block_of),
        times=_as_times(times, *present.shape),
    )
    return _with_roles(study, written) if written else study


def check_design(study: Observations) -> None:
    """Refuse a design that no test could use."""
    usable = study.known
    if (lacking := np.flatnonzero((study.present & ~usable).any(axis=1))).size:
        warn(
            f"The subjects in rows {lacking.tolist()} lack a group or a covariate, and are left "
            "out wherever it is needed."
        )
    subjects = np.flatnonzero(usable.any(axis=1))
    if len(subjects) < 2:
        raise BadDataError(f"Too few subjects: {len(subjects)}, where at least 2 are required.")
    sizes = np.bincount(study.group_of[subjects], minlength=len(study.groups))
    if sizes.min() < 2:
        raise BadDataError(
            f"Too few subjects in group {study.groups[sizes.argmin()]!r}: {sizes.min()}, where "
            "at least 2 are required. Leave the group out, or merge it with another; a quantity "
            "is a covariate."
        )
    constant, width = {}, 1
    for name, values in study.columns.items():
        if len(set(values[usable])) == 1 and name != study.group:
            raise BadDataError(
                f"The column {name!r} has the same value ({values[usable][0]}) for all "
                f"{len(subjects)} subjects. Leave it out."
            )
        if not study.varies(name):
            constant[name] = values[subjects, usable[subjects].argmax(axis=1)]
            width += len(set(constant[name])) - 1 if study.levels(name) else 1
    check_size(len(subjects), width)
    refuse_collinear(constant)


def check_size(rows: int, width: int) -> None:
    """Refuse a model that would leave no residual."""
    if rows <= width:
        raise BadDataError(
            f"Too few subjects: {rows} for a design of {width} columns, which needs at least "
            f"{width + 1}. Add subjects, or use fewer groups and covariates."
        )


def varies_within(values: np.ndarray, used: np.ndarray) -> bool:
    """Whether any subject's (n, sessions) values differ between the sessions that are used."""
    first = values[np.arange(len(values)), used.argmax(axis=1)]
    return bool(((values != first[:, None]) & used).any())


def named_columns(covariates: Any, first: int = 0) -> dict[str, Any]:
    """Name the columns of a table, mapping, series or array. An array's count from ``first``."""
    if covariates is None:
        return {}
    if isinstance(covariates, pd.DataFrame) and not covariates.columns.is_unique:
        raise BadDataError(f"covariates need distinct names, not {list(covariates.columns)}")
    if isinstance(covariates, pd.DataFrame | Mapping):
        return {str(name): values for name, values in covariates.items()}
    if isinstance(covariates, pd.Series) and covariates.name is not None:
        return {str(covariates.name): covariates}
    table = np.atleast_1d(np.asarray(covariates, dtype=object))
    columns = [covariates] if table.ndim == 1 else np.moveaxis(table, -1, 0)
    return {f"x{index}": column for index, column in enumerate(columns, first)}


def _group_name(groups: Any, others: Mapping[str, Any], *, is_written: bool) -> str:
    """In a formula, groups go by their own name or by ``group``. Otherwise it must be a new one."""
    names = [name for name in (getattr(groups, "name", None), GROUP) if isinstance(name, str)]
    return next(
        (name for name in names if (name in others) == is_written), GROUP + "_" * (not is_written)
    )


def _given(
    covariates: Any, factors: Any, sessions: Sequence[str], formula: Formula | None, subjects: int
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Gather the columns on offer, and the order of the levels of those that have one."""
    given = named_columns(covariates)
    if formula is None:
        if factors is not None:
            raise BadDataError("factors needs a formula that names them.")
        return given, {}
    orders = {}
    for name, values in given.items():
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            orders[name] = read_column(name, list(values.dtype.categories), "label").values.tolist()
    implied: dict[str, Any] = {} if factors is not None or SESSION in given else {SESSION: sessions}
    for name, values in (implied | named_columns(factors)).items():
        levels = np.array(list(map(str, values)), dtype=object)
        if levels.shape != (len(sessions),):
            raise BadDataError(
                f"The factor {name!r} needs a level for each of a subject's {len(sessions)} maps, "
                f"not {len(levels)}."
            )
        given[name] = Column(name, "label", np.tile(levels, (subjects, 1)))
        is_ordered = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
        order = map(str, values.dtype.categories) if is_ordered else levels
        orders[name] = list(dict.fromkeys(order))
    return given, orders


def _with_roles(study: Observations, formula: Formula) -> Observations:
    """Find what is compared within subjects, and take the first other factor for the groups.

    Beside ``session``, a number that varies is a covariate, as age is. Without it, that number
    is what the visits differ in, as months are.
    """
    tested = [name for name in formula.names if name not in study.adjust]
    within = [
        name
        for name in formula.names
        if study.varies(name) and (study.levels(name) or SESSION not in formula.names)
    ]
    study = replace(study, within=tuple(within))
    first = np.arange(len(study.present)), study.known.argmax(axis=1)
    for name in tested if study.group is None else ():
        if len(levels := study.levels(name)) > 1 and name not in within:
            group_of = pd.Index(levels).get_indexer(study.columns[name][first])
            if np.bincount(group_of[study.known.any(axis=1)], minlength=len(levels)).min() > 1:
                return replace(study, group=name, groups=levels, group_of=group_of)
    return study


def _as_column(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = (given if isinstance(given, Column) else read_column(name, given)).values
    if values.shape not in (shape[:1], (shape[0], 1), shape):
        raise BadDataError(
            f"covariate {name!r} must have shape {shape[:1]} or {shape}, not {values.shape}"
        )
    return np.broadcast_to(values.reshape(shape[0], -1), shape)


def _as_times(times: Any, subjects: int, sessions: int) -> np.ndarray:
    if isinstance(times, Column):
        return times.values
    try:
        given = np.asarray(np.arange(sessions) if times is None else times)
        if given.dtype.kind in "mM":
            raise TypeError
        values = np.broadcast_to(given.astype(float), (subjects, sessions))
    except (TypeError, ValueError):
        raise BadDataError(
            f"times must be numbers of shape ({sessions},) or ({subjects}, {sessions})"
        ) from None
    if np.isinf(values).any():
        raise BadDataError("times holds an infinite value")
    return read_column("times", values, "number").values


def _as_groups(groups: Any, subjects: int, what: str) -> tuple[tuple[Any, ...], np.ndarray]:
    """Give the labels as they came, in order, and each subject's index among them."""
    if groups is None:
        return (ONE_GROUP,), np.zeros(subjects, dtype=int)
    values = np.array(groups.values if isinstance(groups, Column) else groups, dtype=object)
    if values.shape not in ((subjects,), (subjects, 1)):
        raise BadDataError(
            f"{what} must hold one label for each of {subjects} subjects, not shape {values.shape}"
        )
    if not isinstance(groups, Column):
        values[pd.isna(read_column(what, values, "label").values)] = None
    names = levels_of(values.ravel())
    if isinstance(getattr(groups, "dtype", None), pd.CategoricalDtype):
        names = [name for name in groups.dtype.categories.tolist() if name in names]
    index = {name: position for position, name in enumerate(names)}
    return tuple(names), np.array([index.get(value, -1) for value in values.ravel()])
