"""Predict follow-up scans, and test one person's change."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bids_spatial.api.images import Images, holds_images, is_image, open_images
from bids_spatial.api.labels import read_regions, with_names
from bids_spatial.api.masker import Masker, VoxelSize, as_affine
from bids_spatial.api.public import public
from bids_spatial.api.saved_models import Origin, load_with_origin, model_bytes
from bids_spatial.api.stacking import complete_elements, first_of, group_maps, iter_maps
from bids_spatial.api.wrapped import ImageResult
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.surface import ImageDomain
from bids_spatial.geometry.volume import Volume
from bids_spatial.models import prediction as models
from bids_spatial.models.prediction.covariates import Covariates
from bids_spatial.models.prediction.posterior import DEFAULT_SWEEPS


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(ImageResult, models.Prediction):
    """The result of `BspmModel.predict`: (subjects, voxels), or (voxels,) for one baseline.

    Attributes
    ----------
    mean : the expected follow-up
    lower, upper : the limits of its interval
    """

    def _maps(self) -> Mapping[str, Any]:
        return {"mean": self.mean, "lower": self.lower, "upper": self.upper}

    def _summary(self) -> str:
        count = len(np.atleast_2d(self.mean))
        return f"{count} subject{'s' * (count != 1)}"


@dataclass(frozen=True, eq=False, repr=False)
class Change(ImageResult, models.Change):
    __doc__ = models.Change.__doc__

    def _maps(self) -> Mapping[str, Any]:
        return {"z": self.z, "p_fwe": self.p_fwe}

    def _summary(self) -> str:
        found = f"{np.sum(self.p_fwe <= 0.05):,} at family-wise p <= 0.05"
        return f"{found}, noise ratio {self.noise_ratio:.2f}"


@dataclass(frozen=True, eq=False, repr=False)
class BspmModel(ImageResult, models.BspmModel):
    """The result of `fit_bspm` or `load_bspm`. It holds no individual's data.

    Attributes
    ----------
    mask, regions : the voxels, in the order of ``volume[mask]``, and their (voxels,) labels
    n_subjects, covariates : how many it was fitted to, and the names that `predict` needs
    group_mean : (2, voxels) the training subjects' means, at baseline and at follow-up
    parameters : for each region, its variances, their correlation, and the ``persistence`` of a
        subject's offset
    effects : the covariates' effects, by session and region
    posterior : all estimates of the published hierarchy
    """

    @property
    def parameters(self) -> pd.DataFrame:
        return with_names(super().parameters, self._names)

    @public
    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Give the correlations between regions, with credible limits at a ``level``.

        Returns
        -------
        A row for each ``session`` (0, 1), ``region_a`` and ``region_b``, with the ``correlation``
        and its ``lower`` and ``upper`` limits, which take the posterior of Fisher's z as normal.

        Examples
        --------
        >>> table = bs.load_bspm("model.npz").correlations(0.9)
        """
        return super().correlations(level)

    @public
    def predict(
        self,
        baseline: Images,
        covariates: Covariates = None,
        level: float = 0.95,
        *,
        published: bool = False,
        covered: "Images | None" = None,
    ) -> Prediction:
        """Predict follow-up maps.

        Parameters
        ----------
        baseline : an image, or a list of them, on the model's grid; or (subjects, voxels), or
            (voxels,) for one subject
        covariates : as for `fit_bspm`, but a single value is the baseline's. A follow-up value
            that is not given, or NaN, is taken to be the baseline's plus the training subjects'
            mean change, and the limits widen by what that leaves unknown.
        level : the share of voxels that the limits should hold
        published : give the paper's prediction, whose limits hold fewer voxels than ``level``
        covered : a mask or (voxels,) booleans, where the baselines lack part of the model's mask
            (default for images: where all have data). Results are NaN elsewhere.

        Returns
        -------
        `Prediction`

        Examples
        --------
        >>> prediction = bs.load_bspm("model.npz").predict(maps[9][0])
        >>> prediction.to_image("mean").to_filename("expected.nii.gz")
        """
        (values,), known, masker = self._read({"baseline": baseline}, covered)
        result = super().predict(values, covariates, level, published=published, covered=known)
        return Prediction._wrap(result, masker)

    @public
    def detect_change(
        self,
        baseline: Images,
        follow_up: Images,
        covariates: Covariates = None,
        *,
        covered: "Images | None" = None,
    ) -> Change:
        """Test where one subject's follow-up differs from its prediction, with family-wise p.

        Parameters
        ----------
        baseline, follow_up : images or (voxels,), of a subject whom the model was not fitted to
        covariates, covered : as for `predict`

        Returns
        -------
        `Change`

        References
        ----------
        Crawford and Howell (1998).

        Examples
        --------
        >>> change = bs.load_bspm("model.npz").detect_change(*maps[9])
        >>> change.to_image("p_fwe").to_filename("change.nii.gz")
        """
        given = {"baseline": baseline, "follow_up": follow_up}
        (first, second), known, masker = self._read(given, covered)
        return Change._wrap(super().detect_change(first, second, covariates, covered=known), masker)

    def _read(self, given: Mapping[str, Any], covered: Any) -> tuple[list[Any], Any, Masker]:
        """Give each argument as an array, the voxels that they cover, and the kind of image."""
        masker, arrays, read = cast(Masker, self._masker), [], []
        for name, maps in given.items():
            if holds_images(maps):
                images = open_images(maps, name)
                first = first_of(images)
                masker = replace(masker.located_by(first), poly_mesh=first.poly_mesh)
                rows = np.array(list(iter_maps(images, masker, "the model")))
                if not is_image(maps) and len(rows) != len(maps):
                    raise BadDataError(f"{name} must list one map for each subject, not several.")
                read.append(rows)
                maps = rows[0] if is_image(maps) and len(rows) == 1 else rows
            arrays.append(maps)
        if is_image(covered) or np.ndim(covered) == 3:
            covered = masker.read_mask(covered, "covered")[masker.domain.mask]
        elif covered is None and read and not (known := complete_elements(np.vstack(read))).all():
            covered = known
        return arrays, covered, masker

    def _maps(self) -> Mapping[str, Any]:
        table, index = self.parameters, np.unique(self.regions, return_inverse=True)[1]
        painted = {name: table[name].to_numpy()[index] for name in ("temporal_corr", "persistence")}
        return {"region": self.regions, "group_mean": self.group_mean, **painted}

    def _summary(self) -> str:
        covariates = f", covariates {', '.join(self.covariates)}" if self.covariates else ""
        return f"{self.n_subjects} subjects, {len(np.unique(self.regions))} regions{covariates}"


@public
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
    data, masker = group_maps(maps, mask, mesh, 1, affine, voxel_size)
    if masker is None:
        raise BadDataError("An array needs a mask. Give one, or give the maps as images.")
    labels, names, masker = read_regions(regions, masker)
    masker.require_size("BSPM")
    if holds_images(maps) and not (keep := complete_elements(data)).all():
        data, labels, masker = data[..., keep], labels[keep], masker.subset(keep)
    model = models.fit_bspm(
        data,
        masker.domain,
        labels,
        covariates,
        seed,
        cross_borders=cross_borders,
        max_sweeps=max_sweeps,
    )
    return BspmModel._wrap(model, masker, _names=names)


@public
def save_bspm(
    model: models.BspmModel,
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
    if masker := getattr(model, "_masker", None):
        space = space or masker.space
        if affine is None and masker.placed and isinstance(masker.grid, Grid):
            affine = masker.grid.affine
    origin = Origin(
        affine=None if affine is None else as_affine(affine).tolist(),
        entities={"space": space} if space else {},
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
    model, origin = load_with_origin(Path(path))
    domain = cast(ImageDomain, model.domain)
    if origin.affine:
        domain = Volume.from_mask(domain.mask, np.array(origin.affine))
    placed = bool(origin.affine) or not isinstance(domain, Volume)
    return BspmModel._wrap(model, Masker(domain, placed, origin.entities.get("space")))
