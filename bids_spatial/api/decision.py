"""Classify the voxels of a smoothed map, and tabulate the clusters of its classes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.activation import ActivationMap
from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import public
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.api.smoothing import SmoothFit, Whole
from bids_spatial.derivatives.outputs.smoothing import CLASS_NAMES
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.activation import Activation
from bids_spatial.inference.neighbourhoods import USUAL_VOXEL_MM
from bids_spatial.models import smoothing as models


@dataclass(frozen=True, eq=False, repr=False)
class Decision(ImageResult):
    """The result of `decide`, shaped as the fit's maps are.

    ``to_image("thresholded")`` is the smoothed map within the classes.

    Attributes
    ----------
    classes : 0 null, 1 activated, 2 deactivated
    probability : Pr(non-null | data)
    threshold : what the rule's measure had to reach
    false_discovery_rate, false_negative_rate, expected_misses : the errors to expect
    clusters : a row for each cluster of a class, as in `ActivationMap` but without q and p. Peaks
        are those of the smoothed map. After a joint fit, ``map`` says whose cluster it is.
    """

    _estimate: models.Decision
    _mean: np.ndarray
    _landmarks: Landmarks

    classes = Whole[np.ndarray]()
    probability = Whole[np.ndarray]()
    threshold = Held[float]()
    false_discovery_rate = Held[float]()
    false_negative_rate = Held[float]()
    expected_misses = Held[float]()

    @cached_property
    def clusters(self) -> pd.DataFrame:
        maps = self._estimate.classes, self._mean, self._estimate.probability
        if self._mean.ndim == 1:
            return self._landmarks.describe_classes(*maps)
        tables = map(self._landmarks.describe_classes, *maps)
        return pd.concat([each.assign(map=n) for n, each in enumerate(tables)], ignore_index=True)

    def _maps(self) -> Mapping[str, Any]:
        own = self._estimate
        thresholded = self._mean * (own.classes > 0)
        return {"classes": own.classes, "probability": own.probability, "thresholded": thresholded}

    def _summary(self) -> str:
        counts = (f"{np.sum(self.classes == n):,} {name}" for n, name in CLASS_NAMES.items())
        return f"{', '.join(counts)}, expected FDR {self.false_discovery_rate:.2f}"


def decision_of(
    fit: models.SmoothFit, rule: str, tests: Activation | None, landmarks: Landmarks, **losses: Any
) -> Decision:
    """Give one rule's result, both to `decide` and to the command."""
    estimate = models.decide(fit, rule, tests, **losses)
    return Decision(estimate, fit.mean, landmarks, _masker=landmarks.masker, _names=CLASS_NAMES)


@public
def decide(
    fit: SmoothFit,
    rule: str = "calibrated",
    *,
    k1: float = 12.0,
    k2: float = 1.0,
    t: float = 1.0,
    quantile: float = 1.0,
    tests: ActivationMap | None = None,
    fdr: float = 0.05,
    atlas: Any = None,
    lesion: Any = None,
    segmentation: Any = None,
    space: str | None = None,
) -> Decision:
    """Flag the voxels whose measure reaches (1 + k2 + t) / (2 + k1 + k2), where misses cost most.

    Parameters
    ----------
    fit : from `smooth`
    rule : ``calibrated`` measures Pr(non-null | data). ``published`` measures abs(mean / sd)
        against its largest value, and so flags something in any map.
    k1, k2, t : the losses of a miss, of a false alarm, and of any flag
    quantile : the published rule's reference, where 1 is the maximum
    tests, fdr : unless the smoother has a probability of its own, it comes from ``tests``, the
        `detect_activation` of the unsmoothed map, and the calibrated classes contain what that
        finds at ``fdr``. By default the null is estimated from the map itself.
    atlas, lesion, segmentation, space : name and measure the clusters, as in `detect_activation`

    Returns
    -------
    `Decision`: the classes, with their clusters, probabilities and expected error rates.

    References
    ----------
    Liu (2016), section 2.2.3; Efron (2004).

    Examples
    --------
    >>> decision = bs.decide(bs.smooth("z.nii.gz", method="gaussian"), k1=25)
    >>> decision.to_image("classes").to_filename("classes.nii.gz")
    """
    if not isinstance(fit, SmoothFit) or fit._masker is None:
        raise TypeError(f"fit must be a result of smooth, not {type(fit).__name__}.")
    landmarks = Landmarks.read(fit._masker, atlas, segmentation, lesion, space)
    own, estimate = None if tests is None else _tests_within(tests, fit._masker), fit._estimate
    if not fit._masker.sized:  # neighbourhoods are then counted in voxels, as those of a usual scan
        domain = Volume.from_mask(estimate.domain.mask, voxel_size=USUAL_VOXEL_MM)
        estimate = replace(estimate, domain=domain)
    losses = {"k1": k1, "k2": k2, "t": t, "quantile": quantile, "fdr": fdr}
    return decision_of(estimate, rule, own, landmarks, **losses)


def classify(fit: SmoothFit, rule: str = "calibrated", **losses: Any) -> np.ndarray:
    """Give only the classes of `decide`, which has the arguments and the references.

    Returns
    -------
    An array shaped as ``fit.mean``: 0 null, 1 activated, 2 deactivated.

    Examples
    --------
    >>> fit = bs.smooth("z.nii.gz", method="gaussian")
    >>> image = fit.to_image(bs.classify(fit, rule="published"))
    """
    return decide(fit, rule, **losses).classes


def _tests_within(found: ActivationMap, masker: Masker) -> Activation:
    if not isinstance(found, ActivationMap):
        raise TypeError(f"tests must be a result of detect_activation, not {type(found).__name__}.")
    if found.f is not None:
        raise BadDataError("tests must be of a t contrast, since an F contrast has no sign.")
    domain, tested = masker.domain, found._landmarks.masker.domain
    if not masker.placed and domain.grid.shape == tested.grid.shape:
        domain = replace(tested, mask=domain.mask)
    if (
        not domain.grid.same_voxels(tested.grid)
        or (places := domain.positions_in(tested)).min() < 0
    ):
        raise BadDataError("tests lacks some voxels of the fit. Give both the same map and mask.")
    return Activation(*(each[places] for each in vars(found._estimate.tests).values()))
