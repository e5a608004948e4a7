"""SAMCAR III (Liu, 2016, section 3.2.2.3): RH's edges, for several maps.

An edge's covariance is sigma_i sigma_j times a matrix of equal correlations rho_i rho_j. The maps'
mean and contrasts are its eigenvectors, so they are smoothed as independent channels.
"""

import numpy as np

from bids_spatial.models.mcmc import Schedule
from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.edges import ProductEdges
from bids_spatial.models.smoothing.samplers.hyperfields import Correlations
from bids_spatial.models.smoothing.samplers.scaled import LOOSE_ACCURACY, MAP_ACCURACY, Scaled
from bids_spatial.models.smoothing.samplers.sweeper import (
    Sweeper,
    combine,
    mean_and_contrasts,
    report_maps,
    sum_of_squares,
)

SCHEDULE = Schedule(burn_in=400, sweeps=500, max_sweeps=600, thin=2)
TARGETS = {"mean": MAP_ACCURACY, "weight": LOOSE_ACCURACY}


def fit(problem: Problem, *, noise_variance: float | None = None) -> SmoothFit:
    """Fit SAMCAR III. Its local correlation is rho_i rho_j, averaged over the voxel's edges."""
    scaled = Scaled.of(problem)
    noise = scaled.variance("noise_variance", noise_variance)
    return scaled.result(problem.sample(lambda rng: _Chain(scaled, noise, rng), SCHEDULE, TARGETS))


class _Chain:
    def __init__(self, scaled: Scaled, noise: float | None, rng: np.random.Generator) -> None:
        data = scaled.data
        self.sweeper, self.basis = Sweeper(scaled.problem.graph, rng), mean_and_contrasts(len(data))
        self.noise, self.learns_noise = noise or rng.uniform(0.5, 1.5), noise is None
        self.rho = Correlations(self.sweeper, len(data))
        self.edges = ProductEdges(self.sweeper, combine(self.basis, data), self.rho)

    def advance(self, sweeps: int) -> dict[str, Value]:
        edges = self.edges
        for _ in range(sweeps):
            noise = self.noise
            edges.sweep(noise)
            if self.learns_noise:
                residuals = edges.residuals()
                self.noise = self.sweeper.variance(sum_of_squares(residuals), residuals.size)
        local = self.rho.values * self.sweeper.neighbour_mean(self.rho.field)
        return report_maps(self.basis, edges.centre, edges.variance, noise) | {
            "noise_variance": self.noise,
            "correlation": float(local.mean()),
            "local_correlation": local,
            "field_variance": float(np.exp(edges.log_variances.values.mean())),
            "lambda2": edges.log_variances.variance,
            "theta2": self.rho.variance,
        }
