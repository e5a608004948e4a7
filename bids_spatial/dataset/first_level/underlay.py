"""The part of a subject's anatomical image that may go into the results: the brain, and no face."""

import numpy as np
from nibabel.affines import from_matvec

from bids_spatial.dataset.atlases.brain import MARGIN, exceeds_a_brain, template_brain
from bids_spatial.dataset.first_level.structural import Structural, read_lesion
from bids_spatial.dataset.io.images import read_voxels
from bids_spatial.errors import warn
from bids_spatial.geometry.anatomy import in_mni_space
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.extraction import find_brain, near
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume

_VOXEL = 1.3  # mm; about a pixel of the report's largest figure
_REACH = 100  # mm from the mask's centre, which holds a brain around a slab


def read_underlay(
    files: Structural, domain: Domain, space: str | None
) -> tuple[np.ndarray, Volume] | None:
    """Resample the T1w image to an upright grid, in 256 levels, with zero away from the brain."""
    assert files.t1w and isinstance(domain, Volume)
    image, own = read_voxels(files.t1w)
    grid = _upright(own, domain)
    values = own.resample(np.nan_to_num(image, posinf=0, neginf=0), grid, linear=True)
    outlines = _outlines(files, values, grid, domain)
    is_standard = in_mni_space(space, domain.grid)
    if not is_standard and all(exceeds_a_brain(each.mask, each.grid) for each in outlines):
        warn(
            f"No brain could be told from the face in {files.t1w.name}, so it is not shown. Give a "
            "brain mask with --mask, or a skull-stripped image with --anat."
        )
        return None
    shown = np.logical_and.reduce([near(each, grid, MARGIN) for each in outlines])
    if files.lesion:  # it may be as dark as the skull
        lesion = read_lesion(files.lesion)
        shown |= lesion.grid.resample(lesion.mask, grid)
    values = (values * (shown & template_brain(grid) if is_standard else shown)).ravel()
    white = np.quantile(values[values > 0], 0.999) if (values > 0).any() else 1
    return np.round(255 * np.clip(values / white, 0, 1)), Volume.whole(grid)


def _outlines(files: Structural, image: np.ndarray, grid: Grid, domain: Volume) -> list[Volume]:
    """Give the anatomical brain mask, or else two rougher outlines, since either may be a head."""
    if files.brain:
        values, own = read_voxels(files.brain)
        if (inside := values > 0).any() and not exceeds_a_brain(inside, own):
            return [Volume(inside, own)]
    return [domain, *filter(None, [find_brain(image, grid)])]


def _upright(own: Grid, domain: Domain) -> Grid:
    low, high = domain.coordinates.min(axis=0), domain.coordinates.max(axis=0)
    low, high = (
        np.maximum(np.minimum(low - MARGIN, (low + high) / 2 - _REACH), own.bounds[0]),
        np.minimum(np.maximum(high + MARGIN, (low + high) / 2 + _REACH), own.bounds[1]),
    )
    size = max(min(own.voxel_size), min(_VOXEL, (high - low).max() / 150))
    x, y, z = np.maximum((high - low) // size + 1, 1).astype(int)
    return Grid((x, y, z), from_matvec(size * np.eye(3), low), own.oriented)
