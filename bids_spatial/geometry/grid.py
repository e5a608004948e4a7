"""Where the voxels of an image lie."""

from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from nibabel import orientations
from scipy import ndimage

NIFTI = "nifti"
MAX_VOXELS = 512**3
"""In one volume. A whole head at 0.5 mm has about half as many."""
UNORIENTED = "orientation unknown"
"""The description in the header of an output whose grid is not ``oriented``."""
_TIE_BREAK = 1e-3  # voxels; more than the rounding of a header


class Target(Protocol):
    """What the values of a volume can be carried onto: a `Grid`, or brainordinates."""

    def canonical(self) -> Self:
        """Give the same elements in an order that does not depend on the file's."""

    def from_volume(self, volume: np.ndarray, grid: "Grid", *, linear: bool = False) -> np.ndarray:
        """Take the values of a 3-D volume on ``grid``."""


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3-D shape, and the (4, 4) affine from its indices to millimetres.

    Unless it is ``oriented``, the affine is a guess, and nothing may be said of left and right.
    `Brainordinates` answers the same questions for CIFTI and GIFTI files.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    oriented: bool = True

    format: ClassVar[str] = NIFTI
    noun: ClassVar[str] = "voxels"
    has_vertices: ClassVar[bool] = False
    in_file_order: ClassVar[bool] = True
    meshes: ClassVar[tuple[None, None]] = (None, None)

    def __str__(self) -> str:
        shape = " x ".join(map(str, self.shape))
        size = " x ".join(f"{length:.3g}" for length in self.voxel_size)
        first = ", ".join(f"{mm:.5g}" for mm in self.affine[:3, 3])
        return f"{shape} voxels of {size} mm, the first at ({first})"

    @property
    def voxel_size(self) -> tuple[float, float, float]:
        """Edge lengths in mm."""
        x, y, z = np.linalg.norm(self.affine[:3, :3], axis=0).tolist()
        return x, y, z

    @property
    def voxel_grid(self) -> "Grid":
        """Itself, since all its elements are voxels."""
        return self

    volume = voxel_grid

    def with_meshes(self, meshes: object) -> "Grid":
        """Give itself, since voxels need no mesh."""
        return self

    @property
    def is_oblique(self) -> bool:
        """Whether its axes are tilted against those of the space."""
        return bool(np.count_nonzero(np.abs(self.affine[:3, :3]) > 1e-3) > 3)

    @property
    def whole_brain(self) -> np.ndarray:
        """The mask of all that could hold data, which is every voxel."""
        return np.ones(self.shape, bool)

    def has_data(self, volume: np.ndarray) -> np.ndarray:
        """Mark the voxels with data: not NaN, and not zero unless data lie all around.

        Zero usually marks the outside, but maps stored as integers have stray zeros within.
        """
        valid = (volume != 0) & ~np.isnan(volume)
        padded = np.pad(valid, 1).view(np.uint8)
        neighbours = padded[2:, 1:-1, 1:-1] + padded[:-2, 1:-1, 1:-1]
        neighbours += padded[1:-1, 2:, 1:-1] + padded[1:-1, :-2, 1:-1]
        neighbours += padded[1:-1, 1:-1, 2:] + padded[1:-1, 1:-1, :-2]
        return valid | ((volume == 0) & (neighbours >= 5))

    def not_padding(self, volume: np.ndarray) -> np.ndarray:
        """Mark the voxels that `has_data`, and the zeros that no blank path joins to the edge."""
        blank = (volume == 0) | np.isnan(volume)
        parts, count = ndimage.label(blank)
        enclosed = np.arange(count + 1) > 0
        for axis in np.flatnonzero(np.array(self.shape) > 1):
            enclosed[parts.take([0, -1], axis)] = False
        valid = self.has_data(volume)
        return valid | (enclosed[parts] & (volume == 0)) if enclosed.any() else valid

    def patches(self, mask: np.ndarray) -> np.ndarray:
        """Give each connected part of a mask its own number above zero, and the rest zero."""
        return ndimage.label(mask)[0]

    def to_arrays(self) -> dict[str, Any]:
        """Give what must be stored beside a mask, which has its shape."""
        return {"affine": self.affine}

    def matches(self, other: object) -> bool:
        """Whether equal indices are the same place in both, up to the rounding of headers."""
        return (
            isinstance(other, Grid)
            and self.shape == other.shape
            and np.allclose(self.affine, other.affine, atol=1e-3)
        )

    def to_mm(self, indices: np.ndarray) -> np.ndarray:
        """Convert (points, 3) indices to (points, 3) coordinates."""
        return np.asarray(indices) @ self.affine[:3, :3].T + self.affine[:3, 3]

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) the least and the greatest coordinates of the voxels' centres."""
        corners = self.to_mm(np.array(list(np.ndindex(2, 2, 2))) * (np.array(self.shape) - 1))
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def sample(self, volume: np.ndarray, places: np.ndarray, *, linear: bool = False) -> np.ndarray:
        """Look a 3-D volume on this grid up at (..., 3) places in mm; zero where it has none."""
        inverse = np.linalg.inv(self.affine)
        indices = np.moveaxis(places @ inverse[:3, :3].T + inverse[:3, 3], -1, 0)
        return ndimage.map_coordinates(volume, indices, order=int(linear), mode="grid-constant")

    def sample_on(self, volume: np.ndarray, target: "Grid", *, linear: bool = False) -> np.ndarray:
        """`sample` at every voxel of another grid."""
        return _transform(volume, np.linalg.solve(self.affine, target.affine), target.shape, linear)

    def same_voxels(self, other: Target) -> bool:
        """Whether both hold the same voxels, perhaps with axes flipped or in another order."""
        return self.canonical().matches(other.canonical())

    def lines_up_with(self, other: object) -> bool:
        """Whether voxel centres coincide, whatever the order of the axes and the field of view."""
        if not isinstance(other, Grid):
            return False
        between = np.linalg.solve(self.affine, other.affine)
        steps = np.abs(between[:3, :3]).round()
        is_whole = np.allclose(between, between.round(), atol=2e-3)
        return is_whole and np.array_equal(steps @ steps.T, np.eye(3))

    def canonical(self) -> "Grid":
        """Give the same voxels with axes that run right, anterior and superior."""
        orientation = orientations.io_orientation(self.affine)
        shape = tuple(self.shape[axis] for axis in np.argsort(orientation[:, 0]))
        affine = self.affine @ orientations.inv_ornt_aff(orientation, self.shape)
        return Grid(shape, affine, self.oriented)

    def resample(self, volume: np.ndarray, target: Target, *, linear: bool = False) -> np.ndarray:
        """Carry a 3-D volume on this grid onto ``target``, by position; zero where it has none.

        The nearest voxel is taken, unless ``linear``. Ties fall the same way in space however
        either image is stored.
        """
        return target.from_volume(volume, self, linear=linear)

    def from_volume(self, volume: np.ndarray, grid: "Grid", *, linear: bool = False) -> np.ndarray:
        """Take the values of a 3-D volume on another ``grid``, as `resample` describes."""
        if grid.matches(self):
            return volume
        if grid.same_voxels(self):
            change = orientations.ornt_transform(
                orientations.io_orientation(grid.affine), orientations.io_orientation(self.affine)
            )
            return np.ascontiguousarray(orientations.apply_orientation(volume, change))
        source = grid.canonical()
        to_source = np.linalg.inv(source.affine) @ self.affine
        to_source[:3, 3] += 0 if linear else _TIE_BREAK
        return _transform(grid.resample(volume, source), to_source, self.shape, linear)


def _transform(
    volume: np.ndarray, to_source: np.ndarray, shape: tuple[int, ...], linear: bool
) -> np.ndarray:
    """Resample by a (4, 4) map of indices. Parallel grids go axis by axis, which is far quicker."""
    kind = np.result_type(volume, np.float32) if linear else volume.dtype
    steps = to_source[:3, :3]
    axes = np.abs(steps).argmax(axis=0)
    if len(set(axes)) < 3 or np.count_nonzero(np.abs(steps) > 1e-9) > 3:
        return ndimage.affine_transform(
            volume, to_source, 0, shape, kind, int(linear), mode="grid-constant"
        )
    volume = volume.transpose(axes)
    for axis in np.argsort(np.divide(shape, volume.shape)).tolist():
        places = to_source[axes[axis], 3] + steps[axes[axis], axis] * np.arange(shape[axis])
        below = np.floor(places if linear else places + 0.5)
        values = _slices(volume, below, axis)
        if linear:
            share = (places - below).astype(kind).reshape(-1, *[1] * (2 - axis))
            values = (1 - share) * values + share * _slices(volume, below + 1, axis)
        volume = values
    return volume


def _slices(volume: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
    """Take slices along an axis; those beyond its ends are zero."""
    before: Any = (slice(None),) * axis
    inside = indices.clip(0, volume.shape[axis] - 1)
    values = volume[*before, inside.astype(np.intp)]
    values[*before, inside != indices] = 0
    return values
