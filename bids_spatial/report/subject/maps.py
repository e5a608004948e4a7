"""Which maps a subject has, and what each smoother made of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.derivatives import Output
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import activation, first_level, patient, smoothing
from bids_spatial.entities import Entities
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.surfaces import open_brain
from bids_spatial.report.results import Result, sidecar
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
        """Give its file for this map, or the one that all its maps share, or None."""
        output = output if output.desc else output.with_desc(self.method)
        paths = (
            self.result.tree.path(output, e) for e in (self.map.entities, self.result.entities)
        )
        files = self.result.files()
        return next((path for path in paths if path in files), None)

    def read(self, output: Output) -> np.ndarray:
        """Read one of its maps, ready for ``self.map.brain`` to draw."""
        output = output if output.desc else output.with_desc(self.method)
        return self.map.brain.read(self.result.tree.path(output, self.map.entities))

    @cached_property
    def metadata(self) -> dict[str, Any]:
        """The sidecar of its smoothed map."""
        return sidecar(
            self.result.tree.path(smoothing.MEAN.with_desc(self.method), self.map.entities)
        )

    @cached_property
    def decisions(self) -> dict[str, dict[str, Any]]:
        """The counts and expected error rates of each rule; none for PET."""
        paths = {rule: self.path(smoothing.classes(self.method, rule)) for rule in smoothing.RULES}
        return {rule: sidecar(path)["Decision"] for rule, path in paths.items() if path}


@dataclass(frozen=True, eq=False)
class ReportedMap:
    """One contrast of one session. A smoother of several maps may make one with no ``source``."""

    entities: Entities
    source: Result | None
    steps: Mapping[str, Result]
    smoothed: list[Smoothed] = field(default_factory=list)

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
        if self.source is None:
            return self.smoothed[0].metadata.get("SmoothedStatistic", "z")
        return "z" if self.source.has(first_level.Z) else "effect"

    @property
    def unsmoothed(self) -> Path | None:
        """The file of that map."""
        output = first_level.Z if self.stat == "z" else first_level.EFFECT
        return self.source.path(output) if self.source else None

    def label(self, stat: str) -> str:
        """Name the values of the ``z`` or the ``effect`` map, for a colour bar."""
        if stat == "z":
            return "z score"
        units = self.source and sidecar(self.source.path(first_level.EFFECT)).get("Units")
        units = "arbitrary units" if units in (None, "arbitrary") else units
        return f"{'uptake' if self.is_pet else 'effect'} ({units})"

    @cached_property
    def brain(self) -> Brain:
        """The grid, cut through the largest clusters or else through the peak."""
        means = [path for each in self.smoothed if (path := each.path(smoothing.MEAN))]
        mask = self.source.path(first_level.MASK) if self.source else means[0]
        brain = load_brain(mask, self.steps)
        if self.is_pet:
            return brain
        tables = [self.activation.path(activation.CLUSTERS)] if self.activation else []
        for table in (*tables, *(each.path(smoothing.CLUSTERS) for each in self.smoothed)):
            if table and len(clusters := load_table(table)):
                return brain.through(clusters[["x", "y", "z"]].to_numpy()[:3])
        return brain.through([brain.peak(brain.read(self.unsmoothed or means[0]))])


def steps_of(entities: Entities, results: Sequence[Result]) -> dict[str, Result]:
    """Give the steps that concern a map, or its whole scan or session, by name."""
    return {r.record.step: r for r in results if r.entities.items() <= entities.items()}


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

    def new(entities: Entities, source: Result | None) -> ReportedMap:
        return ReportedMap(entities, source, steps_of(entities, results))

    found = {
        frozenset(result.entities.items()): new(result.entities, result)
        for result in results
        if result.record.step in _SOURCE_STEPS
    }
    for result in sorted(results, key=lambda each: _ORDER.get(each.record.step, len(_ORDER))):
        for mean in result.find(smoothing.MEAN.with_desc(result.record.step)):
            key = frozenset(mean.entities.items())
            if key not in found:
                found[key] = new(mean.entities, None)
            found[key].smoothed.append(Smoothed(result, found[key]))
    return list(found.values())
