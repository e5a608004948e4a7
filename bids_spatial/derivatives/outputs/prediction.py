"""What the prediction analysis writes.

A subject's maps go under the session that they predict, or under the baseline where the dataset
has no such session. With groups, each model file and ICC map carries a ``group`` entity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bids_spatial.derivatives.names import Output, statmap
from bids_spatial.derivatives.outputs.patient import PLACE_COLUMNS

STEP = "bspm"

PREDICTORS = {
    "bspm": "BSPM, conditioned on the baseline, with calibrated limits",
    "bspm_published": "BSPM as published: alpha at its prior mean, and limits from Z_g alone",
    "bsmac": "The paper's BSMac variant: no spatial field, and sample covariances at each voxel",
    "bhm": "A bivariate normal model at each voxel, with the covariates (the paper's BHM)",
    "glm": "Least squares on the covariates at each voxel, without the baseline",
    "regression": "One slope on the baseline, pooled over all voxels",
    "change": "The baseline plus the mean change",
    "mean": "The training subjects' mean follow-up",
    "baseline": "The baseline carried forward",
}
PREDICTOR_DESC = {name: name.replace("_published", "Published") for name in PREDICTORS}
"""The ``desc`` of each predictor's maps."""

MEAN = statmap("mean", "Predicted follow-up", desc="bspm")
LOWER = statmap("lower", "Lower limit of the prediction interval", desc="bspm")
UPPER = statmap("upper", "Upper limit of the prediction interval", desc="bspm")
OBSERVED = statmap("observed", "The observed follow-up, as the model saw it", desc="bspm")
OUTSIDE = statmap(
    "outside",
    "1 where the observed follow-up is above its interval, -1 where below. The limits hold for "
    "each voxel alone and on average over subjects, so this is no test of change: see stat-pfwe",
    desc="bspm",
)
P_FWE = statmap(
    "pfwe",
    "Family-wise p that the follow-up differs from its prediction by more than those of left-out "
    "subjects do; 1 where nothing was tested",
    desc="bspm",
)
CLUSTERS = Output(
    "clusters",
    ".tsv",
    "One subject's face-connected voxels whose family-wise p is at most 1 - Level",
    desc="bspm",
    columns={
        "cluster": "Rank by size",
        "direction": "Whether the follow-up is higher or lower than expected",
        "voxels": "Size in voxels",
        "volume_mm3": "Size in cubic millimetres",
        "peak": "The largest error, in standard deviations of left-out subjects' errors",
        "p_fwe": "The smallest family-wise p",
        **dict.fromkeys("xyz", "The peak's position in mm"),
        **PLACE_COLUMNS,
    },
)

ICC = statmap("icc", "Test-retest reliability, ICC(3,1); 0 where nothing varies", desc="bspm")
ICC_LOWER = statmap("icclower", "Lower confidence limit of ICC(3,1)", desc="bspm")
ICC_UPPER = statmap("iccupper", "Upper confidence limit of ICC(3,1)", desc="bspm")

RMSE = statmap("rmse", "Root mean square error in subjects left out of the fit", desc="bspm")
STPMSE = statmap(
    "stpmse", "That error over the observed mean; only for maps that are positive", desc="bspm"
)
COVERED = statmap("covered", "Share of left-out follow-ups inside their interval", desc="bspm")

_GROUP = {"group": "The group whose model this is; n/a without groups"}
_SCORES = {
    "predictor": "; ".join(f"{name}: {text}" for name, text in PREDICTORS.items()),
    "rmse": "Root mean square error over subjects and voxels",
    "relative_rmse": "That error over the error of the predictor mean",
    "stpmse": "Mean over voxels of the error over the observed mean; n/a for maps around zero",
    "coverage": "Share of observed values inside the prediction interval",
}
SCORES = Output(
    "scores",
    ".tsv",
    "Each predictor's accuracy, in subjects left out of the fit",
    desc="bspm",
    columns=_SCORES,
)
GROUP_SCORES = Output(
    "scores", ".tsv", "The same for each group", desc="bspmByGroup", columns=_GROUP | _SCORES
)
SUBJECTS = Output(
    "subjects",
    ".tsv",
    "How each subject was predicted, and how well",
    desc="bspm",
    columns={
        "participant_id": "Subject",
        **_GROUP,
        "status": "cross-validated; predicted, by the full or a saved model; or left out",
        "reason": "Why the subject was left out",
        "fold": "The fold, from 1. Its model was fitted to the group's other folds",
        "rmse": "Root mean square error of the prediction; n/a without a follow-up",
        "below": "Share of voxels where the follow-up is below its interval",
        "above": "Share of voxels where it is above",
        "p_fwe": "The smallest family-wise p of unexpected change",
        "clusters": "Clusters of unexpected change",
        "flagged_voxels": "Their total size",
        "noise_ratio": "Robust spread of the errors, over a typical left-out subject's",
        "p_noise": "One-sided p of that ratio",
        "reference_subjects": "How many left-out subjects the tests were calibrated on",
    },
)
RELIABILITY = Output(
    "reliability",
    ".tsv",
    "Intraclass correlations of the regional means, between the two sessions",
    desc="bspm",
    columns={
        **_GROUP,
        "region": "Value in the label image",
        "name": "The region's name",
        "voxels": "Its size",
        "icc": "ICC(3,1), consistency: a change that all subjects share does not lower it",
        "lower": "Its lower confidence limit",
        "upper": "Its upper confidence limit",
        "agreement": "ICC(2,1), absolute agreement",
        "agreement_lower": "Its lower confidence limit",
        "agreement_upper": "Its upper confidence limit",
        "median_voxel_icc": "Median of the voxels' own ICC(3,1)",
    },
)
PARAMETERS = Output(
    "parameters",
    ".tsv",
    "Posterior means for each region, from all subjects with both sessions",
    desc="bspm",
    columns={
        **_GROUP,
        "region": "Value in the label image",
        "name": "The region's name",
        "voxels": "Its size",
        **dict.fromkeys("xyz", "Its centre in mm"),
        "baseline_variance": "Variance of a voxel about the subject's regional offset (Z_g)",
        "follow_up_variance": "The same at follow-up",
        "covariance": "Their covariance across the sessions",
        "temporal_corr": "That covariance as a correlation",
        "persistence": "Slope of the regional offset at follow-up on that at baseline",
    },
)
CORRELATIONS = Output(
    "correlations",
    ".tsv",
    "Correlations between subjects' regional offsets (Gamma), once for each pair and session. "
    "The parameters table has the regions' centres",
    desc="bspm",
    columns={
        **_GROUP,
        "session": "The session",
        "region_a": "A region's value in the label image",
        "name_a": "Its name",
        "region_b": "The other region's value",
        "name_b": "Its name",
        "correlation": "Centre of the posterior, on Fisher's scale",
        "lower": "Lower credible limit",
        "upper": "Upper credible limit",
    },
)
EFFECTS = Output(
    "effects",
    ".tsv",
    "Effects of the covariates on each region (gamma)",
    desc="bspm",
    columns={
        **_GROUP,
        "session": "The session",
        "covariate": "The covariate; name[level] for a category against the first",
        "region": "Value in the label image",
        "name": "The region's name",
        "effect": "Posterior mean, for one unit of the covariate",
        "sd": "Posterior standard deviation",
    },
)
TRACES = Output(
    "traces",
    ".tsv",
    "The chains of the full model, after burn-in and thinning",
    desc="bspm",
    columns={**_GROUP, "chain": "From 1", "draw": "From 1", "rho": "Spatial dependence"},
)
MODEL = Output(
    "model", ".npz", "The fitted model, for --bspm-model. It holds no individual's maps", "bspm"
)


@dataclass(frozen=True)
class ModelSummary:
    """One group's model. A saved one has a ``file``, and a fitted one the figures of its fit.

    ``covered`` is the share of a saved model's mask that the maps cover.
    """

    group: str | None
    subjects: int
    covariates: tuple[str, ...]
    regions: int | None = None
    rho: float | None = None
    convergence: Mapping[str, Any] = field(default_factory=dict)
    folds: int | None = None
    median_icc: float | None = None
    file: str | None = None
    sessions: tuple[str, ...] = ()
    covered: float | None = None


@dataclass(frozen=True)
class Score:
    """One predictor's row of `SCORES`."""

    rmse: float
    relative_rmse: float | None
    stpmse: float | None
    coverage: float | None


@dataclass(frozen=True)
class Summary:
    """The models, ``fitted`` or ``applied``, and how well they did.

    ``subjects`` counts them by status. Those who have a follow-up are ``scored``, and ``tested``
    for change unless the model is of format version 1.
    """

    mode: str
    level: float
    baseline: str
    follow_up: str | None
    models: list[ModelSummary]
    subjects: dict[str, int]
    scored: int
    tested: int = 0
    scores: dict[str, Score] = field(default_factory=dict)
