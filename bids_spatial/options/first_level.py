"""Options of the first-level GLM."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_spatial.errors import UsageError
from bids_spatial.options.fields import OptionGroup, option

HRFS = tuple(
    shape + terms
    for shape in ("glover", "spm")
    for terms in ("", "+derivative", "+derivative+dispersion")
)

_MAX_DELAY = 60.0  # seconds; more is a mistake of units


def _delay(word: str) -> str:
    """Spell a delay in one way, so that equal delays are equal settings."""
    if word.lower() == "auto":
        return "auto"
    with suppress(ValueError):
        if abs(seconds := float(word)) <= _MAX_DELAY:
            return f"{seconds + 0:g}"
    raise ValueError(f"give auto, or seconds from -{_MAX_DELAY:g} to {_MAX_DELAY:g}")


@dataclass(frozen=True)
class FirstLevelOptions(OptionGroup):
    title = "First-level model"

    contrast: tuple[str, ...] = option(
        (),
        "contrasts such as 'faces=face - house'; repeatable (default: each condition against "
        "baseline). Among existing first-level maps, a NAME alone selects",
        metavar="NAME=EXPR",
        common=True,
    )
    f_contrast: tuple[str, ...] = option(
        (),
        "F tests, with rows separated by semicolons, such as 'any=face; house'; repeatable",
        metavar="NAME=ROWS",
    )
    model: Path | None = option(
        None, "BIDS Stats Model whose run-level node gives the design and the contrasts"
    )
    condition_column: str = option(
        "trial_type", "column of the events that names the conditions", metavar="NAME"
    )
    ignore_conditions: tuple[str, ...] = option(
        (), "conditions to leave out of the design", metavar="NAME"
    )
    modulator: tuple[str, ...] = option(
        (),
        "columns of the events to add, centred, as regressors named CONDITION_x_COLUMN",
        metavar="[CONDITION:]COLUMN",
    )
    hrf: str = option(
        "glover",
        "haemodynamic response, and the derivatives that go with it; or a finite impulse response",
        choices=(*HRFS, "fir"),
        parse=lambda word: word.replace(" ", "").lower(),
    )
    fir_delays: tuple[int, ...] = option(
        (),
        "delays of --hrf fir, in volumes (default: from 0, for 20 s)",
        minimum=0,
        maximum=1000,
    )
    response_delay: str = option(
        "auto",
        "seconds by which the responses come later than the events say; auto fits that to each "
        "run, and to regions that respond late, unless there is a --model or --hrf fir",
        metavar="SECONDS",
        parse=_delay,
    )
    slice_time_ref: float | None = option(
        None,
        "time that each volume stands for, as a fraction of the repetition time, where the sidecar "
        "has no StartTime (default: the middle slice if fMRIPrep corrected slice timing, else 0)",
        metavar="FRACTION",
        minimum=0,
        maximum=1,
    )
    high_pass: float | None = option(
        None,
        "cutoff of the cosine drift model; 0 for none (default: 0.01, unless cosine columns are "
        "among the confounds)",
        metavar="HZ",
        minimum=0,
        below=1,
    )
    confounds: tuple[str, ...] = option(
        (),
        "strategies (none, motion, motion12, motion24, wm_csf, global, cosine, acompcor, tcompcor, "
        "simple, scrubbing, compcor), column names, or patterns such as 'a_comp_cor_0*' "
        "(default: motion, where there is a table of it)",
        metavar="NAME",
        common=True,
    )
    compcor_components: int = option(6, "CompCor components to use", minimum=1)
    fd_threshold: float | None = option(
        None,
        "leave out volumes with a larger framewise displacement (default: 0.9 in task runs, unless "
        "there is a --model; a large value keeps every volume)",
        metavar="MM",
        above=0,
    )
    dvars_threshold: float | None = option(
        None, "leave out volumes with a larger standardised DVARS", metavar="X", above=0
    )
    dummy_scans: int | None = option(
        None,
        "volumes to leave out at the start of each run (default: those that the confounds mark "
        "as non-steady-state)",
        minimum=0,
    )
    noise_model: str = option(
        "arp",
        "temporal model of the noise: autoregressive over 24 s and corrected for bias, nilearn's "
        "AR(1), or white",
        choices=("arp", "ar1", "ols"),
    )
    signal_scaling: str = option(
        "percent",
        "effects in percent of each voxel's mean, or in the data's units",
        choices=("percent", "none"),
    )
    mask: Path | None = option(None, "image to use in place of each scan's own brain mask")
    rest_task: tuple[str, ...] = option(
        (),
        "tasks that are resting state, besides those whose label starts with rest",
        metavar="LABEL",
        parse=lambda word: word.removeprefix("task-"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fir_delays and self.hrf != "fir":
            raise UsageError("--fir-delays needs --hrf fir")

    @property
    def fits_timing(self) -> bool:
        """Whether the timing is estimated. A Stats Model and an FIR are taken as written."""
        return self.response_delay == "auto" and not self.model and self.hrf != "fir"

    @property
    def scrubs_gross_motion(self) -> bool:
        """Whether task runs lose their worst volumes, as they do unless a choice has been made."""
        return not (self.fd_threshold or self.model or "scrubbing" in self.confounds)

    @property
    def stated_delay(self) -> float:
        """The seconds to add to every onset."""
        return 0.0 if self.response_delay == "auto" else float(self.response_delay)

    def settings(self) -> dict[str, Any]:
        """Leave out the options that older trees lack, unless they bear on every result."""
        values = super().settings()
        unset = (name for name in ("fir_delays", "slice_time_ref") if values[name] in (None, ()))
        left_out = {"f_contrast", *unset}
        if not (self.fits_timing or self.stated_delay):
            left_out.add("response_delay")
        return {name: value for name, value in values.items() if name not in left_out}
