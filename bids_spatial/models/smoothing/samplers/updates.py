"""Vectorised updates that several smoothers share.

A sweep takes each colour in blocks that fit the first-level cache. One loop gathers the
neighbours' values; short branch-free loops then update the block. Loops with few arrays are
the ones that LLVM vectorises, so resist merging them.
"""

import numpy as np

from bids_spatial.geometry.graph import SweepOrder
from bids_spatial.jit import compiled
from bids_spatial.models.mcmc.fastmath import HALF, ONE, TWO, clip, exp, f32, log

BLOCK = 512
MAX_RELAXATION = -0.85  # nearer to -1, over-relaxation mixes the squares of a field too slowly

# In units of the noise variance. A patch of equal values would drive its variance to zero.
LOG_VARIANCE_FLOOR = f32(np.log(1e-4))


def block_bounds(order: SweepOrder) -> np.ndarray:
    """Give (blocks + 1,) positions that cut the sweep into blocks of one colour."""
    return np.union1d(order.starts, np.arange(0, order.starts[-1], BLOCK))


def pad(values: np.ndarray) -> np.ndarray:
    """Copy (..., linked) fields as float32, with a last zero for an absent neighbour."""
    fields = np.zeros((*values.shape[:-1], values.shape[-1] + 1), f32)
    fields[..., :-1] = values
    return fields


def slots_of(neighbours: np.ndarray) -> tuple[int, ...]:
    """Give the largest degree as a tuple's length, for which numba compiles and unrolls."""
    return (0,) * neighbours.shape[1]


@compiled
def neighbour_mean(
    field: np.ndarray, neighbours: np.ndarray, slots: tuple, degree: np.ndarray, out: np.ndarray
) -> None:
    """Average a padded field over the (block, slots) neighbours."""
    for i in range(len(out)):
        total = f32(0)
        for k in range(len(slots)):
            total += field[neighbours[i, k]]
        out[i] = total / degree[i]


@compiled
def update_log_variance(
    log_variance: np.ndarray,
    prior_mean: np.ndarray,
    prior_variance: np.ndarray,
    squares: np.ndarray,
    half_count: f32,
    normal: np.ndarray,
    log_uniform: np.ndarray,
) -> None:
    """Metropolis step for l with log density -n l/2 - Q e^(-l)/2 - (l - lbar)^2/(2 v).

    The proposal is the prior moved to the mode. Its tails are no lighter than the target's, so
    it cannot stick, and nearly all draws are accepted. ``squares`` is Q, ``half_count`` is n/2.
    """
    # The lift of the mode solves w e^w = x. Short loops keep the processor's pipeline full.
    lifts = np.empty_like(log_variance)
    for i in range(len(lifts)):
        v = prior_variance[i]
        lifts[i] = HALF * squares[i] * v * exp(half_count * v - prior_mean[i])
    for i in range(len(lifts)):
        lifts[i] = log(ONE + clip(lifts[i], f32(0), f32(1e37)))
    for i in range(len(lifts)):  # within 2% (Winitzki, 2003), which is enough for a proposal
        lifts[i] *= ONE - log(ONE + lifts[i]) / (TWO + lifts[i])
    for i in range(len(lifts)):
        v, half_q, old, lift = prior_variance[i], HALF * squares[i], log_variance[i], lifts[i]
        new = prior_mean[i] - half_count * v + lift + np.sqrt(v) * normal[i]
        new = new if new > LOG_VARIANCE_FLOOR else LOG_VARIANCE_FLOOR
        ratio = (old - new) * lift / v + half_q * (exp(-old) - exp(-new))
        log_variance[i] = new if ratio > log_uniform[i] else old
