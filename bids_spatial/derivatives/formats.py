"""The bytes of each kind of output file, and the way back."""

import csv
import io
import json
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from bids_spatial.entities import surface_format
from bids_spatial.geometry.grid import UNORIENTED, Grid
from bids_spatial.surface_io.files import open_surface

_GZIP_LEVEL = 1  # of ISA-L: as small as zlib's level 1, and five times quicker
_FLOATS = (float, np.floating)
_FORMULA = re.compile(r"'*[=+\-@]")
_TEXT_COLUMNS = (
    "participant_id", "subject", "session", "group", "name", "contrast", "condition", "test",
)  # fmt: skip


def plain(value: Any) -> Any:
    """Reduce a value to what JSON holds. Numbers that are not finite become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if is_dataclass(value):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.name if isinstance(value, PurePath) else value


def json_bytes(content: Any) -> bytes:
    """Encode JSON."""
    return (json.dumps(plain(content), indent=2) + "\n").encode()


def p_as_float32(p: np.ndarray) -> np.ndarray:
    """Store 0.05 as the float32 just below it. The nearest lies above, and would fail the test."""
    stored = np.asarray(p, np.float32)
    level = np.round(stored.astype(float), 6)
    is_above = (stored == level.astype(np.float32)) & (stored > level)
    return np.where(is_above, np.nextafter(stored, np.float32(0)), stored)


def image_bytes(volume: np.ndarray, grid: Grid, space: str | None = None) -> bytes:
    """Encode a gzipped NIfTI image with a fresh header. Equal images give equal bytes."""
    standard = bool(space and space.startswith("MNI152"))
    code = ("mni" if standard else "aligned") if grid.oriented else "unknown"
    header = _header(volume.shape, volume.dtype, tuple(grid.affine.flat), code)
    return igzip.compress(header + volume.tobytes("F"), _GZIP_LEVEL, mtime=0)


@lru_cache(maxsize=16)
def _header(shape: tuple[int, ...], dtype: np.dtype, affine: tuple[float, ...], code: str) -> bytes:
    """All that comes before the voxels. Making it takes as long as compressing a small map."""
    header, buffer = nib.Nifti1Header(), io.BytesIO()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_sform(np.reshape(affine, (4, 4)), code)
    header.set_qform(np.reshape(affine, (4, 4)), code)
    header["descrip"] = UNORIENTED if code == "unknown" else ""
    header.set_xyzt_units("mm")
    header.write_to(buffer)
    return buffer.getvalue()


def arrays_bytes(arrays: Mapping[str, Any]) -> bytes:
    """Encode an .npz without pickles or time stamps."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, np.asarray(array), allow_pickle=False)
            archive.writestr(
                zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, 1
            )
    return buffer.getvalue()


def _as_cell(value: Any) -> str:
    if isinstance(value, str):
        return _as_text(value)
    if isinstance(value, _FLOATS):
        return "n/a" if math.isnan(value) else f"{value:.8g}"
    return "n/a" if value is None or value is pd.NA or value is pd.NaT else str(value)


@lru_cache(maxsize=4096)
def _as_text(value: str) -> str:
    text = re.sub(r"[\t\r\n]", " ", value)
    # A spreadsheet would run such text as a formula; the apostrophe marks it as text.
    return "'" + text if _FORMULA.match(text) else text


def table_bytes(table: pd.DataFrame) -> bytes:
    """Encode a BIDS table: tabs, ``n/a``, and text that stays text in a spreadsheet."""
    buffer = io.StringIO()
    rows = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    rows.writerow(map(_as_cell, table.columns))
    rows.writerows(zip(*(map(_as_cell, cells.tolist()) for _, cells in table.items()), strict=True))
    return buffer.getvalue().encode()


def _from_cell(value: Any) -> Any:
    marked = isinstance(value, str) and value.startswith("'") and _FORMULA.match(value)
    return value[1:] if marked else value


def load_table(path: Path) -> pd.DataFrame:
    """Read back a table that `table_bytes` wrote. Columns of labels stay text."""
    content = path.read_bytes()
    table = pd.read_csv(
        io.BytesIO(content),
        sep="\t",
        na_values=["n/a"],
        keep_default_na=False,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str),
    )
    if b"'" not in content:
        return table
    for column in table.select_dtypes(exclude=["number", "bool"]).columns:
        table[column] = table[column].map(_from_cell)
    return table.rename(columns=_from_cell)


def load_image(path: Path) -> tuple[np.ndarray, Grid]:
    """Read back an image that `image_bytes` wrote: its values and its grid.

    Of a CIFTI file, they are those of its voxels.
    """
    if surface_format(path.name):
        contents = open_surface(path)
        grid, values = contents.grid, contents.read(np.ones(contents.grid.shape, bool))[0]
        assert grid.volume is not None
        return grid.to_volume(values), grid.volume
    content = path.read_bytes()
    stream = io.BytesIO(igzip.decompress(content) if path.suffix == ".gz" else content)
    header = nib.Nifti1Header.from_fileobj(stream, check=False)
    volume = np.asarray(header.data_from_fileobj(stream))
    return volume, Grid(
        volume.shape[:3], np.asarray(header.get_sform()), bool(header["sform_code"])
    )


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read back an .npz."""
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)
