"""Open and encode values on a surface, whichever the format."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from bids_spatial.entities import parse_name, surface_format
from bids_spatial.errors import BadDataError, UserError
from bids_spatial.geometry.brainordinates import CIFTI, GIFTI, Brainordinates
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.surface_io.cifti import cifti_bytes, open_cifti
from bids_spatial.surface_io.contents import FAULTS, Contents
from bids_spatial.surface_io.gifti import gifti_bytes, load_mesh, open_gifti
from bids_spatial.surface_io.overlays import open_overlay

_MESH_FIELDS = ("BidsSpatialMeshLeft", "BidsSpatialMeshRight")
"""In an output's own metadata: the paths from its folder to the meshes that it was made on."""
_IN_MEMORY: WeakValueDictionary[str, Mesh] = WeakValueDictionary()


@contextmanager
def _as_bad_data(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except FAULTS as error:
        raise BadDataError(
            f"{path} cannot be read as {kind}: {error}. Check what it is, or fetch it again."
        ) from None


def open_surface(path: Path) -> Contents:
    """Describe CIFTI, or a pair of GIFTI files or overlays. Our outputs come with their meshes."""
    kind = surface_format(path.name) or "overlay"
    with _as_bad_data(path, kind.upper()):
        contents = {CIFTI: open_cifti, GIFTI: open_gifti}.get(kind, open_overlay)(path)

    def read(mask: np.ndarray) -> np.ndarray:
        with _as_bad_data(path, kind.upper()):
            return contents.read(mask)

    meshes: list[Mesh | None] = [None, None]
    for side, name in enumerate(map(contents.metadata.get, _MESH_FIELDS)):
        if name and (own := Path(os.path.normpath(path.parent / name))).is_file():
            digest = parse_name(own.name)[0].get("desc", "")
            meshes[side] = _IN_MEMORY.get(digest) or read_mesh(own, side)
    grid = _placed(contents.grid, *meshes) if any(meshes) else contents.grid
    return replace(contents, grid=grid, read=read)


@lru_cache(maxsize=4)
def _placed(grid: Brainordinates, left: Mesh | None, right: Mesh | None) -> Brainordinates:
    return grid.with_meshes((left, right))


def read_mesh(path: Path, side: int | None) -> Mesh:
    """Read the mesh of the left (0), the right (1) or either (None) hemisphere."""
    with _as_bad_data(path, "a GIFTI mesh"):
        status = path.stat()
        return _cached_mesh(path, side, (status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=8)
def _cached_mesh(path: Path, side: int | None, stamp: tuple[int, int]) -> Mesh:
    return shared(load_mesh(path, side))


def shared(mesh: Mesh) -> Mesh:
    """Give the one copy of a mesh that is in memory, so that its kernels are made once."""
    return _IN_MEMORY.setdefault(mesh.digest, mesh)


def surface_bytes(
    values: np.ndarray,
    grid: Brainordinates,
    title: str,
    *,
    names: Mapping[int, str] | None = None,
    repetition_time: float | None = None,
    meshes: Sequence[str | None] = (None, None),
) -> list[bytes]:
    """Encode (elements,) or (maps, elements) values, as one CIFTI file or as two of GIFTI.

    Parameters
    ----------
    names : those of the labels, which make it a label file
    meshes : the paths from the file's folder to its left and right mesh
    """
    rows = np.atleast_2d(values)
    metadata = {field: path for field, path in zip(_MESH_FIELDS, meshes, strict=True) if path}
    if grid.format == CIFTI:
        timing = {"repetition_time": repetition_time}
        return [cifti_bytes(rows, grid, title, names=names, metadata=metadata, **timing)]
    return [
        gifti_bytes(rows[:, grid.part == side], side, title, names=names, metadata=metadata)
        for side in (0, 1)
    ]
