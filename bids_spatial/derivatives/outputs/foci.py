"""What the foci model writes, beyond the files of every smoother."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_spatial.derivatives.names import Output, statmap

POSITIVE = statmap("positive", "Probability that the activation is above zero.", desc="foci")
NEGATIVE = statmap("negative", "Probability that the activation is below zero.", desc="foci")
PARENT = statmap("parent", "Probability that the voxel lies in a main kernel.", desc="foci")
MCSE = statmap("mcse", "Monte Carlo standard error of the posterior mean.", desc="foci")
COUNTS = Output(
    "counts",
    ".tsv",
    "Distribution of the number of foci.",
    desc="foci",
    columns={
        "count": "Number of foci",
        "prior": "Its prior probability",
        "posterior": "Its posterior probability",
    },
)
FOCI = Output(
    "foci",
    ".tsv",
    "Foci with a probability of 0.05 or more, the surest first. Figures hold given that it exists.",
    desc="foci",
    columns={
        "focus": "Rank by probability, then by magnitude",
        "probability": "Probability that a main kernel of this sign lies near here",
        **{axis: f"Posterior mean of the parent's {axis}, in mm" for axis in "xyz"},
        "credible_radius": "Distance from there within which 95% of the parents lie, in mm",
        "height": "Mean height of the main kernel, in the units of the map; below 0 if deactivated",
        "radius": "Mean radius of the main kernel, in mm",
        "daughters": "Mean number of daughter kernels",
        "magnitude": "Mean integral of its kernels within the mask, in the map's units times mm^3",
        "magnitude_lower": "2.5% quantile of that integral",
        "magnitude_upper": "97.5% quantile of that integral",
        "name": "Atlas region at the position",
    },
)
REGIONS = Output(
    "regions",
    ".tsv",
    "Posterior of the mean activation in each region.",
    desc="foci",
    columns={
        "region": "Label of the region",
        "name": "Name of the region",
        "voxels": "Voxels of the region in the mask",
        "mean": "Posterior mean, in the units of the map",
        "sd": "Posterior standard deviation",
        "lower": "2.5% quantile",
        "upper": "97.5% quantile",
        "p_positive": "Probability that the mean is above zero",
        "p_negative": "Probability that it is below zero; the rest is the probability of exactly 0",
    },
)


@dataclass(frozen=True)
class NoiseSummary:
    """The figures of `models.foci.noise.Noise`."""

    source: str
    correlation: list[float | None]
    interaction: list[float | None]
    median_sd: float
    clipped: bool


@dataclass(frozen=True)
class CountSummary:
    """The posterior mode and 95% interval of the number of foci, and the probability of none."""

    mode: int
    lower: int
    upper: int
    none: float


@dataclass(frozen=True)
class FociSummary:
    """What the foci model adds to a smoother's summary. The first three are the prior as used."""

    shapes: dict[str, Any]
    height_sd: float
    max_count: int
    noise: NoiseSummary
    acceptance: Mapping[str, float]
    count: CountSummary
