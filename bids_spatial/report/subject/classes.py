"""Which voxels a smoother calls active: both rules, their expected errors, and the clusters."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from bids_spatial.derivatives.outputs import smoothing as outputs
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Figure, Panel, Rank, Table
from bids_spatial.report.figures.drawing import BLUE, RED
from bids_spatial.report.figures.scales import Key, Scale
from bids_spatial.report.figures.slices import only
from bids_spatial.report.subject import clusters
from bids_spatial.report.subject.maps import Smoothed

KEY = Key({1: (outputs.CLASS_NAMES[1], RED), 2: (outputs.CLASS_NAMES[2], BLUE)})


def summary(smoothed: Smoothed) -> str:
    """Say what the calibrated rule found, and how far to trust it."""
    rule, found = (
        smoothed.classes.rules["calibrated"],
        clusters.read(smoothed.result, smoothed.map.steps),
    )
    if found.empty:
        return f"{smoothed.title}'s calibrated rule flags no voxel."
    return (
        f"{smoothed.title} finds {clusters.in_words(rule.activated, rule.deactivated, found)}. An "
        f"estimated {words.percent(rule.false_discovery_rate)} of all flagged voxels are false "
        f"alarms, and {words.percent(rule.false_negative_rate)} of the truly active ones are "
        "missed."
    )


def blocks(smoothed: Smoothed) -> Iterator[Block]:
    """Give the maps and the tables."""
    threshold = words.number(smoothed.classes.rules["calibrated"].threshold)
    yield Figure(
        "Active voxels, by two rules",
        f"The calibrated rule flags a voxel whose probability of being active is at least "
        f"{threshold}. The published rule (Liu, 2016) flags one whose score is at "
        f"least {threshold} of the map's strongest. It tends to miss less, but flags voxels "
        "even in pure noise.",
        partial(_maps, smoothed),
    )
    yield _error_rates(smoothed)
    yield from clusters.table(
        "Clusters of the calibrated rule",
        "The peak is the smoothed value farthest from zero, at x, y and z in mm. Click a heading "
        "to sort.",
        smoothed.result,
        smoothed.map.steps,
        smoothed.classes.named_by,
    )


def _maps(smoothed: Smoothed) -> Iterator[Panel]:
    brain = smoothed.map.brain
    for rule in smoothed.classes.rules:
        labels = smoothed.read(outputs.classes(smoothed.method, rule))
        yield brain.slices(f"{rule.capitalize()} rule", only(labels, labels > 0), KEY)
    if smoothed.path(outputs.PROBABILITY):
        scale = Scale("probability of being active", 0, 1)
        draw = brain.slices if brain.is_thin else brain.projections
        title = "Probability" if brain.is_thin else "Highest probability, whole brain"
        yield draw(title, smoothed.read(outputs.PROBABILITY), scale)


def _error_rates(smoothed: Smoothed) -> Table:
    frame = pd.DataFrame(smoothed.classes.rules.values(), list(smoothed.classes.rules))
    frame[["false_discovery_rate", "false_negative_rate"]] *= 100
    return Table(
        "Expected error rates",
        "False alarms are a share of the flagged voxels, and misses a share of the truly active "
        "ones. Both are estimates from the probability map. By default a miss costs far more "
        "than a false alarm; for fewer false alarms, lower --loss-k1.",
        frame.round(1).rename_axis("rule").reset_index(),
        {
            "rule": "Rule",
            "activated": "Activated",
            "deactivated": "Deactivated",
            "false_discovery_rate": "False discovery rate (%)",
            "false_negative_rate": "False negative rate (%)",
            "expected_misses": "Voxels missed",
        },
        rank=Rank.MAIN,
    )
