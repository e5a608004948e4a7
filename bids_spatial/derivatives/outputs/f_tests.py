"""What the step ``ftest`` writes, for one F contrast.

The maps have no sign. Their ``desc`` keeps the smoothers and the group level from reading them.
"""

from dataclasses import dataclass

from bids_spatial.derivatives.names import statmap
from bids_spatial.derivatives.outputs import activation

F = statmap("F", "F statistic of the contrast, with no smoothing added.", desc="ftest")
Z = statmap("z", "The z, never negative, whose two-sided p is that of F.", desc="ftest")
Q = statmap("qfdr", "Lowest false discovery rate at which it is found.", desc="ftest")
P_FWE = activation.P_FWE.with_desc("ftest")
EFFECTS = statmap("effects", "Estimate of each row of the contrast, a volume each.", desc="ftest")
VARIANCES = statmap("variances", "Variance of each of those estimates.", desc="ftest")
CLUSTERS = activation.CLUSTERS.with_desc("ftest")


@dataclass(frozen=True)
class Peak:
    """The estimate of each row and its standard error, at the place where F is largest."""

    effect: list[float | None]
    se: list[float | None]
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class FSummary:
    """``rows`` has each row's weights, and ``delays`` its seconds in a finite impulse response."""

    rows: list[dict[str, float]]
    delays: list[float] | None
    runs_used: list[str]
    runs_left_out: list[str]
    dof: tuple[int, int]
    fdr: float
    significant: int
    peak: Peak
    named_by: str | None = None
