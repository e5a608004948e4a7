"""Dense CIFTI-2 files: dtseries, dscalar and dlabel.

nibabel takes ten times longer over the XML of a 91k file than over its values, and a study has
hundreds of files with one list of brainordinates. So that axis goes through nibabel apart from the
rest of the XML, and is cached.
"""

import io
from collections.abc import Mapping
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.arrayproxy import ArrayProxy

from bids_spatial.geometry.brainordinates import CIFTI, CORTICES, Brainordinates, Structure
from bids_spatial.geometry.grid import MAX_VOXELS, Grid
from bids_spatial.surface_io.contents import Contents, label_table, map_names

_STRUCTURE, _BRAIN_MODELS = "CIFTI_STRUCTURE_", "CIFTI_INDEX_TYPE_BRAIN_MODELS"
_SURFACE, _VOXELS = "CIFTI_MODEL_TYPE_SURFACE", "CIFTI_MODEL_TYPE_VOXELS"
_INTENTS = {
    "CIFTI_INDEX_TYPE_SERIES": "ConnDenseSeries",
    "CIFTI_INDEX_TYPE_SCALARS": "ConnDenseScalar",
    "CIFTI_INDEX_TYPE_LABELS": "ConnDenseLabel",
}
_NOT_DENSE = "it is not dense: it must be a dtseries, a dscalar or a dlabel"
_VALUES_AT_ONCE = 2**18


def open_cifti(path: Path) -> Contents:
    """Read all but the values. Raises ValueError or the like where the file is not sound."""
    with path.open("rb") as file:
        if nib.Nifti2Header(file.read(540), check=False)["sizeof_hdr"] != 540:
            raise ValueError("it has no NIfTI-2 header")
        file.seek(0)
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    found = [each.content for each in header.extensions if isinstance(each, cifti2.Cifti2Extension)]
    if not found:
        raise ValueError("it has no CIFTI extension")
    root = ElementTree.fromstring(found[0])
    elements = root.find("Matrix/MatrixIndicesMap[@AppliesToMatrixDimension='1']")
    if elements is None:
        raise ValueError(_NOT_DENSE)
    root.findall("Matrix")[0].remove(elements)
    grid, matrix = _cached_grid(ElementTree.tostring(elements)), _parse(ElementTree.tostring(root))
    axis, (maps, rows) = matrix.get_index_map(0), header["dim"][5:7].tolist()
    if len(matrix) != 1 or axis.indices_map_to_data_type not in _INTENTS:
        raise ValueError(_NOT_DENSE)
    if rows != grid.shape[0] or maps < 1 or header.get_data_dtype().kind not in "iuf":
        raise ValueError("its values do not fit its brainordinates")
    needed = header.get_data_offset() + maps * rows * header.get_data_dtype().itemsize
    if path.stat().st_size < needed:
        raise ValueError(f"it holds {path.stat().st_size:,} of {needed:,} bytes")
    step = (axis.series_step or 0.0) * 10 ** (axis.series_exponent or 0)
    read = partial(_read, path, header, grid)
    return Contents(grid, maps, read, [label_names(axis)], dict(matrix.metadata or {}), step)


def _parse(xml: bytes) -> Any:
    return cifti2.Cifti2Extension.from_bytes(xml).get_object().matrix


@lru_cache(maxsize=4)
def _cached_grid(xml: bytes) -> Brainordinates:
    return grid_of(_parse(b'<CIFTI Version="2"><Matrix>%b</Matrix></CIFTI>' % xml)[0])


def label_names(axis: cifti2.Cifti2MatrixIndicesMap) -> dict[int, str]:
    """Give the names of the labels in the first map, if it has any."""
    table = next((each.label_table for each in axis.named_maps), None) or {}
    return {int(key): label.label.strip() for key, label in table.items()}


def grid_of(axis: cifti2.Cifti2MatrixIndicesMap) -> Brainordinates:
    """Convert the axis of brain models, as nibabel's ``header.get_index_map(1)`` gives it."""
    if axis.indices_map_to_data_type != _BRAIN_MODELS:
        raise ValueError(_NOT_DENSE)
    volume, counts, structures = None, [0, 0], []
    for model in sorted(axis.brain_models, key=lambda model: model.index_offset):
        name = model.brain_structure.removeprefix(_STRUCTURE)
        if model.model_type == _VOXELS:
            volume = volume or _voxel_grid(axis.volume)
            members = np.array(list(model.voxel_indices_ijk or ()), int)
            limit: tuple[int, ...] | int = volume.shape
        elif name in CORTICES:
            members = np.array(list(model.vertex_indices or ()), int)
            limit = counts[CORTICES.index(name)] = model.surface_number_of_vertices
        else:
            raise ValueError(f"it has a surface of {name}, and only the two cortices are read")
        if not members.size or members.min() < 0 or (members >= limit).any():
            raise ValueError(f"the indices of {name} are missing or out of range")
        structures.append(Structure(name, members))
    grid = Brainordinates(CIFTI, tuple(structures), tuple(counts), volume)
    if ((np.diff(grid.index) == 0) & (np.diff(grid.part) == 0)).any():
        raise ValueError("it lists a vertex or a voxel twice")
    return grid


def _voxel_grid(volume: cifti2.Cifti2Volume) -> Grid:
    x, y, z = volume.volume_dimensions
    transform = volume.transformation_matrix_voxel_indices_ijk_to_xyz
    affine = np.array(transform.matrix, float)
    affine[:3] *= 10.0 ** (transform.meter_exponent + 3)
    if not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]) or x * y * z > MAX_VOXELS:
        raise ValueError("its volume is too large, or has a singular or non-finite affine")
    return Grid((x, y, z), affine)


def _read(
    path: Path, header: nib.Nifti2Header, grid: Brainordinates, mask: np.ndarray
) -> np.ndarray:
    """The file holds one element after another, so it is turned a few of them at a time."""
    maps, column = int(header["dim"][5]), np.full(grid.shape, -1)
    values, step = np.empty((maps, int(mask.sum())), np.float32), -(-_VALUES_AT_ONCE // maps)
    column[grid.rows[mask]] = np.arange(values.shape[1])
    with path.open("rb") as file, np.errstate(over="ignore", invalid="ignore"):
        stored = ArrayProxy(file, header, mmap=False).reshape((maps, len(column)))
        for start in range(0, len(column), step):
            columns = column[start : start + step]
            values[:, columns[columns >= 0]] = stored[:, start : start + step][:, columns >= 0]
    return values


def cifti_bytes(
    values: np.ndarray,
    grid: Brainordinates,
    title: str,
    *,
    names: Mapping[int, str] | None = None,
    repetition_time: float | None = None,
    metadata: Mapping[str, str] | None = None,
) -> bytes:
    """Encode (maps, elements) values: a dlabel with ``names``, a dtseries with a time."""
    titles = map_names(title, len(values))
    axis: Any = cifti2.ScalarAxis(titles)
    if repetition_time:
        axis = cifti2.SeriesAxis(0, repetition_time, len(values))
    elif names is not None:
        axis = cifti2.LabelAxis(titles, [label_table(row, names) for row in values])
    about = cifti2.Cifti2Header.from_axes([axis])
    about.matrix.metadata = cifti2.Cifti2MetaData(metadata or {})
    xml = about.to_xml().replace(b"</Matrix>", _cached_xml(grid) + b"</Matrix>")
    header, start = nib.Nifti2Header(endianness="<"), io.BytesIO()
    header.set_data_shape((1, 1, 1, 1, *values.shape))
    header.set_data_dtype(np.float32)
    header.set_xyzt_units("mm", "sec")
    intent = _INTENTS[about.matrix[0].indices_map_to_data_type]
    header.set_intent(intent, name=intent)
    header.extensions.append(cifti2.Cifti2Extension.from_bytes(xml))
    header.write_to(start)
    stored = np.empty(values.shape[::-1], "<f4")
    stored[grid.rows] = values.T
    return b"".join([start.getvalue(), stored.data])


@lru_cache(maxsize=4)
def _cached_xml(grid: Brainordinates) -> bytes:
    axis, offset = cifti2.Cifti2MatrixIndicesMap([1], _BRAIN_MODELS), 0
    if grid.volume:
        affine = cifti2.Cifti2TransformationMatrixVoxelIndicesIJKtoXYZ(-3, grid.volume.affine)
        axis.volume = cifti2.Cifti2Volume(grid.volume.shape, affine)
    for name, members in grid.structures:
        model = cifti2.Cifti2BrainModel(offset, len(members), _VOXELS, _STRUCTURE + name)
        if members.ndim == 1:
            model.model_type = _SURFACE
            model.surface_number_of_vertices = grid.vertex_counts[CORTICES.index(name)]
            model.vertex_indices = cifti2.Cifti2VertexIndices(members.tolist())
        else:
            model.voxel_indices_ijk = cifti2.Cifti2VoxelIndicesIJK(members.tolist())
        axis.append(model)
        offset += len(members)
    return axis.to_xml()
