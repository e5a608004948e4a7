"""Options of the activation map, the smoothers and the decision rules."""

from dataclasses import dataclass
from typing import Any

from bids_spatial.errors import UsageError
from bids_spatial.options.fields import OptionGroup, option
from bids_spatial.smoothers import SMOOTHERS


@dataclass(frozen=True)
class SmoothingOptions(OptionGroup):
    title = "Activation, smoothing and classification"

    activation_fdr: float = option(
        0.05,
        "false discovery rate of each subject's activation map",
        metavar="Q",
        above=0,
        below=1,
    )
    smoother: tuple[str, ...] = option(
        ("cwas",),
        f"smoothers to run beside the activation map: {', '.join(SMOOTHERS)}; or none. cwas is "
        "conditionally weighted adaptive smoothing",
        choices=(*SMOOTHERS, "none"),
        metavar="NAME",
        common=True,
    )
    smoother_chains: int = option(2, "chains of each sampler", minimum=2)
    smoother_burn_in: int | None = option(
        None, "sweeps to discard from each chain (default: the model's own)", minimum=0
    )
    smoother_sweeps: int | None = option(
        None, "sweeps to keep from each chain (default: until the error is small)", minimum=1
    )
    loss_k1: float = option(12.0, "loss of missing an active voxel", minimum=0)
    loss_k2: float = option(1.0, "loss of flagging a null voxel", minimum=0)
    loss_t: float = option(1.0, "loss of flagging any voxel", minimum=0)
    loss_quantile: float = option(
        1.0, "quantile of the scores that the published rule compares with", above=0, maximum=1
    )
    cwas_prior: tuple[float, ...] = option(
        (2.0, 2.0), "the two Beta shapes of CWAS's weights; 1 3 smooths more", above=0.5
    )
    cwas_weight_sd: float | None = option(
        None, "tie neighbouring CWAS weights, with this sd for their difference", above=0
    )
    gaussian_fwhm: float = option(6.0, "width of the gaussian smoother", metavar="MM", above=0)
    noise_variance: float | None = option(
        None,
        "fix the noise variance, in smoothers that have only one; 1 suits z maps "
        "(default: estimated)",
        metavar="VARIANCE",
        above=0,
    )
    joint_over: str = option(
        "runs",
        "which of a subject's maps the smoothers of several maps fit together",
        choices=("runs", "contrasts", "tasks"),
    )
    coarse_acq: str | None = option(
        None,
        "acq label of svc's coarse acquisition (default: the one with the larger voxels)",
        metavar="LABEL",
    )
    rh_lambda2_limit: float = option(
        0.1, "limit on the roughness of RH's noise variance; 1e9 lifts it, as published", above=0
    )
    laplace_potential: str = option(
        "absolute",
        "cost of a difference between neighbours",
        choices=("absolute", "huber", "geman"),
    )
    laplace_strength: float = option(1.0, "weight of that cost; more smooths more", above=0)
    laplace_width: float = option(1.0, "unit of those differences, in noise sd", above=0)
    laplace_null_share: float | None = option(
        None, "use the atomic prior, with this weight on exact zeros, such as 0.5", above=0, below=1
    )
    laplace_active_sd: float = option(
        4.0, "the atomic prior's sd for values other than zero, in noise sd", above=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if "none" in self.smoother and self.methods:
            raise UsageError("--smoother none cannot be combined with a smoother")
        if len(self.cwas_prior) != 2:
            raise UsageError("--cwas-prior takes two numbers, such as 2 2")

    @property
    def methods(self) -> tuple[str, ...]:
        """The chosen smoothers, each once."""
        return tuple(name for name in dict.fromkeys(self.smoother) if name != "none")

    @property
    def needs_runs(self) -> bool:
        """Whether a chosen smoother works on the maps of single runs."""
        joint = any(SMOOTHERS[name].takes == "maps" for name in self.methods)
        return joint and self.joint_over == "runs"

    @property
    def needs_residuals(self) -> bool:
        """Whether a chosen smoother fits its noise to first-level residuals."""
        return any(SMOOTHERS[name].needs_residuals for name in self.methods)

    def with_prefix(self, prefix: str) -> dict[str, Any]:
        """Give the values of the flags ``--<prefix>-*``, by the rest of their names."""
        start = f"{prefix}_"
        return {
            key.removeprefix(start): v for key, v in vars(self).items() if key.startswith(start)
        }
