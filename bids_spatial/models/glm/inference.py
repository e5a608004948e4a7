"""Pool runs by fixed effects, each weighted by its precision."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_spatial.inference.pvalues import z_of_rows


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """A contrast of one or more rows, held as sums over runs so that they can be added in turn.

    Attributes
    ----------
    precision : (voxels, rows, rows) the sum of the inverse covariances
    weighted : (voxels, rows) the sum of each of those times its effects
    weight_error : (2, voxels) the sums of w / dof and of w^2 / dof, for a run's total precision w
    """

    precision: np.ndarray
    weighted: np.ndarray
    weight_error: np.ndarray
    dof: float

    @classmethod
    def of(cls, effect: np.ndarray, precision: np.ndarray, dof: float) -> "FixedEffects":
        """Take one run's (rows, voxels) effects and (voxels, rows, rows) inverse covariance."""
        weight, weighted = (
            np.einsum("vaa->v", precision),
            np.einsum("vab,bv->va", precision, effect),
        )
        return cls(precision, weighted, np.array([weight, weight**2]) / dof, dof)

    def __add__(self, other: "FixedEffects") -> "FixedEffects":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return FixedEffects(*(mine + theirs for mine, theirs in pairs))

    def at(self, voxels: np.ndarray) -> "FixedEffects":
        """Give those at some indices."""
        sums = self.precision[voxels], self.weighted[voxels], self.weight_error[:, voxels]
        return FixedEffects(*sums, self.dof)

    @property
    def weight(self) -> np.ndarray:
        """(voxels,) the total precision."""
        return np.einsum("vaa->v", self.precision)

    @property
    def effect(self) -> np.ndarray:
        """(rows, voxels) the pooled effects."""
        return np.einsum("vab,vb->av", self._inverse, self.weighted)

    @property
    def variance(self) -> np.ndarray:
        """(rows, voxels) their variances."""
        return np.einsum("vaa->av", self._inverse) * self._inflation

    @property
    def t(self) -> np.ndarray:
        """(rows, voxels) the t of uncorrelated mixtures of the rows. Their mean square is F."""
        is_one = self.weighted.shape[1] == 1
        root = np.sqrt(self.precision) if is_one else np.linalg.cholesky(self.precision)
        return np.einsum("vab,av->bv", root, self.effect) / np.sqrt(self._inflation)

    @property
    def z(self) -> np.ndarray:
        """(voxels,) the z with the same two-sided p."""
        return z_of_rows(self.t, self.dof)

    @property
    def _inverse(self) -> np.ndarray:
        return 1 / self.precision if self.weighted.shape[1] == 1 else np.linalg.inv(self.precision)

    @property
    def _inflation(self) -> np.ndarray:
        """The weights are estimates, which adds to the variance (Meier, 1953); 1 for one run."""
        return 1 + 4 * (self.weight_error[0] - self.weight_error[1] / self.weight) / self.weight


def pool_maps(maps: Mapping[str, Sequence[np.ndarray]]) -> dict[str, np.ndarray]:
    """Pool the runs' ready-made (elements,) ``effect``, ``variance`` and ``z`` maps, if given.

    z maps add up with the roots of the weights, which are equal if no precision can be had.
    """
    runs = {stat: np.array(each, float) for stat, each in maps.items()}
    weights = np.ones_like(next(iter(runs.values())))
    if "variance" in runs:
        known = (runs["variance"] > 0).all(axis=0)
        weights[:, known] = 1 / runs["variance"][:, known]
    elif len(runs) == 2 and (known := (runs["z"] * runs["effect"]).all(axis=0)).any():
        ratios = runs["z"][:, known] / runs["effect"][:, known]
        weights *= np.median(ratios**2, axis=1, keepdims=True)
    shares, power = weights / weights.sum(axis=0), {"effect": 1, "variance": 2, "z": 0.5}
    return {stat: np.sum(shares ** power[stat] * each, axis=0) for stat, each in runs.items()}
