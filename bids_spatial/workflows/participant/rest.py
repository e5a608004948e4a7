"""Resting state at the participant level: clean each run, and reduce the scan for group ICA."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.dataset.first_level.runs import Run, Scan, scan_domain
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs.first_level import RestingRun, RestSummary
from bids_spatial.derivatives.outputs.networks import (
    REST_COMPONENTS,
    REST_FORMAT,
    REST_SERIES,
    SURFACE_REST_FORMAT,
)
from bids_spatial.entities import without
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.grid import NIFTI
from bids_spatial.models.glm.design import build_design
from bids_spatial.models.networks.cleaning import clean, pack
from bids_spatial.models.networks.ica import RunningBasis, leading_components
from bids_spatial.options import Options
from bids_spatial.workflows.participant.plan.bold import high_pass
from bids_spatial.workflows.participant.series import load_series
from bids_spatial.workflows.runtime.context import Context

_CLEANING = (
    "high_pass", "confounds", "compcor_components", "fd_threshold", "dvars_threshold",
    "dummy_scans", "mask",
)  # fmt: skip


def reduce(scan: Scan, context: Context) -> None:
    """Write a scan's cleaned runs and its leading components."""
    options = context.options
    first_level = options.first_level.settings()
    settings = {
        **{name: first_level[name] for name in _CLEANING},
        "rest_components": options.networks.rest_components,
        "rest_fwhm": options.networks.rest_fwhm,
        "timing": [(run.repetition_time, run.start_time) for run in scan.runs],
    }
    step = context.step("rest", scan.entities, scan.sources, settings)
    if step.is_current():
        return
    with step:
        for note in scan.notes:
            step.warn(note)
        domain = scan_domain(scan)
        usable = np.ones(domain.size, bool)
        basis = RunningBasis(domain.size, options.networks.rest_components)
        runs, names = [], []
        for run in scan.runs:
            path, summary, own, components = _reduce_run(step, scan, run, domain, options)
            runs.append(summary)
            names.append(path.name)
            usable &= own
            basis.add(components)
        if not usable.all():
            step.warn(f"{np.sum(~usable):,} voxels of the mask are constant or NaN: left out.")
        arrays = {
            **_grid_arrays(scan.grid),
            "mask": domain.subset(usable).mask,
            "components": basis.components[:, usable],
            "runs": names,
        }
        step.note_orientation(scan.grid)
        step.write_arrays(REST_COMPONENTS, arrays)
        volumes, voxels = sum(each.volumes_used for each in runs), int(usable.sum())
        variance = float(np.sum(basis.components**2, dtype=float)) / (volumes * voxels)
        step.summarise(RestSummary(runs, voxels, len(basis.components), variance))


def _grid_arrays(grid: AnyGrid) -> dict[str, Any]:
    version = REST_FORMAT if grid.format == NIFTI else SURFACE_REST_FORMAT
    return {"format_version": version, **grid.to_arrays()}


def _reduce_run(
    step: Step, scan: Scan, run: Run, domain: Domain, options: Options
) -> tuple[Path, RestingRun, np.ndarray, np.ndarray]:
    """Write a cleaned run. Give its path, its summary, its usable voxels and its components."""
    confounds = run.confounds
    cutoff = 0 if confounds.has_drift else high_pass(options.first_level, None)
    try:
        design = build_design(
            run.frame_times, {}, confounds.columns, confounds.keep, hrf={}, high_pass=cutoff
        )
    except BadDataError as error:
        raise BadDataError(f"{run.image.path}: {error}.") from error
    series, run, design = load_series(run, design, domain, percent=False)
    nuisance = design.matrix[design.keep]
    usable = clean(series, nuisance)
    if not usable.any():
        raise BadDataError(f"{run.image.path} has no voxel that varies. Preprocess it again.")
    if fwhm := options.networks.rest_fwhm:
        for volume in series:
            volume[:] = domain.smooth(volume, fwhm) * usable
        clean(series, nuisance)
    components = leading_components(series, options.networks.rest_components)
    codes, steps = pack(series)
    del series
    arrays = {
        "format_version": REST_FORMAT,
        "mask": domain.mask,
        "codes": codes,
        "steps": steps,
        "volumes": np.flatnonzero(design.keep),
        "times": run.frame_times[design.keep],
    }
    entities = without(run.image.entities, "desc") | dict(scan.entities)
    path = step.write_arrays(REST_SERIES, arrays, entities=entities, sources=run.sources)
    summary = RestingRun(run.image.path.name, run.header.volumes, len(steps), design.names)
    return path, summary, usable, components
