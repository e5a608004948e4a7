"""The group's findings in a few lines, for the console. The report has them in full."""

from collections.abc import Callable

from bids_spatial.derivatives import Record, Tree, read_records
from bids_spatial.derivatives.outputs.group import STATUS_STEP
from bids_spatial.entities import format_entities
from bids_spatial.report import words
from bids_spatial.report.group import networks, prediction, spatiotemporal
from bids_spatial.report.results import Result


def of_group(tree: Tree, is_current: Callable[[Record], bool]) -> list[str]:
    """Give a line for each test of the latest command, under the name of its data if need be."""
    records = read_records(tree)
    rows = [row for r in records if r.step == STATUS_STEP for row in r.summary["analyses"]]
    done = [(row["analysis"], row["name"]) for row in rows if row["status"] == "done"]
    results = [
        Result(tree, r)
        for step in _GROUP
        for r in records
        if r.step == step and not r.skipped and is_current(r)
        if (step, "resting state" if r.summary.get("resting") else format_entities(r.entities))
        in done
    ]
    lines = []
    for result in results:
        among = [other.entities for other in results if other.record.step == result.record.step]
        start = f"{words.name(result.entities, among)}: " if len(among) > 1 else ""
        for line in _GROUP[result.record.step](result):
            lines.append(words.for_elements(start + line, result.summary.get("elements")))
    return lines


_GROUP = {"st": spatiotemporal.findings, "moran": networks.findings, "bspm": prediction.findings}
