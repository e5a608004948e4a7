"""The section of one map: what was found, each smoother's results, then the details."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import first_level
from bids_spatial.derivatives.outputs import smoothing as outputs
from bids_spatial.report import common, words
from bids_spatial.report.blocks import (
    Block,
    Facts,
    Figure,
    Finding,
    Panel,
    Rank,
    Section,
    Table,
    Text,
    Viewer,
)
from bids_spatial.report.figures import charts, viewer
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.results import Result
from bids_spatial.report.subject import activation, classes, patient, smoothers
from bids_spatial.report.subject.maps import ReportedMap, Smoothed

_MAX_TRACES = 6


def map_blocks(each: ReportedMap) -> Iterator[Block]:
    """Give the blocks of one map."""
    if each.activation:
        yield from activation.blocks(each, each.activation)
        yield from patient.sections(each)
        yield Section("The map and its smoothing", _the_map(each), on_paper=False)
    else:
        yield from _plain_findings(each)
        yield from _the_map(each)
        yield _viewer(each)
    for smoothed in each.smoothed:
        yield Section(smoothed.title, _smoother_blocks(smoothed), on_paper=not each.activation)
    if regions := each.steps.get("regions"):
        yield Section("Regional means", _regional_means(each, regions), folded=True)
    own = [result for result in each.steps.values() if result.entities == each.entities]
    yield common.files(list(dict.fromkeys([*own, *(s.result for s in each.smoothed)])))


def _plain_findings(each: ReportedMap) -> Iterator[Finding]:
    """PET has no activation map, and nor have the results of the first release."""
    classified = [smoothed for smoothed in each.smoothed if smoothed.classes.rules]
    for smoothed in classified:
        rule = smoothed.classes.rules["calibrated"]
        empty = not rule.activated + rule.deactivated
        yield Finding(classes.summary(smoothed) + activation.strong_voxels(each) * empty)
    if not classified:
        values = each.brain.read(each.unsmoothed)
        low, middle, high = map(words.number, np.nanquantile(values, [0, 0.5, 1]))
        reason = "PET has no null at zero" if each.is_pet else "No smoother gave classes"
        yield Finding(
            f"The {each.label(each.stat)} runs from {low} to {high}, with a median of {middle}. "
            f"{reason}, so no voxel is called active."
        )


def _the_map(each: ReportedMap) -> Iterator[Block]:
    summary = each.summary
    yield Facts(
        {
            "Contrast": words.formula(summary.weights) if summary.weights else None,
            "Source": {"import": "imported map", "pet": "PET scan"}.get(each.source.record.step),
            "Runs combined": f"{len(summary.runs_used)}" if summary.runs_used else None,
            "Degrees of freedom": words.number(summary.dof) if summary.dof else None,
            "Voxels in the mask": f"{summary.voxels:,}",
        }
    )
    if left_out := words.listing(summary.runs_left_out):
        yield Text(f"Left out of this contrast for lack of a condition: {left_out}.", "warning")
    if each.stat == "effect" and each.smoothed and not each.is_pet:
        yield Text("The input has no z map, so the effect map was smoothed in its place.", "note")
    yield _overview(each)


def _scale(each: ReportedMap, stat: str, *volumes: np.ndarray) -> Scale:
    return (Scale.spanning if each.is_pet else Scale.signed)(each.label(stat), *volumes)


def _overview(each: ReportedMap) -> Figure:
    colours = "Lighter is higher." if each.is_pet else "Red is positive and blue negative."
    reading = f"{colours} Values beyond the ends of a bar take its end colours."
    if not each.smoothed:
        return Figure("The first-level map", reading, partial(_unsmoothed, each), Rank.MAIN)
    return Figure(
        "Before and after smoothing",
        "The same slices on one colour scale. A Gaussian blurs peaks and edges as much as the "
        f"noise, while an adaptive smoother aims to spare them. {reading}",
        partial(_comparison, each),
        Rank.MAIN,
    )


def _unsmoothed(each: ReportedMap) -> Iterator[Panel]:
    for title, output in (("z score", first_level.Z), ("Effect", first_level.EFFECT)):
        if each.source.has(output):
            values = each.brain.read(each.source.path(output))
            scale = _scale(each, str(output.stat), values)
            yield each.brain.slices("Uptake" if each.is_pet else title, values, scale)


def _comparison(each: ReportedMap) -> Iterator[Panel]:
    volumes = {"First level": each.brain.read(each.unsmoothed)}
    if all(smoothed.method != "gaussian" for smoothed in each.smoothed):
        for smoothed in [s for s in each.smoothed if s.path(outputs.COMPARISON)][:1]:
            volumes["Gaussian, 6 mm"] = smoothed.read(outputs.COMPARISON)
    for smoothed in sorted(each.smoothed, key=lambda one: one.method != "gaussian"):
        width = smoothed.result.record.settings.get("fwhm")
        title = f"{smoothed.title}, {width:g} mm" if width else smoothed.title
        volumes[title] = smoothed.read(outputs.MEAN)
    scale = _scale(each, each.stat, *volumes.values())
    return (each.brain.slices(title, volume, scale) for title, volume in volumes.items())


def _smoother_blocks(smoothed: Smoothed) -> Iterator[Block]:
    if smoothed.classes.rules:
        if smoothed.map.activation:
            outer = "This is the cautious outer map, for where a miss costs most. "
            shared = smoothed.classes.probability == "null"
            yield Text(outer * shared + classes.summary(smoothed))
        yield from classes.blocks(smoothed)
    if smoothed.path(outputs.SD):
        weight = (
            "The weight is the share of a voxel's own value in its estimate: light voxels "
            "were smoothed less, and dark ones were pulled more towards their neighbours. "
        )
        yield Figure(
            "How much was smoothed" if smoothed.path(outputs.WEIGHT) else "Uncertainty",
            (weight if smoothed.path(outputs.WEIGHT) else "")
            + "The standard deviation says how uncertain the smoothed value is.",
            partial(_certainty, smoothed),
        )
    yield from smoothers.extra_blocks(smoothed)
    if figures := smoothed.summary.convergence:
        yield common.convergence_in_words(figures)
        details: list[Block] = [*_traces(smoothed), *common.convergence_table(figures)]
        yield Section("Traces and diagnostics", details, folded=figures["Converged"])


def _certainty(smoothed: Smoothed) -> Iterator[Panel]:
    brain = smoothed.map.brain
    if smoothed.path(outputs.WEIGHT):
        weight = smoothed.read(outputs.WEIGHT)
        scale = Scale.spanning("weight of the voxel's own value", weight)
        yield brain.slices("Smoothing weight", weight, scale)
    sd = smoothed.read(outputs.SD)
    scale = Scale.spanning(f"sd of the smoothed {smoothed.map.stat}", sd)
    yield brain.slices("Standard deviation", sd, scale)


def _traces(smoothed: Smoothed) -> Iterator[Figure]:
    def draw() -> Iterator[Panel]:
        assert path is not None
        table = load_table(path)
        for name in table.columns.drop(["chain", "sweep"])[:_MAX_TRACES]:
            yield charts.traces(f"Draws of {name}", table, "sweep", name)

    if path := smoothed.path(outputs.TRACES):
        yield Figure(
            "Traces",
            "Each line is one chain after its burn-in. They should wander over the same range, "
            "without a lasting trend.",
            draw,
        )


def _viewer(each: ReportedMap) -> Viewer:
    def draw() -> str:
        assert path is not None
        values = each.brain.read(path)
        return viewer.viewer(each.brain, values, _scale(each, each.stat, values))

    first = each.smoothed[0] if each.smoothed else None
    path = first.path(outputs.MEAN) if first else each.unsmoothed
    shown = f"{each.label(each.stat)} {f'after {first.title}' if first else 'without smoothing'}"
    return Viewer("Explore the map", f"The {shown}. {viewer.CAPTION}", draw, Rank.SUPPORTING)


def _regional_means(each: ReportedMap, regions: Result) -> Iterator[Table]:
    table = regions.table(first_level.REGIONS)
    yield Table(
        "Means of the first-level maps",
        "The largest first. Regions of fewer than 20 voxels have no mean.",
        table.sort_values(each.stat, key=abs, ascending=False),
        {"name": "Region", "voxels": "Voxels", "effect": "Mean effect", "z": "Mean z"},
        regions.path(first_level.REGIONS),
        rank=Rank.EXTRA,
    )
