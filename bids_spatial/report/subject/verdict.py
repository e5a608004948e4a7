"""How far a scan can be relied on: the verdict in words, its delays, and clusters' time courses."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bids_spatial.derivatives.outputs import first_level
from bids_spatial.derivatives.outputs import verdict as outputs
from bids_spatial.report.blocks import Block, Figure, Finding, Panel, Text
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import BLUE, GREY, PALE
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.results import Result

_RUNS_IN_VIEW = 3


def blocks(result: Result, scan: Result | None) -> Iterator[Block]:
    """Give the verdict on one scan, and its map of delays if that is not the same everywhere."""
    verdict = result.record.summary_as(outputs.Verdict)
    yield Finding(verdict.text)
    yield from (Text(f"{check.topic.capitalize()}: {check.text}") for check in verdict.checks)
    runs = scan.record.summary_as(first_level.ScanSummary).runs if scan else []
    if scan and any(run.timing and run.timing.local_voxels for run in runs):
        yield Figure(
            "Delay of the response",
            "The seconds by which the fitted response is later than the events say. Slow vessels, "
            "as near a tumour or a stenosis, make a region late.",
            partial(_delays, scan),
        )


def _delays(scan: Result) -> Iterator[Panel]:
    brain = open_brain(scan.path(first_level.BACKGROUND))
    delays = brain.read(scan.path(first_level.DELAY))
    brain = brain.through([brain.peak(delays - np.nanmedian(delays))])
    yield brain.slices("Delay", delays, Scale("seconds", np.nanmin(delays), np.nanmax(delays)))


def courses(result: Result) -> Figure:
    """Show whether the largest clusters follow the model."""
    return Figure(
        "Time courses",
        "The signal around the peak of each of the largest clusters, without confounds and drift, "
        f"beside the fitted response. The first {_RUNS_IN_VIEW} runs are shown, one after another. "
        "A response follows the model throughout, while an artefact shows as a few jumps.",
        partial(_course_panels, result),
    )


def _course_panels(result: Result) -> Iterator[Panel]:
    table = result.table(outputs.COURSES)
    table = table[table["run"].isin(table["run"].unique()[:_RUNS_IN_VIEW])]
    ends = table.groupby("run")["time"].max().cumsum()
    table = table.assign(time=table["time"] + table["run"].map(ends.shift(fill_value=0)))
    for cluster, own in table.groupby("cluster"):
        chart = Chart(f"Cluster {cluster}", "seconds", "signal change", height=2)
        chart.rules(PALE, 0.6, x=ends.to_numpy()[:-1])
        chart.line(own["time"], own["signal"], GREY, 0.7, "signal")
        chart.line(own["time"], own["model"], BLUE, 1, "model")
        yield chart.finish()
