"""The voxels of a mask as a domain. They are in the order of ``volume[mask]``."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.gaussian import FWHM_PER_SD, MaskedGaussian
from bids_spatial.geometry.graph import Graph
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.midline import MIDLINE_MARGIN, Midline
from bids_spatial.geometry.parcels import parcellate

_REACH = {6: 1, 18: 2, 26: 3}


def neighbour_offsets(connectivity: int) -> np.ndarray:
    """Give the (connectivity, 3) index steps to a voxel's neighbours."""
    if connectivity not in _REACH:
        raise ValueError(f"connectivity must be 6, 18 or 26, not {connectivity}")
    steps = np.array(list(product((-1, 0, 1), repeat=3)))
    reach = np.abs(steps).sum(axis=1)
    return steps[(reach > 0) & (reach <= _REACH[connectivity])]


def as_mask(mask: np.ndarray) -> np.ndarray:
    """Check a user's mask, and give it as 3-D booleans."""
    mask = np.asarray(mask)
    if mask.ndim != 3:
        raise BadDataError(
            f"The mask must be 3-D, but has shape {mask.shape}. Give a single slice a third axis."
        )
    inside = np.isfinite(mask) & (mask != 0)
    if not inside.any():
        raise BadDataError("The mask is empty.")
    return inside


def to_volume(values: np.ndarray, mask: np.ndarray, fill: float = 0) -> np.ndarray:
    """Spread (..., voxels) values over the mask, giving (..., x, y, z)."""
    volume = np.full(values.shape[:-1] + mask.shape, fill, dtype=values.dtype)
    volume[..., mask] = values
    return volume


def kernel_sd(fwhm: float, voxel_size: float | Sequence[float]) -> np.ndarray:
    """Give the (3,) kernel widths in voxels, for a FWHM and a voxel size in mm."""
    return fwhm / FWHM_PER_SD / np.broadcast_to(np.asarray(voxel_size, dtype=float), 3)


def smooth_in_mask(
    values: np.ndarray, mask: np.ndarray, fwhm: float, voxel_size: float | Sequence[float]
) -> np.ndarray:
    """Smooth finite (..., voxels) values. Weights are renormalised, so the rim does not fade."""
    return MaskedGaussian(mask, kernel_sd(fwhm, voxel_size))(values)


@dataclass(frozen=True, eq=False)
class Lattice(Graph):
    """The graph of a 3-D ``mask``, with neighbours in the order of `neighbour_offsets`."""

    mask: np.ndarray

    @classmethod
    def from_mask(
        cls, mask: np.ndarray, connectivity: int = 6, labels: np.ndarray | None = None
    ) -> "Lattice":
        """Build the graph. With (voxels,) ``labels``, only voxels of one label are neighbours."""
        mask = as_mask(mask)
        size = int(mask.sum())
        index = np.pad(to_volume(np.arange(size), mask, fill=size), 1, constant_values=size)
        own = np.flatnonzero(index < size)
        strides = np.array([index.shape[1] * index.shape[2], index.shape[2], 1])
        flat = index.ravel()
        neighbours = np.empty((size, connectivity), dtype=np.int32)
        for column, step in enumerate(neighbour_offsets(connectivity) @ strides):
            other = flat[own + step]
            if labels is not None:
                other[np.take(labels, other, mode="clip") != labels] = size
            neighbours[:, column] = other
        return cls(neighbours, mask)

    @cached_property
    def colours(self) -> np.ndarray:
        """(voxels,) a colouring in which neighbours differ: 2 colours for faces, else 8."""
        indices = np.argwhere(self.mask)
        if self.neighbours.shape[1] == 6:
            return indices.sum(axis=1) % 2
        return (indices % 2) @ np.array([4, 2, 1])


@dataclass(frozen=True, eq=False)
class Volume(Domain):
    """A `Domain` of voxels: a 3-D bool ``mask`` on a ``grid``."""

    grid: Grid

    @classmethod
    def from_mask(
        cls,
        mask: np.ndarray,
        affine: np.ndarray | None = None,
        voxel_size: float | Sequence[float] = 1.0,
    ) -> "Volume":
        """Place a user's mask by its affine or, without one, by a voxel size in mm."""
        mask = as_mask(mask)
        if affine is None:
            affine = np.diag([*np.broadcast_to(voxel_size, 3), 1.0])
        return cls(mask, Grid(mask.shape, np.asarray(affine, float)))

    @classmethod
    def whole(cls, grid: Grid) -> "Volume":
        """Give every voxel of a grid."""
        return cls(np.ones(grid.shape, bool), grid)

    @cached_property
    def indices(self) -> np.ndarray:
        return np.argwhere(self.mask)

    @property
    def coordinates(self) -> np.ndarray:
        return self._coordinates.copy()

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self.grid.to_mm(self.indices)

    @property
    def element_sizes(self) -> np.ndarray:
        return np.full(self.size, abs(np.linalg.det(self.grid.affine[:3, :3])))

    def graph(self, connectivity: int = 6, labels: np.ndarray | None = None) -> Lattice:
        return Lattice.from_mask(self.mask, connectivity, labels)

    def smooth(self, values: np.ndarray, fwhm: float) -> np.ndarray:
        if fwhm not in self._smoothers:
            self._smoothers[fwhm] = MaskedGaussian(self.mask, kernel_sd(fwhm, self.grid.voxel_size))
        return self._smoothers[fwhm](values)

    @cached_property
    def _smoothers(self) -> dict[float, MaskedGaussian]:
        return {}

    def kernel_gains(self, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        total = squares = self.mask.astype(float)
        for axis, sd in enumerate(kernel_sd(fwhm, self.grid.voxel_size)):
            reach = int(4 * sd + 0.5)  # as in scipy's gaussian_filter
            kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sd) ** 2)
            total = ndimage.correlate1d(total, kernel, axis, mode="constant")
            squares = ndimage.correlate1d(squares, kernel**2, axis, mode="constant")
        return 1 / total[self.mask], np.sqrt(squares[self.mask]) / total[self.mask]

    def smoothness(self, residuals: np.ndarray) -> np.ndarray:
        mask = self.mask
        volume = np.zeros(mask.shape, np.float32)
        products, power = np.zeros(3), 0.0
        for row in residuals:
            volume[mask] = row
            products += _neighbour_products(volume)
            power += np.einsum("v,v->", row, row, dtype=float)
        volume[mask] = residuals.any(axis=0)
        pairs = _neighbour_products(volume)
        correlation = (
            products / np.where(pairs > 0, pairs, np.nan) / (power / volume.sum(dtype=float))
        )
        fwhm = np.sqrt(-2 * np.log(2) / np.log(np.clip(correlation, 1e-300, 1 - 1e-12)))
        return np.where(correlation <= 0, 0, fwhm * self.grid.voxel_size)

    def parcellate(self, wanted: np.ndarray) -> np.ndarray:
        return parcellate(self.mask, self.grid, self.unmask(wanted))[self.mask]

    def mirror(self, midline: Midline) -> tuple[np.ndarray, np.ndarray]:
        places = self.coordinates
        tree, offsets = KDTree(places), midline.offsets(places)
        gaps, twin = tree.query(midline.reflect(places))
        # A point within the domain is never farther from an element than half a cell's diagonal.
        reach = (
            np.sqrt(3) / 2 * np.median(tree.query(places[:: -(-len(places) // 500)], 2)[0][:, 1])
        )
        usable = (gaps <= reach) & (np.abs(offsets) > MIDLINE_MARGIN)
        return twin, np.sign(offsets) * usable


def _neighbour_products(volume: np.ndarray) -> np.ndarray:
    views = (np.moveaxis(volume, axis, 0) for axis in range(3))
    return np.array([np.einsum("ijk,ijk->i", v[1:], v[:-1]).sum(dtype=float) for v in views])
