"""F tests over runs, without ever holding a covariance matrix for every voxel."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bids_spatial.models.glm.fit import RunFit
from bids_spatial.models.glm.inference import FixedEffects

_BLOCK_VALUES = 2**20  # sets the memory, and not the result


@dataclass(frozen=True, eq=False)
class RunRows:
    """One run's estimates of the rows of an F contrast.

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
        """Keep what an F test needs of some rows of a fit's contrasts."""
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


def f_test(runs: Sequence[RunRows], voxels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Pool the runs by precision, at the indices ``voxels``.

    Returns
    -------
    (voxels,) F, and the (rows, voxels) effects and their variances.
    """
    blocks = -(-len(voxels) * len(runs[0].effect) ** 2 // _BLOCK_VALUES)
    pooled = (
        reduce(add, (run.at(block) for run in runs)) for block in np.array_split(voxels, blocks)
    )
    parts = [(each.statistic**2, each.effect, each.variance) for each in pooled]
    return tuple(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
