"""First-level maps that another program made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np

from bids_spatial.dataset.atlases.brain import within_brain
from bids_spatial.dataset.first_level.pet import scale_listed
from bids_spatial.dataset.first_level.runs import common_mask
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.headers import Header
from bids_spatial.dataset.io.images import clip_infinite, place, read_header, read_map_and_header
from bids_spatial.dataset.io.kinds import as_z, check_role, check_values, t_degrees
from bids_spatial.dataset.layout.maps_table import DOF
from bids_spatial.dataset.layout.spaces import check_mask_space
from bids_spatial.entities import Entities
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.options.pet import PetOptions


@dataclass(frozen=True, eq=False)
class ImportedMaps:
    """One contrast of one session: for each ``stat``, its one map or those of the runs.

    Those under ``z`` may be t maps, which are converted when they are read.
    """

    entities: Entities
    files: Mapping[str, Sequence[SourceFile]]
    grid: AnyGrid
    masks: tuple[Path, ...]
    meshes: tuple[Path, ...] = ()

    @property
    def sources(self) -> tuple[Path, ...]:
        """Every file that is read."""
        files = [file for files in self.files.values() for file in files]
        paths = (path for file in files for path in (file.path, *file.read_with))
        return (*paths, *self.masks, *self.meshes)


def is_statistic(file: SourceFile) -> bool:
    """Whether a map is read as z scores."""
    return file.entities.get("stat") in ("z", "t")


def by_stat(files: Sequence[SourceFile]) -> dict[str, list[SourceFile]]:
    """Sort the maps of one contrast by ``stat``. Each must cover the same runs, once."""
    stats: dict[str, list[SourceFile]] = {}
    for file in files:
        stats.setdefault("z" if is_statistic(file) else file.entities["stat"], []).append(file)
    runs = [[(f.entities.get("run"), f.entities.get("dir")) for f in s] for s in stats.values()]
    if any(len(set(each)) < len(each) or set(each) != set(runs[0]) for each in runs):
        raise BadDataError(
            f"These maps do not give each run one map of each kind: "
            f"{', '.join(str(file.path) for file in files)}. Add those that are missing, or "
            "choose with the statmap section of --bids-filter-file."
        )
    if set(stats) == {"variance"}:
        raise BadDataError(f"{files[0].path} has no effect or z map beside it. Add one.")
    return stats


def read_maps(
    maps: ImportedMaps, scaling: PetOptions | None = None
) -> tuple[dict[str, list[np.ndarray]], np.ndarray]:
    """Read the 3-D volumes of each stat, and the mask of voxels that every run has values for."""
    mask = common_mask(maps.masks, maps.grid)
    volumes: dict[str, list[np.ndarray]] = {stat: [] for stat in maps.files}
    for stat, files in maps.files.items():
        for file in files:
            values, own = read_statmap(file, maps.masks, scaling)
            # The nearest voxel, since interpolation would shrink the variance of z.
            volumes[stat].append(place(file.path, values, own, maps.grid))
    mask = maps.grid.whole_brain & (True if mask is None else mask)
    for stats in zip(*volumes.values(), strict=True):
        mask &= np.isfinite(stats).all(axis=0) & np.any(stats, axis=0)
    if not mask.any():
        raise BadDataError(f"{maps.sources[0]} holds only zeros and NaN. Export it again.")
    return volumes, within_brain(mask, maps.grid, maps.entities.get("space"))


def check_statistic(file: SourceFile, header: Header) -> None:
    """Check that a map is what it is given as, and that its mask is in its space."""
    if role := file.entities.get("stat"):
        check_role(file.path, header.content, role)
        _degrees_of_freedom(file, header)
    if file.mask:
        own = read_header(file.mask).grid
        check_mask_space(file.mask, own, file.entities.get("space"), header.grid)


def read_statmap(
    file: SourceFile, masks: Sequence[Path | None], scaling: PetOptions | None = None
) -> tuple[np.ndarray, AnyGrid]:
    """Read a first-level map on its own grid, t as z, and check that its values make sense."""
    header, values = read_map_and_header(file.path, volume=file.volume)
    values = as_z(clip_infinite(values, file.path), _degrees_of_freedom(file, header))
    mask = common_mask(masks, header.grid) if is_statistic(file) else None
    inside = values if mask is None else values[mask]
    check_values(file.path, inside, header.content, file.entities["stat"])
    if scaling:
        values = scale_listed(
            values, header.grid, file, common_mask([file.mask], header.grid), scaling
        )
    return values, header.grid


def _degrees_of_freedom(file: SourceFile, header: Header) -> float | None:
    stated = (file.metadata.get(key) for key in (DOF, "dof") if is_statistic(file))
    dof = next((value for value in stated if value is not None), None)
    is_valid = type(dof) in (int, float) and 0 < cast(float, dof) < np.inf
    if dof is not None and not is_valid and file.entities["stat"] == "t":
        raise BadDataError(f"{file.path} has {DOF} {dof!r} in its sidecar. Give a number above 0.")
    return t_degrees(file.path, header.content, file.entities["stat"], dof if is_valid else None)
