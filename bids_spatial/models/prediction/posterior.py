"""A blocked Gibbs sampler for BSPM, which sees the maps only through their summary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_spatial.models.mcmc import Accuracy, Schedule, run_chains
from bids_spatial.models.prediction.sample import Summary
from bids_spatial.models.prediction.sampler import draws, priors
from bids_spatial.models.prediction.sampler.field import MeanField
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.sampler.subjects import SubjectEffects, solve_effects

DEFAULT_SWEEPS = 4000
# Draws, which are close to independent on real data, where this many meet the limits below.
_BURN_IN, _FIRST_DRAWS = 15, 80
# How the spatial variation is shared out between beta and phi settles later than their sum and
# barely moves it, so rho and Sigma are held to less.
_TARGETS = dict.fromkeys(("mean", "Z", "gamma", "Gamma"), Accuracy(1.05, 0.15))
_TARGETS |= dict.fromkeys(("rho", "Sigma"), Accuracy(1.05, 0.3))
_EM_ROUNDS, _EM_SWEEPS = 8, 4  # for the same reason, a fold's variances need little accuracy
_MAX_REPEATS = 3
_FEW_VOXELS = 15_000  # with fewer, Python's overhead is much of any step


@dataclass(frozen=True, eq=False)
class PosteriorMeans:
    """What the prediction of Derado et al. (2013) rests on, in the data's units.

    Attributes
    ----------
    mean : (2, voxels) beta + phi + the training subjects' average alpha
    level : (2, regions) that average
    noise : (regions, 2, 2) Z_g
    effects : (2, columns, regions) gamma, for one unit of each covariate
    """

    mean: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    effects: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior(PosteriorMeans):
    """The sampled posterior.

    Attributes
    ----------
    rho : the spatial dependence of phi
    field_covariance : (2, 2) Sigma
    effects_sd : (2, columns, regions) of gamma
    fisher_z, fisher_z_sd : (2, pairs) artanh of Gamma_j's correlations, above the diagonal
    rho_trace : (chains, draws)
    convergence : R-hat and Monte Carlo error of each quantity, as in the sidecars
    """

    rho: float
    field_covariance: np.ndarray
    effects_sd: np.ndarray
    fisher_z: np.ndarray
    fisher_z_sd: np.ndarray
    rho_trace: np.ndarray
    convergence: Mapping[str, Any]


class BspmChain:
    """One chain, in standard units.

    Only the spatial field and its parameters mix slowly. So they move at each sweep, and the
    rest at every ``thin``-th, counting back from the last sweep of a call.
    """

    def __init__(self, summary: Summary, layout: Layout, rng: np.random.Generator) -> None:
        self._rng, self._n = rng, summary.n_subjects
        self._field = MeanField(summary, layout, rng)
        self._subjects = SubjectEffects(summary, rng)
        sizes = summary.partition.sizes
        self._dof = priors.WISHART_DOF + self._n * sizes
        self._scatter = priors.WISHART_SCATTER + summary.within_scatter()
        self._noise = self._scatter / self._dof[:, None, None] * rng.lognormal(0, 0.3)
        self._pairs = np.triu_indices(len(sizes), 1)
        self._positions = np.argsort(layout.order)
        # With few voxels to a region, the rest costs as much as many updates of the field.
        self.thin = thinning(layout)
        self._repeats = int(np.clip(len(sizes) ** 2 // sizes.sum() + 1, 1, _MAX_REPEATS))

    def advance(self, sweeps: int) -> dict[str, np.ndarray | float]:
        """Make some sweeps, and give the current values."""
        field, subjects = self._field, self._subjects
        for remaining in reversed(range(sweeps)):
            for _ in range(self._repeats):
                field.update(self._noise / self._n)
            if remaining % self.thin == 0:
                misfit = self._update_rest()
        first, second = self._pairs
        sd = np.sqrt(subjects.covariance.diagonal(axis1=1, axis2=2))
        correlation = subjects.covariance[:, first, second] / (sd[:, first] * sd[:, second])
        return {
            "mean": -misfit.take(self._positions, axis=1),
            "level": field.level,
            "Z": self._noise,
            "rho": field.rho,
            "Sigma": field.covariance,
            "lambda": np.log(field.spread) / 2,
            "gamma": subjects.effects,
            "Gamma": np.arctanh(correlation),
        }

    def _update_rest(self) -> np.ndarray:
        field, n = self._field, self._n
        misfit, of_means = field.settle(self._noise / n, n * self._subjects.precision)
        of_offsets = self._subjects.update(self._noise, field.level)
        scatter = self._scatter + n * of_means + of_offsets
        self._noise = draws.inverse_wishart_2x2(self._rng, scatter, self._dof)
        return misfit


def thinning(layout: Layout) -> int:
    """Give the sweeps to a draw: fewer where the field costs more than the rest."""
    return 2 if layout.domain.size > max(len(layout.partition.sizes) ** 2, _FEW_VOXELS) else 4


def sample_posterior(
    summary: Summary, layout: Layout, *, seed: int, max_sweeps: int = DEFAULT_SWEEPS
) -> Posterior:
    """Run two chains until they are accurate enough, or have made ``max_sweeps`` after burn-in."""
    thin = thinning(layout)
    schedule = Schedule(_BURN_IN * thin, min(_FIRST_DRAWS * thin, max_sweeps), max_sweeps, thin)
    start = partial(BspmChain, summary, layout)
    result = run_chains(start, schedule, _TARGETS, name="BSPM", seed=seed, watched="Sigma")
    means = (result[name].mean for name in ("mean", "level", "Z", "gamma"))
    return Posterior(
        **vars(_in_data_units(summary, *means)),
        rho=float(result["rho"].mean),
        field_covariance=result["Sigma"].mean * np.outer(summary.unit, summary.unit),
        effects_sd=result["gamma"].sd * summary.effect_unit,
        fisher_z=result["Gamma"].mean,
        fisher_z_sd=result["Gamma"].sd,
        rho_trace=result.traces["rho"],
        convergence=result.convergence.as_metadata(),
    )


def solve_posterior(summary: Summary, layout: Layout, *, seed: int) -> PosteriorMeans:
    """Approximate the posterior means by a linear solve, given estimates of the variances.

    Z_g and Gamma_j come from moments, and rho, Sigma and lambda^2 from a few steps of
    stochastic EM.
    """
    n, sizes = summary.n_subjects, summary.partition.sizes
    scatter = priors.WISHART_SCATTER + summary.within_scatter()
    noise = scatter / (priors.WISHART_DOF - 3 + (n - 1) * (sizes - 1))[:, None, None]
    precision = np.linalg.inv(priors.offset_covariance(summary))
    field = MeanField(summary, layout, np.random.default_rng(seed))
    for _ in range(_EM_ROUNDS):
        for _ in range(_EM_SWEEPS):
            field.update(noise / n)
        field.settle(noise / n, n * precision)
    mean = -field.solve(noise / n, n * precision)[:, np.argsort(layout.order)]
    return _in_data_units(summary, mean, field.level, noise, solve_effects(summary, precision))


def _in_data_units(summary: Summary, *means: np.ndarray) -> PosteriorMeans:
    (mean, level, noise, effects), unit = means, summary.unit[:, None]
    return PosteriorMeans(
        summary.mean + unit * mean,
        unit * level.T,
        noise * unit * unit.T,
        effects * summary.effect_unit,
    )
