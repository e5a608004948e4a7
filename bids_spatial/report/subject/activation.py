"""The headline of a map: what is active, in a sentence, a figure and a table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bids_spatial.derivatives.outputs import activation as outputs
from bids_spatial.report import places, words
from bids_spatial.report.blocks import Block, Finding
from bids_spatial.report.results import Result
from bids_spatial.report.subject import clusters
from bids_spatial.report.subject.maps import ReportedMap

_NULLS = {
    "measured": "The null was measured from this scan's own residuals.",
    "approximate": "The map came without residuals, so its null was estimated from the map itself, "
    "and these error rates are approximate.",
}


def blocks(each: ReportedMap, result: Result) -> Iterator[Block]:
    """Give the blocks that lead the map's section."""
    summary, found = (
        result.record.summary_as(outputs.ActivationSummary),
        clusters.read(result, each.steps),
    )
    start = f"At a false discovery rate of {100 * result.record.settings['fdr']:g}%"
    null = _NULLS[summary.null]
    if found.empty:
        yield Finding(f"{start}, no voxel is active.{strong_voxels(each)} {null}")
    else:
        active = clusters.in_words(summary.activated, summary.deactivated, found)
        yield Finding(
            f"{start}, the map has {active}.{_second(found)} A family-wise threshold of 5% is "
            f"passed by {words.count(summary.familywise, 'voxel')}. {null}"
        )

    def read() -> tuple[np.ndarray, np.ndarray]:
        return each.brain.read(each.unsmoothed), each.brain.read(result.path(outputs.CLASSES)) > 0

    figure = f"first-level {each.label(each.stat)}", "the active voxels", each.brain, read
    yield places.main_figure("Activation", *figure, found)
    caption = (
        "The peak is the first-level value farthest from zero, at x, y and z in mm; q and p are "
        "the lowest among the cluster's voxels."
    )
    yield from clusters.table("Active clusters", caption, result, each.steps, summary.named_by)
    yield places.explorer(*figure)


def _second(found: pd.DataFrame) -> str:
    if len(found) < 2:
        return ""
    row = found.iloc[1]
    return f" The next ({words.count(row['voxels'], 'voxel')}) peaks {places.peak(row)}."


def strong_voxels(each: ReportedMap) -> str:
    """Keep an empty result from being read as proof that nothing is there."""
    if each.stat != "z":
        return ""
    z = each.brain.read(each.unsmoothed)
    if not (strong := np.sum(np.abs(z) > -ndtri(0.025 / each.brain.mask.sum()))):
        return ""
    place = words.place(dict(zip("xyz", each.brain.peak(z), strict=True)))
    return (
        f" Some may be: {words.count(strong, 'voxel')} passed a Bonferroni threshold, with a peak "
        f"|z| of {np.nanmax(np.abs(z)):.1f} at {place}, but this map's null is wide too."
    )
