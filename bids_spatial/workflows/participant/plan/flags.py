"""Refuse the flags that nothing in the participant level's input can use."""

from collections.abc import Iterator
from dataclasses import replace

from bids_spatial.dataset.first_level.events import read_events
from bids_spatial.dataset.layout.discovery import discover
from bids_spatial.derivatives import Tree
from bids_spatial.derivatives.records import flags_in_records
from bids_spatial.geometry.grid import NIFTI
from bids_spatial.options import Options
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.options.scope import idle_flags, refuse_idle_flags
from bids_spatial.workflows.participant.plan.bold import BoldPlan
from bids_spatial.workflows.participant.plan.subjects import ParticipantPlan


def check_flags(plan: ParticipantPlan, options: Options) -> None:
    """One subject's job may well lack a kind of data that the command is written for."""
    facts = set()
    for subject in plan.subjects:
        facts |= {"rest" if scan.is_rest else "task" for scan in subject.bold}
        facts |= {"surface" for _, grid in subject.grids if grid.format != NIFTI}
        facts |= {name for name, own in (("maps", subject.imported), ("pet", subject.pet)) if own}
        facts |= {name for scan in subject.bold for name in _names_in(scan, options.first_level)}
    if options.selection.participant_label and idle_flags(options, facts):
        facts |= _facts_of_others(options)
    labels = [subject.label for subject in plan.subjects]
    refuse_idle_flags(options, facts, flags_in_records(Tree(options.output_dir), labels))


def _names_in(plan: BoldPlan, options: FirstLevelOptions) -> Iterator[str]:
    yield f"task {plan.scan.entities.get('task')}"
    for request in options.modulator:
        condition, _, column = request.rpartition(":")
        if any(name.endswith(f"{condition}_x_{column}") for name in plan.conditions):
            yield f"varying modulator {request}"
    for path in plan.scan.sources if options.ignore_conditions else ():
        if path.name.endswith("events.tsv") and len(events := read_events(path)):
            yield from (f"condition {name}" for name in events.text(options.condition_column))


def _facts_of_others(options: Options) -> set[str]:
    """Go by the names of the other subjects' files, and open none."""
    everyone = replace(options.selection, participant_label=(), bids_database_dir=None)
    facts = set()
    for kind, files in discover(options.bids_dir, everyone, options.output_dir).images.items():
        for file in files:
            task = file.entities.get("task", "")
            is_rest = task.lower().startswith("rest") or task in options.first_level.rest_task
            if file.entities["sub"] not in options.selection.participant_label:
                facts.add(kind if kind != "bold" else "rest" if is_rest else "task")
    return facts
