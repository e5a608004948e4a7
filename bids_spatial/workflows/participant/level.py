"""The participant level: check everything, then take each subject from input to smoothed maps."""

import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.derivatives.crashes import explain_crash
from bids_spatial.derivatives.outputs.patient import FAILURE_STEP, FailureSummary
from bids_spatial.entities import some
from bids_spatial.errors import EmptySelectionError, OutputError, UserError, combine
from bids_spatial.options import Options
from bids_spatial.workflows.participant import activation, leftovers, verdict
from bids_spatial.workflows.participant import rest as resting
from bids_spatial.workflows.participant.courses import write_courses
from bids_spatial.workflows.participant.glm import fit_scan
from bids_spatial.workflows.participant.maps import import_maps, write_anatomy, write_regional_means
from bids_spatial.workflows.participant.pet import reduce_pet
from bids_spatial.workflows.participant.plan.dry_run import describe
from bids_spatial.workflows.participant.plan.flags import check_flags
from bids_spatial.workflows.participant.plan.subjects import ParticipantPlan, SubjectPlan, make_plan
from bids_spatial.workflows.participant.smoothing import dispatch as smoothing
from bids_spatial.workflows.runtime.console import job_counter, show_warnings
from bids_spatial.workflows.runtime.context import Context
from bids_spatial.workflows.runtime.parallel import KILLED

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Status:
    subject: str
    exit_code: int
    detail: str
    done: Collection[str] = ()

    def __str__(self) -> str:
        state = "failed" if self.exit_code else "done" if self.detail else "skipped"
        return f"sub-{self.subject:<3}  {state:<7}  {self.detail or 'no contrast applies'}"


def run(options: Options) -> int:
    """Run the participant level, and give the exit code of the first subject that failed, or 0.

    Raises
    ------
    UserError
        Listing all that the checks found, before anything is written. A subject whose images
        cannot be read, or any faulty one under ``--skip-bad-subjects``, only fails by itself.
    """
    plan = make_plan(options)
    context = Context.from_options(options)
    with plan.checks.attempt():
        context.tree.description()
    ready = [subject for subject in plan.subjects if not subject.checks.problems]
    if options.execution.dry_run:
        print(describe(plan, options))
    if plan.problems and (options.execution.dry_run or not ready or _must_stop(plan, options)):
        if not options.execution.dry_run and not plan.checks.problems:
            for subject in plan.subjects:
                if subject.checks.problems:
                    leftovers.mark_failed(subject.label, context.done, context)
        raise combine(plan.problems)
    check_flags(plan, options)
    if not any(_has_work(subject) for subject in ready):
        notes = " ".join(note for subject in ready for note in subject.checks.notes)
        raise EmptySelectionError(f"There is nothing to fit. {notes}")
    megabytes = max(subject.megabytes for subject in ready)
    context.workers.require_memory(megabytes, "One subject")
    if options.execution.dry_run:
        return 0
    _announce(plan)
    context.tree.describe(path for subject in ready for path in subject.images)
    with job_counter("Subjects", len(plan.subjects)) as finish:

        def show(status: _Status) -> _Status:
            if status.exit_code:
                leftovers.mark_failed(status.subject, status.done, context)
            finish(str(status), bool(status.exit_code))
            return status

        results = [show(_refused(subject)) for subject in plan.subjects if subject.checks.problems]
        job = partial(_run_subject, plan.model)
        results += context.map_jobs(job, ready, megabytes, _killed, show)
    statuses = {status.subject: status for status in results}
    return _conclude([statuses[subject.label] for subject in plan.subjects], context)


def _must_stop(plan: ParticipantPlan, options: Options) -> bool:
    if plan.checks.problems or options.selection.skip_bad_subjects:
        return bool(plan.checks.problems)
    return any(s.checks.problems and not s.checks.unreadable for s in plan.subjects)


def _has_work(subject: SubjectPlan) -> bool:
    return bool(subject.imported or subject.pet) or any(
        plan.contrasts or plan.f_contrasts or plan.is_rest for plan in subject.bold
    )


def _announce(plan: ParticipantPlan) -> None:
    """Say what the checks found, apart from what a step will pass on itself."""
    for line in dict.fromkeys(plan.checks.lines):
        logger.info("%s", line)
    fitted = [each for subject in plan.subjects for each in subject.bold if each.contrasts]
    later = {note for each in fitted for note in each.scan.notes}
    notes = [*plan.checks.notes, *(note for s in plan.subjects for note in s.checks.notes)]
    for note in dict.fromkeys(notes):
        if note not in later:
            logger.warning("%s", note)
    show_warnings()  # those about the input are of most use before the wait
    if plan.problems:
        logger.error("%s\nGoing on with the other subjects.", combine(plan.problems))


def _run_subject(model: StatsModel | None, subject: SubjectPlan, context: Context) -> _Status:
    label, context = subject.label, replace(context, done=set())
    try:
        leftovers.retire_withdrawn(label, context)
        detail = _analyse(subject, model, context)
        leftovers.retire_replaced(subject, context)
    except UserError as error:
        return _Status(label, error.exit_code, str(error), context.done)
    except Exception as error:
        return _Status(label, 1, explain_crash(context.tree, f"sub-{label}", error), context.done)
    return _Status(label, 0, detail)


def _analyse(subject: SubjectPlan, model: StatsModel | None, context: Context) -> str:
    anatomy = subject.anatomies(context.options)
    fitted = [
        each
        for plan in subject.bold
        if plan.contrasts or plan.f_contrasts
        for each in fit_scan(plan, model, anatomy(plan.scan.entities), context)
    ]
    imported = [import_maps(each, anatomy(each.entities), context) for each in subject.imported]
    pet = [reduce_pet(scan, anatomy(scan.entities), context) for scan in subject.pet]
    maps = [*fitted, *imported, *pet]
    write_anatomy(maps, context)
    activation.run(fitted, imported, context)
    for plan in subject.bold:
        write_courses(plan, context)
    verdict.run(subject.label, context)
    write_regional_means(maps, context)
    if maps:
        smoothing.run(maps, context)
    resting_scans = [plan.scan for plan in subject.bold if plan.is_rest]
    for scan in resting_scans:
        resting.reduce(scan, context)
    tests = sum(len(plan.f_contrasts) for plan in subject.bold)
    counts = {"maps": len(maps), "F tests": tests, "resting-state scans": len(resting_scans)}
    return ", ".join(f"{what}: {count}" for what, count in counts.items() if count)


def _killed(subject: SubjectPlan) -> _Status:
    return _Status(subject.label, 1, KILLED)


def _refused(subject: SubjectPlan) -> _Status:
    first, *others = subject.checks.problems
    more = f" ({len(others)} more above)" if others else ""
    return _Status(subject.label, first.exit_code, f"{first}{more}")


def _conclude(statuses: Sequence[_Status], context: Context) -> int:
    for status in statuses:
        step = context.step(FAILURE_STEP, {"sub": status.subject})
        with suppress(OutputError):  # a full disk may be the failure
            if not status.exit_code:
                step.withdraw()
                continue
            with step:
                step.summarise(FailureSummary(status.detail))
    failed = [f"sub-{status.subject}" for status in statuses if status.exit_code]
    names = f" Failed: {some(failed)}." if failed else ""
    logger.info("Subjects done: %d of %d.%s", len(statuses) - len(failed), len(statuses), names)
    return next((status.exit_code for status in statuses if status.exit_code), 0)
