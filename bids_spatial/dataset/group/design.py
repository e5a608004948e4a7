"""Who enters a group analysis, with which group and covariates, and whether that can be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.columns import Column, Kind
from bids_spatial.dataset.group.factors import Factors
from bids_spatial.dataset.group.model_nodes import ModelTest, Scan
from bids_spatial.dataset.group.participants import Records, Visit
from bids_spatial.dataset.group.sessions import acquisition_time
from bids_spatial.design.hypotheses import Hypothesis, Regression, is_taken
from bids_spatial.design.observations import GROUP, Observations, check_design, observe
from bids_spatial.entities import as_label, column_name, natural_key, some
from bids_spatial.errors import BadDataError, UserError, warn
from bids_spatial.options.group import GroupOptions

_YEAR_SECONDS = 365.25 * 86400


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """The subjects and sessions that remain, with their values.

    Attributes
    ----------
    sessions : labels of the cells, in order; ``("",)`` where the data have no sessions
    present : (subjects, sessions) bool, which maps exist
    groups : (subjects,) text labels, or None
    covariates : (subjects, sessions) values of each covariate, float or else categorical text
    excluded : why each other map was left out
    blocks : (subjects,) labels of related subjects, with None for the unrelated; or None
    times : (subjects, sessions) of the visits, NaN where unknown; or None
    factors : a row for each cell, with its level of each factor within subjects
    tests, scans : those of a Stats Model, and the cell of each subject's maps that they name
    readings : how each column was read, in words
    """

    subjects: tuple[str, ...]
    sessions: tuple[str, ...]
    present: np.ndarray
    groups: np.ndarray | None
    covariates: Mapping[str, np.ndarray]
    excluded: Mapping[Visit, str]
    blocks: np.ndarray | None = None
    times: np.ndarray | None = None
    group_column: str = GROUP
    formula: str | None = None
    adjust: tuple[str, ...] = ()
    factors: pd.DataFrame | None = None
    tests: Sequence[ModelTest] = ()
    scans: Mapping[tuple[str, Scan], str] = field(default_factory=dict)
    readings: tuple[str, ...] = ()

    @property
    def within(self) -> list[str]:
        """The factors whose levels differ between the cells."""
        table = pd.DataFrame() if self.factors is None else self.factors
        return [str(name) for name, levels in table.items() if levels.nunique() > 1]

    @property
    def cell_noun(self) -> str:
        """What each of the ``sessions`` is."""
        names = self.within or ["session" if self.factors is None else str(self.factors.columns[0])]
        return names[0] if len(names) == 1 else "cell"

    @cached_property
    def observations(self) -> Observations:
        """The design as the model will see it."""
        return observe(self.present, self.sessions, **self.arguments())

    @property
    def group_of(self) -> list[str | None]:
        """Each subject's group, which is None without groups."""
        return [None] * len(self.subjects) if self.groups is None else list(map(str, self.groups))

    @property
    def block_count(self) -> int | None:
        """How many blocks of related subjects there are, if blocks were given."""
        return None if self.blocks is None else len(set(self.blocks) - {None})

    @property
    def cells(self) -> dict[Visit, tuple[int, int]]:
        """The position of each map that is present."""
        positions = np.argwhere(self.present).tolist()
        return {(self.subjects[i], self.sessions[j]): (i, j) for i, j in positions}

    def column(self, name: str) -> Column:
        """Give a covariate as it was judged, so that it is not judged again."""
        values = self.covariates[name]
        if values.dtype.kind == "f":
            return Column(name, "number", values)
        labels = values.astype(object)
        labels[values == ""] = None
        return Column(name, "label", labels)

    def arguments(self) -> dict[str, Any]:
        """Give the design as `bids_spatial.fit_st` takes it."""
        groups, blocks = self.groups, self.blocks
        return {
            "groups": None if groups is None else Column(self.group_column, "label", groups),
            "blocks": None if blocks is None else Column("blocks", "label", blocks),
            "covariates": {name: self.column(name) for name in self.covariates},
            "times": None if self.times is None else Column("times", "number", self.times),
            "formula": self.formula,
            "factors": self.factors if self.formula else None,
            "adjust": self.adjust,
        }

    def problems(self) -> list[UserError]:
        """Say why the design cannot be fitted, if it has columns and cannot."""
        try:
            if self.formula or self.observations.columns:
                check_design(self.observations)
        except UserError as problem:
            return [problem]
        return []

    def hypotheses(self) -> dict[str, Hypothesis]:
        """Give the tests of a Stats Model by label. Nodes that share one are told apart by name."""
        hypotheses: dict[str, Hypothesis] = {}
        for test in self.tests:
            label = test.label
            while not label or is_taken(label, hypotheses):
                label = as_label(f"{label} {test.node}") if as_label(test.node) else f"{label}2"
            hypotheses[label] = Hypothesis(
                label, "model", test.description, regression=self._regression(test)
            )
        return hypotheses

    def _regression(self, test: ModelTest) -> Regression:
        """Find the maps of each row. The groups that a contrast names get their own variances."""
        rows, weights, cells = [], [], self.cells
        for row, (subject, own) in enumerate(zip(test.subjects, test.weights, strict=True)):
            places = [cells.get((subject, self.scans.get((subject, scan), "?"))) for scan in own]
            if found := [place for place in places if place and all(places)]:
                rows.append((row, found[0][0]))
                weights.append(
                    np.bincount([j for _, j in found], [*own.values()], len(self.sessions))
                )
        kept, subjects = np.array(rows, int).reshape(-1, 2).T
        matrix = test.matrix[kept]
        named = pd.DataFrame(matrix[:, test.contrasts.any(axis=0)])
        is_group = (named.nunique() == 2) & (named.groupby(subjects).nunique().max() == 1)
        groups = np.unique(named.loc[:, is_group].assign(all=0), axis=0, return_inverse=True)[1]
        return Regression(subjects, groups.ravel(), np.array(weights), matrix, test.contrasts)


def build_design(
    visits: Mapping[Visit, Visit],
    sessions: Sequence[str],
    records: Records,
    options: GroupOptions,
    factors: Factors,
    by_cell: Mapping[str, Records],
) -> tuple[GroupDesign | None, list[UserError]]:
    """Join maps to their rows, and leave out those with a missing value.

    ``visits`` leads from each subject and cell to the visit of that map. ``by_cell`` has the
    records of each cell, since a table of maps may give each task or contrast its own values.
    """
    read, problems = _read_columns(visits, by_cell, options.group_column, factors.columns)
    if problems:
        return None, problems
    columns = {
        own.name: dict(zip(visits, (None if pd.isna(x) else x for x in own.values), strict=True))
        for own in read
    }
    excluded = {}
    for key, visit in visits.items():
        lacking = [name for name, values in columns.items() if values[key] is None]
        if lacking:
            listed = by_cell[key[1]].cell(lacking[0], visit)
            excluded[key] = f"{', '.join(lacking)} is n/a" if listed else _no_row(visit, records)
    kept = {key for key in visits if key not in excluded}
    if not kept:
        (subject, _), reason = next(iter(excluded.items()))
        message = f"No subject is left: for sub-{subject}, {reason}. Fill in the table."
        return None, [BadDataError(message)]
    subjects = tuple(sorted({subject for subject, _ in kept}, key=natural_key))
    levels = tuple(level for level in sessions if any((s, level) in kept for s in subjects))
    present = np.array([[(subject, level) in kept for level in levels] for subject in subjects])
    arrays = {name: _arrange(values, subjects, levels) for name, values in columns.items()}
    groups = None
    if options.group_column:
        groups, problems = _one_each(arrays.pop(read[0].name), subjects, options)
    used = {key: visit for key, visit in visits.items() if key in kept}
    blocks = times = None
    try:
        blocks = _blocks(used, subjects, records, options.block_column)
        if known := _times(used, records, options):
            times = np.array([[known.get((s, level)) for level in levels] for s in subjects], float)
    except UserError as problem:
        problems.append(problem)
    design = GroupDesign(
        *(subjects, levels, present, groups, arrays, excluded, blocks, times),
        group_column=column_name(options.group_column or GROUP),
        formula=factors.formula,
        adjust=tuple(map(column_name, options.adjust)),
        readings=tuple(str(own) for own in read if own.name in arrays),
    )
    return design, problems


def _blocks(
    visits: Mapping[Visit, Visit], subjects: Sequence[str], records: Records, column: str | None
) -> np.ndarray | None:
    """Give (subjects,) labels, with None for a subject who is related to nobody."""
    if not column:
        return None
    own: dict[str, str] = {}
    for (subject, _), label in zip(visits, records.labels(column, [*visits.values()]), strict=True):
        if label and own.setdefault(subject, label) != label:
            raise BadDataError(
                f"sub-{subject} is in the blocks {own[subject]} and {label} of {column}. "
                "Give each subject one block."
            )
    if alone := [f"sub-{subject}" for subject in subjects if subject not in own]:
        warn(f"{column} is n/a for {some(alone)}, taken to be related to nobody.")
    if len(set(own.values())) + len(alone) < 2:
        raise BadDataError(f"The column {column} puts all subjects in one block. Leave it out.")
    return np.array([own.get(subject) for subject in subjects], dtype=object)


def _times(
    visits: Mapping[Visit, Visit], records: Records, options: GroupOptions
) -> Mapping[Visit, Any]:
    """Give the time of each visit: by ``--time-column``, or by ``acq_time`` if all have one."""
    column, listed = options.time_column, list(visits.values())
    if not column:
        return _dates_of_all(visits, records) if options.repeated_measure == "session" else {}
    if column == "acq_time":
        records.labels(column, listed)  # refuses tables that lack it
        times = _years(visits, records)
    else:
        values = records.column(column, listed, "number").values.tolist()
        times = {key: None if np.isnan(x) else x for key, x in zip(visits, values, strict=True)}
    distinct = {(subject, time) for (subject, _), time in times.items() if time is not None}
    if len(distinct) == len(dict(distinct)):
        raise BadDataError(
            f"--time-column {column} does not differ between the visits of any subject. Give it "
            "for each visit, in sessions.tsv."
        )
    if lacking := [f"sub-{sub} ({level})" for (sub, level), time in times.items() if time is None]:
        warn(f"{column} is n/a for {some(lacking)}, so those visits are left out of slopes.")
    return times


def _dates_of_all(visits: Mapping[Visit, Visit], records: Records) -> dict[Visit, Any]:
    """Give `_years`, unless some visit has none."""
    instead = "so slopes take the sessions as evenly spaced"
    try:
        years = _years(visits, records)
    except UserError as problem:  # with --session-order, dates need not be readable
        warn(f"acq_time cannot be read, {instead}. {problem}")
        return {}
    lacking = [f"sub-{sub} ({level})" for (sub, level), time in years.items() if time is None]
    if 0 < len(lacking) < len(years) and len({level for _, level in years}) > 1:
        warn(
            f"acq_time is missing for {some(lacking)}, {instead}. Add it, or give --time-column "
            "acq_time to use the dates and leave those visits out of slopes."
        )
    return years if not lacking and any(years.values()) else {}


def _years(visits: Mapping[Visit, Visit], records: Records) -> dict[Visit, Any]:
    """Give each ``acq_time`` in years since the subject's first."""
    dates = {key: acquisition_time(records, visit) for key, visit in visits.items()}
    known = sorted(((date, subject) for (subject, _), date in dates.items() if date), reverse=True)
    first = {subject: date for date, subject in known}
    return {
        key: date and (date - first[key[0]]).total_seconds() / _YEAR_SECONDS
        for key, date in dates.items()
    }


def _read_columns(
    visits: Mapping[Visit, Visit],
    by_cell: Mapping[str, Records],
    group: str | None,
    covariates: Sequence[str],
) -> tuple[list[Column], list[UserError]]:
    columns, problems, listed = [], [], list(visits.values())
    for name in filter(None, (group, *covariates)):
        kind: Kind | None = "label" if name == group else None
        try:
            own = {cell: each.column(name, listed, kind) for cell, each in by_cell.items()}
        except UserError as problem:
            problems.append(problem)
        else:
            values = [own[cell].values[row] for row, (_, cell) in enumerate(visits)]
            first = next(iter(own.values()))
            columns.append(replace(first, values=np.array(values, first.values.dtype)))
    return columns, problems


def _no_row(visit: Visit, records: Records) -> str:
    in_participants = (visit[0], "") in records.rows
    return f"there is no row in {'sessions' if in_participants else 'participants'}.tsv"


def _arrange(
    values: Mapping[Visit, Any], subjects: Sequence[str], levels: Sequence[str]
) -> np.ndarray:
    """Lay out (subjects, sessions) values. One that never varies holds for absent sessions too."""
    own = [[values.get((subject, level)) for level in levels] for subject in subjects]
    known = [[value for value in row if value is not None] for row in own]
    if all(len(set(row)) == 1 for row in known):
        return np.array([[row[0]] * len(levels) for row in known])
    gap = "" if isinstance(known[0][0], str) else np.nan
    return np.array([[gap if value is None else value for value in row] for row in own])


def _one_each(
    labels: np.ndarray, subjects: Sequence[str], options: GroupOptions
) -> tuple[np.ndarray, list[UserError]]:
    own = [sorted(set(row) - {""}) for row in labels.tolist()]
    problems: list[UserError] = [
        BadDataError(
            f"sub-{subject} is in the groups {' and '.join(found)} of {options.group_column}. "
            "Give each subject one group, or use the column with --covariates."
        )
        for subject, found in zip(subjects, own, strict=True)
        if len(found) > 1
    ]
    return np.array([found[0] for found in own]), problems
