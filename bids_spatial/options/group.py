"""Options that say what the group level compares."""

from dataclasses import dataclass
from pathlib import Path

from bids_spatial.errors import UsageError
from bids_spatial.options.fields import OptionGroup, option

ANALYSES = ("st", "moran", "bspm")


@dataclass(frozen=True)
class GroupOptions(OptionGroup):
    title = "Regions and group design"

    analyses: tuple[str, ...] = option(
        (),
        "group analyses to run: st tests effects, moran tests networks, and bspm predicts "
        "follow-up scans (default: all that the data support)",
        choices=ANALYSES,
        common=True,
    )
    atlas: str | None = option(
        None,
        "a label image, with names in the .tsv beside it, or a TemplateFlow atlas such as "
        "Schaefer2018:100Parcels7Networks (default: an automatic parcellation)",
        common=True,
    )
    group_column: str | None = option(
        None, "column of participants.tsv that holds the groups", metavar="NAME", common=True
    )
    covariates: tuple[str, ...] = option(
        (),
        "columns of participants.tsv or sessions.tsv to adjust for and test",
        metavar="NAME",
        common=True,
    )
    formula: str | None = option(
        None,
        "the design, as in 'arm * session * contrast + C(site)'. Its names are columns of the "
        "subjects' tables, or session, task and contrast. Each term is tested",
        metavar="TEXT",
        common=True,
    )
    factors_table: Path | None = option(
        None, "table that gives each contrast its levels of further factors, for --formula"
    )
    adjust: tuple[str, ...] = option(
        (), "columns to adjust every test for, without testing them", metavar="NAME", common=True
    )
    block_column: str | None = option(
        None,
        "column of participants.tsv that names families or other blocks of related subjects",
        metavar="NAME",
    )
    time_column: str | None = option(
        None,
        "column of sessions.tsv with the time of each visit, for slopes (default: acq_time in "
        "years, if every visit has one; else even steps)",
        metavar="NAME",
    )
    repeated_measure: str = option(
        "session", "what is compared within subjects", choices=("session", "contrast")
    )
    session_order: tuple[str, ...] = option(
        (),
        "sessions from first to last, or the contrasts to compare with --repeated-measure "
        "contrast (default: by acq_time in sessions.tsv, else by name)",
        metavar="LABEL",
        parse=lambda word: word.removeprefix("ses-").removeprefix("contrast-"),
    )
    group_input: str = option(
        "effect",
        "maps to analyse: effect, or a smoother such as cwas for its posterior means",
        metavar="NAME",
    )
    group_fwhm: float | None = option(
        None,
        "Gaussian smoothing before the group models (default: 6 for effects from this app's GLM, "
        "0 for imported maps, PET and a smoother's means)",
        metavar="MM",
        minimum=0,
        maximum=50,
    )
    group_mask: Path | None = option(
        None, "image that limits the group analyses (default: all voxels with enough coverage)"
    )
    group_coverage: float = option(
        0.8,
        "share of subjects who must have data for st to test a voxel; moran and bspm need all",
        metavar="SHARE",
        minimum=0.5,
        maximum=1,
    )

    @property
    def columns(self) -> list[str]:
        """The columns of the subjects' tables that are asked for, beside those of a formula."""
        named = (
            self.group_column,
            *self.covariates,
            *self.adjust,
            self.block_column,
            self.time_column,
        )
        return list(filter(None, named))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time_column and self.repeated_measure != "session":
            raise UsageError("--time-column needs sessions as the --repeated-measure")
        if self.factors_table and self.formula is None:
            raise UsageError("--factors-table needs a --formula that names its columns")
        if self.time_column and self.formula is not None:
            raise UsageError(
                f"Leave out --time-column, and name {self.time_column} in the --formula"
            )
        columns = (*self.covariates, *filter(None, [self.group_column]))
        for flags, words in (
            ("--adjust", self.adjust),
            ("--session-order", self.session_order),
            ("--covariates and --group-column", columns),
        ):
            for word in words:
                if words.count(word) > 1:
                    raise UsageError(f"{word} is given twice in {flags}; give it once")
