"""What the group level writes beside its analyses: the study, and what became of each analysis."""

from dataclasses import dataclass

from bids_spatial.derivatives.names import Output, statmap

STUDY_STEP = "study"
"""One for each study, with a `StudySummary`."""
STATUS_STEP = "analyses"
"""One for the latest command, without entities."""

MASK = Output("mask", ".nii.gz", "Voxels that enough subjects cover, which st tests", desc="group")
COMPLETE = Output(
    "mask", ".nii.gz", "Voxels that every map covers, which moran and bspm use", desc="complete"
)
COVERAGE = statmap("coverage", "Share of subjects with data in all their maps", desc="group")
BACKGROUND = statmap(
    "background", "Mean BOLD of a few subjects, or else the maps' root mean square", desc="group"
)
REGIONS = Output("dseg", ".nii.gz", "Regions that the group analyses use", desc="regions")
REGION_NAMES = Output(
    "dseg",
    ".tsv",
    "Regions that the group analyses use",
    desc="regions",
    columns={
        "index": "Value in the label image",
        "name": "The atlas's name for the region, or the number of an automatic parcel",
        "voxels": "Voxels within the group mask; 0 for a region outside it or lost in resampling",
        "source": "atlas, or tile for an automatic parcel of voxels that no atlas names",
        "anatomy": "For an automatic parcel, the anatomical regions that it lies in",
    },
)
SUBJECTS = Output(
    "subjects",
    ".tsv",
    "One row for each subject and session, whether used or not",
    desc="group",
    columns={
        "participant_id": "Subject",
        "session": "Session; or the contrast, or the cell of a formula, that takes its place",
        "group": "Value of the group column",
        "status": "included; excluded, if there is a map but a value is missing; or absent",
        "reason": "Why the map is not included",
        "voxels": "Voxels with data in all the subject's maps",
        "voxels_lost": "Voxels that the complete mask would gain without this subject",
        "amplitude": "Root mean square of the map within the mask",
        "correlation": "Spatial correlation with the mean of the other subjects' maps",
        "outlier": "1 where the amplitude or the correlation is far out; the map is still used",
    },
)
ANALYSES = Output(
    "analyses",
    ".tsv",
    "What became of each analysis in the latest command",
    desc="group",
    columns={
        "name": "Entities of the data",
        "analysis": "st, moran or bspm",
        "status": "done, skipped or failed",
        "reason": "Why it was skipped, or how it failed",
    },
)


@dataclass(frozen=True)
class StudySummary:
    """Who is in a study, and what its maps cover. Records of the first release lack the last few.

    Attributes
    ----------
    groups : the size of each
    within : the factors whose levels are crossed in the ``sessions``
    covariates : whether each is ``numeric`` or ``categorical``
    voxels, complete_voxels : how many are tested, and how many of those every map covers
    atlas, named_by : where the regions come from, and where the names of clusters do
    """

    subjects: int
    sessions: tuple[str, ...]
    subjects_per_session: list[int]
    ordered_by: str
    groups: dict[str, int] | None
    covariates: dict[str, str]
    exclusions: list[str]
    outliers: list[str]
    voxels: int
    regions: int
    atlas: str
    share_in_atlas: float
    complete_voxels: int | None = None
    blocks: int | None = None
    named_by: str | None = None
    measure: str | None = None
    units: str | None = None
    formula: str | None = None
    within: tuple[str, ...] = ()


@dataclass(frozen=True)
class Fate:
    """One row of `ANALYSES`."""

    name: str
    analysis: str
    status: str
    reason: str | None


@dataclass(frozen=True)
class StatusSummary:
    """What became of the analyses of the latest command."""

    analyses: list[Fate]
