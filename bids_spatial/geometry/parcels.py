"""An automatic parcellation, for the elements that no atlas names."""

import numpy as np

from bids_spatial.geometry.grid import Grid

PARCEL_VOLUME = 16_000
"""In cubic millimetres: about a hundred parcels to a brain, as in AAL."""
PARCEL_SHARE = 0.018  # of a mesh: fifty parcels to a hemisphere, without its medial wall
_MIN_PARCELS = 8  # so that a slab still has regions to compare
_MIN_VOXELS = 40  # twice the size below which a region gets no estimates


def parcellate(mask: np.ndarray, grid: Grid, wanted: np.ndarray | None = None) -> np.ndarray:
    """Cut the ``wanted`` part of a 3-D mask, or all of it, into compact parcels of equal size.

    Parts are cut in two across their longest axis until they are small enough. Only integers
    are compared, in a fixed orientation, so neither the machine nor the order in which an image
    is stored changes the result.

    Returns
    -------
    3-D int32 labels from 1, and 0 elsewhere.
    """
    upright = grid.canonical()
    chosen = grid.resample(mask if wanted is None else mask & wanted, upright)
    steps = np.maximum(np.rint(np.array(upright.voxel_size) * 100), 1).astype(np.int64)
    points = np.argwhere(chosen) * steps
    size = min(PARCEL_VOLUME * 100**3 // int(steps.prod()), int(mask.sum()) // _MIN_PARCELS)
    labels = np.zeros(upright.shape, np.int32)
    labels[chosen] = split(points, size)
    return upright.resample(labels, grid)


def split(points: np.ndarray, size: float) -> np.ndarray:
    """Label (points, 3) integer positions from 1, in parcels of at least ``size`` points."""
    return _bisect(points, max(int(len(points) / max(size, _MIN_VOXELS)), 1))


def _bisect(points: np.ndarray, count: int) -> np.ndarray:
    """Label (points, 3) integer positions from 1 to ``count``."""
    if count == 1:
        return np.ones(len(points), np.int32)
    middle = np.partition(points, len(points) // 2, axis=0)[len(points) // 2]
    axis = np.abs(points - middle).sum(axis=0).argmax()
    order = np.argsort(points[:, axis], kind="stable")
    half = count // 2
    low, high = (np.sort(part) for part in np.split(order, [len(points) * half // count]))
    labels = np.empty(len(points), np.int32)
    labels[low] = _bisect(points[low], half)
    labels[high] = half + _bisect(points[high], count - half)
    return labels
