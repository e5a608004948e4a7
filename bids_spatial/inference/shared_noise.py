"""Take from a z map the noise that distant elements share: motion, breathing, resting networks.

The maps of unrelated regressors show the patterns of that noise. A map is regressed on them where
it is quiet, and the fit is subtracted everywhere (as in the factor adjustment of Fan et al., 2012).
This does the work of noise regressors, with the design and the effects left as they are. Each null
map is treated in the same way, without the one pattern that is its own.
"""

from typing import NamedTuple

import numpy as np

from bids_spatial.inference.neighbourhoods import Neighbourhoods
from bids_spatial.inference.support import BLOCK
from bids_spatial.inference.surrogates import MeasuredNull

_SAMPLE = 15_000  # elements in the regression; a hundred for each pattern
_MIN_EIGENVALUE = 0.05  # of the regressors' correlations; below, the maps differ by rounding
_RIDGE = 8.0  # for each pattern: about the number of elements that share their local noise
_LOUD = (5.0, 2.0)
"""The local mean of z squared that halves an element's weight, as it may be active. It is lenient
at first, when the shared noise is itself loud, and strict in a second fit. Chosen on real scans."""
_MAX_SQUARE = 25.0  # so that one peak does not silence all around it
_STEPS = 3  # towards each weighted fit; what shows only in loud places is slow to be removed
_BLOCK = 8192  # elements at a time, for the memory


def remove_shared_noise(z: np.ndarray, null: MeasuredNull, around: Neighbourhoods) -> np.ndarray:
    """Give (elements, rows + null maps) z, from the (elements, rows) z of a contrast."""
    sample, rows = slice(None, None, -(-len(z) // _SAMPLE)), z.shape[1]
    mixing, power = _patterns(null.maps[sample], null.correlation)
    own = np.pad(mixing.T @ null.correlation[:, : null.count], ((0, 0), (rows, 0)))
    own, maps = own.astype(np.float32), np.hstack([z.astype(np.float32), null.z])
    fit = _Ridge(maps[sample].copy(), null.maps[sample] @ mixing, power, own, np.zeros_like(own))
    # What stands above the bulk of the patterns was shared, and no longer adds to the variance.
    bulk = np.median(power[-len(fit.maps) :])  # few elements span only as many patterns
    left = np.minimum(max(bulk, 1e-6) / power.clip(1e-6), 1)
    gain = np.empty((len(z), 1), np.float32)
    for part in (slice(start, start + _BLOCK) for start in range(0, len(z), _BLOCK)):
        squares = np.square(null.maps[part] @ mixing) + 1e-12
        gain[part, 0] = np.sqrt(squares.sum(axis=1) / (squares @ left))
    for limit in _LOUD:
        loudness = _loudness(maps, around, sample) / limit
        slopes = fit.advance(1 / (1 + np.square(loudness * loudness * loudness)))
        added = np.sqrt(1 + np.sum(slopes**2, axis=0))  # the patterns bring noise of their own
        recipe = (np.eye(len(mixing), len(added), rows, np.float32) - mixing @ slopes) / added
        np.matmul(null.maps, recipe, out=maps)
        maps[:, :rows] += z / added[:rows]
        maps *= gain
    maps /= max(maps[sample, rows:].std(), 1e-6)
    return maps


def _loudness(maps: np.ndarray, around: Neighbourhoods, sample: slice) -> np.ndarray:
    """Give the local mean square of (elements, maps) z, at the ``sample`` of elements."""
    parts = (maps[:, start : start + BLOCK] for start in range(0, maps.shape[1], BLOCK))
    squares = (np.minimum(np.square(part), _MAX_SQUARE) for part in parts)
    return np.hstack([around.near(around.near(each))[sample].copy() for each in squares])


def _patterns(maps: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the mixtures of the maps that are uncorrelated both in time and over the elements, and
    their sums of squares."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _MIN_EIGENVALUE
    mixing = (vectors[:, kept] / np.sqrt(values[kept])).astype(np.float32)
    patterns = maps @ mixing
    power, rotation = np.linalg.eigh(patterns.T @ patterns)
    return mixing @ rotation, power


class _Ridge(NamedTuple):
    """A regression of each map on the patterns, but for the map's ``own`` direction in time."""

    maps: np.ndarray
    patterns: np.ndarray
    power: np.ndarray
    own: np.ndarray
    slopes: np.ndarray

    def advance(self, weights: np.ndarray) -> np.ndarray:
        """Move the (patterns, maps) slopes towards the fit with (elements, maps) weights."""
        maps, patterns, power, own, slopes = self
        ridge = _RIDGE * len(power)
        inverse = 1 / (power + ridge)[:, None]
        constraint = inverse * own / np.sum(inverse * own**2, axis=0).clip(1e-20)
        for _ in range(_STEPS):
            gradient = patterns.T @ (weights * (maps - patterns @ slopes)) - ridge * slopes
            slopes += inverse * gradient
            slopes -= constraint * np.sum(own * slopes, axis=0)
        return slopes
