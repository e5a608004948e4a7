"""Check a BOLD scan and build its designs, from headers and tables alone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_spatial.dataset.first_level.confounds import is_cosine, select_confounds
from bids_spatial.dataset.first_level.contrasts import AnyContrast, Contrast, FContrast
from bids_spatial.dataset.first_level.events import (
    Predictors,
    checked_events,
    event_predictors,
    read_events,
)
from bids_spatial.dataset.first_level.model_design import RunModel, apply_model, fir_delays
from bids_spatial.dataset.first_level.model_mask import find_model_mask
from bids_spatial.dataset.first_level.runs import (
    Run,
    Scan,
    check_same_voxels,
    common_mask,
    pooled_entities,
    read_timing,
)
from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.dataset.io.files import SourceFile, read_bytes
from bids_spatial.dataset.io.tables import Table, read_table
from bids_spatial.dataset.layout.pairing import Companions
from bids_spatial.entities import format_entities
from bids_spatial.errors import BadDataError, MissingInputError, UsageError, collect_warnings, warn
from bids_spatial.models.glm.design import Hrf, RunDesign, TooFewVolumesError, build_design
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.workflows.runtime.checks import Checks

_HIGH_PASS_HZ = 0.01  # nilearn's default


@dataclass(frozen=True, eq=False)
class BoldPlan:
    """A scan, and what to do with it. A faulty scan lacks some or all of its runs.

    Attributes
    ----------
    designs : one for each run; none for resting state
    conditions : the predictors that any of its runs has
    voxels : how many it has at the most
    contrasts, f_contrasts : those that at least one run can estimate
    """

    scan: Scan
    is_rest: bool
    designs: tuple[RunDesign, ...]
    conditions: tuple[str, ...]
    voxels: int
    contrasts: tuple[Contrast, ...] = ()
    f_contrasts: tuple[FContrast, ...] = ()

    def estimating(self, contrast: AnyContrast) -> list[tuple[Run, RunDesign, np.ndarray]]:
        """List the runs that can estimate a contrast, with their designs and its weights there."""
        pairs = zip(self.scan.runs, self.designs, strict=True)
        found = ((run, design, weights_in(design, contrast)) for run, design in pairs)
        return [(run, design, weights) for run, design, weights in found if weights is not None]

    def run_names(self, contrast: AnyContrast) -> tuple[list[str], list[str]]:
        """Name the runs that a contrast uses, and those that it leaves out."""
        used = [run for run, *_ in self.estimating(contrast)]
        left_out = [run.image.path.name for run in self.scan.runs if run not in used]
        return [run.image.path.name for run in used], left_out


def weights_in(design: RunDesign, contrast: AnyContrast) -> np.ndarray | None:
    """Give a t contrast as (columns,), an F contrast as (rows, columns), or else None."""
    if isinstance(contrast, FContrast):
        return design.rows(contrast.rows)
    return design.vector(contrast.weights)


@dataclass
class _RunInputs:
    """What is known of a run so far."""

    events: Table | None = None
    confounds: Table | None = None
    predictors: Predictors = field(default_factory=dict)
    run: Run | None = None
    design: RunDesign | None = None


def plan_bold(
    images: Sequence[SourceFile],
    companions: Companions,
    options: FirstLevelOptions,
    model: StatsModel | None,
    checks: Checks,
) -> BoldPlan:
    """Check the runs of one session and task. The contrasts are left to be filled in."""
    entities, first_note = pooled_entities(images), len(checks.notes)
    problems, too_short = len(checks.problems), list[BadDataError]()
    is_rest = _is_rest(images, companions, options)
    checks.lines.append(f"{format_entities(entities)}: {'resting state' if is_rest else 'GLM'}")
    all_inputs = []
    for image in images:
        inputs = _read_run(image, companions, options, checks, is_rest, model)
        if inputs.run and not is_rest:
            with checks.attempt():
                _design(inputs, inputs.run, options, model, too_short)
        checks.lines += [_describe(inputs.run)] if inputs.run else []
        all_inputs.append(inputs)
    runs = [inputs.run for inputs in all_inputs if inputs.run and (inputs.design or is_rest)]
    designs = tuple(inputs.design for inputs in all_inputs if inputs.design)
    voxels = 0
    with checks.attempt():
        if not runs and len(checks.problems) == problems:
            raise too_short[0] if too_short else _no_events(all_inputs[0].events, images[0])
        if runs:
            check_same_voxels([run.header for run in runs])
            _check_delays(runs, designs)
            mask = common_mask([run.mask for run in runs], runs[0].header.grid)
            voxels = math.prod(runs[0].header.grid.shape) if mask is None else int(mask.sum())
    return BoldPlan(
        Scan(entities, tuple(runs), tuple(dict.fromkeys(checks.notes[first_note:]))),
        is_rest,
        designs,
        tuple(dict.fromkeys(name for inputs in all_inputs for name in inputs.predictors)),
        voxels,
    )


def high_pass(options: FirstLevelOptions, model: StatsModel | None) -> float:
    """Give the cutoff in Hz for runs without cosine confounds. A model has none unless it asks."""
    if model:
        if len({model.high_pass, options.high_pass} - {None}) > 1:
            raise UsageError("Leave out --high-pass: the model's HighPassFilterCutoffHz sets it.")
        return float(model.high_pass if model.high_pass is not None else options.high_pass or 0)
    return _HIGH_PASS_HZ if options.high_pass is None else options.high_pass


def _is_rest(
    images: Sequence[SourceFile], companions: Companions, options: FirstLevelOptions
) -> bool:
    task = images[0].entities.get("task", "")
    if task in options.rest_task or not task.lower().startswith("rest"):
        return task in options.rest_task
    for file in companions.all_events(images[0]):
        with Checks().attempt():  # resting scans often come with an empty placeholder
            if "task" in file.entities and len(read_events(file.path)):
                return False
    return True


def _read_run(
    image: SourceFile,
    companions: Companions,
    options: FirstLevelOptions,
    checks: Checks,
    is_rest: bool,
    model: StatsModel | None,
) -> _RunInputs:
    inputs, before = _RunInputs(), len(checks.problems)
    checks.lines.append(f"  {image.path.name}")
    if not is_rest:
        with checks.attempt():
            path = companions.events(image)
            checks.lines.append(f"    events: {path or 'none'}")
            if path is None:
                raise _missing_events(image, companions)
            inputs.events = read_events(path)
            inputs.predictors = {} if model else event_predictors(inputs.events, options)
    with checks.attempt():
        path = companions.confounds(image)
        checks.lines.append(f"    confounds: {path.name if path else 'none'}")
        inputs.confounds = read_table(path) if path else None
    with checks.attempt():
        mask = options.mask or _own_mask(image, companions, None if is_rest else model)
        checks.lines.append(f"    mask: {mask.name if mask else 'the valid voxels'}")
        if mask:
            read_bytes(mask, 64)
    tables_ok = len(checks.problems) == before
    if header := checks.header(image):
        with checks.attempt():
            image = companions.with_metadata(image)
            timing = read_timing(image, header, options.slice_time_ref, has_events=not is_rest)
    if header and (inputs.confounds is not None or tables_ok):
        with checks.attempt():
            chosen = replace(options, confounds=("none",)) if model else options
            confounds = select_confounds(inputs.confounds, header.path, header.volumes, chosen)
            if options.scrubs_gross_motion and not is_rest:
                confounds = confounds.without_gross_motion()
    if header and len(checks.problems) == before:
        tables = [table.path for table in (inputs.events, inputs.confounds) if table is not None]
        files = (header.path, *image.read_with, *companions.sidecars(image), *tables, mask)
        sources = (*filter(None, files), *([model.path] if model else []))
        inputs.run = Run(image, header, *timing, confounds, mask, sources)
    return inputs


def _own_mask(image: SourceFile, companions: Companions, model: StatsModel | None) -> Path | None:
    return find_model_mask(image, model.mask) if model and model.mask else companions.mask(image)


def _check_cutoff(hertz: float, columns: Iterable[str], run: Run) -> None:
    """Cosines among a model's confounds take the place of the cutoff, so they have to reach it."""
    cosines, seconds = sum(map(is_cosine, columns)), 2 * np.ptp(run.frame_times)
    # fMRIPrep counts its cosines from the steady state, and rounds down.
    if hertz * seconds >= cosines + 2:
        raise BadDataError(
            f"The model's {cosines} cosine confounds remove drift up to {cosines / seconds:.2g} Hz "
            f"in {run.image.path.name}, in place of the high-pass cutoff of {hertz:g} Hz. Leave "
            "out either the cosines, or --high-pass and the model's HighPassFilterCutoffHz."
        )


def _design(
    inputs: _RunInputs,
    run: Run,
    options: FirstLevelOptions,
    model: StatsModel | None,
    too_short: list[BadDataError],
) -> None:
    """Add the design, unless the run has to be left out."""
    assert inputs.events is not None
    name, times = run.image.path.name, run.frame_times
    parts = RunModel(inputs.predictors, dict.fromkeys(inputs.predictors, _hrf(options, run)), {})
    if model:
        parts = apply_model(model, inputs.events, inputs.confounds, run)
    confounds = replace(run.confounds, columns={**run.confounds.columns, **parts.columns})
    inputs.run = replace(run, confounds=confounds)
    inputs.predictors = checked_events(parts.predictors, inputs.events, times)
    if not inputs.predictors:
        warn(f"{name} is left out: it has no events to model.")
        return
    if model and confounds.has_drift:
        _check_cutoff(high_pass(options, model), confounds.columns, run)
    try:
        with collect_warnings() as notes:
            inputs.design = build_design(
                times,
                {
                    key: _later(events, options.stated_delay * bool(parts.hrfs[key]))
                    for key, events in inputs.predictors.items()
                },
                confounds.columns,
                confounds.keep,
                hrf=parts.hrfs,
                high_pass=0 if confounds.has_drift else high_pass(options, model),
            )
        if not options.fits_timing:
            inputs.design = replace(inputs.design, responses={})
    except BadDataError as error:
        problem = BadDataError(f"{run.image.path}: {error}.")
        if not (isinstance(error, TooFewVolumesError) and confounds.scrubbed.any()):
            raise problem from None
        too_short.append(problem)
        warn(f"{name} is left out: {error}.")
    for note in notes:
        warn(f"{name}: {note}.")


def _later(events: np.ndarray, seconds: float) -> np.ndarray:
    return np.vstack([events[0] + seconds, events[1:]])


def _hrf(options: FirstLevelOptions, run: Run) -> Hrf:
    if options.hrf != "fir":
        return options.hrf
    return fir_delays(options.fir_delays, run.repetition_time)


def _check_delays(runs: Sequence[Run], designs: Sequence[RunDesign]) -> None:
    steps = sorted({round(run.repetition_time, 3) for run in runs})
    if len(steps) > 1 and any(design.delays for design in designs):
        raise BadDataError(
            f"{runs[0].image.path} and its other runs have repetition times from {steps[0]:g} to "
            f"{steps[-1]:g} s, so their FIR delays cannot be pooled. Choose runs with "
            "--bids-filter-file, or another response."
        )


def _describe(run: Run) -> str:
    confounds = run.confounds
    return (
        f"    {run.header.volumes} volumes, TR {run.repetition_time:g} s, the first at "
        f"{run.start_time:g} s; left out: {confounds.dummy.sum()} before the steady state, "
        f"{confounds.scrubbed.sum()} scrubbed; "
        f"regressed out: {', '.join(confounds.columns) or 'none'}"
    )


def _missing_events(image: SourceFile, companions: Companions) -> MissingInputError:
    others = sorted({file.path.name for file in companions.all_events(image)})
    listed = f" These do not fit its entities: {', '.join(others[:8])}." if others else ""
    return MissingInputError(
        f"{image.path} has no events file.{listed} Add its *_events.tsv to the raw dataset and "
        "give that as BIDS_DIR; or choose other tasks with --task-id; or, for resting state, "
        f"pass --rest-task {image.entities.get('task', 'LABEL')}."
    )


def _no_events(events: Table | None, image: SourceFile) -> BadDataError:
    path = image.path if events is None else events.path
    return BadDataError(
        f"{path} has no events to model, and nor has any other run of the scan. Check the "
        "conditions against --condition-column, --ignore-conditions or --model."
    )
