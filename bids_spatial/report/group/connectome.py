"""BSPM's correlations between regions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from bids_spatial.derivatives.outputs import prediction as outputs
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Figure, Panel, Rank, Section, Table
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.drawing import INK
from bids_spatial.report.figures.scales import DIVERGING, Scale
from bids_spatial.report.group.sample import StudyResult
from bids_spatial.report.results import Result

_MAX_EDGES = 40
_MAX_PAIRS = 100
_SCALE = Scale("correlation", -1, 1, DIVERGING)
_PAIRS = {
    "group": "Group", "session": "Session", "name_a": "Region", "name_b": "Other region",
    "correlation": "Correlation", "lower": "Lower limit", "upper": "Upper limit",
}  # fmt: skip


def blocks(result: Result, study: StudyResult) -> Iterator[Block]:
    """Give a figure for each group's model, and the strongest pairs."""
    pairs = result.table(outputs.CORRELATIONS).dropna(subset="correlation")
    pairs = pairs.sort_values("correlation", key=abs, ascending=False)
    centres = result.table(outputs.PARAMETERS).groupby("region")[["x", "y", "z"]].first()
    summary = result.record.summary_as(outputs.Summary)
    level = words.percent(summary.level)
    for group, own in pairs.groupby(pairs["group"].fillna("")):
        sessions = {
            label: own.loc[own["session"] == label, ["region_a", "region_b", *list(_PAIRS)[4:]]]
            for label in (summary.baseline, str(summary.follow_up))
        }
        yield Figure(
            f"Correlations between regions, {group}".rstrip(", "),
            "Two regions correlate if subjects who are high in one are high in the other. Dots "
            f"are regions' centres, and lines the {_MAX_EDGES} strongest correlations, dotted "
            f"where the {level} credible interval includes zero. The matrix has all pairs: the "
            "baseline below its diagonal, and the follow-up above.",
            partial(_panels, study, centres, sessions),
        )
    table = Table(
        "Pairs of regions",
        f"The {_MAX_PAIRS} strongest at most, with {level} credible limits that hold for each "
        "pair alone.",
        pairs.head(_MAX_PAIRS).copy(),
        _PAIRS,
        result.path(outputs.CORRELATIONS),
        rank=Rank.EXTRA,
    )
    yield Section("The strongest pairs", [table], folded=True)


def _panels(
    study: StudyResult, centres: pd.DataFrame, sessions: dict[str, pd.DataFrame]
) -> Iterator[Panel]:
    matrix = np.eye(len(centres))
    for position, (label, pairs) in enumerate(sessions.items()):
        ends = np.sort([centres.index.get_indexer(pairs[f"region_{end}"]) for end in "ab"], axis=0)
        matrix[tuple(ends if position else ends[::-1])] = pairs["correlation"]
        title = words.sentence(study.level(label)).rstrip(".")
        edges = ends.T[:_MAX_EDGES]
        yield _graph(study, title, centres.to_numpy(), edges, pairs.head(_MAX_EDGES))
    yield charts.matrix("All pairs", matrix, _SCALE, (), "regions, in the order of their labels")


def _graph(
    study: StudyResult, title: str, centres: np.ndarray, edges: np.ndarray, pairs: pd.DataFrame
) -> Panel:
    """Draw (edges, 2) lines between (regions, 3) centres over the brain's outline."""
    sheet, views = study.brain.outlines(title, _SCALE, centres)
    colours = _SCALE.paint(pairs["correlation"].to_numpy())
    styles = np.where(pairs["lower"] * pairs["upper"] > 0, "", "dotted").tolist()
    for places in views:
        for edge, colour, dashes in zip(edges, colours.tolist(), styles, strict=True):
            sheet.line(places[edge], to_hex(colour), 1.1, dashes=dashes)
        sheet.dots(places, INK, 1.5)
    return Panel(sheet, f"Connectome: {title}")
