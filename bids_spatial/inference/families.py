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

    ``follows`` holds the index of that test, or else -1. Such a follow-up is adjusted over all
    the tests, and cannot pass unless the one that it follows does. So it costs the others nothing.
    """
    planned = holm(np.where(follows < 0, p, np.nan))
    return np.where(follows < 0, planned, np.maximum(holm(p), planned[follows]))
