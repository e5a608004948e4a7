"""Where a subject's results lie, and how far they can be relied on.

``anatomy``, for each session and space
    `UNDERLAY` and `LESION`, where the subject has them.
``laterality``, for each map
    `LATERALITY` and `LATERALITY_CURVES`, and a `LateralitySummary`.
``agreement``, for each map of several runs
    `RUN_AGREEMENT`.
``failure``
    No files. The summary's ``reason`` says why the subject's latest analysis stopped.
"""

from dataclasses import dataclass

from bids_spatial.derivatives.names import Output, statmap

FAILURE_STEP = "failure"

PLACE_COLUMNS = {
    "name": "Region at the peak, or else the nearest, or else the one with most of the cluster",
    "name_distance_mm": "From the peak to that region",
    "regions": "The regions that hold at least 5% of the cluster, with their shares",
}
LESION_COLUMN = {
    "lesion_distance_mm": "Least distance between the centres of its voxels and the lesion's"
}

UNDERLAY = statmap("anatomy", "The anatomical image that the report draws on, resampled.")
LESION = Output("mask", ".nii.gz", "The lesion, on its own grid.", desc="lesion")
LATERALITY = Output(
    "regions",
    ".tsv",
    "Laterality index of the positive values, averaged over thresholds. Left is positive.",
    desc="laterality",
    columns={
        "region": "The hemispheres without the cerebellum, a lobe, or a pair of atlas regions",
        "li": "From -1 (right) to 1 (left); n/a if neither side is activated",
        "lower": "Lower 95% limit",
        "upper": "Upper 95% limit",
        "li_published": "The index of plain z, whatever the noise of each side",
        "left": "Activated voxels on the left",
        "right": "Activated voxels on the right",
    },
)
LATERALITY_CURVES = Output(
    "curves",
    ".tsv",
    "The laterality index at each threshold.",
    desc="laterality",
    columns={
        "region": "As in the table of indices",
        "threshold": "In the units of the map",
        "li": "(L - R)/(L + R) of the summed values above it",
        "voxels": "How many lie above it",
    },
)
RUN_AGREEMENT = Output(
    "agreement",
    ".tsv",
    "Each run's map against the mean of the other runs.",
    desc="runs",
    columns={
        "run": "The run",
        "correlation": "With the other runs over the whole mask, after a 6 mm Gaussian",
        "same_sign": "Share of the other runs' strongest 1% of voxels where it has their sign",
        "mean_active": "Its mean in the pooled map's active voxels, with the sign of their class",
        "weighted_sign": "As same_sign, with each voxel weighted by its square in the other runs",
    },
)


@dataclass(frozen=True)
class LateralitySummary:
    """The ``reason`` why there are no tables; or the ``atlas`` of the lobes, and the ``null``."""

    reason: str | None
    atlas: str | None = None
    null: str | None = None


@dataclass(frozen=True)
class FailureSummary:
    """Why the subject's latest analysis stopped."""

    reason: str
