"""Where the brain is, so that air is not tested and a face is not copied into the results."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import ndimage

from bids_spatial.dataset.io.files import SourceFile, shipped
from bids_spatial.dataset.io.images import read_voxels
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.anatomy import in_mni_space
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.extraction import find_brain, litres, near
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume

MARGIN = 7.0
"""In mm around an outline of the brain. It allows for smoothing and for errors of registration."""
_LEAST, _MOST = 0.6, 2.2
"""Litres that a brain may have. The MNI template is larger than most, with 1.9."""
_BLUR = 20.0  # mm; evens out noise, and leaves the outline of a head
_TEMPLATE = "nilearn/datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


def exceeds_a_brain(mask: np.ndarray, grid: AnyGrid) -> bool:
    """Whether a mask is so large that it must hold scalp or air."""
    return isinstance(grid, Grid) and litres(mask, grid) > _MOST


def within_brain(mask: np.ndarray, grid: AnyGrid, space: str | None) -> np.ndarray:
    """Cut a mask in an MNI space that `exceeds_a_brain` to the template's."""
    if isinstance(grid, Grid) and exceeds_a_brain(mask, grid) and in_mni_space(space, grid):
        return mask & template_brain(grid)
    return mask


def own_brain(
    mask: np.ndarray, grid: AnyGrid, file: SourceFile, read: Callable[[], np.ndarray], strict: bool
) -> np.ndarray:
    """Do as `within_brain` or, in another space, cut a mask to the brain in the file's image."""
    if not (isinstance(grid, Grid) and _is_uncut(mask, grid, file)):
        return within_brain(mask, grid, file.entities.get("space"))
    brain = find_brain((image := read()) * mask, grid)
    if brain and _LEAST < litres(brain.mask, brain.grid) < _MOST:
        return mask & near(brain, grid, MARGIN)
    check_face(mask, grid, file, image, strict)
    return mask


def _is_uncut(mask: np.ndarray, grid: Grid, file: SourceFile) -> bool:
    return exceeds_a_brain(mask, grid) and not in_mni_space(file.entities.get("space"), grid)


def check_face(
    mask: np.ndarray, grid: AnyGrid, file: SourceFile, image: np.ndarray, strict: bool
) -> None:
    """Refuse an image that shows a whole head within the mask or, unless ``strict``, warn of it.

    Callers are not strict where a mask file says what the user takes to be the brain.
    """
    if not (isinstance(grid, Grid) and _is_uncut(mask, grid, file)):
        return
    sizes = np.abs(np.nan_to_num(image, posinf=0, neginf=0)) * mask
    blurred = ndimage.uniform_filter(sizes, np.ceil(_BLUR / np.array(grid.voxel_size)).astype(int))
    dark, bright = np.quantile(blurred, [0.1, 0.9])
    if dark > bright / 2:  # alike throughout the field of view, as z is in air and in tissue
        return
    text = (
        f"{file.path} fills {litres(mask, grid):.1f} litres, more than a brain, and no brain can "
        "be made out in it, so the results could show the face. Give a brain mask with --mask."
    )
    if strict:
        raise BadDataError(text)
    warn(text)


def template_brain(grid: Grid) -> np.ndarray:
    """Mark the voxels of a grid in MNI space that lie in the brain, or within `MARGIN` of it."""
    return _template_on(grid.shape, grid.affine.astype(float).tobytes())


@lru_cache(maxsize=4)
def _template_on(shape: tuple[int, ...], affine: bytes) -> np.ndarray:
    values, own = read_voxels(shipped("nilearn", _TEMPLATE))  # it has no skull
    return near(Volume(values > 0, own), Grid(shape, np.frombuffer(affine).reshape(4, 4)), MARGIN)
