"""The group level: find the subjects' maps, check them, then run each analysis on each study."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bids_spatial.derivatives import Found
from bids_spatial.options import Options
from bids_spatial.options.group import ANALYSES
from bids_spatial.options.scope import refuse_idle_flags
from bids_spatial.workflows.group.jobs import Job, Outcome, attempt, conclude, refuse_idle
from bids_spatial.workflows.group.load import Loader
from bids_spatial.workflows.group.maps import find_subject_maps
from bids_spatial.workflows.group.networks import rest
from bids_spatial.workflows.group.networks import task as networks
from bids_spatial.workflows.group.plan import StudyPlan, by_task, describe, exclusions, plan_studies
from bids_spatial.workflows.group.prediction import analysis as prediction
from bids_spatial.workflows.group.prediction.saved import with_model_design
from bids_spatial.workflows.group.spatiotemporal import analysis as spatiotemporal
from bids_spatial.workflows.group.spatiotemporal.family import correct_across_tests
from bids_spatial.workflows.group.spatiotemporal.plan import check_tests, describe_tests
from bids_spatial.workflows.runtime.console import job_counter
from bids_spatial.workflows.runtime.context import Context

logger = logging.getLogger(__name__)

_ON_EACH_STUDY = {"st": spatiotemporal, "bspm": prediction}


def run(options: Options) -> int:
    """Run the group level, and give the exit code."""
    if options.prediction.bspm_model:
        options = with_model_design(options)
    context = Context.from_options(options)
    context.tree.description()  # refuses a folder that holds another dataset
    wanted = options.group.analyses or (("bspm",) if options.prediction.bspm_model else ANALYSES)
    resting = rest.find(context) if "moran" in wanted else []
    plans = plan_studies(find_subject_maps(context, resting), context)

    outlines = [plan.outline for plan in plans]
    if "st" in wanted:
        context = replace(context, options=check_tests(outlines, options))
    loader = Loader(context)
    jobs = [job for task in by_task(plans) for job in _jobs(task, wanted, loader, context)]
    if resting:
        jobs.append(Job("moran", None, None, partial(rest.run, resting, context)))
    refuse_idle(jobs, options.group.analyses)
    _check_flags(plans, resting, jobs, options)

    if options.execution.dry_run:
        print("\n".join(_preview(plans, jobs, options)))
        return 0
    for plan in plans:
        logger.info("%s\n  %s", plan.title, "\n  ".join(describe(plan)))
    outcomes = _run_jobs(jobs, plans, context)
    tested = (
        o.job.entities or {} for o in outcomes if (o.job.analysis, o.status) == ("st", "done")
    )
    correct_across_tests(list(tested), context)
    return conclude(outcomes, context)


def _check_flags(
    plans: Sequence[StudyPlan], resting: Sequence[Found], jobs: Sequence[Job], options: Options
) -> None:
    """PET's flags act on scans of the input. On maps of the tree, they must have acted already."""
    maps = [runs[0] for plan in plans for runs in plan.cohort.files.values()]
    facts = {job.analysis for job in jobs if not job.skip_reason}
    facts |= {"maps" if "stat" in file.entities else "pet" for file in maps}
    facts |= {"rest" for _ in resting}
    facts |= {"surface" for plan in plans if plan.cohort.grid.has_vertices}
    facts |= {"surface" for scan in resting if scan.entities.get("space", "").startswith("fs")}
    refuse_idle_flags(options, facts, (file.settings for file in maps))


def _run_jobs(jobs: Sequence[Job], plans: Sequence[StudyPlan], context: Context) -> list[Outcome]:
    """BSPM can use few threads, so where there is room it runs beside the other analyses."""
    workers, largest = context.workers, max((plan.megabytes for plan in plans), default=0)
    has_room = not workers.scheduler and workers.at_once(2, largest) == 2
    running = [job for job in jobs if not job.skip_reason]
    tested = [job.plan for job in running if job.analysis == "st"]  # st writes these studies
    aside = {
        job.plan: number
        for number, job in enumerate(jobs)
        if has_room and job.analysis == "bspm" and job in running and job.plan in tested
    }
    outcomes = {}
    with (
        job_counter("Analyses", len(jobs)) as finish,
        context.in_background(_predict, filter(None, aside)) as fates,
    ):
        for number in sorted(range(len(jobs)), key=lambda each: each in aside.values()):
            job = jobs[number]
            with context.progress(job.analysis):
                is_aside = number in aside.values()
                outcome = Outcome(job, *next(fates)) if is_aside else attempt(job, context)
            finish(f"{outcome.status:<8}{job.analysis:<6}{job.title}", bool(outcome.exit_code))
            outcomes[number] = outcome
    return [outcomes[number] for number in range(len(jobs))]


def _predict(plan: StudyPlan, context: Context) -> tuple[str, str | None, int]:
    """Attempt BSPM by itself, and give the `Outcome` but for its job."""
    (job,) = _jobs([plan], ["bspm"], Loader(context, written=[plan]), context)
    outcome = attempt(job, context)
    return outcome.status, outcome.reason, outcome.exit_code


def _jobs(
    task: Sequence[StudyPlan], wanted: Sequence[str], loader: Loader, context: Context
) -> list[Job]:
    """List the work on one task's studies, in an order that reads each as seldom as possible."""

    def run_on_study(name: str, plan: StudyPlan) -> None:
        _ON_EACH_STUDY[name].run(loader.load(plan), context)

    options = context.options
    jobs = [
        Job(
            name,
            plan.outline.entities,
            analysis.skip_reason(plan.outline, options),
            partial(run_on_study, name, plan),
            plan,
        )
        for plan in task
        for name, analysis in _ON_EACH_STUDY.items()
        if name in wanted
    ]
    if "moran" in wanted:
        # A Stats Model's tests across contrasts would bring the same maps in once more.
        task = [
            p for p in task if not p.cohort.design.tests or "contrast" not in p.cohort.design.within
        ] or task
        first, *others = outlines = [plan.outline for plan in task]
        skip_reason = networks.skip_reason(outlines, options)
        entities = {
            key: value
            for key, value in first.entities.items()
            if key != "contrast" and all(other.entities.get(key) == value for other in others)
        }
        work = partial(networks.run, task, loader, entities, context)
        jobs.append(Job("moran", entities, skip_reason, work))
    return jobs


def _preview(plans: Sequence[StudyPlan], jobs: Sequence[Job], options: Options) -> list[str]:
    lines, tested = [], [job.plan for job in jobs if job.analysis == "st" and not job.skip_reason]
    for plan in plans:
        details = (*describe(plan), *exclusions(plan), *plan.notes)
        lines += [plan.title, *(f"  {line}" for line in details)]
        if plan in tested:
            tests = describe_tests(plan.outline, options.st)
            lines += ["  tests, corrected across the command:", *(f"    {line}" for line in tests)]
            lines += [
                f"  region of interest {name}: {own}" for name, own in options.st.rois.items()
            ]
    lines.append("Analyses")
    for job in jobs:
        fate = f"would be skipped: {job.skip_reason}" if job.skip_reason else "would run"
        lines.append(f"  {job.analysis} on {job.title} {fate}")
    return [*lines, "Nothing was written (--dry-run)."]
