"""What a smoother writes. Its name is the ``desc`` of the files, and the name of the step.

Sidecars say which map was smoothed (``SmoothedStatistic``: ``z`` or ``effect``).
The step's summary is a `SmoothingSummary`, and a `ClassesSummary`.
PET has no null at zero, so it gets no classes.

After a joint fit, each map has a step of its own, whose summary lists all the maps under ``joint``.
A joint fit of runs writes their pooled result under the usual names, and each run's own with the
``desc`` that `of_runs` gives.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bids_spatial.derivatives.names import Output, statmap
from bids_spatial.derivatives.outputs.patient import LESION_COLUMN, PLACE_COLUMNS

MEAN = statmap("mean", "Posterior mean: the smoothed map.")
SD = statmap("sd", "Posterior standard deviation of the smoothed map.")
WEIGHT = statmap("weight", "Weight of the voxel's own value; near 1 means little smoothing.")
SCORE = statmap("score", "Posterior mean over posterior standard deviation. It is not a z score.")
PROBABILITY = statmap("probability", "Probability that the voxel is activated or deactivated.")
COMPARISON = statmap("comparison", "The same input after a 6 mm Gaussian within the mask.")
TRACES = Output(
    "traces",
    ".tsv",
    "Draws of the scalar parameters, one column each, thinned evenly.",
    columns={"chain": "Number of the chain", "sweep": "Sweep, counting the burn-in"},
)
CLUSTERS = Output(
    "clusters",
    ".tsv",
    "Face-connected clusters of the calibrated classes, the largest first.",
    columns={
        "cluster": "Rank by size",
        "class": "activated or deactivated",
        "voxels": "Size in voxels",
        "volume_mm3": "Size in cubic millimetres",
        "peak": "Posterior mean of the largest magnitude",
        **{axis: f"The peak's {axis}, in mm" for axis in "xyz"},
        "probability": "Mean probability of being non-null",
        **PLACE_COLUMNS,
        **LESION_COLUMN,
    },
)
CORRELATIONS = Output(
    "correlations",
    ".tsv",
    "Correlation over the mask between each pair of the maps that were fitted together.",
    columns={
        "first": "One map",
        "second": "The other map",
        "unsmoothed": "Correlation of the input maps, which noise lowers",
        "smoothed": "Correlation of the posterior means",
    },
)
FURTHER_MAPS = {
    "correlation": statmap("correlation", "The model's local correlation between the maps."),
    "slope": statmap("slope", "Local slope of the fine map on the coarse one."),
}

CLASS_NAMES = {1: "activated", 2: "deactivated"}
_RULES = {
    "calibrated": ("", "Classes from the probability of being non-null."),
    "published": ("Published", "Classes by Liu's (2016) rule, which flags voxels in any map."),
}
RULES = tuple(_RULES)


def of_runs(method: str) -> str:
    """The ``desc`` of single runs' results, which keeps them apart from the pooled one."""
    return f"{method}Run"


def classes(method: str, rule: str) -> Output:
    """The label image of a rule."""
    ending, description = _RULES[rule]
    return Output("dseg", ".nii.gz", description, desc=method + ending)


@dataclass(frozen=True)
class SmoothingSummary:
    """Of one smoothed map. ``joint`` and ``coarse`` name the maps that were fitted with it."""

    stat: str = "z"
    voxels: int = 0
    convergence: dict[str, Any] | None = None
    parameters: Mapping[str, float | None] = field(default_factory=dict)
    joint: list[str] | None = None
    coarse: str | None = None


@dataclass(frozen=True)
class RuleSummary:
    """One rule's counts of voxels, and the errors to expect."""

    threshold: float
    activated: int
    deactivated: int
    false_discovery_rate: float | None
    false_negative_rate: float | None
    expected_misses: float | None


@dataclass(frozen=True)
class ClassesSummary:
    """Each rule's figures. The ``probability`` is the ``model``'s own, or from the ``null``."""

    rules: dict[str, RuleSummary] = field(default_factory=dict)
    probability: str | None = None
    named_by: str | None = None
