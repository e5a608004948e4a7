"""From statistics to p-values and z scores, and their corrections for multiple tests."""

import numpy as np
from scipy import special

TIE = 1e-4
"""Relative difference within which a resampled float32 statistic equals the observed one."""
_MIN_TAIL = 1e-280


def orient_by_tail(statistic: np.ndarray, side: int) -> np.ndarray:
    """Return t, -t or abs(t) for the tested tail: ``side`` is 1, -1 or 0."""
    return statistic * side if side else np.abs(statistic)


def parametric_p(
    statistic: np.ndarray, count: int, df: np.ndarray | float, side: int
) -> np.ndarray:
    """Refer t, or the root of F with ``count`` differences, to its distribution."""
    if count > 1:
        return special.fdtrc(count, df, np.square(statistic))
    return special.stdtr(df, -orient_by_tail(statistic, side)) * (1 if side else 2)


def critical_value(p: float, count: int, df: float, side: int) -> float:
    """Invert `parametric_p`."""
    if count > 1:
        return float(special.fdtri(df, count, p) ** -0.5)
    return float(-special.stdtrit(df, p if side else p / 2))


def familywise_p(observed: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """Give the share of flips, the observed one included, whose maximum reaches each value."""
    below = np.searchsorted(np.sort(maxima), observed - TIE * (1 + np.abs(observed)))
    return (1 + len(maxima) - below) / (1 + len(maxima))


def false_discovery_q(p: np.ndarray) -> np.ndarray:
    """Adjust by Benjamini and Hochberg's method, over the p-values that exist."""
    q, count = np.full(p.shape, np.nan), np.count_nonzero(~np.isnan(p))
    falling = np.argsort(p, axis=None)[:count][::-1]
    q.flat[falling] = np.minimum.accumulate(p.flat[falling] * (count / np.arange(count, 0, -1)))
    return q


def z_scores(statistic: np.ndarray, count: int, df: np.ndarray | float) -> np.ndarray:
    """Give the z with the sign and two-sided p of t, or of the root of F with ``count`` rows.

    It stays exact where p is below any float.
    """
    statistic = np.asarray(statistic, float)
    p = parametric_p(statistic, count, df, side=0)
    log_p, far = np.log(np.maximum(p, _MIN_TAIL)), p < _MIN_TAIL
    log_p[far] = _log_far_tail(statistic[far], count, np.broadcast_to(df, p.shape)[far])
    return np.sign(statistic) * np.abs(special.ndtri_exp(log_p - np.log(2)))


def z_of_rows(t: np.ndarray, dof: float) -> np.ndarray:
    """Give the z of a contrast, from the (rows, elements) t of its uncorrelated rows."""
    return z_scores(t[0] if len(t) == 1 else np.sqrt(np.mean(t * t, axis=0)), len(t), dof)


def t_to_z(t: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Give the z with the same tail as t."""
    return z_scores(t, 1, dof)


def _log_far_tail(statistic: np.ndarray, count: int, df: np.ndarray) -> np.ndarray:
    """p is I_x(df/2, count/2) at x = df/(df + count F); sum its hypergeometric series."""
    a, b, x = df / 2, count / 2, df / (df + count * statistic**2)
    term, series, step = np.ones_like(x), np.ones_like(x), 0
    while (term > 1e-16).any():
        term = term * x * (a + b + step) / (a + 1 + step)
        series, step = series + term, step + 1
    return a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) + np.log(series)
