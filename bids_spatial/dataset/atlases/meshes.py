"""The meshes that values on a surface lie on, which their files do not hold."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from bids_spatial.dataset.atlases import templates
from bids_spatial.dataset.atlases.surface_labels import blank_labels
from bids_spatial.dataset.io.files import SourceFile, read_bytes, shipped
from bids_spatial.entities import parse_name
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.surface_io.files import read_mesh, shared
from bids_spatial.surface_io.gifti import load_gifti, names_in
from bids_spatial.surface_io.hemispheres import find_pair

FSAVERAGE5_VERTICES = 10_242
TEMPLATE_SURFACES = r"fsLR|fsaverage\d?"
_SIDES = ("left", "right")
_DENSITIES = {
    2_562: "3k",
    10_242: "10k",
    32_492: "32k",
    40_962: "41k",
    59_292: "59k",
    163_842: "164k",
}
_WALL_FILES = {
    "fsLR": "desc-nomedialwall_dparc.label.gii",
    "fsaverage": "atlas-Destrieux2009_dseg.label.gii",
}
_MIDTHICKNESS = "Give the midthickness surface of each hemisphere."
_VERTEX_SPACING = 3.0  # mm, on fsaverage5
_MAX_WALL_THICKNESS = 0.6
"""In mm. fsaverage5 is thinner than this only where FreeSurfer's own label has no cortex."""


def place_on_meshes(
    grid: AnyGrid,
    space: str | None,
    given: Sequence[Path],
    image: SourceFile | None = None,
    *,
    fetch: bool = True,
) -> tuple[AnyGrid, tuple[Path, ...]]:
    """Give a grid with its meshes, and their files. Voxels need none.

    They are those ``given``, or else the own of the subject of an ``image``, those that the grid
    already has, or the template's. Without ``fetch``, any that need a download are left out.
    """
    if isinstance(grid, Grid) or not grid.has_vertices:
        return grid, ()
    if given:
        pair = [_whole(path) for path in given]
        given = [given[side] for side in left_and_right(pair, given)]
    meshes: list[Mesh | None] = [None, None]
    files: list[Path] = []
    wall = np.zeros(grid.shape, bool)
    for side in np.flatnonzero(grid.vertex_counts).tolist():
        count = grid.vertex_counts[side]
        template = _template(space, count)
        paths = [given[side]] if given else _own_midthickness(image, side, count) if image else []
        is_standard = not paths and not grid.meshes[side]
        if is_standard and (template, count) == ("fsaverage", FSAVERAGE5_VERTICES):
            meshes[side] = fsaverage5(side)
        elif is_standard:
            paths = _template_mesh(template, space, side, count, fetch)
        if paths:
            meshes[side] = _read(tuple(paths), side, count)
        meshes[side] = meshes[side] or grid.meshes[side]
        files += paths
        if np.sum(grid.part == side) < count:  # the file has left the wall out itself
            continue
        own = grid.part == side
        if template:
            # fsaverage5 ships with nilearn, so that it needs no network.
            wall[own] = _template_wall(template, side, count, fetch and is_standard and bool(paths))
        if template == "fsaverage":
            wall[own] |= _fsaverage_wall(meshes[side], side, count)
        if image and (cortex := _own_cortex(image, side, count)):
            wall[own] |= ~(load_gifti(cortex).agg_data() > 0)
            files.append(cortex)
    return replace(grid.with_meshes(meshes), medial_wall=wall), tuple(files)


def has_own_mesh(grid: AnyGrid, space: str | None) -> bool:
    """Whether a template's vertices lie on a subject's mesh, and so in that subject's space."""
    is_own = any(mesh.source.startswith("sub-") for mesh in grid.meshes if mesh)
    return is_own and bool(re.fullmatch(TEMPLATE_SURFACES, str(space)))


def left_and_right(pair: Sequence[Mesh], names: Sequence[Path]) -> tuple[int, int]:
    """Tell by their coordinates which of two meshes is the left one, and which the right."""
    first, second = (mesh.points[:, 0] for mesh in pair)
    gap = second.mean() - first.mean()
    if abs(gap) < 0.25 * max(np.ptp(first), np.ptp(second)):
        raise BadDataError(
            f"The meshes {names[0]} and {names[1]} lie in one place: they are of the same "
            f"hemisphere, or inflated. {_MIDTHICKNESS}"
        )
    order = (0, 1) if gap > 0 else (1, 0)
    for side, name in enumerate(Path(names[n].name) for n in order):
        if (named := find_pair(name)) and named[side] != name:
            raise BadDataError(
                f"The mesh {name} lies on the {_SIDES[side]}, against what its name says. Check "
                "which is which, and that x runs from left to right."
            )
    return order


def _whole(path: Path) -> Mesh:
    read_bytes(path, 64)
    return read_mesh(path, None)


def with_common_meshes(grid: AnyGrid, others: Iterable[AnyGrid]) -> AnyGrid:
    """Keep a grid's meshes only if all the others have them: no one subject's suit a group."""
    digests = [[mesh.digest for mesh in each.meshes if mesh] for each in (grid, *others)]
    return grid if all(each == digests[0] for each in digests) else grid.with_meshes((None, None))


def _template(space: str | None, count: int) -> str | None:
    if count not in _DENSITIES:
        return None
    if space is None:
        return "fsLR" if _DENSITIES[count] == "32k" else None  # no other template has that many
    return next((name for name in ("fsLR", "fsaverage") if space.startswith(name)), None)


def _read(paths: tuple[Path, ...], side: int, count: int) -> Mesh:
    """Read a mesh, or take the middle of a white and a pial one."""
    for path in paths:
        read_bytes(path, 64)
        if (found := len(read_mesh(path, side).points)) != count:
            raise BadDataError(
                f"{path} has {found:,} vertices, but the data's {_SIDES[side]} hemisphere has "
                f"{count:,}. Give --mesh the midthickness of the data's own space and density."
            )
        if {"sphere", "flat", "inflated"} & set(path.name.replace(".", "_").split("_")):
            raise BadDataError(f"{path} has distorted distances and areas. {_MIDTHICKNESS}")
    return _middle(*(read_mesh(path, side) for path in paths))


@lru_cache(maxsize=4)
def _middle(first: Mesh, second: Mesh | None = None, source: str | None = None) -> Mesh:
    if second is None:
        return first
    source = source or f"the mean of {first.source} and {second.source}"
    return shared(Mesh((first.points + second.points) / 2, first.triangles, source))


def _own_midthickness(image: SourceFile, side: int, count: int) -> list[Path]:
    for path in _own_files(image, side, "midthickness.surf.gii"):
        if "_den-" not in path.name or len(read_mesh(path, side).points) == count:
            return [path]
    return []


def _own_cortex(image: SourceFile, side: int, count: int) -> Path | None:
    """Find a map that is above zero on the cortex alone. fMRIPrep has the mask since 25.2."""
    for ending in ("desc-cortex_mask.label.gii", "thickness.shape.gii"):
        for path in _own_files(image, side, ending):
            if load_gifti(path).agg_data().shape == (count,):
                return path
    return None


def _own_files(image: SourceFile, side: int, ending: str) -> Iterator[Path]:
    """Find them in the image's space, in the session's anat folder and then in the subject's."""
    space, subject = image.entities.get("space"), image.root / f"sub-{image.entities['sub']}"
    spaces = (space, None) if space == "fsnative" else (space,) if space else ()
    for folder in (f"ses-{image.entities.get('ses')}/anat", "anat", "ses-*/anat"):
        for path in sorted(subject.glob(f"{folder}/*_{ending}")):
            entities = parse_name(path.name)[0]
            if entities.get("hemi") == "LR"[side] and entities.get("space") in spaces:
                read_bytes(path, 64)
                yield path


def _template_mesh(
    template: str | None, space: str | None, side: int, count: int, fetch: bool
) -> list[Path]:
    cause = (
        "TemplateFlow has no template mesh of that density" if space else "the data name no space"
    )
    for suffixes in (["midthickness"], ["white", "pial"]) if template else ():
        found = [_template_file(str(template), side, count, f"{s}.surf.gii") for s in suffixes]
        if not all(found):
            continue
        paths = list(filter(None, found))
        if not fetch:
            return paths if all(map(templates.is_fetched, paths)) else []
        try:
            for path in paths:
                templates.fetch(path)
        except MissingInputError:
            cause = f"TemplateFlow's {paths[0]} could not be downloaded"
            break
        return paths
    raise MissingInputError(
        f"There is no mesh for the {count:,} vertices of the {_SIDES[side]} hemisphere in space "
        f"{space or 'unknown'}: {cause}. Give the two midthickness surfaces with --mesh LEFT RIGHT."
    )


def _template_file(template: str, side: int, count: int, ending: str) -> Path | None:
    wanted = {"tpl": template, "hemi": "LR"[side], "den": _DENSITIES[count]}
    paths = sorted((templates.home() / f"tpl-{template}").glob(f"*_{ending}"))
    paths = [path for path in paths if wanted.items() <= parse_name(path.name)[0].items()]
    return next((path for path in paths if "_space-" not in path.name), None)


def _fsaverage_wall(mesh: Mesh | None, side: int, count: int) -> np.ndarray:
    """Carry fsaverage5's wall to another density, from the nearest of its vertices."""
    if count <= FSAVERAGE5_VERTICES:  # each density begins with the vertices of the one below
        return fsaverage5_wall(side)[:count]
    if mesh is None:
        return np.zeros(count, bool)
    distances, nearest = KDTree(fsaverage5(side).points).query(mesh.points)
    if np.quantile(distances, 0.95) > _VERTEX_SPACING:  # it has another shape than the template
        nearest = KDTree(mesh.points[:FSAVERAGE5_VERTICES]).query(mesh.points)[1]
    return fsaverage5_wall(side)[nearest]


def _template_wall(template: str, side: int, count: int, fetch: bool) -> np.ndarray:
    """Give TemplateFlow's wall, or else none. Destrieux's atlas covers just the cortex."""
    with suppress(MissingInputError):
        if path := _template_file(template, side, count, _WALL_FILES[template]):
            if fetch:
                templates.fetch(path)
            if templates.is_fetched(path):
                image = load_gifti(path)
                if template == "fsLR":
                    return image.agg_data() == 0
                return np.isin(image.agg_data(), [-1, *blank_labels(names_in(image))])
    return np.zeros(count, bool)


def _shipped(name: str, side: int) -> Path:
    return shipped("nilearn", f"nilearn/datasets/data/fsaverage5/{name}_{_SIDES[side]}.gii.gz")


@cache
def fsaverage5(side: int) -> Mesh:
    """Give the midthickness of the left (0) or the right (1) hemisphere."""
    white, pial = (read_mesh(_shipped(name, side), side) for name in ("white", "pial"))
    return _middle(white, pial, "fsaverage5 midthickness, from nilearn")


@cache
def fsaverage5_wall(side: int) -> np.ndarray:
    """(vertices,) bool: the largest patch without cortical thickness, and all that it encloses."""
    adjacency = fsaverage5(side).graph.adjacency

    def largest(inside: np.ndarray) -> np.ndarray:
        parts = csgraph.connected_components(adjacency[inside][:, inside])[1]
        kept = inside.copy()
        kept[inside] = parts == np.bincount(parts).argmax()
        return kept

    return ~largest(~largest(load_gifti(_shipped("thick", side)).agg_data() <= _MAX_WALL_THICKNESS))
