"""The mixed-effects model (Liu, 2016, section 3.2.3): noisy copies of one smooth map.

The flat intercept beta_0 is absorbed into the field, which leaves the posterior of mu as it is.
"""

from dataclasses import replace

import numpy as np

from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.intrinsic import GaussianChain, GaussianModel
from bids_spatial.models.smoothing.samplers.scaled import Scaled, warn_of_unequal_noise


def fit(
    problem: Problem, *, noise_variance: float | None = None, field_variance: float | None = None
) -> SmoothFit:
    """Fit the mixed model. Every map gets the same result, which is also ``pooled``.

    Its ``correlation`` parameter is the share of a map's variance that the common map explains.

    Parameters
    ----------
    noise_variance, field_variance : fix tau^2 or sigma^2. By default both are learned.
    """
    warn_of_unequal_noise(problem)
    count, average = len(problem.values), problem.values.mean(axis=0)
    scaled = replace(Scaled.of(replace(problem, values=average)), scale=problem.noise_scale)
    field = scaled.variance("field_variance", field_variance)
    model = GaussianModel(
        problem.graph,
        scaled.data,
        noise=scaled.variance("noise_variance", noise_variance),
        covariance=None if field is None else np.array([[field]]),
        repeats=count,
        scatter=np.sum(((problem.values - average) / scaled.scale) ** 2),
    )
    pooled = scaled.result(model.sample(problem, _Chain))
    lone = problem.graph.degree == 0
    pooled = replace(pooled, sd=np.where(lone, pooled.sd / np.sqrt(count), pooled.sd))
    mean, sd, weight = (
        np.array([each] * count) for each in (pooled.mean, pooled.sd, pooled.weight)
    )
    return replace(pooled, data=problem.values, mean=mean, sd=sd, weight=weight, pooled=pooled)


class _Chain(GaussianChain):
    def advance(self, sweeps: int) -> dict[str, Value]:
        values = super().advance(sweeps)
        common = float(self.fields[0, :-1].var())
        return values | {"correlation": common / (common + self.noise)}
