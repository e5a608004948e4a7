"""Where the values of a CIFTI file or a GIFTI pair lie: the counterpart of a `Grid`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.mesh import Mesh

CIFTI, GIFTI = "cifti", "gifti"
CORTICES = ("CORTEX_LEFT", "CORTEX_RIGHT")
VOXELS = 2
"""The `Brainordinates.part` of voxels; 0 and 1 are the left and the right cortex."""


class Structure(NamedTuple):
    """A stretch of a file: its CIFTI name, and its vertex numbers or (voxels, 3) indices."""

    name: str
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class Brainordinates:
    """Vertices of two hemispheres, and voxels.

    Arrays are (elements,), in one order whatever the file's: left vertices, right vertices, and
    then voxels in the order of ``volume[mask]``.

    Attributes
    ----------
    format : `CIFTI` or `GIFTI`
    structures : in the file's order
    vertex_counts : the size of each side's whole mesh; 0 where it has no values
    volume : the grid of the voxels, if there are any
    meshes : each side's, once it is known
    medial_wall : (elements,) bool, where the template tells. CIFTI files leave it out themselves.
    """

    format: str
    structures: tuple[Structure, ...]
    vertex_counts: tuple[int, ...]
    volume: Grid | None = None
    meshes: tuple[Mesh | None, ...] = (None, None)
    medial_wall: np.ndarray | None = None
    oriented: bool = True

    affine: ClassVar[None] = None

    @classmethod
    def of_hemispheres(cls, counts: Sequence[int], format: str = GIFTI) -> "Brainordinates":
        """Give every vertex of a left and a right mesh."""
        sides = zip(CORTICES, map(np.arange, counts), strict=True)
        return cls(format, tuple(Structure(*side) for side in sides), tuple(counts))

    def __str__(self) -> str:
        left, right, voxels = np.bincount(self.part, minlength=3)
        meshes = " + ".join(f"{count:,}" for count in self.vertex_counts)
        parts = [f"{left:,} + {right:,} of {meshes} vertices"] if left or right else []
        parts += [f"{voxels:,} of {self.volume}"] if voxels else []
        return f"{self.format.upper()} of {' and '.join(parts)}"

    @cached_property
    def _table(self) -> np.ndarray:
        """(4, elements) the part, the index, the structure and the file's row of each."""
        blocks = []
        for number, (name, members) in enumerate(self.structures):
            part = CORTICES.index(name) if members.ndim == 1 else VOXELS
            if self.volume and part == VOXELS:
                members = np.ravel_multi_index(tuple(members.T), self.volume.shape)
            blocks.append(np.stack(np.broadcast_arrays(part, members, number)))
        table = np.hstack(blocks)
        rows = np.lexsort(table[1::-1])
        return np.vstack([table[:, rows], rows])

    @property
    def part(self) -> np.ndarray:
        """0 on the left cortex, 1 on the right, and `VOXELS` in the volume."""
        return self._table[0]

    @property
    def index(self) -> np.ndarray:
        """The number of the vertex, or the flat index of the voxel."""
        return self._table[1]

    @property
    def structure(self) -> np.ndarray:
        """The position of its structure in `structures`."""
        return self._table[2]

    @property
    def rows(self) -> np.ndarray:
        """Its place in the file."""
        return self._table[3]

    @property
    def shape(self) -> tuple[int]:
        """That of one map."""
        return (self._table.shape[1],)

    @property
    def has_vertices(self) -> bool:
        """Whether any value lies on the cortex, and so needs a mesh."""
        return any(self.vertex_counts)

    @property
    def noun(self) -> str:
        """What its elements are called."""
        return "grayordinates" if self.volume else "vertices"

    @property
    def voxel_grid(self) -> Grid | None:
        """The 3-D grid of its elements, if all of them are voxels."""
        return None if self.has_vertices else self.volume

    @property
    def in_file_order(self) -> bool:
        """Whether its arrays are in the order of the file's rows."""
        return bool((np.diff(self.rows) > 0).all())

    @property
    def whole_brain(self) -> np.ndarray:
        """The mask of all that could hold data, which the medial wall cannot."""
        return np.ones(self.shape, bool) if self.medial_wall is None else ~self.medial_wall

    def has_data(self, values: np.ndarray) -> np.ndarray:
        """As `Grid.has_data`. Among vertices, a zero always counts as the outside."""
        valid, deep = (values != 0) & ~np.isnan(values), self.part == VOXELS
        if self.volume and not valid[deep].all():
            valid[deep] = self.volume.has_data(self.to_volume(values)).ravel()[self.index[deep]]
        return valid

    def not_padding(self, values: np.ndarray) -> np.ndarray:
        """Mark what `has_data`, and the vertices at zero that no blank path joins to the wall."""
        valid = self.has_data(values)
        for side, mesh in enumerate(self.meshes):
            own = (self.part == side) & self.whole_brain
            if mesh and (zeros := own & (values == 0)).any():
                wall, blank = np.ones((2, len(mesh.points)), bool)
                wall[self.index[own]] = blank[self.index[own & valid]] = False
                parts = _patches(mesh, blank)
                valid[zeros] = ~np.isin(parts[self.index[zeros]], parts[wall])
        return valid

    def patches(self, mask: np.ndarray) -> np.ndarray:
        """As `Grid.patches`. A hemisphere without a mesh is one part."""
        parts, deep = np.zeros(self.shape, int), self.part == VOXELS
        if self.volume:
            parts[deep] = self.volume.patches(self.to_volume(mask)).ravel()[self.index[deep]]
        for side, mesh in enumerate(self.meshes):
            own = mask & (self.part == side)
            inside = np.isin(np.arange(self.vertex_counts[side]), self.index[own])
            parts[own] = parts.max() + (_patches(mesh, inside)[self.index[own]] if mesh else 1)
        return parts

    def mesh(self, side: int) -> Mesh:
        """Give the mesh of the left (0) or the right (1) cortex."""
        if (mesh := self.meshes[side]) is None:
            raise BadDataError(f"The data ({self}) have no mesh. Give one with --mesh LEFT RIGHT.")
        return mesh

    def with_meshes(self, meshes: Sequence[Mesh | None]) -> "Brainordinates":
        """Give the same elements on a left and a right mesh."""
        return replace(self, meshes=tuple(meshes))

    def matches(self, other: object) -> bool:
        """Whether both hold the same elements, on whatever meshes."""
        return (
            isinstance(other, Brainordinates)
            and self._shares_meshes(other)
            and (not (self.volume and other.volume) or self.volume.matches(other.volume))
            and np.array_equal(self._table[:2], other._table[:2])
        )

    same_voxels = lines_up_with = matches

    def canonical(self) -> "Brainordinates":
        """Give itself, since its order does not depend on the file's."""
        return self

    def _shares_meshes(self, other: "Brainordinates") -> bool:
        counts = zip(self.vertex_counts, other.vertex_counts, strict=True)
        return all(own == others or not (own and others) for own, others in counts)

    def resample(
        self, values: np.ndarray, target: "Grid | Brainordinates", *, linear: bool = False
    ) -> np.ndarray:
        """Carry (elements,) values to the same elements of ``target``; zero where it has others.

        Voxels go by position, as in `Grid.resample`. Vertices are never interpolated.
        """
        if self.matches(target):
            return values
        if isinstance(target, Grid):
            if not self.voxel_grid:
                raise BadDataError(f"Values on a surface ({self}) cannot be placed in a volume.")
            return self.voxel_grid.resample(self.to_volume(values), target, linear=linear)
        if not self._shares_meshes(target):
            raise BadDataError(
                f"Values of one mesh ({self}) cannot be placed on another ({target})."
            )
        result = np.zeros(target.shape, values.dtype)
        for side, count in enumerate(self.vertex_counts):
            if count:
                whole = self.to_hemisphere(values, side)
                result[target.part == side] = whole[target.index[target.part == side]]
        if self.volume and target.volume:
            moved = self.volume.resample(self.to_volume(values), target.volume, linear=linear)
            result[target.part == VOXELS] = moved.ravel()[target.index[target.part == VOXELS]]
        return result

    def from_volume(self, volume: np.ndarray, grid: Grid, *, linear: bool = False) -> np.ndarray:
        """Take the values of a 3-D volume, where all elements are voxels."""
        if not self.voxel_grid:
            raise BadDataError(f"A volume ({grid}) cannot be placed on a surface ({self}).")
        return grid.resample(volume, self.voxel_grid, linear=linear).ravel()[self.index]

    def to_hemisphere(self, values: np.ndarray, side: int, fill: float = 0) -> np.ndarray:
        """Spread (elements,) values over all the vertices of one side."""
        whole = np.full(self.vertex_counts[side], fill, values.dtype)
        whole[self.index[self.part == side]] = values[self.part == side]
        return whole

    def to_volume(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Spread the voxels' share of (elements,) values over their 3-D grid."""
        assert self.volume is not None
        whole = np.full(self.volume.shape, fill, values.dtype)
        whole.ravel()[self.index[self.part == VOXELS]] = values[self.part == VOXELS]
        return whole

    def to_arrays(self) -> dict[str, Any]:
        """Flatten it, meshes included. The names are a stored format: never change them."""
        arrays: dict[str, Any] = {
            "format": self.format,
            "structures": [each.name for each in self.structures],
            "vertex_counts": self.vertex_counts,
            **{f"members{n}": each.members for n, each in enumerate(self.structures)},
        }
        if self.volume:
            arrays |= {"shape": self.volume.shape, "affine": self.volume.affine}
        for side, mesh in enumerate(self.meshes):
            if mesh:
                arrays |= {f"points{side}": mesh.points, f"triangles{side}": mesh.triangles}
                arrays[f"source{side}"] = mesh.source
        return {f"surface_{name}": array for name, array in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Brainordinates | None":
        """Undo `to_arrays`, or give None if the arrays are those of a volume."""
        own = {k.removeprefix("surface_"): arrays[k] for k in arrays if k.startswith("surface_")}
        if not own:
            return None
        names = enumerate(own["structures"].tolist())
        return cls(
            str(own["format"]),
            tuple(Structure(name, own[f"members{n}"]) for n, name in names),
            tuple(own["vertex_counts"].tolist()),
            Grid(tuple(own["shape"].tolist()), own["affine"]) if "affine" in own else None,
            tuple(
                Mesh(own[f"points{n}"], own[f"triangles{n}"], source=str(own[f"source{n}"]))
                if f"points{n}" in own
                else None
                for n in (0, 1)
            ),
        )


def _patches(mesh: Mesh, inside: np.ndarray) -> np.ndarray:
    parts = np.zeros(len(inside), int)
    parts[inside] = 1 + csgraph.connected_components(mesh.graph.adjacency[inside][:, inside])[1]
    return parts
