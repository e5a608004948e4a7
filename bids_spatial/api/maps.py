"""A group's maps, in the one form that every group analysis takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.images import Image, holds_images, is_image, open_image, open_subjects
from bids_spatial.api.masker import Masker, VoxelSize
from bids_spatial.api.stacking import first_of, stack
from bids_spatial.errors import BadDataError, warn

MIN_COVERAGE = 0.8
"""The share of subjects who must have data at an element, unless the caller asks for another."""

_FEW_SUBJECTS = 3  # only decides whether to warn


@dataclass(frozen=True, eq=False, repr=False)
class Maps:
    """The maps of a group, whether they came as files, a table, images or arrays.

    NaN is the only mark of what is missing. A map that is NaN throughout is absent, and an
    element is `complete` if no other map is NaN there.

    Attributes
    ----------
    values : (subjects, sessions, elements)
    table : a row for each subject and session, in that order and indexed by their labels, with
        what else is known of them
    masker : where the elements lie; None for arrays that came without a mask
    measure, units : what the values are, such as ``effect``, ``z`` or ``uptake``, and their unit
    """

    values: np.ndarray
    table: pd.DataFrame
    masker: Masker | None
    measure: str = "effect"
    units: str | None = None

    @property
    def subjects(self) -> list[Any]:
        """Their labels; for images and arrays, their positions."""
        return self.table.index.unique("subject").tolist()

    @property
    def sessions(self) -> list[Any]:
        """The labels of the sessions, or of the conditions that take their place."""
        return self.table.index.unique("session").tolist()

    @property
    def place(self) -> Masker:
        """The masker, for an analysis that needs neighbours."""
        if self.masker is None:
            raise BadDataError("An array needs a mask. Give one, or give the maps as images.")
        return self.masker

    @cached_property
    def complete(self) -> np.ndarray:
        """(elements,) bool: those that every map covers."""
        return complete_elements(self.values)

    def subset(self, keep: np.ndarray) -> "Maps":
        """Copy the elements where the (elements,) bool ``keep`` is true."""
        return replace(self, values=self.values[..., keep], masker=self.place.subset(keep))


def observations(
    subjects: Sequence[Any], sessions: Sequence[Any], /, **columns: Any
) -> pd.DataFrame:
    """Make the `Maps.table` of some subjects and sessions, from (subjects, sessions) columns."""
    index = pd.MultiIndex.from_product([subjects, sessions], names=["subject", "session"])
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)


def complete_elements(values: np.ndarray) -> np.ndarray:
    """Mark the elements that all the (..., elements) maps cover, apart from absent maps."""
    complete = np.ones(values.shape[-1], bool)
    for row in np.ndindex(values.shape[:-1]):
        if not (gaps := np.isnan(values[row])).all():
            complete &= ~gaps
    return complete


def check_complete(complete: np.ndarray) -> None:
    """Tell the caller of the elements in a mask that an analysis has to leave out."""
    if not complete.any():
        raise BadDataError("No voxel of the mask has data in every map.")
    if not complete.all():
        warn(f"{np.sum(~complete):,} voxels of the mask lack data in some map, and were left out.")


def as_maps(
    given: Any,
    mask: Any = None,
    mesh: Any = None,
    min_coverage: float = MIN_COVERAGE,
    affine: Any = None,
    voxel_size: VoxelSize | None = None,
) -> Maps:
    """Read a caller's images or array. Without a mask, images keep their covered elements."""
    if isinstance(given, Maps):
        return given
    if isinstance(given, list | tuple) and not given:
        raise BadDataError("maps is an empty list. Check the pattern that was to find the files.")
    masker: Masker | None
    if holds_images(given):
        images, sessions = _in_order(given)
        masker = Masker.around(first_of(images), mesh)
        masker.check_geometry(affine, voxel_size)
        if mask is None:
            values, masker = stack(images, masker, min_coverage, sessions)
        else:
            values, masker = stack(images, masker.within(mask), None, sessions)
        values = values.reshape(-1, sessions, masker.domain.size)
    else:
        masker = None if mask is None else Masker.of(mask, mesh, affine, voxel_size)
        values = _checked_array(given, masker)
    return Maps(values, observations(*map(range, values.shape[:2])), masker)


def as_complete_maps(given: Any, mask: Any, mesh: Any, **geometry: Any) -> Maps:
    """Do as `as_maps`, for an analysis that uses only the `Maps.complete` elements.

    An array's gaps are refused, since results would not line up with its columns.
    """
    maps = as_maps(given, mask, mesh, **geometry)
    if not (isinstance(given, Maps) or holds_images(given) or maps.complete.all()):
        raise BadDataError(
            f"maps holds NaN in {np.sum(~maps.complete):,} voxels of maps that are otherwise "
            "there. Take those voxels out of the mask."
        )
    if mask is not None or not maps.complete.any():
        check_complete(maps.complete)
    return maps


def _checked_array(given: Any, masker: Masker | None) -> np.ndarray:
    values = np.asarray(given)
    values = values[:, None] if values.ndim == 2 else values
    voxels = masker.domain.size if masker else "voxels"
    is_valid = values.ndim == 3 and values.size and values.dtype.kind in "fiub"
    if not is_valid or (masker and values.shape[2] != voxels):
        raise BadDataError(
            f"maps must be numbers of shape (subjects, sessions, {voxels})"
            f"{' to fit the mask' if masker else ''}, "
            f"not {values.dtype} of shape {np.shape(given)}"
        )
    return values


def _in_order(maps: Any) -> tuple[list[Image | None], int]:
    """List the images subject by subject, and count each subject's sessions."""
    if is_image(maps):
        return [open_image(maps, "maps")], 1
    subjects = open_subjects(maps, "maps")
    counts = [sum(image.count if image else 1 for image in own) for own in subjects]
    if odd := [row for row, count in enumerate(counts) if count != counts[0]]:
        raise BadDataError(
            f"maps[0] has {counts[0]} maps, but maps[{odd[0]}] has {counts[odd[0]]}. Give each "
            "subject one map for each session, with None for any that is absent."
        )
    if len(subjects) <= _FEW_SUBJECTS < counts[0]:
        warn(
            f"maps was read as {len(subjects)} subjects with {counts[0]} sessions each. If it is "
            "the other way round, list each subject's sessions: list(zip(before, after))."
        )
    return [image for own in subjects for image in own], counts[0]
