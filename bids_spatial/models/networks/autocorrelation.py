"""Moran's I with networks for neighbourhoods, and its published test (equations 3.3 to 3.8)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.regions import Partition


def check_labels(labels: ArrayLike, voxels: int) -> Partition:
    """Index (voxels,) labels, or say why Moran's I is undefined for them."""
    labels = np.asarray(labels)
    if labels.shape != (voxels,):
        raise BadDataError(
            f"labels must have shape ({voxels},), one for each voxel, not {labels.shape}"
        )
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise BadDataError("labels hold NaN or infinity; leave those voxels out")
    partition = Partition.of(labels)
    if voxels < 4 or not 2 <= len(partition.sizes) < voxels:
        raise BadDataError(
            "Moran's I needs at least 4 voxels in 2 networks, one of them with 2 voxels; "
            f"the labels put {voxels} voxels in {len(partition.sizes)}"
        )
    return partition


def centred(values: np.ndarray) -> np.ndarray:
    """Z: a float64 copy of (features, voxels) values, less each feature's mean over voxels."""
    # Taking off one value first makes a constant feature exactly zero.
    result = np.subtract(values, values[:, :1], dtype=float)
    result -= result.mean(axis=1, keepdims=True)
    return result


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, giving NaN where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


@dataclass(frozen=True, eq=False)
class MoranResult:
    """Moran's I, and its test against permutations of the voxels.

    Attributes
    ----------
    statistic : I
    expected, variance : its mean and variance under permutation of the voxels
    networks : (networks,) the distinct labels, in increasing order
    contributions : (networks,) each network's part of I; they add up to ``statistic``
    """

    statistic: float
    expected: float
    variance: float
    networks: np.ndarray
    contributions: np.ndarray

    @property
    def z(self) -> float:
        """I in standard deviations from its expectation."""
        if not self.variance > 0:
            return float("nan")
        return float((self.statistic - self.expected) / np.sqrt(self.variance))

    @property
    def p_published(self) -> float:
        """Two-sided p. It is far too small for smooth maps and for labels learned from them."""
        return float(2 * ndtr(-abs(self.z)))

    @property
    def percent(self) -> np.ndarray:
        """(networks,) the contributions as percentages of I."""
        return 100 * ratio(self.contributions, np.asarray(self.statistic))


@dataclass(frozen=True, eq=False)
class MoranSums:
    """The parts of I. Those of independent data, such as two scans, add up.

    Attributes
    ----------
    products : (features, networks) z'Wz within each network
    squares : (features,) z'z
    variance : of the sum of ``products``, under permutation of the voxels
    """

    products: np.ndarray
    squares: np.ndarray
    variance: float

    @classmethod
    def of(cls, values: np.ndarray, partition: Partition) -> "MoranSums":
        """Reduce (features, voxels) values, in linear time."""
        z = centred(values)
        gram = z @ z.T if len(z) <= z.shape[1] else z.T @ z
        sums = partition.sums(z)
        np.square(z, out=z)
        return cls(
            products=sums**2 - partition.sums(z),
            squares=z.sum(axis=1),
            variance=_permutation_variance(partition, z.sum(axis=0), float(np.sum(gram**2))),
        )

    def pooled_with(self, other: "MoranSums") -> "MoranSums":
        """Add other data, keeping one row."""
        return MoranSums(
            (self.products.sum(axis=0) + other.products.sum(axis=0))[None],
            np.array([self.squares.sum() + other.squares.sum()]),
            self.variance + other.variance,
        )

    def by_feature(self, partition: Partition) -> np.ndarray:
        """(features,) I of each feature alone; NaN for a constant one."""
        return _scale(partition) * ratio(self.products.sum(axis=1), self.squares)

    def result(self, partition: Partition) -> MoranResult:
        """I over all features together; NaN if all are constant."""
        factor = float(ratio(np.asarray(_scale(partition)), self.squares.sum()))
        contributions = factor * self.products.sum(axis=0)
        return MoranResult(
            statistic=float(contributions.sum()),
            expected=-1 / (len(partition.index) - 1),
            variance=factor**2 * self.variance,
            networks=partition.labels,
            contributions=contributions,
        )


def _scale(partition: Partition) -> float:
    """V / S_0, where S_0 counts the ordered pairs of voxels that share a network."""
    return len(partition.index) / float(partition.sizes @ (partition.sizes - 1))


def _permutation_variance(partition: Partition, norms: np.ndarray, gram_squares: float) -> float:
    """Variance of the sum of W_uv z_u'z_v over permutations of the voxels (Mantel 1967).

    ``norms`` is (voxels,) z_v'z_v. With one feature this is equation 3.7.
    """
    voxels, sizes = float(len(norms)), partition.sizes.astype(float)  # integers would overflow
    pairs = sizes @ (sizes - 1)
    total, fourth = norms.sum(), norms @ norms
    # Sums over two pairs of voxels that share both, one or none of their voxels.
    w_both = pairs
    w_one = sizes @ (sizes - 1) ** 2 - w_both
    w_none = pairs**2 - 2 * w_both - 4 * w_one
    z_both = gram_squares - fourth
    z_one = fourth - z_both
    z_none = total**2 - 2 * z_both - 4 * z_one
    ways = np.cumprod(voxels - np.arange(4))
    second_moment = (
        2 * w_both * z_both / ways[1] + 4 * w_one * z_one / ways[2] + w_none * z_none / ways[3]
    )
    return float(second_moment - (pairs * total / ways[1]) ** 2)


def moran(values: ArrayLike, labels: ArrayLike) -> MoranResult:
    """Give I of (voxels,) or (features, voxels) values, in networks of (voxels,) labels."""
    rows = np.atleast_2d(np.asarray(values, dtype=float))
    if rows.ndim != 2 or rows.size == 0:
        raise BadDataError(
            f"values must have shape (voxels,) or (features, voxels), not {np.shape(values)}"
        )
    partition = check_labels(labels, rows.shape[1])
    if not np.isfinite(rows).all():
        raise BadDataError("values hold NaN or infinity; leave those voxels out")
    sums = MoranSums.of(rows, partition)
    if not sums.squares.any():
        raise BadDataError("values are the same in every voxel, so Moran's I is undefined")
    return sums.result(partition)
