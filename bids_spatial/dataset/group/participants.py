"""What participants.tsv, sessions.tsv, phenotype/ and a table of maps say of each subject."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_spatial.columns import Column, Kind, read_column
from bids_spatial.dataset.io.tables import Table, read_json, read_table
from bids_spatial.dataset.layout.maps_table import MapsTable
from bids_spatial.entities import Entities, column_name, to_label
from bids_spatial.errors import BadDataError, MissingInputError, UserError, warn

Visit = tuple[str, str]
"""A subject's label, and a session's or else the empty string."""

Cell = tuple[Table, int]
"""A table, and one of its rows."""


@dataclass(frozen=True)
class Records:
    """The rows of each subject, with an empty session label, and of each visit.

    Of several rows, the first that has a column gives its value.
    """

    roots: Sequence[Path]
    rows: Mapping[Visit, Sequence[Cell]]

    @cached_property
    def tables(self) -> list[Table]:
        """Every table that has a row here."""
        return list(dict.fromkeys(table for cells in self.rows.values() for table, _ in cells))

    def with_maps(self, listed: MapsTable, maps: Sequence[Entities]) -> "Records":
        """Put first the rows of a table of maps that describe the given ones."""
        keys = ("sub", "ses", "task", "contrast")
        wanted = {tuple(map(entities.get, keys)) for entities in maps}
        rows = {visit: list(cells) for visit, cells in self.rows.items()}
        for row, entities in enumerate(listed.entities):
            if tuple(map(entities.get, keys)) in wanted:
                visit = entities["sub"], entities.get("ses", "")
                rows.setdefault(visit, []).insert(0, (listed.table, row))
        return replace(self, rows=rows)

    def cell(self, name: str, visit: Visit) -> Cell | None:
        """Find the row that gives a column for a visit: the session's before the subject's.

        A map without a session takes the value that all the subject's sessions share.
        """
        name = column_name(name)
        cells = [*self.rows.get(visit, ()), *self.rows.get((visit[0], ""), ())]
        cells = [cell for cell in cells if name in cell[0]]
        if not cells and not visit[1]:
            own = (listed for (subject, _), listed in self.rows.items() if subject == visit[0])
            cells = [cell for listed in own for cell in listed if name in cell[0]]
        if not cells:
            return None
        table = cells[0][0]
        given = {
            text: row for each, row in cells if each is table and (text := table.at(name, row))
        }
        if len(given) > 1:
            first, second, *_ = sorted(given.values())
            raise BadDataError(
                f"{table.where(second)}: {name} of sub-{visit[0]} differs from line "
                f"{table.lines[first]}, and both rows describe the same scan. Give it one value."
            )
        return table, next(iter(given.values()), cells[0][1])

    def column(self, name: str, visits: Sequence[Visit], kind: Kind | None = None) -> Column:
        """Give a column's value at each visit, once `read_column` has judged all its rows."""
        bare = column_name(name)
        tables = self._holding(bare)
        texts = {(table, row): x for table in tables for row, x in enumerate(_text(table, bare))}
        cells = list(texts)
        whole = read_column(
            name,
            list(texts.values()),
            kind,
            sidecar=self._description(tables[0], bare),
            where=lambda at: cells[at][0].where(cells[at][1]),
        )
        values = whole.values
        if whole.kind == "number":  # only the table can tell a decimal comma
            values = np.concatenate([table.numbers(bare) for table in tables])
        found: dict[Cell | None, object] = dict(zip(cells, values, strict=True))
        own = [found.get(self.cell(bare, visit)) for visit in visits]
        return replace(whole, values=np.array(own, dtype=values.dtype))

    def labels(self, name: str, visits: Sequence[Visit]) -> list[str | None]:
        """Give a column as text, with None where it is missing."""
        return list(self.column(name, visits, "label").values)

    def _holding(self, name: str) -> list[Table]:
        tables = self.tables
        if not tables:
            raise MissingInputError(
                f"The column {name} was asked for, but {self.roots[0] / 'participants.tsv'} is "
                "absent or has no rows. Write it, with a participant_id column."
            )
        holding = [table for table in tables if name in table]
        if not holding:
            columns = dict.fromkeys(column for table in tables for column in table.columns)
            raise BadDataError(
                f"There is no column {name} in {tables[0].path} or any sessions.tsv, "
                "phenotype/ or --maps-table. "
                f"Choose from: {', '.join(columns)}."
            )
        return holding

    def _description(self, table: Table, name: str) -> Mapping[str, object]:
        own = table.path.with_suffix(".json")
        sidecar = _first_present([own, *(root / own.name.split("_")[-1] for root in self.roots)])
        described = read_json(sidecar).get(table.find(name) or name) if sidecar else None
        return described if isinstance(described, dict) else {}


def _text(table: Table, name: str) -> list[str | None]:
    """R writes NA for a gap. In a table whose numbers show that, it is no level either."""
    cells = table.text(name)
    if "NA" in cells and any(
        "NA" in own and len(set(own)) > 3 and table.numeric_share(column) == 1
        for column, own in table.cells.items()
    ):
        return [None if cell == "NA" else cell for cell in cells]
    return cells


def read_participants(
    roots: Sequence[Path],
    subjects: Sequence[str],
    *,
    columns: Sequence[str],
    skip: Path | None = None,
) -> tuple[Records, list[UserError]]:
    """Read each table from the first dataset that has it, and list what is wrong with them.

    ``columns`` are those that will be asked for, and ``phenotype/`` is searched for no others.
    Without any, a participants.tsv that cannot be read gets only a warning. ``skip`` is the
    table of maps, which may have that name.
    """
    rows: dict[Visit, list[Cell]] = {}
    problems: list[UserError] = []
    for path, keys, subject in _tables(roots, subjects):
        if path == skip:
            continue
        try:
            table = read_table(path, keys)
        except UserError as error:
            if columns or "session_id" in keys:
                problems.append(error)
            else:
                warn(f"{error} It is not needed here.")
            continue
        problems += _index(table, subject, rows)
    known = Records(roots, rows).tables
    for name in map(column_name, columns):
        if not any(name in table for table in known):
            problems += _add_phenotype(name, roots, rows)
    if columns:
        problems += _near_misses(rows, subjects)
    return Records(roots, rows), problems


def _add_phenotype(
    name: str, roots: Sequence[Path], rows: dict[Visit, list[Cell]]
) -> list[UserError]:
    """Index a column of ``phenotype/``, which is named as COLUMN or as FILE.COLUMN."""
    folder = _first_present(root / "phenotype" for root in roots)
    found, unreadable = [], list[UserError]()
    for path in sorted(folder.glob("[!.]*.tsv")) if folder else ():
        try:
            table = read_table(path, ["participant_id"])
        except UserError as error:
            unreadable.append(error)
            continue
        if column := table.find(name) or table.find(name.removeprefix(f"{path.stem}.")):
            keys = filter(None, map(table.find, ("participant_id", "session_id")))
            cells = {key: table.cells[key] for key in keys} | {name: table.cells[column]}
            found.append(replace(table, cells=cells))
    if len(found) > 1:
        choices = " or ".join(f"{table.path.stem}.{name}" for table in found)
        return [BadDataError(f"Several tables in {folder} have {name}. Ask for {choices}.")]
    return _index(found[0], "", rows) if found else unreadable


def _first_present(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if path.exists() or path.is_symlink()), None)


def _tables(
    roots: Sequence[Path], subjects: Sequence[str]
) -> Iterator[tuple[Path, list[str], str]]:
    """Yield the path, key columns and subject of each table, the most specific last."""
    wanted = [
        ("participants.tsv", ["participant_id"], ""),
        ("sessions.tsv", ["participant_id", "session_id"], ""),
        *((f"sub-{label}/sub-{label}_sessions.tsv", ["session_id"], label) for label in subjects),
    ]
    for name, keys, subject in wanted:
        if path := _first_present(root / name for root in roots):
            yield path, keys, subject


def _index(table: Table, subject: str, rows: dict[Visit, list[Cell]]) -> list[UserError]:
    """File a table's rows by visit, ahead of earlier tables'."""
    subjects = [subject] * len(table) if subject else table.text("participant_id")
    is_sessions = table.path.name.endswith("sessions.tsv")
    # A participants.tsv with one row for each subject describes all their sessions.
    is_wide = table.path.name == "participants.tsv" and len(set(subjects)) == len(table)
    by_session = "session_id" in table and not is_wide
    sessions = table.text("session_id") if by_session else [None] * len(table)
    problems: list[UserError] = []
    for row, (who, when) in enumerate(zip(subjects, sessions, strict=True)):
        visit = to_label(who or "", "sub"), to_label(when or "", "ses")
        earlier = [line for own, line in rows.get(visit, ()) if own is table]
        if not visit[0] or (is_sessions and not visit[1]):
            lacking = "session_id" if visit[0] else "participant_id"
            problems.append(BadDataError(f"{table.where(row)}: no {lacking}. Fill in or drop it."))
        elif earlier and table.path.parent.name != "phenotype":  # which may list repeated tests
            problems.append(
                BadDataError(
                    f"{table.where(row)}: {' '.join(filter(None, (who, when)))} is a duplicate of "
                    f"line {table.lines[earlier[0]]}. Keep one of the rows."
                )
            )
        else:
            rows.setdefault(visit, []).insert(0, (table, row))
    return problems


def _near_misses(rows: Mapping[Visit, Sequence[Cell]], subjects: Sequence[str]) -> list[UserError]:
    """Catch labels that a spreadsheet stripped of zeros, which would drop only some subjects."""
    listed: dict[Table, dict[str, int]] = {}
    for (label, _), cells in rows.items():
        for table, row in cells:
            listed.setdefault(table, {})[label] = row
    for table, labels in listed.items():
        spare = {label.lstrip("0").lower(): label for label in labels.keys() - subjects}
        for subject in subjects:
            if subject not in labels and (alike := spare.get(subject.lstrip("0").lower())):
                return [
                    BadDataError(
                        f"{table.where(labels[alike])}: the participant is {alike}, but the files "
                        f"say sub-{subject}. Write each label exactly as in the file names."
                    )
                ]
    return []
