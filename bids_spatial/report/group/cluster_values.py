"""The subjects' values in the clusters that a test selected."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs.spatiotemporal import TestDetails
from bids_spatial.report.blocks import Panel
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import COLOURS, shorten
from bids_spatial.report.group.sample import StudyResult

CAPTION = (
    "Each subject's mean in the largest clusters, unadjusted; thick marks are group means. These "
    "voxels were selected by this very test, so the plots exaggerate the effect. Use them to see "
    "its direction and whether a few subjects drive it, and do not test or quote them."
)


def panels(
    values: pd.DataFrame, clusters: pd.DataFrame, test: TestDetails, study: StudyResult
) -> Iterator[Panel]:
    """Draw each cluster by group and session, and against a covariate that is tested."""
    names = clusters.set_index("cluster")["name"]
    values = values.fillna({"group": "", "session": ""})
    for number, own in values.groupby("cluster"):
        title = f"Selected cluster {number}"
        if pd.notna(names[number]):
            title += f": {shorten(names[number], 20)}"
        yield _by_session(title, own, study)
        if test.covariate and test.kind in ("mean", "change"):
            yield _by_covariate(title, own, test, study)


def _wide(table: pd.DataFrame, column: str, study: StudyResult) -> pd.DataFrame:
    wide = table.pivot(index="participant_id", columns="session", values=column)
    return wide.reindex(columns=study.summary.sessions)


def _groups(values: pd.DataFrame) -> Iterator[tuple[float, str | None, pd.DataFrame, str]]:
    """Yield each group's offset along x, its label, its rows and its colour."""
    groups = list(values.groupby("group"))
    for index, (name, own) in enumerate(groups):
        offset = 0.4 * (index - (len(groups) - 1) / 2) / len(groups)
        yield offset, shorten(str(name), 12) or None, own, COLOURS[index % len(COLOURS)]


def _by_session(title: str, values: pd.DataFrame, study: StudyResult) -> Panel:
    sessions = study.summary.sessions
    chart = Chart(title, study.level("").strip() if sessions[1:] else "", study.quantity)
    for offset, label, own, colour in _groups(values):
        wide, x = _wide(own, "value", study), np.arange(len(sessions)) + offset
        # One line, broken between subjects, is far smaller than a line for each.
        y = np.column_stack([wide, np.full(len(wide), np.nan)]).ravel()
        chart.line(np.tile([*x, np.nan], len(wide)), y, colour, 0.5, dots=2.5, opacity=0.45)
        chart.line(x, means := wide.mean(), colour, 2, label)
        half = 0.035 * len(sessions)
        chart.segments((x - half, means), (x + half, means), colour, 2)
    chart.x.names = [shorten(session, 10) for session in sessions]
    return chart.finish()


def _by_covariate(title: str, values: pd.DataFrame, test: TestDetails, study: StudyResult) -> Panel:
    weights = pd.Series(test.session_weights, study.summary.sessions).loc[lambda w: w != 0]
    numeric = study.summary.covariates[str(test.covariate)] == "numeric"
    levels = sorted(values["covariate"].astype(str).unique())
    if not numeric:
        values = values.assign(covariate=values["covariate"].astype(str).map(levels.index))
    within = test.term == f"{test.covariate}_within"
    y_label = f"{study.quantity}, {test.kind}"
    chart = Chart(title, f"{'change in ' * within}{test.covariate}", y_label)
    for offset, label, own, colour in _groups(values):
        x, y = (_wide(own, column, study)[weights.index] for column in ("covariate", "value"))
        place = (x @ weights if within else x.mean(axis=1)) + offset * (not numeric)
        chart.dots(place, y @ weights, colour, 3.5, label, opacity=0.7)
    if not (numeric or within):
        chart.x.names = [shorten(level, 10) for level in levels]
    return chart.finish()
