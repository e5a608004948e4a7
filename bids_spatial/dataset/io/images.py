"""The one reader of images. Values come as float32, however stored.

A CIFTI file, or a pair of GIFTI files or FreeSurfer overlays,
reads as a 1-D "volume", whose grid is its `Brainordinates`.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from scipy.io.matlab import MatReadError

from bids_spatial.dataset.io.files import read_bytes
from bids_spatial.dataset.io.headers import Header, check_orientation, describe_image, image_files
from bids_spatial.dataset.io.kinds import check_mask, contents_of, how_to_choose
from bids_spatial.entities import surface_format
from bids_spatial.errors import BadDataError, MissingInputError, UserError, warn
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.grid import MAX_VOXELS, Grid
from bids_spatial.surface_io.contents import FAULTS, Contents
from bids_spatial.surface_io.files import open_surface
from bids_spatial.surface_io.hemispheres import hemisphere_files
from bids_spatial.surface_io.overlays import is_row_of_vertices, load_image, overlay_vertices

MAX_VALUES = 2**36
"""In all the volumes of an image together."""

_GZIPPED = (".gz", ".mgz")


def read_header(path: Path, *, single: bool = False, volume: int | str | None = None) -> Header:
    """Check that an image is there, whole and of a sane size.

    With ``single`` it must be one volume, unless ``volume`` picks one, from 0 or by its label.
    """
    return _open(path, single, volume)[0]


def read_volume(
    path: Path, *, dtype: type = np.float32, volume: int | str | None = None
) -> tuple[np.ndarray, AnyGrid]:
    """Read one map, or one ``volume`` of several, on its own grid. NaN and inf are kept."""
    header, values = read_map_and_header(path, dtype=dtype, volume=volume)
    return values, header.grid


def read_map_and_header(
    path: Path, *, dtype: type = np.float32, volume: int | str | None = None
) -> tuple[Header, np.ndarray]:
    """Do as `read_volume`, with all that the header says."""
    header, proxy = _open(path, True, volume)
    (values,) = _stream(header, proxy, dtype)
    return header, np.ascontiguousarray(values)


def read_voxels(path: Path, *, dtype: type = np.float32) -> tuple[np.ndarray, Grid]:
    """`read_volume` for an image that must be 3-D."""
    values, grid = read_volume(path, dtype=dtype)
    return values, voxel_grid(path, grid)


def voxel_grid(path: Path, grid: AnyGrid) -> Grid:
    """Refuse a surface where only a volume will do."""
    if not isinstance(grid, Grid):
        raise BadDataError(f"{path} is {grid}, where a volume is needed. Give a NIfTI image.")
    return grid


def place(
    path: Path | str, values: np.ndarray, own: AnyGrid, grid: AnyGrid, *, linear: bool = False
) -> np.ndarray:
    """Resample a file's values onto the data's grid, and name the file if they cannot be."""
    try:
        return own.resample(values, grid, linear=linear)
    except BadDataError as error:
        raise BadDataError(
            f"{path} does not fit the data. {error} Give it in the data's format and space."
        ) from None


def read_aligned(path: Path, grid: AnyGrid) -> np.ndarray:
    """Read a 3-D image that has the voxels of ``grid``, in whatever order of axes."""
    volume, own = read_volume(path)
    if not own.same_voxels(grid):
        raise BadDataError(
            f"{path} is on another grid ({own}) than the data that it goes with ({grid}). "
            "Resample it, or leave it out."
        )
    return own.resample(volume, grid)


def read_mask(path: Path, grid: AnyGrid) -> np.ndarray:
    """Read a mask onto ``grid`` by nearest neighbour, as 3-D bool: true above zero.

    A tissue's probability (``_probseg``) counts from one half.
    """
    return place_mask(path, *read_volume(path), grid)


def place_mask(path: Path | str, volume: np.ndarray, own: AnyGrid, grid: AnyGrid) -> np.ndarray:
    """Do as `read_mask` with values that have been read."""
    if grid.oriented:
        check_orientation(path, own)
    check_mask(path, volume)
    level = np.nanmax(volume) / 2 if "_probseg." in Path(path).name else 0
    mask = place(path, volume > level, own, grid)
    if not mask.any():
        raise BadDataError(
            f"{path} marks no voxel of the data. Check that it is a mask, and in the same space."
        )
    return mask


def iter_volumes(path: Path, volume: int | None = None) -> Iterator[np.ndarray]:
    """Yield the 3-D volumes of an image in turn, or just one, in one pass over the file."""
    return _stream(*_open(path, False, volume), np.float32)


def read_series(path: Path, mask: np.ndarray) -> np.ndarray:
    """Read (volumes, voxels) values under a mask on the image's grid, in ``volume[mask]`` order.

    Only one whole volume is in memory at a time.
    """
    header, proxy = _open(path, single=False)
    if isinstance(proxy, Contents):
        return proxy.read(mask)
    positions = np.ravel_multi_index(np.nonzero(mask), header.grid.shape, order="F")
    series = np.empty((header.volumes, positions.size), np.float32)
    for row, volume in zip(series, _stream(header, proxy, np.float32), strict=True):
        volume.ravel(order="F").take(positions, out=row)
    return series


def clip_infinite(values: np.ndarray, path: Path) -> np.ndarray:
    """Replace infinities by the largest finite magnitude, with their sign, and warn."""
    infinite = np.isinf(values)
    if not infinite.any():
        return values
    limit = np.abs(values[np.isfinite(values)]).max(initial=0)
    warn(f"{path.name}: {infinite.sum()} infinite values were clipped to +/-{limit:.4g}.")
    return np.clip(values, -limit, limit)


@contextmanager
def _as_bad_data(path: Path) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except (*FAULTS, MatReadError) as error:
        raise BadDataError(
            f"{path} is truncated, damaged or not a NIfTI image ({error}). Fetch or copy it again."
        ) from None


def _open(path: Path, single: bool, volume: int | str | None = None) -> tuple[Header, Any]:
    is_surface = surface_format(path.name) or overlay_vertices(path)
    header, proxy = _open_surface(path) if is_surface else _open_volume(path)
    labels, advice = [each.label for each in header.contents], how_to_choose(path, header.contents)
    if isinstance(volume, str):
        if labels.count(volume) != 1:
            raise BadDataError(f"{path} has no one volume with the label {volume}. {advice}")
        volume = labels.index(volume)
    if volume is None and single and header.volumes > 1:
        raise BadDataError(
            f"{path} holds {header.volumes} maps, where one 3-D volume is needed. {advice}"
        )
    if volume is not None and volume >= header.volumes:
        raise BadDataError(
            f"{path} has {header.volumes} volumes, [0] to [{header.volumes - 1}], and no "
            f"[{volume}]. Count from 0."
        )
    return replace(header, chosen=volume), proxy


def _open_surface(path: Path) -> tuple[Header, Any]:
    for part in image_files(path):
        if part != path and not os.path.lexists(part) and path.exists():
            raise MissingInputError(f"{path} lacks its other hemisphere, {part.name}. Add it.")
        read_bytes(part, 64)
    contents = open_surface(path)
    kinds = contents_of(path.name, contents.maps)
    described = contents.grid, contents.maps, contents.repetition_time, kinds
    return Header(path, *described, contents.label_tables), contents


def _open_volume(path: Path) -> tuple[Header, Any]:
    parts = image_files(path)
    for part in parts[:2]:
        compressed = read_bytes(part, 64).startswith(b"\x1f\x8b\x08")
        if compressed != (part.suffix.lower() in _GZIPPED):
            raise BadDataError(
                f"{part} is {'' if compressed else 'not '}gzip-compressed, against what its name "
                "says. Rename it if it is a NIfTI image, or else fetch it again."
            )
    with _as_bad_data(path):
        image = _load(path)
        if isinstance(image, nib.Cifti2Image):
            raise BadDataError(f"{path} is CIFTI. End its name in .dscalar.nii or .dtseries.nii.")
        is_known = isinstance(image, nib.AnalyzeImage | nib.MGHImage)
        if not is_known or image.get_data_dtype().kind not in "iuf":
            raise BadDataError(
                f"{path} is not a NIfTI, Analyze or MGH volume of real numbers. Convert it to one, "
                "as with 3dAFNItoNIFTI."
            )
        shape = (*(int(length) for length in image.shape), 1, 1, 1)
        _check_shape(path, shape)
        proxy: Any = image.dataobj
        _check_length(parts[0], proxy.offset + math.prod(shape) * proxy.dtype.itemsize)
        return describe_image(path, image, shape), proxy


def _load(path: Path) -> Any:
    """`nibabel.load`, which takes twice as long if it has to find the format itself."""
    if path.name.endswith(".nii.gz"):
        with igzip.open(path) as file:
            if file.read(348).endswith(b"n+1\0"):
                return nib.Nifti1Image.from_filename(path)
    return load_image(path)


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    claim = f"{path} has a header that claims {' x '.join(map(str, shape[:-3]))} values"
    if math.prod(shape[:3]) > MAX_VOXELS or math.prod(shape) > MAX_VALUES:
        raise BadDataError(
            f"{claim}, above the limit of {MAX_VOXELS:,} voxels a volume and {MAX_VALUES:,} values "
            "in all. If the header is right, crop or downsample the image."
        )
    if min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise BadDataError(f"{claim}, which is neither a volume nor a series. Write it again.")
    if is_row_of_vertices(shape):
        hemisphere_files(path)  # an overlay comes this way only if it names no side


def _check_length(path: Path, needed: int) -> None:
    length = path.stat().st_size
    if path.suffix.lower() in _GZIPPED:
        with path.open("rb") as file:
            file.seek(-4, 2)
            if int.from_bytes(file.read(), "little") == needed % 2**32:
                return
        # gzip ends with the length of its last member only, so a mismatch proves nothing yet.
        with igzip.open(path) as stream:
            length = stream.seek(needed)
    if length < needed:
        raise BadDataError(
            f"{path} is truncated: it holds {length:,} of the {needed:,} bytes that its header "
            "promises. Fetch or copy it again."
        )


def _stream(header: Header, proxy: Any, dtype: type) -> Iterator[np.ndarray]:
    only = header.chosen
    if isinstance(proxy, Contents):
        maps = proxy.read(np.ones(header.grid.shape, bool))
        yield from (row.astype(dtype) for row in (maps if only is None else maps[only : only + 1]))
        return
    path, shape = image_files(header.path)[0], header.grid.shape
    opener: Any = igzip.open if path.suffix.lower() in _GZIPPED else open
    size = math.prod(shape) * proxy.dtype.itemsize
    with _as_bad_data(path), opener(path, "rb") as file:
        file.seek(proxy.offset + size * (only or 0))
        for _ in range(header.volumes if only is None else 1):
            stored = np.frombuffer(file.read(size), proxy.dtype)
            if (proxy.slope, proxy.inter) != (1, 0):
                stored = stored * np.float64(proxy.slope) + np.float64(proxy.inter)
            with np.errstate(over="ignore", invalid="ignore"):
                volume: np.ndarray = stored.astype(dtype)
            yield volume.reshape(shape, order="F")
        file.read(1)  # gzip verifies its checksum on reaching the end


def read_values(path: Path, domain: Domain) -> np.ndarray:
    """Read the (elements,) values of a map that is known to lie on the domain's grid."""
    return read_volume(path)[0][domain.mask]
