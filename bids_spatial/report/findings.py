"""A level's findings in a few lines, for the console. The reports have them in full."""

from collections.abc import Sequence
from statistics import median_low

from bids_spatial.derivatives import Tree, read_records
from bids_spatial.derivatives.outputs import activation
from bids_spatial.derivatives.outputs.group import STATUS_STEP
from bids_spatial.derivatives.outputs.patient import FAILURE_STEP
from bids_spatial.entities import format_entities, without
from bids_spatial.report import places, words
from bids_spatial.report.group import networks, prediction, spatiotemporal
from bids_spatial.report.results import Result


def of_subjects(tree: Tree, subjects: Sequence[str]) -> list[str]:
    """Give a line for each contrast, over all the subjects and sessions that have it."""
    contrasts: dict[str, list[Result]] = {}
    for subject in subjects:
        records = read_records(tree, subject)
        if any(record.step == FAILURE_STEP for record in records):
            continue
        for record in records:
            if record.step in ("activation", "ftest") and not record.skipped:
                key = format_entities(without(record.entities, "sub", "ses"))
                contrasts.setdefault(key, []).append(Result(tree, record))
    among = [without(own[0].entities, "sub", "ses") for own in contrasts.values()]
    return [
        words.for_elements(
            f"{words.name(entities, among)}: {_active(own)}", own[0].summary.get("elements")
        )
        for entities, own in zip(among, contrasts.values(), strict=True)
    ]


def of_group(tree: Tree) -> list[str]:
    """Give a line for each test of the latest command, under the name of its data if need be."""
    records = read_records(tree)
    rows = [row for r in records if r.step == STATUS_STEP for row in r.summary["analyses"]]
    done = [(row["analysis"], row["name"]) for row in rows if row["status"] == "done"]
    results = [
        Result(tree, r)
        for step in _GROUP
        for r in records
        if r.step == step and not r.skipped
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


def _active(results: Sequence[Result]) -> str:
    first, kinds = results[0], ("activated", "deactivated", "significant")
    counts = [sum(each.summary.get(kind, 0) for kind in kinds) for each in results]
    rate = f"at FDR {first.summary.get('fdr') or first.record.settings['fdr']:g}"
    if any(each.summary.get("null") == "approximate" for each in results):
        rate += " against an approximate null"
    if len(results) > 1:
        found = [count for count in counts if count]
        size = f" (median {words.count(median_low(found), 'voxel')})" if found else ""
        return f"{len(found)} of {len(counts)} maps have findings {rate}{size}"
    text = f"{words.count(counts[0], 'voxel')} found {rate}"
    if counts[0] and first.has(activation.CLUSTERS):
        text += (
            f"; the largest cluster peaks {places.peak(first.table(activation.CLUSTERS).iloc[0])}"
        )
    return text


_GROUP = {"st": spatiotemporal.findings, "moran": networks.findings, "bspm": prediction.findings}
