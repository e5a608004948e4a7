"""Read a planned study, and write down what it holds."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.maps import Maps, observations
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.atlas import load_regions
from bids_spatial.dataset.group.stacking import Stack, stack_maps
from bids_spatial.dataset.io.images import read_aligned
from bids_spatial.dataset.layout.spaces import template_name
from bids_spatial.derivatives import Step, Tree
from bids_spatial.derivatives.outputs import first_level
from bids_spatial.derivatives.outputs import group as outputs
from bids_spatial.entities import some, without
from bids_spatial.errors import BadDataError, UserError, collect_warnings, warn
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.outliers import compare_maps
from bids_spatial.workflows.group.plan import StudyPlan, exclusions, group_mask, read_cell
from bids_spatial.workflows.group.study import Study
from bids_spatial.workflows.runtime.context import Context

_BACKGROUND_SUBJECTS = 12
_SMALL_MAP = 0.85  # of the median map's voxels
_LARGE_LOSS = 0.05  # of the mask, lost to one subject alone


class Loader:
    """Reads studies when they are asked for, and keeps only the latest in memory.

    Those that another process writes to the tree count as ``written``.
    """

    def __init__(self, context: Context, written: Iterable[StudyPlan] = ()) -> None:
        self._context = context
        self._latest: dict[StudyPlan, Study] = {}
        self._written = set(written)
        self._faults: dict[StudyPlan, tuple[type[UserError], str]] = {}

    def load(self, plan: StudyPlan) -> Study:
        """Give a study. The first time, its mask, regions and subjects are written to the tree."""
        if plan in self._faults:
            kind, message = self._faults[plan]
            raise kind(message)
        if plan not in self._latest:
            self._latest.clear()
            try:
                with collect_warnings() as notes:
                    study, stack = _read(plan, self._context)
            except UserError as fault:
                self._faults[plan] = type(fault), str(fault)  # the error itself holds the maps
                raise
            if plan not in self._written:
                _write(plan, study, stack, notes, self._context)
                self._written.add(plan)
            self._latest[plan] = study
        return self._latest[plan]


def _read(plan: StudyPlan, context: Context) -> tuple[Study, Stack]:
    outline, options = plan.outline, context.options
    design, grid = outline.design, outline.domain.grid
    read = partial(read_cell, grid=grid, options=options, fwhm=outline.settings["group_fwhm"])
    volumes = replace(context.workers, scheduler=None).map_blocks(read, plan.cohort.files.values())
    limit, coverage = group_mask(grid, options).ravel(), options.group.group_coverage
    places = np.ones(grid.shape, bool)
    stack = stack_maps(map(np.ravel, volumes), design.present, limit, coverage, grid, places)
    domain = domain_of(stack.kept.reshape(grid.shape), grid)
    maps = Maps(
        stack.values,
        observations(design.subjects, design.sessions, **design.observations.columns),
        Masker(domain, space=outline.entities.get("space")),
        "uptake" if plan.cohort.origin == "pet" else outline.settings["group_input"],
        next(iter(plan.cohort.files.values()))[0].units,
    )
    _name_shrinkers(maps, stack)
    regions = load_regions(options.group.atlas, domain, template_name(outline.entities))
    known: dict[str, Any] = vars(outline) | {"domain": domain, "regions": regions}
    return Study(**known, maps=maps), stack


def _name_shrinkers(maps: Maps, stack: Stack) -> None:
    covered, lost, voxels = stack.covered, stack.lost, int(maps.complete.sum())
    usual = np.median(covered)
    poor = (lost > _LARGE_LOSS * (voxels + lost)) | (covered < _SMALL_MAP * usual)
    names = some(
        f"sub-{maps.subjects[index]} (has {covered[index]:,} voxels"
        + (f", and is the only one to lack {lost[index]:,})" if lost[index] else ")")
        for index in np.flatnonzero(poor).tolist()
    )
    if not voxels:
        raise BadDataError(
            f"No voxel has data in every map. The least covered: {names or 'all alike'}. "
            "Check their registration, or leave them out with --participant-label."
        )
    if names:
        warn(
            f"Every map covers {voxels:,} voxels, where a typical subject has {usual:,.0f}. "
            "Networks, prediction and regional tests use that mask; voxel tests use "
            f"{len(maps.complete):,}. The mask is shrunk most by {names}; --participant-label can "
            "leave subjects out."
        )


def _write(plan: StudyPlan, study: Study, stack: Stack, notes: list[str], context: Context) -> None:
    domain, grid = study.domain, study.domain.grid
    whole = domain_of(np.ones(grid.shape, bool), grid)
    with context.step(outputs.STUDY_STEP, study.entities, study.sources, study.settings) as step:
        for message in (*plan.notes, *exclusions(plan), *notes):
            step.warn(message)
        subjects = _subject_table(plan, study, stack)
        step.write_table(outputs.SUBJECTS, subjects)
        step.write_map(outputs.MASK, np.ones(domain.size), domain)
        step.write_map(outputs.COMPLETE, study.maps.complete, domain)
        step.write_map(outputs.COVERAGE, stack.coverage, whole)
        step.write_map(outputs.BACKGROUND, _background(study, context.tree).ravel(), whole)
        step.write_map(outputs.REGIONS, study.regions.labels, domain, names=study.regions.names)
        step.write_table(outputs.REGION_NAMES, _region_table(study))
        _summarise(step, plan, study, subjects)


def _summarise(step: Step, plan: StudyPlan, study: Study, subjects: pd.DataFrame) -> None:
    outliers = list(dict.fromkeys(subjects.loc[subjects["outlier"] == 1, "participant_id"]))
    if outliers:
        step.warn(
            f"The maps of {some(outliers, 30)} are unlike the others in amplitude or pattern. "
            "They are still used; check their first-level results."
        )
    design, regions = study.design, study.regions
    summary = outputs.StudySummary(
        subjects=len(design.subjects),
        sessions=design.sessions,
        subjects_per_session=design.present.sum(axis=0).tolist(),
        ordered_by=plan.cohort.order,
        groups=None if design.groups is None else Counter(sorted(design.groups.tolist())),
        covariates={
            name: "numeric" if values.dtype.kind == "f" else "categorical"
            for name, values in design.covariates.items()
        },
        exclusions=exclusions(plan),
        outliers=outliers,
        voxels=study.domain.size,
        regions=len(np.unique(regions.labels)),
        atlas=regions.source,
        share_in_atlas=regions.in_atlas.mean(),
        complete_voxels=int(study.maps.complete.sum()),
        blocks=design.block_count,
        named_by=study.anatomy.source,
        measure=study.maps.measure,
        units=study.maps.units,
        formula=design.formula,
        within=tuple(design.within),
    )
    step.summarise(summary)


def _subject_table(plan: StudyPlan, study: Study, stack: Stack) -> pd.DataFrame:
    design, similarity = study.design, compare_maps(study.maps.values, study.maps.complete)
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for (i, j), present in np.ndenumerate(design.present):
        row = rows[design.subjects[i], design.sessions[j]] = {
            "status": "absent",
            "reason": "no map",
        }
        row["group"] = design.group_of[i]
        if present:
            row.update(
                status="included",
                reason=None,
                voxels=stack.covered[i],
                voxels_lost=stack.lost[i],
                amplitude=similarity.amplitude[i, j],
                correlation=similarity.correlation[i, j],
                outlier=int(similarity.outlying[i, j]),
            )
    for visit, reason in design.excluded.items():
        rows.setdefault(visit, {}).update(status="excluded", reason=reason)
    for subject in plan.absent:
        rows[subject, ""] = {"status": "absent", "reason": "no map"}
    named = [
        {"participant_id": f"sub-{subject}", "session": session or None, **row}
        for (subject, session), row in rows.items()
    ]
    return pd.DataFrame(named, columns=list(outputs.SUBJECTS.columns))


def _region_table(study: Study) -> pd.DataFrame:
    regions = study.regions
    sizes = dict(zip(*np.unique(regions.labels, return_counts=True), strict=True))
    parcels = regions.labels * ~regions.in_atlas
    first = pd.Series(dict(zip(*np.unique(parcels, return_index=True), strict=True))).drop(
        0, errors="ignore"
    )
    anatomy = study.anatomy.name_clusters(parcels, first)["regions"]
    rows = [
        (
            label,
            name,
            sizes.get(label, 0),
            "tile" if label in first else "atlas",
            anatomy.get(label),
        )
        for label, name in regions.names.items()
    ]
    return pd.DataFrame(rows, columns=list(outputs.REGION_NAMES.columns))


def _background(study: Study, tree: Tree) -> np.ndarray:
    """Give an image to draw results on. Even the size of effects shows some anatomy."""
    wanted = without(study.entities, "contrast")
    means = []
    for subject in study.design.subjects[:_BACKGROUND_SUBJECTS]:
        for found in tree.find(first_level.BACKGROUND, sub=subject, **wanted)[:1]:
            with suppress(UserError):  # a picture's backdrop is no reason to stop
                volume = read_aligned(found.path, study.domain.grid)
                means.append(volume / (np.abs(volume).mean() or 1))
    if means:
        return np.mean(means, axis=0)
    power, counts = np.zeros((2, study.domain.size))
    for cell in study.design.cells.values():
        squares = np.square(study.maps.values[cell], dtype=float)
        power += np.nan_to_num(squares)
        counts += ~np.isnan(squares)
    return study.domain.unmask(np.sqrt(power / counts))
