"""Mark the records of earlier results that a command has overtaken. Their files are kept."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from bids_spatial.dataset.first_level.contrasts import request_label
from bids_spatial.dataset.layout.filters import passes, selection_filter
from bids_spatial.derivatives import Record, read_records
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.records import FIRST_LEVEL, write_record
from bids_spatial.entities import format_entities, without
from bids_spatial.errors import OutputError
from bids_spatial.workflows.participant.plan.subjects import SubjectPlan
from bids_spatial.workflows.runtime.context import Context

logger = logging.getLogger(__name__)


def mark_failed(subject: str, done: Collection[str], context: Context) -> None:
    """Mark the maps that the command was to make again, and did not."""
    options = context.options
    labels = [request_label(request) for request in options.first_level.contrast]
    steps = (*FIRST_LEVEL, *options.smoothing.methods)
    for record in read_records(context.tree, subject):
        selected = passes(record.entities, selection_filter(options.selection))
        asked = not labels or record.step != "contrast" or record.entities["contrast"] in labels
        if record.step in steps and selected and asked and record.key not in done:
            failed = replace(record, failed=f"the latest fit of sub-{subject} failed")
            with suppress(OutputError):  # a full disk may be the failure
                write_record(context.tree, failed)


def retire_withdrawn(subject: str, context: Context) -> None:
    """Retire the results of sessions and scans that have left the input."""
    audit = Audit(context.tree, subject)
    gone = {record.key: audit.withdrawn(record) for record in audit.records(subject)}
    reasons = {key: f"{name} is no longer in the input" for key, name in gone.items() if name}
    _retire(reasons, audit.records(subject), audit)


def retire_replaced(subject: SubjectPlan, context: Context) -> None:
    """After a success, retire the contrasts that were renamed, and what cannot be made again."""
    audit = Audit(context.tree, subject.label)
    records = audit.records(subject.label)
    made = [record for record in records if record.key in context.done]
    reasons = {
        record.key: reason
        for record in records
        if record.step in FIRST_LEVEL and record.key not in context.done
        for reason in _reasons(record, made, subject, audit, context)
    }
    _retire(reasons, records, audit)


def _reasons(
    record: Record, made: Sequence[Record], subject: SubjectPlan, audit: Audit, context: Context
) -> Iterator[str]:
    """A contrast that is merely not asked for stays, since it may come from another command."""
    scan, weights = without(record.entities, "contrast"), record.settings.get("weights", {})
    if gone := audit.withdrawn(record):  # new results may be the first sign that input is at hand
        yield f"{gone} is no longer in the input"
    elif record.command == context.command and (fault := audit.fault(record)):
        yield f"{fault}, and its command no longer makes it"
    for plan in subject.bold:
        is_refitted = weights and plan.scan.entities == scan and plan.designs
        if is_refitted and all(design.vector(weights) is None for design in plan.designs):
            yield "the design no longer has its conditions"
    for other in made:
        is_alike = other.step == record.step and without(other.entities, "contrast") == scan
        if is_alike and other.settings == record.settings and record.step in ("contrast", "ftest"):
            yield f"the contrast is now named {other.entities['contrast']}"


def _retire(reasons: dict[str, str], records: Sequence[Record], audit: Audit) -> None:
    """Retire first-level results, the other steps on the same data, and all that followed."""
    first = [record for record in records if record.step in FIRST_LEVEL and not record.retired]
    ended = [record for record in first if record.key in reasons]
    sessions = {record.entities.get("ses") for record in first if record.key not in reasons}

    def reason(record: Record) -> str | None:
        if record.step in FIRST_LEVEL:
            return reasons.get(record.key)
        session = record.entities.get("ses")
        for other in ended:
            is_gone = session and session not in sessions and session == other.entities.get("ses")
            if is_gone or other.entities == record.entities:
                return reasons[other.key]
        return next(filter(None, map(reason, audit.origins(record))), None)

    for record in records if ended else ():
        if not record.retired and (why := reason(record)):
            write_record(audit.tree, replace(record, retired=why))
    for record in ended:
        where = {"where": format_entities(record.entities)}
        text = "Earlier results no longer count, since %s. Their files are kept."
        logger.warning(text, reasons[record.key], extra=where)
