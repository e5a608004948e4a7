"""How far the runs of a first-level fit agree."""

import numpy as np

from bids_spatial.geometry.domain import Domain

_AGREEMENT_FWHM = 6.0  # mm, the usual kernel
_STRONGEST = 0.01  # of the mask; about the size of a modest activation


def run_agreement(runs: np.ndarray, signs: np.ndarray, domain: Domain) -> dict[str, np.ndarray]:
    """Compare each of (runs, elements) maps with the sum of the others.

    ``signs`` is the pooled result: 1, -1 or 0. Only ``mean_active`` depends on it.
    """
    smooth = domain.smooth(runs, _AGREEMENT_FWHM)
    others = smooth.sum(axis=0) - smooth
    top = np.argsort(-np.abs(others), axis=1)[:, : int(np.ceil(_STRONGEST * domain.size))]
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "correlation": np.diag(np.corrcoef(smooth, others), len(runs)),
            "same_sign": np.mean(np.take_along_axis(smooth * others, top, axis=1) > 0, axis=1),
            "mean_active": runs @ signs / np.count_nonzero(signs),
        }
