"""Read a group's maps into one array, each once, and find the elements that they cover."""

import mmap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_spatial.errors import BadDataError


@dataclass(frozen=True, eq=False)
class Stack:
    """A group's values, and how well each subject covers the elements.

    Attributes
    ----------
    values : (subjects, sessions, kept elements), NaN where a map is absent or has no data
    kept : (elements,) bool
    coverage : (elements,) the share of subjects with a value in all their maps
    covered : (subjects,) how many elements each subject covers
    lost : (subjects,) how many elements that subject alone lacks
    """

    values: np.ndarray
    kept: np.ndarray
    coverage: np.ndarray
    covered: np.ndarray
    lost: np.ndarray


def stack_maps(
    maps: Iterable[np.ndarray], present: np.ndarray, limit: np.ndarray, min_coverage: float | None
) -> Stack:
    """Stack (elements,) maps, which are NaN where they have no data.

    They come subject by subject, one for each true cell of the (subjects, sessions) ``present``.
    Of the (elements,) ``limit``, the elements are kept that a share ``min_coverage`` of the
    subjects cover, and that are not zero throughout. Without that share, all are kept.
    """
    absences, last_absent = np.zeros((2, len(limit)), np.int32)
    nonzero, covered = np.zeros(len(limit), bool), np.zeros(len(present), int)
    packed, rows = [], iter(maps)
    for subject, sessions in enumerate(present):
        gaps = np.zeros(len(limit), bool)
        for session in np.flatnonzero(sessions):
            values = next(rows)
            missing = np.isnan(values)
            gaps |= missing
            nonzero |= np.abs(values) > 0
            # Most of a grid is background, so only the data wait for the mask to be known.
            stored = limit & ~missing
            packed.append((subject, session, np.packbits(stored), _in_own_pages(values[stored])))
        absences += gaps
        last_absent[gaps] = subject
        covered[subject] = len(gaps) - np.count_nonzero(gaps)
    next(rows, None)  # lets a generator of maps finish

    subjects, kept = np.count_nonzero(present.any(axis=1)), limit
    if min_coverage is not None:
        kept = limit & nonzero & (absences <= (1 - min_coverage) * subjects + 1e-9)
    if not kept.any():
        raise BadDataError("The maps have no voxel with data in common. Are they in one space?")
    dtype = np.result_type(np.float32, *{values.dtype for *_, values in packed})
    stacked, whole = np.empty((*present.shape, int(kept.sum())), dtype), np.empty(len(kept), dtype)
    stacked[~present] = np.nan
    while packed:
        subject, session, stored, values = packed.pop()
        whole[:] = np.nan
        whole[np.unpackbits(stored, count=len(whole)).view(bool)] = values
        stacked[subject, session] = whole[kept]
    lost = np.bincount(last_absent[limit & (absences == 1)], minlength=len(present))
    return Stack(stacked, kept, (1 - absences / subjects).astype(np.float32), covered, lost)


def _in_own_pages(values: np.ndarray) -> np.ndarray:
    """Copy values to memory that goes back to the system when freed, as the heap's does not."""
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes + 1), values.dtype, len(values))
    copy[:] = values
    return copy
