"""An F contrast: where any of its rows differs from zero, and the rows at the peak."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import pandas as pd

from bids_spatial.derivatives.outputs import f_tests as outputs
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Figure, Finding, Panel, Rank, Table, Text
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.slices import only
from bids_spatial.report.results import Result, sidecar, steps_of
from bids_spatial.report.subject import clusters
from bids_spatial.report.subject.maps import load_brain


def blocks(result: Result, results: Sequence[Result]) -> Iterator[Block]:
    """Give the finding, the map, the rows and the clusters."""
    summary, steps = result.record.summary_as(outputs.FSummary), steps_of(result.entities, results)
    found = clusters.read(result, steps)
    yield Finding(
        f"The F test ({summary.dof[0]} and {summary.dof[1]:,} df) finds "
        f"{words.count(summary.significant, 'voxel')} at a false discovery rate of "
        f"{summary.fdr:g}{clusters.largest(found)}."
    )
    yield Text(
        "F asks whether any row below differs from zero. It "
        "has no sign, so the smoothers and the group level do not use it: give them t contrasts.",
        "note",
    )
    rows = pd.DataFrame(
        {
            "Row": [words.formula(row) for row in summary.rows],
            "Estimate": summary.peak.effect,
            "Standard error": summary.peak.se,
        }
    )
    caption = "Only the voxels that pass the false discovery rate are coloured."
    if summary.delays:
        caption += " The response has bars of one standard error."
    yield Figure("F test", caption, partial(_panels, result, steps, found, rows), Rank.MAIN)
    caption = (
        f"Where F is largest, at {words.place(vars(summary.peak))}. Estimates at a peak overstate "
        "the effect, since it was chosen for them."
    )
    yield Table("Rows", caption, rows)
    caption = "The peak is the largest F, at x, y and z in mm."
    yield from clusters.table("Clusters", caption, result, steps, summary.named_by)
    yield common.files([result])


def _panels(
    result: Result, steps: Mapping[str, Result], found: pd.DataFrame, rows: pd.DataFrame
) -> Iterator[Panel]:
    summary = result.record.summary_as(outputs.FSummary)
    brain = load_brain(result.path(outputs.F), steps)
    f, q = (brain.read(result.path(output)) for output in (outputs.F, outputs.Q))
    brain = brain.through([*found[["x", "y", "z"]].to_numpy()[:3]] or [brain.peak(f)])
    shown = only(f, q <= summary.fdr)
    yield brain.slices("F", shown, Scale.spanning("F", shown))
    if summary.delays:
        units = sidecar(result.path(outputs.EFFECTS))["Units"]
        chart = Chart("Response at the peak", "delay (s)", units)
        names = rows["Row"].map(lambda row: re.sub(r"_delay_\d+", "", row))
        for name, own in rows.assign(delay=summary.delays).groupby(names, sort=False):
            x, y, error = own["delay"], own["Estimate"], own["Standard error"]
            chart.segments((x, y - error), (x, y + error), chart.line(x, y, label=str(name)))
        yield chart.finish()
