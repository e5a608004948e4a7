"""Each set of networks: its excess correlation, the spatial null, and Moran's I."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import networks as outputs
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Figure, Finding, Panel, Rank, Section, Table, Text
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import BLUE, COLOURS, GREY, INK, PALE, RED, shorten
from bids_spatial.report.figures.scales import Key
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.group.sample import StudyResult
from bids_spatial.report.results import Result

_LEVEL = 0.05
MAX_BARS = 20  # Yeo's 17 networks, and the usual number of components, all fit.
# Where noise alone passes too often, by `benchmarks.networks_validation grain`:
MIN_SUBJECTS, MIN_RESTING_SUBJECTS = 6, 2
MIN_EXCESS = 0.01
_KINDS = {
    "atlas": "Atlas regions",
    "ward": "Ward's clusters",
    "ica": "Independent components",
    "image": "Your own networks",
}
_TESTS = {
    "networks": "Networks", "condition": "Condition", "session": "Session", "subjects": "Subjects",
    "excess": "Excess", "lower": "Lower", "upper": "Upper", "excess_of_mean": "In the mean map",
    "p": "p", "statistic": "Moran's I", "p_published": "p as published",
}  # fmt: skip
_NETWORKS = {
    "name": "Network", "voxels": "Voxels", "excess": "Excess", "lower": "Lower", "upper": "Upper",
    "p": "p", "q": "q", "percent": "Share of I (%)", "mean": "Mean", "se": "Its SE",
}  # fmt: skip


def blocks(result: Result, study: StudyResult | None) -> Iterator[Block]:
    """Give the blocks of one task's networks."""
    summary = result.record.summary_as(outputs.Summary)
    sets = summary.networks
    for kind, reason in summary.left_out.items():
        yield Text(f"{_KINDS[kind]} were left out: {reason}.", "note")
    table, tests = result.table(outputs.NETWORKS), result.table(outputs.TESTS)
    # The first release's trees hold another test, without the excess.
    matched = result.has(outputs.DISTANCES)
    for kind in sets:
        own = table[(table["networks"] == kind) & (table["condition"] == outputs.POOLED)]
        own = own.sort_values("excess" if matched else "contribution", ascending=False)
        title = "Automatic parcels" if sets[kind].source == "tiles" else _KINDS[kind]
        yield Section(title, _set_blocks(result, study, kind, own))
    reading = (
        "The excess is the correlation within networks, less that between networks at the same "
        "distance. p ranks it, and the same contrast in the mean map, within the spatial null."
        if matched
        else "p is from the first release's test, which misses most real networks; run the group "
        "level again for the distance-matched one."
    )
    caption = f"{reading} The published p of Moran's I is tiny even for smooth noise."
    path = result.path(outputs.TESTS)
    shown = Table("Tests", caption, tests, _headers(_TESTS, tests), path, "p", rank=Rank.MAIN)
    yield Section("All tests", [shown])


def findings(result: Result) -> Iterator[str]:
    """Give the console's lines."""
    for kind, own in result.record.summary_as(outputs.Summary).networks.items():
        moran = f"Moran's I {words.number(own.statistic)}"
        yield f"Networks ({kind}, {own.n_networks}): {moran}, {words.p_value(own.p)}"


def _headers(headers: Mapping[str, str], table: pd.DataFrame) -> dict[str, str]:
    return {column: header for column, header in headers.items() if column in table}


def _finding(headline: outputs.SetSummary) -> str:
    name = f"{headline.n_networks:,} networks"
    if headline.p is None:
        return f"The {name} could not be tested, since the maps do not vary."
    whom = words.count(len(headline.tested), "subject")
    if headline.learned_on:
        whom += f" other than the {len(headline.learned_on):,} that they were learned on"
    sizes = []
    if (excess := headline.excess) is not None:
        sizes.append(f"the excess correlation is {words.number(excess)}")
        if headline.lower is not None:
            lower, upper = words.number(headline.lower), words.number(headline.upper)
            sizes[0] += f" (95% limits {lower} to {upper})"
    if (of_mean := headline.excess_of_mean) is not None:
        sizes.append(f"the mean map's excess is {words.number(of_mean)}")
    sizes.append(f"Moran's I is {words.number(headline.statistic)}")
    figures = f"{words.p_value(headline.p)} in {whom}; {words.listing(sizes)}"
    if headline.p <= _LEVEL:
        return f"Similarity within the {name} exceeds the spatial null: {figures}."
    return (
        f"The test of the {name} is inconclusive: {figures}. A large p is no evidence that "
        "networks are absent."
    )


def _cautions(headline: outputs.SetSummary, resting: bool) -> Iterator[str]:
    excesses = [each for each in (headline.excess, headline.excess_of_mean) if each is not None]
    if headline.p is None or headline.p > _LEVEL or not excesses:
        return
    if len(headline.tested) < (MIN_RESTING_SUBJECTS if resting else MIN_SUBJECTS):
        yield (
            "With so few tested subjects, p is too small for labels that follow the grain of the "
            "noise, such as its slices."
        )
    if max(excesses) < MIN_EXCESS:
        yield (
            f"The excess is under {MIN_EXCESS}. Noise of uneven smoothness can give that much "
            "without any networks, above all to labels that were learned from it."
        )


def _set_blocks(
    result: Result, study: StudyResult | None, kind: str, table: pd.DataFrame
) -> Iterator[Block]:
    summary = result.record.summary_as(outputs.Summary)
    headline = summary.networks[kind]
    yield Finding(_finding(headline))
    for caution in _cautions(headline, summary.resting):
        yield Text(caution, "warning")
    if parcels := headline.parcels:
        yield Text(
            f"{parcels:,} parcels were grouped into the networks that the atlas's table names. "
            "Any parcel in no network was left out."
        )
    yield Figure(
        "Networks, and each one's part",
        "The leading networks have the same colours in the map and in the chart.",
        partial(_panels, result, study, kind, table),
        Rank.MAIN,
    )
    if "excess" in table:
        caption = (
            "Smoothness makes both curves fall with distance; networks set them apart. The "
            "histograms show the excess when the labels are moved at random within each "
            "hemisphere, widened to the standard error of the observed one where that is larger."
        )
    else:
        caption = "The share of the variance that the networks explain, in shifted data."
    yield Figure("Against the spatial null", caption, partial(_evidence, result, kind), Rank.MAIN)
    details: list[Block] = [
        Table(
            "Networks",
            "Over all conditions and sessions together.",
            table,
            _headers(_NETWORKS, table),
            result.path(outputs.NETWORKS),
        )
    ]
    if kind == "ward" and result.has(outputs.CRITERION):
        caption = "The criterion should peak at the right number; under 2, clusters are doubtful."
        draw = partial(_criterion, result, len(table))
        details.append(Figure("Number of clusters", caption, draw, Rank.EXTRA))
    if result.has(outputs.TIME_POINTS):
        caption = "The median over the tested runs, with the range of their middle 90% shaded."
        draw = partial(_over_time, result, kind)
        details.append(Figure("Moran's I of each volume", caption, draw, Rank.EXTRA))
    yield Section("All networks, and further figures", details, folded=True)


def _panels(
    result: Result, study: StudyResult | None, kind: str, table: pd.DataFrame
) -> Iterator[Panel]:
    path = result.path(outputs.LABELS.with_desc(outputs.LABEL_DESC[kind]))
    brain = study.brain if study else open_brain(path)
    labels = brain.read(path)
    top = table.head(len(COLOURS))
    entries = dict(zip(top["index"], zip(top["name"], COLOURS, strict=False), strict=True))
    if len(table) > len(top):
        entries[0] = f"{len(table) - len(top):,} others", PALE
    centres = [brain.centre(labels == index) for index in top["index"][:4] if index in labels]
    labels[labels == 0] = np.nan
    yield brain.plain().through(centres).slices("Networks", labels, Key(entries))
    shown = table.head(MAX_BARS)
    colours = [*COLOURS, *[PALE] * MAX_BARS][: len(shown)]
    if "excess" in shown and shown["excess"].notna().any():
        yield _forest(shown, colours, len(table))
    elif shown["percent"].notna().all():
        shares = list(zip(shown["name"], shown["percent"], strict=True))
        yield charts.bars("Contributions", "share of Moran's I (%)", shares, colours)


def _forest(table: pd.DataFrame, colours: Sequence[str], total: int) -> Panel:
    height = 0.95 + 0.19 * max(len(table), 3)
    label = "excess correlation, 95% limits"
    title = "Excess of each network"
    if total > len(table):
        title = f"The {len(table)} largest excesses of {total:,}"
    chart = Chart(title, label, height=height, margins=(1.4, 0.15))
    chart.name_rows([shorten(name, 20) for name in table["name"]])
    chart.rules(INK, x=0, dashes="dashed")
    for row, (each, colour) in enumerate(zip(table.itertuples(), colours, strict=True)):
        chart.segments((each.lower, row), (each.upper, row), colour)
        chart.dots(each.excess, row, colour, 5)
    return chart.finish()


def _evidence(result: Result, kind: str) -> Iterator[Panel]:
    null, tests = (
        table[table["networks"] == kind]
        for table in map(result.table, (outputs.NULL, outputs.TESTS))
    )
    nulls = {"explained": ("Against shifted data", "share of variance between networks")}
    if "excess" in tests:
        nulls = {
            "excess": ("Against the spatial null", "excess correlation"),
            "excess_of_mean": ("The mean map", "excess similarity"),
        }
        curve = result.table(outputs.DISTANCES)
        curve = curve[(curve["networks"] == kind) & (curve["condition"] == outputs.POOLED)]
        if curve["within"].notna().any():
            chart = Chart("Correlation against distance", "distance (mm)", "correlation")
            for column, colour in (("within", BLUE), ("between", GREY)):
                chart.line(curve["distance"], curve[column], colour, label=column, dots=4)
            yield chart.finish()
    for column, titles in nulls.items():
        if null[column].notna().any():
            yield charts.null_distribution(*titles, null[column], tests[column].iloc[0])


def _criterion(result: Result, chosen: int) -> Iterator[Panel]:
    table = result.table(outputs.CRITERION)
    chart = Chart("Cubic clustering criterion", "clusters", "criterion")
    chart.line(table["clusters"], table["ccc"])
    chart.rules(RED, 1, f"used: {chosen}", x=chosen)
    yield chart.finish()


def _over_time(result: Result, kind: str) -> Iterator[Panel]:
    table = result.table(outputs.TIME_POINTS)
    by_volume = table[table["networks"] == kind].groupby("volume")["statistic"]
    low, middle, high = (by_volume.quantile(share) for share in (0.05, 0.5, 0.95))
    chart = Chart("Over time", "volume", "Moran's I")
    chart.area(np.r_[low.index, high.index[::-1]], np.r_[low, high.to_numpy()[::-1]], PALE)
    chart.line(middle.index, middle)
    yield chart.finish()
