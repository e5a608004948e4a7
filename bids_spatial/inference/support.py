"""The activation statistic: each z, raised by the support of its surroundings at two scales.

Near support is the mean field of a Potts model. It saturates, so weak activation pools while a
strong one does not spread, and it is withheld from an element that is unlike its active
neighbours. Wide support finds broad, low activation. It leaves out what is strongly active, so it
does not blur an edge. The constants set the power only, since null maps are treated alike.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bids_spatial.inference.neighbourhoods import Neighbourhoods

BLOCK = 16  # null maps at a time, for the memory

_GAIN = 3.0  # what full support adds to z; near support is divided by its null sd
_MIDPOINT, _SLOPE = 3.5, 1.5  # of the logistic curve from a statistic to its being active
_PASSES = 3
_EDGE_PRIOR = 2.0  # log odds of being like one's neighbours, if all of them are active
_STRONG = 4.0  # beside higher activation, a z is still judged as if beside this
_SAMPLE = 5000  # elements that give a map's centre, and the correlations between maps


def statistics(z: np.ndarray, null: np.ndarray, around: Neighbourhoods) -> Iterator[np.ndarray]:
    """Yield the statistics of z and of its mirror image, then those of the null maps in blocks.

    In the mirror image, each element has its own noise reversed. Its statistic is 0 unless it
    follows the support.
    """
    sample, count = slice(None, None, -(-len(z) // _SAMPLE)), null.shape[1]
    local, real = around.near(null), z.astype(np.float32)[:, None]
    spread = np.std(local[sample] - local[sample].mean(axis=0), axis=1, keepdims=True)
    centres = _centres(local[sample], spread)
    # A shift beyond any null map's is activation.
    limit = np.abs(centres).max()
    real -= _centres(around.near(real)[sample], spread).clip(-limit, limit)
    local -= centres
    variance = np.einsum("vb,vb->v", local, local)[:, None] / count
    sd, wide_sd = _smoothed_sd(variance, around), around.wide_gain()
    few = slice(count // 4 + 1)  # enough for one number
    wide_sd *= max(np.std(around.wide((null[:, few] - centres[few]) / sd) / wide_sd), 1e-6)
    support = _Support.of(real, sd, wide_sd, around)
    shared = around.wide(np.einsum("vb,vb->v", local, null)[:, None] / count)
    yield np.hstack([support.add_to(real), support.mirrored(real, shared, around)])
    # Null maps span only some dozens of dimensions. The real map had no part in the variance that
    # scales it, so each null map is projected out of the others before they scale it.
    unit = null[sample] / np.linalg.norm(null[sample], axis=0).clip(1e-12)
    overlap = unit.T @ unit
    for start in range(0, count, BLOCK):
        part = slice(start, start + BLOCK)
        own, share = local[:, part], np.mean(overlap[:, part] ** 2, axis=0)
        others = variance + own * (share * own - local @ (overlap[:, part] * (2 / count)))
        sd = _smoothed_sd(others / (1 - share).clip(1e-3), around)
        maps = null[:, part] - centres[part]
        yield _Support.of(maps, sd, wide_sd, around).add_to(maps)


def _smoothed_sd(variance: np.ndarray, around: Neighbourhoods) -> np.ndarray:
    return np.sqrt(around.wide(variance).clip(1e-3))


def _centres(local: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Find each map's global shift: the mode nearest zero, which activation does not move."""
    centres = np.zeros(local.shape[1], np.float32)
    for _ in range(4):
        near = np.abs(local - centres) < 2 * spread
        centres = np.sum(local * near, axis=0) / near.sum(axis=0, dtype=np.float32).clip(1)
    return centres


class _Support(NamedTuple):
    """What the surroundings say of each element.

    Attributes
    ----------
    share : the signed share of near neighbours that are active
    height : their z
    gain : what a whole share adds
    broad : what the wide scale adds
    """

    share: np.ndarray
    height: np.ndarray
    gain: np.ndarray
    broad: np.ndarray

    @classmethod
    def of(
        cls, z: np.ndarray, sd: np.ndarray, wide_sd: np.ndarray, around: Neighbourhoods
    ) -> "_Support":
        """Take (elements, maps) z, and the null sd of its near and its wide mean."""
        gain, share = _GAIN / sd, np.zeros_like(z)
        for _ in range(_PASSES):
            active = _signed_logistic(z + gain * share)
            share = around.near(active)
        active = np.abs(active, out=active)
        height = around.near(active * np.abs(z)) / (around.near(active) + 1e-6)
        height = height.clip(max=_STRONG, out=height)
        weak = z * (1 - active * height / _STRONG) / sd
        return cls(share, height, gain, _GAIN * _signed_logistic(around.wide(weak) / wide_sd))

    def add_to(self, z: np.ndarray) -> np.ndarray:
        """Near support counts as far as z is likelier to come from its height than from zero."""
        odds = self.height * (z * np.sign(self.share) - self.height / 2)
        odds += _EDGE_PRIOR * (2 * np.abs(self.share) - 1)
        return z + self.gain * self.share * _logistic(odds) + self.broad

    def mirrored(self, z: np.ndarray, shared: np.ndarray, around: Neighbourhoods) -> np.ndarray:
        """Give the statistic that each element would have if its noise alone were reversed.

        Its neighbours would change too, to first order: they hold a ``shared`` part of that noise,
        and they have its support. Without that, spill is underestimated where noise is smooth.
        """
        lift, (own, echo) = self.gain * self.share, around.returns()
        slope = around.near(_signed_logistic(lift + z + 0.5) - _signed_logistic(lift + z - 0.5))
        change = _signed_logistic(lift - z) - _signed_logistic(lift + z)
        share = self.share + own * change + slope * (self.gain * echo * change - 2 * shared * z)
        mirrored = self._replace(share=share.clip(-1, 1)).add_to(-z)
        return mirrored * (mirrored * (lift + self.broad) > 0)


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
