"""The statistic of a resample, written as a few projections of the data.

Flipping signs leaves squares alone. So every variance is a constant less a few squared
projections of the flipped data, and a batch of flips is one matrix product. Bootstrap resamples go
the same way, with numbers of copies for signs.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from bids_spatial.models.spatiotemporal.design import TOLERANCE, ContrastDesign, indicators
from bids_spatial.models.spatiotemporal.observed import chunks


class Forms(NamedTuple):
    """The statistic in terms of projections.

    Attributes
    ----------
    directions : (m, n) what the data are projected on
    sums : (estimates, m) weights of the projections in each estimate
    weights : (parts, n) weights of the squared data in each part of the variance; for the
        bootstrap only
    reductions : (parts, m) weights of the squared projections that fitting takes from each
    shrinkage : (parts,) weight of the pooled variance
    """

    directions: np.ndarray
    sums: np.ndarray
    weights: np.ndarray
    reductions: np.ndarray
    shrinkage: np.ndarray


def _as_forms(*arrays: np.ndarray) -> Forms:
    """Put the arrays into the one type for which the kernels are compiled."""
    return Forms(*(np.ascontiguousarray(array, dtype=np.float32) for array in arrays))


def make_forms(design: ContrastDesign, prior_df: float) -> Forms:
    """Find the fewest directions that give the design's estimates and variances."""
    basis, size = design.basis, np.abs(design.estimators).max()
    parts = design.parts(design.test_weights)
    pieces, values = [], []
    for loadings, weights in parts:
        row, root = loadings[:, None] / size, np.sqrt(weights)[:, None]
        weighted = row * (root**2 * design.by_unit(row * basis))[design.units]
        largest = (root**2 * design.by_unit(row**2)).max() or 1
        span = orth(np.hstack([basis, weighted / largest]), rcond=1e-10)
        before, after = (root * design.by_unit(row * x) for x in (span, design.residuals(span)))
        value, vector = np.linalg.eigh(before.T @ before - after.T @ after)
        keep = np.abs(value) > 1e-10 * largest
        pieces.append((span @ vector[:, keep]).T)
        values.append(value[keep])
    directions, sums = _span(np.vstack(pieces), design.estimators / size)
    reductions = np.zeros((len(parts), len(directions)))
    part = np.repeat(np.arange(len(parts)), [len(value) for value in values])
    reductions[part, np.arange(len(part))] = np.concatenate(values)
    shrinkage = np.array([prior_df / (prior_df + design.degrees_of_freedom(*p)) for p in parts])
    return _as_forms(directions, sums, np.empty((0, 0)), reductions, shrinkage)


def _span(directions: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write each wanted row as a sum of directions, adding those that are no such sum."""
    sums = np.zeros((len(wanted), len(directions) + len(wanted)))
    for row, out in zip(wanted, sums, strict=True):
        own = np.linalg.lstsq(directions.T, row, rcond=1e-3)[0]
        if np.abs(own @ directions - row).max() <= 1e-9 * np.abs(row).max():
            out[: len(own)] = own
        else:
            out[len(directions)] = length = np.linalg.norm(row)
            directions = np.vstack([directions, row / length])
    return directions, sums[:, : len(directions)]


def bootstrap_terms(
    design: ContrastDesign, null_residuals: np.ndarray, shrinkage: np.ndarray
) -> tuple[Forms, np.ndarray, np.ndarray]:
    """Give forms that add up units' terms in the estimates' errors, the terms, and their units.

    The (terms, columns) are centred within each cell, since a resample keeps the cells' sizes.
    """
    own, cells = design.unit_influence, indicators(design.cells)
    level, cell = np.nonzero(own @ cells > TOLERANCE * own.sum(axis=1, keepdims=True))
    stratum, units = np.nonzero(cells.T[cell])
    members = indicators(stratum).T
    sizes = members.sum(axis=1)
    scale = np.sqrt(design.test_weights[units] * (1 - 1 / sizes[stratum]))
    estimators = design.estimators / np.abs(design.estimators).max()
    terms = np.empty((len(units), null_residuals.shape[1]), np.float32)
    for some in chunks(terms.shape[1]):
        residuals = design.residuals(null_residuals[:, some])
        every = np.array([design.by_unit(row[:, None] * residuals) for row in estimators])
        values = scale[:, None] * every[level[stratum], units]
        terms[:, some] = values - (members @ values / sizes[:, None])[stratum]
    part = np.arange(len(shrinkage))[:, None] == (level if design.omnibus else cell)
    reductions = part * sizes / (sizes - 1)
    sums = (np.arange(len(own))[:, None] == level) * np.sqrt(sizes)
    directions = members / np.sqrt(sizes)[:, None]
    forms = _as_forms(directions, sums, reductions @ members, reductions, shrinkage)
    return forms, terms, units
