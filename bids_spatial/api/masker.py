"""Between a caller's images and the (..., elements) arrays of the models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import nibabel as nib
import numpy as np

from bids_spatial.api.images import SIDES, Image, is_image, open_image
from bids_spatial.api.meshes import with_mesh
from bids_spatial.dataset.io.headers import check_orientation
from bids_spatial.dataset.io.images import place_mask
from bids_spatial.dataset.layout.spaces import check_mask_space
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.brainordinates import CIFTI
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.grid import UNORIENTED, Grid
from bids_spatial.geometry.surface import domain_of
from bids_spatial.geometry.volume import Volume
from bids_spatial.surface_io.files import surface_bytes

VoxelSize = float | Sequence[float]


@dataclass(frozen=True, eq=False)
class Masker:
    """A domain, and the kind of image that it came from.

    Attributes
    ----------
    placed : whether a header or an affine says where the elements lie; a voxel size does not
    space : the template's name, where a file's name gave it
    poly_mesh : nilearn's mesh, if results are to be its surface images
    sized : whether lengths are in mm; a bare array's are in voxels
    """

    domain: Domain
    placed: bool = True
    space: str | None = None
    poly_mesh: Any = None
    sized: bool = True

    @classmethod
    def around(cls, image: Image, mesh: Any = None, *, needs_mesh: bool = True) -> "Masker":
        """Give the whole of an image, without the medial wall."""
        grid = with_mesh(image, mesh) if needs_mesh else image.grid
        check_orientation(image.name, grid)
        return cls(domain_of(grid.whole_brain, grid), True, image.space, image.poly_mesh)

    @classmethod
    def of(
        cls, mask: Any, mesh: Any = None, affine: Any = None, voxel_size: VoxelSize | None = None
    ) -> "Masker":
        """Give the elements of a mask: an image, or a 3-D array with what is known of its grid."""
        if is_image(mask):
            masker = cls.around(open_image(mask, "mask"), mesh).within(mask)
            masker.check_geometry(affine, voxel_size)
            return masker
        if mesh is not None:
            raise BadDataError("With mesh, give the maps or the mask as CIFTI or GIFTI images.")
        size = 1.0 if voxel_size is None else _as_size(voxel_size).tolist()
        matrix = None if affine is None else as_affine(affine)
        placed, domain = affine is not None, Volume.from_mask(mask, matrix, size)
        return cls(domain, placed, sized=placed or voxel_size is not None)

    @property
    def grid(self) -> AnyGrid:
        return self.domain.grid

    def check_geometry(self, affine: Any, voxel_size: VoxelSize | None) -> None:
        """Refuse arguments that contradict the header."""
        grid = self.grid
        for name, given in (("affine", affine), ("voxel_size", voxel_size)):
            if given is None:
                continue
            value = as_affine(given) if name == "affine" else _as_size(given)
            if grid.affine is None or not np.allclose(value, getattr(grid, name), atol=1e-2):
                raise BadDataError(f"{name} contradicts the image ({grid}). Leave it out.")

    def require_size(self, what: str) -> None:
        """Refuse a method that works in mm, if the size of the voxels is unknown."""
        if not self.sized:
            raise BadDataError(
                f"{what} works in mm, and arrays have no voxel size. Give images, or voxel_size=."
            )

    def read_mask(self, mask: Any, name: str = "mask") -> np.ndarray:
        """Give an array, or an image on any grid, as booleans of this grid's shape."""
        if is_image(mask):
            image = open_image(mask, name)
            grid = self.located_by(image).grid
            check_mask_space(image.file, image.grid, self.space, grid)
            return place_mask(image.name, image.single(), image.grid, grid)
        values = self.as_array(mask, name)
        if values.shape != self.grid.shape:
            raise BadDataError(
                f"{name} has shape {values.shape}, but the maps have {self.grid.shape}."
            )
        return np.isfinite(values) & (values != 0)

    def as_array(self, given: Any, name: str) -> np.ndarray:
        """Take an array, unless it could be in either of two orders."""
        if not self.grid.in_file_order:
            raise BadDataError(f"Give {name} as a CIFTI image too, since an array has no order.")
        return np.asarray(given)

    def within(self, mask: Any) -> "Masker":
        """Give the elements of a caller's mask."""
        inside = self.read_mask(mask)
        if not inside.any():
            raise BadDataError("The mask is empty.")
        return replace(self, domain=domain_of(inside, self.grid))

    def subset(self, keep: np.ndarray) -> "Masker":
        """Give the elements where the (elements,) bool ``keep`` is true."""
        return replace(self, domain=self.domain.subset(keep))

    def located_by(self, image: Image) -> "Masker":
        """Where a bare array was the mask, take its place from an image of the same shape."""
        if self.placed:
            return self
        if image.grid.shape != self.grid.shape:
            raise BadDataError(
                f"{image.name} ({image.grid}) cannot be placed on a mask that is a bare array of "
                f"shape {self.grid.shape}. Give the mask as an image."
            )
        return replace(Masker.around(image), domain=domain_of(self.domain.mask, image.grid))

    def to_image(self, values: Any, fill: float = 0, names: Mapping[int, str] | None = None) -> Any:
        """Make an image of (elements,) or (maps, elements) values, with ``fill`` outside.

        Whole numbers stay whole; CIFTI and GIFTI hold them as labels, with their ``names``.
        """
        values, grid = np.asarray(values), self.grid
        is_label = values.dtype.kind in "biu"
        whole = self.domain.unmask(values.astype(np.int32 if is_label else np.float32), fill)
        if isinstance(grid, Grid):
            return self._nifti(np.moveaxis(whole, 0, -1) if values.ndim == 2 else whole, grid)
        if self.poly_mesh is not None:
            from nilearn.surface import SurfaceImage

            parts = {
                side: whole[..., grid.part == SIDES.index(side)].T for side in self.poly_mesh.parts
            }
            return SurfaceImage(self.poly_mesh, parts)
        files = surface_bytes(whole, grid, "map", names=(names or {}) if is_label else None)
        if grid.format == CIFTI:
            return nib.Cifti2Image.from_bytes(files[0])
        return tuple(nib.GiftiImage.from_bytes(each) for each in files)

    def _nifti(self, volume: np.ndarray, grid: Grid) -> nib.Nifti1Image:
        image = nib.Nifti1Image(volume, grid.affine)
        image.header.set_xyzt_units("mm")
        if self.space and self.space.startswith("MNI152"):
            image.set_sform(grid.affine, "mni")
        if not self.placed:
            warn(
                "The input was bare arrays, so this image has no position in the head, and its "
                "left and right are unknown. Give the mask as an image."
            )
        if not (self.placed and grid.oriented):
            image.header["descrip"] = UNORIENTED
        return image


def as_affine(values: Any) -> np.ndarray:
    """Check a caller's affine."""
    matrix = np.asarray(values, dtype=float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all() or np.linalg.det(matrix) == 0:
        raise BadDataError("affine must be a finite, invertible 4 x 4 matrix.")
    return matrix


def _as_size(voxel_size: VoxelSize) -> np.ndarray:
    size = np.asarray(voxel_size, dtype=float)
    if size.shape not in ((), (3,)) or not np.all((size > 0) & np.isfinite(size)):
        raise BadDataError(f"voxel_size must be one or three positive lengths, not {voxel_size}.")
    return size
