"""The mesh under a caller's surface data."""

from os import PathLike
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_spatial.api.images import SIDES, Image
from bids_spatial.dataset.atlases.meshes import left_and_right, place_on_meshes
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.surface_io.files import read_mesh, shared
from bids_spatial.surface_io.gifti import as_mesh

_ADVICE = 'Give mesh=(left, right), two midthickness surfaces, or mesh="fsaverage5" or "fsLR".'


def with_mesh(image: Image, mesh: Any) -> AnyGrid:
    """Give an image's grid on the caller's ``mesh``, else on its own, else on its template's."""
    grid = image.grid
    if isinstance(grid, Grid):
        if mesh is not None:
            raise BadDataError(f"mesh is for data on a surface, and {image.name} is a volume.")
        return grid
    space = mesh if isinstance(mesh, str) else image.space
    given = image.poly_mesh if mesh is None else mesh
    if isinstance(given, str):
        grid = grid.with_meshes((None, None))
    elif given is not None:
        pair = _pair(given)
        if mesh is not None and not hasattr(given, "parts") and all(grid.vertex_counts):
            names = [
                Path(each if isinstance(each, str | PathLike) else f"mesh[{n}]")
                for n, each in enumerate(pair)
            ]
            order = left_and_right([_read(each, None) for each in pair], names)
            pair = [pair[side] for side in order]
        sides = enumerate(zip(pair, grid.vertex_counts, strict=True))
        grid = grid.with_meshes([_mesh(each, side, n) if n else None for side, (each, n) in sides])
    try:
        return place_on_meshes(grid, space, ())[0]
    except MissingInputError as error:
        raise BadDataError(f"{str(error).partition(' Give ')[0]} {_ADVICE}") from None


def _pair(given: Any) -> list[Any]:
    if hasattr(given, "parts"):
        return [given.parts.get(side) for side in SIDES]
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise BadDataError(f"mesh is not a pair. {_ADVICE}")
    return list(given)


def _read(given: Any, side: int | None) -> Mesh:
    name = "A mesh" if side is None else f"The {SIDES[side]} mesh"
    try:
        if isinstance(given, str | PathLike):
            return read_mesh(Path(given).expanduser(), side)
        if isinstance(given, nib.GiftiImage):
            return shared(as_mesh(given, name, side))
        points = np.ascontiguousarray(given.coordinates, np.float32)
        return shared(Mesh(points, np.ascontiguousarray(given.faces, np.int32)))
    except BadDataError:
        raise
    except (AttributeError, ValueError) as error:
        raise BadDataError(f"{name} cannot be read: {error}. {_ADVICE}") from None


def _mesh(given: Any, side: int, vertices: int) -> Mesh:
    name, mesh = f"The {SIDES[side]} mesh", _read(given, side)
    if len(mesh.points) != vertices:
        raise BadDataError(
            f"{name} has {len(mesh.points):,} vertices, but the data have {vertices:,} there. "
            "Give the midthickness of the data's own space and density."
        )
    return mesh
