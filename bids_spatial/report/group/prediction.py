"""BSPM: scores beside the comparators, coverage, example subjects and the model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import prediction as outputs
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Figure, Finding, Link, Panel, Rank, Section, Table
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.drawing import BLUE, PALE
from bids_spatial.report.figures.scales import DIVERGING, Scale
from bids_spatial.report.figures.slices import only
from bids_spatial.report.group import change, connectome
from bids_spatial.report.group.sample import MAX_SUBJECT_ROWS, StudyResult, linked
from bids_spatial.report.results import Result

_MAX_UNSCORED_EXAMPLES = 2
_NAMES = {
    "bspm": "BSPM",
    "bspm_published": "BSPM as published",
    "bsmac": "BSMac",
    "bhm": "Voxel-wise (BHM)",
    "glm": "Covariates only",
    "regression": "Pooled regression",
    "change": "Baseline + change",
    "mean": "Group mean",
    "baseline": "Baseline unchanged",
}
_SCORES = {
    "group": "Group", "name": "Predictor", "rmse": "RMSE", "relative_rmse": "Relative RMSE",
    "stpmse": "stPMSE", "coverage": "Coverage (%)", "meaning": "What it is",
}  # fmt: skip
_SUBJECTS = {
    "participant_id": "Subject", "group": "Group", "status": "Status", "reason": "Reason",
    "fold": "Fold", "rmse": "RMSE", "below": "Below interval (%)", "above": "Above interval (%)",
    "p_fwe": "Family-wise p", "clusters": "Clusters", "noise_ratio": "Noise ratio", "map": "Map",
}  # fmt: skip


def blocks(result: Result, study: StudyResult) -> Iterator[Block]:
    """Give the blocks of the analysis."""
    subjects, summary = result.table(outputs.SUBJECTS), result.record.summary_as(outputs.Summary)
    yield Finding(_finding(summary, study))
    predicted = {
        f"sub-{found.entities['sub']}": found.entities for found in result.find(outputs.MEAN)
    }
    if result.has(outputs.SCORES):
        yield from _scores(result, study)
    for subject, why, rank in _examples(subjects):
        yield _example(result, study, dict(predicted[subject]), why, rank)
    subjects[["below", "above"]] *= 100
    subjects["map"] = [
        Link("predicted", result.tree.path(outputs.MEAN, predicted[s])) if s in predicted else None
        for s in subjects["participant_id"]
    ]
    table = Table(
        "Subjects",
        "A cross-validated subject was predicted by a model that had never seen their maps. The "
        "share of voxels outside the interval varies widely between ordinary subjects, so it is "
        "no test of change.",
        subjects.assign(participant_id=linked(result.tree, subjects["participant_id"])),
        {key: text for key, text in _SUBJECTS.items() if key in subjects},
        result.path(outputs.SUBJECTS),
        max_rows=MAX_SUBJECT_ROWS,
        rank=Rank.EXTRA,
    )
    yield Section("Each subject's prediction", [table], folded=True)
    if summary.tested:  # records of format version 1 have no tests
        tested = subjects.dropna(subset="p_fwe")
        yield Section("Unexpected change", change.change(result, study, tested, predicted))
    if result.has(outputs.RELIABILITY):
        yield Section("Test-retest reliability", change.reliability(result, study))
    if result.has(outputs.CORRELATIONS):
        yield Section("Connectome", connectome.blocks(result, study))
    if summary.mode == "fitted":
        yield from _convergence(result)


def findings(result: Result) -> Iterator[str]:
    """Give the console's line."""
    summary = result.record.summary_as(outputs.Summary)
    count = summary.scored or summary.subjects.get("predicted", 0)
    text = f"Prediction of {words.count(count, 'subject')}"
    if own := summary.scores.get("bspm"):
        text += f": RMSE {words.number(own.relative_rmse)} of the group mean's"
        text += f", coverage {words.percent(own.coverage)}"
    if summary.tested:
        flagged = sum(result.table(outputs.SUBJECTS)["clusters"] > 0)
        text += f"; unexpected change in {flagged} of {summary.tested}"
    yield text


def _finding(summary: outputs.Summary, study: StudyResult) -> str:
    baseline = study.level(summary.baseline)
    later = study.level(summary.follow_up) if summary.follow_up else "the follow-up"
    if not summary.scored:
        count = words.count(summary.subjects.get("predicted", 0), "subject")
        return (
            f"BSPM predicted {later} from {baseline} for {count}. None has an observed "
            "follow-up, so its accuracy here is unknown."
        )
    own = summary.scores["bspm"]
    text = f"BSPM predicts {later} from {baseline} with an error of {words.number(own.rmse)}"
    if (ratio := own.relative_rmse) is not None:
        side = "less" if ratio < 1 else "more"
        text += f", {words.percent(abs(1 - ratio))} {side} than that of the group mean"
    others = {k: v.rmse for k, v in summary.scores.items() if not k.startswith("bspm")}
    best = min(others, key=others.__getitem__)
    rival = f" A simpler predictor does as well or better here: “{_NAMES.get(best, best)}”."
    rival = rival if others[best] <= own.rmse else ""
    return (
        f"{text} ({words.count(summary.scored, 'subject')}, each left out of the fit). Its "
        f"{words.percent(summary.level)} intervals hold {words.percent(own.coverage)} of "
        f"the observed values.{rival}"
    )


def _named(table: pd.DataFrame) -> pd.DataFrame:
    names = [_NAMES.get(predictor, predictor) for predictor in table["predictor"]]
    return table.assign(name=names, coverage=100 * table["coverage"])


def _scores(result: Result, study: StudyResult) -> Iterator[Block]:
    scores = _named(result.table(outputs.SCORES)).sort_values("rmse")
    level = result.record.summary_as(outputs.Summary).level
    yield Figure(
        "BSPM beside simpler predictors",
        "For the error, shorter is better; the dashed line is the group mean. For the coverage, "
        f"closer to the dashed line at {words.percent(level)} is better.",
        partial(_score_charts, scores, level),
        Rank.MAIN,
    )
    yield Table(
        "Scores",
        "RMSE is the root mean square error in subjects left out of the fit; the relative one "
        "divides it by the group mean's.",
        scores.assign(meaning=scores["predictor"].map(outputs.PREDICTORS)),
        _SCORES,
        result.path(outputs.SCORES),
        rank=Rank.MAIN,
    )
    if result.has(outputs.GROUP_SCORES):
        frame, path = _named(result.table(outputs.GROUP_SCORES)), result.path(outputs.GROUP_SCORES)
        table = Table("Scores", "Each group has its own model.", frame, _SCORES, path)
        yield Section("Scores of each group", [table], folded=True)
    yield Figure(
        "Where the errors are",
        "Over all scored subjects. In the second panel, blue is where BSPM beats the group mean "
        "and red where it does worse. In the third, dark voxels have intervals that are too "
        "narrow.",
        partial(_error_maps, result, study),
    )


def _score_charts(scores: pd.DataFrame, level: float) -> Iterator[Panel]:
    for column, title, label, reference in (
        ("relative_rmse", "Prediction error", "RMSE over the group mean's", 1),
        ("coverage", "Interval coverage", "values inside (%)", 100 * level),
    ):
        if len(own := scores.dropna(subset=column)):
            values = list(zip(own["name"], own[column], strict=True))
            colours = [BLUE if name == "bspm" else PALE for name in own["predictor"]]
            yield charts.bars(title, label, values, colours, reference)


def _error_maps(result: Result, study: StudyResult) -> Iterator[Panel]:
    brain = study.brain
    rmse, of_mean, covered = (
        brain.read(result.path(output))
        for output in (outputs.RMSE, outputs.RMSE.with_desc("mean"), outputs.COVERED)
    )
    rmse = only(rmse, rmse > 0)
    yield brain.slices("Error of BSPM", rmse, Scale.spanning("RMSE", rmse))
    excess = 100 * (rmse / only(of_mean, of_mean > 0) - 1)
    limit = min(100, Scale.signed("", excess, quantile=0.99).high)
    scale = Scale("difference in RMSE (%)", -limit, limit, DIVERGING)
    yield brain.slices("Against the group mean", excess, scale)
    scale = Scale("subjects inside their interval (%)", 50, 100)
    yield brain.slices("Interval coverage", only(100 * covered, rmse > 0), scale)


def _examples(subjects: pd.DataFrame) -> Iterator[tuple[str, str, Rank]]:
    """Choose by rule, so that the pictures do not flatter the model."""
    scored = subjects.dropna(subset="rmse").sort_values("rmse")["participant_id"].tolist()
    if scored:
        yield scored[(len(scored) - 1) // 2], "a typical subject (median error)", Rank.MAIN
    if len(scored) > 1:
        yield scored[-1], "the worst predicted subject", Rank.EXTRA
    unscored = subjects[(subjects["status"] == "predicted") & subjects["rmse"].isna()]
    for subject in unscored["participant_id"].head(_MAX_UNSCORED_EXAMPLES):
        yield subject, "who has no follow-up yet", Rank.SUPPORTING


def _example(
    result: Result, study: StudyResult, entities: dict[str, str], why: str, rank: Rank
) -> Figure:
    title = f"sub-{entities['sub']}, {why}"
    if not result.has(outputs.OBSERVED, **entities):
        caption = "The prediction between the limits of its interval, on one colour scale."
        return Figure(title, caption, partial(_limits, result, study, entities), rank)
    caption = (
        "The prediction, made without this subject's follow-up, and the follow-up itself on one "
        "colour scale. In the error, red is where more was observed than predicted. Every "
        "follow-up has errors, in patches; only a family-wise p says whether one is unusual."
    )
    return Figure(title, caption, partial(_against, result, study, entities), rank)


def _scale(study: StudyResult, *volumes: np.ndarray) -> Scale:
    return (Scale.spanning if study.quantity == "uptake" else Scale.signed)(
        study.quantity, *volumes
    )


def _limits(result: Result, study: StudyResult, entities: dict[str, str]) -> Iterator[Panel]:
    maps = {"Lower limit": outputs.LOWER, "Predicted": outputs.MEAN, "Upper limit": outputs.UPPER}
    volumes = [study.brain.read(result.path(output, **entities)) for output in maps.values()]
    scale = _scale(study, *volumes)
    for title, volume in zip(maps, volumes, strict=True):
        yield study.brain.slices(title, volume, scale)


def _against(result: Result, study: StudyResult, entities: dict[str, str]) -> Iterator[Panel]:
    brain = study.brain
    predicted, observed = (
        brain.read(result.path(output, **entities)) for output in (outputs.MEAN, outputs.OBSERVED)
    )
    scale, error = _scale(study, predicted, observed), observed - predicted
    yield brain.slices("Predicted", predicted, scale)
    yield brain.slices("Observed", observed, scale)
    yield brain.slices("Error", error, Scale.signed("observed minus predicted", error))
    if result.has(outputs.CLUSTERS, **entities) and len(result.table(outputs.CLUSTERS, **entities)):
        yield change.flagged_panel(result, study, entities)


def _convergence(result: Result) -> Iterator[Section]:
    def parts() -> Iterator[Block]:
        for model in models:
            text = common.convergence_in_words(model.convergence)
            whose = "" if model.group is None else f"Group {model.group}. "
            yield replace(text, text=whose + text.text)
        caption = (
            "rho is the dependence between neighbouring voxels. It moves on a grid, so a flat "
            "line means that the data leave one value likely. The chains should agree."
        )
        yield Figure("Traces", caption, partial(_traces, result), Rank.EXTRA)
        for model in models:
            yield from common.convergence_table(model.convergence)

    models = result.record.summary_as(outputs.Summary).models
    fine = all(model.convergence["Converged"] for model in models)
    yield Section(
        f"The samplers {'converged' if fine else 'did not all converge'}", parts(), folded=fine
    )


def _traces(result: Result) -> Iterator[Panel]:
    for group, table in result.table(outputs.TRACES).fillna({"group": ""}).groupby("group"):
        yield charts.traces(f"Draws of rho, {group}".rstrip(", "), table, "draw", "rho")
