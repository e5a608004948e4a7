"""Measure and test functional networks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_spatial.api.images import Images, holds_images, is_image, open_image, open_images
from bids_spatial.api.labels import read_networks
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import public
from bids_spatial.api.stacking import complete_elements, first_of, group_maps, stack
from bids_spatial.api.wrapped import ImageResult
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.volume import Volume
from bids_spatial.models import networks as models
from bids_spatial.models.networks.excess import N_MOVES


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MoranResult(ImageResult, models.MoranResult):
    """The result of `moran`.

    Attributes
    ----------
    statistic : Moran's I
    expected, variance, z : its mean and variance under permutation of the voxels, and I as a z
    p_published : two-sided; far too small for smooth maps, and for labels learned from them
    networks : the distinct labels, in increasing order
    contributions, percent : each network's part of I, and that as a percentage
    """

    _labels: np.ndarray

    def _maps(self) -> Mapping[str, Any]:
        return _painted(self._labels, contributions=self.contributions)

    def _summary(self) -> str:
        return f"I = {self.statistic:.3f} in {len(self.networks)} networks"


@dataclass(frozen=True, eq=False, repr=False)
class NetworkValidation(ImageResult, models.NetworkValidation):
    __doc__ = models.NetworkValidation.__doc__

    def _maps(self) -> Mapping[str, Any]:
        columns = {name: self.networks[name].to_numpy() for name in ("excess", "p", "q")}
        return _painted(self.labels, **columns, contributions=self.contributions)

    def _summary(self) -> str:
        return f"{len(self.networks)} networks, excess {self.excess:.3f}, p = {self.p:.3g}"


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
    masker, names = None, dict[int, str]()
    if holds_images(values):
        images = open_images(values, "values")
        masker = Masker.around(first_of(images), needs_mesh=False)
        rows, masker = (
            stack(images, masker, 1) if mask is None else stack(images, masker.within(mask))
        )
    elif is_image(mask):
        masker = Masker.around(open_image(mask, "mask"), needs_mesh=False).within(mask)
    elif mask is not None:
        masker = Masker.of(mask)
    elif is_image(labels):
        raise BadDataError("With values as an array, give mask=, or labels as an array too.")
    if masker:
        rows, labels, names, masker = _in_networks(rows, labels, masker, holds_images(values))
    result = models.moran(rows, np.asarray(labels))
    return MoranResult._wrap(result, masker, _labels=np.asarray(labels), _names=names)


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
        and whose Schaefer parcels are grouped by name; or an array, where 0 names one too.
        By default Ward's method learns them on half of the subjects, and the rest are tested.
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
    data, masker = group_maps(maps, mask, mesh, 1, affine)
    if masker is None:
        raise BadDataError("An array needs a mask. Give one, or give the maps as images.")
    data, own, names, masker = _in_networks(data, labels, masker, holds_images(maps))
    domain = masker.domain if masker.placed else Volume.from_mask(masker.domain.mask)
    result = models.validate_networks(
        data, domain, own, seed, n_networks=n_networks, n_shifts=n_shifts
    )
    networks = result.networks
    if names:
        networks = networks.assign(name=networks.index.map(names))[["name", *networks]]
    return NetworkValidation._wrap(result, masker, networks=networks, _names=names)


def _in_networks(
    data: Any, given: Any, masker: Masker, from_images: bool
) -> tuple[np.ndarray, Any, dict[int, str], Masker]:
    """Keep the elements that are in a network and, in images, have data."""
    data, labels, names = np.asarray(data), None, {}
    keep = np.ones(masker.domain.size, bool)
    if given is not None:
        (labels, held, masker), keep = read_networks(given, masker)
        names = dict(held)
    if from_images:
        keep[keep] = complete_elements(data if keep.all() else data[..., keep])
    if keep.all():
        return data, labels, names, masker
    if data.shape[-1:] != keep.shape:
        raise BadDataError(f"The maps have shape {data.shape}, but the mask has {masker}.")
    return data[..., keep], None if labels is None else labels[keep], names, masker.subset(keep)


def _painted(labels: np.ndarray, **columns: np.ndarray) -> dict[str, np.ndarray]:
    """Give each voxel its network's values. Networks named by text are numbered from 1."""
    index = np.unique(labels, return_inverse=True)[1]
    numbers = labels.astype(int) if labels.dtype.kind in "biuf" else index + 1
    return {"labels": numbers, **{name: values[index] for name, values in columns.items()}}
