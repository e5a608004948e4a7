"""One subject's activation map, from a fitted nilearn model or from a z map."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.first_level import has_series, refit
from bids_spatial.api.images import Images, holds_images, open_image
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.smoothing import CLASS_NAMES
from bids_spatial.api.stacking import stack
from bids_spatial.errors import BadDataError, warn
from bids_spatial.inference.activation import Activation
from bids_spatial.inference.clusters import describe_clusters, label_clusters
from bids_spatial.inference.empirical_null import detect_without_residuals
from bids_spatial.inference.shared_noise import detect_with_residuals


@dataclass(frozen=True, eq=False, repr=False)
class ActivationMap(ImageResult):
    """The result of `detect_activation`. Each map is (voxels,), within the mask.

    ``to_image("classes")`` is the command's ``desc-activation`` map: 0 null, 1 activated and
    2 deactivated. ``to_image("thresholded")`` is z within it.

    Attributes
    ----------
    z : the unsmoothed z map
    statistic : z without the noise that voxels share, and with the support of the neighbours
    q, p_fwe : the lowest false discovery rate at which a voxel is found, and its family-wise p
    probability : Pr(non-null | data)
    fdr : the false discovery rate of the classes and the clusters
    null : ``measured`` from residuals, or ``approximate``, from the map alone
    clusters : a row for each cluster, the largest first, with its peak and its lowest q and p
    """

    _estimate: Activation
    z: np.ndarray
    fdr: float
    null: str
    clusters: pd.DataFrame = field(repr=False)

    statistic = Held[np.ndarray]()
    q = Held[np.ndarray]()
    p_fwe = Held[np.ndarray]()
    probability = Held[np.ndarray]()

    def classes(self, fdr: float | None = None) -> np.ndarray:
        """Give 0 for null, 1 for activated and 2 for deactivated, by default at ``self.fdr``.

        Returns
        -------
        A (voxels,) array.

        Examples
        --------
        >>> found = bs.detect_activation("z.nii.gz")
        >>> stricter = found.to_image(found.classes(0.01))
        """
        return self._estimate.classes(self.fdr if fdr is None else fdr)

    def signs(self, fdr: float | None = None) -> np.ndarray:
        """Give `classes` as 0, 1 and -1.

        Returns
        -------
        A (voxels,) array.

        Examples
        --------
        >>> found = bs.detect_activation("z.nii.gz")
        >>> signed = found.to_image(found.signs())
        """
        return self._estimate.signs(self.fdr if fdr is None else fdr)

    def _maps(self) -> Mapping[str, Any]:
        classes = self.classes()
        own = {
            name: getattr(self, name) for name in ("z", "q", "p_fwe", "probability", "statistic")
        }
        return {"classes": classes, "thresholded": self.z * (classes > 0), **own}

    def _summary(self) -> str:
        counts = (f"{np.sum(self.classes() == n):,} {name}" for n, name in CLASS_NAMES.items())
        return f"{', '.join(counts)} at FDR {self.fdr:g}, {self.null} null"


@public
def detect_activation(
    source: Any,
    contrast: str | np.ndarray | Sequence[Any] | None = None,
    run_imgs: "Images | None" = None,
    *,
    fdr: float = 0.05,
    mask: "Images | None" = None,
    mesh: Any = None,
    sample_masks: Any = None,
    t_r: float | None = None,
    seed: int = 0,
) -> ActivationMap:
    """Find one subject's active voxels, pooling weak activation and keeping strong edges sharp.

    Given a model and its runs, this fits the model's design matrices again, within its mask, as
    the command would: unsmoothed, with AR(p) noise, and against a null from the residuals.

    Parameters
    ----------
    source : a fitted nilearn ``FirstLevelModel``; or an unsmoothed z map, whose null is approximate
    contrast : a t contrast, as for the model's ``compute_contrast``
    run_imgs : the runs that the model was fitted to. A model made with ``minimize_memory=False``
        holds them; any other gets an approximate null without them, and a warning.
    fdr : the two-sided false discovery rate
    mask : the voxels to test (default: the model's, or those of the map that have data)
    mesh : of CIFTI or GIFTI data: ``(left, right)`` midthickness surfaces, or a template's name
    sample_masks : as given to the model's ``fit``
    t_r : the repetition time in seconds, if neither the model nor its designs' index gives it
    seed : of the null maps

    Returns
    -------
    `ActivationMap`

    References
    ----------
    Worsley et al. (2002); Fan et al. (2012); for the approximate null, Efron (2004).

    Examples
    --------
    >>> from nilearn.glm.first_level import FirstLevelModel
    >>> model = FirstLevelModel(t_r=2).fit("bold.nii.gz", "events.tsv")
    >>> found = bs.detect_activation(model, "task", "bold.nii.gz")
    >>> found.to_image("thresholded").to_filename("activation.nii.gz")
    >>> peaks = bs.detect_activation("z.nii.gz").clusters
    """
    if not 0 < fdr < 1:
        raise BadDataError(f"fdr must lie between 0 and 1, not {fdr}.")
    if holds_images(source):
        if contrast is not None or run_imgs is not None:
            raise BadDataError("contrast and run_imgs go with a FirstLevelModel, not with a map.")
        return _of_map(source, mask, mesh, fdr, seed)
    if not hasattr(source, "design_matrices_"):
        raise TypeError(
            "source must be a fitted FirstLevelModel, or a z map as a path or an image, not "
            f"{'an unfitted ' * hasattr(source, 'fit')}{type(source).__name__}."
        )
    if contrast is None:
        names = ", ".join(map(str, source.design_matrices_[0].columns))
        raise BadDataError(f"Give a contrast of the model's columns: {names}.")
    if run_imgs is None and not has_series(source):
        warn(
            "The model has kept no time series, so the null is estimated from its z map, and the "
            "error rates are approximate. Give run_imgs for a measured null, which finds more."
        )
        return _of_map(source.compute_contrast(contrast, "t"), mask, mesh, fdr, seed)
    z, null, masker = refit(source, contrast, run_imgs, mask, sample_masks, t_r, seed)
    return _result(detect_with_residuals(z, null, masker.domain), z, masker, fdr, "measured")


def _of_map(given: Any, mask: Any, mesh: Any, fdr: float, seed: int) -> ActivationMap:
    image = open_image(given, "source")
    if image.count != 1:
        raise BadDataError(f"{image.name} holds {image.count} maps, where one z map is needed.")
    masker = Masker.around(image, mesh)
    (z,), masker = stack([image], masker if mask is None else masker.within(mask), coverage=1)
    return _result(detect_without_residuals(z, masker.domain, seed), z, masker, fdr, "approximate")


def _result(
    tests: Activation, z: np.ndarray, masker: Masker, fdr: float, null: str
) -> ActivationMap:
    labels = label_clusters(tests.signs(fdr), masker.domain.graph())
    table = describe_clusters(labels, z, masker.domain).join(tests.lowest_in(labels))
    table = table.drop(columns="element").reset_index(drop=True)
    return ActivationMap(tests, z, fdr, null, table, _masker=masker, _names=CLASS_NAMES)
