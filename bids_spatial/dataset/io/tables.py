"""The one reader of tables and JSON files. Cells stay text until numbers are asked for."""

import csv
import io
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from bs4.dammit import UnicodeDammit

from bids_spatial.columns import NO_NUMBER, NUMBER, as_float
from bids_spatial.dataset.io import workbooks
from bids_spatial.dataset.io.files import read_bytes
from bids_spatial.errors import BadDataError, warn

_MISSING_TEXT = ("", "n/a")
_THOUSANDS = re.compile(r"[+\-\u2212]?[1-9][0-9]{0,2},[0-9]{3}")
_WINDOWS = "windows-1252"
_MAX_TITLE_ROWS = 5

_Row = tuple[int, list[str]]
"""A line number, and the cells of the row that starts there."""


@dataclass(frozen=True, eq=False)
class Table:
    """Text cells by column. Column names are matched exactly, or else in any case.

    ``lines`` holds each row's line number in the file, for messages.
    """

    path: Path
    cells: Mapping[str, Sequence[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """The names, as the file spells them."""
        return tuple(self.cells)

    def find(self, name: str) -> str | None:
        """Give the file's spelling of a column's name, or None if it has no such column."""
        if name in self.cells:
            return name
        alike = [column for column in self.cells if _folded(column) == _folded(name)]
        return alike[0] if len(alike) == 1 else None

    def where(self, row: int) -> str:
        """Name the file and line of a row, which counts from 0."""
        return f"{self.path}, line {self.lines[row]}"

    def text(self, name: str) -> list[str | None]:
        """Give a column as labels, with None for ``n/a`` and empty cells."""
        return [None if cell in _MISSING_TEXT else cell for cell in self._column(name)]

    def at(self, name: str, row: int) -> str | None:
        """Give one cell as `text` does."""
        cell = self._column(name)[row]
        return None if cell in _MISSING_TEXT else cell

    def numeric_share(self, name: str) -> float:
        """Give the share of a column's values that are numbers; 1 if all are missing."""
        values = [cell for cell in self._column(name) if cell.lower() not in NO_NUMBER]
        return sum(bool(NUMBER.fullmatch(v)) for v in values) / len(values) if values else 1.0

    def numbers(self, name: str) -> np.ndarray:
        """Give a column as (rows,) finite floats, with NaN for missing values."""
        if name not in self._parsed:
            self._parsed[name] = self._parse(name)
        return self._parsed[name].copy()

    @cached_property
    def _parsed(self) -> dict[str, np.ndarray]:
        """Onsets are asked for again with each condition."""
        return {}

    def _parse(self, name: str) -> np.ndarray:
        cells = self._column(name)
        has_points = any("." in cell for cell in cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell.lower() in NO_NUMBER:
                continue
            fault = None
            if not NUMBER.fullmatch(cell) or not math.isfinite(value := as_float(cell)):
                fault = "is not a finite number. Write a plain number, or n/a"
            elif "," in cell and (has_points or not self._has_decimal_commas):
                fault = "has a comma that may mark decimals or thousands. Write numbers as 1234.5"
            if fault:
                raise BadDataError(f"{self.where(row)}: {cell[:60]!r} in column {name} {fault}.")
            values[row] = value
        return values

    @cached_property
    def _has_decimal_commas(self) -> bool:
        return any(
            "," in cell and NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell)
            for column in self.cells.values()
            for cell in column
        )

    def _column(self, name: str) -> Sequence[str]:
        found = self.find(name)
        if found is None:
            listed = ", ".join(column[:40] for column in self.columns[:30])
            more = ", ..." if len(self.columns) > 30 else ""
            raise BadDataError(f"{self.path} has no column {name}. Its columns: {listed}{more}.")
        return self.cells[found]


def read_table(path: Path, required: Sequence[str] = ()) -> Table:
    """Read a table however it was saved: any common encoding and separator, or as .xlsx.

    Blank rows, padding, unnamed columns and title rows are dropped. The ``required`` columns
    must be there, and help to tell the header from a title.
    """
    if read_bytes(path, len(workbooks.SIGNATURE)) == workbooks.SIGNATURE:
        rows = _sheet_rows(path, required)
    else:
        rows = _text_rows(read_text(path), required)
    if not rows:
        raise BadDataError(f"{path} has no header row. Fetch or write the table again.")
    table = _assemble(path, rows)
    for name in required:
        table.text(name)
    return table


def _sheet_rows(path: Path, required: Sequence[str]) -> list[_Row]:
    sheets = workbooks.read_sheets(path, read_bytes(path))
    sheets = {name: _trimmed(rows) for name, rows in sheets.items()}
    found = {name: own for name, rows in sheets.items() if (own := _from_header(rows, required))}
    if len(found) > 1:
        raise BadDataError(
            f"{path} has such a table on each of the sheets {', '.join(found)}. Keep one of them."
        )
    return next(iter((found or sheets).values()), [])


def _text_rows(text: str, required: Sequence[str]) -> list[_Row]:
    readings = [_from_header(_split(text, separator), required) for separator in "\t;,"]
    found = [rows for rows in readings if rows]
    if found:
        # A wrong separator can still find a required name, in a header of one cell.
        return max(found, key=lambda rows: (_is_rectangular(rows), len(rows[0][1]) > 1))
    return _from_header(_split(text, "\t"), ()) or _split(text, "\t")


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise BadDataError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Look for a stray comma or a missing quote there."
        ) from None
    except RecursionError:
        raise BadDataError(f"{path} is nested too deeply to be read as JSON.") from None
    if not isinstance(content, dict):
        raise BadDataError(f'{path} must hold a JSON object, as in {{"name": "value"}}.')
    return content


def read_text(path: Path) -> str:
    """Decode a text file, and make its line endings and accents uniform."""
    content = read_bytes(path)
    # A byte order mark decides, or else this order. Statistical detectors misread short tables.
    decoded = UnicodeDammit(content, user_encodings=["utf-8", _WINDOWS])
    text, encoding = decoded.unicode_markup or "", str(decoded.original_encoding)
    if not encoding.startswith(("utf-", _WINDOWS)) or "\0" in text or text.startswith("PK\3\4"):
        raise BadDataError(f"{path} is not text in a known encoding. Save it as plain UTF-8 text.")
    if encoding == _WINDOWS:
        _report_code_page(path, content)
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.rstrip("\x1a").replace("\xa0", " "))


def _report_code_page(path: Path, content: bytes) -> None:
    """Nothing in a file marks its code page, so it is never assumed silently."""
    as_utf8 = content.decode("utf-8", "replace")
    line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
    if not as_utf8.replace("\ufffd", "").isascii():
        raise BadDataError(
            f"{path}, line {line}: the text is neither UTF-8 nor Windows-1252. Save it as UTF-8."
        )
    warn(
        f"{path.name} is not UTF-8 (line {line}), and was read as Windows-1252. "
        "If its text comes out wrong, save it as UTF-8."
    )


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFC", name).casefold())


def _split(text: str, separator: str) -> list[_Row]:
    rows = _split_quoted(text, separator)
    if rows is None:
        rows = [(n, line.split(separator)) for n, line in enumerate(text.split("\n"), start=1)]
    return _trimmed(rows)


def _trimmed(rows: list[_Row]) -> list[_Row]:
    trimmed = [(n, [cell.strip().strip("\u200b") for cell in cells]) for n, cells in rows]
    return [(n, cells) for n, cells in trimmed if any(cells)]


def _split_quoted(text: str, separator: str) -> list[_Row] | None:
    """Split as a spreadsheet would, or return None where quotation marks are just characters."""
    if '"' not in text:
        return None
    text = re.sub(rf'" +(?={separator}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            # Two stray marks would otherwise swallow the rows between them.
            if separator == "\t" and any("\n" in cell and "\t" in cell for cell in cells):
                return None
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        return None
    return rows


def _from_header(rows: list[_Row], required: Sequence[str]) -> list[_Row]:
    """Drop the rows above the header; nothing is left if no row looks like one."""
    wanted = {_folded(name) for name in required}
    for start, (_, cells) in enumerate(rows[: _MAX_TITLE_ROWS + 1]):
        names = [cell for cell in cells if cell]
        if wanted:
            if wanted <= {_folded(name) for name in names}:
                return rows[start:]
        elif len(names) > 1 and not names[0].startswith("#"):
            return [] if all(NUMBER.fullmatch(name) for name in names) else rows[start:]
    return []


def _width(header: list[str]) -> int:
    return max(index for index, name in enumerate(header) if name) + 1


def _is_rectangular(rows: list[_Row]) -> bool:
    width = _width(rows[0][1])
    return all(len(cells) >= width and not any(cells[width:]) for _, cells in rows)


def _assemble(path: Path, rows: list[_Row]) -> Table:
    (header_line, header), *body = rows
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise BadDataError(
            f"{path}, line {header_line}: the column {repeated[0]} appears twice. Rename one."
        )
    width = _width(header)
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise BadDataError(
                f"{path}, line {line}: {len(cells)} cells, but the header on line {header_line} "
                f"has {width}. Separate cells by single tabs, and write n/a for missing values."
            )
    columns = {name: [row[i] for _, row in body] for i, name in enumerate(header) if name}
    return Table(path, columns, [line for line, _ in body])
