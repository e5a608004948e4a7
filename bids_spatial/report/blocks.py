"""What a report is made of. All text here is plain, and the page escapes it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from bids_spatial.report.figures.sheet import Panel


class Rank(IntEnum):
    """The order in which figures and tables get room in a report of limited size."""

    MAIN = 0
    SUPPORTING = 1
    EXTRA = 2


class Failure(NamedTuple):
    """A part that could not be made."""

    title: str
    error: Exception


class Link(NamedTuple):
    """Text that leads to a file in the output tree. It may stand in a table's cell."""

    text: str
    path: Path


@dataclass(frozen=True)
class Text:
    """A paragraph. A ``tone`` of ``warning`` or ``note`` sets it in a box."""

    text: str
    tone: str = ""


@dataclass(frozen=True)
class Facts:
    """Short labelled values; those that are None are left out."""

    items: Mapping[str, str | None]


@dataclass(frozen=True)
class Links:
    """A list of links, one a line or else ``inline``."""

    title: str
    links: Sequence[Link]
    inline: bool = False
    rank: Rank = Rank.EXTRA


@dataclass(frozen=True, eq=False)
class Figure:
    """Panels side by side. ``draw`` is called only if there is room, and may read files."""

    title: str
    caption: str
    draw: Callable[[], Iterable[Panel]]
    rank: Rank = Rank.SUPPORTING


@dataclass(frozen=True, eq=False)
class Viewer:
    """An interactive viewer, whose ``draw`` gives a whole HTML document."""

    title: str
    caption: str
    draw: Callable[[], str]
    rank: Rank = Rank.EXTRA


@dataclass(frozen=True, eq=False)
class Table:
    """A table that sorts.

    Attributes
    ----------
    headers : the columns to show, with their headings; by default all, under their own names
    file : where all its rows are
    strong : a column of p values; rows at or under 0.05 are set in bold
    """

    title: str
    caption: str
    frame: pd.DataFrame
    headers: Mapping[str, str] = field(default_factory=dict)
    file: Path | None = None
    strong: str | None = None
    max_rows: int = 200
    rank: Rank = Rank.SUPPORTING


@dataclass(frozen=True)
class Finding:
    """A sentence that also goes to the top of the report, with a link back to its section."""

    text: str


@dataclass(frozen=True, eq=False)
class Section:
    """A heading and what follows it. An error while ``blocks`` is iterated ends only this part.

    Folded sections, and those not ``on_paper``, are not printed; nor is any but a main figure.
    """

    title: str
    blocks: Iterable["Block"]
    folded: bool = False
    on_paper: bool = True


Block: TypeAlias = Text | Facts | Links | Figure | Viewer | Table | Finding | Section
