"""A problem in units of its noise, and the way back.

Liu's (2016) priors suit z maps, whose noise variance is about 1. Sampling in noise units keeps
them apt for any map, and keeps float32 in range.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bids_spatial.errors import BadDataError, warn
from bids_spatial.models.mcmc import Accuracy, Posterior
from bids_spatial.models.smoothing.problem import Problem, SmoothFit

MAP_ACCURACY = Accuracy(error=0.05)
# Other parameters mix slowly and move the means little, so they get Liu's (2016) limit for R-hat.
LOOSE_ACCURACY = Accuracy(rhat=1.2, error=np.inf)

_MAX_NOISE_RATIO = 3.0  # only decides whether to warn


@dataclass(frozen=True, eq=False)
class Scaled:
    """``problem.values`` as ``level + scale * data``, with a (maps, 1) level."""

    problem: Problem
    level: np.ndarray
    scale: float

    @classmethod
    def of(cls, problem: Problem, *, centre: bool = True) -> "Scaled":
        """Find the units. Only a model that treats zero like any other value may ``centre``."""
        if not problem.graph.degree.any():
            raise BadDataError("No two voxels of the mask share a face: nothing can be smoothed.")
        if problem.values.ndim == 2:
            warn_of_unequal_noise(problem)
        level = np.median(np.atleast_2d(problem.values), axis=1, keepdims=True)
        return cls(problem, level * centre, problem.noise_scale)

    @property
    def data(self) -> np.ndarray:
        """(maps, linked) float32, in sweep order."""
        values = (self.problem.values - self.level) / self.scale
        return np.ascontiguousarray(values[:, self.problem.graph.sweep_order.elements], np.float32)

    def variance(self, name: str, value: float | None) -> float | None:
        """Check a variance that the user fixed, and give it in noise units."""
        if value is None:
            return None
        require_positive(**{name: value})
        return value / self.scale**2

    def restore(self, values: np.ndarray, isolated: np.ndarray | float = 0.0) -> np.ndarray:
        """Give (linked,) values in the domain's order."""
        return self._single.from_sweep_order(values, isolated)

    def result(self, posterior: Posterior, units: Mapping[str, float] | None = None) -> SmoothFit:
        """Wrap the ``mean``, and any ``weight``, ``pooled`` and ``local_correlation``.

        A lone voxel keeps its value. Scalars named ``*_variance`` are taken to be in squared noise
        units, unless ``units`` has their factor.
        """
        factors = {name: self.scale**2 for name in posterior.traces if name.endswith("_variance")}
        factors |= units or {}
        traces = {name: t * factors.get(name, 1.0) for name, t in posterior.traces.items()}
        posterior = replace(posterior, traces=traces)
        noise = np.sqrt(np.mean(traces.get("noise_variance", self.scale**2)))

        def wrap(problem: Problem, level: np.ndarray, name: str, noise: float) -> SmoothFit:
            own, order = posterior[name], problem.from_sweep_order
            mean = order(level + self.scale * own.mean, problem.values)
            return problem.result(mean, order(self.scale * own.sd, noise), posterior=posterior)

        fit = wrap(self.problem, self.level, "mean", noise)
        if "weight" in posterior.estimates:
            fit = replace(fit, weight=self.problem.from_sweep_order(posterior["weight"].mean, 1.0))
        if "local_correlation" in posterior.estimates:
            local = self.restore(posterior["local_correlation"].mean)
            fit = replace(fit, maps={"correlation": local})
        if "pooled" not in posterior.estimates:
            return fit
        pooled = wrap(self._single, self.level.mean(), "pooled", noise / np.sqrt(len(self.level)))
        average = None if fit.weight is None else fit.weight.mean(axis=0)
        return replace(fit, pooled=replace(pooled, weight=average))

    @property
    def _single(self) -> Problem:
        return replace(self.problem, values=np.atleast_2d(self.problem.values).mean(axis=0))


def require_positive(**settings: float | None) -> None:
    """Refuse settings that are given, and are not positive and finite."""
    for name, value in settings.items():
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive, not {value}.")


def warn_of_unequal_noise(problem: Problem) -> None:
    """Say so where maps that will share one noise variance clearly do not."""
    scales = [replace(problem, values=values).noise_scale for values in problem.values]
    if max(scales) > _MAX_NOISE_RATIO * min(scales):
        warn(
            f"The maps' noise sd runs from {min(scales):.3g} to {max(scales):.3g}, but the model "
            "gives them one noise variance. Use z maps, or put the maps in the same units."
        )
