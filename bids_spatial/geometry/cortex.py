"""The vertices of one hemisphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_spatial.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere's share of a domain: its ``elements`` there, which are ``vertices`` here."""

    side: int
    mesh: Mesh
    vertices: np.ndarray
    elements: slice

    @cached_property
    def areas(self) -> np.ndarray:
        """(vertices,) in mm^2. None is zero, so that every vertex has weight in its own mean."""
        return np.maximum(self.mesh.areas[self.vertices], 1e-6)

    def smooth(self, values: np.ndarray, fwhm: float) -> np.ndarray:
        """Smooth (maps, vertices) values. Weights are renormalised, so the rim does not fade."""
        sums = self.mesh.kernel(fwhm).apply(values, self.vertices, self.areas)
        return np.divide(sums, self._total(fwhm), out=sums)

    def kernel_gains(self, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        """As `Domain.kernel_gains`."""
        own, squares = self.mesh.kernel(fwhm).moments(self.vertices, self.areas)
        return own / self._total(fwhm), np.sqrt(squares) / self._total(fwhm)

    def _total(self, fwhm: float) -> np.ndarray:
        if fwhm not in self._totals:
            ones = np.ones((1, len(self.vertices)), np.float32)
            self._totals[fwhm] = self.mesh.kernel(fwhm).apply(ones, self.vertices, self.areas)[0]
        return self._totals[fwhm]

    @cached_property
    def _totals(self) -> dict[float, np.ndarray]:
        return {}
