"""Autoregressive models of the noise, and the filters that whiten it.

Voxels with like autocorrelation share one model. Averaging over them affords a high order, which
short repetition times need, and lets them be fitted by one product of matrices.
"""

import numpy as np
from scipy import sparse

MEMORY_SECONDS = 24.0
"""What the lags span: a haemodynamic response. Real runs were whitened less well by 6 or 16 s."""
SMOOTHING_FWHM = 16.0
"""In mm, of the autocorrelations. Over less, the model adapts to chance blobs of slow noise in the
residuals. That flattens them in the null maps, but not in the contrast's own map."""
_DOF_PER_LAG = 8
_MAX_SPLITS, _MIN_GROUP = 5, 32  # at most 32 groups; more of them sort voxels by chance
_BIAS_STEPS = 8
_MAX_PARTIAL = 0.98  # partial autocorrelations below 1 keep a model stationary


def ar_order(repetition_time: float, dof: int) -> int:
    """Give the number of lags, which is lower in a run too short to estimate them all."""
    return max(min(int(np.ceil(MEMORY_SECONDS / repetition_time)), dof // _DOF_PER_LAG), 1)


def autocorrelation(residuals: np.ndarray, volumes: np.ndarray, order: int) -> np.ndarray:
    """Give (order + 1, voxels) lagged sums of products over the sum of squares.

    ``volumes`` numbers the rows of the (rows, voxels) residuals, so a gap counts as time.
    """
    spread = np.zeros((volumes[-1] + 1, residuals.shape[1]), np.float32)
    spread[volumes] = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    lags = range(order + 1)
    return np.array([np.einsum("tv,tv->v", spread[n:], spread[: len(spread) - n]) for n in lags])


def group_voxels(values: np.ndarray, splits: int = _MAX_SPLITS) -> list[np.ndarray]:
    """Halve (lags, voxels) values along their first principal axis, again and again."""
    if not splits or values.shape[1] < 2 * _MIN_GROUP:
        return [np.arange(values.shape[1])]
    axis = np.linalg.eigh(np.atleast_2d(np.cov(values)))[1][:, -1]
    order = np.argsort(np.copysign(1, axis.sum()) * axis @ values, kind="stable")
    halves = map(np.sort, np.array_split(order, 2))
    return [half[part] for half in halves for part in group_voxels(values[:, half], splits - 1)]


def residual_bias(basis: np.ndarray, volumes: np.ndarray, order: int) -> np.ndarray:
    """Give the matrix from the noise's autocovariance to the residuals' expected lagged sums.

    It is M of Worsley et al. (2002), with a column for every lag of the run. ``basis`` is
    orthonormal, and spans the design.
    """
    length = volumes[-1] + 1
    spread, residual = np.zeros((length, basis.shape[1])), np.zeros((length, length))
    spread[volumes], residual[volumes, volumes] = basis, 1
    residual -= spread @ spread.T
    lags = np.abs(volumes[:, None] - volumes).ravel()
    rows = []
    for lag in range(order + 1):
        shifted = np.pad(residual[lag:], ((0, lag), (0, 0)))[np.ix_(volumes, volumes)]
        rows.append(np.bincount(lags, (shifted - basis @ (basis.T @ shifted)).ravel(), length))
    return np.array(rows)


def leverage(
    basis: np.ndarray, directions: np.ndarray, volumes: np.ndarray, order: int
) -> np.ndarray:
    """Give the weight that each of (rows, count) directions in the design would have in the noise
    model's estimate of its variance, beside a weight of 1 for all the residuals.

    It is high at frequencies of which the design leaves little. The model is taken as linear in the
    lagged products, whose information is tr(R A R B) for residual projection R and lags A and B.
    """
    length, rank = volumes[-1] + 1, basis.shape[1]
    columns = np.hstack([basis, directions / np.linalg.norm(directions, axis=0).clip(1e-300)])
    spread = np.zeros((length + 2 * order, columns.shape[1] + 1))
    spread[volumes + order] = np.column_stack([columns, np.ones(len(volumes))])
    lags = np.arange(order + 1)[:, None]
    lagged = spread[volumes + order + lags] + spread[volumes + order - lags]
    pairs = lagged[..., -1].sum(axis=1) * np.where(lags[:, 0], 1, 2)
    outer = lagged[..., :rank].reshape(order + 1, -1)
    inner = (basis.T @ lagged[..., :rank]).reshape(order + 1, -1)
    information = np.diag(pairs) - 2 * outer @ outer.T + inner @ inner.T
    own = np.einsum("ltc,tc->lc", lagged[..., rank:-1], columns[:, rank:])
    return np.einsum("lc,lc->c", own, np.linalg.pinv(information, hermitian=True) @ own)


def unbiased_autocorrelation(observed: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Find the AR models whose residuals would show the (order + 1, groups) autocorrelations.

    Gives their own, as (every lag, groups).
    """
    model = _extend(observed, bias.shape[1])
    for _ in range(_BIAS_STEPS):
        expected = bias @ model
        model = _extend(model[: len(observed)] + observed - expected / expected[0], len(model))
    return model


def _extend(start: np.ndarray, length: int) -> np.ndarray:
    """Continue autocorrelations as those of a stationary AR model, by Levinson's recursion."""
    full = np.ones((length, start.shape[1]))
    weights, variance = np.empty((0, start.shape[1])), 1.0
    for lag in range(1, length):
        full[lag] = np.einsum("lg,lg->g", weights[::-1], full[lag - len(weights) : lag])
        if lag < len(start):
            partial = np.clip((start[lag] - full[lag]) / variance, -_MAX_PARTIAL, _MAX_PARTIAL)
            full[lag] += partial * variance
            weights = np.vstack([weights - partial * weights[::-1], partial])
            variance = variance * (1 - partial**2)
    return full


def whitening_filters(
    models: np.ndarray, volumes: np.ndarray, order: int
) -> list[sparse.csr_array]:
    """Give a (rows, rows) filter for each of (every lag, groups) autocorrelations.

    Each row is predicted from the ``order`` rows before it, at their true distances in time, and
    scaled by the error of that prediction. Without gaps this is exact.
    """
    rows = np.arange(len(volumes))[:, None] - np.arange(order + 1)
    known = rows >= 0
    ages = np.where(known, volumes[:, None] - volumes[np.maximum(rows, 0)], -1)
    patterns, which = np.unique(ages, axis=0, return_inverse=True)
    lags = np.abs(patterns[:, :, None] - patterns[:, None]).clip(max=len(models) - 1)
    both = (patterns[:, :, None] >= 0) & (patterns[:, None] >= 0)
    identity, starts = np.eye(order + 1), np.append(0, np.cumsum(known.sum(axis=1)))
    filters = []
    for model in models.T:
        taps = np.linalg.solve(np.where(both, model[lags], identity), identity[None, :, :1])[..., 0]
        taps /= np.sqrt(taps[:, :1])
        filters.append(sparse.csr_array((taps[which.ravel()][known], rows[known], starts)))
    return filters
