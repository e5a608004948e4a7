"""SAMCAR II (Liu, 2016, section 3.2.2.2): CWAS, for several maps.

Given its neighbours, a voxel's means have variance sigma_i^2 and equal correlations rho_i. The
noise variance is c_i sigma_i^2, with c = (1 - p) / p. The maps' mean and contrasts make both
covariances diagonal.
"""

import numpy as np

from bids_spatial.models.mcmc import Schedule
from bids_spatial.models.mcmc.fastmath import f32
from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.hyperfields import Correlations, LogVariances
from bids_spatial.models.smoothing.samplers.scaled import LOOSE_ACCURACY, MAP_ACCURACY, Scaled
from bids_spatial.models.smoothing.samplers.sweeper import (
    Sweeper,
    combine,
    mean_and_contrasts,
    report_maps,
)
from bids_spatial.models.smoothing.samplers.updates import pad

SCHEDULE = Schedule(burn_in=500, sweeps=600, max_sweeps=1800, thin=2)
TARGETS = {"mean": MAP_ACCURACY, "local_correlation": LOOSE_ACCURACY}


def fit(problem: Problem) -> SmoothFit:
    """Fit SAMCAR II. Its local correlation is rho_i, which is conditional on the neighbours."""
    scaled = Scaled.of(problem)
    return scaled.result(problem.sample(lambda rng: _Chain(scaled, rng), SCHEDULE, TARGETS))


class _Chain:
    def __init__(self, scaled: Scaled, rng: np.random.Generator) -> None:
        self.sweeper = sweeper = Sweeper(scaled.problem.graph, rng)
        self.maps = len(scaled.level)
        self.basis = mean_and_contrasts(self.maps)
        self.data = combine(self.basis, scaled.data)
        self.means = pad(self.data + sweeper.normal(*self.data.shape) / 2)
        self.log_variances, self.rho = LogVariances(sweeper), Correlations(sweeper, self.maps)
        self.weight = rng.uniform(0.2, 0.8, sweeper.size).astype(f32)
        self.centre, self.variance = np.empty((2, *self.data.shape), f32)
        self.noise = np.empty(sweeper.size, f32)

    def advance(self, sweeps: int) -> dict[str, Value]:
        for _ in range(sweeps):
            for part in self.sweeper.colours:
                self._update(part)
            self.log_variances.update_variance()
            self.rho.update_variance()
        return report_maps(self.basis, self.centre, self.variance, self.noise) | {
            "correlation": float(self.rho.values.mean()),
            "local_correlation": self.rho.values,
            "lambda2": self.log_variances.variance,
            "theta2": self.rho.variance,
        }

    def _update(self, part: slice) -> None:
        data, around = self.data[:, part], self.sweeper.neighbour_mean(self.means, part)
        ratio = 1 / self.weight[part] - 1
        shapes = 1 + self.rho.levers * self.rho.values[part]
        share = shapes / (shapes + ratio)
        self.noise[part] = ratio * np.exp(self.log_variances.values[part])
        self.centre[:, part] = centre = around + share * (data - around)
        self.variance[:, part] = variance = share * self.noise[part]
        self.means[:, part] = means = centre + np.sqrt(variance) * self.sweeper.normal(*data.shape)

        errors, gaps = np.square(data - means).sum(axis=0), np.square(means - around)
        self.log_variances.update(part, errors / ratio + (gaps / shapes).sum(axis=0), 2 * self.maps)
        precision = np.exp(-self.log_variances.values[part])
        self._update_weights(part, errors * precision)
        self._update_correlations(part, gaps * precision, shapes)

    def _update_weights(self, part: slice, errors: np.ndarray) -> None:
        old, new = self.weight[part], self.sweeper.uniform(len(errors))
        ratio = (
            (1 + self.maps / 2) * np.log(new / old)
            + (1 - self.maps / 2) * np.log((1 - new) / (1 - old))
            + errors / 2 * (old - new) / ((1 - old) * (1 - new))
        )
        self.weight[part] = np.where(ratio > self.sweeper.log_uniform(len(old)), new, old)

    def _update_correlations(self, part: slice, gaps: np.ndarray, shapes: np.ndarray) -> None:
        new = self.rho.propose(part, 0.7 / np.sqrt(self.maps))
        new_shapes = 1 + self.rho.levers * new
        change = np.log(shapes / new_shapes) + gaps * (1 / shapes - 1 / new_shapes)
        accepted = change.sum(axis=0) > 2 * self.sweeper.log_uniform(len(new))
        self.rho.values[part] = np.where(accepted, new, self.rho.values[part])
