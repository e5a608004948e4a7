"""The BibTeX entries of ``boilerplate/``, and how each is cited."""

import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from bids_spatial.report.words import listing

if TYPE_CHECKING:
    from pybtex.database import Entry

_PACKAGE = Path(__file__).parents[2]
BOILERPLATE = next(
    (folder for folder in [_PACKAGE / "boilerplate"] if folder.is_dir()),
    _PACKAGE.parent / "boilerplate",
)
"""Inside the package in a wheel, and beside it in a checkout."""


@cache
def references() -> Mapping[str, "Entry"]:
    """Read every .bib of the folder, by key."""
    from pybtex.database.input.bibtex import Parser  # only reports need pybtex

    return Parser(encoding="utf-8").parse_files(sorted(BOILERPLATE.rglob("*.bib"))).entries


def author_and_year(key: str) -> tuple[str, str]:
    """Give who wrote a work, as a sentence cites them, and when."""
    entry = references()[key]
    surnames = (
        (*each.rich_prelast_names, *each.rich_last_names) for each in entry.persons["author"]
    )
    names = [" ".join(map(str, parts)) for parts in surnames]
    who = f"{names[0]} et al." if len(names) > 2 or "others" in names else listing(names)
    return who, entry.fields.get("year", "n.d.")


@cache
def in_full(key: str) -> str:
    """Give a work's line in a reference list, as plain text."""
    from pybtex.backends.plaintext import Backend
    from pybtex.style.formatting.plain import Style

    style = Style(name_style="lastfirst", abbreviate_names=True)
    text = style.format_entry(key, references()[key]).text.render(Backend())
    return re.sub(r",? and others\.", " et al.", text)


def bibtex(key: str) -> str:
    """Give a work's BibTeX entry."""
    # pybtex escapes underscores even in a DOI, which would break its link.
    return references()[key].to_string("bibtex").replace(r"\_", "_")
