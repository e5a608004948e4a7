"""Which elements of one z map are active, judged against null maps of the same noise.

Each z is raised by the support of its neighbours, as in the mean field of a Potts model. Support
saturates, so weak activation pools widely while a strong one does not spread; it is measured in
units of its own null sd, which varies severalfold over a brain; and it is withheld from an element
that is unlike its active neighbours. The constants set the power, and were chosen on activation
planted in real noise. The error rates come from treating the null maps in the same way.

Null maps cannot show the false discoveries at the edge of real activation. A null element there is
as likely to oppose its neighbours as to follow them, so those are counted by reversing each z
among unchanged neighbours (as in Barber and Candès, 2015).

Activation gathers in a few lobes. Once some is found, the false discovery rate is spent mostly near
it (as in Cai et al., 2022).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.pvalues import familywise_p

NULL_MAPS = 99
"""Enough for a family-wise p of 0.01."""

_GAIN = 3.0  # what wholly active neighbours add to z, times the null sd of their mean z
_MIDPOINT, _SLOPE = 3.5, 1.5  # of the logistic curve from a statistic to its being active
_PASSES = 3
_VARIANCE_STEPS = 6  # of averaging over neighbours, as the null maps give a noisy variance
_EDGE_PRIOR = 2.0  # log odds of being like one's neighbours, if all of them are active
_MAX_HEIGHT = 4.0  # beside higher activation, a z is still judged as if beside this
_CAUTION = 0.95  # the quantile of the null maps' counts from which probabilities come
_SEED_FDR = 0.05  # of the findings that show which parts of the brain are active
_REGION_STEPS = 100  # of averaging them over neighbours: a FWHM of 50 mm among 3 mm voxels
_BASE_RATE = 0.01  # the share of active elements expected where none were found
_PEAK_SHARE = 1e-3
"""Of the error rate, for the test of the highest z alone. It is small, as real noise has heavier
tails than a normal. Once either test has a finding, all that passes Bonferroni joins it."""
_BLOCK = 25  # null maps at a time, for the memory
_SAMPLE = 5000  # elements that give a map's centre, and the correlations between maps


@dataclass(frozen=True, eq=False)
class Activation:
    """The tests of one map. All are two-sided, and (elements,).

    Attributes
    ----------
    statistic : z, with the support of the neighbours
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
    unadjusted: np.ndarray | None = None,
    mean: sparse.csr_array | None = None,
) -> Activation:
    """Test an (elements,) z map against (elements, maps) null z maps.

    The Bonferroni rule takes ``unadjusted``, where that is the z map which the user sees.
    """
    mean = neighbour_mean(domain) if mean is None else mean
    blocks = _statistics(z, np.asarray(null, np.float32), mean)
    statistic, mirrored = next(blocks).T
    nulls = [np.abs(block.T, order="C") for block in blocks]
    maxima = np.concatenate([maps.max(axis=1) for maps in nulls])
    q, probability = _error_rates(np.abs(statistic), mirrored, nulls)
    # What follows only adds to a map that has a finding, so no q may fall below that finding's.
    first = q.min()
    if first <= _SEED_FDR:
        bonus = _regional_prior(q <= _SEED_FDR, mean)
        for maps in nulls:
            maps += bonus
        q, probability = _error_rates(np.abs(statistic) + bonus, mirrored + bonus, nulls)
    alone = 2 * len(z) * special.ndtr(-np.abs(z if unadjusted is None else unadjusted))
    first = min(first, alone.min() / _PEAK_SHARE)
    q = np.minimum(q, alone).clip(max(first, 1 / (null.size + len(z))), 1)
    probability = np.maximum(probability, 1 - np.maximum(alone, first)).clip(0)
    p_fwe = familywise_p(np.abs(statistic), maxima)
    return Activation(statistic.astype(float), q, p_fwe, probability)


def _error_rates(
    score: np.ndarray, mirrored: np.ndarray, nulls: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Give q and the probability of each score, from blocks of (maps, elements) null scores."""
    size, order = len(score), np.argsort(-score)
    ranked, ranks = score[order], np.unique(np.geomspace(1, size, 200).round().astype(int))
    expected, counts = np.zeros(size), []
    for block in nulls:
        expected += block.size - np.searchsorted(np.sort(block, axis=None), ranked)
        counts += [size - np.searchsorted(each, ranked[ranks - 1]) for each in np.sort(block)]
    expected = (expected + 1) / (len(counts) + 1)  # as for a p value, so that it is never 0
    spill = size - np.searchsorted(np.sort(mirrored), ranked)
    q, probability = np.empty((2, size))
    q[order] = np.minimum.accumulate(((expected + spill) / np.arange(1, size + 1))[::-1])[::-1]
    # Null maps differ much in their counts, and an ordinary excess must not pass for activation.
    cautious = np.maximum(np.quantile(counts, _CAUTION, axis=0), expected[ranks - 1])
    cautious += spill[ranks - 1]
    widths = np.diff(ranks, prepend=0)
    local = optimize.isotonic_regression(np.diff(cautious, prepend=0) / widths, weights=widths).x
    probability[order] = np.repeat(1 - local, widths)
    return q, probability


def _regional_prior(found: np.ndarray, mean: sparse.csr_array) -> np.ndarray:
    """Give the log of how much likelier activation is in each element's part of the brain."""
    share = found.astype(np.float32)
    for _ in range(_REGION_STEPS):
        share = mean @ share
    return np.log1p(share / _BASE_RATE)


def neighbour_mean(domain: Domain) -> sparse.csr_array:
    """Give the matrix that averages each element's neighbours, by faces and edges of voxels."""
    graph = domain.graph(18)
    shares = sparse.diags_array(1 / np.maximum(graph.degree, 1))
    return sparse.csr_array(shares @ graph.adjacency, dtype=np.float32)


def _statistics(z: np.ndarray, null: np.ndarray, mean: sparse.csr_array) -> Iterator[np.ndarray]:
    """Yield the statistics of z and of its mirror image, then those of the null maps in blocks."""
    sample, count = slice(None, None, -(-len(z) // _SAMPLE)), null.shape[1]
    local, real = mean @ null, z.astype(np.float32)[:, None]
    spread = np.std(local[sample] - local[sample].mean(axis=0), axis=1, keepdims=True)
    centres = _centres(local[sample], spread)
    # A shift beyond any null map's is activation.
    limit = np.abs(centres).max()
    centre = _centres((mean @ real)[sample], spread).clip(-limit, limit)
    local -= centres
    variance = np.einsum("vb,vb->v", local, local)[:, None] / count
    support = _Support.of(real - centre, variance, mean)
    mirrored = support.add_to(centre - real) * np.sign(support.share)
    yield np.hstack([support.add_to(real - centre), mirrored])
    # Null maps span only some dozens of dimensions. The real map had no part in the variance that
    # scales it, so each null map is projected out of the others before they scale it.
    unit = null[sample] / np.linalg.norm(null[sample], axis=0).clip(1e-12)
    overlap = unit.T @ unit
    for start in range(0, count, _BLOCK):
        part = slice(start, start + _BLOCK)
        own, share = local[:, part], np.mean(overlap[:, part] ** 2, axis=0)
        others = variance + own * (share * own - local @ (overlap[:, part] * (2 / count)))
        maps = null[:, part] - centres[part]
        yield _Support.of(maps, others / (1 - share).clip(1e-3), mean).add_to(maps)


def _centres(local: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Find each map's global shift: the mode nearest zero, which activation does not move."""
    centres = np.zeros(local.shape[1], np.float32)
    for _ in range(4):
        near = np.abs(local - centres) < 2 * spread
        centres = np.sum(local * near, axis=0) / near.sum(axis=0, dtype=np.float32).clip(1)
    return centres


class _Support(NamedTuple):
    """The signed ``share`` of active neighbours, their ``height``, and what a whole share adds."""

    share: np.ndarray
    height: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, variance: np.ndarray, mean: sparse.csr_array) -> "_Support":
        """Take (elements, maps) z, and the null variance of the neighbours' mean z."""
        for _ in range(_VARIANCE_STEPS):
            variance = mean @ variance
        gain, share = _GAIN / np.sqrt(variance.clip(1e-3)), np.zeros_like(z)
        for _ in range(_PASSES):
            active = _signed_logistic(z + gain * share)
            share = mean @ active
        height = mean @ np.abs(active * z) / (mean @ np.abs(active) + 1e-6)
        return cls(share, height.clip(max=_MAX_HEIGHT), gain)

    def add_to(self, z: np.ndarray) -> np.ndarray:
        """Add it as far as z is likely to come from the neighbours' height, and not from zero."""
        odds = self.height * (z * np.sign(self.share) - self.height / 2)
        odds += _EDGE_PRIOR * (2 * np.abs(self.share) - 1)
        return z + self.gain * self.share * _logistic(odds)


def _signed_logistic(statistic: np.ndarray) -> np.ndarray:
    """Give the chance of being activated less that of being deactivated, in place."""
    statistic *= _SLOPE
    odds = np.exp(statistic.clip(-30, 30, out=statistic), out=statistic)
    below = odds + 2 * math.cosh(_SLOPE * _MIDPOINT)
    below *= odds
    below += 1
    odds *= odds
    odds -= 1
    return np.divide(odds, below, out=odds)


def _logistic(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * x)  # several times quicker than expit in float32
