"""What the command line says of a design: its formula, its columns, and its factors."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_spatial.columns import read_column
from bids_spatial.dataset.group.agreement import GroupMap
from bids_spatial.dataset.io.tables import Table, read_table
from bids_spatial.design.formula import parse_formula
from bids_spatial.entities import Entities, as_label, column_name, some, to_label
from bids_spatial.errors import BadDataError, UsageError, warn
from bids_spatial.options.group import GroupOptions

ENTITIES = {"session": "ses", "task": "task", "contrast": "contrast"}
"""The factors that file names give, with their keys there."""


@dataclass(frozen=True)
class Factors:
    """The design as it was asked for.

    Attributes
    ----------
    formula : with any ``--covariates`` as further terms
    columns : what is to be read from the subjects' tables as covariates, some as ``C(name)``
    across : the factors of `ENTITIES` whose levels are the cells of one study
    table : ``--factors-table``, and the ``further`` factors in it that the design names
    """

    formula: str | None
    columns: tuple[str, ...]
    across: tuple[str, ...]
    table: Table | None = None
    further: tuple[str, ...] = ()

    def levels(self, entities: Entities) -> dict[str, str] | None:
        """Give a map's levels of the further factors; None if the table does not list it."""
        if not self.table:
            return {}
        keys = [name for name in ENTITIES if name in self.table]
        rows = [
            row
            for row in range(len(self.table))
            if all(_is_label(self.table.at(name, row), name, entities) for name in keys)
        ]
        if len(rows) > 1:
            raise BadDataError(
                f"{self.table.where(rows[1])} repeats line {self.table.lines[rows[0]]}. Keep one."
            )
        if not rows:
            return None
        levels = {}
        for name in self.further:
            cells = self.table.text(name)
            levels[name] = read_column(name, cells, "label", where=self.table.where).values[rows[0]]
            if levels[name] is None:
                raise BadDataError(f"{self.table.where(rows[0])}: {name} is n/a. Give its level.")
        return levels

    def listed(self, files: Sequence[GroupMap]) -> list[GroupMap]:
        """Keep the maps that the table gives levels."""
        if not self.table:
            return list(files)
        kinds = {_kind(file.entities): file.entities for file in files}
        lacking = {kind for kind, entities in kinds.items() if self.levels(entities) is None}
        names = some(kinds[kind].get("contrast", "") for kind in lacking)
        if len(lacking) == len(kinds):
            raise BadDataError(f"{self.table.path} lists none of the maps' contrasts: {names}.")
        present = {entities.get("contrast") for entities in kinds.values()}
        for row, text in enumerate(self.table.text("contrast")):
            if not present & {to_label(text or "", "contrast"), as_label(text or "")}:
                raise BadDataError(
                    f"{self.table.where(row)}: no selected map has the contrast {text}. "
                    f"There are: {some(map(str, present), 30)}."
                )
        if lacking:
            warn(f"Left out, since {self.table.path.name} has no row for them: {names}.")
        return [file for file in files if _kind(file.entities) not in lacking]


def read_factors(options: GroupOptions) -> Factors:
    """Read the formula and the table of factors."""
    asked = {column_name(word): word for word in (*options.adjust, *options.covariates)}
    asked.pop(options.group_column or "", None)
    if options.formula is None:
        return Factors(None, tuple(asked.values()), (options.repeated_measure,))
    text, named = options.formula, parse_formula(options.formula).names
    for word in (*options.covariates, *filter(None, [options.group_column])):
        if (name := column_name(word)) not in (*named, *map(column_name, options.adjust)):
            text += f" + `{name}`" if word == name else f" + C(`{name}`)"
    formula = parse_formula(text)
    asked |= {n: formula.request(n) for n in formula.names if asked.get(n, n) == n}
    table = read_table(options.factors_table, ["contrast"]) if options.factors_table else None
    further = tuple(name for name in asked if table and name in table and name not in ENTITIES)
    if table and not further:
        raise UsageError(
            f"The formula names no column of {table.path.name}, which has "
            f"{', '.join(table.columns)}. Name one, or leave out --factors-table."
        )
    across = tuple(
        name
        for name in ENTITIES
        if name in (*asked, options.repeated_measure) or (table and name in table)
    )
    known = (*ENTITIES, *further, options.group_column)
    return Factors(
        text, tuple(w for n, w in asked.items() if n not in known), across, table, further
    )


def _kind(entities: Entities) -> tuple[str | None, ...]:
    return tuple(map(entities.get, ENTITIES.values()))


def _is_label(text: str | None, name: str, entities: Entities) -> bool:
    key = ENTITIES[name]
    return entities.get(key) in (to_label(text or "", key), as_label(text or ""))
