"""Bring a coarse map onto the grid of a fine one, and check that the two are aligned.

No registration is done. The checks catch gross faults, of about a coarse voxel or more.
"""

from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_spatial.dataset.io.images import read_mask, read_voxels
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.grid import Grid

_MIN_OVERLAP = 0.85  # of the smaller mask; leaves room for rims that differ by a coarse voxel
_SIMILAR_VOLUME = 0.75  # masks closer in volume than this ratio should share their centre
_MIN_OFFSET_MM = 5.0  # masks of one brain from two scans may differ by less
_RIM = 1.8  # coarse voxels; reaches the corners
_MIN_CORRELATION = 0.05  # below this, the maps share next to nothing


def read_pair(
    coarse_path: Path, coarse_mask: Path, fine_path: Path, fine_mask: Path
) -> tuple[np.ndarray, np.ndarray, Grid]:
    """Give (2, x, y, z) maps on the fine grid, the coarse one first, with their mask and grid."""
    (coarse, source), (fine, grid) = read_voxels(coarse_path), read_voxels(fine_path)
    inside, mask = read_mask(coarse_mask, source), read_mask(fine_mask, grid)
    names = f"{coarse_path} and {fine_path.name}"
    return *align_pair(names, (coarse, inside, source), (fine, mask, grid)), grid


def align_pair(
    names: str, *pair: tuple[np.ndarray, np.ndarray, Grid]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the maps and the mask of `read_pair`, from each image's values, mask and grid."""
    (coarse, inside, source), (fine, mask, grid) = pair
    # The rim of the fine mask takes the nearest coarse voxel that has a value.
    distance, nearest = ndimage.distance_transform_edt(~inside, return_indices=True)
    values = np.stack([source.resample(coarse[tuple(nearest)], grid), fine])
    covered = mask & source.resample(distance < _RIM, grid)
    fault = _mask_fault(inside, source, mask, grid) or _map_fault(values, covered, source, grid)
    if fault:
        raise BadDataError(
            f"{names} are not aligned: {fault}. Register both acquisitions to one space."
        )
    if lost := np.count_nonzero(mask & ~covered):
        warn(f"{lost:,} voxels of the fine map lie outside the coarse one, and were left out.")
    if (correlation := _correlation(*values[:, covered])) < _MIN_CORRELATION:
        warn(
            f"The coarse and the fine map hardly agree (r = {correlation:.2f}). svc keeps only "
            "what both show, so check their alignment and their contrasts."
        )
    return values, covered


def _mask_fault(inside: np.ndarray, source: Grid, mask: np.ndarray, grid: Grid) -> str | None:
    """Compare the masks where both images have voxels, since either may be a slab."""
    coarse = source.resample(inside, grid)
    fine = mask & source.resample(np.ones(source.shape, bool), grid)
    smaller, larger = sorted((coarse.sum(), fine.sum()))
    overlap = np.sum(coarse & fine) / max(smaller, 1)
    if overlap < _MIN_OVERLAP:
        return f"their masks overlap by only {overlap:.0%}"
    centres = grid.to_mm(np.array([ndimage.center_of_mass(each) for each in (coarse, fine)]))
    offset = np.linalg.norm(centres[0] - centres[1])
    if smaller > _SIMILAR_VOLUME * larger and offset > max(*source.voxel_size, _MIN_OFFSET_MM):
        return f"the centres of their masks are {offset:.0f} mm apart"
    return None


def _map_fault(values: np.ndarray, mask: np.ndarray, source: Grid, grid: Grid) -> str | None:
    """See whether the maps agree far better after a shift, which masks may not show."""
    coarse, fine = values
    coarse_voxels = mask.sum() * np.prod(grid.voxel_size) / np.prod(source.voxel_size)
    here = _correlation(coarse[mask], fine[mask])
    best, fault = max(here, 0) + 0.1 + 6 / np.sqrt(coarse_voxels), None
    for axis, steps in product(range(3), (-4, -3, -2, -1, 1, 2, 3, 4)):
        shift = steps * max(round(min(source.voxel_size) / grid.voxel_size[axis]), 1)
        both = mask & np.roll(mask, shift, axis)
        if 2 * both.sum() > mask.sum():
            there = _correlation(np.roll(coarse, shift, axis)[both], fine[both])
            if there > best:
                length = abs(shift) * grid.voxel_size[axis]
                best = there
                fault = f"a shift of {length:.0f} mm lifts r from {here:.2f} to {there:.2f}"
    return fault


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0
