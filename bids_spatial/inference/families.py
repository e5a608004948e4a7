"""Control the chance of any false finding over several tests."""

import numpy as np


def holm(p: np.ndarray) -> np.ndarray:
    """Adjust by Holm's step-down method, over the p-values that exist."""
    return adjust_family(p, np.full(p.shape, -1))


def adjust_family(p: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Adjust tests, some of which were run only because another one found something.

    ``follows`` holds the index of that test, or else -1. This is Holm's method, in which follow-ups
    join the family at the step after their test has passed. So they never count against that test.
    """
    adjusted, waiting, level = np.full(p.shape, np.nan), (follows < 0) & ~np.isnan(p), 0.0
    while waiting.any():
        scaled = np.minimum(p * waiting.sum(), 1).round(12)  # or 50 times 0.001 exceeds 0.05
        level = max(level, scaled[waiting].min())
        passed = np.flatnonzero(waiting & (scaled <= level))
        adjusted[passed], waiting[passed] = level, False
        waiting |= np.isin(follows, passed) & ~np.isnan(p)
    return adjusted
