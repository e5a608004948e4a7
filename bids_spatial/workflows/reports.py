"""Write the reports of a level. A fault here costs a report, and never a result."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from bids_spatial.derivatives import Record, Tree
from bids_spatial.derivatives.crashes import save_traceback
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.records import flags_in_records
from bids_spatial.errors import EmptySelectionError, MissingInputError, UserError
from bids_spatial.options import Options
from bids_spatial.options.commands import DEFAULTS
from bids_spatial.options.scope import refuse_idle_flags
from bids_spatial.report.group.findings import of_group
from bids_spatial.report.methods.citation import write_citation
from bids_spatial.report.subject.findings import of_subjects
from bids_spatial.report.writing import Report, write_group_report, write_subject_report
from bids_spatial.workflows.runtime.console import job_counter, show_warnings
from bids_spatial.workflows.runtime.context import Context
from bids_spatial.workflows.runtime.parallel import KILLED

logger = logging.getLogger(__name__)

_JOB_MEGABYTES = 400
_MAX_FINDINGS = 12


def run(options: Options) -> int:
    """Write the level's reports, sum it up on the console, and give the exit code."""
    context, execution = Context.from_options(options), options.execution
    if execution.reports_only:
        _check_results(options, context.tree)
    owners = _owners(options, context.tree)
    if execution.dry_run:
        print("\n".join(f"Would rebuild {context.tree.root / owner}.html" for owner in owners))
        return 0
    if not owners:
        return 0
    # A level that fitted within --mem is not refused its report.
    megabytes = min(_JOB_MEGABYTES, execution.mem or _JOB_MEGABYTES)
    with job_counter("Reports", len(owners)) as finish:
        if owners == ["group"]:
            outcomes = [_write("group", context)]
        else:
            outcomes = context.map_jobs(_write, owners, megabytes, _lost, lambda _: finish())
    write_citation(context.tree)
    if paths := [path for path, _ in outcomes if path]:
        _conclude(paths, context)
    return next((code for _, code in outcomes if code), 0)


def _conclude(paths: Sequence[Path], context: Context) -> None:
    tree, audit, command = context.tree, Audit(context.tree), context.command

    def is_current(record: Record) -> bool:
        """Leave out what is stale, and what only an earlier command asked for."""
        asked = context.options.execution.reports_only or record.command == command
        return asked and not audit.fault(record)

    subjects = [path.stem.removeprefix("sub-") for path in paths if path.stem != "group"]
    try:
        lines = of_subjects(tree, subjects, is_current) if subjects else of_group(tree, is_current)
    except Exception as error:  # the report has said what it could not read
        logger.debug("The findings could not be listed: %r", error)
        lines = []
    if len(lines) > _MAX_FINDINGS:
        lines[_MAX_FINDINGS - 1 :] = [f"and {len(lines) - _MAX_FINDINGS + 1} more in the report"]
    show_warnings()
    if lines:
        logger.info("Findings\n  %s", "\n  ".join(lines))
    if len(paths) > 1:
        logger.info("Each of the %d subjects has a report. The first:", len(paths))
    print(f"Report: {paths[0].absolute()}", flush=True)


def _owners(options: Options, tree: Tree) -> list[str]:
    """Name the folders of the selected subjects, or of the group, that have records."""
    labels = dict.fromkeys(options.selection.participant_label)
    if options.analysis_level == "group":
        owners = ["group"]
    else:
        owners = [f"sub-{label}" for label in labels or tree.subjects()]
    return [owner for owner in owners if any((tree.root / owner / "log").glob("*_record.json"))]


def _check_results(options: Options, tree: Tree) -> None:
    level, labels = options.analysis_level, options.selection.participant_label
    advice = f"Run the {level} level without --reports-only first."
    if not tree.description():
        raise MissingInputError(f"{tree.root} holds no results to report on. {advice}")
    owners = _owners(options, tree)
    missing = [f"sub-{label}" for label in labels if f"sub-{label}" not in owners]
    if missing and level == "participant":
        raise EmptySelectionError(f"{tree.root} has no results of {', '.join(missing)}. {advice}")
    if not owners:
        raise MissingInputError(f"{tree.root} has no results of the {level} level. {advice}")
    subjects = [None if owner == "group" else owner.removeprefix("sub-") for owner in owners]
    refuse_idle_flags(options, (), flags_in_records(tree, subjects, DEFAULTS))


def _lost(owner: str) -> tuple[Path | None, int]:
    logger.error("The report of %s was not written. %s", owner, KILLED)
    return None, 1


def _write(owner: str, context: Context) -> tuple[Path | None, int]:
    """Write one report, and give its path and an exit code."""
    tree, rebuilding = context.tree, context.options.execution.reports_only
    write: Callable[..., Report] = partial(write_subject_report, subject=owner.removeprefix("sub-"))
    try:
        report = (write_group_report if owner == "group" else write)(tree, force=rebuilding)
    except UserError as error:
        logger.error("%s", error)
        return None, error.exit_code
    except Exception as error:
        where = save_traceback(tree, f"report-{owner}", error)
        logger.error("The report of %s failed; its results are kept. See %s", owner, where)
        return None, 1
    if report.failures:
        errors = ExceptionGroup("parts of the report", [error for _, error in report.failures])
        where = save_traceback(tree, f"report-{owner}", errors)
        parts = "; ".join(dict.fromkeys(title for title, _ in report.failures))
        logger.warning("%s lacks some parts (%s). See %s", report.path.name, parts, where)
    return report.path, int(rebuilding and bool(report.failures))
