"""Averages over each element's surroundings, at two scales that are set in millimetres.

Both follow the cortex on a surface, so neither reaches the other bank of a sulcus.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bids_spatial.geometry.domain import Domain

USUAL_VOXEL_MM = 3.0
"""The near scale is that of the 18 neighbours of a voxel of this size."""
_WIDE_FWHM = 16.0


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """A random walk of so many ``steps``, each of which averages over the adjacent elements.

    Maps are (elements, maps) float32.
    """

    domain: Domain
    step: sparse.csr_array
    steps: int

    @classmethod
    def of(cls, domain: Domain) -> "Neighbourhoods":
        """Weight neighbours by inverse squared distance, so that every axis spreads alike."""
        graph, places = domain.graph(18), domain.coordinates.T.astype(np.float32, order="C")
        step = graph.adjacency.astype(np.float32)
        squares = sum((np.repeat(axis, graph.degree) - axis[step.indices]) ** 2 for axis in places)
        step.data = 1 / np.maximum(squares, 1e-2)
        totals = step.sum(axis=1)
        step.data /= np.repeat(totals, graph.degree)
        linked = graph.degree > 0
        squared_step = np.median(graph.degree[linked] / totals[linked]) if linked.any() else np.inf
        # Over the 18 neighbours of a cube, the squared step is 1.5 times its squared edge.
        return cls(domain, step, max(round(1.5 * USUAL_VOXEL_MM**2 / squared_step), 1))

    def near(self, maps: np.ndarray) -> np.ndarray:
        """Average over the neighbours within about 4 mm, or the adjacent ones if none is nearer."""
        for _ in range(self.steps):
            maps = self.step @ maps
        return maps

    def returns(self) -> tuple[float, float]:
        """Give an element's usual weight in its own `near` mean, and in the near mean of that."""
        white = np.random.default_rng(0).standard_normal((self.domain.size, 4), np.float32)
        mean = self.near(white)
        return float(np.mean(white * mean)), float(np.mean(mean * mean))

    def wide(self, maps: np.ndarray) -> np.ndarray:
        """Smooth by a Gaussian of 16 mm."""
        return self.domain.smooth(np.ascontiguousarray(maps.T), _WIDE_FWHM).T.copy()

    def wide_gain(self) -> np.ndarray:
        """Give the (elements, 1) sd that `wide` leaves of white noise. It is larger at the rim."""
        return self.domain.kernel_gains(_WIDE_FWHM)[1].astype(np.float32)[:, None]
