"""Who is in which analysis, what the maps cover, and who stands out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.derivatives import Output, Tree
from bids_spatial.derivatives.outputs import group as outputs
from bids_spatial.derivatives.outputs import networks, prediction, spatiotemporal
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Facts, Figure, Finding, Link, Panel, Section, Table
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.results import Result

MAX_SUBJECT_ROWS = 2000

_MAX_NAMED = 6


@dataclass(frozen=True, eq=False)
class StudyResult:
    """The maps that the analyses were given."""

    result: Result

    @cached_property
    def summary(self) -> outputs.StudySummary:
        """Its counts, sessions and groups."""
        return self.result.record.summary_as(outputs.StudySummary)

    @cached_property
    def brain(self) -> Brain:
        """The voxels that every map covers, to draw networks and predictions on."""
        if not self.result.has(outputs.COMPLETE):
            return self.tested_brain
        return self._load(outputs.COMPLETE)

    @cached_property
    def tested_brain(self) -> Brain:
        """The voxels that the spatio-temporal model tests."""
        return self._load(outputs.MASK)

    def _load(self, mask: Output) -> Brain:
        is_signal = self.result.record.settings["origin"] == "glm"
        background = self.result.path(outputs.BACKGROUND)
        return open_brain(self.result.path(mask), background, is_signal=is_signal)

    @property
    def quantity(self) -> str:
        """What its maps hold."""
        settings = self.result.record.settings
        if settings["origin"] == "pet":
            return "uptake"
        return {"effect": "effect", "z": "z score"}.get(settings["group_input"], "smoothed value")

    def level(self, label: str) -> str:
        """Name a session, or the contrast or cell that takes its place."""
        names = self.summary.within or [
            self.result.record.settings.get("repeated_measure", "session")
        ]
        return f"{names[0] if len(names) == 1 else 'cell'} {label}"


def linked(tree: Tree, subjects: Iterable[str]) -> list[Link | str]:
    """Make each ``sub-<label>`` lead to its report, where there is one."""
    paths = ((subject, tree.root / f"{subject}.html") for subject in subjects)
    return [Link(subject, path) if path.is_file() else subject for subject, path in paths]


def blocks(study: StudyResult, results: Sequence[Result]) -> Iterator[Block]:
    """Give the blocks that describe a study."""
    result, summary = study.result, study.summary
    table = result.table(outputs.SUBJECTS)
    yield Finding(_finding(study, table))
    sessions = zip(summary.sessions, summary.subjects_per_session, strict=True)
    in_order = ", ".join(f"{label} (n = {count:,})" for label, count in sessions)
    measure = study.level("").strip().capitalize()
    atlas = "automatic parcels" if summary.atlas == "tiles" else summary.atlas
    yield Facts(
        {
            f"{measure}s, ordered by {summary.ordered_by}": (
                in_order if len(summary.sessions) > 1 else None
            ),
            "Formula": summary.formula,
            "Covariates": words.listing(summary.covariates) or None,
            "Blocks of related subjects": f"{summary.blocks:,}" if summary.blocks else None,
            "Voxels": f"{summary.voxels:,}",
            "Covered by every map": f"{summary.complete_voxels or summary.voxels:,}",
            "Regions": f"{summary.regions:,} ({atlas})",
            "Smoothing added": f"{result.record.settings['group_fwhm']:g} mm",
        }
    )
    yield Figure(
        "Coverage and outlying subjects",
        f"A voxel is tested where {words.percent(result.record.settings.get('group_coverage', 1))} "
        "or more of the subjects have data, on those subjects. Networks, prediction and regional "
        "tests need all of them (the darkest colour). In the chart each dot is one "
        "map; one that lies far from the rest (a named diamond) may be badly aligned or scaled, "
        "but is still used.",
        partial(_panels, study, table),
    )
    details: list[Block] = [_roster(study, table, results), common.files([result])]
    yield Section("Each subject's part in the analyses", details, folded=True)


def _finding(study: StudyResult, table: pd.DataFrame) -> str:
    summary = study.summary
    text = f"The maps of {words.count(summary.subjects, 'subject')} are analysed"
    groups = table[table["status"] == "included"].groupby("group")["participant_id"].nunique()
    if len(groups):
        text += f" ({', '.join(f'{name}: {size:,}' for name, size in groups.items())})"
    if len(summary.sessions) > 1:
        text += f", in {study.level('').strip()}s {words.listing(summary.sessions)}"
    lacking = table.loc[table["status"] != "included", "participant_id"].unique()
    if len(lacking):
        return f"{text}. A map is missing or excluded for {words.listing(lacking, _MAX_NAMED)}."
    return f"{text}. Nobody was left out."


def _panels(study: StudyResult, table: pd.DataFrame) -> Iterator[Panel]:
    path = study.result.path(outputs.COVERAGE)
    brain = open_brain(path)
    yield brain.slices(
        "Coverage", 100 * brain.read(path), Scale("subjects with data (%)", 0, 100, "viridis_r")
    )
    used = table.dropna(subset=["amplitude", "correlation"])
    if len(used):
        chart = Chart(
            "Each map against the others",
            "size (root mean square)",
            "correlation with their mean",
            height=3.2,
        )
        outliers = used[used["outlier"] == 1].nsmallest(_MAX_NAMED, "correlation")
        names = outliers["participant_id"] + (" ses-" + outliers["session"]).fillna("")
        marked = dict(zip(names, outliers.index, strict=True))
        charts.points(chart, used, "amplitude", "correlation", marked)
        yield chart.finish()


def _roster(study: StudyResult, table: pd.DataFrame, results: Sequence[Result]) -> Table:
    """One row for each subject, with those who need a look at the top."""
    key = table["participant_id"]
    included = table["status"] == "included"
    label = (table["session"] + ": ").fillna("")
    notes = (label + table["reason"]).where(~included)
    notes = notes.fillna((label + "unlike the others").where(table["outlier"] == 1))
    frame = pd.DataFrame(
        {
            "Group": table["group"].groupby(key, sort=False).first(),
            "Maps": included.groupby(key, sort=False).sum(),
        }
    )
    for result in results:
        if not result.record.skipped and result.entities.items() <= study.result.entities.items():
            frame = frame.assign(**_parts(result, frame.index))
    frame["Voxels lost"] = table["voxels_lost"].groupby(key).max()
    frame["Note"] = notes.dropna().groupby(key).agg("; ".join).reindex(frame.index).fillna("")
    frame = frame.iloc[np.argsort(frame["Note"].eq("").to_numpy(), kind="stable")]
    frame.insert(0, "Subject", pd.Series(linked(study.result.tree, frame.index), frame.index))
    return Table(
        "Subjects",
        "Those with a note come first. Voxels lost is what the complete mask would gain "
        "without the subject.",
        frame if frame["Note"].any() else frame.drop(columns="Note"),
        file=study.result.path(outputs.SUBJECTS),
        max_rows=MAX_SUBJECT_ROWS,
    )


def _parts(result: Result, subjects: pd.Index) -> dict[str, Any]:
    """Say what each subject did in one analysis."""
    if result.record.step == "st":
        summary = result.record.summary_as(spatiotemporal.Summary)
        tests = {name: set(test.subjects) for name, test in summary.tests.items()}
        own = ([n for n in tests if s.removeprefix("sub-") in tests[n]] for s in subjects)
        return {"Tests": ["all" if len(n) == len(tests) else ", ".join(n) or "none" for n in own]}
    if result.record.step == "moran":
        sets = result.record.summary_as(networks.Summary).networks.values()
        roles = {subject: "tested" for each in sets for subject in each.tested}
        roles |= {subject: "learned on" for each in sets for subject in each.learned_on}
        return {"Networks": [roles.get(subject, "left out") for subject in subjects]}
    if result.record.step == prediction.STEP:
        status = result.table(prediction.SUBJECTS).set_index("participant_id")["status"]
        return {"Prediction": status.reindex(subjects).fillna("left out")}
    return {}
