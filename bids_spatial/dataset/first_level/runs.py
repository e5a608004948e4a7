"""BOLD runs: their timing, their mask and their time series."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.dataset.atlases.brain import own_brain
from bids_spatial.dataset.first_level.confounds import Confounds
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import Header, iter_volumes, read_mask, read_series, read_volume
from bids_spatial.dataset.layout.roots import pipeline_of
from bids_spatial.entities import Entities, without
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.surface import domain_of

_MAX_REPETITION_TIME = 60  # seconds; a larger value is in milliseconds
_TOLERANCE = 0.1  # of a repetition time; the middle slice is up to a slice from 0.5


@dataclass(frozen=True, eq=False)
class Run:
    """A preprocessed run whose header and tables have been checked.

    Attributes
    ----------
    start_time : the time of the first volume on the clock of the events, in seconds
    mask : the file of its brain mask, if there is one
    sources : every file that it is read from
    """

    image: SourceFile
    header: Header
    repetition_time: float
    start_time: float
    confounds: Confounds
    mask: Path | None
    sources: tuple[Path, ...]

    @property
    def frame_times(self) -> np.ndarray:
        """(volumes,) the time of every volume, kept or not."""
        return self.start_time + self.repetition_time * np.arange(self.header.volumes)


@dataclass(frozen=True, eq=False)
class Scan:
    """The runs of one task in one session, which share their voxels.

    Attributes
    ----------
    entities : those of its outputs: with ``datatype``, and without what is pooled over
    notes : what the checks noticed, for a step to pass on as warnings
    """

    entities: Entities
    runs: tuple[Run, ...]
    notes: tuple[str, ...] = ()

    @property
    def grid(self) -> AnyGrid:
        """The grid of the outputs."""
        return self.runs[0].header.grid

    @property
    def sources(self) -> tuple[Path, ...]:
        """Every file that the runs are read from."""
        return tuple(dict.fromkeys(path for run in self.runs for path in run.sources))


def pooled_entities(files: Sequence[SourceFile]) -> dict[str, str]:
    """Give the entities that all files share, and that their combined result carries."""
    first = without(files[0].entities, "run", "desc", "stat")
    return {key: v for key, v in first.items() if all(f.entities.get(key) == v for f in files)}


def pooling_key(file: SourceFile) -> tuple[tuple[str, str], ...]:
    """Give what the files of one result have in common: runs and encoding directions pool."""
    settled = ("echo", "part", "res", "den", "cohort")  # discovery has chosen one of each
    return tuple(sorted(without(file.entities, "run", "dir", "desc", "stat", *settled).items()))


def check_same_voxels(headers: Sequence[Header]) -> None:
    """Refuse images that are to be combined, but lie on different grids."""
    for header in headers[1:]:
        if not header.grid.same_voxels(headers[0].grid):
            raise BadDataError(
                f"{header.path} ({header.grid}) is on another grid than {headers[0].path.name} "
                f"({headers[0].grid}), so they cannot be combined. Choose a --space that they "
                "share, or one of them with --bids-filter-file."
            )


def read_timing(
    image: SourceFile, header: Header, reference: float | None, *, has_events: bool
) -> tuple[float, float]:
    """Give the repetition time and the start time, in seconds.

    The sidecar decides. Without a StartTime, that is a ``reference`` share of the repetition time,
    or the middle slice if fMRIPrep corrected the slices' timing.
    """
    if header.volumes < 3:
        raise BadDataError(f"{image.path} has {header.volumes} volumes. Give the whole run.")
    if "RepetitionTime" not in image.metadata:
        cause = (
            "VolumeTiming, but volumes must be evenly spaced"
            if "VolumeTiming" in image.metadata
            else "no RepetitionTime in any sidecar, and a header's value cannot be trusted"
        )
        raise BadDataError(f"{image.path} has {cause}. Put RepetitionTime in its JSON file.")
    step = _seconds(image.path, image.metadata, "RepetitionTime")
    if not 0 < step <= _MAX_REPETITION_TIME:
        raise BadDataError(
            f"{image.path} has a RepetitionTime of {step:g} in its sidecar. Give it in seconds."
        )
    is_silent = not header.repetition_time and "format" in image.entities  # as GIFTI always is
    if not is_silent and not math.isclose(header.repetition_time, step, rel_tol=1e-3):
        warn(
            f"{image.path.name}: the header gives a repetition time of "
            f"{header.repetition_time:g}; the sidecar's RepetitionTime of {step:g} s is used."
        )
    start = _start_time(image, step, reference, has_events)
    if abs(start) >= step * header.volumes:
        raise BadDataError(
            f"{image.path} has a StartTime of {start:g}, more than the run lasts. "
            "Give it in seconds, on the clock of the events."
        )
    return step, start


def _start_time(image: SourceFile, step: float, reference: float | None, has_events: bool) -> float:
    metadata = image.metadata
    if "StartTime" in metadata:
        start = _seconds(image.path, metadata, "StartTime")
        if reference is not None and has_events and abs(start / step - reference) > _TOLERANCE:
            raise BadDataError(
                f"{image.path} has a StartTime of {start:g} s, against --slice-time-ref "
                f"{reference:g}. Leave out the flag, or correct the sidecar."
            )
        return start
    if reference is not None or not has_events:
        return step * (reference or 0)
    said, slices = str(metadata.get("SliceTimingCorrected")).lower(), _slice_times(metadata, step)
    # Before 20.2.4 fMRIPrep corrected whenever it knew the slices' times, and did not say so.
    if (said == "true" or (said != "false" and slices)) and "fmriprep" in pipeline_of(image.root):
        return (min(slices) + max(slices)) / 2 if slices else step / 2
    if said == "true":
        raise BadDataError(
            f"{image.path} is SliceTimingCorrected, but has no StartTime to say to which time. "
            "Add it, or give --slice-time-ref: 0.5 for the middle slice, or 0 for the first."
        )
    return 0.0


def _slice_times(metadata: Mapping[str, Any], step: float) -> list[float]:
    """Give SliceTiming, if it holds times within a volume."""
    times = metadata.get("SliceTiming")
    if not isinstance(times, list) or len(times) < 2:
        return []
    return times if all(isinstance(t, int | float) and 0 <= t <= step for t in times) else []


def common_mask(paths: Sequence[Path | None], grid: AnyGrid) -> np.ndarray | None:
    """Intersect the mask files on a grid. None stands for no file, in and out."""
    masks = [read_mask(path, grid) for path in dict.fromkeys(paths) if path is not None]
    if not masks:
        return None
    mask = np.logical_and.reduce(masks)
    if not mask.any():
        listed = ", ".join(str(path) for path in paths if path is not None)
        raise BadDataError(f"The masks {listed} have no voxel in common. Give one with --mask.")
    return mask


def scan_domain(scan: Scan) -> Domain:
    """Give the voxels of a scan that are to be loaded.

    They are what the runs' masks share or, without any, the voxels that vary in the first run.
    A whole head is cut to its brain. Some voxels may still be constant or NaN in a run.
    """
    mask, first = common_mask([run.mask for run in scan.runs], scan.grid), scan.runs[0]
    mask = _varying(scan) if mask is None else mask & scan.grid.whole_brain
    middle = partial(read_volume, first.image.path, volume=first.header.volumes // 2)
    is_unmasked = not any(run.mask for run in scan.runs)
    mask = own_brain(mask, scan.grid, first.image, lambda: middle()[0], is_unmasked)
    return domain_of(mask, scan.grid)


def _varying(scan: Scan) -> np.ndarray:
    run = scan.runs[0]
    low, high = np.full(scan.grid.shape, np.inf), np.full(scan.grid.shape, -np.inf)
    for volume, keep in zip(iter_volumes(run.image.path), run.confounds.keep, strict=True):
        if keep:
            np.fmin(low, volume, out=low)
            np.fmax(high, volume, out=high)
    mask = scan.grid.whole_brain & np.isfinite(low) & np.isfinite(high) & (high > low)
    if not mask.any():
        raise BadDataError(f"{run.image.path} has no voxel that varies. Preprocess it again.")
    return mask


def load_run(run: Run, domain: Domain) -> np.ndarray:
    """Read (kept volumes, voxels) float32 values. Only one copy of them is ever in memory."""
    numbers = domain.unmask(1 + np.arange(domain.size, dtype=np.int32))
    numbers = domain.grid.resample(numbers, run.header.grid)
    order = np.argsort(numbers[numbers > 0])
    series = read_series(run.image.path, numbers > 0)
    kept = np.flatnonzero(run.confounds.keep)
    for row, volume in enumerate(kept):
        series[row] = series[volume, order]
    return series[: kept.size]


def _seconds(path: Path, metadata: Mapping[str, Any], key: str) -> float:
    value = metadata[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise BadDataError(f"{path} has {key} {value!r} in its sidecar. Give a number of seconds.")
    return float(value)
