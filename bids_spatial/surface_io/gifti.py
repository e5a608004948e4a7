"""GIFTI files. Values come as a pair, and either hemisphere's file stands for both."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from nibabel import gifti

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.surface_io.contents import Contents, label_table, map_names
from bids_spatial.surface_io.hemispheres import hemisphere_files

SIDES = ("CortexLeft", "CortexRight")
_STRUCTURE = "AnatomicalStructurePrimary"
_POINTS, _TRIANGLES = "NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"


def open_gifti(path: Path) -> Contents:
    """Read all but the values. Raises ValueError or the like where a file is not sound."""
    paths, counts, maps = hemisphere_files(path), list[int](), list[int]()
    tables: list[dict[int, str]] = []
    for side, each in reversed(list(enumerate(paths))):
        root = ElementTree.parse(each).getroot()
        entries = [*root.findall("DataArray[1]/MetaData/MD"), *root.findall("MetaData/MD")]
        metadata = {
            e.findtext("Name", "").strip(): e.findtext("Value", "").strip() for e in entries
        }
        check_side(each, metadata, side)
        arrays = [array.attrib for array in root.findall("DataArray")]
        if any(array.get("Intent") == _POINTS for array in arrays):
            raise ValueError("it is a mesh, which belongs under --mesh")
        lengths = {int(array["Dim0"]) for array in arrays}
        if len(lengths) != 1 or any(a.get("Intent", "").endswith("NODE_INDEX") for a in arrays):
            raise ValueError(f"{each.name} does not give every vertex a value in every map")
        counts.insert(0, lengths.pop())
        labels = root.findall("LabelTable/Label")
        tables.insert(
            0, {int(a.get("Key") or a.attrib["Index"]): (a.text or "").strip() for a in labels}
        )
        maps.append(sum(int(a["Dim1"]) if a["Dimensionality"] == "2" else 1 for a in arrays))
    if maps[0] != maps[1]:
        raise ValueError(f"the left has {maps[1]} maps or time points, and the right {maps[0]}")
    grid = Brainordinates.of_hemispheres(counts)
    return Contents(grid, maps[0], partial(_read, paths, counts[0], maps[0]), tables, metadata)


def check_side(path: Path | str, metadata: Mapping[str, str], side: int | None) -> None:
    """Refuse a hemisphere that says it is the other one, if a side is asked for."""
    if side is not None and metadata.get(_STRUCTURE) == SIDES[1 - side]:
        raise BadDataError(
            f"{path} is given as the {('left', 'right')[side]} hemisphere, but says that it is "
            f"{SIDES[1 - side]}. Check which is which."
        )


def _read(paths: tuple[Path, Path], left: int, maps: int, mask: np.ndarray) -> np.ndarray:
    values, split = np.empty((maps, int(mask.sum())), np.float32), int(mask[:left].sum())
    for path, own, part in zip(
        paths, np.split(mask, [left]), np.split(values, [split], axis=1), strict=True
    ):
        arrays = (array.data.reshape(len(own), -1).T for array in load_gifti(path).darrays)
        for row, stored in zip(part, (row for array in arrays for row in array), strict=True):
            row[:] = stored[own]
    return values


def load_gifti(path: Path) -> Any:
    """Read one file as a nibabel image."""
    return gifti.GiftiImage.from_filename(path)


def names_in(image: Any) -> dict[int, str]:
    """Give the names of a nibabel image's labels."""
    return {int(a.key): getattr(a, "label", None) or "" for a in image.labeltable.labels}


def gifti_bytes(
    values: np.ndarray,
    side: int,
    title: str,
    *,
    names: Mapping[int, str] | None = None,
    metadata: Mapping[str, str] | None = None,
) -> bytes:
    """Encode one hemisphere's (maps, vertices) values; with ``names``, as labels."""
    image = gifti.GiftiImage(
        meta=gifti.GiftiMetaData({_STRUCTURE: SIDES[side], **(metadata or {})})
    )
    intent, dtype = ("none", np.float32) if names is None else ("label", np.int32)
    for name, row in zip(map_names(title, len(values)), values, strict=True):
        array = gifti.GiftiDataArray(row.astype(dtype), intent, meta={"Name": name})
        image.add_gifti_data_array(array)
    for key, (text, colour) in () if names is None else label_table(values, names).items():
        label: Any = gifti.GiftiLabel(key, *colour)
        label.label = text
        image.labeltable.labels.append(label)
    return image.to_bytes()


def load_mesh(path: Path, side: int | None) -> Mesh:
    """Read a ``.surf.gii``. Raises ValueError or the like where it is not sound."""
    return as_mesh(load_gifti(path), path, side)


def as_mesh(image: Any, path: Path | str, side: int | None) -> Mesh:
    """`load_mesh` for a nibabel image."""
    found = [image.get_arrays_from_intent(intent) for intent in (_POINTS, _TRIANGLES)]
    if [len(arrays) for arrays in found] != [1, 1]:
        raise ValueError("it does not hold points and triangles")
    (points,), (triangles,) = found
    check_side(path, {**image.meta, **points.meta}, side)
    mesh = Mesh(
        np.array(points.data, np.float32, order="C"),
        np.array(triangles.data, np.int32, order="C"),
        source=image.meta.get("Source", Path(path).name),
    )
    if mesh.points.shape[1:] != (3,) or not np.isfinite(mesh.points).all():
        raise ValueError("its points are not finite, or not in three dimensions")
    corners = mesh.triangles
    if corners.shape[1:] != (3,) or not 0 <= corners.min() <= corners.max() < len(mesh.points):
        raise ValueError("its triangles name vertices that it does not have")
    return mesh


def mesh_bytes(mesh: Mesh, side: int) -> bytes:
    """Encode a ``.surf.gii``."""
    kind = {_STRUCTURE: SIDES[side], "GeometricType": "Anatomical"}
    kind["AnatomicalStructureSecondary"] = "MidThickness"
    arrays = [
        gifti.GiftiDataArray(mesh.points.astype(np.float32), _POINTS, meta=kind),
        gifti.GiftiDataArray(mesh.triangles.astype(np.int32), _TRIANGLES),
    ]
    meta = gifti.GiftiMetaData({"Source": mesh.source} if mesh.source else {})
    return gifti.GiftiImage(meta=meta, darrays=arrays).to_bytes()
