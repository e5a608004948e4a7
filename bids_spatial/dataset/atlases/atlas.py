"""Regions of a mask: from a label image, from TemplateFlow, or as an automatic parcellation."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_spatial.dataset.atlases import templates
from bids_spatial.dataset.atlases.surface_labels import counted_from_one, name_surface_labels
from bids_spatial.dataset.io.headers import image_files
from bids_spatial.dataset.io.images import place, read_header, read_volume
from bids_spatial.dataset.io.tables import read_table
from bids_spatial.dataset.layout.spaces import check_space
from bids_spatial.entities import parse_name
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.regions import Partition, Regions

TILES = "tiles"
_MIN_OVERLAP = 0.25
"""Of the atlas or the mask, whichever is smaller, so that slabs and small atlases pass."""
_MAX_LABEL = 2**31 - 2**20  # leaves room in an int32 for the automatic parcels
_NAME_COLUMNS = ("name", "label", "region", "abbreviation")
_SIDE = re.compile(r"(?:^|[\W_])(left|right|lh|rh|[lr](?=$|[_.]))(?:$|[\W_])", re.IGNORECASE)
_MAX_CROSSED = 0.25
"""Of the pairs of a left and a right region: 0 in a sound atlas, 1/2 if names are shuffled."""
_BACKGROUND = re.compile(r"background|unknown|unlabel|none|clear|wall|region 0|\?", re.IGNORECASE)


@dataclass(frozen=True)
class Atlas:
    """A label image and the names of its labels; ``files`` are those that were read."""

    name: str
    image: Path
    names: Mapping[int, str]
    files: tuple[Path, ...]


def find_atlas(atlas: str | None, space: str | None, *, fetch: bool = True) -> Atlas | None:
    """Resolve ``--atlas``, and check its header and its table. None: automatic parcels.

    Without ``fetch``, a TemplateFlow atlas that is yet to be downloaded is left unchecked.
    """
    if atlas is None or atlas == TILES:
        return None
    image = Path(atlas).expanduser()
    name = _stem(image)
    if re.fullmatch(r"[\w+]+(:[\w+-]+)*", atlas) and not image.is_file():
        image, name = templates.find_template_atlas(atlas, space), atlas
        if not fetch and not templates.is_fetched(image):
            return Atlas(f"{name} (yet to be downloaded)", image, {}, ())
        for path in filter(None, (image, _name_table(image))):
            templates.fetch(path)
    read_header(image, single=True)
    table, files = _name_table(image), image_files(image) if image.suffix == ".gii" else (image,)
    if table is None:
        return Atlas(name, image, {}, files)
    names = _read_names(table)
    if "_atlas-HOCPAL_" in image.name and "_atlas-HOCPA_" in table.name:
        sides = enumerate(("Right", "Left"))  # FSL numbers each region's left half first
        names = {2 * n - k: f"{side} {text}" for k, side in sides for n, text in names.items()}
    return Atlas(name, image, names, (*files, table))


def _stem(image: Path) -> str:
    return re.split(r"\.(?:dlabel\.|dscalar\.)?nii|\.(?:label\.)?gii", image.name)[0]


def load_regions(atlas: str | None, domain: Domain, space: str | None) -> Regions:
    """Partition a domain by an atlas, placed by its affine. Unlabelled voxels get parcels."""
    if not (found := find_atlas(atlas, space)):
        return fill_regions(np.zeros(domain.size, np.int32), {}, domain)
    volume, own = read_volume(found.image, dtype=np.float64)
    tables = read_header(found.image).label_tables
    labels, names = place_labels(found, volume, own, domain, space, tables)
    return fill_regions(labels, names, domain, found.name)


def place_labels(
    atlas: Atlas,
    volume: np.ndarray,
    own: AnyGrid,
    domain: Domain,
    space: str | None,
    tables: Sequence[Mapping[int, str]],
    bilateral: bool = False,
) -> tuple[np.ndarray, dict[int, str]]:
    """Give the (elements,) labels and the names of an atlas, whose values are on its ``own`` grid.

    ``tables`` and ``bilateral`` concern a surface; see `name_surface_labels`.
    """
    if isinstance(own, Brainordinates):
        volume, tables = counted_from_one(volume, tables)
    volume, grid = _as_labels(atlas.image, volume), domain.grid
    check_space(atlas.image, own, space, grid)
    if isinstance(own, Brainordinates):
        volume, held = name_surface_labels(tables, volume, own, bilateral)
        atlas = replace(atlas, names=held or atlas.names)
    labels = place(atlas.image, volume, own, grid)[domain.mask]
    _check_overlap(atlas.image, volume, own, labels, grid)
    names = _name_labels(atlas, np.unique(volume[volume > 0]).tolist())
    if doubt := _doubt_of_sides(names, volume, own, grid):
        warn(f"The regions of {atlas.name} are numbered instead of named, since {doubt}.")
        names = {label: f"region {label}" for label in names}
    return labels, names


def fill_regions(
    labels: np.ndarray, names: Mapping[int, str], domain: Domain, source: str = TILES
) -> Regions:
    """Give automatic parcels to the elements whose label is 0."""
    in_atlas = labels > 0
    parcels = domain.parcellate(~in_atlas)
    last = max(names, default=0)
    added = {last + number: f"parcel {number}" for number in range(1, int(parcels.max()) + 1)}
    return Regions(np.where(in_atlas, labels, last + parcels), {**names, **added}, in_atlas, source)


def _as_labels(path: Path, volume: np.ndarray) -> np.ndarray:
    volume = np.where(np.isnan(volume) | (volume == -1), 0.0, volume)  # FreeSurfer's "no label"
    whole = np.rint(np.clip(volume, 0, _MAX_LABEL))
    wrong = np.abs(volume - whole) > 0.01
    if wrong.any():
        raise BadDataError(
            f"{path} is not a label image: it holds values such as {volume[wrong][0]:.4g}. Labels "
            "are whole numbers from 1; if it was resampled, do so again by nearest neighbour."
        )
    return whole.astype(np.int32)


def _check_overlap(
    path: Path, volume: np.ndarray, own: AnyGrid, labels: np.ndarray, grid: AnyGrid
) -> None:
    atlas_voxels = np.count_nonzero(volume) * _voxel_volume(own) / _voxel_volume(grid)
    overlap = int(np.count_nonzero(labels)) / max(min(float(atlas_voxels), labels.size), 1)
    if overlap < _MIN_OVERLAP:
        raise BadDataError(
            f"{path} barely overlaps the data: it labels {np.count_nonzero(labels):,} of the "
            f"mask's {labels.size:,} voxels. Give an atlas in the space of the data."
        )


def _voxel_volume(grid: AnyGrid) -> float:
    return float(np.prod(grid.voxel_grid.voxel_size)) if grid.voxel_grid else 1.0


def _doubt_of_sides(
    names: Mapping[int, str], volume: np.ndarray, own: AnyGrid, grid: AnyGrid
) -> str | None:
    """Say why an atlas's names could put a region on the wrong side, if they could."""
    if own.oriented != grid.oriented:
        return f"left and right are unknown in the {'data' if own.oriented else 'atlas'}"
    sides = {n: found[1][0].upper() for n, name in names.items() if (found := _SIDE.search(name))}
    if not isinstance(own, Grid) or not own.oriented or len(set(sides.values())) < 2:
        return None
    coarse = volume[::2, ::2, ::2]
    regions = Partition.of(coarse[coarse > 0])
    x = regions.means(own.to_mm(2 * np.argwhere(coarse > 0))[:, 0])
    side = np.array([sides.get(label, "") for label in regions.labels.tolist()])
    left, right = x[side == "L"], x[side == "R"]
    if left.size and right.size and np.mean(left[:, None] > right) > _MAX_CROSSED:
        return "those called left do not lie to the left. Check its orientation and its table"
    return None


def _name_table(image: Path) -> Path | None:
    """Find the table of the same name, or else the most specific one that the image inherits."""
    if table := templates.harvard_oxford_table(image):
        return table
    twin = image.with_name(_stem(image) + ".tsv")
    if twin.exists() or twin.is_symlink():
        return twin
    entities, suffix, _ = parse_name(image.name)
    inherited, folders = {}, image.absolute().parents[: 1 + ("cohort" in entities)]
    for path in sorted(path for folder in folders for path in folder.glob("*.tsv")):
        own, own_suffix, _ = parse_name(path.name)
        same_atlas = own.get("atlas") == entities.get("atlas")
        applies = own.items() <= entities.items() and (own or path.stem == suffix)
        if same_atlas and own_suffix == suffix and applies:
            inherited[len(own)] = path
    return inherited[max(inherited)] if inherited else None


def _read_names(path: Path) -> dict[int, str]:
    table = read_table(path, ["index"])
    column = next((name for name in _NAME_COLUMNS if name in table), "name")
    names: dict[int, str] = {}
    for row, (index, name) in enumerate(
        zip(table.numbers("index").tolist(), table.text(column), strict=True)
    ):
        if not index.is_integer() or index > _MAX_LABEL or index in names:
            raise BadDataError(
                f"{table.where(row)}: the index {index:g} is repeated or not a label. "
                "Give each label of the image one row."
            )
        names[int(index)] = name or f"region {index:.0f}"
    return names


def _name_labels(atlas: Atlas, labels: list[int]) -> dict[int, str]:
    unnamed = [label for label in labels if label not in atlas.names]
    if unnamed and not _BACKGROUND.search(atlas.names.get(0, "background")):
        warn(
            f"{atlas.files[-1].name} gives the index 0 to {atlas.names[0]}, so its indices are not "
            "the image's labels, and regions are numbered instead of named. For names, use a "
            "copy of both files in which each index is the label's value."
        )
        return {label: f"region {label}" for label in labels}
    if unnamed and atlas.names:
        warn(
            f"{atlas.files[-1].name} has no name for {len(unnamed)} of the atlas's labels, "
            f"such as {unnamed[0]}. Check that it belongs to the image."
        )
    names = {label: f"region {label}" for label in unnamed} | dict(atlas.names)
    return {label: names[label] for label in sorted(names) if label > 0}
