"""Run the group's analyses so that one's failure spares the rest, and say what became of each."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from bids_spatial.derivatives import Record
from bids_spatial.derivatives.crashes import save_traceback
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.outputs import group as outputs
from bids_spatial.derivatives.records import read_record, record_path
from bids_spatial.entities import Entities, format_entities, without
from bids_spatial.errors import BadDataError, OutputError, UserError, combine
from bids_spatial.options.group import ANALYSES
from bids_spatial.workflows.group.plan import StudyPlan
from bids_spatial.workflows.runtime.context import Context

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """One analysis of one set of maps, or of the resting-state data if it has no entities."""

    analysis: str
    entities: Entities | None
    skip_reason: str | None
    work: Callable[[], object]
    plan: StudyPlan | None = None

    @property
    def title(self) -> str:
        """Name the data."""
        return "resting state" if self.entities is None else format_entities(self.entities)


@dataclass(frozen=True)
class Outcome:
    """What became of a job: ``done``, ``skipped`` or ``failed``."""

    job: Job
    status: str
    reason: str | None = None
    exit_code: int = 0


def refuse_idle(jobs: Sequence[Job], named: Sequence[str]) -> None:
    """Refuse to start if nothing can run, or if an analysis asked for by name cannot."""
    possible = {job.analysis for job in jobs if not job.skip_reason}
    idle = [name for name in named if name not in possible] if possible else named or ANALYSES
    problems: list[UserError] = []
    for name in idle:
        own = [job for job in jobs if job.analysis == name]
        problems += [BadDataError(f"{name} cannot run on {j.title}: {j.skip_reason}") for j in own]
        if named and not own:
            problems.append(
                BadDataError(f"{name} needs effect maps or PET, and the selection has neither.")
            )
    if problems:
        raise combine(problems)


def attempt(job: Job, context: Context) -> Outcome:
    """Run a job, or record why not. Only a failure to write stops the others."""
    if job.skip_reason:
        context.step(job.analysis, job.entities or {}).skip(job.skip_reason)
        return Outcome(job, "skipped", job.skip_reason)
    try:
        job.work()
    except OutputError:
        raise
    except UserError as error:
        return Outcome(job, "failed", str(error), error.exit_code)
    except Exception as error:
        path = save_traceback(context.tree, f"group-{job.analysis}", error)
        reason = f"{type(error).__name__}: {error}. The traceback is in logs/{path.name}"
        return Outcome(job, "failed", reason, 1)
    record = read_record(record_path(context.tree, job.analysis, job.entities or {}))
    if record and record.skipped:
        return Outcome(job, "skipped", record.skipped)
    return Outcome(job, "done")


def conclude(outcomes: Sequence[Outcome], context: Context) -> int:
    """Write the table of outcomes, tell of failures, and give the exit code."""
    rows = [outputs.Fate(o.job.title, o.job.analysis, o.status, o.reason) for o in outcomes]
    with context.step(outputs.STATUS_STEP, {}) as step:
        step.write_table(outputs.ANALYSES, pd.DataFrame(rows))
        step.summarise(outputs.StatusSummary(rows))
        for record in _outdated(outcomes, context):
            step.warn(
                f"The {record.step} results for {format_entities(record.entities)} are from an "
                "earlier command, with other maps or another design. Run that analysis again."
            )
    for reason in dict.fromkeys(o.reason for o in outcomes if o.status == "failed"):
        logger.error("%s", reason)
    jobs = [
        replace(o.job, skip_reason=o.reason) if o.status == "skipped" else o.job for o in outcomes
    ]
    refuse_idle(jobs, context.options.group.analyses)
    return next((outcome.exit_code for outcome in outcomes if outcome.exit_code), 0)


def _outdated(outcomes: Sequence[Outcome], context: Context) -> Iterator[Record]:
    """Find results left from earlier commands that no longer go with the study beside them."""
    records = Audit(context.tree).kept(None)
    fresh = [(o.job.analysis, o.job.entities) for o in outcomes if o.status == "done"]
    studies = [r for r in records if r.step == outputs.STUDY_STEP]
    for record in records:
        if record.step not in ANALYSES or record.skipped or (record.step, record.entities) in fresh:
            continue
        if any(_covers(record, study) and not _agrees(record, study) for study in studies):
            yield record


def _covers(record: Record, study: Record) -> bool:
    pooled = {"contrast", "ses"} - record.entities.keys() if record.step == "moran" else set()
    return record.entities == without(study.entities, *pooled)


def _agrees(record: Record, study: Record) -> bool:
    """Whether an analysis was given the study's files and settings; a task's lists each study's."""
    used = record.settings.get("studies") or [record.settings]
    return set(study.sources) <= set(record.sources) and any(
        all(own.get(key, value) == value for key, value in study.settings.items()) for own in used
    )
