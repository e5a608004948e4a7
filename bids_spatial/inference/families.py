"""Control the chance of any false finding over several tests."""

import numpy as np


def holm(p: np.ndarray) -> np.ndarray:
    """Adjust by Holm's step-down method, over the p-values that exist."""
    adjusted, count = np.full(p.shape, np.nan), np.count_nonzero(~np.isnan(p))
    rising = np.argsort(p)[:count]
    adjusted[rising] = np.maximum.accumulate(np.minimum(p[rising] * np.arange(count, 0, -1), 1))
    return adjusted.round(12)  # so that 50 times 0.001 is not above 0.05


def adjust_family(p: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Adjust tests, some of which were run only because another one found something.

    ``follows`` holds the index of that test, or else -1. This is Holm's method, in which follow-ups
    join the family at the step after their test has passed. So they never count against that test.
    """
    adjusted, waiting, level = np.full(p.shape, np.nan), (follows < 0) & ~np.isnan(p), 0.0
    while waiting.any():
        scaled = np.minimum(p * waiting.sum(), 1).round(12)
        level = max(level, scaled[waiting].min())
        passed = np.flatnonzero(waiting & (scaled <= level))
        adjusted[passed], waiting[passed] = level, False
        waiting |= np.isin(follows, passed) & ~np.isnan(p)
    return adjusted
