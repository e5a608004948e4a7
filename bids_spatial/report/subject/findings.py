"""The subjects' findings in a few lines, for the console. Their reports have them in full."""

from collections.abc import Callable, Sequence
from statistics import median_low

from bids_spatial.derivatives import Record, Tree, read_records
from bids_spatial.derivatives.outputs import activation, f_tests
from bids_spatial.derivatives.outputs.patient import FAILURE_STEP
from bids_spatial.derivatives.outputs.verdict import Verdict
from bids_spatial.entities import format_entities, some, without
from bids_spatial.report import words
from bids_spatial.report.results import Result
from bids_spatial.report.subject import clusters


def of_subjects(
    tree: Tree, subjects: Sequence[str], is_current: Callable[[Record], bool]
) -> list[str]:
    """Give a line for each contrast, over all the subjects and sessions that have it.

    The verdict on the scans comes first.
    """
    contrasts: dict[str, list[Result]] = {}
    outdated, verdicts = [], []
    for subject in subjects:
        results = [Result(tree, record) for record in read_records(tree, subject)]
        if any(each.record.step == FAILURE_STEP for each in results):
            continue
        for each in results:
            record = each.record
            if record.step in ("activation", "ftest") and not record.skipped and is_current(record):
                key = format_entities(without(each.entities, "sub", "ses"))
                contrasts.setdefault(key, []).append(each)
            elif record.step == "verdict" and is_current(record):
                verdicts.append(record)
        if clusters.outdated(results):
            outdated.append(f"sub-{subject}: {clusters.LESION_CHANGED}")
    among = [without(own[0].entities, "sub", "ses") for own in contrasts.values()]
    return (
        _quality(verdicts)
        + outdated
        + [
            words.for_elements(f"{words.name(entities, among)}: {_active(own)}", own[0].elements)
            for entities, own in zip(among, contrasts.values(), strict=True)
        ]
    )


def _quality(records: Sequence[Record]) -> list[str]:
    verdicts = [record.summary_as(Verdict) for record in records]
    if len(verdicts) < 2:
        return [f"Quality: {verdict.text}" for verdict in verdicts]
    pairs = zip(records, verdicts, strict=True)
    poor = [f"sub-{record.entities['sub']}" for record, each in pairs if each.has_concern]
    if not poor:
        return [f"Quality: no check raised a concern in any of the {len(verdicts)} scans"]
    return [f"Quality: {len(poor)} of {len(verdicts)} scans need checking, in {some(poor)}"]


def _active(results: Sequence[Result]) -> str:
    first = results[0]
    rate = f"at FDR {first.record.settings['fdr']:g}"
    if first.record.step == "ftest":
        counts = [each.record.summary_as(f_tests.FSummary).significant for each in results]
    else:
        summaries = [each.record.summary_as(activation.ActivationSummary) for each in results]
        counts = [each.activated + each.deactivated for each in summaries]
        if any(each.null == "approximate" for each in summaries):
            rate += " against an approximate null"
    if len(results) > 1:
        found = [count for count in counts if count]
        size = f" (median {words.count(median_low(found), 'voxel')})" if found else ""
        return f"{len(found)} of {len(counts)} maps have findings {rate}{size}"
    where = clusters.largest(first.table(clusters.output_of(first)))
    return f"{words.count(counts[0], 'voxel')} found {rate}{where}"
