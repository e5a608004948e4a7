"""A caller's regions and networks: an atlas, a label image or an array."""

from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_spatial.api.images import is_image, open_image
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.anatomy import find_anatomy
from bids_spatial.dataset.atlases.atlas import (
    Atlas,
    fill_regions,
    find_atlas,
    load_regions,
    place_labels,
)
from bids_spatial.dataset.io.images import read_volume
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.regions import Regions


class Labels(NamedTuple):
    """(elements,) labels, their names if an atlas gave them, and the masker that they are on."""

    values: np.ndarray
    names: Mapping[int, str]
    masker: Masker


def read_regions(given: Any, masker: Masker | None) -> tuple[Regions, Masker | None]:
    """Give every element a region. Those that an atlas leaves out get automatic parcels."""
    if isinstance(given, Regions):
        return given, masker
    if given is not None and not is_image(given):
        return unnamed_regions(labels_of_array(given, masker, "regions")), masker
    if masker is None:
        raise BadDataError("With maps as an array, give mask=, or regions as (voxels,) labels.")
    if given is None:
        return load_regions(None, masker.domain, masker.space), masker
    (labels, names, masker), atlas = read_atlas(given, masker, "regions")
    return fill_regions(labels, names, masker.domain, atlas.name if atlas else "regions"), masker


def unnamed_regions(labels: np.ndarray) -> Regions:
    """Take (elements,) whole numbers as regions."""
    if labels.dtype.kind not in "fiub" or not (np.isfinite(labels) & (labels == labels // 1)).all():
        raise BadDataError("regions must be integer labels, which are whole numbers")
    return Regions(labels.astype(np.int64), {}, np.zeros(labels.shape, bool), "array")


def anatomy_of(regions: Regions, masker: Masker) -> Anatomy:
    """Give the names for a group's results: the caller's atlas, or else AAL in an MNI space."""
    default = find_anatomy(masker.domain, masker.space)
    return (
        Anatomy.of(regions, masker.domain, default.midline) if regions.in_atlas.any() else default
    )


def with_names(table: pd.DataFrame, names: Mapping[int, str]) -> pd.DataFrame:
    """Put any names beside the regions: ``name`` for ``region``, ``name_a`` for ``region_a``."""
    table = table.copy()
    for column in [column for column in table if names and str(column).startswith("region")]:
        name = column.replace("region", "name")
        table.insert(list(table).index(column) + 1, name, table[column].map(names))
    return table


def labels_of_array(given: Any, masker: Masker | None, name: str) -> np.ndarray:
    """Give the (elements,) labels of an array, which may also have the whole image's shape."""
    if masker is None:
        return np.asarray(given)
    labels, mask = masker.as_array(given, name), masker.domain.mask
    if labels.shape == mask.shape:
        return labels[mask]
    if labels.shape != (masker.domain.size,):
        raise BadDataError(
            f"{name} must have one label for each of the mask's {masker.domain}, or the shape "
            f"{mask.shape} of the whole image, but has shape {labels.shape}."
        )
    return labels


def read_atlas(
    given: Any, masker: Masker, name: str, bilateral: bool = False
) -> tuple[Labels, Atlas | None]:
    """Place a label image on any grid by its affine. Unlabelled elements get 0."""
    # A path goes the command's way, which also finds its table and TemplateFlow's atlases.
    atlas = find_atlas(fspath(given), masker.space) if isinstance(given, str | PathLike) else None
    image = open_image(atlas.image if atlas else given, name)
    masker = masker.located_by(image)
    volume = read_volume(image.path, dtype=np.float64)[0] if image.path else image.single()
    found = atlas or Atlas(name, image.file, {}, (Path(name),))
    labels, names = place_labels(
        found, volume, image.grid, masker.domain, masker.space, image.label_tables, bilateral
    )
    return Labels(labels, names, masker), atlas
