"""Two-session studies as arrays, with known truth, for checking predictions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import cg

from bids_spatial.geometry.volume import Lattice


@dataclass(frozen=True, eq=False)
class PairedStudy:
    """Baseline and follow-up maps, and what made them.

    Attributes
    ----------
    maps : (subjects, 2, voxels) float32
    regions : (voxels,) labels from 1
    covariates : (subjects, columns)
    effects : (2, columns, regions) of the covariates
    correlation : (regions, regions) of subjects' regional offsets, in either session
    """

    maps: np.ndarray
    mask: np.ndarray
    regions: np.ndarray
    covariates: np.ndarray
    effects: np.ndarray
    correlation: np.ndarray


def compact_regions(shape: tuple[int, int, int], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give an ellipsoidal mask, and (voxels,) labels of ``count`` compact, unequal regions."""
    centred = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape - 0.5
    mask = (centred**2).sum(axis=-1) <= 0.25
    points = centred[mask]
    centres = points[np.random.default_rng(0).choice(len(points), count, replace=False)]
    return mask, 1 + ((points[:, None] - centres) ** 2).sum(axis=-1).argmin(axis=1)


def from_bspm(
    mask: np.ndarray,
    regions: np.ndarray,
    noise: np.ndarray,
    *,
    subjects: int = 15,
    rho: float = 0.9,
    field_covariance: tuple[tuple[float, float], ...] = ((400, 200), (200, 400)),
    columns: int = 2,
    seed: int = 0,
) -> PairedStudy:
    """Draw from BSPM's own hierarchy, with (regions, 2, 2) ``noise`` as Z_g."""
    rng = np.random.default_rng(seed)
    count, index = len(noise), regions - 1
    field = _car_fields(rng, Lattice.from_mask(mask, 26, regions).adjacency, rho)
    mean = rng.normal(100, 10, (2, count))[:, index] + rng.normal(0, 0.5, field.shape)
    mean += np.linalg.cholesky(field_covariance) @ field
    correlation = _network_correlation(count)
    covariates = rng.standard_normal((subjects, columns))
    effects = rng.normal(0, 2, (2, columns, count))
    offsets = 3 * rng.multivariate_normal(np.zeros(count), correlation, (subjects, 2))
    offsets += np.einsum("iq,jqg->ijg", covariates, effects)
    roots = np.linalg.cholesky(noise)[index]
    errors = np.einsum("vjk,ikv->ijv", roots, rng.standard_normal((subjects, *mean.shape)))
    maps = (mean + offsets[..., index] + errors).astype(np.float32)
    return PairedStudy(maps, mask, regions, covariates, effects, correlation)


def pet_like(
    mask: np.ndarray,
    regions: np.ndarray,
    *,
    subjects: int = 73,
    persistence: float = 0.9,
    seed: int = 0,
) -> PairedStudy:
    """Simulate glucose uptake around 1, at two visits, with a decline in between.

    Subjects have regional offsets that correlate within three networks, and by ``persistence``
    across visits, and a smooth pattern of their own. Each scan adds smooth noise whose size
    varies over the brain. The covariates stand for age and a symptom score.
    """
    rng = np.random.default_rng(seed)
    count, index = int(regions.max()), regions - 1

    def smooth(sigma: float) -> np.ndarray:
        values = gaussian_filter(rng.standard_normal(mask.shape), sigma, mode="wrap")[mask]
        return (values - values.mean()) / values.std()

    anatomy = 1 + rng.normal(0, 0.08, count)[index] + 0.1 * smooth(1.5)
    mean = np.array([anatomy, anatomy - 0.03 - 0.02 * smooth(3)])
    noise_size = 0.045 * np.exp(0.3 * smooth(3))
    correlation = _network_correlation(count)
    covariates = rng.standard_normal((subjects, 2))
    first = rng.normal(-0.01, 0.01, (2, count))
    effects = np.array([first, first + rng.normal(-0.008, 0.004, (2, count))])
    offsets = 0.07 * rng.multivariate_normal(np.zeros(count), correlation, (subjects, 2))
    offsets[:, 1] = persistence * offsets[:, 0] + np.sqrt(1 - persistence**2) * offsets[:, 1]
    offsets += np.einsum("iq,jqg->ijg", covariates, effects)
    maps = np.empty((subjects, *mean.shape), np.float32)
    for subject, offset in enumerate(offsets):
        scans = noise_size * np.array([smooth(0.8), smooth(0.8)])
        maps[subject] = mean + offset[:, index] + 0.04 * smooth(1.2) + scans
    return PairedStudy(maps, mask, regions, covariates, effects, correlation)


def _network_correlation(count: int) -> np.ndarray:
    """0.7 between regions of one network, and 0.1 otherwise."""
    network = np.arange(count) % 3
    return 0.1 + 0.6 * (network[:, None] == network) + 0.3 * np.eye(count)


def _car_fields(rng: np.random.Generator, adjacency: sparse.csr_array, rho: float) -> np.ndarray:
    """Draw (2, voxels) fields of precision D - rho W, by solving for noise of that covariance."""
    degree = adjacency.sum(axis=1)
    first, second = sparse.triu(adjacency).nonzero()
    precision = sparse.diags_array(np.maximum(degree, 1.0)) - rho * adjacency
    fields = []
    for _ in range(2):
        on_edges = np.sqrt(rho) * rng.standard_normal(len(first))
        noise = np.sqrt((1 - rho) * degree) * rng.standard_normal(len(degree))
        noise += np.bincount(first, on_edges, len(degree))
        noise -= np.bincount(second, on_edges, len(degree))
        fields.append(cg(precision, noise, rtol=1e-8)[0])
    return np.array(fields)
