"""Fit, cross-validate, save and load the model that predicts follow-up scans."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bids_spatial.api.bspm import BspmModel
from bids_spatial.api.images import Images
from bids_spatial.api.labels import read_regions
from bids_spatial.api.maps import as_complete_maps
from bids_spatial.api.masker import VoxelSize, as_affine
from bids_spatial.api.ordering import joins_subjects
from bids_spatial.api.public import public
from bids_spatial.api.saved_models import Origin, load_with_origin, model_bytes
from bids_spatial.api.training import CrossValidation, Training
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.errors import BadDataError, require
from bids_spatial.models.prediction.posterior import DEFAULT_SWEEPS
from bids_spatial.models.prediction.visits import Covariates


@public
@joins_subjects
def fit_bspm(
    maps: Images,
    mask: "Images | None" = None,
    regions: "Images | None" = None,
    covariates: Covariates = None,
    seed: int = 0,
    *,
    cross_borders: bool = False,
    max_sweeps: int = DEFAULT_SWEEPS,
    affine: ArrayLike | None = None,
    voxel_size: VoxelSize | None = None,
    mesh: Any = None,
) -> BspmModel:
    """Fit the Bayesian spatial prediction model (BSPM) to baseline and follow-up maps.

    Parameters
    ----------
    maps : a list of each subject's [baseline, follow-up] images, or a (subjects, 2, voxels) array
    mask : the voxels to use (default for images: those that every map covers)
    regions : as for `fit_st`
    covariates : a DataFrame, or a dict of values of shape (subjects,) or, if they vary by session,
        (subjects, 2); or an array of shape (subjects,), (subjects, covariates) or
        (subjects, 2, covariates). Text is categorical.
    seed : of the sampler
    cross_borders : let voxels of different regions be neighbours
    max_sweeps : the limit for each chain after burn-in; sampling stops once it is accurate
    affine, voxel_size : of a mask that is an array, since the kernels are in mm
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name

    Returns
    -------
    `BspmModel`. A `ConvergenceWarning` says if it is still inaccurate after ``max_sweeps``.

    References
    ----------
    Derado, Bowman and Zhang (2013).

    Examples
    --------
    >>> model = bs.fit_bspm(maps[:9], regions="atlas.nii.gz")
    >>> prediction = model.predict(maps[9][0])
    """
    geometry = {"affine": affine, "voxel_size": voxel_size, "mesh": mesh}
    return _training(maps, mask, regions, covariates, cross_borders, geometry).fit(seed, max_sweeps)


@public
@joins_subjects
def cross_validate_bspm(
    maps: Images,
    mask: "Images | None" = None,
    regions: "Images | None" = None,
    covariates: Covariates = None,
    seed: int = 0,
    *,
    folds: int = 5,
    level: float = 0.95,
    cross_borders: bool = False,
    affine: ArrayLike | None = None,
    voxel_size: VoxelSize | None = None,
    mesh: Any = None,
) -> CrossValidation:
    """Measure how well BSPM predicts subjects whom it has not seen, beside simpler predictors.

    Parameters
    ----------
    maps, mask, regions, covariates, cross_borders, affine, voxel_size, mesh : as for `fit_bspm`
    seed : of the split into folds
    folds : how many; there are more if each fit would otherwise have too few subjects
    level : the share of voxels that the intervals should hold. Change is flagged at one less that.

    Returns
    -------
    `CrossValidation`

    Examples
    --------
    >>> checked = bs.cross_validate_bspm(maps, regions="atlas.nii.gz")
    >>> checked.scores.loc[0, "predictor"]
    'bspm'
    >>> checked.to_image("rmse").to_filename("rmse.nii.gz")
    """
    require(folds >= 2, "folds must be at least 2", folds)
    require(0 < level < 1, "level must lie between 0 and 1", level)
    geometry = {"affine": affine, "voxel_size": voxel_size, "mesh": mesh}
    training = _training(maps, mask, regions, covariates, cross_borders, geometry)
    return training.cross_validate(folds, level, seed)


@public
def save_bspm(
    model: BspmModel,
    path: str | PathLike[str],
    *,
    affine: ArrayLike | None = None,
    space: str | None = None,
) -> None:
    """Write a model as an .npz, without pickles or any individual's maps.

    Parameters
    ----------
    model : from `fit_bspm`
    path : of the file
    affine : (4, 4) of the mask, which ``--bspm-model`` needs (default: that of the model's images)
    space : the template's name, so that ``--bspm-model`` can refuse data in another (default:
        that in the images' file names)

    Examples
    --------
    >>> bs.save_bspm(bs.load_bspm("model.npz"), "copy.npz", space="MNI152NLin2009cAsym")
    """
    masker = model._place
    affine = masker.grid.affine if affine is None and masker.placed else affine
    origin = Origin(
        affine=None if affine is None else as_affine(affine).tolist(),
        entities={"space": known} if (known := space or masker.space) else {},
    )
    write_atomically(Path(path), model_bytes(model, origin))


@public
def load_bspm(path: str | PathLike[str]) -> BspmModel:
    """Read a model that `save_bspm` or the group level wrote. Nothing in the file is ever run.

    Returns
    -------
    `BspmModel`. Prepare its baselines as its training maps were: it smooths and scales nothing.

    Examples
    --------
    >>> bs.load_bspm("model.npz").n_subjects
    9
    """
    return load_with_origin(Path(path))[0]


def _training(
    maps: Any,
    mask: Any,
    regions: Any,
    covariates: Covariates,
    cross_borders: bool,
    geometry: dict[str, Any],
) -> Training:
    data = as_complete_maps(maps, mask, **geometry)
    if len(data.sessions) != 2:
        raise BadDataError(
            f"maps must have shape (subjects, 2, {data.place.domain.size}), with a baseline and a "
            f"follow-up for each voxel of the mask, but has {data.values.shape}."
        )
    regions, masker = read_regions(regions, data.place)
    data, rows = replace(data, masker=masker), np.arange(len(data.values))
    data.place.require_size("BSPM")
    return Training.of(data, regions, covariates, rows, (0, 1), cross_borders)
