"""Measure and test functional networks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_spatial.api.images import Images, holds_images, is_image, open_image, open_images
from bids_spatial.api.maps import as_complete_maps, check_complete, complete_elements
from bids_spatial.api.masker import Masker
from bids_spatial.api.network_sets import read_networks
from bids_spatial.api.network_tests import NetworkValidation, Prepared, TaskMaps, painted
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.stacking import first_of, stack
from bids_spatial.errors import BadDataError, require
from bids_spatial.models.networks import autocorrelation
from bids_spatial.models.networks.excess import N_MOVES


@dataclass(frozen=True, eq=False, repr=False)
class MoranResult(ImageResult):
    """The result of `moran`.

    Attributes
    ----------
    statistic : Moran's I
    expected, variance, z : its mean and variance under permutation of the voxels, and I as a z
    p_published : two-sided; far too small for smooth maps, and for labels learned from them
    networks : the distinct labels, in increasing order
    contributions, percent : each network's part of I, and that as a percentage
    """

    _estimate: autocorrelation.MoranResult
    _labels: np.ndarray

    statistic = Held[float]()
    expected = Held[float]()
    variance = Held[float]()
    z = Held[float]()
    p_published = Held[float]()
    networks = Held[np.ndarray]()
    contributions = Held[np.ndarray]()
    percent = Held[np.ndarray]()

    def _maps(self) -> Mapping[str, Any]:
        return painted(self._labels, contributions=self.contributions)

    def _summary(self) -> str:
        return f"I = {self.statistic:.3f} in {len(self.networks)} networks"


@public
def moran(values: Images, labels: Images, *, mask: "Images | None" = None) -> MoranResult:
    """Measure how alike the voxels of each network are, by Moran's I.

    For a test that holds its error rate on smooth maps, use `validate_networks`.

    Parameters
    ----------
    values : an image or a (voxels,) array. Several, or (features, voxels), give I pooled over
        conditions or time points.
    labels : a label image, whose 0 is in no network; or (voxels,) labels, where 0 names one too
    mask : the voxels to use (default for images: those with data)

    Returns
    -------
    `MoranResult`

    References
    ----------
    Moran (1950); Derado (2010), section 3.3.

    Examples
    --------
    >>> result = bs.moran("z.nii.gz", "atlas.nii.gz")
    >>> result.networks.tolist()
    [1, 2, 3, 4]
    """
    rows: Any = values
    masker = None
    if holds_images(values):
        images = open_images(values, "values")
        masker = Masker.around(first_of(images), needs_mesh=False)
        rows, masker = (
            stack(images, masker, 1, role=None)
            if mask is None
            else stack(images, masker.within(mask), role=None)
        )
    elif is_image(mask):
        masker = Masker.around(open_image(mask, "mask"), needs_mesh=False).within(mask)
    elif mask is not None:
        masker = Masker.of(mask)
    elif is_image(labels):
        raise BadDataError("With values as an array, give mask=, or labels as an array too.")
    if masker is None:
        return MoranResult(autocorrelation.moran(rows, labels := np.asarray(labels)), labels)
    networks, masker = read_networks(labels, masker)
    rows, keep = np.asarray(rows), networks.inside.copy()
    if rows.shape[-1:] != keep.shape:
        raise BadDataError(f"The maps have shape {rows.shape}, but the mask has {masker.domain}.")
    if holds_images(values):
        keep[keep] = complete = complete_elements(rows[..., keep])
        check_complete(complete)
    estimate = autocorrelation.moran(rows[..., keep], own := networks.labels[keep])
    return MoranResult(estimate, own, _masker=masker.subset(keep), _names=networks.names)


@public
def validate_networks(
    maps: Images,
    mask: "Images | None" = None,
    labels: "Images | None" = None,
    seed: int = 0,
    *,
    n_networks: int | None = None,
    n_shifts: int = N_MOVES,
    affine: ArrayLike | None = None,
    mesh: Any = None,
) -> NetworkValidation:
    """Test whether voxels resemble their own network more than others at the same distance.

    Parameters
    ----------
    maps : as for `fit_st`; conditions may take the place of sessions
    mask : the voxels to use (default for images: those that every map covers)
    labels : networks that did not come from these maps: a label image, whose 0 is in no network
        and whose Schaefer parcels are grouped by name; 4-D component maps; or an array, where 0
        names one too. By default Ward's method learns them on half of the subjects, and the rest
        are tested.
    seed : of the split and the null
    n_networks : clusters to learn (default: by the cubic clustering criterion)
    n_shifts : how often the labels are moved for the null
    affine : (4, 4) of a mask that is an array; it places the midline at x = 0. Without it,
        distances are in voxels, and the midline halves the mask's first axis.
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name

    Returns
    -------
    `NetworkValidation`, whose ``p`` is the calibrated test's.

    References
    ----------
    Derado (2010), chapter 3; Zhi et al. (2022); on surfaces, Alexander-Bloch et al. (2018).

    Examples
    --------
    >>> test = bs.validate_networks(maps, labels="atlas.nii.gz", n_shifts=39)
    >>> test.to_image("excess").to_filename("excess.nii.gz")
    """
    require(n_shifts >= 1, "n_shifts must be at least 1", n_shifts)
    data = as_complete_maps(maps, mask, mesh, affine=affine)
    if np.isinf(data.values).any():
        raise BadDataError("maps holds infinity; take those voxels out of the mask")
    if labels is None:
        if len(data.values) < 2:
            raise BadDataError("learning networks takes at least 2 subjects; give labels instead")
        task = TaskMaps([data], seed)
        networks = task.learn(n_networks)
    elif n_networks is not None:
        raise BadDataError("n_networks is for learned networks; leave out either it or labels")
    else:
        networks, masker = read_networks(labels, data.place)
        task = TaskMaps([replace(data, masker=masker)], seed)
        networks = networks.subset(data.complete)
    (result,) = task.test([Prepared.of(networks, task.masker, n_shifts, seed)])
    if np.isnan(result.statistic):
        raise BadDataError("the mean maps are the same in every voxel, so Moran's I is undefined")
    return result
