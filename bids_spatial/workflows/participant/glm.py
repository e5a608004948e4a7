"""Fit the GLM to one session of one task, a run at a time, and write its maps."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.dataset.first_level.confounds import is_cosine
from bids_spatial.dataset.first_level.contrasts import Contrast
from bids_spatial.dataset.first_level.runs import Run, scan_domain
from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.dataset.first_level.structural import Structural
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import first_level as outputs
from bids_spatial.entities import without
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.surface import ImageDomain
from bids_spatial.inference.activation import NULL_MAPS
from bids_spatial.inference.shared_noise import detect_with_residuals
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import RunFit, fit_run
from bids_spatial.models.glm.inference import FixedEffects
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.workflows.participant.activation import NullMaps, write_null_sample, write_tests
from bids_spatial.workflows.participant.f_tests import FTests
from bids_spatial.workflows.participant.maps import (
    SubjectMap,
    keeps_runs,
    run_entities,
    subject_map,
    write_maps,
    write_runs,
)
from bids_spatial.workflows.participant.plan.bold import BoldPlan, high_pass
from bids_spatial.workflows.participant.series import load_series
from bids_spatial.workflows.runtime.context import Context

_RESIDUAL_VOLUMES = 100  # enough for the few parameters of a spatial noise model
_MAX_VOXELS_LOST = 0.05  # only decides whether to warn


@dataclass
class _Totals:
    """What is kept of the runs fitted so far, for each voxel of ``loaded``."""

    loaded: ImageDomain
    f_tests: FTests
    nulls: NullMaps
    mean: np.ndarray
    tsnr: np.ndarray
    contrasts: dict[str, FixedEffects] = field(default_factory=dict)
    run_z: dict[str, list[np.ndarray]] = field(default_factory=dict)
    residuals: list[np.ndarray] = field(default_factory=list)
    runs: list[dict[str, Any]] = field(default_factory=list)

    @property
    def valid(self) -> np.ndarray:
        """(voxels,) bool: those that every run could fit."""
        return np.isfinite(self.mean)

    @property
    def domain(self) -> ImageDomain:
        """The same as a domain."""
        return self.loaded.subset(self.valid)


def fit_scan(
    plan: BoldPlan, model: StatsModel | None, structural: Structural, context: Context
) -> list[SubjectMap]:
    """Write the scan's designs, summaries and contrasts, unless the tree has them already."""
    scan, smoothing = plan.scan, context.options.smoothing
    settings = _settings(plan, model, context.options.first_level)

    def step(name: str, contrast: Contrast | None = None) -> Step:
        label = {"contrast": contrast.label} if contrast else {}
        weights = {"weights": dict(sorted(contrast.weights.items()))} if contrast else {}
        return context.step(name, {**scan.entities, **label}, scan.sources, settings | weights)

    summary = step("glm")
    contrasts = [step("contrast", contrast) for contrast in plan.contrasts]
    tests = [step("null", contrast) for contrast in plan.contrasts]
    runs = [
        step("runs", contrast)
        for contrast in plan.contrasts
        if keeps_runs(scan.runs, context.options)
    ]
    residuals = [step("residuals")] if smoothing.needs_residuals else []
    f_tests = FTests(plan, settings, structural, context)
    steps = (summary, *contrasts, *tests, *runs, *residuals, *f_tests.steps)
    if not all(each.is_current() for each in steps):
        with NullMaps.temporary() as nulls:
            with summary:
                totals = _fit_runs(plan, f_tests, nulls, summary, context)
            f_tests.write(totals.valid, totals.domain, nulls)
            for contrast, each, test in zip(plan.contrasts, contrasts, tests, strict=True):
                _write_contrast(each, contrast, plan, totals, context)
                _test_contrast(test, contrast, totals)
        for contrast, each in zip(plan.contrasts, runs, strict=False):
            images = [run.image for run in _runs_with(contrast, plan)]
            maps = [z[totals.valid] for z in totals.run_z[contrast.label]]
            write_runs(each, "z", images, maps, totals.domain)
        for each in residuals:
            with each:
                sample = np.concatenate(totals.residuals)[:, totals.valid]
                each.write_arrays(outputs.RESIDUALS, {"residuals": sample})
    path = context.tree.path(outputs.RESIDUALS, scan.entities) if residuals else None
    return [
        subject_map(context, each.entities, "z", [r.image for r in _runs_with(c, plan)], path)
        for c, each in zip(plan.contrasts, contrasts, strict=True)
    ]


def _settings(
    plan: BoldPlan, model: StatsModel | None, options: FirstLevelOptions
) -> dict[str, Any]:
    """Give what makes results comparable, with the defaults spelled out.

    The mask may be one subject's own, and a contrast does not depend on the others.
    """
    has_motion = any(run.confounds.columns for run in plan.scan.runs)
    return {
        **without(options.settings(), "contrast", "mask", "rest_task"),
        "model": model and f"sha256:{model.digest}",
        "high_pass": high_pass(options, model),
        "confounds": sorted(options.confounds) or ["motion" if has_motion else "none"],
    }


def _runs_with(contrast: Contrast, plan: BoldPlan) -> list[Run]:
    pairs = zip(plan.scan.runs, plan.designs, strict=True)
    return [run for run, design in pairs if design.vector(contrast.weights) is not None]


def _fit_runs(
    plan: BoldPlan, f_tests: FTests, nulls: NullMaps, step: Step, context: Context
) -> _Totals:
    scan = plan.scan
    for note in scan.notes:
        step.warn(note)
    loaded = scan_domain(scan)
    totals = _Totals(loaded, f_tests, nulls, *np.zeros((2, loaded.size)))
    with context.progress("First-level GLM") as progress:
        for done, (run, design) in enumerate(zip(scan.runs, plan.designs, strict=True)):
            progress(done, len(scan.runs))
            _write_run_tables(step, *_add_run(run, design, plan, totals, context))
    valid = totals.valid
    if not valid.any():
        raise BadDataError(
            f"{scan.runs[0].image.path} has no voxel in its mask that varies in every run. "
            "Check that the mask belongs to it."
        )
    if 1 - valid.mean() > _MAX_VOXELS_LOST:
        step.warn(
            f"{np.count_nonzero(~valid):,} of the mask's {valid.size:,} voxels are constant, NaN "
            "or not positive in some run, and are left out."
        )
    step.write_map(outputs.TSNR, totals.tsnr[valid], totals.domain)
    step.write_map(outputs.BACKGROUND, totals.mean[valid], totals.domain)
    step.summary.update(
        runs=totals.runs,
        conditions=plan.conditions,
        voxels=np.count_nonzero(valid),
        mask="file" if any(run.mask for run in scan.runs) else "valid voxels",
        median_tsnr=np.median(totals.tsnr[valid]),
        fwhm_mm=np.mean([row["fwhm_mm"] for row in totals.runs], axis=0),
    )
    return totals


def _add_run(
    run: Run, design: RunDesign, plan: BoldPlan, totals: _Totals, context: Context
) -> tuple[Run, RunDesign]:
    options, smoothing = context.options.first_level, context.options.smoothing
    percent = options.signal_scaling == "percent"
    series, run, design = load_series(run, design, totals.loaded, percent=percent)
    vectors = {c.label: v for c in plan.contrasts if (v := design.vector(c.weights)) is not None}
    try:
        fit = fit_run(
            series,
            design,
            np.reshape([*vectors.values(), *totals.f_tests.rows(design)], (-1, len(design.names))),
            totals.loaded,
            run.repetition_time,
            percent=percent,
            noise_model=options.noise_model,
        )
    except BadDataError as error:
        raise BadDataError(f"{run.image.path}: {error}.") from None
    totals.f_tests.add(fit, totals.nulls)
    for row, label in enumerate(vectors):
        result = fit.estimate(row)
        earlier = totals.contrasts.get(label)
        totals.contrasts[label] = earlier + result if earlier else result
        # Every run gets the same seed, so that runs of one design get the same surrogates.
        null = fit.null(row, NULL_MAPS, np.random.default_rng(context.seed))
        totals.nulls.add(label, null, result.weight)
        if keeps_runs(plan.scan.runs, context.options):
            totals.run_z.setdefault(label, []).append(result.z.astype(np.float32))
    count = len(plan.scan.runs)
    totals.mean += fit.mean / count
    totals.tsnr += fit.tsnr / count
    if smoothing.needs_residuals:
        rows = np.linspace(0, len(series) - 1, min(len(series), -(-_RESIDUAL_VOLUMES // count)))
        totals.residuals.append(series[rows.astype(int)])
    fwhm = totals.loaded.smoothness(series)
    totals.runs.append({**_describe_run(run, design, fit, plan.conditions), "fwhm_mm": fwhm})
    return run, design


def _describe_run(
    run: Run, design: RunDesign, fit: RunFit, conditions: Sequence[str]
) -> dict[str, Any]:
    confounds = run.confounds
    motion = confounds.traces.get("framewise_displacement", np.array([]))
    motion = motion[np.isfinite(motion)]
    return {
        "name": run.image.path.name,
        "entities": run.image.entities,
        "repetition_time": run.repetition_time,
        "start_time": run.start_time,
        "volumes": run.header.volumes,
        "dummy_volumes": confounds.dummy.sum(),
        "scrubbed_volumes": confounds.scrubbed.sum(),
        "conditions": [name for name in conditions if name in design.names],
        "confounds": [name for name in confounds.columns if name in design.names],
        "drift": "confounds" if any(map(is_cosine, design.names)) else "high-pass",
        "drift_terms": sum(name.startswith("drift_") or is_cosine(name) for name in design.names),
        "dof": fit.dof,
        **({"low_pass_hz": fit.low_pass} if fit.low_pass else {}),
        "mean_fd_mm": motion.mean() if motion.size else None,
        "max_fd_mm": motion.max() if motion.size else None,
        "median_tsnr": np.nanmedian(fit.tsnr),
        "median_autocorrelation": fit.lag_one,
        "autocorrelation": fit.autocorrelation,
    }


def _write_run_tables(step: Step, run: Run, design: RunDesign) -> None:
    confounds = run.confounds
    details: dict[str, Any] = {
        "entities": run_entities(step.entities, run.image),
        "sources": run.sources,
        "metadata": {
            "RepetitionTime": run.repetition_time,
            "StartTime": run.start_time,
            "ExcludedVolumes": np.flatnonzero(~design.keep),
        },
    }
    step.write_table(outputs.DESIGN, pd.DataFrame(design.matrix, columns=design.names), **details)
    flags = {"dummy": confounds.dummy.astype(int), "scrubbed": confounds.scrubbed.astype(int)}
    traces = pd.DataFrame({"time": run.frame_times, **confounds.traces, **flags})
    step.write_table(outputs.MOTION, traces, **details)


def _test_contrast(step: Step, contrast: Contrast, totals: _Totals) -> None:
    result, domain = totals.contrasts[contrast.label], totals.domain
    with step:
        z = result.z[totals.valid]
        null = totals.nulls.pooled(contrast.label, result.weight, totals.valid)
        write_null_sample(step, null.z)
        write_tests(step, detect_with_residuals(z, null, domain), domain, "measured")


def _write_contrast(
    step: Step, contrast: Contrast, plan: BoldPlan, totals: _Totals, context: Context
) -> None:
    result, used = totals.contrasts[contrast.label], _runs_with(contrast, plan)
    percent = context.options.first_level.signal_scaling == "percent"
    facts = {
        "weights": contrast.weights,
        "dof": result.dof,
        "runs_used": [run.image.path.name for run in used],
        "runs_left_out": [run.image.path.name for run in plan.scan.runs if run not in used],
    }
    with step:
        step.summary.update(facts)
        step.metadata.update(
            Origin="glm",
            Units="percent signal change" if percent else "arbitrary",
            DegreesOfFreedom=result.dof,
            RunsUsed=facts["runs_used"],
            RunsLeftOut=facts["runs_left_out"],
        )
        maps = {"effect": result.effect[0], "variance": result.variance[0], "z": result.z}
        values = {stat: each[totals.valid] for stat, each in maps.items()}
        write_maps(step, values, totals.domain)
