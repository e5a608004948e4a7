"""Which maps a subject has, and what each smoother made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_spatial.derivatives import Output
from bids_spatial.derivatives.outputs import first_level, patient, smoothing
from bids_spatial.entities import Entities
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.results import Result, sidecar, steps_of
from bids_spatial.report.subject import clusters
from bids_spatial.smoothers import SMOOTHERS

_SOURCE_STEPS = ("contrast", "import", "pet")
_ORDER = {name: position for position, name in enumerate(SMOOTHERS)}


@dataclass(frozen=True, eq=False)
class Smoothed:
    """What one smoother made of one map. Outputs are named without the smoother's ``desc``."""

    result: Result
    map: "ReportedMap"

    @property
    def method(self) -> str:
        """The smoother's name."""
        return self.result.record.step

    @property
    def title(self) -> str:
        """Its name in a sentence."""
        return SMOOTHERS[self.method].title if self.method in SMOOTHERS else self.method

    def path(self, output: Output) -> Path | None:
        """Give its file of some kind, or None."""
        output = output if output.desc else output.with_desc(self.method)
        return self.result.path(output) if self.result.has(output) else None

    def read(self, output: Output) -> np.ndarray:
        """Read one of its maps, ready for ``self.map.brain`` to draw."""
        return self.map.brain.read(self.result.path(output.with_desc(output.desc or self.method)))

    @cached_property
    def summary(self) -> smoothing.SmoothingSummary:
        """Its parameters and its convergence."""
        return self.result.record.summary_as(smoothing.SmoothingSummary)

    @cached_property
    def classes(self) -> smoothing.ClassesSummary:
        """The counts and expected error rates of each rule; none for PET."""
        return self.result.record.summary_as(smoothing.ClassesSummary)


@dataclass(frozen=True, eq=False)
class ReportedMap:
    """One contrast of one session, with the step that is its ``source``."""

    source: Result
    steps: Mapping[str, Result]
    smoothed: list[Smoothed] = field(default_factory=list)

    @property
    def entities(self) -> Entities:
        """Those of its files."""
        return self.source.entities

    @cached_property
    def summary(self) -> first_level.MapSummary:
        """What it was made from."""
        return self.source.record.summary_as(first_level.MapSummary)

    @property
    def scan(self) -> Result | None:
        """The fit that it came from."""
        return self.steps.get("glm")

    @property
    def activation(self) -> Result | None:
        """Its headline result."""
        return self.steps.get("activation")

    @property
    def is_pet(self) -> bool:
        """Whether the values are uptake, which has no null at zero."""
        return self.entities.get("datatype") == "pet"

    @property
    def stat(self) -> str:
        """``z`` or ``effect``: the map that the smoothers are given."""
        return "z" if self.source.has(first_level.Z) else "effect"

    @property
    def unsmoothed(self) -> Path:
        """The file of that map."""
        return self.source.path(first_level.Z if self.stat == "z" else first_level.EFFECT)

    def label(self, stat: str) -> str:
        """Name the values of the ``z`` or the ``effect`` map, for a colour bar."""
        if stat == "z":
            return "z score"
        units = sidecar(self.source.path(first_level.EFFECT)).get("Units")
        units = "arbitrary units" if units in (None, "arbitrary") else units
        return f"{'uptake' if self.is_pet else 'effect'} ({units})"

    @cached_property
    def brain(self) -> Brain:
        """The grid, cut through the largest clusters or else through the peak."""
        brain = load_brain(self.source.path(first_level.MASK), self.steps)
        if self.is_pet:
            return brain
        for result in filter(None, (self.activation, *(each.result for each in self.smoothed))):
            if len(found := clusters.read(result, self.steps)):
                return brain.through(found[["x", "y", "z"]].to_numpy()[:3])
        return brain.through([brain.peak(brain.read(self.unsmoothed))])


def load_brain(mask: Path, steps: Mapping[str, Result]) -> Brain:
    """Lay a mask over whatever the ``steps`` hold of the subject's anatomy."""

    def path(step: str, output: Output) -> Path | None:
        return steps[step].path(output) if step in steps and steps[step].has(output) else None

    return open_brain(
        mask,
        path("glm", first_level.BACKGROUND),
        is_signal=True,
        anatomy=path("anatomy", patient.UNDERLAY),
        lesion=path("anatomy", patient.LESION),
    )


def gather(results: Sequence[Result]) -> list[ReportedMap]:
    """List the maps, each with its smoothers in the order of their table."""
    ordered = sorted(results, key=lambda each: _ORDER.get(each.record.step, len(_ORDER)))
    smoothers = [each for each in ordered if each.has(smoothing.MEAN.with_desc(each.record.step))]
    sources = {frozenset(r.entities.items()): r for r in results if r.record.step in _SOURCE_STEPS}
    found = [ReportedMap(each, steps_of(each.entities, results)) for each in sources.values()]
    for each in found:
        each.smoothed.extend(Smoothed(r, each) for r in smoothers if r.entities == each.entities)
    return found
