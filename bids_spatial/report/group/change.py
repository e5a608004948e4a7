"""Who changed more than expected, and how reliable the maps are."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import prediction as outputs
from bids_spatial.entities import Entities
from bids_spatial.report import places, words
from bids_spatial.report.blocks import Block, Figure, Finding, Panel, Rank, Section, Table, Text
from bids_spatial.report.figures.drawing import BLUE, RED
from bids_spatial.report.figures.scales import Key, Scale
from bids_spatial.report.figures.slices import only
from bids_spatial.report.group.sample import StudyResult
from bids_spatial.report.results import Result

_MAX_FIGURES, _MAX_LISTED = 4, 50
_FAIR_ICC = 0.4  # Cicchetti (1994)
_CLUSTERS = {
    "subject": "Subject", "direction": "Follow-up is", "name": "Region", "voxels": "Voxels",
    "peak": "Peak (sd)", "p_fwe": "Family-wise p", "x": "x", "y": "y", "z": "z",
}  # fmt: skip
_REGIONS = {
    "group": "Group", "name": "Region", "voxels": "Voxels", "icc": "ICC(3,1)",
    "lower": "Lower limit", "upper": "Upper limit", "agreement": "ICC(2,1)",
    "median_voxel_icc": "Median voxel",
}  # fmt: skip


def change(
    result: Result, study: StudyResult, subjects: pd.DataFrame, files: Mapping[str, Entities]
) -> Iterator[Block]:
    """Give the tests of the ``subjects`` who have one; ``files`` has their maps' entities."""
    alpha = 1 - result.record.summary_as(outputs.Summary).level
    reference = int(subjects["reference_subjects"].min())
    flagged = subjects[subjects["clusters"] > 0].sort_values("p_fwe")["participant_id"].tolist()
    yield Finding(
        f"{len(flagged) or 'None'} of {words.count(len(subjects), 'subject')} changed more than "
        f"expected somewhere (family-wise p at most {alpha:.2g})"
        f"{': ' + words.listing(flagged) if flagged else ''}. Chance alone would flag about "
        f"{alpha * len(subjects):.1f}."
    )
    yield Text(
        f"Each follow-up is compared with the prediction errors of at least {reference} other "
        "subjects, so a change that they share counts as expected. An artefact looks like a "
        "change: inspect both scans. A subject who is not flagged may still have changed."
    )
    if alpha < 1 / (reference + 1):
        yield Text(
            f"By rank alone, {reference} subjects cannot give a p below {1 / (reference + 1):.2g}. "
            "Smaller ones assume a log-normal tail, so take them as approximate. With under ten "
            "such subjects, even a large change may be missed.",
            "note",
        )
    if noisy := subjects[subjects["p_noise"] <= alpha]["participant_id"].tolist():
        yield Text(
            f"The errors of {words.listing(noisy)} are unusually large throughout. That may be a "
            "noisy scan or a diffuse change. The test allows for it, and so finds less in them.",
            "note",
        )
    if not flagged:
        return
    tables = {s: result.table(outputs.CLUSTERS, **files[s]) for s in flagged[:_MAX_LISTED]}
    for subject in flagged[:_MAX_FIGURES]:
        yield Figure(
            f"Unexpected change in {subject}",
            "Observed less predicted, and the flagged voxels, seen through the whole brain.",
            partial(_change_maps, result, study, dict(files[subject]), tables[subject]),
            Rank.MAIN if subject == flagged[0] else Rank.SUPPORTING,
        )
    yield Table(
        "Clusters of unexpected change",
        "The three largest of each subject; all are in the subject's folder. The peak is in "
        "standard deviations of left-out subjects' errors.",
        pd.concat(
            [places.for_table(table.head(3)).assign(subject=name) for name, table in tables.items()]
        ),
        _CLUSTERS,
    )


def flagged_panel(result: Result, study: StudyResult, entities: dict[str, str]) -> Panel:
    """Project one subject's flagged voxels."""
    p = study.brain.read(result.path(outputs.P_FWE, **entities))
    side = np.sign(_error(result, study, entities))
    key = Key({1: ("higher than expected", RED), -1: ("lower than expected", BLUE)})
    shown = only(side, p <= 1 - result.record.summary_as(outputs.Summary).level)
    return study.brain.projections("Unexpected change", shown, key)


def _error(result: Result, study: StudyResult, entities: dict[str, str]) -> np.ndarray:
    observed, predicted = (
        study.brain.read(result.path(output, **entities))
        for output in (outputs.OBSERVED, outputs.MEAN)
    )
    return observed - predicted


def _change_maps(
    result: Result, study: StudyResult, entities: dict[str, str], clusters: pd.DataFrame
) -> Iterator[Panel]:
    error = _error(result, study, entities)
    brain = study.brain.through(clusters[["x", "y", "z"]].to_numpy())
    yield brain.slices("Error", error, Scale.signed("observed minus predicted", error))
    yield flagged_panel(result, study, entities)


def reliability(result: Result, study: StudyResult) -> Iterator[Block]:
    """Give each group's map of the intraclass correlation, and the regions' table."""
    summary = result.record.summary_as(outputs.Summary)
    for model in summary.models:
        whose = "" if model.group is None else f" in group {model.group}"
        is_poor = (model.median_icc or 0) < _FAIR_ICC
        poor = " That is poor: a baseline says little about one person's follow-up."
        yield Text(
            f"The median voxel's intraclass correlation{whose} is "
            f"{words.number(model.median_icc)}.{poor * is_poor}"
        )
    yield Figure(
        "Intraclass correlation",
        "ICC(3,1) is the share of the variance between subjects that lasts from one session to "
        "the other. Only where it is well above zero can a baseline improve on the group mean.",
        partial(_icc_maps, result, study),
    )
    table = Table(
        "Regions",
        f"ICCs of the regional means, with {words.percent(summary.level)} limits. A "
        "change that all subjects share lowers ICC(2,1), but not ICC(3,1).",
        result.table(outputs.RELIABILITY).sort_values("icc", ascending=False),
        _REGIONS,
        result.path(outputs.RELIABILITY),
        rank=Rank.EXTRA,
    )
    yield Section("Reliability of each region", [table], folded=True)


def _icc_maps(result: Result, study: StudyResult) -> Iterator[Panel]:
    for found in result.find(outputs.ICC):
        title = f"ICC(3,1), {found.entities.get('group', '')}".rstrip(", ")
        yield study.brain.slices(title, study.brain.read(found.path), Scale("ICC", 0, 1))
