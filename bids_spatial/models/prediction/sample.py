"""Training subjects, read one at a time, and the statistics that stand in for their maps."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.regions import Partition

MIN_SUBJECTS = 4  # a mean, a slope, one left out, and one degree of freedom


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows and two sessions of a larger array, which is never copied.

    Attributes
    ----------
    maps : (all subjects, all sessions, voxels)
    rows : (subjects,) indices into ``maps``
    design : (subjects, 2, columns) numeric covariates at baseline and follow-up
    pair : indices of the baseline and follow-up sessions
    columns : (all voxels,) bool, those that are used; None for all
    """

    maps: np.ndarray
    rows: np.ndarray
    design: np.ndarray
    pair: tuple[int, int] = (0, 1)
    columns: np.ndarray | None = None
    _blurs: dict[int, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield a fresh (2, voxels) float64 array for each subject."""
        for row in self.rows:
            yield self.read(row).astype(np.float64, copy=False)

    def read(self, row: int) -> np.ndarray:
        """Copy the (2, voxels) values of any row of the maps."""
        pair = self.maps[row, list(self.pair)]
        return pair if self.columns is None else pair.compress(self.columns, axis=1)

    def blur(self, subject: int, domain: Domain, fwhms: tuple[float, ...]) -> np.ndarray:
        """(fwhms, 2, voxels) what smoothing adds to a subject's maps. Subsets share the work."""
        row = self.rows[subject]
        if row not in self._blurs:
            pair = self.read(row)
            pair = (pair - pair.mean(axis=1, keepdims=True)).astype(np.float32)
            self._blurs[row] = np.array([domain.smooth(pair, fwhm) for fwhm in fwhms]) - pair
        return self._blurs[row]

    def subset(self, chosen: np.ndarray) -> "Sample":
        """Keep the subjects that a mask or indices choose."""
        return replace(self, rows=self.rows[chosen], design=self.design[chosen])


@dataclass(frozen=True, eq=False)
class Reference:
    """The training subjects' averages and spreads, which define standard units.

    Attributes
    ----------
    mean : (2, voxels) over subjects, in the data's units
    unit : (2,) the standard unit of each session: the root mean variance between subjects
    design_mean, design_unit : (2, columns) and (columns,) the same for the covariates
    """

    mean: np.ndarray
    unit: np.ndarray
    design_mean: np.ndarray
    design_unit: np.ndarray

    @property
    def effect_unit(self) -> np.ndarray:
        """(2, columns, 1) the standard unit of the covariates' effects."""
        return (self.unit[:, None] / self.design_unit)[:, :, None]


@dataclass(frozen=True, eq=False)
class Summary(Reference):
    """All that the likelihood needs, in standard units.

    Attributes
    ----------
    scatter : (2, 2, voxels) centred sums of squares and products over subjects
    offsets : (subjects, 2, regions) regional means, centred over subjects
    design : (subjects, 2, columns) covariates
    """

    partition: Partition
    scatter: np.ndarray
    offsets: np.ndarray
    design: np.ndarray

    @property
    def n_subjects(self) -> int:
        """The paper's n."""
        return len(self.offsets)

    def within_scatter(self) -> np.ndarray:
        """(regions, 2, 2) products of what neither voxel means nor regional offsets explain."""
        between = np.einsum("ijg,ikg->jkg", self.offsets, self.offsets) * self.partition.sizes
        return (self.partition.sums(self.scatter) - between).transpose(2, 0, 1)

    def deviations(self, sample: Sample) -> Iterator[np.ndarray]:
        """Yield each subject's (2, voxels) departure from the mean, in standard units."""
        for pair in sample:
            pair -= self.mean
            pair /= self.unit[:, None]
            yield pair


def summarise(sample: Sample, partition: Partition) -> Summary:
    """Reduce the maps to their sufficient statistics, in one pass."""
    n = len(sample)
    if n < MIN_SUBJECTS:
        raise BadDataError(
            f"BSPM needs at least {MIN_SUBJECTS} subjects with both sessions, and has {n}."
        )
    # Sums about the first subject lose no digits to a large mean, and keep constants exact.
    origin = next(iter(sample))
    total, products = np.zeros_like(origin), np.zeros((2, *origin.shape))
    offsets = np.empty((n, 2, len(partition.sizes)))
    for position, pair in enumerate(sample):
        if not np.isfinite(pair).all():
            raise BadDataError(
                f"The maps of subject {sample.rows[position]} (counted from 0) hold NaN or "
                "infinite values. Leave that subject out, or those voxels out of the mask."
            )
        pair -= origin
        total += pair
        products += pair[:, None] * pair
        offsets[position] = partition.means(pair)
    scatter = products - total[:, None] * total / n
    unit = np.sqrt(scatter.mean(axis=2).diagonal() / (n - 1))
    if not unit.all():
        session = "follow-up" if unit[0] else "baseline"
        raise BadDataError(f"All subjects have the same {session} map, so BSPM cannot be fitted.")
    design_mean = sample.design[0] + (sample.design - sample.design[0]).mean(axis=0)
    design = sample.design - design_mean
    design_unit = np.sqrt((design**2).mean(axis=(0, 1)))
    design_unit[design_unit == 0] = 1  # a rare category may be absent from a fold
    return Summary(
        partition=partition,
        mean=origin + total / n,
        unit=unit,
        scatter=scatter / np.outer(unit, unit)[:, :, None],
        offsets=(offsets - offsets.mean(axis=0)) / unit[:, None],
        design=design / design_unit,
        design_mean=design_mean,
        design_unit=design_unit,
    )


def median(values: np.ndarray) -> float:
    """The median of a few thousand values at most, for which sorting is the quickest way."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
