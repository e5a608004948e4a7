"""Fit several maps of one subject together: its runs, its contrasts or its tasks."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from bids_spatial.dataset.io.images import read_mask, read_volume
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import smoothing as outputs
from bids_spatial.entities import Entities, format_entities, parse_name, without
from bids_spatial.errors import BadDataError, collect_warnings, warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.smoothing import SmoothFit
from bids_spatial.models.smoothing.problem import correlate
from bids_spatial.options.smoothing import SmoothingOptions
from bids_spatial.workflows.participant.maps import SubjectMap
from bids_spatial.workflows.participant.smoothing.results import write_fit, write_run
from bids_spatial.workflows.participant.smoothing.steps import fit_maps, group_by, prepare_step
from bids_spatial.workflows.runtime.context import Context

_FREE_ENTITIES = {"runs": (), "contrasts": ("contrast",), "tasks": ("task", "contrast")}
_ONE_MAP = (
    "{} gives all the {} one common map, so each shows the others' activation too. "
    "Unless they measure the same thing, use mcar."
)
_MEGABYTES_PER_VALUE = 7e-4  # mostly the chains' running moments


def group(maps: Sequence[SubjectMap], options: SmoothingOptions) -> list[list[SubjectMap]]:
    """Give the maps of each joint fit. A fit of runs has one, which holds them."""
    return group_by(maps, *_FREE_ENTITIES[options.joint_over])


def skip_reason(maps: Sequence[SubjectMap], options: SmoothingOptions) -> str | None:
    """Say why the maps cannot be fitted together."""
    counts = {
        "runs": len(maps[0].runs),
        "contrasts": len(maps),
        "tasks": len({each.entities.get("task") for each in maps}),
    }
    if counts[options.joint_over] > 1:
        return None
    return (
        f"it needs two or more {options.joint_over}, and there is only one. Choose other maps with "
        "--joint-over, or a smoother of single maps"
    )


def smooth_group(method: str, maps: Sequence[SubjectMap], context: Context) -> None:
    """Fit the maps, and write a step for each."""
    options, over = context.options, context.options.smoothing.joint_over
    paths = list(maps[0].runs) if over == "runs" else [each.path for each in maps]
    masks = [each.mask for each in maps]
    steps = [prepare_step(method, each, context, paths + masks, joint_over=over) for each in maps]
    if all(step.is_current() for step in steps):
        return
    with collect_warnings() as notes:
        values, domain = _read(paths, masks)
        megabytes = _MEGABYTES_PER_VALUE * values.size
        context.workers.require_memory(megabytes, f"A joint fit of {len(paths)} maps")
        fit = fit_maps(steps[0], values, domain, context)
        has_one_map = not np.ptp(fit.mean, axis=0).any()
        if has_one_map and over != "runs":
            warn(_ONE_MAP.format(method, over))
    members = [without(parse_name(path.name)[0], "stat", "desc") for path in paths]
    names = _short_names(members)
    for index, (step, source) in enumerate(zip(steps, maps, strict=True)):
        with step:
            for note in notes:
                step.warn(note)
            _write_correlations(step, fit, names)
            own = _pooled(fit, source.stat) if over == "runs" else fit.single(index)
            write_fit(step, replace(own, maps=fit.maps), source, options, joint=names)
            # A model with one common map has nothing to add about single runs.
            if over == "runs" and not has_one_map:
                for run, entities in enumerate(members):
                    part = replace(source, entities={**source.entities, **entities})
                    write_run(step, fit.single(run), part, options)


def _read(paths: Sequence[Path], masks: Sequence[Path]) -> tuple[np.ndarray, Domain]:
    volumes, grids = zip(*map(read_volume, paths), strict=True)
    for path, grid in zip(paths, grids, strict=True):
        if not grid.matches(grids[0]):
            raise BadDataError(
                f"{path} ({grid}) and {paths[0].name} ({grids[0]}) are on different grids, so they "
                "cannot be fitted together. Resample the data to one grid."
            )
    inside = [read_mask(path, grids[0]) for path in masks]
    mask = np.all(inside, axis=0)
    if lost := np.count_nonzero(np.any(inside, axis=0) & ~mask):
        warn(f"{lost:,} voxels are not in the mask of every map, and were left out.")
    return np.stack(volumes)[:, mask], domain_of(mask, grids[0])


def _short_names(members: Sequence[Entities]) -> list[str]:
    shared = [key for key, value in members[0].items() if all(m.get(key) == value for m in members)]
    return [format_entities(without(entities, *shared)) or "unlabelled" for entities in members]


def _pooled(fit: SmoothFit, stat: str) -> SmoothFit:
    """Average effects; put an average of z maps back on the scale of a z map, as Stouffer did."""
    assert fit.pooled is not None
    pooled, factor = fit.pooled, np.sqrt(len(fit.mean)) if stat == "z" else 1.0
    data, mean, sd = (factor * each for each in (pooled.data, pooled.mean, pooled.sd))
    return replace(pooled, data=data, mean=mean, sd=sd, convergence=fit.convergence)


def _write_correlations(step: Step, fit: SmoothFit, names: Sequence[str]) -> None:
    before, after = correlate(fit.data), correlate(fit.mean)
    pairs = combinations(range(len(names)), 2)
    rows = [(names[a], names[b], before[a, b], after[a, b]) for a, b in pairs]
    step.metadata["JointMaps"] = list(names)
    table = pd.DataFrame(rows, columns=list(outputs.CORRELATIONS.columns))
    step.write_table(outputs.CORRELATIONS.with_desc(fit.method), table)
