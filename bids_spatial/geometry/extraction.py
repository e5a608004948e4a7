"""A rough outline of the brain in an image of the head, good enough to leave the face out."""

import numpy as np
from scipy import ndimage

from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume

_VOXEL = 2.0  # mm; finer work would only be slower
_DEPTH = 6.0  # mm; the scalp, and the bridges that join it to the brain, are less than twice this
_TISSUE = 0.35  # of the brightest tissue; bone and air are darker, and grey matter is brighter
_CLOSING = 15.0  # mm; fills the ventricles and the fissures


def find_brain(image: np.ndarray, grid: Grid) -> Volume | None:
    """Give the largest thick body of bright voxels, or None if there is none.

    The skull is dark in T1-weighted, BOLD and PET images, which parts that body from the scalp.
    """
    low, high = grid.bounds
    x, y, z = ((high - low) // _VOXEL + 1).astype(int)
    affine = np.diag([_VOXEL, _VOXEL, _VOXEL, 1])
    affine[:3, 3] = low
    cubes = Grid((x, y, z), affine, grid.oriented)
    values = grid.resample(np.nan_to_num(image, posinf=0, neginf=0), cubes, linear=True)
    if not values.max() > 0:
        return None
    white = np.quantile(values[values >= values[values > 0].mean()], 0.9)
    tissue = values > _TISSUE * white
    parts, count = ndimage.label(ndimage.distance_transform_edt(tissue, _VOXEL) > _DEPTH)
    if not count:
        return None
    core = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    pad = int((_DEPTH + _CLOSING) / _VOXEL) + 2
    swollen = ndimage.distance_transform_edt(~np.pad(core, pad), _VOXEL) <= _DEPTH + _CLOSING
    closed = ndimage.distance_transform_edt(ndimage.binary_fill_holes(swollen), _VOXEL) > _CLOSING
    return Volume(closed[pad:-pad, pad:-pad, pad:-pad], cubes)


def near(outline: Volume, grid: Grid, margin: float) -> np.ndarray:
    """Mark the voxels of a grid in an outline, in a hole of it, or within ``margin`` mm."""
    inside = ndimage.binary_fill_holes(outline.grid.resample(outline.mask, grid))
    if not inside.any():
        return inside
    return ndimage.distance_transform_edt(~inside, grid.voxel_size) <= margin


def litres(mask: np.ndarray, grid: Grid) -> float:
    """Give the volume of a mask."""
    return float(np.count_nonzero(mask) * np.prod(grid.voxel_size) / 1e6)
