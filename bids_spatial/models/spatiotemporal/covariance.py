"""The three-parameter covariance of a region, fitted without forming a matrix.

The data of a subject split into four strata: (regional mean, voxel contrasts) x (session mean,
session contrasts). The model gives each stratum the variance ``phi^2 / L^2``, with
``L = 1 - rho a - xi b``. Arrays over strata end in those two axes, (2, 2).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert, orth

from bids_spatial.models.spatiotemporal.sample import Sample

_INTERACTION = np.array([1.0, -1.0, -1.0, 1.0])
# A stratum without any variation would send its precision to infinity.
_MIN_SHARE = 1e-14


@dataclass(frozen=True, eq=False)
class Covariance:
    """Many fits at once; NaN where there was nothing to fit.

    Attributes
    ----------
    precision : (..., 2, 2) ``L / phi`` of each stratum
    dimensions : (..., 2, 2) ``d`` of each stratum
    loglik : (...) the maximum of the criterion, without the term in ``ln(2 pi)``
    """

    precision: np.ndarray
    dimensions: np.ndarray
    loglik: np.ndarray

    def parameters(self) -> dict[str, np.ndarray]:
        """Give rho, xi, phi^2, and the correlations between voxels and between sessions."""
        size = self.dimensions.sum(axis=(-2, -1))
        voxel_share = self.dimensions.sum(axis=-1) / size[..., None]
        session_share = self.dimensions.sum(axis=-2) / size[..., None]
        share = self.dimensions / size[..., None, None]
        variances = self.precision**-2
        inverse_phi = (share * self.precision).sum(axis=(-2, -1))
        total = (share * variances).sum(axis=(-2, -1))
        spatial = (session_share * (variances[..., 0, :] - variances[..., 1, :])).sum(axis=-1)
        temporal = (voxel_share * (variances[..., 0] - variances[..., 1])).sum(axis=-1)
        rho = 1 - (session_share * self.precision[..., 0, :]).sum(axis=-1) / inverse_phi
        xi = 1 - (voxel_share * self.precision[..., 0]).sum(axis=-1) / inverse_phi
        in_space = np.where(voxel_share[..., 1] > 0, 1.0, np.nan)
        in_time = np.where(session_share[..., 1] > 0, 1.0, np.nan)
        return {
            "rho": in_space * rho,
            "xi": in_time * xi,
            "phi2": inverse_phi**-2,
            "spatial_corr": in_space * voxel_share[..., 0] * spatial / total,
            "temporal_corr": in_time * session_share[..., 0] * temporal / total,
        }

    def session_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (..., 2) variance of a unit sum and of a unit contrast of the sessions.

        The first result is at a voxel, and the second of the regional mean.
        """
        strata, dimensions = self.precision**-2, self.dimensions[..., :1]
        voxels = dimensions.sum(axis=-2)
        return (strata * dimensions).sum(axis=-2) / voxels, strata[..., 0, :] / voxels


def stratum_dimensions(voxels: np.ndarray, sessions: int) -> np.ndarray:
    """Give the (..., 2, 2) dimensions for regions of (...) voxels."""
    in_space = np.stack([np.ones(np.shape(voxels)), voxels - 1.0], axis=-1)
    return in_space[..., None] * np.array([1.0, sessions - 1.0])


def maximise(squares: np.ndarray, dimensions: np.ndarray, replicates: np.ndarray) -> Covariance:
    """Fit the model to (..., 2, 2) residual sums of squares from (...) subjects.

    For REML, ``replicates`` is the number of subjects less the rank of their design.
    """
    dimensions = np.broadcast_to(dimensions, squares.shape)
    counts = dimensions * np.asarray(replicates)[..., None, None]
    precision = _solve(squares.reshape(-1, 4), counts.reshape(-1, 4)).reshape(squares.shape)
    loglik = (counts * np.log(precision) - precision**2 * squares / 2).sum(axis=(-2, -1))
    return Covariance(precision, dimensions, loglik)


def _stationary(multiplier: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Solve ``counts / x - squares x = +-multiplier`` in a form free of cancellation."""
    pull = multiplier[:, None] * _INTERACTION
    wide = np.sqrt(pull * pull + 4 * squares * counts) + np.abs(pull)
    return np.divide(2 * counts, wide, out=wide / (2 * squares), where=pull > 0)


def _solve(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find the (fits, 4) precisions.

    In them the likelihood is concave, and the model is one linear constraint: they have no
    space x time interaction. That interaction falls as its Lagrange multiplier grows, so
    bisection finds the one maximum, which always has every ``L > 0``.
    """
    precision, total = np.full(squares.shape, np.nan), squares.sum(axis=1, keepdims=True)
    usable = (total[:, 0] > 0) & (counts[:, 0] > 0)
    shares, counts = np.maximum(squares[usable] / total[usable], _MIN_SHARE), counts[usable]
    middle = np.zeros(len(shares))  # the multiplier's inverse hyperbolic sine, within 50 of 0
    for step in 25 / 2.0 ** np.arange(52):
        middle += step * np.sign(_stationary(np.sinh(middle), shares, counts) @ _INTERACTION)
    found = _stationary(np.sinh(middle) * (counts[:, 3] > 0), shares, counts)
    precision[usable] = np.where(counts > 0, found, 1) / np.sqrt(total[usable])
    return precision


def _strata(
    sample: Sample, subjects: np.ndarray, basis: np.ndarray, voxels: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (sessions, subjects, columns) residuals, turned so that session 0 is the mean.

    First come the voxels in pieces (tagged 1), then the regional mean as a unit vector (0).
    """
    sessions = sample.present.shape[1]
    rotation = helmert(sessions, full=True)
    total = np.zeros((sessions, len(subjects), 1))
    for _, values in sample.chunks(subjects, voxels):
        # Shifting by one subject makes a constant voxel's residuals exactly zero.
        values -= values[0].copy()
        residuals = (rotation @ values).transpose(1, 0, 2)
        residuals -= basis @ (basis.T @ residuals)
        total += residuals.sum(axis=2, keepdims=True)
        yield 1, residuals
    yield 0, total / np.sqrt(max(len(voxels), 1))


def _by_stratum(squares: np.ndarray) -> np.ndarray:
    """Turn (..., [regional mean, all voxels], sessions) sums into (..., 2, 2)."""
    strata = np.stack([squares[..., 0], squares[..., 1:].sum(axis=-1)], axis=-1)
    strata[..., 1, :] -= strata[..., 0, :]
    return np.maximum(strata, 0)


def sums_of_squares(sample: Sample, subjects: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Give the (regions, 2, 2) sums ``S`` about a design's orthonormal (subjects, rank) basis."""
    squares = np.zeros((len(sample.labels), 2, sample.present.shape[1]))
    for region, voxels in enumerate(sample.region_voxels()):
        for part, residuals in _strata(sample, subjects, basis, voxels):
            squares[region, part] += np.einsum("snv,snv->s", residuals, residuals)
    return _by_stratum(squares)


def resampled_squares(
    sample: Sample, subjects: np.ndarray, basis: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Refit the mean to resamples, given as (resamples, subjects) numbers of copies.

    Returns the (resamples, regions, 2, 2) sums of squares, and the rank of each design.
    """
    directions = np.zeros((len(counts), *basis.T.shape))
    ranks = np.zeros(len(counts), dtype=int)
    for index, root in enumerate(np.sqrt(counts)):
        weighted = orth(root[:, None] * basis, rcond=1e-8)
        ranks[index] = weighted.shape[1]
        directions[index, : ranks[index]] = weighted.T * root
    flat = directions.reshape(-1, len(subjects))
    sessions = sample.present.shape[1]
    squares = np.zeros((len(counts), len(sample.labels), 2, sessions))
    for region, voxels in enumerate(sample.region_voxels()):
        for part, residuals in _strata(sample, subjects, basis, voxels):
            fitted = _projected_squares(flat, residuals).reshape(sessions, len(counts), -1)
            own = np.einsum("snv,snv->ns", residuals, residuals)
            squares[:, region, part] += counts @ own - fitted.sum(axis=2).T
    return _by_stratum(squares), ranks


def _projected_squares(directions: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Give (sessions, directions) sums; Gram matrices pay only while subjects are few."""
    if residuals.shape[1] < len(directions):
        gram = residuals @ residuals.transpose(0, 2, 1)
        return ((directions @ gram) * directions).sum(axis=2)
    return np.square(directions @ residuals).sum(axis=2)
