"""Regions of a domain."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Regions:
    """A partition of a mask. Voxels are in the order of ``volume[mask]``.

    Attributes
    ----------
    labels : (voxels,) positive integers
    names : the name of each label, including those of atlas regions that have no voxel left
    in_atlas : (voxels,) bool, false where an automatic parcel fills in for an unlabelled voxel
    source : the atlas's name, or ``tiles``
    """

    labels: np.ndarray
    names: Mapping[int, str]
    in_atlas: np.ndarray
    source: str

    def subset(self, keep: np.ndarray) -> "Regions":
        """Give those of the elements where the (elements,) bool ``keep`` is true."""
        return replace(self, labels=self.labels[keep], in_atlas=self.in_atlas[keep])


@dataclass(frozen=True, eq=False)
class Partition:
    """Regions, numbered from 0: their ``labels`` and ``sizes``, and each voxel's ``index``."""

    labels: np.ndarray
    index: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, voxel_labels: np.ndarray) -> "Partition":
        """Number the distinct values of a (voxels,) array."""
        return cls(*np.unique(voxel_labels, return_inverse=True, return_counts=True))

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., voxels) values within regions, giving (..., regions)."""
        order, starts = self._stretches
        return np.add.reduceat(values.take(order, axis=-1).astype(float, copy=False), starts, -1)

    @cached_property
    def _stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """The voxels region by region, and where each region begins."""
        return np.argsort(self.index, kind="stable"), np.cumsum(self.sizes) - self.sizes

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average (..., voxels) values within regions, giving (..., regions)."""
        return self.sums(values) / self.sizes
