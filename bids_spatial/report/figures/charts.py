"""Small charts, each the size of one panel."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import BLUE, GREY, INK, PALE, RED, WIDTH, shorten
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.sheet import Panel, Sheet, box
from bids_spatial.report.words import number

_ROW = 0.19  # inches


def traces(title: str, table: pd.DataFrame, x: str, y: str) -> Panel:
    """Draw one parameter's draws, a line for each chain."""
    chart = Chart(title, x, y)
    for chain, own in table.groupby("chain"):
        label = f"chain {chain}" if table["chain"].max() <= 4 else None
        chart.line(own[x], own[y], width=0.7, label=label, opacity=0.85)
    return chart.finish()


def null_distribution(title: str, x: str, null: pd.Series, observed: float | None) -> Panel:
    """Draw a histogram of the null, with the observed value on it."""
    chart = Chart(title, x, "draws")
    values = null.to_numpy(float)
    counts, edges = np.histogram(values[np.isfinite(values)], bins=30)
    chart.steps(edges, counts, GREY, "by chance")
    if observed is not None and np.isfinite(observed):
        chart.rules(RED, 1.6, f"observed: {number(observed)}", x=observed)
    return chart.finish()


def bars(
    title: str,
    x: str,
    values: Sequence[tuple[str, float]],
    colours: Sequence[str],
    reference: float | None = None,
) -> Panel:
    """Draw named values from top to bottom, with a dashed line at ``reference``."""
    chart = Chart(title, x, height=0.95 + _ROW * max(len(values), 3), margins=(1.4, 0.45))
    chart.name_rows([shorten(name, 20) for name, _ in values])
    chart.x.from_zero = True
    for row, ((_, length), colour) in enumerate(zip(values, colours, strict=True)):
        chart.area([0, length, length, 0], row + 0.36 * np.array([-1, -1, 1, 1]), colour)
        chart.beside(row, number(length))
    if reference is not None:
        chart.rules(INK, x=reference, dashes="dashed")
    return chart.finish()


def points(
    chart: Chart, table: pd.DataFrame, x: str, y: str, marked: Mapping[str, int] | None = None
) -> None:
    """Scatter a table's rows, and name the ``marked`` ones, which are given by their index."""
    chart.dots(table[x], table[y], BLUE, 3.5, opacity=0.55)
    for name, row in (marked or {}).items():
        across, up = table.loc[row, x], table.loc[row, y]
        chart.dots(across, up, RED, 5.5)
        chart.annotate(across, up, shorten(name, 18))


def matrix(
    title: str, values: np.ndarray, scale: Scale, columns: Sequence[str], rows: str
) -> Panel:
    """Draw a matrix, with as many of its column names as fit below it."""
    names = [shorten(name, 18) for name in columns]
    corner = 0.3, scale.height + 0.06 * max(map(len, names), default=1)
    size = WIDTH - 0.4, 2.0 if names else WIDTH - 0.4
    sheet = Sheet(title, corner[1] + size[1] + 0.26)
    sheet.picture(scale.paint(values), corner, size)
    sheet.line(box(corner, size), PALE, 0.5)
    sheet.text(0.22, corner[1] + size[1] / 2, rows, GREY, upright=True)
    for position in range(0, len(names), -(-len(names) // 28) or 1):
        x = corner[0] + size[0] * (position + 0.5) / len(names) + 0.03
        sheet.text(x, corner[1] - 0.04, names[position], size=7, anchor="end", upright=True)
    scale.explain(sheet)
    return Panel(sheet, title)
