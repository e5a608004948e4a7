"""One subject's result, for each map that has a null at zero.

``null``
    `SCORE`, `Q`, `P_FWE` and `PROBABILITY`. Their sidecars' ``Null`` is ``measured``, from the
    residuals, or ``approximate``, from the map alone.
``activation``
    `CLASSES` with its look-up table, `CLUSTERS`, and an `ActivationSummary`.
"""

from dataclasses import dataclass

from bids_spatial.derivatives.names import Output, statmap
from bids_spatial.derivatives.outputs import smoothing

_DESC = "activation"

SCORE = statmap(
    "score",
    "z, less shared noise, plus the support of the surroundings. It is no z score.",
    desc=_DESC,
)
Q = statmap("qfdr", "Lowest two-sided false discovery rate at which it is found.", desc=_DESC)
P_FWE = statmap("pfwe", "Two-sided p, corrected for the family-wise error.", desc=_DESC)
PROBABILITY = smoothing.PROBABILITY.with_desc(_DESC)
NULL_SAMPLE = Output(
    "nulls", ".npz", "Some measured null maps: (maps, voxels) z, in units of step.", desc=_DESC
)
CLASSES = Output("dseg", ".nii.gz", "Active voxels at the false discovery rate.", desc=_DESC)
CLUSTERS = Output(
    "clusters",
    ".tsv",
    "Face-connected clusters of active voxels, the largest first.",
    desc=_DESC,
    columns={
        **smoothing.CLUSTERS.columns,
        "peak": "First-level z, F or effect of the largest magnitude",
        "q": "Lowest q of its voxels",
        "p_fwe": "Lowest family-wise p of its voxels",
    },
)


@dataclass(frozen=True)
class ActivationSummary:
    """The kind of ``null``, counts of voxels, and the atlas that the clusters are ``named_by``."""

    null: str
    activated: int
    deactivated: int
    familywise: int
    named_by: str | None = None
