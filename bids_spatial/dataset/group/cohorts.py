"""Lay out one set of maps as subjects by cells, and check all that can be without reading them."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from bids_spatial.dataset.first_level.contrasts import request_label
from bids_spatial.dataset.first_level.statmaps import is_statistic
from bids_spatial.dataset.group.agreement import (
    GroupMap,
    common_grid,
    in_one_space,
    mixed_settings,
    pet_problems,
    repeated_maps,
    visit_of,
)
from bids_spatial.dataset.group.design import GroupDesign, build_design
from bids_spatial.dataset.group.factors import ENTITIES
from bids_spatial.dataset.group.model_nodes import scan_of
from bids_spatial.dataset.group.participants import Records, Visit
from bids_spatial.dataset.group.sessions import order_sessions
from bids_spatial.dataset.group.sorting import POOLED, MapSet, as_found, variant
from bids_spatial.dataset.io.files import group_by, group_files
from bids_spatial.design.coding import levels_of
from bids_spatial.entities import Entities, natural_key, some, without
from bids_spatial.errors import BadDataError, UserError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.options import Options


@dataclass(frozen=True, eq=False)
class Cohort:
    """A study before its maps are read.

    Attributes
    ----------
    files : by subject and cell; several where runs are to be averaged, or terms added up
    order : what the order of the sessions, or of the levels that take their place, rests on
    """

    entities: Entities
    files: Mapping[Visit, Sequence[GroupMap]]
    grid: AnyGrid
    design: GroupDesign
    order: str
    origin: str


@dataclass(frozen=True)
class _Cells:
    """The levels of each factor within subjects, and any numbers that stand for sessions."""

    levels: Mapping[str, Sequence[str]]
    numbers: Mapping[Visit, str]

    def of(self, file: GroupMap) -> dict[str, str]:
        own = {name: file.entities.get(ENTITIES[name], "") for name in self.levels}
        return own | ({"session": self.numbers[visit_of(file)]} if self.numbers else {})

    def key(self, file: GroupMap) -> Visit:
        """Give the subject, and the label of the cell."""
        own = self.of(file)
        named = [own[name] for name in own if len(self.levels[name]) > 1 or len(own) == 1]
        return file.entities["sub"], "_".join(named)

    def rank(self, file: GroupMap) -> list[int]:
        return [self.levels[name].index(level) for name, level in self.of(file).items()]


def plan_cohort(
    given: MapSet,
    records_of: Callable[[Sequence[GroupMap]], Records],
    options: Options,
    *,
    keep_session: bool,
) -> tuple[Cohort | None, list[UserError]]:
    """Check all that names, sidecars, tables and headers can show of one set of maps."""
    effects = [file for file in given.files if not is_statistic(file)] or list(given.files)
    files, problems = in_one_space(effects)
    records = records_of(given.files)
    cells, order = _cells(given, records, options, problems)
    maps = {cells.key(runs[0]): runs for runs in group_files(files, cells.key)}
    first = {cells.key(file)[1]: file for file in sorted(files, key=cells.rank)}
    visits = {key: visit_of(runs[0]) for key, runs in maps.items()}
    column = {test.group_column for test in given.tests} - {None}
    asked = replace(options.group, group_column=column.pop()) if len(column) == 1 else options.group
    by_cell = {
        cells.key(own[0])[1]: records_of(own)
        for own in group_files(files, lambda f: cells.key(f)[1])
    }
    design, faults = build_design(visits, list(first), records, asked, given.factors, by_cell)
    problems += faults
    if design:
        reason = "there is only a z map, in other units than the others' effects"
        z_only = sorted({*map(cells.key, given.files)} - {*map(cells.key, effects)})
        first = {label: first[label] for label in design.sessions}
        design = replace(
            design,
            excluded={**design.excluded, **dict.fromkeys(z_only, reason)},
            factors=_factors(first, cells, given),
            tests=given.tests,
            scans={(key[0], scan_of(runs[0])): key[1] for key, runs in maps.items()},
        )
        maps = {key: maps[key] for key in design.cells}
        problems += design.problems() if not options.prediction.bspm_model else []
    files = [file for runs in maps.values() for file in runs]
    grid, faults = common_grid(files)
    problems += [*faults, *_disagreements(maps.values(), options)]
    if problems or design is None or grid is None:
        return None, problems
    _warn_of_assumptions(files)
    entities = _shared_entities(files, given)
    if "session" not in cells.levels and keep_session and "ses" in files[0].entities:
        entities["ses"] = files[0].entities["ses"]
    return Cohort(entities, maps, grid, design, order, files[0].origin), []


def contrast_names(options: Options, existing: Collection[str]) -> tuple[str, ...]:
    """Give the file labels of the contrasts that ``--contrast`` names."""
    return tuple(request_label(text, existing) for text in options.first_level.contrast)


def _cells(
    given: MapSet, records: Records, options: Options, problems: list[UserError]
) -> tuple[_Cells, str]:
    """Put each factor's levels in order, and say what the first one's order rests on."""
    files, named = given.files, options.group.session_order
    by_contrast = options.group.repeated_measure == "contrast"
    levels, numbers, bases = {}, dict[Visit, str](), []
    for name in given.factors.across:
        own = sorted({file.entities.get(ENTITIES[name], "") for file in files}, key=natural_key)
        wanted, basis = options.selection.task_id, "--task-id"
        if name == "contrast":
            wanted, basis = contrast_names(options, own), "--contrast"
            wanted, basis = (named, "--session-order") if by_contrast and named else (wanted, basis)
        if name != "session":
            own.sort(key=lambda level: [*wanted, level].index(level))
            levels[name] = own
            bases.append(basis if wanted else "their names")
            continue
        visits = {visit_of(file) for file in files}
        try:
            own, numbers, basis = _sessions(visits, records, () if by_contrast else named)
        except UserError as problem:
            basis = "their names"
            problems += [] if given.tests else [problem]  # a model names the sessions that it means
        levels[name] = own
        bases.append(basis)
    return _Cells(levels, numbers), bases[0]


def _sessions(
    visits: Collection[Visit], records: Records, named: Sequence[str]
) -> tuple[list[str], dict[Visit, str], str]:
    if not named and _has_own_labels(visits):
        numbers = _visit_numbers(visits, records)
        return sorted(set(numbers.values()), key=natural_key), numbers, "visit number"
    labels = {label for _, label in visits}
    if "" in labels and len(labels) > 1:
        raise BadDataError(
            f"Some maps of {some(f'sub-{sub}' for sub, label in visits if not label)} name no "
            f"session, and the others name {some(labels - {''})}. Give every map its session."
        )
    order, basis = order_sessions(visits, records, named)
    return list(order), {}, basis


def _factors(first: Mapping[str, GroupMap], cells: _Cells, given: MapSet) -> pd.DataFrame:
    """Give each cell its levels, from one of its maps."""
    rows = [cells.of(f) | (given.factors.levels(f.entities) or {}) for f in first.values()]
    table = pd.DataFrame(rows, list(first))
    orders = {name: cells.levels.get(name) or levels_of(table[name]) for name in table}
    return table.astype({name: pd.CategoricalDtype(order) for name, order in orders.items()})


def _disagreements(maps: Collection[Sequence[GroupMap]], options: Options) -> list[UserError]:
    """Compare the files as they are, each term of a sum under its own contrast."""
    scans = [
        [as_found(file) for file in own]
        for runs in maps
        for own in group_files(runs, lambda file: file.term)
    ]
    tasks = group_by((file for runs in scans for file in runs), "task")
    if len(tasks) > 1:  # tasks may have models of their own, but not units
        tasks.append([replace(file, settings={}) for files in tasks for file in files])
    return [
        *repeated_maps(scans),
        *(problem for files in tasks for problem in mixed_settings(files)),
        *pet_problems([runs for runs in scans if runs[0].origin == "pet"], options),
    ]


def _has_own_labels(visits: Collection[Visit]) -> bool:
    """Whether sessions are labelled for each subject, by date or age, and not by design."""
    labels, per_subject = {ses for _, ses in visits}, Counter(sub for sub, _ in visits)
    return "" not in labels and len(labels) > max(len(visits) / 2, 2 * max(per_subject.values()))


def _visit_numbers(visits: Collection[Visit], records: Records) -> dict[Visit, str]:
    numbers: dict[Visit, str] = {}
    for subject in sorted({subject for subject, _ in visits}):
        order, _ = order_sessions([visit for visit in visits if visit[0] == subject], records, ())
        numbers |= {(subject, session): f"visit{n}" for n, session in enumerate(order, 1)}
    warn(
        f"Subjects have session labels of their own ({some((s for _, s in visits), 4)}), so each "
        "one's sessions are numbered in order, as visit1 and so on. A missed visit goes unnoticed."
    )
    return numbers


def _warn_of_assumptions(files: Sequence[GroupMap]) -> None:
    if is_statistic(files[0]):
        warn("There are no effect maps, so z maps are analysed: effects are in units of z.")
    if "space" not in files[0].entities and len({file.entities["sub"] for file in files}) > 1:
        warn("The maps name no space. They are taken to be in register.")


def _shared_entities(files: Sequence[GroupMap], given: MapSet) -> dict[str, str]:
    if len(variants := {variant(file) for file in files}) > 1:
        warn(f"Maps of different acquisitions are analysed together: {some(variants)}.")
    first = without(files[0].entities, *POOLED, *map(ENTITIES.__getitem__, given.factors.across))
    shared = {k: v for k, v in first.items() if all(file.entities.get(k) == v for file in files)}
    return shared | ({"contrast": given.tests[0].contrast} if given.tests else {})
