"""One pass over the maps, which gathers all that a test needs of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from bids_spatial.models.spatiotemporal.design import TOLERANCE, ContrastDesign
from bids_spatial.models.spatiotemporal.sample import Sample

CONFIDENCE = 0.95
# Variation below this share of the maps' own size is the rounding of float32.
_ROUNDING = 2e-7
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Observed:
    """A linear model fitted to each column, be it a voxel or a regional mean.

    Attributes
    ----------
    effect, se, df : (columns,) from the rows that have data, and the column's own variance; NaN
        where those rows cannot tell
    live : (columns,) bool, those that are tested: they have an effect, and vary about the model
    estimates, variances : (estimators, columns) and (parts, columns), for the statistic
    residuals : (rows, live) float32 residuals of the null model
    noise, null_noise : (units,) mean shares of a column's squared residuals, in the full model and
        in the null model
    """

    effect: np.ndarray
    se: np.ndarray
    df: np.ndarray
    live: np.ndarray
    estimates: np.ndarray
    variances: np.ndarray
    residuals: np.ndarray
    noise: np.ndarray
    null_noise: np.ndarray


Piece = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Some columns, their (rows, columns) values, and the size of the maps that these came from."""


def chunks(columns: int) -> list[slice]:
    """Split the columns of the residuals, which are too many to copy at once."""
    return [slice(start, start + _CHUNK) for start in range(0, columns, _CHUNK)]


def observe_voxels(
    sample: Sample, design: ContrastDesign
) -> tuple[Observed, np.ndarray, np.ndarray]:
    """Fit the design to each voxel. Also give the (rows, regions) means, and their maps' size."""
    sums = np.zeros((len(design.subjects), len(sample.labels)))
    levels = np.zeros(len(sample.labels))

    def combine(voxels: np.ndarray) -> Iterator[Piece]:
        for some, maps in sample.chunks(design.subjects, voxels):
            maps[design.sessions == 0] = 0
            maps *= design.sessions[:, :, None]
            level = np.sqrt(np.nansum(np.einsum("nsv,nsv->nv", maps, maps), axis=0))
            yield some, maps.sum(axis=1), level

    def pieces() -> Iterator[Piece]:
        for voxels, values, level in combine(sample.order):
            regions, starts = np.unique(sample.region_of[voxels], return_index=True)
            sums[:, regions] += np.add.reduceat(values, starts, axis=1)
            levels[regions] += np.add.reduceat(level, starts)
            yield voxels, values, level
        yield from combine(sample.partial)

    observed, sizes = observe(design, pieces(), len(sample.region_of)), np.maximum(sample.sizes, 1)
    return observed, sums / sizes, levels / sizes


def observe(design: ContrastDesign, pieces: Iterable[Piece], columns: int) -> Observed:
    """Fit the design to columns that come a few at a time, with NaN where a row has no data."""
    effects, live = np.full((3, columns), np.nan), np.zeros(columns, bool)
    estimates = np.zeros((len(design.estimators), columns))
    variances = np.zeros((len(design.parts(design.test_weights)), columns))
    null_residuals = np.empty((len(design.units), columns), dtype=np.float32)
    noise, null_noise = np.zeros((2, len(design.cells)))
    for where, values, level in pieces:
        effects[:, where], total = _estimate_and_fill(design, values)
        estimates[:, where] = design.estimators @ values
        live[where] = varies = total > np.square(_ROUNDING * level)
        if not varies.all():
            where, values = where[varies], values[:, varies]
        residuals = design.residuals(values)
        variances[:, where] = design.variances(residuals, design.test_weights)
        noise += _shares(design, residuals)
        residuals += design.tested @ (design.tested.T @ values)
        null_residuals[:, where] = residuals
        null_noise += _shares(design, residuals)
    count = int(live.sum())
    for row in null_residuals if count < columns else ():  # too large to copy at once
        row[:count] = row[live]
    effect, se, df = effects
    residuals, noises = null_residuals[:, :count], np.array([noise, null_noise]) / max(count, 1)
    return Observed(effect, se, df, live, estimates, variances, residuals, *noises)


def _shares(design: ContrastDesign, residuals: np.ndarray) -> np.ndarray:
    """Add up each unit's shares of the squared (rows, columns) residuals, per row of the unit."""
    squares = np.square(design.by_unit(residuals))
    totals = np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    return (squares / totals).sum(axis=1) / np.bincount(design.units)


def _estimate_and_fill(design: ContrastDesign, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as `_estimate` on the rows that have data, and fill the others with the null model's fit.

    A filled row has no null residual. So the statistic becomes the score test of the rows that have
    data, and every column can share one design in the flips.
    """
    known = ~np.isnan(values)
    if known.all():
        return _estimate(design, values)
    effects, total = np.full((3, values.shape[1]), np.nan), np.zeros(values.shape[1])
    nuisance = design.nuisance
    patterns: dict[bytes, list[int]] = {}
    for column, pattern in enumerate(np.packbits(known, axis=0).T):
        patterns.setdefault(pattern.tobytes(), []).append(column)
    for columns in patterns.values():
        rows, own = known[:, columns[0]], values[:, columns]
        if rest := (design.restricted(rows) if rows.any() else None):
            effects[:, columns], total[columns] = _estimate(rest, own[rows])
            own[~rows] = nuisance[~rows] @ np.linalg.lstsq(nuisance[rows], own[rows], TOLERANCE)[0]
        values[:, columns] = own if rest else 0
    return effects, total


def _estimate(design: ContrastDesign, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the (3, columns) effect, its HC2 error and Welch's df; and the residual sum of squares.

    The effect of an omnibus test is the difference between its highest and lowest level.
    """
    estimates, residuals = design.estimators @ values, design.residuals(values)
    total = np.einsum("nv,nv->v", residuals, residuals)
    if design.omnibus:  # levels are correlated, so each pair needs a variance of its own
        effects, levels = np.empty((3, len(total))), design.estimators
        if design.reported is not None:
            estimates, levels = design.reported @ estimates, design.reported @ levels
        pairs = estimates.argmax(axis=0) * len(levels) + estimates.argmin(axis=0)
        for pair in np.unique(pairs):
            high, low = divmod(pair, len(levels))
            gap = levels[[high]] - levels[[low if low != high else high - 1]]
            own = replace(design, estimators=gap, centred=False)
            effects[:, pairs == pair] = _estimate(own, values[:, pairs == pair])[0]
        return effects, total
    parts = design.variances(residuals, design.unbiased_weights)
    df = np.array([design.degrees_of_freedom(*p) for p in design.parts(design.unbiased_weights)])
    variance = parts.sum(axis=0)
    shares = np.divide(parts, variance, out=np.ones_like(parts), where=variance > 0)
    return np.array([estimates[0], np.sqrt(variance), 1 / ((1 / df) @ np.square(shares))]), total


def limits(
    design: ContrastDesign,
    effect: np.ndarray,
    se: np.ndarray,
    df: np.ndarray,
    skewness: np.ndarray | float = 0.0,
) -> dict[str, np.ndarray]:
    """Give the columns ``se``, ``lower`` and ``upper``. A range allows for every pair of levels.

    The limit on the side of the estimate's long tail moves out by the leading term of Hall (1992).
    """
    inverse = 1 / np.maximum(np.nan_to_num(df, nan=1), 1)
    grid = np.linspace(inverse.min(), inverse.max(), 256)  # quantiles of t are slow, and smooth
    quantiles = -special.stdtrit(1 / grid, _pair_tail(max(len(design.estimators), 2)))
    t = np.exp(np.interp(inverse, grid, np.log(quantiles)))
    if design.omnibus:
        return {"se": se, "lower": np.maximum(effect - t * se, 0), "upper": effect + t * se}
    shift = skewness * (2 * special.ndtri(_pair_tail(2)) ** 2 + 1) / 6
    lower, upper = np.minimum(shift, 0) - t, np.maximum(shift, 0) + t
    return {"se": se, "lower": effect + lower * se, "upper": effect + upper * se}


@cache
def _pair_tail(levels: int) -> float:
    """Give the one-sided p of a pair at which the range of the levels reaches Tukey's limit."""
    if levels == 2:
        return (1 - CONFIDENCE) / 2
    lowest, ranges = np.linspace(-8, 8, 161)[:, None], np.linspace(2, 8, 601)
    within = (special.ndtr(lowest + ranges) - special.ndtr(lowest)) ** (levels - 1)
    covered = levels * np.average(within, axis=0, weights=np.exp(-(lowest[:, 0] ** 2) / 2))
    return float(special.ndtr(-np.interp(CONFIDENCE, covered, ranges) / 2**0.5))
