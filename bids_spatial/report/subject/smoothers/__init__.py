"""What a smoother adds to its section of a subject's report.

To bring more than the usual parts, write ``<name>.py`` here with ``blocks(smoothed)``, which
yields `report.blocks`. Without one, the smoother's parameters and further files are shown plainly.
"""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import smoothing as outputs
from bids_spatial.entities import parse_name, without
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Facts, Figure, Panel, Table
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.results import sidecar
from bids_spatial.report.subject.maps import Smoothed

_USUAL = (
    outputs.MEAN, outputs.SD, outputs.WEIGHT, outputs.SCORE, outputs.PROBABILITY,
    outputs.COMPARISON, outputs.TRACES, outputs.CLUSTERS,
)  # fmt: skip


def extra_blocks(smoothed: Smoothed) -> Iterator[Block]:
    """Give the smoother's own blocks, or else the plain ones."""
    module = f"{__name__}.{smoothed.method}"
    blocks = import_module(module).blocks if find_spec(module) else plain_blocks
    yield from blocks(smoothed)


def plain_blocks(smoothed: Smoothed) -> Iterator[Block]:
    """Show the scalar parameters, and each further table and map with its sidecar's words."""
    if parameters := smoothed.summary.parameters:
        yield Facts({f"Estimated {name}": words.number(v) for name, v in parameters.items()})
    usual = {smoothed.path(output) for output in _USUAL}
    for path in smoothed.result.files():
        entities, suffix, extension = parse_name(path.name)
        own = without(entities, "stat", "desc").items() <= smoothed.map.entities.items()
        if path in usual or suffix == "dseg" or not own:
            continue
        caption = sidecar(path)["Description"]
        if extension == ".tsv":
            yield Table(suffix.capitalize(), caption, load_table(path), file=path)
        elif suffix == "statmap":
            stat = entities["stat"]
            yield Figure(stat.capitalize(), caption, partial(_map, smoothed, path, stat))


def _map(smoothed: Smoothed, path: Path, stat: str) -> Iterator[Panel]:
    brain = smoothed.map.brain
    values = brain.read(path)
    scale = (Scale.signed if (values < 0).any() else Scale.spanning)(stat, values)
    yield brain.slices(f"{smoothed.title}: {stat}", values, scale)
