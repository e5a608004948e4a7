"""How many foci there are, where, and with what probability."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import foci as outputs
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Facts, Figure, Finding, Panel, Rank, Section, Table
from bids_spatial.report.figures.axes import Chart
from bids_spatial.report.figures.drawing import BLUE, INK
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.subject.maps import Smoothed

_LIKELY = 0.5
_MOVES = {
    "birth_death": "Add or remove a focus",
    "height": "Scale a focus (always accepted)",
    "displacement": "Move a focus",
    "daughter_heights": "Change a daughter's height",
    "daughter_birth_death": "Add or remove a daughter",
    "reshape": "Move or resize one kernel",
    "swap": "Swap main and daughter kernels",
    "hand_over": "Give a daughter to another focus",
    "split_merge": "Split or merge foci",
}


def blocks(smoothed: Smoothed) -> Iterator[Block]:
    """Give the count, the foci, the probability maps and the regions."""
    result = smoothed.result
    foci = result.table(outputs.FOCI)
    yield _finding(result.record.summary_as(outputs.FociSummary).count, foci)
    yield Figure(
        "How many foci, and where",
        "The bars are the posterior of the number of foci, and the line is its prior. Bars that "
        "pile up against the largest number allowed mean that the limit is too low. The maps give "
        "the probability of lying in the main kernel of a focus, and of each sign of activation.",
        partial(_panels, smoothed),
        Rank.MAIN,
    )
    if len(foci):
        yield _foci_table(smoothed, foci)
    yield Section("Regions, prior, noise and moves", _details(smoothed), folded=True)


def _finding(count: outputs.CountSummary, foci: pd.DataFrame) -> Finding:
    if count.none > _LIKELY:
        chance = words.percent(count.none)
        return Finding(f"The foci model favours no focus, with a probability of {chance}.")
    text = (
        f"The most probable number of foci is {count.mode} "
        f"(95% interval {count.lower} to {count.upper})."
    )
    likely = foci[foci["probability"] > _LIKELY]
    if likely.empty:
        return Finding(f"{text} At no one place is a focus more likely than not.")
    highest = likely.loc[likely["height"].abs().idxmax()]
    kind = "activation" if highest["height"] > 0 else "deactivation"
    return Finding(
        f"{text} A focus is more likely than not at {words.count(len(likely), 'place')}; "
        f"the strongest peak is the {kind} at {words.place(highest)}."
    )


def _panels(smoothed: Smoothed) -> Iterator[Panel]:
    counts = smoothed.result.table(outputs.COUNTS)
    last = counts["count"][counts["posterior"] > 0].max()
    counts = counts[counts["count"] <= 1.5 * last + 5]
    chart = Chart("Number of foci", "foci", "probability")
    edges = np.add.outer(counts["count"].to_numpy(), [-0.4, 0.4]).ravel()
    chart.steps(edges, np.kron(counts["posterior"], [1, 0])[:-1], BLUE, "posterior")
    chart.line(counts["count"], counts["prior"], INK, label="prior")
    chart.x.whole = True
    yield chart.finish()
    maps = {
        "In a main kernel": outputs.PARENT,
        "Activation above zero": outputs.POSITIVE,
        "Activation below zero": outputs.NEGATIVE,
    }
    for title, output in maps.items():
        yield smoothed.map.brain.slices(title, smoothed.read(output), Scale("probability", 0, 1))


def _foci_table(smoothed: Smoothed, foci: pd.DataFrame) -> Table:
    headers = {"focus": "Focus", "probability": "Probability", "x": "x", "y": "y", "z": "z"}
    headers |= {"credible_radius": "95% radius (mm)", "height": "Height", "magnitude": "Magnitude"}
    return Table(
        "Foci",
        "The most probable first. A focus's centre lies within the radius of its position, in mm, "
        "with a probability of 95%. The magnitude is its activation summed over its volume; a "
        "negative one is a deactivation. An extended activation is made up of several foci.",
        foci.round(dict.fromkeys("xyz", 0)),
        headers | ({"name": "Region"} if foci["name"].notna().any() else {}),
        smoothed.path(outputs.FOCI),
        max_rows=50,
    )


def _details(smoothed: Smoothed) -> Iterator[Block]:
    summary = smoothed.result.record.summary_as(outputs.FociSummary)
    shapes, noise = summary.shapes, summary.noise
    yield Table(
        "Mean activation of each region",
        "The largest first, with 95% credible limits. A region that no kernel reaches has a mean "
        "of exactly zero, so the two probabilities need not add up to 1.",
        smoothed.result.table(outputs.REGIONS).sort_values("mean", key=abs, ascending=False),
        {"name": "Region", "voxels": "Voxels", "mean": "Mean", "lower": "From", "upper": "To"}
        | {"p_positive": "Pr(above 0)", "p_negative": "Pr(below 0)"},
        smoothed.path(outputs.REGIONS),
        max_rows=50,
        rank=Rank.EXTRA,
    )
    yield Facts(
        {
            "Main kernel radii (mm)": _numbers(shapes["radius"]),
            "Daughter radii (mm)": _numbers(shapes["daughter_radius"]),
            "Separation (mm)": words.number(shapes["separation"]),
            "Upper limit on foci": f"{summary.max_count}",
            "Noise fitted to": f"the {noise.source}",
            "Median noise sd": words.number(noise.median_sd),
            "Neighbour correlations": _numbers(noise.correlation),
            "Interactions (tau)": _numbers(noise.interaction),
        }
    )
    rates = [(_MOVES[move], rate) for move, rate in summary.acceptance.items()]
    yield Table(
        "Acceptance rates",
        "The share of each move's proposals that the sampler took.",
        pd.DataFrame(rates, columns=["Move", "Accepted"]),
        rank=Rank.EXTRA,
    )


def _numbers(values: list[float | None]) -> str:
    return ", ".join(map(words.number, values))
