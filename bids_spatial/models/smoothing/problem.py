"""What every smoother is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.graph import Graph
from bids_spatial.models.mcmc import Accuracy, Chain, Convergence, Posterior, Schedule, run_chains
from bids_spatial.smoothers import SMOOTHERS
from bids_spatial.tasks import Progress

MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """A smoothed (elements,) map, or (maps, elements) after a joint fit.

    The public `bids_spatial.SmoothFit` describes the attributes.
    """

    MAPS: ClassVar[tuple[str, ...]] = ("data", "mean", "sd", "weight", "probability")

    method: str
    domain: Domain
    data: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    weight: np.ndarray | None = None
    probability: np.ndarray | None = None
    traces: Mapping[str, np.ndarray] = field(default_factory=dict)
    convergence: Convergence | None = None
    maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    pooled: "SmoothFit | None" = None

    @property
    def score(self) -> np.ndarray:
        """The mean in posterior sd: Liu's m, with its sign."""
        return np.divide(self.mean, self.sd, out=np.zeros_like(self.mean), where=self.sd > 0)

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior mean of each scalar parameter."""
        return {name: float(trace.mean()) for name, trace in self.traces.items()}

    @property
    def correlation(self) -> np.ndarray | None:
        """(maps, maps) correlations over the mask between the means of a joint fit."""
        return correlate(self.mean) if self.mean.ndim == 2 else None

    def single(self, index: int) -> Self:
        """Give one map's part of a joint fit."""
        own = {name: getattr(self, name) for name in self.MAPS}
        parts = {name: each[index] for name, each in own.items() if each is not None}
        return replace(self, pooled=None, **parts)


def correlate(maps: np.ndarray) -> np.ndarray:
    """Give the correlations of (maps, voxels) values; NaN for a constant map."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.corrcoef(maps)


@dataclass(frozen=True, eq=False)
class Problem:
    """(elements,) or (maps, elements) ``values`` on a ``domain``, and the sampler's settings."""

    method: str
    values: np.ndarray
    domain: Domain
    graph: Graph
    seed: int = 0
    schedule: Mapping[str, int] = field(default_factory=dict)
    threads: int = 1
    progress: Progress | None = None

    @cached_property
    def noise_scale(self) -> float:
        """A robust noise sd, from differences between neighbours, in the units of the map."""
        first, second = self.graph.edges.T
        steps = np.abs(self.values[..., first] - self.values[..., second])
        if steps.any():
            return float(MAD_TO_SD * np.median(steps[steps > 0]) / np.sqrt(2))
        return float(np.abs(self.values).max()) or 1.0

    def sample(
        self,
        start: Callable[[np.random.Generator], Chain],
        default: Schedule,
        targets: Mapping[str, Accuracy],
        **extras: Any,
    ) -> Posterior:
        """Run the chains, on the model's ``default`` schedule unless the user changed it."""
        fixed = {"max_sweeps": 0} if "sweeps" in self.schedule else {}
        return run_chains(
            start,
            replace(default, **fixed, **self.schedule),
            targets,
            name=SMOOTHERS[self.method].title,
            seed=self.seed,
            threads=self.threads,
            progress=self.progress,
            **extras,
        )

    def from_sweep_order(self, values: np.ndarray, isolated: np.ndarray | float) -> np.ndarray:
        """Put values back in the domain's order; ``isolated`` serves those with no neighbour."""
        ordered = np.array(np.broadcast_to(isolated, self.values.shape), dtype=float)
        ordered[..., self.graph.sweep_order.elements] = values
        return ordered

    def result(
        self,
        mean: np.ndarray,
        sd: np.ndarray,
        weight: np.ndarray | None = None,
        posterior: Posterior | None = None,
    ) -> SmoothFit:
        """Wrap results that are shaped as the values."""
        traces, convergence = (posterior.traces, posterior.convergence) if posterior else ({}, None)
        return SmoothFit(
            self.method, self.domain, self.values, mean, sd, weight, None, traces, convergence
        )
