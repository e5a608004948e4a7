"""Who enters a group analysis, with which group and covariates, and whether that can be fitted."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_spatial.columns import Column
from bids_spatial.dataset.group.participants import Records, Visit
from bids_spatial.dataset.group.sessions import acquisition_time
from bids_spatial.entities import natural_key, some
from bids_spatial.errors import BadDataError, UserError, warn
from bids_spatial.options.group import GroupOptions

_YEAR_SECONDS = 365.25 * 86400


@dataclass(frozen=True, eq=False)
class GroupDesign:
    """The subjects and sessions that remain, with their values.

    Attributes
    ----------
    sessions : levels of the repeated factor, in order; ``("",)`` where the data have no sessions
    present : (subjects, sessions) bool, which maps exist
    groups : (subjects,) text labels, or None
    covariates : (subjects, sessions) values of each covariate, float or else categorical text
    excluded : why each other map was left out
    blocks : (subjects,) labels of related subjects, with None for the unrelated; or None
    times : (subjects, sessions) of the visits, NaN where unknown; or None
    """

    subjects: tuple[str, ...]
    sessions: tuple[str, ...]
    present: np.ndarray
    groups: np.ndarray | None
    covariates: Mapping[str, np.ndarray]
    excluded: Mapping[Visit, str]
    blocks: np.ndarray | None = None
    times: np.ndarray | None = None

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
        labels = {"groups": self.groups, "blocks": self.blocks}
        return {
            **{key: Column(key, "label", own) for key, own in labels.items() if own is not None},
            "covariates": {name: self.column(name) for name in self.covariates},
            "times": self.times,
        }


def build_design(
    visits: Mapping[Visit, Visit], sessions: Sequence[str], records: Records, options: GroupOptions
) -> tuple[GroupDesign | None, list[UserError]]:
    """Join maps to their rows, and leave out those with a missing value.

    ``visits`` leads from each subject and level of the repeated factor to the visit of that map.
    """
    columns, problems = _read_columns(visits, records, options)
    if problems:
        return None, problems
    excluded = {}
    for key, visit in visits.items():
        lacking = [name for name, values in columns.items() if values[key] is None]
        if lacking:
            listed = records.cell(lacking[0], visit)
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
        groups, problems = _one_each(arrays.pop(options.group_column), subjects, options)
    used = {key: visit for key, visit in visits.items() if key in kept}
    blocks = times = None
    try:
        blocks = _blocks(used, subjects, records, options.block_column)
        if known := _times(used, records, options):
            times = np.array([[known.get((s, level)) for level in levels] for s in subjects], float)
    except UserError as problem:
        problems.append(problem)
    return GroupDesign(subjects, levels, present, groups, arrays, excluded, blocks, times), problems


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
    _warn_of_near_twins(column, own.values())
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
    values = (
        records.labels(column, listed) if column == "acq_time" else records.values(column, listed)
    )
    times = (
        _years(visits, records) if column == "acq_time" else dict(zip(visits, values, strict=True))
    )
    if text := next((value for value in times.values() if isinstance(value, str)), None):
        raise BadDataError(
            f"--time-column {column} must hold numbers or be acq_time, not {text!r}."
        )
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


def design_problems(design: GroupDesign, options: GroupOptions) -> list[UserError]:
    """Name the columns that cannot be estimated, and the groups that are too small."""
    rows = np.nonzero(design.present)
    columns = {name: values[rows] for name, values in design.covariates.items()}
    faults = []
    if design.groups is not None:
        columns = {str(options.group_column): design.groups[rows[0]], **columns}
        lone = [name for name, count in Counter(design.groups.tolist()).items() if count < 2]
        if lone:
            faults.append(
                f"The group {', '.join(lone[:5])} of {options.group_column} has 1 subject, and "
                "needs at least 2. Merge or leave out such groups; a quantity is a covariate."
            )
    matrix, names = np.ones((len(rows[0]), 1)), list[str]()
    for name, values in columns.items():
        if len(np.unique(values)) == 1:
            faults.append(
                f"The column {name} is constant ({values[0]}) among the {len(design.subjects)} "
                "subjects analysed. Leave it out."
            )
            continue
        wider = np.column_stack([matrix, _regressors(values)])
        if wider.shape[1] >= len(design.subjects):
            faults.append(
                f"Too few subjects: with {name} the design has {wider.shape[1]} columns, for "
                f"{len(design.subjects)} subjects. It needs at least {wider.shape[1] + 1}."
            )
        elif np.linalg.matrix_rank(wider, rtol=1e-6) < wider.shape[1]:
            faults.append(
                f"The design is rank-deficient: the column {name} follows from "
                f"{', '.join(names)}. Leave one of them out."
            )
        else:
            matrix, names = wider, [*names, name]
    return [BadDataError(fault) for fault in faults]


def _read_columns(
    visits: Mapping[Visit, Visit], records: Records, options: GroupOptions
) -> tuple[dict[str, dict[Visit, Any]], list[UserError]]:
    columns, problems = {}, []
    for name in filter(None, (options.group_column, *options.covariates)):
        read = records.labels if name == options.group_column else records.values
        try:
            columns[name] = dict(zip(visits, read(name, list(visits.values())), strict=True))
        except UserError as problem:
            problems.append(problem)
        else:
            _warn_of_near_twins(name, columns[name].values())
    return columns, problems


def _warn_of_near_twins(name: str, values: Iterable[Any]) -> None:
    seen: dict[str, str] = {}
    for label in sorted({value for value in values if isinstance(value, str)}):
        if seen.setdefault(label.casefold(), label) != label:
            warn(
                f"The column {name} has both {seen[label.casefold()]} and {label}, which count as "
                "different levels. If they are one, spell them alike."
            )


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


def _regressors(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        scaled = values / np.abs(values).max()
        return (scaled - scaled.mean()) / scaled.std()
    return values[:, None] == np.unique(values)[1:]
