"""Share the resamples out in blocks. One pass gives every null distribution that a test needs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bids_spatial.inference import discovery
from bids_spatial.inference.clusters import largest_masses
from bids_spatial.inference.pvalues import TIE, familywise_p, orient_by_tail
from bids_spatial.inference.resampling import Draws
from bids_spatial.inference.tfce import Tfce
from bids_spatial.models.spatiotemporal.design import ContrastDesign
from bids_spatial.models.spatiotemporal.flips import MIN_VARIANCE, Resampler, combine, studentise
from bids_spatial.models.spatiotemporal.forms import Forms, bootstrap_terms
from bids_spatial.models.spatiotemporal.observed import Observed, chunks
from bids_spatial.models.spatiotemporal.pooling import Pooling, borrowing_limit
from bids_spatial.models.spatiotemporal.skew import correct_for_skew
from bids_spatial.tasks import Mapper, Progress

PILOT = 500
"""These first draws give TFCE's p above `_EXACT_BELOW`, to within 0.023. A later draw's maximum
is worked out only if it could matter to a smaller p, after Besag and Clifford (1991)."""
_EXACT_BELOW = 0.1
_SCREENED_SHARES = 0.01, 0.06, 0.25
"""Of a null map's elements, whose TFCE is tried before the whole's."""
_BLOCK_DRAWS = 250
_BLOCK_VALUES = 2**21  # small maps get more draws to a block


class Null(NamedTuple):
    """What the draws gave.

    Attributes
    ----------
    counts : (2, live) draws that reached the plain statistic, and the pooled-variance one
    histogram : of all values of the latter, in the bins of `discovery`
    maxima, masses, tfce, simes : (draws,) the largest statistic, cluster mass and TFCE, and the
        Simes statistic. After the `PILOT`, TFCE is raised to a floor, or NaN if it is not needed.
    """

    counts: np.ndarray
    histogram: np.ndarray
    maxima: np.ndarray
    masses: np.ndarray
    tfce: np.ndarray
    simes: np.ndarray

    @classmethod
    def empty(cls, draws: int, live: int) -> "Null":
        """Make room for the draws."""
        counts, histogram = np.zeros((2, live), np.int32), np.zeros(len(discovery.EDGES), int)
        return cls(counts, histogram, *np.full((4, draws), np.nan))


@dataclass(frozen=True, eq=False)
class Summaries:
    """What is taken of each map.

    Attributes
    ----------
    side : 1 or -1 for one tail, 0 for both
    edge_p : the nominal p of `discovery.EDGES`; None asks for the maximum alone
    tfce : the transform on the live columns; clusters form on its graph beyond ``threshold``
    floor, cuts : as in `Tfce.maximum`; a floor of None asks for no TFCE
    """

    side: int
    edge_p: np.ndarray | None = None
    tfce: Tfce | None = None
    threshold: float = np.nan
    floor: float | None = 0.0
    cuts: tuple[float, ...] = ()


def run_block(block: tuple[Resampler, Summaries, np.ndarray]) -> Null:
    """Recompute the statistic for each of some (draws, units) multipliers, and summarise it."""
    resampler, asked, multipliers = block
    null = Null.empty(len(multipliers), resampler.values.shape[1])
    side, tfce, some = asked.side, asked.tfce, slice(0, 0)
    for maps in resampler.maps(multipliers, null.counts):
        some = slice(some.stop, some.stop + len(maps))
        null.maxima[some] = orient_by_tail(np.array([maps.min(1), maps.max(1)]), side).max(axis=0)
        if asked.edge_p is not None:
            null.simes[some] = discovery.tally(maps, side, asked.edge_p, null.histogram)
        if tfce:
            weights = tfce.relative_sizes
            null.masses[some] = largest_masses(maps, asked.threshold, side, tfce.graph, weights)
        if tfce and asked.floor is not None:
            null.tfce[some] = [tfce.maximum(row, side, asked.floor, asked.cuts) for row in maps]
    return null


def _floor(maxima: np.ndarray) -> float:
    return float(np.quantile(maxima[:PILOT], 1 - _EXACT_BELOW))


def tfce_p(enhanced: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Give the family-wise p of absolute TFCE values, from the ``tfce`` of a `Null`."""
    if len(maxima) <= PILOT or np.isnan(maxima[PILOT:]).all():
        return familywise_p(enhanced, maxima[:PILOT])
    p = familywise_p(enhanced, maxima)  # over 0.9 up to the floor
    above = p < np.mean(maxima >= _floor(maxima))
    coarse = np.maximum(familywise_p(enhanced, maxima[:PILOT]), p[above].max(initial=0))
    return np.where(above, p, coarse)


def _after_pilot(asked: Summaries, null: Null, statistic: np.ndarray) -> Summaries:
    """Ask of the remaining draws only as much TFCE as small p-values need."""
    if not asked.tfce:
        return asked
    floor = _floor(null.tfce)
    if asked.tfce.maximum(statistic, asked.side) <= floor:
        return replace(asked, floor=None)
    shares = 1 - np.cumsum(null.histogram) / null.histogram.sum()
    tails = 0.5 if asked.side else 1
    cuts = tuple(discovery.EDGES[np.argmax(shares <= tails * top)] for top in _SCREENED_SHARES)
    return replace(asked, floor=floor, cuts=cuts)


def _observed_t(
    observed: Observed, pooling: Pooling, shrinkage: np.ndarray, limit: float, unit: float
) -> np.ndarray:
    """Give (2, estimates, live) t with each column's own variance, and with the pooled one."""
    estimates = observed.estimates[:, observed.live] / unit
    estimates -= estimates[0] * (len(estimates) > 1)
    parts = np.maximum(observed.variances[:, observed.live] / unit**2, MIN_VARIANCE)
    own, lent = (
        share.reshape(len(estimates), -1, parts.shape[1]).sum(axis=1)
        for share in (parts, shrinkage[:, None] * parts)
    )
    pooled = own - lent + np.minimum(pooling.mean(lent), limit * lent)
    return studentise(np.array([estimates] * 2, np.float32), np.array([own, pooled], np.float32))


def resample(
    design: ContrastDesign,
    observed: Observed,
    pooling: Pooling,
    forms: Forms,
    skewness: np.ndarray,
    draws: Draws,
    asked: Summaries,
    mapper: Mapper = map,
    progress: Progress | None = None,
) -> tuple[np.ndarray, Null]:
    """Give the (2, live) plain and pooled-variance statistics, and their null distributions.

    The latter is corrected for the (estimators, live) ``skewness``. The residuals of ``observed``
    are overwritten.
    """
    values, total = observed.residuals, len(draws.multipliers)
    null = Null.empty(total, live := values.shape[1])
    if not live:
        return np.zeros((2, 0), np.float32), null
    # The statistic has no unit, so those of the maps and covariates are taken out before float32.
    values /= (size := float(max(values.max(), -values.min())))
    unit = size * np.abs(design.estimators).max()
    limit = borrowing_limit(design.cells)
    t = _observed_t(observed, pooling, forms.shrinkage, limit, unit)
    t[1] = correct_for_skew(t[1], skewness)
    statistics, units, squares = combine(t), design.units, None
    if draws.bootstrap:
        forms, values, units = bootstrap_terms(design, values, forms.shrinkage)
    else:
        left, right, rescaling = design.null_fit(observed.null_noise, observed.noise)
        pieces = [values[:, some] for some in chunks(live)]
        for chunk in pieces if left.size else ():
            chunk[:] = (chunk - left @ (right @ chunk)) * rescaling[:, None]
        weights = design.test_weights / np.abs(design.estimators).max() ** 2
        squares = np.hstack([design.variances(c, weights) for c in pieces], dtype="f4")
    oriented = orient_by_tail(statistics, asked.side)
    reach = oriented - np.float32(TIE) * (1 + np.abs(oriented))
    resampler = Resampler(design, forms, pooling, values, units, squares, limit, asked.side, reach)
    step, pilot = max(_BLOCK_DRAWS, _BLOCK_VALUES // live), min(PILOT, total)
    stages = [
        [slice(start, min(start + step, last)) for start in range(first, last, step)]
        for first, last in ((0, pilot), (pilot, total))
    ]
    done = 0
    for spans in filter(None, stages):
        asked = _after_pilot(asked, null, statistics[1]) if done else asked
        blocks = [(resampler, asked, draws.multipliers[span]) for span in spans]
        for span, found in zip(spans, mapper(run_block, blocks), strict=True):
            for summed, own in zip(null[:2], found[:2], strict=True):
                summed += own
            for joined, own in zip(null[2:], found[2:], strict=True):
                joined[span] = own
            done += 1
            if progress:
                progress(done, sum(map(len, stages)))
    return statistics, null
