"""Where a voxel borrows variance from: its surroundings, or else its region."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from bids_spatial.geometry.gaussian import FWHM_PER_SD
from bids_spatial.geometry.graph import Graph
from bids_spatial.jit import compiled

_TARGET_DF = 75
"""The kernel is just wide enough to give the local mean these df, by the rule of Worsley et al.
(2002). For 15 subjects that is the noise's own FWHM; as wide a kernel cost power at 30."""
_MIN_SMOOTHNESS = 4.0
"""In distances between neighbours. Rough real maps also hold broad patterns, which the correlation
of neighbours misses; with the kernel that it gives, a mean of 15 such maps erred too often."""
_IMPLAUSIBLE = 1e-4
"""A voxel borrows no variance that its own data rule out at this level."""
_MIN_STEPS = 2.0  # the least FWHM and side of a patch, in those distances: less pools nothing
_PATCH = 0.6  # the side of a patch, in FWHM
_REACH = 1.01  # in FWHM; the kernel has fallen to 1/16 there
_SAMPLED_EDGES = 5000


class Pooling(NamedTuple):
    """A local mean: sum within small patches, then weight the sums of nearby patches.

    Attributes
    ----------
    patch_of : (elements,) uint32
    weights : (patches, patches) float32
    """

    patch_of: np.ndarray
    weights: sparse.csr_array

    def patch_means(self, sums: np.ndarray) -> np.ndarray:
        """Turn (..., patches) sums into the local mean at each patch."""
        means = self.weights @ sums.reshape(-1, sums.shape[-1]).T
        return np.ascontiguousarray(means.T).reshape(sums.shape)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Give the local means of (maps, elements) values."""
        sums = np.array([np.bincount(self.patch_of, row) for row in values])
        return self.patch_means(sums)[:, self.patch_of]


@compiled
def add_to_patches(values: np.ndarray, patch_of: np.ndarray, sums: np.ndarray) -> None:
    """Add (maps, elements) values to their (maps, patches) sums."""
    for element in range(len(patch_of)):
        for row in range(len(values)):
            sums[row, patch_of[element]] += values[row, element]


def borrowing_limit(cells: np.ndarray) -> float:
    """Give the most that a voxel may borrow, as a multiple of its own variance.

    That is the upper confidence limit in the smallest of the (units,) ``cells``. Without one, noisy
    surroundings would hide any effect that explains most of a voxel's variance.
    """
    df = max(np.bincount(cells).min() - 1, 1)
    return float(df / special.chdtri(df, 1 - _IMPLAUSIBLE))


def _pooling(patch_of: np.ndarray, kernel: sparse.csr_array) -> Pooling:
    kernel.data /= np.repeat(kernel @ np.bincount(patch_of).astype(float), np.diff(kernel.indptr))
    return Pooling(patch_of.astype(np.uint32), kernel.astype(np.float32))


def regional_pooling(labels: np.ndarray) -> Pooling:
    """Give the mean over each of the (elements,) labels."""
    found, patch_of = np.unique(labels, return_inverse=True)
    return _pooling(patch_of, sparse.eye_array(len(found), format="csr"))


def _some_edges(graph: Graph) -> np.ndarray:
    return graph.edges[:: len(graph.edges) // _SAMPLED_EDGES + 1].T


def _step(coordinates: np.ndarray, graph: Graph) -> float:
    first, second = coordinates[_some_edges(graph)]
    return float(np.sqrt(np.square(first - second).sum(axis=1).mean()))


def local_pooling(coordinates: np.ndarray, graph: Graph, fwhm: float) -> Pooling:
    """Give a Gaussian mean around (elements, 3) positions, at a few operations for each."""
    side = max(_PATCH * fwhm, _MIN_STEPS * _step(coordinates, graph))
    cubes = ((coordinates - coordinates.min(axis=0)) / side + 1e-6).astype(int)
    codes = np.ravel_multi_index(tuple(cubes.T), cubes.max(axis=0) + 1)
    _, patch_of, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(patch_of, axis) / sizes for axis in coordinates.T])
    first, second = KDTree(centres).query_pairs(_REACH * fwhm, output_type="ndarray").T
    squares = np.square(centres[first] - centres[second]).sum(axis=1)
    weights = np.exp(-squares / (2 * (fwhm / FWHM_PER_SD) ** 2))
    half = sparse.csr_array((weights, (first, second)), shape=(len(sizes),) * 2)
    return _pooling(patch_of, half + half.T + sparse.eye_array(len(sizes), format="csr"))


def choose_kernel(
    residuals: np.ndarray, coordinates: np.ndarray, graph: Graph, df: float
) -> tuple[float, float]:
    """Choose the kernel from the smoothness of (rows, elements) residuals of the null model.

    Flipping a row's sign changes no product within it, so every flip would choose the same.

    Returns
    -------
    fwhm : NaN means that no elements are neighbours
    share : of the prior df. A large study needs less than the narrowest kernel gives.
    """
    a, b = (residuals[:, end].astype(float) for end in _some_edges(graph))
    norms = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    known = norms > 0
    if not known.any():
        return np.nan, 1.0
    correlation = np.clip(np.mean((a * b).sum(axis=0)[known] / norms[known]), 0.01, 0.999)
    smoothness = max(np.sqrt(-2 * np.log(2) / np.log(correlation)), _MIN_SMOOTHNESS)
    steps = float(smoothness * np.sqrt(max((_TARGET_DF / df) ** (2 / 3) - 1, 0) / 2))
    return _step(coordinates, graph) * max(steps, _MIN_STEPS), min(steps / _MIN_STEPS, 1) ** 2
