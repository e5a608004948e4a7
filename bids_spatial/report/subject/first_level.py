"""A scan's runs, exclusions, motion, mask and design."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives import Found
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import first_level as outputs
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Facts, Figure, Finding, Panel, Rank, Section, Table
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import INK, PALE, YELLOW
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.results import Result
from bids_spatial.report.subject.maps import ReportedMap

_DESIGNS_IN_VIEW = 3
_RUN_HEADERS = {
    "run": "Run",
    "repetition_time": "TR (s)",
    "volumes": "Volumes",
    "volumes_used": "Used",
    "dummy_volumes": "Non-steady-state",
    "scrubbed_volumes": "Scrubbed",
    "mean_fd_mm": "Mean FD (mm)",
    "max_fd_mm": "Largest FD (mm)",
    "median_tsnr": "tSNR",
    "dof": "df",
}
_MOTION = (
    ("Movement between volumes", "FD (mm)", 1.0, {"framewise_displacement": None}),
    ("Translation", "mm", 1.0, {f"trans_{axis}": axis for axis in "xyz"}),
    ("Rotation", "degrees", 180 / np.pi, {f"rot_{axis}": axis for axis in "xyz"}),
)


def task_scan(scan: Result, maps: Sequence[ReportedMap]) -> Iterator[Block]:
    """Give the blocks of one task in one session."""
    summary = scan.record.summary_as(outputs.ScanSummary)
    runs = _runs(summary.runs)
    yield Finding(_scan_summary(summary, runs))
    yield Facts(
        {
            "Conditions": words.listing(summary.conditions),
            "Confounds": words.listing(dict.fromkeys(runs["confounds"].sum()), 8) or "none",
            "Mask": f"{summary.voxels:,} voxels, "
            + ("from a file" if summary.mask == "file" else "all that hold data"),
            "Residual smoothness (FWHM)": " by ".join(
                words.number(width) for width in summary.fwhm_mm if width is not None
            )
            + " mm",
        }
    )
    yield Table(
        "Runs",
        "Volumes before the steady state, and scrubbed ones, are left out of the fit. FD is "
        "framewise displacement, and tSNR the median temporal signal-to-noise ratio.",
        runs,
        _RUN_HEADERS,
    )
    yield from _motion(scan)
    yield Figure(
        "Mask and signal",
        "Only the voxels shown were analysed. Where the signal-to-noise ratio is low, an "
        "activation is easily missed.",
        partial(_mask, scan),
    )
    if summary.runs[0].autocorrelation:
        yield Figure(
            "Autocorrelation of the residuals",
            "The mean over voxels and runs. After whitening it should follow the dashed line, "
            "which is what the design leaves of white noise. If it lies above, z is too large.",
            partial(_autocorrelation, runs),
        )
    yield from _design(scan, [each for each in maps if each.scan is scan])
    yield common.files([scan])


def resting_scan(scan: Result, _: Sequence[ReportedMap]) -> Iterator[Block]:
    """Give the blocks of a resting scan, whose networks are tested at the group level."""
    summary = scan.record.summary_as(outputs.RestSummary)
    runs = _runs(summary.runs)
    yield Finding(
        f"{runs['volumes_used'].sum():,} of "
        f"{runs['volumes'].sum():,} resting volumes were cleaned, and reduced to "
        f"{summary.components} components that keep {words.percent(summary.variance_kept)} "
        "of the variance. Networks are tested at the group level."
    )
    regressors = words.listing(dict.fromkeys(n for run in summary.runs for n in run.regressors), 8)
    yield Facts({"Mask": f"{summary.voxels:,} voxels", "Regressed out": regressors})
    yield Table("Runs", "Scrubbed and non-steady-state volumes are not used.", runs, _RUN_HEADERS)
    yield from _motion(scan)
    yield common.files([scan])


def inputs(results: Sequence[Result]) -> Section:
    """List the files that came from outside the output folder."""
    sources = dict.fromkeys(source for result in results for source in result.record.sources)
    outside = [source for source in sources if not source.startswith("bids::")]
    caption = "As BIDS URIs. dataset_description.json says where each dataset was."
    table = Table("Files read", caption, pd.DataFrame({"File": outside}), rank=Rank.EXTRA)
    return Section(f"Input files ({len(outside):,})", [table], folded=True)


def _runs(summaries: Sequence[object]) -> pd.DataFrame:
    runs = pd.DataFrame(summaries)
    return runs.assign(run=runs["name"].map(words.run_name))


def _scan_summary(summary: outputs.ScanSummary, runs: pd.DataFrame) -> str:
    left_out = int((runs["dummy_volumes"] + runs["scrubbed_volumes"]).sum())
    text = (
        f"{words.count(len(runs), 'run')} with "
        f"{runs['volumes'].sum():,} volumes, {f'{left_out:,}' if left_out else 'none'} left out. "
    )
    mean, largest = (runs[column].astype(float) for column in ("mean_fd_mm", "max_fd_mm"))
    if mean.notna().any():
        text += (
            f"The head moved {mean.mean():.2f} mm between volumes on average, and "
            f"{largest.max():.2f} mm at most. "
        )
    return f"{text}The median tSNR is {words.number(summary.median_tsnr)}."


def _motion(scan: Result) -> Iterator[Figure]:
    runs = [load_table(found.path) for found in scan.find(outputs.MOTION)]
    if any(column in run for run in runs for *_, lines in _MOTION for column in lines):
        yield Figure(
            "Head motion",
            "Runs follow each other, separated by grey lines. Yellow marks volumes that were left "
            "out. Sudden jumps do more harm than slow drift.",
            partial(_motion_panels, runs),
        )


def _motion_panels(runs: Sequence[pd.DataFrame]) -> Iterator[Panel]:
    table = pd.concat(runs, ignore_index=True)
    excluded = np.flatnonzero(table["dummy"] | table["scrubbed"])
    volume_width = max(0.7, 170 / len(table))  # points
    borders = np.cumsum([len(run) for run in runs])[:-1]
    for title, units, factor, lines in _MOTION:
        if not (present := [column for column in lines if column in table]):
            continue
        chart = Chart(title, "volume", units, height=2)
        for places, colour, width in ((excluded, YELLOW, volume_width), (borders, PALE, 0.6)):
            chart.rules(colour, width, x=places)
        for column in present:
            chart.line(table.index, factor * table[column], width=0.8, label=lines[column])
        yield chart.finish()


def _autocorrelation(runs: pd.DataFrame) -> Iterator[Panel]:
    curves = pd.concat(map(pd.DataFrame, runs["autocorrelation"])).groupby(level=0).mean()[1:]
    chart = Chart("Residuals, before and after whitening", "lag (volumes)", "autocorrelation")
    for name in ("before", "after"):
        chart.line(curves.index, curves[name], width=0.9, label=name, dots=4)
    chart.line(curves.index, curves["white"], INK, 0.9, "white", dashes="dashed")
    yield chart.finish()


def _mask(scan: Result) -> Iterator[Panel]:
    brain = open_brain(scan.path(outputs.BACKGROUND))
    mean, tsnr = (brain.read(scan.path(output)) for output in (outputs.BACKGROUND, outputs.TSNR))
    span = Scale.spanning("signal", mean)
    yield brain.slices("Mean image in the mask", mean, Scale("signal", span.low, span.high, "gray"))
    yield brain.slices("Temporal signal-to-noise ratio", tsnr, Scale.spanning("tSNR", tsnr))


def _design(scan: Result, maps: Sequence[ReportedMap]) -> Iterator[Block]:
    designs = list(scan.find(outputs.DESIGN))
    caption = (
        "Time runs downwards. Each column is one regressor, scaled to its own range: the "
        "conditions first, then confounds, drift and the constant."
    )
    first, others = designs[:_DESIGNS_IN_VIEW], designs[_DESIGNS_IN_VIEW:]
    yield Figure("Design", caption, partial(_design_panels, first))
    if others:
        figure = Figure("Design", caption, partial(_design_panels, others), Rank.EXTRA)
        yield Section(f"Design of {words.count(len(others), 'more run')}", [figure], folded=True)
    rows = [
        (
            each.entities["contrast"],
            words.formula(each.summary.weights),
            len(each.summary.runs_used),
            words.listing(map(words.run_name, each.summary.runs_left_out)) or "none",
        )
        for each in maps
        if each.summary.weights
    ]
    if rows:
        frame = pd.DataFrame(rows, columns=["Contrast", "Weights", "Runs used", "Runs left out"])
        yield Table("Contrasts", "A run that lacks one of the conditions is left out.", frame)


def _design_panels(designs: Sequence[Found]) -> Iterator[Panel]:
    scale = Scale("each column's minimum to maximum", 0, 1, "gray")
    for found in designs:
        table = load_table(found.path)
        values = table.to_numpy(float)
        span = np.ptp(values, axis=0)
        shares = np.divide(values - values.min(axis=0), span, np.ones_like(values), where=span > 0)
        title = f"Run {words.run_name(found.path.name)}"
        yield charts.matrix(title, shares, scale, list(table.columns), f"{len(table):,} volumes")
