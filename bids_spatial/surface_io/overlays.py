"""FreeSurfer's overlays: one hemisphere's values, stored as a row of voxels in NIfTI or MGH."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_spatial.errors import warn
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.surface_io.contents import FAULTS, Contents
from bids_spatial.surface_io.hemispheres import find_pair, hemisphere_files

_FSAVERAGE = {
    642: "fsaverage3", 2_562: "fsaverage4", 10_242: "fsaverage5", 40_962: "fsaverage6",
    163_842: "fsaverage",
}  # fmt: skip


def is_row_of_vertices(shape: Sequence[int]) -> bool:
    """Whether a shape is far too long and thin for a head, as 10242 x 1 x 1 or 27307 x 1 x 6."""
    least, middle, most = sorted((*shape, 1, 1)[:3])
    return least == 1 and most >= max(min(_FSAVERAGE), 20 * middle)


def load_image(path: Path) -> Any:
    """`nibabel.load`, which would leave an MGH file open."""
    return nib.MGHImage.from_bytes(path.read_bytes()) if path.suffix == ".mgh" else nib.load(path)


def overlay_vertices(path: Path) -> int:
    """Count the vertices of an overlay that names its side. Any other file has none."""
    if find_pair(path) and path.suffix != ".gii":
        with suppress(*FAULTS):  # the reader of volumes says what is wrong with the file
            image = load_image(path)
            if not isinstance(image, nib.Cifti2Image) and is_row_of_vertices(image.shape):
                return math.prod(map(int, image.shape[:3]))
    return 0


def overlay_space(vertices: int) -> str | None:
    """Name the template of FreeSurfer that has so many vertices."""
    return _FSAVERAGE.get(vertices)


def overlay_files(path: Path) -> tuple[Path, ...]:
    """Give those of the two hemispheres' files that are there."""
    return tuple(filter(os.path.lexists, hemisphere_files(path)))


def overlay_values(image: Any) -> np.ndarray:
    """Give a nibabel image's (vertices, maps) values."""
    vertices = math.prod(map(int, image.shape[:3]))
    return np.asarray(image.dataobj, np.float32).reshape(vertices, -1, order="F")


def open_overlay(path: Path) -> Contents:
    """Read all but the values. FreeSurfer works a hemisphere at a time, so one may be absent."""
    paths = hemisphere_files(path)
    images: list[Any] = [load_image(each) if os.path.lexists(each) else None for each in paths]
    for side, image in zip(("left", "right"), images, strict=True):
        if image is None:
            warn(f"The {side} hemisphere is not analysed where an overlay has no file for it.")
    shapes = [tuple(map(int, (image or images[0] or images[1]).shape)) for image in images]
    counts, maps = [math.prod(s[:3]) for s in shapes], [math.prod(s[3:]) for s in shapes]
    if maps[0] != maps[1] or not all(map(is_row_of_vertices, shapes)):
        raise ValueError(f"the left has the shape {shapes[0]}, and the right {shapes[1]}")

    def read(mask: np.ndarray) -> np.ndarray:
        parts = [
            overlay_values(image) if image else np.full((count, maps[0]), np.nan, np.float32)
            for image, count in zip(images, counts, strict=True)
        ]
        return np.ascontiguousarray(np.vstack(parts)[mask].T)

    return Contents(Brainordinates.of_hemispheres(counts), maps[0], read, [{}, {}], {})
