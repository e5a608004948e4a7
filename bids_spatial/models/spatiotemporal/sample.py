"""The maps of a fit, with what is known of their voxels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bids_spatial.design.observations import Observations
from bids_spatial.errors import BadDataError, require, warn

_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Sample:
    """Maps and what is known of their subjects and voxels.

    Attributes
    ----------
    maps : (subjects, sessions, voxels) the caller's array, never copied whole
    study : the design, and what is known of each map
    labels, sizes : (regions,) sorted labels, and their numbers of complete voxels
    region_of : (voxels,) index into ``labels``
    order : the complete voxels, which every map covers, region by region
    partial : the voxels that a few subjects lack
    coverage : (voxels,) the share of subjects with data in all their maps
    """

    maps: np.ndarray
    study: Observations
    labels: np.ndarray
    sizes: np.ndarray
    region_of: np.ndarray
    order: np.ndarray
    partial: np.ndarray
    coverage: np.ndarray

    @property
    def present(self) -> np.ndarray:
        """(subjects, sessions) bool: which maps there are."""
        return self.study.present

    @property
    def group_of(self) -> np.ndarray:
        """(subjects,) index of the group."""
        return self.study.group_of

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
    describe: Callable[[np.ndarray], Observations],
    min_coverage: float,
) -> Sample:
    """Check the maps. ``describe`` gives the study, once it is told which maps are present."""
    require(0 < min_coverage <= 1, "min_coverage must lie above 0, up to 1", min_coverage)
    if regions.shape != maps.shape[2:]:
        raise BadDataError(
            f"regions must have shape {maps.shape[2:]}, as maps do, not {regions.shape}"
        )
    present, coverage = _coverage(maps)
    labels, region_of = np.unique(regions.astype(np.int64), return_inverse=True)
    complete, enough = np.flatnonzero(coverage == 1), coverage >= min_coverage - 1e-9
    if not enough.all():
        warn(
            f"{np.count_nonzero(~enough)} voxels have data from under {min_coverage:.0%} of the "
            "subjects, and are not tested."
        )
    return Sample(
        maps=maps,
        study=describe(present),
        labels=labels,
        sizes=np.bincount(region_of[complete], minlength=len(labels)),
        region_of=region_of,
        order=complete[np.argsort(region_of[complete], kind="stable")],
        partial=np.flatnonzero(enough & (coverage < 1)),
        coverage=coverage,
    )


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
