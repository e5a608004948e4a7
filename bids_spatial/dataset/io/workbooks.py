"""Excel workbooks, as the rows of text that the table reader takes."""

import io
import warnings
from datetime import date, time
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from bids_spatial.errors import BadDataError

SIGNATURE = b"PK\3\4"


def read_sheets(path: Path, content: bytes) -> dict[str, list[tuple[int, list[str]]]]:
    """Give the numbered rows of each visible sheet. A formula gives the value that was saved."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other features that hold no data
            book = load_workbook(io.BytesIO(content), data_only=True)
    except (BadZipFile, KeyError, OSError, ValueError, SyntaxError):
        raise BadDataError(
            f"{path} is not text, nor an .xlsx workbook. Save it as plain UTF-8 text."
        ) from None
    return {
        sheet.title: [(n, list(map(_text, row))) for n, row in enumerate(sheet.iter_rows(), 1)]
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int) and set(cell.number_format) == {"0"}:  # 1, shown as 01
        return f"{value:0{len(cell.number_format)}}"
    return "" if value is None else str(value)
