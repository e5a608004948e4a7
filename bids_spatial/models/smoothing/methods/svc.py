"""Spatially varying coefficients (Liu, 2016, chapter 4): a coarse map guides a fine one.

The fine map is beta_0 + (beta_1 + b_i) x_i plus noise, where x is the coarse map on the fine grid.
The flat beta_1 is absorbed into the field of slopes, and reported as their mean.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bids_spatial.errors import BadDataError
from bids_spatial.models.mcmc import Conditional
from bids_spatial.models.mcmc.fastmath import f32
from bids_spatial.models.mcmc.moments import Value
from bids_spatial.models.smoothing.problem import MAD_TO_SD, Problem, SmoothFit
from bids_spatial.models.smoothing.samplers.intrinsic import GaussianChain, GaussianModel
from bids_spatial.models.smoothing.samplers.scaled import Scaled


def fit(
    problem: Problem, *, noise_variance: float | None = None, field_variance: float | None = None
) -> SmoothFit:
    """Fit SVC to the coarse map and the fine map. Results are 3-D, and describe the fine map.

    Parameters
    ----------
    noise_variance, field_variance : fix tau^2, or the slopes' sigma^2. By default both are learned.
    """
    coarse, fine = problem.values
    scaled = Scaled.of(replace(problem, values=fine))
    graph = problem.graph
    linked = graph.sweep_order.elements
    x = coarse[linked]
    if np.ptp(x) == 0:
        raise BadDataError("The coarse map is constant, so it says nothing about the fine one.")
    x_scale = MAD_TO_SD * np.median(np.abs(x[x != 0]))
    slope_unit = scaled.scale / x_scale
    x, y = x / x_scale, scaled.data[0]
    # Sampling about the least-squares slope lets the field be stretched without moving its level.
    overall = np.sum((x - x.mean()) * y) / np.sum((x - x.mean()) ** 2)
    field = scaled.variance("field_variance", field_variance)
    # Where x is zero throughout a component of the mask, its slopes have no posterior.
    informed = np.bincount(graph.components, coarse != 0)[graph.components[linked]] > 0
    model = GaussianModel(
        graph,
        (y - overall * x).astype(f32)[None],
        noise=scaled.variance("noise_variance", noise_variance),
        covariance=None if field is None else np.array([[field * x_scale**2]]),
        covariate=x.astype(f32),
    )
    posterior = model.sample(problem, partial(_Chain, overall=overall, informed=informed))
    result = scaled.result(posterior, {"field_variance": slope_unit**2, "mean_slope": slope_unit})
    intercept = scaled.level.item() + scaled.scale * result.traces["intercept"]
    return replace(
        result,
        traces={**result.traces, "intercept": intercept},
        maps={"slope": scaled.restore(slope_unit * posterior["slope"].mean)},
    )


class _Chain(GaussianChain):
    def __init__(
        self, model: GaussianModel, rng: np.random.Generator, overall: float, informed: np.ndarray
    ) -> None:
        super().__init__(model, rng)
        self.overall, self.informed = f32(overall), informed

    def advance(self, sweeps: int) -> dict[str, Value]:
        values = super().advance(sweeps)
        slope = (self.centre[0] + self.overall) * self.informed
        mean = f32(self.given_intercept) + self.x * slope
        return values | {
            "mean": Conditional(mean, self.x_squared * self.variance[0]),
            "weight": self.x_squared * np.asarray(values["weight"])[0],
            "slope": slope,
            "mean_slope": float(slope.sum() / self.informed.sum()),
            "intercept": self.intercept,
        }
