"""What the participant level writes before any smoothing.

The steps, by the name in their records:

``glm``
    One for each task of a session: `DESIGN` and `MOTION` for each run, `TSNR` and `BACKGROUND`,
    and `DELAY` if the timing was fitted.
``contrast``, ``import``, ``pet``
    One for each map: `EFFECT`, `VARIANCE` and `Z`, or those that the input has, and `MASK`.
``regions``
    One for each map: `REGIONS`.
``runs``, ``residuals``
    `RUN_Z` or `RUN_EFFECT`, and `RESIDUALS`, where a smoother needs them.

The sidecar of an effect map gives its ``Origin`` (``glm``, ``imported`` or ``pet``) and ``Units``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bids_spatial.derivatives.names import Output, statmap
from bids_spatial.entities import Entities

EFFECT = statmap("effect", "Estimate of the contrast, or PET uptake; zero outside the mask.")
VARIANCE = statmap("variance", "Variance of the estimate of the contrast.")
Z = statmap("z", "z score of the contrast, to which this app adds no smoothing.")
MASK = Output("mask", ".nii.gz", "The voxels in which the maps hold values.", desc="brain")

TSNR = statmap("tsnr", "Mean over standard deviation of the volumes used, averaged over runs.")
BACKGROUND = statmap("background", "Mean BOLD image, within the mask.")
DELAY = statmap(
    "delay",
    "Seconds by which the fitted response is later than the events say, averaged over runs. It is "
    "each run's shift, except around clear responses that need a delay of their own.",
)
DESIGN = Output(
    "design",
    ".tsv",
    "Design matrix, a row for every volume. ExcludedVolumes were not fitted. The conditions have "
    "been moved by ResponseDelay seconds.",
)
MOTION = Output(
    "traces",
    ".tsv",
    "Head motion and exclusions, a row for every volume. Only the known columns are there.",
    desc="motion",
    columns={
        "time": "Seconds, on the clock of the events",
        **{f"trans_{axis}": f"Translation along {axis}, in mm" for axis in "xyz"},
        **{f"rot_{axis}": f"Rotation about {axis}, in radians" for axis in "xyz"},
        "framewise_displacement": "Movement since the volume before, in mm",
        "std_dvars": "Standardised DVARS",
        "dummy": "1 where the volume was left out as not yet in the steady state",
        "scrubbed": "1 where the volume was left out by scrubbing",
    },
)
REGIONS = Output(
    "regions",
    ".tsv",
    "Means of the first-level maps in each region.",
    desc="firstlevel",
    columns={
        "region": "Label of the region",
        "name": "Name of the region",
        "voxels": "Voxels of the region in the mask",
        "effect": "Mean effect; n/a for a region of fewer than 20 voxels",
        "z": "Mean z score; n/a likewise",
    },
)

RUN_Z = statmap("z", "z score of the contrast in one run.", desc="run")
RUN_EFFECT = statmap("effect", "Estimate of the contrast in one run.", desc="run")
RESIDUALS = Output(
    "residuals",
    ".npz",
    "residuals: (volumes, voxels) whitened residuals of variance 1, from evenly spread volumes.",
)


@dataclass(frozen=True)
class RunTiming:
    """A run's fitted timing, as in `models.glm.timing.Timing`.

    ``local_voxels`` counts the elements with a delay of their own, and ``local_delays`` lists
    those that occur. All times are seconds later than the events say.
    """

    shift: float
    responds: bool
    rival: float | None
    in_doubt: bool
    local_voxels: int
    local_delays: list[float]


@dataclass(frozen=True)
class RunSummary:
    """One fitted run. ``autocorrelation`` has the curves of `models.glm.fit.RunFit`."""

    name: str
    entities: Entities
    repetition_time: float
    start_time: float
    volumes: int
    dummy_volumes: int
    scrubbed_volumes: int
    conditions: list[str]
    confounds: list[str]
    drift: str
    drift_terms: int
    dof: int
    mean_fd_mm: float | None
    max_fd_mm: float | None
    median_tsnr: float | None
    median_autocorrelation: float | None
    fwhm_mm: list[float | None]
    autocorrelation: dict[str, list[float | None]] | None = None
    low_pass_hz: float | None = None
    timing: RunTiming | None = None


@dataclass(frozen=True)
class ScanSummary:
    """Of the step ``glm``. The ``mask`` came from a ``file``, or is the ``valid voxels``.

    ``gross_motion_mm`` is the default limit of framewise displacement, if that applied.
    """

    runs: list[RunSummary]
    conditions: tuple[str, ...]
    voxels: int
    mask: str
    median_tsnr: float | None
    fwhm_mm: list[float | None]
    gross_motion_mm: float | None = None


@dataclass(frozen=True)
class MapSummary:
    """Of the steps ``contrast``, ``import`` and ``pet``, each of which fills in what it knows.

    ``pooling`` says how imported runs were weighted, and ``spans`` which seconds PET covers.
    """

    voxels: int
    runs_used: list[str] = field(default_factory=list)
    runs_left_out: list[str] = field(default_factory=list)
    weights: Mapping[str, float] | None = None
    dof: float | None = None
    pooling: str | None = None
    spans: Any = None


@dataclass(frozen=True)
class RestingRun:
    """One cleaned run."""

    name: str
    volumes: int
    volumes_used: int
    regressors: tuple[str, ...]


@dataclass(frozen=True)
class RestSummary:
    """Of the step ``rest``, whose files are declared with the networks that are found in them."""

    runs: list[RestingRun]
    voxels: int
    components: int
    variance_kept: float | None
