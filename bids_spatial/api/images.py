"""Open whatever a caller gives as an image: a path, a nibabel image or a nilearn surface image."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from bids_spatial.dataset.io.headers import describe_image
from bids_spatial.dataset.io.images import iter_volumes, read_header
from bids_spatial.entities import parse_name
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.brainordinates import CORTICES, GIFTI, Brainordinates, Structure
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import NIFTI, Grid
from bids_spatial.surface_io import cifti, gifti

if TYPE_CHECKING:
    from nilearn.surface import SurfaceImage

Images: TypeAlias = "ArrayLike | PathLike[str] | FileBasedImage | SurfaceImage | Sequence[Any]"
"""An array, a path, an image, or a list of paths or images."""

SIDES = ("left", "right")


@dataclass(frozen=True, eq=False)
class Image:
    """An opened image, whose values have not been read.

    Attributes
    ----------
    name : for messages: its path, or the argument that it came in
    count : how many maps it holds
    read : yields each map, in the shape of the ``grid``
    space : the template that its file's name gives
    poly_mesh : that of a nilearn surface image
    label_tables : the names of labels in a surface image; GIFTI has one for each side
    """

    name: str
    grid: AnyGrid
    count: int
    read: Callable[[], Iterable[np.ndarray]]
    path: Path | None = None
    space: str | None = None
    poly_mesh: Any = None
    label_tables: Sequence[Mapping[int, str]] = field(default=({}, {}))

    def maps_on(self, grid: AnyGrid, owner: str) -> Iterator[np.ndarray]:
        """Yield its maps on the ``grid`` of ``owner``, whose axes may be in another order."""
        if not self.grid.same_voxels(grid):
            volumes = grid.format == self.grid.format == NIFTI
            fix = "Resample it, as with nilearn.image.resample_to_img."
            raise BadDataError(
                f"{self.name} is on another grid ({self.grid}) than {owner} ({grid}). "
                + (fix if volumes else "Give both in one format, and on one mesh.")
            )
        return (self.grid.resample(values, grid) for values in self.read())

    def single(self, grid: AnyGrid | None = None, owner: str = "") -> np.ndarray:
        """Give its only map, on its own grid or as `maps_on` does."""
        if self.count != 1:
            raise BadDataError(f"{self.name} holds {self.count} maps, where one is needed.")
        (values,) = self.maps_on(grid, owner) if grid else self.read()
        return values


def is_image(given: object) -> bool:
    """Whether this is one image or path. The two hemispheres of GIFTI count as one."""
    single = isinstance(given, str | PathLike | FileBasedImage) or _is_surface_image(given)
    return single or _is_gifti_pair(given)


def holds_images(given: object) -> bool:
    """Whether this is an image, or a list or a table with images in it."""
    return is_image(given) or any(map(holds_images, _entries(given)))


def open_images(given: Any, name: str) -> list[Image | None]:
    """Open an image, or each of a list. None, or a table's NaN, stands for an absent map."""
    if given is None or (isinstance(given, float) and math.isnan(given)):
        return [None]
    if is_image(given) or not (entries := _entries(given)):
        return [open_image(given, name)]
    return [image for n, each in enumerate(entries) for image in open_images(each, f"{name}[{n}]")]


def open_subjects(given: Any, name: str) -> list[list[Image | None]]:
    """Open each subject's entry in a list."""
    return [open_images(each, f"{name}[{n}]") for n, each in enumerate(_entries(given))]


def open_image(given: Any, name: str) -> Image:
    """Open one image or path, which came in the argument ``name``."""
    if _is_gifti_pair(given):
        in_memory = isinstance(given[0], nib.GiftiImage)
        return _from_gifti(given, name) if in_memory else _from_path(Path(given[0]))
    if isinstance(given, str | PathLike):
        return _from_path(Path(given).expanduser())
    if isinstance(given, SpatialImage):
        return _from_volume(given, name)
    if isinstance(given, nib.Cifti2Image):
        return _from_cifti(given, name)
    if _is_surface_image(given):
        return _from_hemispheres([given.data.parts.get(side) for side in SIDES], name, given.mesh)
    if isinstance(given, nib.GiftiImage):
        raise BadDataError(f"{name} is one GIFTI hemisphere. Give both, as (left, right).")
    raise BadDataError(
        f"{name} must be a path or an image like the other maps, not {type(given).__name__}."
    )


def _entries(given: Any) -> list[Any]:
    """List the entries of a container that might hold images; one of numbers has none."""
    if isinstance(given, Iterator):
        raise BadDataError("Give maps as a list, since their order matters: sorted(paths).")
    if isinstance(given, list | tuple):
        return list(given)
    if hasattr(given, "__array__") and (array := np.asarray(given)).dtype.kind in "OU":
        return array.tolist() if array.ndim else []
    return []


def _is_surface_image(given: object) -> bool:
    module = sys.modules.get("nilearn.surface")  # slow to import, and loaded if there is one
    return module is not None and isinstance(given, module.SurfaceImage)


def _is_gifti_pair(given: object) -> bool:
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    if all(isinstance(each, str | PathLike) and Path(each).suffix == ".gii" for each in given):
        paths = {Path(each) for each in given}
        return paths == set(gifti.hemisphere_files(Path(given[0])))
    return all(isinstance(each, nib.GiftiImage) for each in given)


def _space_of(path: Path | str | None) -> str | None:
    return parse_name(Path(path).name)[0].get("space") if path else None


def _from_path(path: Path) -> Image:
    header = read_header(path)
    read, space = partial(iter_volumes, path), _space_of(path)
    return Image(
        str(path), header.grid, header.volumes, read, path, space, None, header.label_tables
    )


def _from_volume(image: SpatialImage, name: str) -> Image:
    shape, filename = (*image.shape, 1, 1, 1), image.get_filename()
    if image.affine is None:
        raise BadDataError(f"{name} has no affine, so its voxels have no size or place.")
    if sum(length > 1 for length in shape[3:]) > 1 or image.get_data_dtype().kind not in "iuf":
        raise BadDataError(f"{name} must be a 3-D or 4-D image of real numbers.")
    if isinstance(image, nib.AnalyzeImage):
        grid = describe_image(Path(filename or name), image, shape).grid
    else:
        grid = Grid((shape[0], shape[1], shape[2]), np.array(image.affine, float))

    def read() -> np.ndarray:
        return np.moveaxis(np.asarray(image.dataobj).reshape(*shape[:3], -1), -1, 0)

    return Image(name, grid, math.prod(shape[3:]), read, space=_space_of(filename))


def _from_cifti(image: Any, name: str) -> Image:
    matrix = image.header.matrix
    try:
        if image.ndim != 2:
            raise ValueError("it has more than two dimensions")
        grid = cifti.grid_of(matrix.get_index_map(1))
    except ValueError as error:
        raise BadDataError(f"{name} cannot be read as CIFTI: {error}.") from None
    return Image(
        name,
        grid,
        image.shape[0],
        lambda: np.asarray(image.dataobj)[:, grid.rows],
        space=_space_of(image.get_filename()),
        label_tables=[cifti.label_names(matrix.get_index_map(0))],
    )


def _from_gifti(pair: Sequence[Any], name: str) -> Image:
    for side, image in enumerate(pair):
        if not image.darrays or image.get_arrays_from_intent("pointset"):
            raise BadDataError(f"{name}[{side}] holds no map. A mesh belongs in mesh=.")
        gifti.check_side(f"{name}[{side}]", {**image.darrays[0].meta, **image.meta}, side)
    parts = [np.column_stack([array.data for array in image.darrays]) for image in pair]
    details = {"space": _space_of(pair[0].get_filename())}
    return _from_hemispheres(parts, name, label_tables=list(map(gifti.names_in, pair)), **details)


def _from_hemispheres(
    parts: Sequence[np.ndarray | None], name: str, poly_mesh: Any = None, **details: Any
) -> Image:
    """Join a left and a right (vertices,) or (vertices, maps) array."""
    counts = tuple(0 if part is None else len(part) for part in parts)
    columns = [part.reshape(len(part), -1) for part in parts if part is not None]
    if len({part.shape[1] for part in columns}) != 1:
        raise BadDataError(f"The two hemispheres of {name} hold different numbers of maps.")
    sides = [Structure(side, np.arange(n)) for side, n in zip(CORTICES, counts, strict=True) if n]
    grid, count = Brainordinates(GIFTI, tuple(sides), counts), columns[0].shape[1]
    return Image(name, grid, count, lambda: np.vstack(columns).T, poly_mesh=poly_mesh, **details)
