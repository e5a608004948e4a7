"""Refuse first-level results that are stale, and give the commands that bring them up to date."""

import logging
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bids_spatial.dataset.layout.maps_table import read_maps_table
from bids_spatial.derivatives import Record
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.tree import APP_NAME
from bids_spatial.entities import format_entities, natural_key
from bids_spatial.errors import BadDataError
from bids_spatial.options import Options
from bids_spatial.options.commands import as_words, command_of
from bids_spatial.workflows.group.reruns import commands_for, first_level, flags_of

logger = logging.getLogger(__name__)

_MAX_REASONS = 8


def is_retired(path: Path, audit: Audit) -> bool:
    """Whether the participant level has retired a file, which is then left out with a warning."""
    if (record := audit.writer(path)) and record.retired:
        where = {"where": format_entities(record.entities)}
        logger.warning("Left out, since %s.", record.retired, extra=where)
    return bool(record and record.retired)


def refuse_stale(paths: Sequence[Path], audit: Audit, options: Options) -> None:
    """Check the files of the tree that the group level is about to use."""
    used = []
    for path in paths:
        if not (record := audit.writer(path)):
            raise BadDataError(
                f"{path} is from a job that did not finish. "
                "Run the participant level for this subject again."
            )
        used.append(record)
    codes: dict[tuple[str | None, ...], set[tuple[str | None, ...]]] = {}
    for record in used:
        own = codes.setdefault(_study(record), set())
        own |= {record.code, first_level(record, audit).code}

    def mixed(record: Record) -> str | None:
        other = len(codes[_study(record)]) > 1 and _of_other_code(record, audit)
        return f"it is from other code (version {other.code[0]}) than the rest" if other else None

    faults = [(record, audit.fault(record) or mixed(record)) for record in used]
    stale, fresh = [r for r, why in faults if why], [r for r, why in faults if not why]
    if not stale:
        return
    reasons = [f"  - {format_entities(r.entities)}: {why}" for r, why in faults if why]
    if reasons[_MAX_REASONS:]:
        reasons[_MAX_REASONS:] = [f"  - and {len(reasons) - _MAX_REASONS} more"]
    remedies = _remedies(stale, fresh, audit, options)
    raise BadDataError("\n".join(["Some subjects' results are stale:", *reasons, *remedies]))


def _study(record: Record) -> tuple[str | None, ...]:
    return record.entities.get("task"), record.entities.get("trc")


def _of_other_code(record: Record, audit: Audit) -> Record | None:
    return next((r for r in (record, first_level(record, audit)) if not r.is_of_this_code), None)


def _remedies(
    stale: Sequence[Record], fresh: Sequence[Record], audit: Audit, options: Options
) -> Iterator[str]:
    def line(level: str, flags: dict[str, Any], subjects: set[str]) -> str:
        flags = {**flags, "participant_label": sorted(subjects, key=natural_key)}
        start = [APP_NAME, str(options.bids_dir), str(options.output_dir), level]
        return "  " + shlex.join([*start, *as_words(flags, options.bids_dir)])

    withdrawn = {record.entities["sub"] for record in stale if _has_left(record, audit, options)}
    if again := [record for record in stale if record.entities["sub"] not in withdrawn]:
        # New results could not be mixed with those of other code either.
        again += [record for record in fresh if _of_other_code(record, audit)]
        yield "To bring them up to date, run:"
        yield from (line("participant", *each) for each in commands_for(again, fresh, audit))
    everyone = {record.entities["sub"] for record in (*stale, *fresh)}
    left_out = withdrawn or {record.entities["sub"] for record in stale}
    if kept := everyone - left_out:
        whom = "the withdrawn subjects" if withdrawn else "those subjects instead"
        yield f"To leave out {whom}, move their folders out of {options.output_dir}, or run:"
        yield line("group", command_of(options), kept)


def _has_left(record: Record, audit: Audit, options: Options) -> bool:
    """Whether the subject is no longer in the dataset, or in the table that listed its maps."""
    first, subject = first_level(record, audit), record.entities["sub"]
    flags = flags_of(first, audit)
    if "maps_table" in flags:
        table = Path(as_words({"maps_table": flags["maps_table"]}, options.bids_dir)[1])
        if table.is_file():
            rows = read_maps_table(table, flags.get("space")).entities
            return all(row["sub"] != subject for row in rows)
    return audit.withdrawn(first) == f"sub-{subject}"
