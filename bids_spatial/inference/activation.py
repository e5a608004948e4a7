"""Which elements of one z map are active, judged against null maps of the same noise.

The map and its null maps get the same statistic (see `support`), which gives the error rates.

Null maps cannot show the false discoveries at the edge of real activation. A null element there is
as likely to oppose its neighbours as to follow them, so those are counted by reversing each
element's noise (as in Barber and Candès, 2015).

Activation gathers in a few lobes. Once some is found, the false discovery rate is spent mostly near
it (as in Cai et al., 2022).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.neighbourhoods import Neighbourhoods
from bids_spatial.inference.pvalues import familywise_p, orient_by_tail
from bids_spatial.inference.support import statistics

NULL_MAPS = 99
"""Enough for a family-wise p of 0.01."""

_CAUTION = 0.95  # the quantile of the null maps' counts from which probabilities come
_SEED_FDR = 0.05  # of the findings that show which parts of the brain are active
_REGION_FWHM = 50.0  # mm, the size of such a part
_BASE_RATE = 0.01  # the share of active elements expected where none were found
_THRESHOLDS = 1000  # at which the null maps are counted
_PEAK_SHARE = 1e-3
"""Of the error rate, for the test of the highest z alone. It is small, as real noise has heavier
tails than a normal. Once either test has a finding, all that passes Bonferroni joins it."""


@dataclass(frozen=True, eq=False)
class Activation:
    """The tests of one map. All are (elements,), and two-sided for a t contrast.

    Attributes
    ----------
    statistic : z, with the support of the surroundings
    q : the lowest false discovery rate at which the element is found
    p_fwe : the share of null maps that reach its statistic anywhere
    probability : Pr(non-null | data), as one less the local false discovery rate
    """

    statistic: np.ndarray
    q: np.ndarray
    p_fwe: np.ndarray
    probability: np.ndarray

    def classes(self, fdr: float = 0.05) -> np.ndarray:
        """Give 0 for null, 1 for activated and 2 for deactivated, at a false discovery rate."""
        return (np.where(self.statistic > 0, 1, 2) * (self.q <= fdr)).astype(np.uint8)

    def signs(self, fdr: float = 0.05) -> np.ndarray:
        """The same as 0, 1 and -1."""
        return np.array([0, 1, -1])[self.classes(fdr)]


def detect(
    z: np.ndarray,
    null: np.ndarray,
    domain: Domain,
    *,
    side: int = 0,
    around: Neighbourhoods | None = None,
    unadjusted: np.ndarray | None = None,
    written: np.ndarray | None = None,
) -> Activation:
    """Test an (elements,) z map against (elements, maps) null z maps.

    Parameters
    ----------
    side : 1 if only high values count, as for the normal scores of F
    unadjusted : the z whose highest value is tested alone, if shared noise was taken from ``z``
    written : the z that the user sees, whose Bonferroni findings join the map
    """
    blocks = statistics(z, np.asarray(null, np.float32), around or Neighbourhoods.of(domain))
    both = next(blocks).T
    score, mirrored = orient_by_tail(both, side)
    nulls = [each for block in blocks for each in orient_by_tail(block, side).T.copy()]
    p_fwe = familywise_p(score, np.array([each.max() for each in nulls]))
    q, probability = _error_rates(score, mirrored, nulls)
    # What follows only adds to a map that has a finding, so no q may fall below that finding's.
    first = q.min()
    if first <= _SEED_FDR:
        found = (q <= _SEED_FDR).astype(np.float32)
        bonus = np.log1p(domain.smooth(found, _REGION_FWHM) / _BASE_RATE)
        for each in nulls:
            each += bonus
        q, probability = _error_rates(score + bonus, mirrored + bonus, nulls)
    peak, alone = (
        2 * len(z) * special.ndtr(-np.abs(z if each is None else each))
        for each in (unadjusted, written)
    )
    first = min(first, peak.min() / _PEAK_SHARE)
    q = np.minimum(q, alone).clip(max(first, 1 / (null.size + len(z))), 1)
    probability = np.maximum(probability, 1 - np.maximum(alone, first)).clip(0)
    return Activation(both[0].astype(float), q, p_fwe, probability)


def _error_rates(
    score: np.ndarray, mirrored: np.ndarray, nulls: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Give q and the probability of each score, from the (elements,) scores of each null map."""
    size, order = len(score), np.argsort(-score)
    ranked, ranks = score[order], np.unique(np.geomspace(1, size, 200).round().astype(int))
    levels = np.linspace(ranked[-1], max(each.max() for each in nulls), _THRESHOLDS, dtype="f4")
    levels = np.sort(np.append(levels, ranked[ranks - 1]))
    counts = np.array([_reaching(each, levels) for each in nulls])
    below = np.searchsorted(levels, ranked, "right") - 1
    # One is added as for a p value, so that it is never 0.
    expected = (counts.sum(axis=0)[below] + 1) / (len(nulls) + 1)
    spill = _reaching(mirrored, ranked)
    q, probability = np.empty((2, size))
    q[order] = np.minimum.accumulate(((expected + spill) / np.arange(1, size + 1))[::-1])[::-1]
    # Null maps differ much in their counts, and an ordinary excess must not pass for activation.
    cautious = np.quantile(counts[:, below[ranks - 1]], _CAUTION, axis=0)
    cautious = np.maximum(cautious, expected[ranks - 1]) + spill[ranks - 1]
    widths = np.diff(ranks, prepend=0)
    local = optimize.isotonic_regression(np.diff(cautious, prepend=0) / widths, weights=widths).x
    probability[order] = np.repeat(1 - local, widths)
    return q, probability


def _reaching(scores: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return len(scores) - np.searchsorted(np.sort(scores), levels)
