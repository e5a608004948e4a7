"""Fit and test the spatio-temporal group model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, wraps
from inspect import signature
from typing import Any, Concatenate

import numpy as np
import pandas as pd

from bids_spatial.api.images import Images, is_image
from bids_spatial.api.labels import read_regions, with_names
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import Arguments, public
from bids_spatial.api.stacking import group_maps
from bids_spatial.api.wrapped import ImageResult
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.volume import Volume
from bids_spatial.models import spatiotemporal as models

_FIRST = ("effect", "z", "p_tfce", "p_fwe", "q_fdr")


@dataclass(frozen=True, eq=False, repr=False)
class SpatiotemporalTest(ImageResult, models.SpatiotemporalTest):
    __doc__ = models.SpatiotemporalTest.__doc__

    def tdp(self, voxels: Images) -> float:
        """Bound from below the share of true effects in a set of voxels.

        With 95% confidence this holds for all sets at once, so they may be chosen from the results.

        Parameters
        ----------
        voxels : a mask image, or (voxels,) booleans in the order of `voxels`

        Returns
        -------
        The true discovery proportion, from 0 to 1.

        References
        ----------
        Andreella et al. (2023).

        Examples
        --------
        >>> test = bs.fit_st(maps).test([-1, 1], n_permutations=99)
        >>> share = test.tdp(test.voxels["z"] > 2)
        """
        if self._masker and (is_image(voxels) or np.ndim(voxels) == 3):  # type: ignore[arg-type]
            voxels = self._masker.read_mask(voxels, "voxels")[self._masker.domain.mask]
        return super().tdp(np.asarray(voxels))

    def _maps(self) -> Mapping[str, Any]:
        return {name: self.voxels.get(name) for name in (*_FIRST, *self.voxels)}

    def _summary(self) -> str:
        column, method = ("p_tfce", "TFCE") if "p_tfce" in self.voxels else ("p_fwe", "maximum")
        found = f"{np.sum(self.voxels[column] <= 0.05):,} at family-wise p <= 0.05 ({method})"
        return f"{len(self.subjects)} subjects, {found if len(self.null) else 'no permutations'}"


def _on_images(
    test: Callable[Concatenate[Any, Arguments], models.SpatiotemporalTest],
) -> Callable[Concatenate[Any, Arguments], SpatiotemporalTest]:
    """Let the model's test take and give images. Its arguments and their defaults stay its own."""

    @wraps(test)
    def wrapped(fit: "SpatiotemporalFit", /, *args: Any, **kwargs: Any) -> SpatiotemporalTest:
        call = signature(test).bind(fit, *args, **kwargs)
        call.apply_defaults()
        mask, masker = call.arguments["mask"], fit._masker
        if mask is not None and masker and masker.placed:
            call.arguments["self"] = fit = fit._within(mask)
            masker = fit._masker
        elif mask is not None:
            masker = Masker.of(mask)
        # Bare arrays keep their unit of one voxel.
        if masker and (mask is not None or call.arguments["n_permutations"]):
            domain = masker.domain if masker.placed else Volume.from_mask(masker.domain.mask)
            call.arguments.update(mask=None, domain=call.arguments["domain"] or domain)
        return _described(test(*call.args, **call.kwargs), masker, fit._names)

    return public(wrapped)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpatiotemporalFit(ImageResult, models.SpatiotemporalFit):
    __doc__ = models.SpatiotemporalFit.__doc__

    _data: Any
    _regions: np.ndarray
    _refit: Callable[[Any, Any], models.SpatiotemporalFit]

    test = _on_images(models.SpatiotemporalFit.test)

    def _within(self, mask: Any) -> "SpatiotemporalFit":
        """Give the fit of the voxels in a mask, as for a small-volume correction."""
        assert self._masker
        keep = self._masker.read_mask(mask)[self._masker.domain.mask]
        if keep.all():
            return self
        if not keep.any():
            raise BadDataError("The mask holds none of the voxels that were fitted.")
        data = np.asarray(self._data)[..., keep]
        return _fit(self._refit, data, self._regions[keep], self._masker.subset(keep), self._names)

    def _maps(self) -> Mapping[str, Any]:
        index = np.unique(self._regions, return_inverse=True)[1]
        maps = {"region": self._regions.astype(int)}
        for name in ("spatial_corr", "temporal_corr"):
            by_group = self.parameters[name].to_numpy().reshape(len(self.groups), -1)[:, index]
            maps[name] = by_group[0] if len(self.groups) == 1 else by_group
        return maps

    def _summary(self) -> str:
        subjects, sessions = self._sample.present.shape
        parts = [f"{subjects} subjects x {sessions}", f"{len(self._sample.labels)} regions"]
        parts += [f"groups {', '.join(map(str, self.groups))}"] * (len(self.groups) > 1)
        parts += [f"covariates {', '.join(self.covariates)}"] * bool(self.covariates)
        return ", ".join(parts)


@public
def fit_st(
    maps: Images,
    regions: "Images | None" = None,
    groups: Any = None,
    covariates: Any = None,
    estimator: str = "reml",
    *,
    mask: "Images | None" = None,
    mesh: Any = None,
    min_voxels: int = 20,
    blocks: Any = None,
    times: Any = None,
    min_coverage: float = 0.8,
) -> SpatiotemporalFit:
    """Fit the spatio-temporal model to subjects' maps, ready for group tests. Nothing is smoothed.

    Parameters
    ----------
    maps : a list with each subject's image, or each one's list of sessions (None where absent);
        one 4-D image of subjects; or a (subjects, sessions, voxels) array, NaN where absent
    regions : an atlas, as for ``--atlas``, or (voxels,) integer labels, where 0 is a label like
        any other (default: an automatic parcellation)
    groups : (subjects,) labels, ordered naturally unless they are a pandas categorical
    covariates : a DataFrame, a mapping of names to values, or a (subjects, columns) array, whose
        columns are named ``x0``, ``x1`` and so on. Text and pandas categoricals are categories.
        A mapping's values may be (subjects, sessions). Rows go by position.
    estimator : ``reml``, or ``ml`` as in the paper
    mask : the voxels to use (default for images: those with enough coverage)
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name
    min_voxels : smaller regions get NaN parameters and regional tests; their voxels are tested
    blocks : (subjects,) labels of families or other blocks, whose members may be correlated.
        A subject without a label is related to nobody.
    times : (subjects, sessions) or (sessions,) numbers for ``test("trend")``; default: 0, 1, 2...
    min_coverage : a voxel that some maps lack is tested on the other subjects, if they are at
        least this share of all

    Returns
    -------
    `SpatiotemporalFit`, whose ``test`` gives the maps.

    References
    ----------
    Derado, Bowman and Kilts (2010).

    Examples
    --------
    >>> st = bs.fit_st(maps, "atlas.nii.gz", groups=["control", "patient"] * 5)
    >>> change = st.test([-1, 1], n_permutations=99)
    >>> change.to_image("p_tfce").to_filename("p.nii.gz")
    """
    data, masker = group_maps(maps, mask, mesh, min_coverage)
    names: Mapping[int, str] = {}
    if masker:
        regions, names, masker = read_regions(regions, masker)
    elif regions is None or is_image(regions):
        raise BadDataError("With maps as an array, give mask=, or regions as (voxels,) labels.")
    design = {"groups": groups, "covariates": covariates, "blocks": blocks, "times": times}
    settings: dict[str, Any] = {
        "estimator": estimator,
        "min_voxels": min_voxels,
        "min_coverage": min_coverage,
    }
    return _fit(partial(models.fit_st, **design, **settings), data, regions, masker, names)


def _fit(
    model: Callable[[Any, Any], models.SpatiotemporalFit],
    data: Any,
    regions: Any,
    masker: Masker | None,
    names: Mapping[int, str],
) -> SpatiotemporalFit:
    fit = model(data, regions)
    kept = {"_data": data, "_regions": np.asarray(regions), "_refit": model, "_names": names}
    return SpatiotemporalFit._wrap(
        fit, masker, parameters=with_names(fit.parameters, names), **kept
    )


def _described(
    test: models.SpatiotemporalTest, masker: Masker | None, names: Mapping[int, str]
) -> SpatiotemporalTest:
    """Name the regions, and say where each cluster peaks."""
    if masker and masker.placed and test.clusters is not None and test.tfce_clusters is not None:
        peaks = partial(_with_peaks, test.voxels, masker, names)
        test = replace(
            test,
            clusters=peaks(test.clusters, "cluster"),
            tfce_clusters=peaks(test.tfce_clusters, "tfce_cluster"),
        )
    regions = with_names(test.regions, names)
    return SpatiotemporalTest._wrap(test, masker, regions=regions, _names=names)


def _with_peaks(
    voxels: pd.DataFrame, masker: Masker, names: Mapping[int, str], table: pd.DataFrame, column: str
) -> pd.DataFrame:
    rows = voxels["z"].abs().groupby(voxels[column]).idxmax()[table["cluster"]].to_numpy(int)
    x, y, z = masker.domain.coordinates[rows].T
    at_peak = {"peak": voxels["z"].to_numpy()[rows], "region": voxels["region"].to_numpy()[rows]}
    return with_names(table.assign(x=x, y=y, z=z, **at_peak), names)
