"""Read a cohort's maps into one array, each file once, and find the voxels that they cover."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from bids_spatial.dataset.group.agreement import GroupMap
from bids_spatial.dataset.group.cohorts import Cohort
from bids_spatial.dataset.group.participants import Visit
from bids_spatial.entities import some
from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.surface import AnyGrid

_PROBES = 9
_SMALL_MAP = 0.85
"""Of the median map's voxels."""
_LARGE_LOSS = 0.05
"""Of the mask, lost to one subject alone."""


@dataclass(frozen=True, eq=False)
class Stack:
    """A cohort's values.

    Attributes
    ----------
    maps : (subjects, sessions, voxels) float32, NaN throughout a map that is absent
    mask : 3-D bool, the voxels with a value in every map
    tested : 3-D bool, those and the voxels that enough subjects cover
    partial : (subjects, sessions, voxels) the values of the latter
    coverage : 3-D, the share of subjects with a value in all their maps
    covered : (subjects,) how many voxels each subject covers
    lost : (subjects,) how many voxels ``mask`` would gain without that subject
    """

    maps: np.ndarray
    mask: np.ndarray
    tested: np.ndarray
    partial: np.ndarray
    coverage: np.ndarray
    covered: np.ndarray
    lost: np.ndarray


def valid_voxels(volume: np.ndarray, grid: AnyGrid) -> np.ndarray:
    """Mark the elements with data."""
    return grid.has_data(volume)


def probe_mask(
    cohort: Cohort, read: Callable[[Sequence[GroupMap]], np.ndarray], limit: np.ndarray
) -> np.ndarray:
    """Give a 3-D mask that holds the cohort's own, from a few of its maps.

    ``read`` gives the volume of one map, with NaN where it has no data.
    """
    maps = list(cohort.files.values())
    votes = [~np.isnan(read(runs)) for runs in maps[:: -(-len(maps) // _PROBES)]]
    # Far below any coverage that is tested, but above what one unmasked map could add.
    mask = limit & (4 * np.sum(votes, axis=0) >= len(votes))
    if not mask.any():
        raise BadDataError(
            f"{maps[0][0].path} and the other maps have no voxel with data in common, or none in "
            "--group-mask. Check that they are in one space."
        )
    return mask


def stack_maps(
    cohort: Cohort, volumes: Iterable[np.ndarray], bound: np.ndarray, min_coverage: float
) -> Stack:
    """Stack the ``volumes`` of ``cohort.files``, NaN where they have no data, within ``bound``."""
    design = cohort.design
    maps = np.full((*design.present.shape, int(bound.sum())), np.nan, np.float32)
    absences = np.zeros(bound.shape, np.int32)
    last_absent = np.zeros(bound.shape, np.int32)
    nonzero = np.zeros(maps.shape[2], bool)
    covered = np.zeros(len(design.subjects), int)
    for subject, own in _by_subject(design.cells, volumes):
        gaps = np.zeros(bound.shape, bool)
        for session, volume in own:
            maps[subject, session] = volume[bound]
            nonzero |= np.abs(maps[subject, session]) > 0
            gaps |= np.isnan(volume)
        absences += gaps
        last_absent[gaps] = subject
        covered[subject] = gaps.size - np.count_nonzero(gaps)
    tested = bound & (absences <= (1 - min_coverage) * len(covered) + 1e-9)
    tested[bound] &= nonzero
    mask = tested & (absences == 0)
    lost = np.bincount(last_absent[bound & (absences == 1)], minlength=len(covered))
    coverage = (1 - absences / len(covered)).astype(np.float32)
    _name_shrinkers(design.subjects, covered, lost, int(mask.sum()), int(tested.sum()))
    partial = maps.compress((tested & ~mask)[bound], axis=2)
    return Stack(_keep_voxels(maps, mask[bound]), mask, tested, partial, coverage, covered, lost)


def _by_subject(
    cells: dict[Visit, tuple[int, int]], volumes: Iterable[np.ndarray]
) -> Iterator[tuple[int, Iterator[tuple[int, np.ndarray]]]]:
    pairs = zip(cells.values(), volumes, strict=True)
    for subject, own in groupby(pairs, key=lambda pair: pair[0][0]):
        yield subject, ((cell[1], volume) for cell, volume in own)


def _keep_voxels(maps: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Give ``maps[..., kept]`` in the memory of ``maps``, which is too large to copy."""
    if kept.all():
        return maps
    rows = maps.reshape(-1, maps.shape[2])
    shape = (len(rows), int(kept.sum()))
    narrow = maps.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
    for target, source in zip(narrow, rows, strict=True):
        target[:] = source[kept]
    return narrow.reshape(*maps.shape[:2], shape[1])


def _name_shrinkers(
    subjects: Sequence[str], covered: np.ndarray, lost: np.ndarray, voxels: int, tested: int
) -> None:
    usual = np.median(covered)
    poor = (lost > _LARGE_LOSS * (voxels + lost)) | (covered < _SMALL_MAP * usual)
    names = some(
        f"sub-{subjects[index]} (has {covered[index]:,} voxels"
        + (f", and is the only one to lack {lost[index]:,})" if lost[index] else ")")
        for index in np.flatnonzero(poor).tolist()
    )
    if not voxels:
        raise BadDataError(
            f"No voxel has data in every map. The least covered: {names or 'all alike'}. "
            "Check their registration, or leave them out with --participant-label."
        )
    if names:
        warn(
            f"Every map covers {voxels:,} voxels, where a typical subject has {usual:,.0f}. "
            f"Networks, prediction and regional tests use that mask; voxel tests use {tested:,}. "
            f"The mask is shrunk most by {names}; --participant-label can leave subjects out."
        )
