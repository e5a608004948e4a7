"""First-level maps that another program made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_spatial.dataset.first_level.runs import common_mask
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.headers import Header
from bids_spatial.dataset.io.images import clip_infinite, place, read_header, read_volume
from bids_spatial.dataset.layout.maps_table import DOF
from bids_spatial.entities import Entities
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.inference.pvalues import t_to_z

_MAX_CENTRE_SHARE = 0.01
"""Of values within +/-1. Noise has 68% there, and a map thresholded at p = 0.1 or below none."""
_MIN_BLANK_SHARE = 0.25
"""Of the mask. With less of it blank, a region may simply be active throughout."""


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


def read_maps(maps: ImportedMaps) -> tuple[dict[str, list[np.ndarray]], np.ndarray]:
    """Read the 3-D volumes of each stat, and the mask of voxels that every run has values for."""
    mask = common_mask(maps.masks, maps.grid)
    volumes: dict[str, list[np.ndarray]] = {stat: [] for stat in maps.files}
    for stat, files in maps.files.items():
        for file in files:
            values, own = read_statmap(file, maps.masks)
            # The nearest voxel, since interpolation would shrink the variance of z.
            volumes[stat].append(place(file.path, values, own, maps.grid))
    mask = maps.grid.whole_brain & (True if mask is None else mask)
    for stats in zip(*volumes.values(), strict=True):
        mask &= np.isfinite(stats).all(axis=0) & np.any(stats, axis=0)
    if not mask.any():
        raise BadDataError(f"{maps.sources[0]} holds only zeros and NaN. Export it again.")
    return volumes, mask


def check_statistic(file: SourceFile, header: Header) -> None:
    """Check that a map is what it is given as, so far as its header tells."""
    given = file.entities.get("stat")
    if given == "t":
        _degrees_of_freedom(file, header)
    if header.statistic in ("F", "p") and is_statistic(file):
        raise BadDataError(
            f"{file.path} is given as {given}, but by its header it holds {header.statistic} "
            "values, which have no direction. Give the map of a t contrast."
        )
    if header.statistic not in (None, given):
        warn(f"{file.path} is given as {given}, but by its header it holds {header.statistic}.")


def read_statmap(file: SourceFile, masks: Sequence[Path | None]) -> tuple[np.ndarray, AnyGrid]:
    """Read a first-level map on its own grid, t as z, and check that its values make sense."""
    values, grid = read_volume(file.path, volume=file.volume)
    values, stat = clip_infinite(values, file.path), file.entities["stat"]
    if stat == "t" and (dof := _degrees_of_freedom(file, read_header(file.path))):
        known = np.isfinite(values) & (values != 0)
        values[known] = t_to_z(values[known].astype(float), dof)
    mask = common_mask(masks, grid) if is_statistic(file) else None
    inside = values.ravel() if mask is None else values[mask]
    held = inside[np.isfinite(inside) & (inside != 0)]
    if stat == "variance" and (held < 0).sum() > 0.1 * held.size:  # resampling leaves a few
        raise BadDataError(f"{file.path} is given as a variance, but has negative values.")
    if is_statistic(file) and (evidence := _thresholding(held, inside.size)):
        raise BadDataError(
            f"{file.path} looks thresholded: {evidence}. The models need the noise too, so give "
            "the unthresholded map. If it is a region cut from one, give the region as a mask."
        )
    if stat == "effect" and _has_gap_at_zero(held):
        warn(
            f"{file.path} looks thresholded: it has values of both signs, but none near zero. "
            "Its blank voxels count as missing. Give the unthresholded map."
        )
    return values, grid


def _degrees_of_freedom(file: SourceFile, header: Header) -> float | None:
    given = (file.metadata.get(DOF), file.metadata.get("dof"), header.dof)
    dof = next((value for value in given if value is not None), None)
    if dof is None and DOF in file.metadata:  # as in a table's row
        raise BadDataError(f"{file.path} is a t map, and needs its degrees of freedom under dof.")
    if dof is None:
        warn(
            f"{file.path.name} has no {DOF} in its sidecar, so t is taken as z, which overstates "
            "it if they are few."
        )
    elif isinstance(dof, bool) or not isinstance(dof, int | float) or not 0 < dof < np.inf:
        raise BadDataError(f"{file.path} has {DOF} {dof!r} in its sidecar. Give a number above 0.")
    return dof


def _thresholding(z: np.ndarray, voxels: int) -> str | None:
    """Say what shows that the nonzero scores ``z``, of a mask of ``voxels``, were thresholded."""
    if not z.size or z.size > (1 - _MIN_BLANK_SHARE) * voxels:
        return None
    if (central := np.sum(np.abs(z) < 1)) <= _MAX_CENTRE_SHARE * z.size:
        return f"{central} of its {z.size:,} nonzero values lie between -1 and 1"
    # With so many values beside zero, a whole map has some on its other side.
    if np.sum(np.abs(z) < 0.5) >= 20 and (z.min() > 0 or z.max() < 0):
        return "its values reach zero, but never cross it"
    return None


def _has_gap_at_zero(effects: np.ndarray) -> bool:
    """About 5% of effects lie within a tenth of their median size: 10 of 200, and hardly ever 0."""
    if effects.size < 200 or not effects.min() < 0 < effects.max():
        return False
    sizes = np.abs(effects)  # few distinct ones mean that the map was stored coarsely
    return bool(sizes.min() > 0.1 * np.median(sizes)) and len(np.unique(sizes)) > 100
