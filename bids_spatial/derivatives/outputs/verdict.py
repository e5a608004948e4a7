"""How far a subject's scan can be relied on, and the evidence that a reader can look at.

``verdict``, for each scan
    No files. The summary is a `Verdict`, and each of its concerns is also a warning.
``courses``, for each map that was fitted here and has findings
    `COURSES`.
"""

from dataclasses import dataclass
from typing import Literal

from bids_spatial.derivatives.names import Output

COURSES = Output(
    "timeseries",
    ".tsv",
    "The time courses of the largest clusters beside the model, a row for each fitted volume.",
    desc="clusters",
    columns={
        "cluster": "As in the table of clusters",
        "run": "The run's place among those of the scan, from 1",
        "time": "Seconds, on the clock of the events",
        "signal": "Mean of the active voxels near the peak, without confounds and drift",
        "model": "The fitted response to all conditions, at the delay that was used there",
    },
)


@dataclass(frozen=True)
class Check:
    """One ``topic`` of a verdict: motion, signal, timing or agreement between runs.

    It is ``usual``; ``adjusted``, where the model has made up for something unusual; a
    ``concern``; or ``unknown``, where the input does not show it. The ``text`` says why.
    """

    topic: str
    result: Literal["usual", "adjusted", "concern", "unknown"]
    text: str


@dataclass(frozen=True)
class Verdict:
    """The checks of one scan, and a ``text`` that sums them up."""

    checks: list[Check]
    text: str

    @property
    def has_concern(self) -> bool:
        """Whether the results should be checked before they are relied on."""
        return any(check.result == "concern" for check in self.checks)
