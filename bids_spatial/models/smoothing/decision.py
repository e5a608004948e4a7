"""Classify voxels by the loss function of Liu (2016, section 2.2.3)."""

from dataclasses import dataclass

import numpy as np

from bids_spatial.inference.activation import Activation
from bids_spatial.inference.empirical_null import detect_without_residuals
from bids_spatial.models.smoothing.problem import SmoothFit

NULL, ACTIVATED, DEACTIVATED = 0, 1, 2

_NULL_MAPS = 39  # fewer than for a family-wise p, since only their counts are needed


@dataclass(frozen=True, eq=False)
class Decision:
    """The (elements,) classes and Pr(non-null | data), from which the expected errors come."""

    classes: np.ndarray
    probability: np.ndarray
    threshold: float

    @property
    def false_discovery_rate(self) -> float:
        """The expected share of the flagged voxels that are null."""
        flagged = self.probability[self.classes != NULL]
        return float(1 - flagged.mean()) if flagged.size else 0.0

    @property
    def expected_misses(self) -> float:
        """The expected number of non-null voxels that are not flagged."""
        return float(self.probability[self.classes == NULL].sum())

    @property
    def false_negative_rate(self) -> float:
        """The expected share of the non-null voxels that are not flagged."""
        return self.expected_misses / max(float(self.probability.sum()), 1.0)


def decide(
    fit: SmoothFit,
    rule: str,
    tests: Activation | None,
    *,
    k1: float,
    k2: float,
    t: float,
    quantile: float,
    fdr: float,
) -> Decision:
    """Classify as the public `bids_spatial.decide` describes. Liu's 1 - alpha is ``quantile``."""
    if rule not in ("calibrated", "published"):
        raise ValueError(f"rule must be 'calibrated' or 'published', not {rule!r}.")
    if not (k1 >= 0 and k2 >= 0 and t >= 0):
        raise ValueError("The losses k1, k2 and t cannot be negative.")
    if not 0 < quantile <= 1:
        raise ValueError(f"quantile must be above 0 and at most 1, not {quantile}.")
    threshold = (1 + k2 + t) / (2 + k1 + k2)
    classes = np.select([fit.mean > 0, fit.mean < 0], [ACTIVATED, DEACTIVATED])
    found, probability = np.zeros_like(classes), fit.probability
    if probability is None:
        tests = tests or approximate_tests(fit)
        found = tests.classes(fdr)
        probability = tests.probability * ((found > 0) | (tests.statistic * fit.mean > 0))
    if rule == "calibrated":
        classes = np.where(found > 0, found, classes * (probability >= threshold))
    else:
        classes *= _relative_score(fit, quantile) >= threshold
    return Decision(classes.astype(np.uint8), probability, threshold)


def approximate_tests(fit: SmoothFit) -> Activation:
    """Test the map or maps that were smoothed against a null that is estimated from them alone."""
    data = fit.data
    each = [detect_without_residuals(z, fit.domain, count=_NULL_MAPS) for z in np.atleast_2d(data)]
    fields = zip(*(vars(tests).values() for tests in each), strict=True)
    return Activation(*(np.reshape(maps, data.shape) for maps in fields))


def _relative_score(fit: SmoothFit, quantile: float) -> np.ndarray:
    strength = np.abs(fit.score)
    reference = np.quantile(strength, quantile, axis=-1, keepdims=True)
    return np.divide(strength, reference, out=np.zeros_like(strength), where=reference > 0)
