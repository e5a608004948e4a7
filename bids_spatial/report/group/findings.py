"""The group's findings in a few lines, for the console. The report has them in full."""

from collections.abc import Callable, Sequence

from bids_spatial.derivatives import Record, Tree, read_records
from bids_spatial.derivatives.outputs.group import STATUS_STEP, Fate, StatusSummary
from bids_spatial.derivatives.outputs.networks import Summary
from bids_spatial.entities import format_entities
from bids_spatial.report import words
from bids_spatial.report.group import networks, prediction, spatiotemporal
from bids_spatial.report.results import Result


def fates(records: Sequence[Record]) -> list[Fate]:
    """Say what became of each analysis in the latest command."""
    latest = (record for record in records if record.step == STATUS_STEP)
    return [each for record in latest for each in record.summary_as(StatusSummary).analyses]


def of_group(tree: Tree, is_current: Callable[[Record], bool]) -> list[str]:
    """Give a line for each test of the latest command, under the name of its data if need be."""
    records = read_records(tree)
    done = [(each.analysis, each.name) for each in fates(records) if each.status == "done"]
    results = [
        Result(tree, r)
        for step in _GROUP
        for r in records
        if r.step == step and not r.skipped and is_current(r)
        if (step, _title(r)) in done
    ]
    lines = []
    for result in results:
        among = [other.entities for other in results if other.record.step == result.record.step]
        start = f"{words.name(result.entities, among)}: " if len(among) > 1 else ""
        for line in _GROUP[result.record.step](result):
            lines.append(words.for_elements(start + line, result.elements))
    return lines


def _title(record: Record) -> str:
    is_resting = record.step == "moran" and record.summary_as(Summary).resting
    return "resting state" if is_resting else format_entities(record.entities)


_GROUP = {"st": spatiotemporal.findings, "moran": networks.findings, "bspm": prediction.findings}
