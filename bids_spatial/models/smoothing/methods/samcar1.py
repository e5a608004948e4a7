"""SAMCAR I (Liu, 2016, section 3.2.2.1): a covariance matrix Omega_i for every voxel.

Its prior is IW(I, maps), in noise units. Left free, the noise variance collapses towards zero and
the model barely smooths.
"""

import numpy as np

from bids_spatial.models.mcmc import Conditional, Schedule
from bids_spatial.models.mcmc.fastmath import f32
from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.scaled import LOOSE_ACCURACY, MAP_ACCURACY, Scaled
from bids_spatial.models.smoothing.samplers.sweeper import Sweeper, sum_of_squares
from bids_spatial.models.smoothing.samplers.updates import pad

SCHEDULE = Schedule(burn_in=400, sweeps=600, max_sweeps=1600, thin=2)
TARGETS = {"mean": MAP_ACCURACY, "weight": LOOSE_ACCURACY}
_BLOCK_ELEMENTS = 2**15


def fit(problem: Problem, *, noise_variance: float | None = None) -> SmoothFit:
    """Fit SAMCAR I.

    Its local correlation is that of Omega_i's conditional scale matrix, averaged over pairs.
    """
    scaled = Scaled.of(problem)
    noise = scaled.variance("noise_variance", noise_variance)
    return scaled.result(problem.sample(lambda rng: _Chain(scaled, noise, rng), SCHEDULE, TARGETS))


class _Chain:
    def __init__(self, scaled: Scaled, noise: float | None, rng: np.random.Generator) -> None:
        self.sweeper, self.data = Sweeper(scaled.problem.graph, rng), scaled.data
        maps, size = self.data.shape
        # The posterior lies near 1 / sqrt(values), and a chain descends to it only slowly.
        self.noise = noise or rng.uniform(1, 8) / np.sqrt(self.data.size)
        self.learns_noise = noise is None
        self.means = pad(self.data + np.sqrt(self.noise) * self.sweeper.normal(maps, size))
        # The last row is for the average over the maps.
        self.centre, self.variance = np.empty((2, maps + 1, size), f32)
        self.gaps = np.empty((maps, size), f32)
        length = max(_BLOCK_ELEMENTS // maps**2, 256)
        self.blocks = [
            slice(start, min(start + length, part.stop))
            for part in self.sweeper.colours
            for start in range(part.start, part.stop, length)
        ]

    def advance(self, sweeps: int) -> dict[str, Value]:
        for _ in range(sweeps):
            noise = self.noise
            for part in self.blocks:
                self._update(part)
            if self.learns_noise:
                squares = sum_of_squares(self.data - self.means[:, :-1])
                self.noise = self.sweeper.variance(squares, self.data.size)
        maps, shares = len(self.data), self.gaps / np.sqrt(1 + self.gaps**2)
        local = (shares.sum(axis=0) ** 2 - (shares**2).sum(axis=0)) / (maps * (maps - 1))
        self.centre[-1] = self.centre[:-1].mean(axis=0)
        return {
            "mean": Conditional(self.centre[:-1], self.variance[:-1]),
            "pooled": Conditional(self.centre[-1], self.variance[-1]),
            "weight": self.variance[:-1] / f32(noise),
            "noise_variance": self.noise,
            "correlation": float(local.mean()),
            "local_correlation": local,
        }

    def _update(self, part: slice) -> None:
        """Draw Omega_i^-1 = G G' given the means, and the means given that; voxels come last."""
        data, around = self.data[:, part], self.sweeper.neighbour_mean(self.means, part)
        (maps, size), precision = data.shape, f32(1 / self.noise)
        self.gaps[:, part] = gap = self.means[:, part] - around
        normal = self.sweeper.normal(maps + 1, maps + 2, size)
        # G is (I + gap gap')^(-1/2) times standard normals: Wishart with maps + 1 degrees.
        length = np.sqrt(1 + np.square(gap).sum(axis=0))
        root = normal[:-1, :-1]
        root -= (gap / (length * (length + 1)))[:, None] * np.einsum("an,akn->kn", gap, root)
        matrix = np.einsum("akn,bkn->abn", root, root)
        matrix[range(maps), range(maps)] += precision
        covariance = _invert(matrix)
        jolt = np.einsum("akn,kn->an", root, normal[-1, :-1]) + np.sqrt(precision) * normal[:-1, -1]
        centre = around + np.einsum("abn,bn->an", covariance, precision * (data - around))
        self.means[:, part] = centre + np.einsum("abn,bn->an", covariance, jolt)
        self.centre[:-1, part] = centre
        self.variance[:-1, part] = covariance[range(maps), range(maps)]
        self.variance[-1, part] = covariance.mean(axis=(0, 1))


def _invert(matrices: np.ndarray) -> np.ndarray:
    """Invert (maps, maps, voxels) positive definite matrices in place, by Gauss-Jordan steps."""
    for k in range(len(matrices)):
        pivot, column = 1 / matrices[k, k], matrices[:, k].copy()
        row = matrices[k] * pivot
        matrices -= column[:, None] * row
        matrices[k], matrices[:, k], matrices[k, k] = row, -column * pivot, pivot
    return matrices
