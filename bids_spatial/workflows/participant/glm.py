"""Fit the GLM to one session of one task, a run at a time, and write its maps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bids_spatial.api.runs import PooledRuns
from bids_spatial.dataset.first_level.confounds import GROSS_MOTION_MM, is_cosine
from bids_spatial.dataset.first_level.contrasts import AnyContrast, Contrast
from bids_spatial.dataset.first_level.runs import Run, scan_domain
from bids_spatial.dataset.first_level.stats_model import StatsModel
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.atomic import scratch_folder
from bids_spatial.derivatives.outputs import first_level as outputs
from bids_spatial.derivatives.outputs.f_tests import F
from bids_spatial.entities import without
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import RunFit
from bids_spatial.models.glm.timing import Timing
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.workflows.participant.activation import write_tests
from bids_spatial.workflows.participant.anatomy import SubjectAnatomy
from bids_spatial.workflows.participant.f_tests import write_f_test
from bids_spatial.workflows.participant.maps import (
    SubjectMap,
    keeps_runs,
    run_entities,
    subject_map,
    write_maps,
    write_runs,
)
from bids_spatial.workflows.participant.plan.bold import BoldPlan, high_pass, weights_in
from bids_spatial.workflows.participant.series import load_series
from bids_spatial.workflows.runtime.context import Context

_RESIDUAL_VOLUMES = 100  # enough for the few parameters of a spatial noise model
_MAX_VOXELS_LOST = 0.05  # only decides whether to warn


def fit_scan(
    plan: BoldPlan, model: StatsModel | None, anatomy: SubjectAnatomy, context: Context
) -> list[SubjectMap]:
    """Write the scan's designs, summaries and contrasts, unless the tree has them already."""
    scan, options = plan.scan, context.options
    settings = _settings(plan, model, options.first_level)
    percent = options.first_level.signal_scaling == "percent"
    units, keep_runs = (
        "percent signal change" if percent else "arbitrary",
        keeps_runs(scan.runs, options),
    )

    def step(name: str, contrast: AnyContrast, *more: Path, **own: Any) -> Step:
        entities = {**scan.entities, "contrast": contrast.label}
        return context.step(name, entities, (*scan.sources, *more), settings | own)

    summary = context.step("glm", scan.entities, scan.sources, settings)
    residuals = context.step("residuals", scan.entities, scan.sources, settings)
    names = ("contrast", "null", "runs") if keep_runs else ("contrast", "null")
    t_steps = [
        {name: step(name, each, weights=dict(sorted(each.weights.items()))) for name in names}
        for each in plan.contrasts
    ]
    fdr, needs_residuals = options.smoothing.activation_fdr, options.smoothing.needs_residuals
    f_steps = [step("ftest", f, *anatomy.files, rows=f.rows, fdr=fdr) for f in plan.f_contrasts]
    steps = [summary, *(each for own in t_steps for each in own.values()), *f_steps]
    if not all(each.is_current() for each in steps + [residuals] * needs_residuals):
        # The products are of small blocks, so further BLAS threads would only wait for each other.
        with scratch_folder() as folder, threadpool_limits(1):
            with summary:
                pooled = PooledRuns(scan_domain(scan), folder, context.seed, keep_runs=keep_runs)
                sample = _fit_runs(summary, plan, pooled, context)
            for f, each in zip(plan.f_contrasts, f_steps, strict=True):
                with each:
                    write_f_test(each, f, pooled, plan, anatomy.on(pooled.domain), units)
            for contrast, own in zip(plan.contrasts, t_steps, strict=True):
                _write_contrast(own, contrast, plan, pooled, units)
        if needs_residuals:
            with residuals:
                rows = np.concatenate(sample)[:, pooled.valid]
                residuals.write_arrays(outputs.RESIDUALS, {"residuals": rows})
    if not plan.contrasts:  # no map will bring the anatomy that the F tests are drawn on
        anatomy.write_images(scan.entities, context.tree.path(F, f_steps[0].entities), context)
    path = context.tree.path(outputs.RESIDUALS, scan.entities) if needs_residuals else None
    return [
        subject_map(context, anatomy, own["contrast"].entities, "z", _images(each, plan), path)
        for each, own in zip(plan.contrasts, t_steps, strict=True)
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


def _images(contrast: Contrast, plan: BoldPlan) -> list[SourceFile]:
    return [run.image for run, *_ in plan.estimating(contrast)]


def _fit_runs(step: Step, plan: BoldPlan, pooled: PooledRuns, context: Context) -> list[np.ndarray]:
    """Write what the step ``glm`` holds. Give some of each run's residuals, if they are needed."""
    scan, count, runs, sample = plan.scan, len(plan.scan.runs), [], []
    for note in scan.notes:
        step.warn(note)
    (mean, tsnr), options = np.zeros((2, pooled.loaded.size)), context.options.first_level
    with context.progress("First-level GLM") as progress:
        for done, (planned, design) in enumerate(zip(scan.runs, plan.designs, strict=True)):
            progress(done, count)
            run, fit = _add_run(planned, design, plan, pooled, options)
            mean, tsnr = mean + fit.mean / count, tsnr + fit.tsnr / count
            timing = _describe_timing(pooled.timings[-1]) if options.fits_timing else None
            runs.append(_describe_run(run, fit, timing, plan.conditions, pooled.loaded))
            _write_run_tables(
                step, run, fit.design, options.stated_delay + pooled.timings[-1].shift
            )
            if context.options.smoothing.needs_residuals:
                volumes = len(fit.residuals)
                rows = np.linspace(0, volumes - 1, min(volumes, -(-_RESIDUAL_VOLUMES // count)))
                sample.append(fit.residuals[rows.astype(int)])
            del fit  # its residuals must go before the next run is read
    valid, domain = pooled.valid, pooled.domain
    if 1 - valid.mean() > _MAX_VOXELS_LOST:
        step.warn(
            f"{np.count_nonzero(~valid):,} of the mask's {valid.size:,} voxels are constant, NaN "
            "or not positive in some run, and are left out."
        )
    step.write_map(outputs.TSNR, tsnr[valid], domain)
    step.write_map(outputs.BACKGROUND, mean[valid], domain)
    if options.fits_timing:
        step.write_map(outputs.DELAY, pooled.delays, domain, metadata={"Units": "s"})
    is_scrubbed = options.scrubs_gross_motion and any(each.max_fd_mm is not None for each in runs)
    summary = outputs.ScanSummary(
        runs=runs,
        conditions=plan.conditions,
        voxels=domain.size,
        mask="file" if any(run.mask for run in scan.runs) else "valid voxels",
        median_tsnr=float(np.median(tsnr[valid])),
        fwhm_mm=np.array([each.fwhm_mm for each in runs]).mean(axis=0).tolist(),
        gross_motion_mm=GROSS_MOTION_MM if is_scrubbed else None,
    )
    step.summarise(summary)
    return sample


def _add_run(
    run: Run, design: RunDesign, plan: BoldPlan, pooled: PooledRuns, options: FirstLevelOptions
) -> tuple[Run, RunFit]:
    percent = options.signal_scaling == "percent"
    series, run, design = load_series(run, design, pooled.loaded, percent=percent)
    planned: tuple[AnyContrast, ...] = (*plan.contrasts, *plan.f_contrasts)
    contrasts = {
        each.label: weights for each in planned if (weights := weights_in(design, each)) is not None
    }
    given = run.image.path, series, design, contrasts, run.repetition_time
    return run, pooled.add(*given, percent=percent, noise_model=options.noise_model)


def _describe_timing(timing: Timing) -> outputs.RunTiming:
    local = timing.delays[timing.delays != timing.shift]
    found = timing.shift, timing.responds, timing.rival, timing.in_doubt
    return outputs.RunTiming(*found, local.size, np.unique(local).tolist())


def _describe_run(
    run: Run,
    fit: RunFit,
    timing: outputs.RunTiming | None,
    conditions: Sequence[str],
    domain: Domain,
) -> outputs.RunSummary:
    confounds, names = run.confounds, fit.design.names
    motion = confounds.traces.get("framewise_displacement", np.array([]))
    motion = motion[np.isfinite(motion)]
    return outputs.RunSummary(
        name=run.image.path.name,
        entities=run.image.entities,
        repetition_time=run.repetition_time,
        start_time=run.start_time,
        volumes=run.header.volumes,
        dummy_volumes=confounds.dummy.sum(),
        scrubbed_volumes=confounds.scrubbed.sum(),
        conditions=[name for name in conditions if name in names],
        confounds=[name for name in confounds.columns if name in names],
        drift="confounds" if any(map(is_cosine, names)) else "high-pass",
        drift_terms=sum(name.startswith("drift_") or is_cosine(name) for name in names),
        dof=fit.dof,
        mean_fd_mm=motion.mean() if motion.size else None,
        max_fd_mm=motion.max() if motion.size else None,
        median_tsnr=np.nanmedian(fit.tsnr),
        median_autocorrelation=fit.lag_one,
        fwhm_mm=domain.smoothness(fit.residuals).tolist(),
        autocorrelation={name: curve.tolist() for name, curve in fit.autocorrelation.items()},
        low_pass_hz=fit.low_pass,
        timing=timing,
    )


def _write_run_tables(step: Step, run: Run, design: RunDesign, delay: float) -> None:
    confounds = run.confounds
    details: dict[str, Any] = {
        "entities": run_entities(step.entities, run.image),
        "sources": run.sources,
        "metadata": {
            "RepetitionTime": run.repetition_time,
            "StartTime": run.start_time,
            "ResponseDelay": delay,
            "ExcludedVolumes": np.flatnonzero(~design.keep),
        },
    }
    step.write_table(outputs.DESIGN, pd.DataFrame(design.matrix, columns=design.names), **details)
    flags = {"dummy": confounds.dummy.astype(int), "scrubbed": confounds.scrubbed.astype(int)}
    traces = pd.DataFrame({"time": run.frame_times, **confounds.traces, **flags})
    step.write_table(outputs.MOTION, traces, **details)


def _write_contrast(
    steps: Mapping[str, Step], contrast: Contrast, plan: BoldPlan, pooled: PooledRuns, units: str
) -> None:
    (used, left_out), domain = plan.run_names(contrast), pooled.domain
    with steps["contrast"] as step:
        own = pooled.maps(contrast.label)
        maps, dof = {"effect": own.effect[0], "variance": own.variance[0], "z": own.z}, own.dof
        step.summarise(outputs.MapSummary(domain.size, used, left_out, contrast.weights, dof))
        step.metadata.update(
            Origin="glm", Units=units, DegreesOfFreedom=dof, RunsUsed=used, RunsLeftOut=left_out
        )
        write_maps(step, maps, domain)
    with steps["null"] as step:
        write_tests(step, tested := pooled.test(contrast.label), domain)
    if "runs" in steps:
        write_runs(steps["runs"], "z", _images(contrast, plan), tested.runs, domain)
