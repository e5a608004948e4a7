"""Read a group's maps into one array, each once, and find the elements that they cover."""

import mmap
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import numpy as np

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.volume import to_volume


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
    maps: Iterable[np.ndarray],
    present: np.ndarray,
    limit: np.ndarray,
    min_coverage: float | None,
    grid: AnyGrid,
    places: np.ndarray,
) -> Stack:
    """Stack (elements,) maps, which are NaN where they have no data.

    They come subject by subject, one for each true cell of the (subjects, sessions) ``present``.
    Of the (elements,) ``limit``, the elements are kept that a share ``min_coverage`` of the
    subjects cover. Without that share, all are kept. ``places`` marks the elements on the ``grid``.
    """
    nonzero, packed, rows = np.zeros(len(limit), bool), [], iter(maps)
    for subject, session in np.argwhere(present):
        values = next(rows)
        nonzero |= (held := np.abs(values) > 0)
        # Most of a grid is background, so only the data wait for the mask to be known.
        bits = np.packbits([held, values == 0], axis=1)
        packed.append((subject, session, bits, _in_own_pages(values[held & limit])))
    next(rows, None)  # lets a generator of maps finish

    absences, last_absent = np.zeros((2, len(limit)), np.int32)
    covered = np.zeros(len(present), int)
    for subject, own in groupby(packed, itemgetter(0)):
        gaps = np.zeros(len(limit), bool)
        for _, _, bits, _ in own:
            held, zeros = _unpack(bits, len(limit))
            bits[1] = np.packbits(zeros := _true_zeros(zeros, nonzero, grid, places))
            gaps |= ~(held | zeros)
        absences += gaps
        last_absent[gaps] = subject
        covered[subject] = len(gaps) - np.count_nonzero(gaps)

    subjects, kept = np.count_nonzero(present.any(axis=1)), limit
    if min_coverage is not None:
        kept = limit & nonzero & (absences <= (1 - min_coverage) * subjects + 1e-9)
    if not kept.any():
        raise BadDataError("The maps have no voxel with data in common. Are they in one space?")
    dtype = np.result_type(np.float32, *{values.dtype for *_, values in packed})
    stacked, whole = np.empty((*present.shape, int(kept.sum())), dtype), np.empty(len(kept), dtype)
    stacked[~present] = np.nan
    while packed:
        subject, session, bits, values = packed.pop()
        held, zeros = _unpack(bits, len(limit))
        whole[:] = np.nan
        whole[zeros], whole[held & limit] = 0, values
        stacked[subject, session] = whole[kept]
    lost = np.bincount(last_absent[limit & (absences == 1)], minlength=len(present))
    return Stack(stacked, kept, (1 - absences / subjects).astype(np.float32), covered, lost)


def _unpack(bits: np.ndarray, count: int) -> np.ndarray:
    return np.unpackbits(bits, axis=1, count=count).view(bool)


def _true_zeros(
    zeros: np.ndarray, nonzero: np.ndarray, grid: AnyGrid, places: np.ndarray
) -> np.ndarray:
    """Drop each patch of a map's zeros that holds an element where no map is ``nonzero``.

    Such a patch is a hole in a mask, as white matter is in maps of grey matter.
    """
    seeds, rest = zeros & ~nonzero, zeros & nonzero
    if not (seeds.any() and rest.any()):
        return rest
    patches = grid.patches(to_volume(zeros, places))[places]
    return rest & ~np.isin(patches, patches[seeds])


def _in_own_pages(values: np.ndarray) -> np.ndarray:
    """Copy values to memory that goes back to the system when freed, as the heap's does not."""
    copy = np.frombuffer(mmap.mmap(-1, values.nbytes + 1), values.dtype, len(values))
    copy[:] = values
    return copy
