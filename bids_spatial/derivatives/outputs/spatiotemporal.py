"""Files of the spatio-temporal model. Those of one test carry the entity ``test``."""

from dataclasses import dataclass, field

from bids_spatial.derivatives.names import Output, statmap
from bids_spatial.derivatives.outputs.patient import PLACE_COLUMNS

FAMILY_STEP = "tests"
"""One for the latest command that ran ``st``, without entities."""

_DESC = "st"
_REGION = {
    "region": "Label of the region.",
    "name": "Name of the region.",
    "voxels": "Its voxels that every map covers. Regions of fewer than 20 have n/a results.",
}

EFFECT = statmap(
    "effect", "The tested effect; in an omnibus test, the range of the adjusted means.", _DESC
)
SE = statmap("se", "Standard error of the effect, from the voxel's own variance (HC2).", _DESC)
LOWER = statmap("lower", "Lower 95% confidence limit, not corrected over voxels.", _DESC)
UPPER = statmap("upper", "Upper 95% confidence limit, not corrected over voxels.", _DESC)
T = statmap("pseudot", "The effect over its locally pooled standard error.", _DESC)
Z = statmap("z", "The effect over its locally pooled standard error, as a z score.", _DESC)
TFCE = statmap("tfce", "Signed TFCE of the pseudo-t, with extent in cubic millimetres.", _DESC)
P_TFCE = statmap("ptfce", "Family-wise p of TFCE. This is the recommended result.", _DESC)
P = statmap("p", "Uncorrected p from sign flips, or a bootstrap, of whole subjects.", _DESC)
Q_FDR = statmap("qfdr", "False discovery rate over voxels (Benjamini-Hochberg).", _DESC)
P_FWE = statmap("pfwe", "Family-wise p from the largest statistic of each flip or resample.", _DESC)
P_PUBLISHED = statmap(
    "ppublished", "Uncorrected p as in Derado et al. (2010). Not calibrated on real data.", _DESC
)
P_CLUSTER = statmap("pcluster", "Family-wise p of the mass of the voxel's cluster.", _DESC)

SPATIAL_CORRELATION = statmap(
    "spatialcorr", "Correlation between two voxels of the region, in one session.", _DESC
)
TEMPORAL_CORRELATION = statmap(
    "temporalcorr", "Correlation between two sessions, at one voxel of the region.", _DESC
)

REGIONS = Output(
    "regions",
    ".tsv",
    "Tests of each region's mean.",
    desc=_DESC,
    columns={
        "test": "Name of the test; the sidecar's Tests gives its weights and subjects.",
        **_REGION,
        "effect": "The tested effect; in an omnibus test, the range of the adjusted means.",
        "z": "The statistic as a z score.",
        "p": "Uncorrected p, with degrees of freedom from the number of subjects.",
        "q_fdr": "False discovery rate over the regions of this test (Benjamini-Hochberg).",
        "p_fwe": "Family-wise p over the regions of this test, by resampling.",
        "p_published": "Uncorrected p as in Derado et al. (2010). Not calibrated on real data.",
        "df": "Degrees of freedom of p.",
        "se": "Standard error of the effect.",
        "lower": "Lower 95% confidence limit.",
        "upper": "Upper 95% confidence limit.",
    },
)
PARAMETERS = Output(
    "parameters",
    ".tsv",
    "Covariance parameters of each group and region.",
    desc=_DESC,
    columns={
        "group": "The group, or all.",
        **_REGION,
        "subjects": "Subjects of the group who have every session.",
        "rho": "Spatial dependence.",
        "xi": "Temporal dependence; n/a with one session.",
        "phi2": "Variance of the innovations.",
        "spatial_corr": SPATIAL_CORRELATION.description,
        "spatial_corr_se": "Its bootstrap standard error.",
        "temporal_corr": TEMPORAL_CORRELATION.description,
        "temporal_corr_se": "Its bootstrap standard error.",
        "loglik": "The maximised ML or REML criterion, without its constant.",
    },
)
CLUSTERS = Output(
    "clusters",
    ".tsv",
    "Clusters of face-connected voxels beyond the cluster-forming threshold, by falling mass.",
    desc=_DESC,
    columns={
        "cluster": "Rank by mass.",
        "voxels": "Size in voxels.",
        "volume_mm3": "Size in cubic millimetres.",
        "mass": "Sum of the statistic's excess over the threshold.",
        "p_fwe": "Family-wise p of the mass, by resampling.",
        "peak": "The z score farthest from zero.",
        "peak_p_fwe": "Family-wise p of that voxel.",
        **{axis: f"The peak's {axis} in mm." for axis in "xyz"},
        "name": PLACE_COLUMNS["name"],
        "tdp": "True discovery proportion: with 95% confidence, in every cluster at once, at "
        "least this share of the voxels has an effect.",
        **PLACE_COLUMNS,
    },
)
TFCE_CLUSTERS = Output(
    "clusters",
    ".tsv",
    "Clusters of face-connected voxels whose family-wise TFCE p is at most 0.05, by falling size.",
    desc="tfce",
    columns={name: text for name, text in CLUSTERS.columns.items() if name != "mass"}
    | {"cluster": "Rank by size.", "p_fwe": "The smallest family-wise p of TFCE."},
)
VALUES = Output(
    "values",
    ".tsv",
    "Each map's mean in the largest TFCE clusters. Selection inflates their effects.",
    desc="tfce",
    columns={
        "cluster": "Rank by size.",
        "participant_id": "Subject.",
        "session": "Session, or the contrast where contrasts are the repeated measure.",
        "group": "Value of the group column.",
        "time": "Time of the visit.",
        "covariate": "Value of the covariate that is tested.",
        "value": "Mean over the cluster's voxels that the map covers, unadjusted.",
    },
)
NULL = Output(
    "null",
    ".tsv",
    "Null distributions: one row for each sign flip or bootstrap resample.",
    desc=_DESC,
    columns={
        "max_statistic": "Largest pooled-variance statistic over voxels.",
        "max_region_statistic": "Largest statistic over regional means.",
        "max_cluster_mass": "Largest cluster mass.",
        "max_tfce": "Largest absolute TFCE. After row 500, values below the 90th percentile of "
        "those rows are raised to it; all are n/a if the observed maximum is below it too.",
    },
)

TESTS = Output(
    "tests",
    ".tsv",
    "Each test of each contrast in the latest command, corrected across them all.",
    desc=_DESC,
    columns={
        "name": "Entities of the data, as in the names of the test's files.",
        "task": "Their task, unless tasks are compared.",
        "contrast": "Their contrast, unless contrasts are compared.",
        "test": "Label of the test.",
        "p": "The smallest family-wise p of TFCE, which holds for this test alone.",
        "p_adjusted": "That p, adjusted over all the rows by Holm's step-down method.",
        "voxels": "Voxels whose own family-wise p of TFCE is at most 0.05.",
        "clusters": "The clusters that they form.",
        "draws": "Sign flips or resamples. No p is below 1 / (draws + 1).",
        "follows": "For a pairwise comparison, the omnibus test that prompted it. It cannot pass "
        "unless that test does, and does not count against it.",
        "description": "What is tested.",
    },
)
ROI_TESTS = Output(
    "tests",
    ".tsv",
    "Each test in each region of interest: of its mean, and of its voxels as a small volume.",
    desc="roi",
    columns={
        "roi": "Name of the region.",
        "test": "Label of the test.",
        "voxels": "Size of the region among the voxels that are tested.",
        "subjects": "Subjects in the test of the mean.",
        **{name: REGIONS.columns[name] for name in ("effect", "se", "lower", "upper", "z", "df")},
        "p": "Uncorrected p of the region's mean.",
        "p_adjusted": "That p, adjusted over all the rows by Holm's method.",
        "p_svc": "The smallest family-wise p of TFCE, corrected for this region's voxels alone.",
        "p_svc_adjusted": "That p, adjusted over all the rows by Holm's method.",
        "voxels_svc": "Voxels whose p, so corrected, is at most 0.05.",
        "peak": "The z score of the region's most significant voxel.",
        "peak_p_svc": "Family-wise p of that voxel within the region, from the largest statistic.",
        **{f"peak_{axis}": f"The peak's {axis} in mm." for axis in "xyz"},
    },
)
ROI_VALUES = Output(
    "values",
    ".tsv",
    "Every map's mean in each region of interest. The columns of the design follow these.",
    desc="roi",
    columns={
        "roi": "Name of the region.",
        "participant_id": "Subject.",
        "session": "Session.",
        "task": "Task.",
        "contrast": "Contrast.",
        "value": "Mean over the region's voxels that the map covers, unadjusted.",
        "voxels": "How many those are.",
    },
)


@dataclass(frozen=True, kw_only=True)
class TestDetails:
    """What was tested, how, and in whom. Records of the first release lack those with defaults.

    Attributes
    ----------
    kind : how the sessions are weighted: mean, change, trend, sessions, session or custom;
        or else term, for one of a formula, or model, for a contrast of a Stats Model
    follows : the omnibus test after which this pairwise comparison was run
    term : the part of the ``covariate`` that was tested
    levels : those of a category that is tested. Of two, the effect is second minus first.
    uncensored_draws : how many of the ``draws`` have their exact maximum of TFCE
    """

    description: str
    kind: str | None = None
    follows: str | None = None
    session_weights: tuple[float, ...] | str | None
    group_weights: tuple[float, ...] | str | None
    covariate: str | None
    term: str | None = None
    adjusted_for: tuple[str, ...]
    confounded: tuple[str, ...] = ()
    levels: list[str] | None = None
    time_unit: str | None = None
    blocks: int | None = None
    pooling_fwhm: float | None = None
    pooling_limit: float | None = None
    alternative: str
    omnibus: bool
    regional_method: str
    resampling: str
    skew_corrected: bool = False
    draws: int
    uncensored_draws: int | None = None
    exhaustive: bool
    cluster_threshold: float | None
    subjects: list[str]
    left_out: list[str]


@dataclass(frozen=True, kw_only=True)
class TestSummary(TestDetails):
    """With the counts of what is significant, and the maxima to mark on the null distributions."""

    p: float | None = None
    voxels_tfce: int | None = None
    clusters_tfce: int | None = None
    voxels_fwe: int
    voxels_fdr: int
    clusters_fwe: int
    regions_uncorrected: int
    regions_fdr: int
    regions_fwe: int
    regions_published: int
    max_statistic: float | None
    max_tfce: float | None = None
    max_cluster_mass: float

    @property
    def clusters(self) -> int:
        """How many the recommended test finds: TFCE, or in the first release cluster mass."""
        return self.clusters_fwe if self.clusters_tfce is None else self.clusters_tfce


@dataclass(frozen=True)
class ConjunctionSummary:
    """Where each of some ``tests`` finds an effect."""

    description: str
    tests: tuple[str, ...]
    p: float
    voxels_tfce: int
    clusters: int
    draws: int


@dataclass(frozen=True)
class TestRow:
    """A row of `TESTS`, before the correction."""

    name: str
    test: str
    p: float
    voxels: int | None
    clusters: int
    draws: int
    follows: str | None
    description: str


@dataclass(frozen=True)
class FamilySummary:
    """By study: how many tests its latest command planned, and each ``adjusted`` p by label."""

    counts: dict[str, int]
    adjusted: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Summary:
    """The tests by name, why any was skipped, and each group's median correlations."""

    sessions: tuple[str, ...]
    groups: tuple[str, ...]
    level: float
    tests: dict[str, TestSummary]
    skipped_tests: dict[str, str]
    median_correlations: dict[str, dict[str, float | None]]
    conjunctions: dict[str, ConjunctionSummary] = field(default_factory=dict)

    def rows(self, name: str) -> list[TestRow]:
        """List the tests and conjunctions. Records of earlier releases have no p, and give none."""
        follows = {label: test.follows for label, test in self.tests.items()}
        return [
            TestRow(
                name, key, t.p, t.voxels_tfce, t.clusters, t.draws, follows.get(key), t.description
            )
            for key, t in (self.tests | self.conjunctions).items()
            if t.p is not None
        ]
