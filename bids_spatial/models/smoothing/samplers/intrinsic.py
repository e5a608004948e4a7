"""The Gibbs sampler of the Gaussian models: CAR, MCAR, Mixed and SVC.

Each is y = intercept + x * f + noise, where the fields f have an intrinsic CAR prior with
covariance Lambda between them. Along the eigenvectors of Lambda they are independent.

Plain Gibbs steps crawl where the signal or the noise is weak, as in most real maps. So fields are
over-relaxed (Adler, 1981), and each variance is also moved together with the field that it scales
(Liu and Sabatti, 2000). Neither changes the posterior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_spatial.geometry.graph import Graph
from bids_spatial.jit import compiled
from bids_spatial.models.mcmc import Posterior, Schedule
from bids_spatial.models.mcmc.fastmath import ONE, f32
from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import Problem
from bids_spatial.models.smoothing.samplers.scaled import LOOSE_ACCURACY, MAP_ACCURACY
from bids_spatial.models.smoothing.samplers.sweeper import (
    Sweeper,
    combine,
    gram,
    report_maps,
    sum_of_squares,
)
from bids_spatial.models.smoothing.samplers.updates import MAX_RELAXATION, pad

SCHEDULE = Schedule(burn_in=150, sweeps=400, max_sweeps=3000, thin=2)
TARGETS = {
    "mean": MAP_ACCURACY,
    "noise_variance": LOOSE_ACCURACY,
    "field_variance": LOOSE_ACCURACY,
}


@dataclass(frozen=True, eq=False)
class GaussianModel:
    """What the chains of one fit share, in noise units and sweep order.

    Attributes
    ----------
    data : (fields, linked) y
    noise, covariance : tau^2 and the (fields, fields) Lambda, where they are fixed
    covariate : (linked,) x. Without one, x is 1 and there is no intercept.
    repeats : how many observations each y is the mean of
    scatter : their sum of squares about those means
    """

    graph: Graph
    data: np.ndarray
    noise: float | None = None
    covariance: np.ndarray | None = None
    covariate: np.ndarray | None = None
    repeats: int = 1
    scatter: float = 0.0

    def sample(self, problem: Problem, chain: Callable[..., "GaussianChain"]) -> Posterior:
        """Run chains that ``chain(model, rng)`` starts."""
        return problem.sample(partial(chain, self), SCHEDULE, TARGETS)


class GaussianChain:
    """One chain. A sweep relaxes the fields twice, and then updates the variances."""

    def __init__(self, model: GaussianModel, rng: np.random.Generator) -> None:
        self.model, self.sweeper = model, Sweeper(model.graph, rng)
        count, size = model.data.shape
        self.x = np.ones(size, f32) if model.covariate is None else model.covariate
        self.x_squared, self.mean_x_squared = self.x**2, np.mean(self.x**2)
        self.intercept = self.given_intercept = 0.0
        self.noise = model.noise or rng.uniform(0.3, 1.5)
        self.covariance = np.diag(rng.uniform(0.2, 2, count))
        if model.covariance is not None:
            self.covariance = model.covariance
        start = model.data * self.x / (1 + self.x_squared)
        self.fields = pad(start + self.sweeper.normal(count, size) / 4)
        self.centre, self.variance = np.empty((2, count, size), f32)
        self.data_laplacian = self.sweeper.laplacian(pad(model.data))
        self.data_roughness = gram(model.data, self.data_laplacian)

    def advance(self, sweeps: int) -> dict[str, Value]:
        """Make some sweeps."""
        for _ in range(sweeps):
            noise, self.given_intercept = self.noise / self.model.repeats, self.intercept
            basis = self._relax_fields(noise)
            self._update_variances()
        count = len(basis)
        values = report_maps(basis, self.centre, self.variance, noise)
        values |= {"noise_variance": self.noise, "field_variance": self.covariance.trace() / count}
        if count > 1:
            sd = np.sqrt(self.covariance.diagonal())
            total = np.sum(self.covariance / np.outer(sd, sd))
            values["correlation"] = (total - count) / (count * (count - 1))
        return values

    def _relax_fields(self, noise: float) -> np.ndarray:
        sweeper = self.sweeper
        spreads, vectors = np.linalg.eigh(self.covariance)
        basis = vectors.T if len(spreads) > 1 else np.ones((1, 1))
        fields = combine(basis, self.fields)
        pulls = combine(basis / noise, self.x * (self.model.data - f32(self.intercept)))
        precision = self.x_squared / f32(noise)
        for k, spread in enumerate(spreads):
            own = self.mean_x_squared / noise
            # Optimal for two colours, and valid on any graph.
            root = math.sqrt(max(1 - (1 - own / (own + len(sweeper.slots) / spread)) ** 2, 0.0))
            carry = f32(max((root - 1) / (root + 1), MAX_RELAXATION))
            for _ in range(2):
                for part in sweeper.colours:
                    centre, variance = self.centre[k, part], self.variance[k, part]
                    around, tie = sweeper.neighbour_mean(fields[k], part), f32(1 / spread)
                    _condition(
                        around, sweeper.degree[part], tie, precision[part], pulls[k, part],
                        centre, variance,
                    )  # fmt: skip
                    _relax(fields[k, part], centre, variance, sweeper.normal(len(around)), carry)
        self.fields = combine(basis.T, fields)
        return basis

    def _update_variances(self) -> None:
        model, sweeper = self.model, self.sweeper
        fitted = self.x * self.fields[:, :-1]
        residuals = model.data - fitted
        if model.covariate is not None:
            error = sweeper.rng.normal(0, np.sqrt(self.noise / sweeper.size))
            self.intercept = float(residuals.mean(dtype=float) + error)
            residuals -= f32(self.intercept)
        if model.noise is None:
            count = residuals.size + (model.repeats - 1) * model.graph.size
            squares = model.repeats * sum_of_squares(residuals) + model.scatter
            self.noise = sweeper.variance(squares, count)
        roughness = gram(self.fields, sweeper.laplacian(self.fields))
        if model.covariance is None:
            self.covariance = _inverse_wishart(roughness, sweeper.rank, sweeper.rng)
            change = self._stretch_fields(fitted, residuals)
            self.fields = combine(change, self.fields)
            self.covariance = change @ self.covariance @ change.T
            roughness = change @ roughness @ change.T
        if model.noise is None and model.covariate is None and model.repeats == 1:
            self._stretch_noise(roughness)

    def _stretch_fields(self, fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Draw A for the move f -> A f, Lambda -> A Lambda A', as stretches and shears."""
        rng, count = self.sweeper.rng, len(fitted)
        own = gram(fitted, fitted) * (self.model.repeats / self.noise)
        left = gram(residuals, fitted) * (self.model.repeats / self.noise)
        precision, change = np.linalg.inv(self.covariance), np.eye(count)
        power = self.sweeper.size - self.sweeper.rank - (count + 1)
        for a in range(count):
            for b in (a, (a + rng.integers(1, count)) % count) if count > 1 else (a,):
                step, back = np.zeros((2, count, count))
                if a == b:
                    factor = _stretch(left[a, a], own[a, a], precision[a, a], power, rng)
                    step[a, a], back[a, a] = factor - 1, 1 / factor - 1
                else:
                    curvature = own[b, b] + 2 * precision[a, a]
                    centre = (left[a, b] + 2 * precision[a, b]) / curvature
                    step[a, b] = rng.normal(centre, curvature**-0.5)
                    back[a, b] = -step[a, b]
                move, undo = np.eye(count) + step, np.eye(count) + back
                left, own = (left - step @ own) @ move.T, move @ own @ move.T
                precision, change = undo.T @ precision @ undo, move @ change
        return change

    def _stretch_noise(self, roughness: np.ndarray) -> None:
        """Scale the residuals and their sd together."""
        precision, cross = np.linalg.inv(self.covariance), gram(self.fields, self.data_laplacian)
        slope = np.sum(precision * (cross - roughness))
        curvature = np.sum(precision * (roughness - 2 * cross + self.data_roughness))
        factor = _stretch(slope, max(curvature, 0.0), 1 / self.noise, -2, self.sweeper.rng)
        self.noise *= factor**2
        fields = self.fields[:, :-1]
        fields += f32(factor - 1) * (fields - self.model.data)


def _stretch(
    slope: float, curvature: float, precision: float, power: float, rng: np.random.Generator
) -> float:
    """Draw a factor g, given a log density that is quadratic in g - 1, and the variance's prior."""
    slope, curvature, precision = float(slope), float(curvature), float(precision)

    def log_density(log_factor: float) -> float:
        step = math.expm1(log_factor)
        prior = power * log_factor - precision * math.expm1(-2 * log_factor)
        return step * (slope - step * curvature / 2) + prior

    return math.exp(_slice_step(log_density, rng))


def _slice_step(log_density: Callable[[float], float], rng: np.random.Generator) -> float:
    """Move from 0, where the log density is 0, by slice sampling (Neal, 2003)."""
    level, low = -rng.standard_exponential(), -rng.random()
    high = low + 1
    while log_density(point := low + (high - low) * rng.random()) < level:
        low, high = (point, high) if point < 0 else (low, point)
    return point


def _inverse_wishart(squares: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw Lambda. Its prior is IW(2 I, fields + 1), which is IG(1, 1) for one field."""
    size = len(squares)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(count + size + 1 - np.arange(size))))
    values, vectors = np.linalg.eigh(squares)
    root = np.linalg.solve(bartlett, (vectors * np.sqrt(2 + np.maximum(values, 0))).T)
    return root.T @ root


@compiled
def _condition(
    around: np.ndarray,
    degree: np.ndarray,
    tie: f32,
    precision: np.ndarray,
    pull: np.ndarray,
    centre: np.ndarray,
    variance: np.ndarray,
) -> None:
    for i in range(len(centre)):
        variance[i] = ONE / (precision[i] + tie * degree[i])
    for i in range(len(centre)):
        centre[i] = variance[i] * (pull[i] + tie * degree[i] * around[i])


@compiled
def _relax(
    field: np.ndarray, centre: np.ndarray, variance: np.ndarray, normal: np.ndarray, carry: f32
) -> None:
    for i in range(len(field)):
        fresh = np.sqrt((ONE - carry * carry) * variance[i]) * normal[i]
        field[i] = centre[i] + carry * (field[i] - centre[i]) + fresh
