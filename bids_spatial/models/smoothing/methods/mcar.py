"""The multivariate CAR model (Liu, 2016, section 3.2.1): maps that vary together."""

import numpy as np

from bids_spatial.models.smoothing.problem import Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.intrinsic import GaussianChain, GaussianModel
from bids_spatial.models.smoothing.samplers.scaled import Scaled


def fit(
    problem: Problem,
    *,
    noise_variance: float | None = None,
    field_variance: float | np.ndarray | None = None,
) -> SmoothFit:
    """Fit MCAR. Its ``correlation`` parameter is that of Lambda, averaged over pairs of maps.

    Parameters
    ----------
    noise_variance : fixes tau^2
    field_variance : fixes Lambda, as a (maps, maps) matrix or a multiple of the identity
    """
    scaled = Scaled.of(problem)
    data, covariance = scaled.data, None
    if field_variance is not None:
        covariance = _as_covariance(field_variance, len(data)) / scaled.scale**2
    noise = scaled.variance("noise_variance", noise_variance)
    model = GaussianModel(problem.graph, data, noise, covariance)
    return scaled.result(model.sample(problem, GaussianChain))


def _as_covariance(given: float | np.ndarray, count: int) -> np.ndarray:
    matrix = np.asarray(given, dtype=float)
    if matrix.ndim == 0:
        matrix = np.diag(np.full(count, matrix))
    square = matrix.shape == (count, count) and np.isfinite(matrix).all()
    if not (square and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(
            f"field_variance must be positive, or a positive definite {count} x {count} matrix, "
            f"not {given}."
        )
    return matrix
