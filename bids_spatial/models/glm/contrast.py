"""A t or F contrast over runs, without ever holding a covariance matrix for every voxel."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.pvalues import z_of_rows
from bids_spatial.models.glm.fit import RunFit
from bids_spatial.models.glm.inference import FixedEffects
from bids_spatial.models.glm.whitening import SMOOTHING_FWHM

_BLOCK_VALUES = 2**20  # sets the memory, and not the result


@dataclass(frozen=True, eq=False)
class RunRows:
    """One run's estimates of the rows of a contrast.

    Attributes
    ----------
    effect : (rows, voxels)
    precisions : (groups, rows, rows) inverse covariances at unit dispersion
    group, dispersion : (voxels,) the noise group, and the variance of the whitened noise
    """

    effect: np.ndarray
    precisions: np.ndarray
    group: np.ndarray
    dispersion: np.ndarray
    dof: int

    @classmethod
    def of(cls, fit: RunFit, rows: slice) -> "RunRows":
        """Keep what a test needs of some rows of a fit's contrasts."""
        group = np.zeros(len(fit.dispersion), np.int16)
        for number, (voxels, *_) in enumerate(fit.groups):
            group[voxels] = number
        precisions = fit.precisions(np.arange(len(fit.effect))[rows])
        return cls(fit.effect[rows].astype(np.float32), precisions, group, fit.dispersion, fit.dof)

    @property
    def weight(self) -> np.ndarray:
        """(voxels,) the total precision."""
        return np.einsum("gaa->g", self.precisions)[self.group] / self.dispersion

    def at(self, voxels: np.ndarray) -> FixedEffects:
        """Give the estimates of some voxels, ready to pool."""
        precision = self.precisions[self.group[voxels]] / self.dispersion[voxels, None, None]
        return FixedEffects.of(self.effect[:, voxels], precision, self.dof)


class ContrastMaps(NamedTuple):
    """The maps of a contrast of one row (t) or several (F).

    Attributes
    ----------
    effect, variance : (rows, voxels)
    t : (rows, voxels), of mixtures of the rows that are uncorrelated
    dof : of the residuals
    """

    effect: np.ndarray
    variance: np.ndarray
    t: np.ndarray
    dof: int

    @property
    def f(self) -> np.ndarray:
        """(voxels,) F, which is t squared for one row."""
        return np.mean(self.t**2, axis=0)

    @property
    def z(self) -> np.ndarray:
        """(voxels,) the z with the same two-sided p. Only that of one row has a sign."""
        return z_of_rows(self.t, self.dof)


def t_without_leak(stated: ContrastMaps, adjusted: ContrastMaps, domain: Domain) -> np.ndarray:
    """Give the (rows, voxels) t of `RunFit.beyond_latency` where a leak shows, or else as stated.

    The adjustment adds noise, so it is worth making only where it removes more than it adds.
    An F contrast always gets it: it costs only one of the rows, and any of them can leak.
    """
    if len(stated.t) > 1:
        return adjusted.t
    moved = np.sum((adjusted.effect - stated.effect) ** 2 / stated.variance, axis=0)
    noise = np.sum(adjusted.variance / stated.variance - 1, axis=0)
    return np.where(domain.smooth(moved - 2 * noise, SMOOTHING_FWHM) > 0, adjusted.t, stated.t)


class PooledContrast:
    """A contrast over the runs that were added so far, each weighted by its precision."""

    def __init__(self) -> None:
        self.weight: np.ndarray = np.zeros(())
        self._runs: list[RunRows | FixedEffects] = []
        self._rows = 0

    def add(self, fit: RunFit, rows: slice) -> np.ndarray:
        """Add some rows of a fit's contrasts, and give the run's (voxels,) total precision."""
        run = RunRows.of(fit, rows)
        self._runs.append(run)
        self._rows, self.weight = len(run.effect), self.weight + run.weight
        if self._rows == 1:  # the sums then take less memory than the runs
            self._runs = [self._sum(np.arange(len(self.weight)))]
        return run.weight

    def maps(self, voxels: np.ndarray) -> ContrastMaps:
        """Give the maps at the indices ``voxels``."""
        blocks = np.array_split(voxels, -(-len(voxels) * self._rows**2 // _BLOCK_VALUES))
        parts = [(each.effect, each.variance, each.t) for each in map(self._sum, blocks)]
        effect, variance, t = (np.hstack(each) for each in zip(*parts, strict=True))
        return ContrastMaps(effect, variance, t, int(sum(run.dof for run in self._runs)))

    def _sum(self, voxels: np.ndarray) -> FixedEffects:
        return reduce(add, (run.at(voxels) for run in self._runs))
