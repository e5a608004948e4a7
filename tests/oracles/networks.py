"""Literal, dense versions of the network statistics, and made-up studies to try them on."""

import warnings

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from bids_spatial.errors import ConvergenceWarning
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.networks.autocorrelation import moran
from bids_spatial.models.networks.excess import NetworkTest
from bids_spatial.models.networks.ica import (
    count_components,
    independent_components,
    leading_components,
    strongest_component,
)
from bids_spatial.models.networks.series import SeriesTest


def dense_moran(values, labels):
    """Equation 3.3 with W written out; (features, voxels) values take its Kronecker form."""
    values = np.atleast_2d(values)
    weights = np.equal.outer(labels, labels) - np.eye(len(labels))
    z = (values - values.mean(axis=1, keepdims=True)).T.ravel()
    return len(labels) / weights.sum() * (z @ np.kron(weights, np.eye(len(values))) @ z) / (z @ z)


def esda_moran(values, labels):
    """PySAL's result, with binary block weights."""
    from esda import Moran
    from libpysal.weights import block_weights

    weights = block_weights(labels, silence_warnings=True)
    return Moran(values, weights, transformation="B", permutations=0)


def brain_mask(shape):
    """An ellipsoid with a hollow and a cleft; for a shape of one slice, a cut through it."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n + 2)[1:-1] for n in shape), indexing="ij")
    hollow = (x / 0.25) ** 2 + (y / 0.4) ** 2 + (z / 0.3) ** 2 < 1
    return (x**2 + y**2 + z**2 < 0.9) & ~hollow & ~((np.abs(x) < 0.07) & (y > 0.6))


def parcels(rng, mask, count, pieces=1):
    """(voxels,) labels from 1 of ``count`` networks, each of some compact pieces."""
    points = np.argwhere(mask)
    sites = rng.choice(points, count * pieces, replace=False)
    return 1 + cdist(points, sites).argmin(axis=1) % count


def arbitrary_parcels(rng, points, kind, count):
    """(points,) labels that know nothing of the data: ``compact``, ``scattered`` or ``mirrored``.

    The last two deal out 2 to 14 pieces to each network, as Schaefer's 100 parcels form 7.
    """
    if kind == "mirrored":
        points = np.column_stack([np.abs(points[:, 0]), points[:, 1:]])
    pieces = 1 if kind == "compact" else rng.integers(2, 15)
    sites = rng.choice(points, count * pieces, replace=False)
    return 1 + KDTree(sites).query(points)[1] % count


def smooth_noise(rng, mask, leading, sd=1.5):
    """(*leading, voxels) noise of unit variance, from a kernel of ``sd`` voxels on each axis."""
    sd = np.where(np.array(mask.shape) > 1, sd, 0)
    pad = np.ceil(2 * sd).astype(int)
    white = rng.standard_normal((*leading, *(mask.shape + 2 * pad)), dtype=np.float32)
    field = gaussian_filter(white, sd, axes=(-3, -2, -1), mode="wrap", truncate=3)
    inside = field[..., *(np.argwhere(mask) + pad).T]
    return inside / inside.std()


def uneven_noise(rng, mask, leading):
    """Noise that is nearly white in some places and very smooth in others, alike in all maps."""
    share = 1 / (1 + np.exp(-3 * smooth_noise(rng, mask, (), 4)))
    rough, smooth = (smooth_noise(rng, mask, leading, sd) for sd in (0.6, 2.2))
    return np.sqrt(share) * smooth + np.sqrt(1 - share) * rough


def homotopic_noise(rng, mask, leading):
    """Smooth noise that correlates by 0.8 with its mirror image, in a symmetric mask."""
    noise, index = smooth_noise(rng, mask, leading), np.zeros(mask.shape, int)
    index[mask] = np.arange(mask.sum())
    return (2 * noise + noise[..., index[::-1][mask]]) / np.sqrt(5)


def planted(rng, labels, leading):
    """(*leading, voxels) values that are one standard normal draw throughout each network."""
    return rng.standard_normal((*leading, labels.max()))[..., labels - 1]


def resting_study(scans, mask, labels=None, seed=0, moves=199):
    """Take (subjects, volumes, voxels) series the way of the group level, without its files.

    Gives the labels, the calibrated p and the published p.
    """
    learned = labels is None
    training, tested = (scans[: len(scans) // 2], scans[len(scans) // 2 :])
    if learned:
        basis = leading_components(np.vstack(training), 100)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # noise has no components to find
            maps = independent_components(basis, count_components(basis), seed)
        labels = strongest_component(maps)
    else:
        training = tested = scans
    test = SeriesTest(NetworkTest(Volume.from_mask(mask), labels, moves, seed), len(tested))
    for subject, series in enumerate(tested):
        test.add(subject, series)
    result = test.result()
    return labels, result.p, moran(np.vstack(training), labels).p_published


def separated_clusters(rng, count, features, voxels):
    """(features, voxels) unit noise about centres at least 10 apart, and the labels."""
    centres = rng.normal(size=(count, features))
    centres *= 10 / pdist(centres).min()
    labels = rng.choice(count, voxels, p=rng.dirichlet(np.full(count, 8)))
    return (centres[labels] + rng.normal(size=(voxels, features))).T, labels


def moran_by_rho(rng, rhos):
    """I of equation 3.9, with the thesis's 29 clusters of 9,919 voxels.

    Its variances are not printed: cluster means have twice the noise's spread here.
    """
    labels = rng.integers(0, 29, 9919)
    means = rng.normal(size=29)
    means = 50 + 10 * (means - means.mean()) / means.std()
    maps = ((1 - rho) * 50 + rho * means[labels] + rng.normal(0, 5, 9919) for rho in rhos)
    return np.array([moran(values, labels).statistic for values in maps])
