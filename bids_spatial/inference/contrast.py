"""The test of one subject's contrast, t or F, against the null maps from its residuals.

An F contrast has a z map for each of its uncorrelated rows. Shared noise is removed from each, and
their sum of squares becomes one normal score, which is then tested as the z of a t contrast is.
"""

import numpy as np

from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.activation import NULL_MAPS, Activation, detect
from bids_spatial.inference.neighbourhoods import Neighbourhoods
from bids_spatial.inference.pvalues import z_of_rows
from bids_spatial.inference.shared_noise import remove_shared_noise
from bids_spatial.inference.surrogates import MeasuredNull, correlation_to_z, z_to_correlation

_MIN_EIGENVALUE = 0.05  # a combination of regressors with less variance repeats the others


def surrogate_count(rows: int) -> int:
    """Give the surrogates that a contrast needs. Null F maps need a choice of them for each row."""
    return max(NULL_MAPS, 3 * rows)


def detect_with_residuals(
    t: np.ndarray,
    dof: int,
    null: MeasuredNull,
    domain: Domain,
    *,
    written: np.ndarray | None = None,
    seed: int = 0,
) -> Activation:
    """Test the (rows, elements) t of uncorrelated rows. Surrogate n is like row n % rows.

    ``written`` is the z map that the user sees, if that is not the z of ``t``.
    """
    around, rows, z = Neighbourhoods.of(domain), len(t), z_of_rows(t, dof)
    if rows == 1:
        maps = remove_shared_noise(z[:, None], null, around)
    else:
        each = correlation_to_z(t / np.sqrt(dof + np.sum(t * t, axis=0)), dof + rows).T
        maps = _f_scores(remove_shared_noise(each, null, around), null, dof, seed)
    given = {"unadjusted": z, "written": z if written is None else written}
    return detect(maps[:, 0], maps[:, 1:], domain, side=int(rows > 1), around=around, **given)


def _f_scores(maps: np.ndarray, null: MeasuredNull, dof: int, seed: int) -> np.ndarray:
    """Give the normal scores of the F map and its null maps, from the z of rows and surrogates."""
    rows, rng = maps.shape[1] - null.count, np.random.default_rng(seed)
    scores, correlation = np.empty((1 + NULL_MAPS, len(maps)), np.float32), null.correlation
    # Correlations add up to the variance that several regressors explain; z scores fall short.
    maps = np.ascontiguousarray(maps.T)
    for number, each in enumerate(maps):
        each[:] = z_to_correlation(each, dof + rows * (number < rows))
    scores[0] = _normal_score(maps[:rows], dof + rows)
    for score in scores[1:]:
        chosen = np.arange(rows) + rows * rng.integers(null.count // rows, size=rows)
        values, vectors = np.linalg.eigh(correlation[np.ix_(chosen, chosen)])
        rank = min(int(np.sum(values > _MIN_EIGENVALUE)), dof - 1)
        mixing = (vectors[:, -rank:] / np.sqrt(values[-rank:])).astype(np.float32)
        score[:] = _normal_score(mixing.T @ maps[rows + chosen], dof)
    return scores.T.copy()


def _normal_score(correlations: np.ndarray, dimensions: int) -> np.ndarray:
    """Give the z of the variance that orthogonal regressors explain, from (rows, elements).

    It goes through Bartlett's chi-square and Wilson and Hilferty's cube root, which are quick.
    """
    rows, explained = len(correlations), np.einsum("rv,rv->v", correlations, correlations)
    chi_square = (rows / 2 + 1 - dimensions) * np.log(np.maximum(1 - explained, 1e-7))
    variance = 2 / (9 * rows)
    return (np.cbrt(chi_square / rows) - 1 + variance) / variance**0.5
