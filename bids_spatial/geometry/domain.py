"""What models and tests may know of the place where values live."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bids_spatial.errors import BadDataError, UserError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.cortex import Cortex
from bids_spatial.geometry.graph import Graph
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.midline import Midline

AnyGrid = Grid | Brainordinates


def require_volume(
    grid: AnyGrid, feature: str, remedy: str, error: type[UserError] = BadDataError
) -> Grid:
    """Refuse CIFTI and GIFTI data for a ``feature`` that exists for volumes alone."""
    if not isinstance(grid, Grid):
        raise error(f"{feature} needs NIfTI data, and the data are {grid}. {remedy}")
    return grid


@dataclass(frozen=True, eq=False)
class Domain(ABC):
    """The elements of a file's ``grid`` where a bool ``mask`` of its shape is true.

    Between reading and writing, a map is a (..., elements) array beside its domain.
    """

    mask: np.ndarray
    grid: AnyGrid

    def __str__(self) -> str:
        return f"{self.size:,} {self.grid.noun}"

    @cached_property
    def size(self) -> int:
        """The number of elements."""
        return int(self.mask.sum())

    @property
    @abstractmethod
    def coordinates(self) -> np.ndarray:
        """(elements, 3) positions in mm."""

    @property
    def unfolded(self) -> np.ndarray:
        """(elements, 3) positions in mm whose distances do not cut across a sulcus."""
        return self.coordinates

    @property
    @abstractmethod
    def indices(self) -> np.ndarray:
        """(elements, 3) a voxel's array indices, or a vertex's number and then -1 twice."""

    @property
    @abstractmethod
    def element_sizes(self) -> np.ndarray:
        """(elements,) the volume or area of each, in mm^3 or mm^2."""

    @property
    def cortices(self) -> list[Cortex]:
        """The hemispheres that have vertices."""
        return []

    @property
    def on_cortex(self) -> np.ndarray:
        """(elements,) bool: true for vertices, which come first, and false for voxels."""
        return np.zeros(self.size, bool)

    @property
    def tfce_exponents(self) -> np.ndarray:
        """(elements,) E is 1 for areas and 0.5 for volumes (Smith and Nichols, 2009)."""
        return np.where(self.on_cortex, 1.0, 0.5)

    @abstractmethod
    def graph(self, connectivity: int = 6, labels: np.ndarray | None = None) -> Graph:
        """Give the neighbours; with (elements,) ``labels``, only those of the same label.

        ``connectivity`` (6, 18 or 26) concerns voxels alone.
        """

    @abstractmethod
    def smooth(self, values: np.ndarray, fwhm: float) -> np.ndarray:
        """Smooth (..., elements) values by a Gaussian of ``fwhm`` mm, within the domain."""

    @abstractmethod
    def kernel_gains(self, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        """Give each element's own weight in `smooth`, and the sd that it leaves of white noise."""

    @abstractmethod
    def smoothness(self, residuals: np.ndarray) -> np.ndarray:
        """Estimate the noise's FWHM in mm from the correlation of neighbours (Forman et al. 1995).

        The (volumes, elements) residuals have equal variance, or are zero. Voxels have a width
        along each axis, or NaN along one that has no neighbours. The cortex has a single width.
        """

    @abstractmethod
    def parcellate(self, wanted: np.ndarray) -> np.ndarray:
        """Cut the (elements,) bool ``wanted`` into compact parcels from 1, with 0 elsewhere."""

    @abstractmethod
    def mirror(self, midline: Midline) -> tuple[np.ndarray, np.ndarray]:
        """Give the element nearest to each one's mirror image, and each one's side.

        The side is 1 on the left and -1 on the right, but 0 near the midline or without a twin.
        """

    def peak_columns(self, peaks: np.ndarray, extents: np.ndarray) -> dict[str, Any]:
        """Give the columns that size clusters and place their ``peaks``, which are elements.

        They are ``volume_mm3``, ``x``, ``y``, ``z`` in mm, and ``i``, ``j``, ``k``. With a
        cortex, there are also ``area_mm2``, ``structure`` and the peak's ``vertex``.
        """
        places = *self.coordinates[peaks].T, *self.indices[peaks].T
        return {"volume_mm3": extents, **dict(zip("xyzijk", places, strict=True))}

    def subset(self, keep: np.ndarray) -> Self:
        """Give the domain of the elements where the (elements,) bool ``keep`` is true."""
        return replace(self, mask=self.unmask(keep))

    def unmask(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Spread (..., elements) values over the whole grid, with ``fill`` outside."""
        whole = np.full((*values.shape[:-1], self.mask.size), fill, values.dtype)
        for row in np.ndindex(values.shape[:-1]):
            whole[row][self._flat] = values[row]
        return whole.reshape(values.shape[:-1] + self.mask.shape)

    @cached_property
    def _flat(self) -> np.ndarray:
        return np.flatnonzero(self.mask)

    def positions_in(self, other: "Domain") -> np.ndarray:
        """(elements,) the element of ``other`` at each place, or -1 where it has none."""
        numbers = other.unmask(1 + np.arange(other.size, dtype=np.int32))
        return other.grid.resample(numbers, self.grid)[self.mask] - 1
