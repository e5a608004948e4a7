"""Options of the spatio-temporal model and its tests."""

from dataclasses import dataclass
from math import isfinite
from pathlib import PurePath
from typing import Any

from bids_spatial.entities import as_label
from bids_spatial.errors import UsageError
from bids_spatial.options.fields import OptionGroup, option

Weights = tuple[float, ...]


def parse_test(text: str) -> tuple[str, Weights, Weights | None]:
    """Split ``NAME=SESSIONS[:GROUPS]`` into a file label and the two lists of weights."""
    name, _, rest = text.partition("=")
    try:
        lists = [tuple(float(word) for word in part.split(",")) for part in rest.split(":")]
    except ValueError:
        lists = []
    usable = all(any(weights) and all(map(isfinite, weights)) for weights in lists)
    if not (as_label(name) and usable and len(lists) in (1, 2)):
        raise UsageError(
            f"--st-test {text!r} needs a name and weights that are not all zero: one for each "
            "session, as in late=0,-1,1, or for the groups too, as in late=0,-1,1:-1,1"
        )
    return as_label(name), lists[0], lists[1] if len(lists) == 2 else None


@dataclass(frozen=True)
class SpatiotemporalOptions(OptionGroup):
    title = "Spatio-temporal model"

    st_estimator: str = option(
        "reml", "how the covariance is estimated; the paper uses ml", choices=("reml", "ml")
    )
    tests: tuple[str, ...] = option(
        (),
        "the tests to run, by the labels that --dry-run lists (default: all of the design)",
        metavar="LABEL",
    )
    conjunction: tuple[str, ...] = option(
        (),
        "a further test of where each of several tests finds an effect",
        metavar="NAME=LABEL,LABEL",
    )
    roi: tuple[str, ...] = option(
        (),
        "regions of interest, each a mask image, a region of the atlas, or x,y,z,radius in mm",
        metavar="NAME=SPEC",
        common=True,
    )
    st_test: tuple[str, ...] = option(
        (),
        "a further test, with a weight for each session and, after a colon, for each group, "
        "as in late=0,-1,1:-1,1",
        metavar="NAME=WEIGHTS",
    )
    st_interactions: tuple[str, ...] = option(
        (), "covariates whose effect is also compared between the groups", metavar="NAME"
    )
    st_alternative: str = option(
        "two-sided", "the effects to look for", choices=("two-sided", "greater", "less")
    )
    st_permutations: int = option(5000, "sign flips for each test", metavar="N", minimum=19)
    st_resampling: str = option(
        "auto",
        "how null distributions are made; auto is flips of a statistic corrected for skew",
        choices=("auto", "flips", "bootstrap"),
    )
    st_cluster_p: float = option(
        0.001, "voxel-level p at which clusters form", metavar="P", above=0, maximum=0.1
    )
    st_prior_df: float = option(
        15.0,
        "degrees of freedom that the surrounding variance adds to a voxel's; 0 gives the plain t",
        metavar="DF",
        minimum=0,
    )
    st_bootstrap: int = option(
        200, "resamples for the standard errors of the correlations", metavar="N", minimum=2
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for text in self.st_test:
            parse_test(text)
        _ = self.conjunctions, self.rois

    @property
    def conjunctions(self) -> dict[str, list[str]]:
        """The labels that each conjunction joins."""
        named = _named("--conjunction", self.conjunction, "both=change,interaction")
        return {name: [word.strip() for word in text.split(",")] for name, text in named.items()}

    @property
    def rois(self) -> dict[str, str]:
        """Each region of interest as it was written, by its name."""
        return _named("--roi", self.roi, "hand=-38,-22,56,8")

    def settings(self) -> dict[str, Any]:
        """Give the values for a sidecar, with images by their names."""
        rois = [f"{name}={PurePath(text).name}" for name, text in self.rois.items()]
        return super().settings() | {"roi": rois}


def _named(flag: str, words: tuple[str, ...], example: str) -> dict[str, str]:
    named: dict[str, str] = {}
    for word in words:
        name, _, text = map(str.strip, word.partition("="))
        if not (name and text) or name in named:
            raise UsageError(
                f"{flag} {word!r} needs a name of its own and a value, as in {example}"
            )
        named[name] = text
    return named
