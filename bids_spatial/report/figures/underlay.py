"""Images that maps are drawn over, each on a grid of its own."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from bids_spatial.derivatives.formats import load_image
from bids_spatial.geometry.grid import Grid

_TEMPLATE = "nilearn/datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"
_GREYS = 40  # more levels would only make the pictures larger
_MAX_KEPT = 64  # planes, since the figures of a report share a few


class Plane(NamedTuple):
    """The pixels of a section: a ``grid`` that is one voxel thick along ``axis``."""

    grid: Grid
    axis: int

    @classmethod
    def of(cls, affine: np.ndarray, shape: Any, axis: int) -> "Plane":
        """Take the first slice of a grid."""
        shape = tuple(1 if each == axis else int(size) for each, size in enumerate(shape))
        return cls(Grid(shape, affine), axis)


@dataclass(frozen=True, eq=False)
class Layer:
    """A 3-D image that can be looked up anywhere, and its ``name`` for a caption."""

    values: np.ndarray
    grid: Grid
    name: str = ""
    _shades: dict[tuple, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, values: np.ndarray, affine: np.ndarray, name: str = "") -> "Layer":
        """Place an array."""
        return cls(values, Grid(values.shape, affine), name)

    @classmethod
    def grey(cls, values: np.ndarray, grid: Grid, name: str) -> "Layer":
        """Scale an anatomical image from 0 to 1."""
        values = np.nan_to_num(values.astype(np.float32))
        some = values[::2, ::2, ::2]
        white = np.quantile(some[some > 0], 0.99) if (some > 0).any() else 1
        return cls(np.clip(values / np.float32(white), 0, 1), grid, name)

    def on(self, plane: Plane) -> np.ndarray:
        """Give the nearest voxel's value at each of the (columns, rows) pixels; zero outside."""
        return self.grid.sample_on(self.values, plane.grid).squeeze(plane.axis)

    def shades(self, plane: Plane) -> np.ndarray:
        """Give (columns, rows) grey levels, and white where there is no image."""
        key = plane.grid.shape, plane.grid.affine.tobytes()
        if key not in self._shades:
            if len(self._shades) >= _MAX_KEPT:
                self._shades.clear()
            self._shades[key] = self._shade(plane)
        return self._shades[key]

    def _shade(self, plane: Plane) -> np.ndarray:
        levels, filled = (
            self.grid.sample_on(each, plane.grid, linear=True).squeeze(plane.axis)
            for each in (self.values, self._filled)
        )
        # Interpolation with the zeros outside would draw a dark rim.
        levels = levels / np.maximum(filled, 0.1)
        shades = np.round((0.12 + 0.83 * levels * np.sqrt(levels)) * _GREYS) / _GREYS
        gaps = ndimage.label(np.pad(self.on(plane) <= 0, 1, constant_values=True))[0]
        return np.where(gaps[1:-1, 1:-1] == gaps[0, 0], 1, shades)  # holes are not outside

    @cached_property
    def extremes(self) -> np.ndarray:
        """(points, 3) in mm, which span what is not zero in every direction."""
        filled = self.values > 0
        first, last = filled.argmax(axis=2), filled.shape[2] - 1 - filled[..., ::-1].argmax(axis=2)
        i, j = np.nonzero(filled.any(axis=2) | ~filled.any())
        indices = np.vstack([np.column_stack([i, j, k[i, j]]) for k in (first, last)])
        places, half = self.grid.to_mm(indices), max(self.grid.voxel_size) / 2
        return np.vstack([places - half, places + half])

    @cached_property
    def _filled(self) -> np.ndarray:
        return self.values > 0


def bounds(frame: np.ndarray, *layers: Layer) -> np.ndarray:
    """(2, 3) the extent of what is not zero in some layers, along the columns of ``frame``."""
    places = np.hstack([np.linalg.inv(frame) @ layer.extremes.T for layer in layers])
    return np.array([places.min(axis=1), places.max(axis=1)])


@cache
def mni_template() -> Layer:
    """Give the ICBM 152 template that nilearn ships, without the cost of importing nilearn."""
    image = load_image(Path(str(metadata.distribution("nilearn").locate_file(_TEMPLATE))))
    return Layer.grey(*image, "the MNI template (Fonov et al., 2011)")
