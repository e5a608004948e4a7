"""Maps that are unlike those of the other subjects."""

from dataclasses import dataclass

import numpy as np

_MIN_MAPS = 5  # fewer give no usable median absolute deviation
_ROBUST_Z = 3.5  # Iglewicz and Hoaglin (1993)
# Where maps are much alike, a large robust z alone is a difference of no importance.
_MIN_RATIO, _MIN_DROP = 2.0, 0.2


@dataclass(frozen=True, eq=False)
class MapSimilarity:
    """Each map beside the others of its session, as (subjects, sessions) arrays.

    Attributes
    ----------
    amplitude : its root mean square
    correlation : with the mean of the others, each scaled to unit variance
    outlying : whether either is far out, both in robust z and in plain size
    """

    amplitude: np.ndarray
    correlation: np.ndarray
    outlying: np.ndarray


def compare_maps(maps: np.ndarray, complete: np.ndarray) -> MapSimilarity:
    """Compare (subjects, sessions, voxels) maps on the ``complete`` voxels. Absent ones are NaN."""
    amplitude, correlation = np.full((2, *maps.shape[:2]), np.nan)
    outlying = np.zeros(maps.shape[:2], bool)
    for session in range(maps.shape[1]):
        rows = np.flatnonzero(~np.isnan(maps[:, session, complete.argmax()]))
        total = sum(_unit(maps[row, session, complete]) for row in rows)
        for row in rows:
            values = maps[row, session, complete]
            amplitude[row, session] = np.sqrt(np.mean(np.square(values, dtype=float)))
            if len(rows) > 1:
                own = _unit(values)
                correlation[row, session] = own @ _unit(total - own)
        if len(rows) >= _MIN_MAPS:
            size = np.log(np.maximum(amplitude[rows, session], np.finfo(float).tiny))
            outlying[rows, session] = (
                _is_high(size, np.log(_MIN_RATIO))
                | _is_high(-size, np.log(_MIN_RATIO))
                | _is_high(-correlation[rows, session], _MIN_DROP)
            )
    return MapSimilarity(amplitude, correlation, outlying)


def _unit(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(dtype=float)
    return centred / (np.linalg.norm(centred) or 1)


def _is_high(values: np.ndarray, minimum: float) -> np.ndarray:
    excess = values - np.median(values)
    return excess > max(_ROBUST_Z * 1.4826 * np.median(np.abs(excess)), minimum)
