"""Open whatever a caller gives as an image: a path, a nibabel image or a nilearn surface image."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nibabel.spatialimages import SpatialImage
from numpy.typing import ArrayLike

from bids_spatial.dataset.io.headers import describe_image
from bids_spatial.dataset.io.images import iter_volumes, read_header
from bids_spatial.dataset.io.kinds import (
    Content,
    as_z,
    check_role,
    check_values,
    contents_of,
    split_selector,
    t_degrees,
)
from bids_spatial.entities import parse_name, surface_format
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.brainordinates import CORTICES, GIFTI, Brainordinates, Structure
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import NIFTI
from bids_spatial.surface_io import cifti, gifti
from bids_spatial.surface_io.hemispheres import find_pair
from bids_spatial.surface_io.overlays import (
    is_row_of_vertices,
    overlay_space,
    overlay_values,
    overlay_vertices,
)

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
    origin : the path of its file, if it has one
    contents : what each map holds, so far as the header tells
    poly_mesh : that of a nilearn surface image
    label_tables : the names of labels in a surface image; GIFTI has one for each side
    """

    name: str
    grid: AnyGrid
    count: int
    read: Callable[[], Iterable[np.ndarray]]
    path: Path | None = None
    origin: str = ""
    poly_mesh: Any = None
    label_tables: Sequence[Mapping[int, str]] = field(default=({}, {}))
    contents: Sequence[Content] = ()
    is_overlay: bool = False

    @property
    def file(self) -> Path:
        """Its file, or else the name of its argument."""
        return Path(self.origin or self.name)

    @property
    def space(self) -> str | None:
        """The template that its file's name gives, or that an overlay's size does."""
        implied = overlay_space(self.grid.shape[0] // 2) if self.is_overlay else None
        return parse_name(self.file.name)[0].get("space", implied)

    @property
    def kind(self) -> str | None:
        """What its first map is said to hold."""
        return self._contents[0].kind

    @property
    def _contents(self) -> Sequence[Content]:
        return self.contents or contents_of(self.file.name, self.count)

    def maps_as(
        self, role: str | None, grid: AnyGrid, owner: str, mask: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Do as `maps_on`, and refuse maps that cannot serve as ``role`` within the ``mask``.

        Where z is wanted, t is converted.
        """
        for content, values in zip(self._contents, self.maps_on(grid, owner), strict=True):
            if role:
                values = as_z(values, t_degrees(self.name, content, role, None))
                check_role(self.name, content, role)
                check_values(self.name, values[mask], content, role)
            yield values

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

    def single(
        self, grid: AnyGrid | None = None, owner: str = "", role: str | None = None
    ) -> np.ndarray:
        """Give its only map, on its own grid or as `maps_as` does."""
        if self.count != 1:
            raise BadDataError(f"{self.name} holds {self.count} maps, where one is needed.")
        (values,) = self.maps_as(role, grid, owner, grid.whole_brain) if grid else self.read()
        return values


def is_image(given: object) -> bool:
    """Whether this is one image or path. Two hemispheres count as one."""
    single = isinstance(given, str | PathLike | FileBasedImage) or _is_surface_image(given)
    return single or _is_pair(given)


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
    if _is_pair(given):
        if isinstance(given[0], SpatialImage):
            return _from_overlays(given, name)
        in_memory = isinstance(given[0], nib.GiftiImage)
        return _from_gifti(given, name) if in_memory else _from_path(given[0])
    if isinstance(given, str | PathLike):
        return _from_path(given)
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


def _is_pair(given: object) -> bool:
    if not isinstance(given, list | tuple) or len(given) != 2:
        return False
    if all(isinstance(each, str | PathLike) for each in given):
        first = Path(given[0])
        is_twin = set(map(Path, given)) == set(find_pair(first) or ())
        return is_twin and (first.suffix == ".gii" or bool(overlay_vertices(first)))
    if all(isinstance(each, SpatialImage) for each in given):
        return all(is_row_of_vertices(each.shape) for each in given)
    return all(isinstance(each, nib.GiftiImage) for each in given)


def _origin(image: FileBasedImage) -> str:
    return str(image.get_filename() or "")


def _from_path(given: "str | PathLike[str]") -> Image:
    text, volume = split_selector(fspath(given))
    header = read_header(path := Path(text).expanduser(), volume=volume)
    contents = header.contents if volume is None else [header.content]
    return Image(
        str(path if volume is None else given),
        header.grid,
        len(contents),
        partial(iter_volumes, path, header.chosen),
        path if volume is None else None,
        str(path),
        label_tables=header.label_tables,
        contents=contents,
        is_overlay=header.grid.has_vertices and not surface_format(path.name),
    )


def _from_volume(image: SpatialImage, name: str) -> Image:
    shape, filename = (*image.shape, 1, 1, 1), image.get_filename()
    if image.affine is None:
        raise BadDataError(f"{name} has no affine, so its voxels have no size or place.")
    if sum(length > 1 for length in shape[3:]) > 1 or image.get_data_dtype().kind not in "iuf":
        raise BadDataError(f"{name} must be a 3-D or 4-D image of real numbers.")
    if is_row_of_vertices(shape):
        raise BadDataError(f"{name} is one hemisphere's overlay. Give both, as (left, right).")
    header = describe_image(Path(filename or name), image, tuple(map(int, shape)))

    def read() -> np.ndarray:
        return np.moveaxis(np.asarray(image.dataobj).reshape(*shape[:3], -1), -1, 0)

    return Image(
        name, header.grid, header.volumes, read, None, _origin(image), contents=header.contents
    )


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
        origin=_origin(image),
        label_tables=[cifti.label_names(matrix.get_index_map(0))],
    )


def _from_gifti(pair: Sequence[Any], name: str) -> Image:
    for side, image in enumerate(pair):
        if not image.darrays or image.get_arrays_from_intent("pointset"):
            raise BadDataError(f"{name}[{side}] holds no map. A mesh belongs in mesh=.")
        gifti.check_side(f"{name}[{side}]", {**image.darrays[0].meta, **image.meta}, side)
    parts = [np.column_stack([array.data for array in image.darrays]) for image in pair]
    details = {"origin": _origin(pair[0])}
    return _from_hemispheres(parts, name, label_tables=list(map(gifti.names_in, pair)), **details)


def _from_overlays(pair: Sequence[Any], name: str) -> Image:
    paths = tuple(Path(each.get_filename() or "") for each in pair)
    if (named := find_pair(paths[0])) and named != paths:
        raise BadDataError(f"{name} is not the (left, right) pair of {paths[0]}. Give that pair.")
    parts = list(map(overlay_values, pair))
    return _from_hemispheres(parts, name, origin=_origin(pair[0]), is_overlay=True)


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
