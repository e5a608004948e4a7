"""The statistic maps of a batch of sign flips, or of bootstrap resamples.

The data are read once for a batch, in chunks that stay in the CPU's cache. A first pass gives each
voxel's estimates and variances, and sums those over patches; a second one adds their local means.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_spatial.jit import compiled
from bids_spatial.models.spatiotemporal.design import ContrastDesign
from bids_spatial.models.spatiotemporal.forms import Forms
from bids_spatial.models.spatiotemporal.pooling import Pooling, add_to_patches

MIN_VARIANCE = 1e-24  # far below the rounding of unit-sized data; it keeps a statistic finite
_CHUNK_VALUES = 100_000
_CHUNK_VOXELS = 250, 2000  # rows of a power of two would compete for the same lines of the cache
_BATCH_VALUES = 2**24
_BATCH_DRAWS = 10, 32  # enough for a matrix product to run at full speed


@dataclass(frozen=True, eq=False)
class Resampler:
    """What all draws share.

    Attributes
    ----------
    values : (rows, live) float32, which a draw flips or copies
    units : (rows,) the unit of each
    squares : (parts, live) the variances before fitting, which flips leave alone; None for the
        bootstrap
    limit : the most that a column borrows, as a multiple of what it lends
    side : 1 or -1 for one tail, 0 for both
    reach : (2, live) what the plain and the pooled statistic of a draw must reach to be counted
    """

    design: ContrastDesign
    forms: Forms
    pooling: Pooling
    values: np.ndarray
    units: np.ndarray
    squares: np.ndarray | None
    limit: float
    side: int
    reach: np.ndarray

    def maps(self, multipliers: np.ndarray, counts: np.ndarray) -> Iterator[np.ndarray]:
        """Yield (few, live) statistics of (draws, units) multipliers, each overwriting the last.

        The (2, live) ``counts`` gain the draws that reach ``reach``.
        """
        levels, live = len(self.design.estimators), self.values.shape[1]
        step = min(np.clip(_BATCH_VALUES // (3 * levels * live), *_BATCH_DRAWS), len(multipliers))
        width = int(np.clip(_CHUNK_VALUES // len(self.values), *_CHUNK_VOXELS))
        chunks = [slice(start, min(start + width, live)) for start in range(0, live, width)]
        maps, store = np.empty((step, live), np.float32), np.empty(3 * step * levels * live, "f4")
        for start in range(0, len(multipliers), step):
            batch = multipliers[start : start + step].astype(np.float32)
            size = 3 * len(batch) * levels
            moments = [
                store[size * some.start : size * some.stop].reshape(3, len(batch), levels, -1)
                for some in chunks
            ]
            sums = np.zeros((len(batch) * levels, self.pooling.weights.shape[0]), np.float32)
            loadings = batch[:, None, self.units] * self.forms.directions
            for some, own in zip(chunks, moments, strict=True):
                plain = self._first_pass(batch, loadings, some, own, sums)
                _count(plain, self.side, self.reach[0, some], counts[0, some])
            means = self.pooling.patch_means(sums)
            for some, (estimates, kept, lent) in zip(chunks, moments, strict=True):
                rows = (array.reshape(len(means), -1) for array in (lent, kept))
                _borrow(means, self.pooling.patch_of[some], np.float32(self.limit), *rows)
                maps[: len(batch), some] = pooled = combine(studentise(estimates, kept))
                _count(pooled, self.side, self.reach[1, some], counts[1, some])
            yield maps[: len(batch)]

    def _first_pass(
        self,
        batch: np.ndarray,
        loadings: np.ndarray,
        some: slice,
        moments: np.ndarray,
        sums: np.ndarray,
    ) -> np.ndarray:
        """Fill a chunk's ``moments``, add to the patches' ``sums``; give the plain statistic."""
        forms, values = self.forms, self.values[:, some].copy()
        if self.squares is None:
            squares = _project(batch[:, None, self.units] * forms.weights, np.square(values))
        else:
            squares = self.squares[None, :, some].copy()
        estimates, kept, lent = moments
        projections, work = _project(loadings, values), np.empty_like(kept[0, 0])
        _add_up(projections, forms.sums, estimates)
        _variances(projections, squares, forms.reductions, forms.shrinkage, work, kept, lent)
        add_to_patches(lent.reshape(len(sums), -1), self.pooling.patch_of[some], sums)
        return combine(studentise(estimates, kept + lent))


def _project(loadings: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give (draws, rows, voxels) sums over subjects."""
    return (loadings.reshape(-1, len(values)) @ values).reshape(*loadings.shape[:2], -1)


def studentise(estimates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Give Welch's t, or that of each level against their weighted mean.

    All are (draws, estimates, voxels) float32, and variances are above 0.
    """
    if estimates.shape[1] > 1:  # in float64, since one level may have nearly all the weight
        weights = (1 / variances).astype(float)
        mean = np.einsum("dlv,dlv->dv", weights, estimates) / weights.sum(axis=1)
        estimates = (estimates - mean[:, None]).astype(np.float32)
    return estimates / np.sqrt(variances)


def combine(t: np.ndarray) -> np.ndarray:
    """Give (draws, voxels) the one t, or the root of Welch's between-levels sum of squares."""
    return np.sqrt(np.einsum("dlv,dlv->dv", t, t)) if t.shape[1] > 1 else t[:, 0]


@compiled
def _add_up(projections: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """Write (draws, rows, voxels) weighted ``sums`` of the projections."""
    draws, rows, voxels = out.shape
    for draw in range(draws):
        for row in range(rows):
            for direction in range(sums.shape[1]):
                weight = sums[row, direction]
                for at in range(voxels if weight or not direction else 0):
                    before = out[draw, row, at] if direction else np.float32(0)
                    out[draw, row, at] = before + weight * projections[draw, direction, at]


@compiled
def _variances(
    projections: np.ndarray,
    squares: np.ndarray,
    reductions: np.ndarray,
    shrinkage: np.ndarray,
    work: np.ndarray,
    kept: np.ndarray,
    lent: np.ndarray,
) -> None:
    """Add up the estimates' variances in two shares: ``kept``, and ``lent`` to the local mean."""
    draws, levels, voxels = kept.shape
    least = np.float32(MIN_VARIANCE)
    for draw in range(draws):
        for part in range(len(shrinkage)):
            own, level = draw % len(squares), part % levels  # parts are cells, or else levels
            for at in range(voxels):
                work[at] = squares[own, part, at]
            for direction in range(reductions.shape[1]):
                weight = reductions[part, direction]
                for at in range(voxels if weight else 0):
                    value = projections[draw, direction, at]
                    work[at] -= weight * value * value
            weight, first = shrinkage[part], part < levels
            for at in range(voxels):
                value = work[at] if work[at] > least else least
                share, rest = weight * value, value - weight * value
                lent[draw, level, at] = share if first else share + lent[draw, level, at]
                kept[draw, level, at] = rest if first else rest + kept[draw, level, at]


@compiled
def _borrow(
    means: np.ndarray, patch_of: np.ndarray, limit: float, lent: np.ndarray, kept: np.ndarray
) -> None:
    """Add the (maps, patches) local ``means`` to the (maps, voxels) variances that were kept."""
    for row in range(len(kept)):
        for at in range(len(patch_of)):
            local, most = means[row, patch_of[at]], limit * lent[row, at]
            kept[row, at] += local if local < most else most


@compiled
def _count(statistics: np.ndarray, side: int, reach: np.ndarray, counts: np.ndarray) -> None:
    for draw in range(len(statistics)):
        for at in range(len(reach)):
            value = statistics[draw, at]
            counts[at] += np.int32((np.float32(side) * value if side else abs(value)) >= reach[at])
