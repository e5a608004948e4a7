"""Activation foci: the cluster point-process model (Taskinen, 2001). See `models.foci`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import require_volume
from bids_spatial.geometry.volume import Lattice
from bids_spatial.models.foci.canvas import mean_edge
from bids_spatial.models.foci.chain import CLUSTER_FIELDS, MOVES, FociChain
from bids_spatial.models.foci.model import Model, PriorSettings
from bids_spatial.models.foci.noise import Noise, fit_noise
from bids_spatial.models.foci.prior import Lengths, Shapes
from bids_spatial.models.foci.tables import describe_regions, find_foci
from bids_spatial.models.mcmc import Accuracy, Posterior, Schedule
from bids_spatial.models.smoothing.problem import Problem, SmoothFit

SCHEDULE = Schedule(burn_in=600, sweeps=800, max_sweeps=6400, thin=2)
TARGETS = {
    "mean": Accuracy(rhat=1.1),
    "count": Accuracy(rhat=1.1, error=0.15),
    "log_likelihood": Accuracy(rhat=1.1, error=0.2),
}
_MAX_ITERATIONS = 20_000_000  # of one chain
_MAX_AT_LIMIT = 0.05  # the posterior probability of the largest count that earns a warning


@dataclass(frozen=True, eq=False, kw_only=True)
class FociFit(SmoothFit):
    """The posterior of the activation. ``probability`` is that of its not being zero.

    Attributes
    ----------
    positive, negative, parent : maps of the probability that the activation is above zero, that
        it is below, and that the voxel lies in a parent bell
    mcse : map of the Monte Carlo error of ``mean``
    counts, foci, regions : the tables that the public `bids_spatial.FociFit` describes
    acceptance : the share of each move's proposals that were accepted after the warm-up
    noise, shapes, height_sd : as fitted, or filled in by default
    """

    MAPS = (*SmoothFit.MAPS, "positive", "negative", "parent", "mcse")

    positive: np.ndarray
    negative: np.ndarray
    parent: np.ndarray
    mcse: np.ndarray
    counts: pd.DataFrame
    foci: pd.DataFrame
    regions: pd.DataFrame | None
    acceptance: Mapping[str, float]
    noise: Noise
    shapes: Shapes
    height_sd: float


def fit(
    problem: Problem,
    *,
    radius: Lengths | None = None,
    daughter_radius: Lengths | None = None,
    daughters: float = 2.0,
    spread: float | None = None,
    separation: float | None = None,
    inhibition: float = 10.0,
    count_prior: str = "harmonic",
    max_count: int | None = None,
    mean_count: float | None = None,
    height_sd: float | None = None,
    prior_mask: np.ndarray | None = None,
    prior_share: float = 0.5,
    noise: str = "car",
    residuals: np.ndarray | None = None,
    regions: np.ndarray | None = None,
) -> FociFit:
    """Fit the model. Foci may be positive or negative.

    Parameters
    ----------
    radius, daughter_radius, daughters, spread, separation, inhibition : see `Shapes`
    count_prior : ``harmonic`` (1 / (n + 1)), ``uniform`` or ``poisson`` with ``mean_count``,
        on 0 to ``max_count`` foci
    height_sd : of a parent's normal prior, in the map's units
    prior_mask : (x, y, z) a region that is expected to hold a ``prior_share`` of the centres
    noise : ``car``; ``published``, CAR noise fitted by section 5.2 alone; or ``independent``
    residuals : (volumes, voxels) in the order of ``volume[mask]``, scaled to the variance of the
        map's noise. Without them the noise is fitted to the map.
    regions : (x, y, z) integer labels of regions whose mean activation is wanted; 0 is none
    """
    mask, voxel_size = _voxels(problem)
    edge = mean_edge(mask, voxel_size)
    shapes = Shapes.choose(edge, radius, daughter_radius, daughters, spread, separation, inhibition)
    region = None if prior_mask is None else _inside("prior_mask", prior_mask, mask) > 0
    labels = None if regions is None else _inside("regions", regions, mask).astype(int)
    rng = np.random.default_rng(problem.seed)
    fitted = fit_noise(
        problem.values, cast(Lattice, problem.graph), residuals, noise, shapes, voxel_size, rng
    )
    settings = PriorSettings(count_prior, max_count, mean_count, region, prior_share, height_sd)
    model = Model.build(problem.values, mask, voxel_size, shapes, settings, fitted, rng)
    return _result(problem, model, labels, *_sample(problem, model, labels))


def _voxels(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    grid = require_volume(problem.domain.grid, "The foci model", "Choose another smoother.")
    return problem.domain.mask, np.array(grid.voxel_size)


def _inside(name: str, volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if np.shape(volume) != mask.shape:
        raise BadDataError(f"{name} has shape {np.shape(volume)}, but the map has {mask.shape}.")
    return np.nan_to_num(np.asarray(volume)[mask])


def _sample(
    problem: Problem, model: Model, labels: np.ndarray | None
) -> tuple[Posterior, dict[str, float]]:
    chains: list[FociChain] = []
    warm_up = problem.schedule.get("burn_in", SCHEDULE.burn_in) * 2 // 3
    regions = None if labels is None else np.unique(labels, return_inverse=True)[1]

    def start(rng: np.random.Generator) -> FociChain:
        chains.append(FociChain(model.target, model.data, rng, model.iterations, warm_up, regions))
        return chains[-1]

    schedule = replace(
        SCHEDULE, max_sweeps=min(SCHEDULE.max_sweeps, _MAX_ITERATIONS // model.iterations)
    )
    posterior = problem.sample(start, schedule, TARGETS, keep=("clusters", "regions"))
    proposed, accepted = np.sum([chain.tally for chain in chains], axis=0).T
    return posterior, dict(zip(MOVES, (accepted / np.maximum(proposed, 1)).tolist(), strict=True))


def _result(
    problem: Problem,
    model: Model,
    labels: np.ndarray | None,
    posterior: Posterior,
    acceptance: dict[str, float],
) -> FociFit:
    scale, traces = model.scale, dict(posterior.traces)
    clusters, means = traces.pop("clusters"), traces.pop("regions", np.empty((1, 0, 0)))
    # The rows of the pattern come in no order, so their diagnostics would mean nothing.
    figures: dict[str, Any] = {
        name: {
            key: v for key, v in getattr(posterior.convergence, name).items() if key != "clusters"
        }
        for name in ("rhat", "rhat_max", "relative_error")
    }
    shown = replace(posterior, traces=traces, convergence=replace(posterior.convergence, **figures))
    # A voxel that no draw's bell reached is not known to be zero: allow for one bell's tail.
    sd = np.maximum(posterior["mean"].sd, 0.05 / np.sqrt(traces["count"].size))
    common = problem.result(scale * posterior["mean"].mean, scale * sd, posterior=shown)
    positive, negative, parent = (
        np.clip(posterior[name].mean, 0, 1) for name in ("positive", "negative", "parent")
    )
    probability = np.minimum(positive + negative, 1)
    return FociFit(
        **vars(replace(common, probability=probability)),
        positive=positive,
        negative=negative,
        parent=parent,
        mcse=scale * posterior["mean"].mcse,
        counts=_count_table(model, traces["count"].ravel()),
        foci=_foci_table(problem, model, np.concatenate(clusters)),
        regions=None if labels is None else describe_regions(labels, scale * np.concatenate(means)),
        acceptance=acceptance,
        noise=model.noise,
        shapes=model.shapes,
        height_sd=scale * model.target.prior.height_sd,
    )


def _count_table(model: Model, draws: np.ndarray) -> pd.DataFrame:
    prior = model.centres.count_prior
    posterior = np.bincount(draws, minlength=len(prior)) / len(draws)
    if posterior[-1] > _MAX_AT_LIMIT:
        warn(
            f"The posterior number of foci reaches its upper limit, {len(prior) - 1}, with "
            f"probability {posterior[-1]:.2f}. Some activation may be left out: raise "
            "max_count (--foci-max-count), or allow wider kernels."
        )
    return pd.DataFrame({"count": np.arange(len(prior)), "prior": prior, "posterior": posterior})


def _foci_table(problem: Problem, model: Model, clusters: np.ndarray) -> pd.DataFrame:
    """Tabulate the foci of (draws, rows, fields) patterns, whose unused rows are zero."""
    (mask, voxel_size), used = _voxels(problem), clusters.any(axis=2)
    parents = pd.DataFrame(clusters[used], columns=CLUSTER_FIELDS, dtype=float)
    parents["draw"] = np.nonzero(used)[0]
    parents[["i", "j", "k"]] = np.argwhere(mask)[parents["voxel"].astype(int)]
    parents["radius"] = np.take(model.shapes.radii, parents["size"].astype(int))
    parents["height"] *= model.scale
    parents["magnitude"] *= model.scale * voxel_size.prod()
    capture = max(model.shapes.spread, 2 * model.shapes.radius[0])
    return find_foci(parents, len(clusters), voxel_size, capture)
