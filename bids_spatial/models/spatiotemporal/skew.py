"""The correction of the observed statistic for skewed subjects.

A sample that lacks the long tail has a mean on the other side, and too small a variance. Sign flips
are symmetric by construction, so they cannot reproduce that, and need no correction themselves.
"""

import numpy as np

from bids_spatial.models.spatiotemporal.design import ContrastDesign, indicators
from bids_spatial.models.spatiotemporal.observed import Observed, chunks
from bids_spatial.models.spatiotemporal.pooling import Pooling, add_to_patches

WIDER = 2.0
"""A third moment is noisier than a variance, so its kernel is this many times as wide."""
_UNDERSTATED = 2.0
"""A sample whose t is large for lack of the long tail also shows too little of its skewness."""


def estimate_skewness(design: ContrastDesign, observed: Observed, pooling: Pooling) -> np.ndarray:
    """Give the (estimators, live) skewness of the estimates.

    All cells are taken to share one shape of distribution, so that a small group borrows it from a
    large one. The design decides how much of it reaches an estimate: none, between equal groups.
    """
    estimators = design.estimators / np.abs(design.estimators).max()
    weights = np.sqrt(design.by_unit(np.square(estimators).T)) * np.sign(
        design.by_unit(estimators.T)
    )
    terms = weights.T * np.sqrt(observed.null_noise)
    reaching = _divide(np.sum(terms**3, axis=1), np.sum(terms**2, axis=1) ** 1.5)
    # A single row is its unit's error, whatever is estimated.
    loadings = _divide(estimators, weights[design.units].T) if design.clustered else [1.0]
    shapes = [_shape(design, observed.residuals, own, pooling) for own in loadings]
    return _UNDERSTATED * reaching[:, None] * np.array(shapes)


def _shape(
    design: ContrastDesign, values: np.ndarray, loadings: np.ndarray | float, pooling: Pooling
) -> np.ndarray:
    """Give the (live,) local skewness of the units' errors, each cell scaled to unit variance.

    The unit that adds most counts only as much as the next. One outlier is no sign of skew, and it
    lowers t already.
    """
    cells = indicators(design.cells).T
    sums = np.zeros((len(design.cells), pooling.weights.shape[0]), np.float32)
    for some in chunks(values.shape[1]):
        errors = design.by_unit((design.residuals(values[:, some]).T * loadings).T)
        spread = np.sqrt(cells @ np.square(errors) / cells.sum(axis=1, keepdims=True))
        scaled = _divide(errors, spread[design.cells]).astype(np.float32)
        add_to_patches(scaled * scaled * scaled, pooling.patch_of[some], sums)
    shares = np.sort(pooling.patch_means(sums), axis=0) / len(sums)
    total = shares.sum(axis=0)
    right, left = total - shares[-1] + shares[-2], total - shares[0] + shares[1]
    return (np.maximum(right, 0) + np.minimum(left, 0))[pooling.patch_of]


def _divide(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.divide(values, sizes, out=np.zeros(values.shape), where=sizes != 0)


def correct_for_skew(t: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Shrink t where the long tail points back to zero. It still grows without bound.

    To first order this is the transformation of Hall (1992). The other side is left alone, so the
    correction never makes a finding.
    """
    return t / np.sqrt(1 + 2 / 3 * np.maximum(-skewness * t, 0))
