"""What is asked of one patient's maps: laterality, the lesion, and agreement between runs."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import activation
from bids_spatial.derivatives.outputs import patient as outputs
from bids_spatial.report import places, words
from bids_spatial.report.blocks import Block, Figure, Finding, Panel, Rank, Section, Table, Text
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import BLUE, GREY, PALE, shorten
from bids_spatial.report.figures.slices import only
from bids_spatial.report.results import Result
from bids_spatial.report.subject import clusters, verdict
from bids_spatial.report.subject.classes import KEY
from bids_spatial.report.subject.maps import ReportedMap

_BILATERAL = 0.2  # the usual convention (Seghier, 2008)
_MAX_REGIONS = 10
_MIN_CURVE_VOXELS = 5  # with fewer, the index jumps between its ends
_MAX_OVERVIEW = 24


def sections(each: ReportedMap) -> Iterator[Block]:
    """Give the parts that follow a map's activation."""
    if result := each.steps.get("courses"):
        yield verdict.courses(result)
    if each.activation and (lesion := _lesion(clusters.read(each.activation, each.steps))):
        yield Finding(lesion)
    if result := each.steps.get("laterality"):
        yield Section("Laterality", _laterality(each, result))
    if result := each.steps.get("agreement"):
        yield Section("Agreement between runs", _agreement(each, result))


def overview(maps: Sequence[ReportedMap]) -> Iterator[Block]:
    """Set all of a subject's results side by side."""
    among = [each.entities for each in maps]
    named = {words.name(each.entities, among): each for each in maps}
    yield Figure(
        "All maps",
        "Active voxels, seen through the whole brain. Only the grey area was analysed.",
        lambda: (_glance(*pair) for pair in list(named.items())[:_MAX_OVERVIEW]),
        Rank.MAIN,
    )
    frame = pd.DataFrame([{"Map": name, **_row(each)} for name, each in named.items()])
    caption = "The numbers of voxels in each class."
    if "Laterality" in frame:
        caption += " A positive index means the left hemisphere; its limits are in brackets."
    yield Table("Results", caption, frame, rank=Rank.MAIN)


def _glance(title: str, each: ReportedMap) -> Panel:
    assert each.activation is not None
    classes = each.brain.read(each.activation.path(activation.CLASSES))
    return each.brain.projections(title, only(classes, classes > 0), KEY)


def _row(each: ReportedMap) -> dict[str, object]:
    assert each.activation is not None
    found = clusters.read(each.activation, each.steps)
    summary = each.activation.record.summary_as(activation.ActivationSummary)
    row: dict[str, object] = {"Activated": summary.activated, "Deactivated": summary.deactivated}
    if len(found):
        row["Largest cluster"] = places.peak(found.iloc[0])
        row["From lesion (mm)"] = found["lesion_distance_mm"].min()
    if (result := each.steps.get("laterality")) and result.has(outputs.LATERALITY):
        first = result.table(outputs.LATERALITY).iloc[0]
        if pd.notna(first["li"]):
            row["Laterality"] = f"{first['li']:z.2f} [{first['lower']:z.2f}, {first['upper']:z.2f}]"
    return row


def _lesion(found: pd.DataFrame) -> str | None:
    if found["lesion_distance_mm"].isna().all():
        return None
    nearest = found.loc[found["lesion_distance_mm"].idxmin()]
    distance = nearest["lesion_distance_mm"]
    gap = f"comes within {distance:.1f} mm of the lesion" if distance else "overlaps the lesion"
    return (
        f"The nearest cluster (number {nearest['cluster']}, {nearest['class']}, "
        f"{words.count(nearest['voxels'], 'voxel')}) {gap}. Distances are between the centres of "
        "voxels. They are measurements, and never a safe margin: a lesion can weaken the BOLD "
        "response of the tissue around it."
    )


def _laterality(each: ReportedMap, result: Result) -> Iterator[Block]:
    summary = result.record.summary_as(outputs.LateralitySummary)
    if reason := summary.reason:
        yield Text(f"Laterality is left out, since {reason}.", "note")
        return
    table = result.table(outputs.LATERALITY)
    whole, known = table.iloc[0], table.dropna(subset="li")
    if pd.isna(whole["li"]):
        yield Text("Neither cerebral hemisphere has an activated voxel, so they have no index.")
    else:
        yield Finding(
            f"The index is {whole['li']:z.2f} (95% limits {whole['lower']:z.2f} to "
            f"{whole['upper']:z.2f}), on a scale from -1 (right) to 1 (left): {_side(whole)}."
        )
    if known.empty:
        return
    rough = " The null maps are approximate here." * (summary.null != "measured")
    yield Figure(
        "Laterality index",
        "(L - R)/(L + R) of the summed positive values, where either side is activated, averaged "
        "over thresholds. Voxels within 5 mm of the midline are left out, and the hemispheres "
        "exclude the cerebellum. A curve that changes sides makes the index doubtful. The limits "
        f"cover this scan's noise, and not how the index varies between visits.{rough}",
        partial(_laterality_panels, each, result, known),
        Rank.MAIN,
    )
    headers = {"region": "Region", "li": "Index", "lower": "Lower", "upper": "Upper"}
    headers |= {"left": "Voxels, left", "right": "Voxels, right", "li_published": "Of plain z"}
    caption, path = "Regions with an activated voxel.", result.path(outputs.LATERALITY)
    yield Table("Indices by region", caption, known.round(2), headers, path)


def _side(row: pd.Series) -> str:
    if row["lower"] <= 0 <= row["upper"]:
        return "neither side is shown to lead"
    text = f"the activation is stronger on the {'left' if row['li'] > 0 else 'right'}"
    if abs(row["li"]) < _BILATERAL:
        text += f", though an index within {_BILATERAL} of zero is usually called bilateral"
    return text


def _laterality_panels(each: ReportedMap, result: Result, known: pd.DataFrame) -> Iterator[Panel]:
    shown = known.loc[(known["left"] + known["right"]).nlargest(_MAX_REGIONS).index].sort_index()
    height = max(2.3, 0.95 + 0.19 * len(shown))
    chart = Chart("By region", "left  ←  index  →  right", height=height, margins=(1.1, 0.2))
    rows = np.arange(len(shown))
    chart.rules(PALE, x=0)
    chart.segments((shown["lower"], rows), (shown["upper"], rows), BLUE, 1.5)
    chart.dots(shown["li"], rows, BLUE, 5.5)
    chart.name_rows([shorten(name, 16) for name in shown["region"]])
    chart.x.limits = 1.06, -1.06
    yield chart.finish()

    curves = result.table(outputs.LATERALITY_CURVES).query(f"voxels >= {_MIN_CURVE_VOXELS}")
    label = f"threshold ({each.label(each.stat)})"
    chart = Chart("Over thresholds", label, "right  ←  index  →  left", height=height)
    chart.rules(PALE, y=0)
    for name in (known["left"] + known["right"]).nlargest(3).index.map(known["region"]):
        own = curves[curves["region"] == name]
        colour, width = (GREY, 2.5) if name == "hemispheres" else (None, 1)
        chart.line(own["threshold"], own["li"], colour, width, shorten(name, 11))
    chart.y.limits = -1.06, 1.06
    yield chart.finish()


def _agreement(each: ReportedMap, result: Result) -> Iterator[Block]:
    table = result.table(outputs.RUN_AGREEMENT)
    worst = table.loc[table["same_sign"].idxmin()]
    yield Finding(
        f"Where the other runs are strongest, a run has their sign in "
        f"{words.percent(table['same_sign'].mean())} of voxels on average, and "
        f"{words.percent(worst['same_sign'])} at least ({worst['run']}); chance gives 50%."
    )
    yield Table(
        "Each run against the others",
        "The first two columns are after a 6 mm Gaussian, and owe nothing to the pooled result. "
        "The last is in voxels that all runs helped to select, so compare it only between runs.",
        table.assign(same_sign=100 * table["same_sign"]),
        {
            "run": "Run",
            "same_sign": "Same sign in their top 1% (%)",
            "correlation": "Correlation",
            "mean_active": f"Mean {each.stat} in active voxels",
        },
        result.path(outputs.RUN_AGREEMENT),
        rank=Rank.MAIN,
    )
