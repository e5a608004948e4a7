"""How far the runs of a first-level fit agree with each other, and with the model."""

import numpy as np

from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm.design import RunDesign

_AGREEMENT_FWHM = 6.0  # mm, the usual kernel
_STRONGEST = 0.01  # of the mask; about the size of a modest activation


def run_agreement(runs: np.ndarray, signs: np.ndarray, domain: Domain) -> dict[str, np.ndarray]:
    """Compare each of (runs, elements) maps with the sum of the others.

    ``signs`` is the pooled result: 1, -1 or 0. Only ``mean_active`` depends on it.
    """
    smooth = domain.smooth(runs, _AGREEMENT_FWHM)
    others = smooth.sum(axis=0) - smooth
    top = np.argsort(-np.abs(others), axis=1)[:, : int(np.ceil(_STRONGEST * domain.size))]
    agrees = np.take_along_axis(smooth * others, top, axis=1) > 0
    # A small activation fills little of the top, but holds most of its squares.
    squares = np.take_along_axis(others, top, axis=1) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "correlation": np.diag(np.corrcoef(smooth, others), len(runs)),
            "same_sign": agrees.mean(axis=1),
            "mean_active": runs @ signs / np.count_nonzero(signs),
            "weighted_sign": np.sum(agrees * squares, axis=1) / squares.sum(axis=1),
        }


def task_course(
    values: np.ndarray, design: RunDesign, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give a series of the volumes to ``keep`` without confounds and drift, and the task's fit."""
    matrix = design.matrix[keep] / np.linalg.norm(design.matrix[keep], axis=0).clip(1e-300)
    effects, task = np.linalg.lstsq(matrix, values)[0], np.isin(design.names, list(design.energy))
    return values - matrix[:, ~task] @ effects[~task], matrix[:, task] @ effects[task]
