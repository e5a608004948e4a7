"""Cortical vertices and subcortical voxels as one domain, with no edges between structures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bids_spatial.geometry.brainordinates import VOXELS, Brainordinates
from bids_spatial.geometry.cortex import Cortex
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.graph import Graph
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.midline import Midline
from bids_spatial.geometry.parcels import PARCEL_SHARE, PARCEL_VOLUME, split
from bids_spatial.geometry.volume import Volume

_MAX_ROWS = 50  # of residuals; with thousands of edges, more add no precision


@dataclass(frozen=True, eq=False)
class Surface(Domain):
    """A `Domain` of the elements of ``grid`` where the (elements,) bool ``mask`` is true."""

    grid: Brainordinates

    @cached_property
    def on_cortex(self) -> np.ndarray:
        return self.grid.part[self.mask] != VOXELS

    @cached_property
    def cortices(self) -> list[Cortex]:
        part, index = self.grid.part[self.mask], self.grid.index[self.mask]
        spans = [slice(*np.searchsorted(part, [side, side + 1]).tolist()) for side in (0, 1)]
        return [
            Cortex(side, self.grid.mesh(side), index[span], span)
            for side, span in enumerate(spans)
            if span.stop > span.start
        ]

    @cached_property
    def voxels(self) -> Volume | None:
        """The voxels as a domain of their own, in the same order."""
        if self.on_cortex.all() or not self.grid.volume:
            return None
        return Volume(self.grid.to_volume(self.mask), self.grid.volume)

    @cached_property
    def nuclei(self) -> list[tuple[np.ndarray, Volume]]:
        """Each structure of voxels: its elements, and their domain on a cropped grid."""
        if not self.voxels:
            return []
        structure, first = self.grid.structure[self.mask], self.size - self.voxels.size
        indices, found = self.indices[first:], []
        for number in np.unique(structure[first:]):
            own = np.flatnonzero(structure[first:] == number)
            corner, affine = indices[own].min(axis=0), self.voxels.grid.affine.copy()
            mask = np.zeros(indices[own].max(axis=0) - corner + 1, bool)
            mask[tuple((indices[own] - corner).T)] = True
            affine[:3, 3] = self.voxels.grid.to_mm(corner)
            found.append((first + own, Volume.from_mask(mask, affine)))
        return found

    @property
    def structure_names(self) -> np.ndarray:
        """(elements,) such as ``cortex left``."""
        names = np.array([each.name.lower().replace("_", " ") for each in self.grid.structures])
        return names[self.grid.structure[self.mask]]

    @cached_property
    def indices(self) -> np.ndarray:
        indices = np.full((self.size, 3), -1)
        indices[:, 0] = self.grid.index[self.mask]
        if self.grid.volume:
            flat = indices[~self.on_cortex, 0]
            indices[~self.on_cortex] = np.transpose(np.unravel_index(flat, self.grid.volume.shape))
        return indices

    @cached_property
    def coordinates(self) -> np.ndarray:
        parts = [each.mesh.points[each.vertices].astype(float) for each in self.cortices]
        return np.vstack(parts + ([self.voxels.coordinates] if self.voxels else []))

    @cached_property
    def unfolded(self) -> np.ndarray:
        """`coordinates`, with each whole hemisphere on a sphere of its own area.

        There, the two banks of a sulcus lie about as far apart as along the cortex.
        """
        points = self.coordinates.copy()
        for each in self.cortices:
            if each.mesh.is_closed:
                points[each.elements] = each.mesh.radius * each.mesh.sphere[each.vertices]
        return points

    @cached_property
    def element_sizes(self) -> np.ndarray:
        parts = [each.areas for each in self.cortices]
        return np.concatenate(parts + ([self.voxels.element_sizes] if self.voxels else []))

    def graph(self, connectivity: int = 6, labels: np.ndarray | None = None) -> Graph:
        kinds = self.grid.structure[self.mask]
        if labels is not None:
            kinds = kinds + len(self.grid.structures) * np.unique(labels, return_inverse=True)[1]
        lattice = self.voxels and self.voxels.graph(connectivity, kinds[~self.on_cortex])
        if lattice and not self.cortices:
            return lattice
        blocks = []
        for each in self.cortices:
            element = np.full(len(each.mesh.points) + 1, self.size, np.int32)
            element[each.vertices] = np.arange(self.size)[each.elements]
            others = element[each.mesh.graph.neighbours[each.vertices]]
            alike = kinds.take(others, mode="clip") == kinds[each.elements, None]
            blocks.append(np.where(alike, others, self.size))
        if lattice:
            blocks.append(lattice.neighbours + (self.size - lattice.size))
        width = max(block.shape[1] for block in blocks)
        padded = [
            np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values=self.size)
            for block in blocks
        ]
        return Graph(np.vstack(padded).astype(np.int32))

    def smooth(self, values: np.ndarray, fwhm: float) -> np.ndarray:
        if not fwhm:
            return values.astype(np.result_type(values.dtype, np.float32))
        rows = np.asarray(values, np.result_type(values.dtype, np.float32)).reshape(-1, self.size)
        smoothed = np.empty(rows.shape, rows.dtype)
        for elements, part in self._parts:
            smoothed[:, elements] = part.smooth(rows[:, elements], fwhm)
        return smoothed.reshape(values.shape)

    def kernel_gains(self, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
        gains = np.empty((2, self.size))
        for elements, part in self._parts:
            gains[:, elements] = part.kernel_gains(fwhm)
        return gains[0], gains[1]

    @property
    def _parts(self) -> list[tuple[slice | np.ndarray, Cortex | Volume]]:
        return [*((each.elements, each) for each in self.cortices), *self.nuclei]

    def smoothness(self, residuals: np.ndarray) -> np.ndarray:
        if self.voxels and not self.cortices:
            return self.voxels.smoothness(residuals)
        used = self.on_cortex & residuals.any(axis=0)
        first, second = (edges := self.graph().edges)[used[edges].all(axis=1)].T
        rows = residuals[:: -(-len(residuals) // _MAX_ROWS)]
        squares = np.sum((self.coordinates[first] - self.coordinates[second]) ** 2, axis=1)
        if not squares.size:
            return np.full(1, np.nan)
        correlation = np.mean([row[first] @ row[second] for row in rows]) / len(first)
        correlation /= np.mean(rows[:, used] ** 2, dtype=float)
        rate = np.log(np.clip(correlation, 1e-300, 1 - 1e-12)) / squares.mean()
        return np.array([np.sqrt(-2 * np.log(2) / rate) * (correlation > 0)])

    def parcellate(self, wanted: np.ndarray) -> np.ndarray:
        """No parcel spans two structures or a sulcus."""
        if self.voxels and len(self.nuclei) == 1 and not self.cortices:
            return self.voxels.parcellate(wanted)
        numbers = np.arange(self.size)
        parts = [(numbers[c.elements], PARCEL_SHARE * len(c.mesh.points)) for c in self.cortices]
        parts += [(own, PARCEL_VOLUME / nucleus.element_sizes[0]) for own, nucleus in self.nuclei]
        labels = np.zeros(self.size, np.int32)
        for elements, size in parts:
            if len(own := elements[wanted[elements]]):
                steps = np.rint(100 * self.unfolded[own]).astype(np.int64)
                labels[own] = labels.max() + split(steps, size)
        return labels

    def mirror(self, midline: Midline) -> tuple[np.ndarray, np.ndarray]:
        """Pair vertices on their spheres, since the two sides fold differently."""
        twin, side = np.arange(self.size), np.zeros(self.size)
        if len(self.cortices) == 2:
            for own, other in (self.cortices, self.cortices[::-1]):
                mirrored = self.unfolded[own.elements] * (-1, 1, 1) / own.mesh.radius
                gaps, nearest = KDTree(self.unfolded[other.elements] / other.mesh.radius).query(
                    mirrored
                )
                twin[own.elements] = other.elements.start + nearest
                spacing = np.sqrt(4 * np.pi / len(other.mesh.points))
                side[own.elements] = (1 - 2 * own.side) * (gaps <= spacing)
        if self.voxels:
            first = self.size - self.voxels.size
            twin[first:], side[first:] = self.voxels.mirror(midline)
            twin[first:] += first
        return twin, side

    def peak_columns(self, peaks: np.ndarray, extents: np.ndarray) -> dict[str, Any]:
        columns = super().peak_columns(peaks, extents)
        if not self.cortices:
            return columns
        flat = self.on_cortex[peaks]
        columns["volume_mm3"], area = np.where([~flat, flat], extents, np.nan)
        vertex = pd.arrays.IntegerArray(columns["i"], mask=~flat, copy=True)
        structure = self.structure_names[peaks]
        return {"area_mm2": area, "structure": structure, "vertex": vertex, **columns}


def domain_of(mask: np.ndarray, grid: AnyGrid) -> Domain:
    """Give the elements of a grid where a bool mask of its shape is true."""
    return Volume(mask, grid) if isinstance(grid, Grid) else Surface(mask, grid)
