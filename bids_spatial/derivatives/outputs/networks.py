"""What the network analysis writes. A task's files pool its contrasts and sessions."""

from dataclasses import dataclass, field

from bids_spatial.derivatives.names import Output

REST_FORMAT = 1
"""The ``format_version`` of the resting-state arrays."""
SURFACE_REST_FORMAT = 2
"""That of components on a surface, where the arrays ``surface_*`` take the place of ``affine``."""

POOLED = "pooled"

_KIND = {"networks": "Where the networks come from: atlas, ward, ica, or image for the user's own"}
_ROW = {
    **_KIND,
    "condition": f"The contrast, or '{POOLED}' for all conditions, sessions or time points",
    "session": "The session; n/a for pooled rows and for data without sessions",
}
_EXCESS = {
    "excess": "Correlation over subjects or time within networks, less that between networks at "
    "the same distance",
    "lower": "Its lower 95% limit, over subjects",
    "upper": "Its upper 95% limit",
}
_OF_MEAN = {
    "excess_of_mean": "The same contrast in the mean map; n/a at rest, and for learned networks "
    "unless that map has steps at their borders"
}

TESTS = Output(
    "tests",
    ".tsv",
    "Each set of networks: Moran's I with its published test, and the calibrated test.",
    desc="moran",
    columns={
        **_ROW,
        "statistic": "Moran's I of the tested subjects' mean maps, or of their time series",
        "p": "Calibrated p, one-sided, of excess and excess_of_mean against the spatial null",
        "p_published": "Two-sided p of the published test. Smooth noise makes it small",
        "z_published": "z of the published test",
        "statistic_published": "The I of that test: for learned networks, on the subjects that "
        "made them",
        "explained": "The share of the variance that lies between networks",
        "explained_null": "Mean of that share under the spatial null",
        "n_networks": "Networks that have voxels",
        "voxels": "Voxels in them",
        "subjects": "Subjects tested",
        **_EXCESS,
        **_OF_MEAN,
    },
)
NETWORKS = Output(
    "networks",
    ".tsv",
    "Each network's contribution to Moran's I, mean profile and excess, in the tested subjects.",
    desc="moran",
    columns={
        **_ROW,
        "index": "The network's value in the label image",
        "name": "Its name",
        "voxels": "Its size",
        "contribution": "Its part of I; the parts add up to the statistic",
        "percent": "That part as a percentage of I",
        "mean": "Mean over its voxels and the subjects; n/a for time series",
        "se": "Standard error of the mean between subjects; n/a where several maps are pooled",
        **_EXCESS,
        "excess": "Its voxels' correlation with each other, less that with other networks at the "
        "same distance",
        "p": "Of that excess against the spatial null, one-sided",
        "q": "That p, adjusted for the false discovery rate over the networks",
    },
)
NULL = Output(
    "null",
    ".tsv",
    "The null distributions of the pooled tests: one row for each move of the labels. The "
    "excesses are widened to the observed ones' standard errors where those are larger.",
    desc="moran",
    columns={
        **_KIND,
        "explained": "Share of the variance between the moved networks",
        "excess": _EXCESS["excess"],
        **_OF_MEAN,
    },
)
DISTANCES = Output(
    "distances",
    ".tsv",
    "Correlation against distance, in matched pairs of voxels within and between networks.",
    desc="moran",
    columns={
        **_ROW,
        "distance": "Mean distance of the bin's pairs, in mm",
        "within": "Mean correlation of the pairs within a network",
        "between": "That of their matches, which span two networks",
        "pairs": "Pairs of either kind",
    },
)
CRITERION = Output(
    "criterion",
    ".tsv",
    "The cubic clustering criterion of Ward's clusters, in the subjects that they were learned on.",
    desc="moran",
    columns={
        "clusters": "Number of clusters",
        "r_squared": "Share of the variance that they explain",
        "ccc": "The criterion; values under 2 suggest no distinct clusters",
    },
)
TIME_POINTS = Output(
    "timepoints",
    ".tsv",
    "Moran's I of each cleaned volume of the tested subjects' resting runs.",
    desc="moran",
    columns={
        **_KIND,
        "participant_id": "The subject",
        "session": "The session",
        "run": "What tells the run from the session's others, such as run-01",
        "volume": "Index in the preprocessed run, from 0; volumes that were left out have no row",
        "time": "Seconds from the start of the run",
        "statistic": "Moran's I",
    },
)
LABELS = Output("dseg", ".nii.gz", "A set of networks; 0 is outside them.")
LABEL_NAMES = Output("dseg", ".tsv", LABELS.description)
LABEL_DESC = {"atlas": "moranAtlas", "ward": "moranWard", "ica": "moranIca", "image": "moranImage"}
"""The ``desc`` of `LABELS` and `LABEL_NAMES` for each kind of networks."""
COMPONENTS = Output(
    "components",
    ".nii.gz",
    "Group independent components, one volume each, in the order of their labels. A value is "
    "proportional to z, by a factor that all components of a voxel share.",
    desc="moranIca",
)

REST_COMPONENTS = Output(
    "components",
    ".npz",
    "A resting scan, reduced: format_version, affine, mask, components (components, voxels) with "
    "its leading principal maps, and runs with the file names of its cleaned series.",
    desc="rest",
)
REST_SERIES = Output(
    "series",
    ".npz",
    "A resting run without drift and confounds, at unit variance in each voxel: format_version, "
    "mask, codes (volumes, voxels) to be multiplied by steps (volumes,), and each volume's index "
    "and time in volumes and times.",
    desc="rest",
)


@dataclass(frozen=True)
class SetSummary:
    """The pooled test of one set of networks. The first release's test had no excess."""

    statistic: float | None
    p: float | None
    p_published: float | None
    n_networks: int
    voxels: int
    source: str
    from_mean: bool
    shifts: int
    tested: list[str]
    learned_on: list[str]
    excess: float | None = None
    lower: float | None = None
    upper: float | None = None
    excess_of_mean: float | None = None
    parcels: int | None = None


@dataclass(frozen=True)
class Summary:
    """The sets of ``networks`` by kind, why any was ``left_out``, and the resting ``scans``."""

    left_out: dict[str, str]
    networks: dict[str, SetSummary] = field(default_factory=dict)
    resting: bool = False
    scans: int | None = None
