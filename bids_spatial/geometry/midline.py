"""The plane between the hemispheres."""

from dataclasses import dataclass, field

import numpy as np

MIDLINE_MARGIN = 5.0
"""In mm to either side, where a voxel's hemisphere is in doubt (Wilke and Lidzba, 2007)."""


@dataclass(frozen=True)
class Midline:
    """The midsagittal plane, through ``point``, with the unit normal ``leftward``."""

    point: np.ndarray = field(default_factory=lambda: np.zeros(3))
    leftward: np.ndarray = field(default_factory=lambda: np.array([-1.0, 0, 0]))

    @classmethod
    def between(cls, left: np.ndarray, right: np.ndarray) -> "Midline":
        """Fit it to the (pairs, 3) centres of paired structures."""
        across = (left - right).mean(axis=0)
        return cls((left + right).mean(axis=0) / 2, across / np.linalg.norm(across))

    def offsets(self, places: np.ndarray) -> np.ndarray:
        """Give how far (points, 3) places lie to the left of it."""
        return (places - self.point) @ self.leftward

    def reflect(self, places: np.ndarray) -> np.ndarray:
        """Give the mirror images of (points, 3) places."""
        return places - 2 * self.offsets(places)[:, None] * self.leftward
