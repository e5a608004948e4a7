"""The arguments of a fit, checked and put into one form."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.entities import natural_key
from bids_spatial.errors import BadDataError, require, warn

ONE_GROUP = "all"
_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Sample:
    """Maps and what is known of their subjects and voxels.

    Attributes
    ----------
    maps : (subjects, sessions, voxels) the caller's array, never copied whole
    present : (subjects, sessions) bool
    labels, sizes : (regions,) sorted labels, and their numbers of complete voxels
    region_of : (voxels,) index into ``labels``
    order : the complete voxels, which every map covers, region by region
    partial : the voxels that a few subjects lack
    coverage : (voxels,) the share of subjects with data in all their maps
    block_of : (subjects,) the same number for those who are related
    times : (subjects, sessions) NaN where unknown
    group_of : (subjects,) index into ``groups``; -1 where unknown
    covariates : (subjects, sessions) float, or object for categories; NaN or None where unknown
    """

    maps: np.ndarray
    present: np.ndarray
    labels: np.ndarray
    sizes: np.ndarray
    region_of: np.ndarray
    order: np.ndarray
    partial: np.ndarray
    coverage: np.ndarray
    block_of: np.ndarray
    times: np.ndarray
    groups: tuple[Any, ...]
    group_of: np.ndarray
    covariates: Mapping[str, np.ndarray]

    @cached_property
    def known(self) -> np.ndarray:
        """(subjects, sessions) bool: where there is a map, a group and every covariate."""
        known = self.present.copy()
        for values in self.covariates.values():
            known &= ~pd.isna(values)
        return known & (self.group_of >= 0)[:, None]

    def region_voxels(self) -> list[np.ndarray]:
        """List the voxels of each region."""
        return np.split(self.order, np.cumsum(self.sizes)[:-1])

    def chunks(
        self, subjects: np.ndarray, voxels: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a few voxels at a time, with their (subjects, sessions, few) float64 values."""
        maps, step = self.maps, max(1, _CHUNK_VALUES // self.present.size)
        for start in range(0, len(voxels), step):
            some = voxels[start : start + step]
            # `take` is the quicker, but would copy the whole of a strided array first.
            values = maps.take(some, axis=2) if maps.flags.c_contiguous else maps[:, :, some]
            yield some, np.ascontiguousarray(values[subjects], dtype=float)


def as_sample(
    maps: np.ndarray,
    regions: np.ndarray,
    groups: Any,
    covariates: Any,
    blocks: Any,
    times: Any,
    min_coverage: float,
) -> Sample:
    """Check the arguments of `fit_st`."""
    require(0 < min_coverage <= 1, "min_coverage must lie above 0, up to 1", min_coverage)
    if regions.shape != maps.shape[2:]:
        raise BadDataError(
            f"regions must have shape {maps.shape[2:]}, as maps do, not {regions.shape}"
        )
    present, coverage = _coverage(maps)
    subjects, sessions = present.shape
    labels, region_of = np.unique(regions.astype(np.int64), return_inverse=True)
    complete, enough = np.flatnonzero(coverage == 1), coverage >= min_coverage - 1e-9
    if not enough.all():
        warn(
            f"{np.count_nonzero(~enough)} voxels have data from under {min_coverage:.0%} of the "
            "subjects, and are not tested."
        )
    names, group_of = _as_groups(groups, subjects, "groups")
    block_of = (
        np.full(subjects, -1) if blocks is None else _as_groups(blocks, subjects, "blocks")[1]
    )
    return Sample(
        maps=maps,
        present=present,
        labels=labels,
        sizes=np.bincount(region_of[complete], minlength=len(labels)),
        region_of=region_of,
        order=complete[np.argsort(region_of[complete], kind="stable")],
        partial=np.flatnonzero(enough & (coverage < 1)),
        coverage=coverage,
        block_of=np.where(block_of < 0, subjects + np.arange(subjects), block_of),
        times=_as_times(times, subjects, sessions),
        groups=names,
        group_of=group_of,
        covariates={
            str(name): _as_covariate(name, values, subjects, sessions)
            for name, values in _columns(covariates).items()
        },
    )


def levels_of(values: Any) -> list[Any]:
    """List the distinct known values: numbers by size, text in natural order."""
    levels = pd.Series(list(values), dtype=object).dropna().drop_duplicates().tolist()
    if any(isinstance(level, str) for level in levels):
        return sorted(levels, key=lambda level: natural_key(str(level)))
    return sorted(levels)


def _coverage(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give which maps exist, and each voxel's share of the subjects who have any."""
    present, lacking = np.zeros(maps.shape[:2], bool), np.zeros(maps.shape[2])
    for subject, values in enumerate(maps):
        if (infinite := np.isinf(values).sum(axis=1)).any():
            raise BadDataError(
                f"maps[{subject}, {infinite.argmax()}] is infinite in {infinite.max()} voxels. "
                "Mark values that are missing with NaN."
            )
        gaps = np.isnan(values)
        present[subject] = ~gaps.all(axis=1)
        lacking += gaps[present[subject]].any(axis=0)
    return present, 1 - lacking / max(present.any(axis=1).sum(), 1)


def _as_times(times: Any, subjects: int, sessions: int) -> np.ndarray:
    try:
        given = np.asarray(np.arange(sessions) if times is None else times)
        if given.dtype.kind in "mM":
            raise TypeError
        values = np.broadcast_to(given.astype(float), (subjects, sessions))
    except (TypeError, ValueError):
        raise BadDataError(
            f"times must be numbers of shape ({sessions},) or ({subjects}, {sessions})"
        ) from None
    if np.isinf(values).any():
        raise BadDataError("times holds an infinite value")
    return values


def _as_groups(groups: Any, subjects: int, what: str) -> tuple[tuple[Any, ...], np.ndarray]:
    if groups is None:
        return (ONE_GROUP,), np.zeros(subjects, dtype=int)
    values = np.asarray(groups, dtype=object)
    if values.shape not in ((subjects,), (subjects, 1)):
        raise BadDataError(
            f"{what} must hold one label for each of {subjects} subjects, not shape {values.shape}"
        )
    names = levels_of(values.ravel())
    if isinstance(getattr(groups, "dtype", None), pd.CategoricalDtype):
        names = [name for name in groups.dtype.categories.tolist() if name in names]
    index = {name: position for position, name in enumerate(names)}
    return tuple(names), np.array([index.get(value, -1) for value in values.ravel()])


def _columns(covariates: Any) -> dict[Any, Any]:
    if covariates is None:
        return {}
    if isinstance(covariates, pd.DataFrame) and not covariates.columns.is_unique:
        raise BadDataError(f"covariates need distinct names, not {list(covariates.columns)}")
    if isinstance(covariates, pd.DataFrame | Mapping):
        return dict(covariates.items())
    if isinstance(covariates, pd.Series):
        return {"x0" if covariates.name is None else covariates.name: covariates}
    table = np.asarray(covariates, dtype=object)
    if table.ndim not in (1, 2):
        raise BadDataError(f"covariates must have shape (subjects, columns), not {table.shape}")
    return {f"x{index}": column for index, column in enumerate(np.atleast_2d(table.T))}


def _as_covariate(name: Any, given: Any, subjects: int, sessions: int) -> np.ndarray:
    values = np.array(given, dtype=object)
    if values.shape not in ((subjects,), (subjects, 1), (subjects, sessions)):
        raise BadDataError(
            f"covariate {name!r} must have shape ({subjects},) or ({subjects}, {sessions}), "
            f"not {values.shape}"
        )
    values[pd.isna(values)] = None
    categorical = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
    if not categorical and not any(isinstance(value, str) for value in values.flat):
        try:
            values = values.astype(float)
        except (TypeError, ValueError):
            raise BadDataError(f"covariate {name!r} must hold numbers or text") from None
        if np.isinf(values).any():
            raise BadDataError(f"covariate {name!r} holds an infinite value")
    return np.broadcast_to(values.reshape(subjects, -1), (subjects, sessions))
