"""Decide which contrasts each scan can estimate, and say which it estimates poorly."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_spatial.dataset.first_level.contrasts import (
    AnyContrast,
    Contrast,
    FContrast,
    UnknownConditionError,
    check_labels,
    parse_contrast,
    parse_f_contrast,
)
from bids_spatial.dataset.first_level.events import check_spelling
from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.dataset.first_level.transformations import matches
from bids_spatial.entities import Entities, format_entities, natural_key
from bids_spatial.errors import BadDataError, quoted
from bids_spatial.models.glm.efficiency import CAUSES, design_variances
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.workflows.participant.plan.bold import BoldPlan
from bids_spatial.workflows.runtime.checks import Checks

_MAX_INFLATION = 5  # of a scan's variance: the usual limit for a variance inflation factor
_MAX_RUN_INFLATION = 25  # of one run's, whose z is then a fifth of what its events could give
_REMEDIES = {
    "truncation": "Its responses fall mostly outside the volumes that are used; check the onsets, "
    "and whether the run was stopped early.",
    "conditions": "Its conditions can hardly be told from each other or from the baseline; if one "
    "is rest or fixation, leave it out with --ignore-conditions, or subtract it in the contrast.",
    "drift": "The drift model takes most of it; lower --high-pass, and check the durations.",
    "confounds": "The confounds take most of it; look for motion that follows the task, or use "
    "fewer --confounds.",
}


def contrasts_by_task(
    scans: Sequence[BoldPlan],
    options: FirstLevelOptions,
    model: StatsModel | None,
    imported: Iterable[str],
    checks: Checks,
) -> dict[str, list[AnyContrast]]:
    """Give each task the contrasts whose columns it has. Every contrast must fit some task.

    ``imported`` are the labels of existing first-level maps, which a request may name instead.
    """
    conditions: dict[str, set[str]] = {}
    columns: dict[str, set[str]] = {}
    for scan in (scan for scan in scans if scan.conditions):
        task = scan.scan.entities.get("task", "")
        conditions.setdefault(task, set()).update(scan.conditions)
        columns.setdefault(task, set()).update(scan.conditions, *(d.names for d in scan.designs))
    if not columns:
        return {}
    with checks.attempt():
        _check_spelling(scans, options)
    if model:
        with checks.attempt():
            _check_model_names(model, set().union(*columns.values()))
        checks.notes += _missing_confounds(model, scans)
    chosen = {
        task: list(_defaults(conditions[task], columns[task], options, model)) for task in columns
    }
    requests = (options.contrast, parse_contrast), (options.f_contrast, parse_f_contrast)
    for texts, parse in requests:
        for text in texts:
            with checks.attempt():
                if not _assign(text, parse, columns, chosen) and text not in imported:
                    parse(text, set().union(*conditions.values()))
                    raise BadDataError(
                        f"The contrast {quoted(text)} takes conditions from different tasks. "
                        "Keep to one task."
                    )
    for contrasts in chosen.values():
        with checks.attempt():
            check_labels(contrast.name for contrast in contrasts)
    return chosen


def _check_spelling(scans: Sequence[BoldPlan], options: FirstLevelOptions) -> None:
    """A run that spells a condition in its own way would drop out of the contrasts."""
    tasks: dict[str | None, list[tuple[str, Entities]]] = {}
    for plan in scans:
        entities = plan.scan.entities
        tasks.setdefault(entities.get("task"), []).extend((n, entities) for n in plan.conditions)
    for found in tasks.values():
        places = [f"the events of {format_entities(entities)}" for _, entities in found]
        check_spelling([name for name, _ in found], places.__getitem__, options)


def with_contrasts(
    plan: BoldPlan, contrasts: Sequence[AnyContrast], asked_for: bool, checks: Checks
) -> BoldPlan:
    """Keep the contrasts that some run can estimate, and note the runs that each one loses."""
    name = format_entities(plan.scan.entities)
    checks.lines.append(f"{name}: conditions {', '.join(plan.conditions) or 'unknown'}")
    kept, notes = [], []
    for contrast in contrasts:
        lacking = plan.run_names(contrast)[1]
        if plan.designs and len(lacking) == len(plan.designs):
            if asked_for or contrast.columns <= set(plan.conditions):
                notes.append(f"{name} has no run with all the conditions of {contrast.label}.")
            continue
        kept.append(contrast)
        checks.lines.append(f"  contrast {contrast}")
        if lacking:
            listed = ", ".join(lacking)
            notes.append(f"Left out of {contrast.label}, for lack of a condition: {listed}.")
        notes += _imprecision(contrast, plan)
    if not kept:
        notes.append(f"{name} is left out, since none of the contrasts applies to it.")
    checks.notes += notes
    return replace(
        plan,
        scan=replace(plan.scan, notes=(*plan.scan.notes, *notes)),
        contrasts=tuple(each for each in kept if isinstance(each, Contrast)),
        f_contrasts=tuple(each for each in kept if isinstance(each, FContrast)),
    )


def _imprecision(contrast: AnyContrast, plan: BoldPlan) -> list[str]:
    """Name the scan if it estimates the contrast poorly, or else any run that barely does."""
    runs = {
        run.image.path.name: variances
        for run, design, weights in plan.estimating(contrast)
        if (variances := design_variances(design, np.atleast_2d(weights))) is not None
    }
    poor = {name: each for name, each in runs.items() if each[-1] > _MAX_RUN_INFLATION * each[0]}
    if runs:
        pooled = 1 / np.sum([1 / each for each in runs.values()], axis=0)
        if pooled[-1] > _MAX_INFLATION * pooled[0]:
            poor = {format_entities(plan.scan.entities): pooled}
    return [
        f"{name} estimates the contrast {contrast.label} poorly: its variance is inflated "
        f"{each[-1] / each[0]:,.0f} times. {_REMEDIES[CAUSES[np.argmax(each[1:] / each[:-1])]]}"
        for name, each in poor.items()
    ]


def _defaults(
    conditions: set[str], columns: set[str], options: FirstLevelOptions, model: StatsModel | None
) -> Iterator[AnyContrast]:
    """Yield a model's contrasts or, without --contrast, those of each condition."""
    for name in sorted(conditions, key=natural_key):
        if model and matches(name, model.dummies):
            is_f = model.dummy_test == "f"
            yield FContrast(name, ({name: 1.0},)) if is_f else Contrast(name, {name: 1.0})
        elif not model and not options.contrast:
            yield Contrast(name, {name: 1.0})
            if options.hrf == "fir" and not options.f_contrast:
                yield FContrast(f"{name} F", ({name: 1.0},))
    if model:
        named = sorted(columns.intersection(model.dummies) - conditions, key=natural_key)
        yield from (Contrast(name, {name: 1.0}) for name in named)
        yield from (each for each in model.contrasts if each.columns <= columns)


def _assign(
    request: str,
    parse: Callable[[str, Collection[str]], AnyContrast],
    columns: dict[str, set[str]],
    chosen: dict[str, list[AnyContrast]],
) -> bool:
    """Add a contrast to each task that has its columns, and say whether any has."""
    used = False
    for task, names in columns.items():
        try:
            chosen[task].append(parse(request, names))
            used = True
        except UnknownConditionError:
            continue
    return used


def _missing_confounds(model: StatsModel, scans: Sequence[BoldPlan]) -> list[str]:
    """Name the runs that lack a confound which X names, and which other runs have."""
    runs = [run for plan in scans if not plan.is_rest for run in plan.scan.runs]
    named = {name for run in runs for name in run.confounds.columns}.intersection(model.columns)
    return [
        f"{run.image.path.name} is fitted without {', '.join(lacking)}, which its confounds lack."
        for run in runs
        if (lacking := sorted(named - set(run.confounds.columns)))
    ]


def _check_model_names(model: StatsModel, columns: set[str]) -> None:
    tested = (name for contrast in model.contrasts for name in sorted(contrast.columns))
    named = dict.fromkeys((*model.columns, *model.dummies, *tested))
    # A pattern such as motion_outlier* may well match nothing.
    if absent := [name for name in named if name not in columns and not set(name) & set("*?")]:
        raise BadDataError(
            f"{model.path} names {', '.join(absent)}, which no run's design has. "
            f"The columns are: {', '.join(sorted(columns, key=natural_key))}."
        )
    if not model.contrasts and not model.dummies:
        raise BadDataError(f"{model.path} has no contrast in its Run node. Add Contrasts.")
