"""Everything that can be known of the group's studies before their maps are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bids_spatial.dataset.atlases.atlas import TILES, Atlas, find_atlas, load_regions
from bids_spatial.dataset.atlases.meshes import place_on_meshes
from bids_spatial.dataset.first_level.pet import table_scaling
from bids_spatial.dataset.first_level.statmaps import is_statistic
from bids_spatial.dataset.first_level.stats_model import HigherModel, read_higher_model
from bids_spatial.dataset.group.agreement import GroupMap
from bids_spatial.dataset.group.cohorts import Cohort, plan_cohort
from bids_spatial.dataset.group.factors import read_factors
from bids_spatial.dataset.group.model_nodes import mentioned_columns
from bids_spatial.dataset.group.participants import Records, read_participants
from bids_spatial.dataset.group.sorting import as_found, sets_of_model, sort_maps
from bids_spatial.dataset.io.files import group_files
from bids_spatial.dataset.io.images import read_header, read_mask
from bids_spatial.dataset.layout.index import subject_labels
from bids_spatial.dataset.layout.maps_table import MapsTable, read_maps_table
from bids_spatial.dataset.layout.roots import table_roots
from bids_spatial.dataset.layout.spaces import template_name
from bids_spatial.entities import format_entities, natural_key, some, without
from bids_spatial.errors import BadDataError, UserError, collect_warnings, combine, warn
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.regions import Regions
from bids_spatial.geometry.surface import domain_of
from bids_spatial.options import Options
from bids_spatial.options.commands import command_of
from bids_spatial.options.fields import flag_name
from bids_spatial.workflows.group.maps import read_map, smoothing_width
from bids_spatial.workflows.group.study import Outline
from bids_spatial.workflows.runtime.context import Context

_NO_COLUMNS: dict[str, Any] = {"covariates": (), "adjust": ()} | dict.fromkeys(
    ["group_column", "block_column", "time_column"]
)
_OF_THE_DESIGN = (
    "formula", "group_column", "covariates", "adjust", "time_column", "repeated_measure", "st_test",
    "bspm_model", "bspm_sessions",
)  # fmt: skip
_PROBES = 9
_BASE_MEGABYTES = 500
_COPIES_OF_MAPS = 1.5
_BYTES_PER_VOXEL = 2000
"""With the two above, a little over the peak that ``benchmarks.group_scale`` measures."""


@dataclass(frozen=True, eq=False)
class StudyPlan:
    """A study that has passed every check that needs only a few of its maps.

    Attributes
    ----------
    absent : selected subjects of the dataset who have no map
    notes : warnings from the checks
    """

    cohort: Cohort
    outline: Outline
    absent: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The entities, as in file names."""
        return format_entities(self.cohort.entities)

    @property
    def megabytes(self) -> float:
        """The memory that reading and analysing it will take."""
        maps = 4 * self.outline.design.present.size
        working = (_COPIES_OF_MAPS * maps + _BYTES_PER_VOXEL) * self.outline.domain.size
        return _BASE_MEGABYTES + working / 1e6


def plan_studies(files: Sequence[GroupMap], context: Context) -> list[StudyPlan]:
    """Plan a study for each kind of map, or raise one error that lists every problem."""
    options = context.options
    subjects = sorted({file.entities["sub"] for file in files}, key=natural_key)
    inputs = (file.root for file in files if file.root != context.tree.root)
    roots = list(dict.fromkeys([*table_roots(options.bids_dir, options.selection), *inputs]))
    table = options.selection.maps_table
    with collect_warnings() as common:
        model, factors = _higher_model(options), read_factors(options.group)
        columns = [*options.group.columns, *factors.columns]
        columns += mentioned_columns(model) if model else []
        records, problems = read_participants(roots, subjects, columns=columns, skip=table)
        listed = read_maps_table(table) if table else None
        if problems and (model or factors.formula):
            raise combine(problems)
        if problems:
            # Columns of a faulty table would only add misleading messages.
            plain = replace(options.group, **_NO_COLUMNS)
            options, factors = replace(options, group=plain), read_factors(plain)
        records_of = partial(_records_of, records, listed)
        sets = (
            sets_of_model(model, files, records_of(files)) if model else sort_maps(files, factors)
        )
    common += listed.notes if listed else []
    several = len({file.entities.get("ses") for file in files}) > 1
    plans: list[StudyPlan] = []
    for maps in sets:
        with collect_warnings() as notes:
            cohort, faults = plan_cohort(maps, records_of, options, keep_session=several)
            try:
                atlas = _check_images(template_name(maps.files[0].entities), options)
                plan = (
                    _plan(_like(cohort, plans), atlas, records_of(maps.files), context)
                    if cohort
                    else None
                )
            except UserError as fault:
                plan, faults = None, [*faults, fault]
        problems += faults
        if plan:
            plans.append(replace(plan, notes=tuple(dict.fromkeys((*common, *notes)))))
    if problems:
        raise combine(problems)
    for plan in plans:
        context.workers.require_memory(plan.megabytes, f"The group analysis of {plan.title}")
    return plans


def _records_of(records: Records, listed: MapsTable | None, files: Sequence[GroupMap]) -> Records:
    """Add the rows of a table of maps that describe these."""
    return records.with_maps(listed, [as_found(f).entities for f in files]) if listed else records


def _higher_model(options: Options) -> HigherModel | None:
    """Give the ``--model``, if it has a Dataset node and no flag writes another design."""
    model = read_higher_model(options.first_level.model) if options.first_level.model else None
    if not model:
        return None
    feeding = {source for node in model.nodes for source, _ in node.sources}
    for node in model.nodes:
        if node.contrasts and node.level != "dataset" and node.name not in feeding:
            warn(
                f"The node {node.name!r} of {model.path.name} feeds no Dataset node, so is unused."
            )
    if all(node.level != "dataset" for node in model.nodes):
        return None
    if flags := [flag_name(name) for name in _OF_THE_DESIGN if name in command_of(options)]:
        warn(f"The design is that of {', '.join(flags)}, and not of {model.path.name}'s nodes.")
        return None
    return model


def read_cell(
    files: Sequence[GroupMap], grid: AnyGrid, options: Options, fwhm: float
) -> np.ndarray:
    """Read one subject's map in one cell, which may be a weighted sum of several contrasts."""
    terms = group_files(files, lambda file: file.term)
    if not files[0].term:
        return read_map(files, grid, options, fwhm)
    weights = np.array([own[0].term[1] for own in terms if own[0].term], np.float32)
    return np.tensordot(weights, [read_map(own, grid, options, fwhm) for own in terms], 1)


def by_task(plans: Sequence[StudyPlan]) -> list[list[StudyPlan]]:
    """Gather the studies that differ only in their contrast or session."""
    tasks: dict[str, list[StudyPlan]] = {}
    for plan in plans:
        key = format_entities(without(plan.cohort.entities, "contrast", "ses"))
        tasks.setdefault(key, []).append(plan)
    return list(tasks.values())


def describe(plan: StudyPlan) -> list[str]:
    """Say, a line at a time, who and what a study holds."""
    study, design = plan.outline, plan.cohort.design
    lines = [f"subjects: {len(design.subjects)} ({some(design.subjects, 12)})"]
    if design.formula:
        lines.append(f"formula: {design.formula}")
    for name in design.observations.within if design.formula else ():
        levels = ", ".join(design.observations.levels(name)) or "a slope"
        lines.append(f"{name}, within subjects: {levels}")
    if any(design.sessions):
        counts = zip(design.sessions, design.present.sum(axis=0), strict=True)
        listed = ", ".join(f"{session} (n = {count})" for session, count in counts)
        basis = f"; ordered by {plan.cohort.order}" if len(design.sessions) > 1 else ""
        lines.append(f"{design.cell_noun}s in order: {listed}{basis}")
    if design.groups is not None:
        sizes = zip(*np.unique(design.groups, return_counts=True), strict=True)
        lines.append("groups: " + ", ".join(f"{name} (n = {size})" for name, size in sizes))
    if design.blocks is not None:
        lines.append(f"blocks of related subjects: {design.block_count}")
    if design.times is not None:
        lines.append(f"times of the visits: {study.settings['time_column'] or 'acq_time'}")
    lines += design.readings
    if design.adjust:
        lines.append(f"adjusted for, and not tested: {', '.join(design.adjust)}")
    source, atlas = next(iter(study.files.values())).root, study.regions.source
    lines += [
        f"maps: {study.settings['group_input']} ({plan.cohort.origin}) in {source}, "
        f"smoothed by {study.settings['group_fwhm']:g} mm",
        f"space: {study.entities.get('space', 'not named')}, {study.domain.grid}",
        f"atlas: {'automatic parcellation' if atlas == TILES else atlas}",
        f"memory: about {plan.megabytes:,.0f} MB",
    ]
    return lines


def exclusions(plan: StudyPlan) -> list[str]:
    """Name whoever is left out, wholly or in part, with the reason."""
    design = plan.cohort.design
    reasons: dict[str, list[str]] = {}
    for (subject, session), reason in design.excluded.items():
        partly = f" ({session})" if subject in design.subjects else ""
        reasons.setdefault(reason, []).append(f"sub-{subject}{partly}")
    if plan.absent:
        reasons["there is no map"] = [f"sub-{subject}" for subject in plan.absent]
    lines = [f"Left out, since {reason}: {some(who, 30)}." for reason, who in reasons.items()]
    for session, present in zip(design.sessions, design.present.T, strict=True):
        if not present.all():
            who = (f"sub-{design.subjects[index]}" for index in np.flatnonzero(~present))
            lines.append(
                f"No map for {design.cell_noun} {session}, so used only in tests that allow it: "
                f"{some(who, 30)}."
            )
    return lines


def _like(cohort: Cohort, earlier: Sequence[StudyPlan]) -> Cohort:
    """Give studies of the same voxels one order of axes, so that their masks can be combined."""
    grids = (plan.cohort.grid for plan in earlier if "format" not in plan.cohort.entities)
    grid = next(filter(cohort.grid.same_voxels, grids), cohort.grid)
    return replace(cohort, grid=replace(grid, oriented=cohort.grid.oriented))


def _check_images(space: str | None, options: Options) -> Atlas | None:
    if options.group.group_mask:
        read_header(options.group.group_mask, single=True)
    return find_atlas(options.group.atlas, space, fetch=not options.execution.dry_run)


def _plan(cohort: Cohort, atlas: Atlas | None, records: Records, context: Context) -> StudyPlan:
    options, design, space = context.options, cohort.design, cohort.entities.get("space")
    fetch = not options.execution.dry_run
    grid, meshes = place_on_meshes(cohort.grid, space, options.selection.mesh, fetch=fetch)
    given = options.group.group_mask
    domain = domain_of(_probe_mask(cohort, grid, options), grid)
    files = [file for runs in cohort.files.values() for file in runs]
    sources = [path for file in files for path in (file.path, *file.read_with)]
    sources += [*(atlas.files if atlas else ()), *([given] if given else ()), *meshes]
    sources += (
        [table.path for table in records.tables]
        if options.group.columns or design.covariates or design.tests or design.times is not None
        else []
    )
    sources += filter(None, [options.group.factors_table])
    sources += filter(None, [options.first_level.model] if design.tests else [])
    outline = Outline(
        entities=cohort.entities,
        design=design,
        files={key: runs[0] for key, runs in cohort.files.items()},
        domain=domain,
        regions=_outline_regions(cohort, atlas, domain, options),
        sources=tuple(dict.fromkeys(sources)),
        settings=_settings(cohort, atlas, options),
    )
    return StudyPlan(cohort, outline, _absent(cohort, records, options))


def group_mask(grid: AnyGrid, options: Options) -> np.ndarray:
    """Give the part of a grid that ``--group-mask`` allows."""
    given = options.group.group_mask
    return read_mask(given, grid) if given else np.ones(grid.shape, bool)


def _probe_mask(cohort: Cohort, grid: AnyGrid, options: Options) -> np.ndarray:
    """Estimate the cohort's mask from a few of its maps."""
    maps = list(cohort.files.values())
    probes = maps[:: -(-len(maps) // _PROBES)]
    votes = np.sum([~np.isnan(read_cell(runs, grid, options, 0)) for runs in probes], axis=0)
    # Far below any coverage that is tested, but above what one unmasked map could add.
    mask = group_mask(grid, options) & (4 * votes >= len(probes))
    if not mask.any():
        raise BadDataError(
            f"{maps[0][0].path} and the other maps have no voxel with data in common, or none in "
            "--group-mask. Check that they are in one space."
        )
    return mask


def _outline_regions(
    cohort: Cohort, atlas: Atlas | None, domain: Domain, options: Options
) -> Regions:
    space = template_name(cohort.entities)
    if atlas and not atlas.files:  # a dry run downloads nothing
        return replace(load_regions(None, domain, space), source=atlas.name)
    with collect_warnings():  # its warnings come again with the real mask
        return load_regions(options.group.atlas, domain, space)


def _settings(cohort: Cohort, atlas: Atlas | None, options: Options) -> Mapping[str, Any]:
    first = next(iter(cohort.files.values()))[0]
    settings = options.group.settings() | {
        "atlas": atlas.name if atlas else None,
        "session_order": cohort.design.sessions,
        "group_fwhm": smoothing_width(cohort, options),
        "origin": cohort.origin,
    }
    del settings["analyses"]
    if cohort.design.tests and options.first_level.model:
        settings["model"] = options.first_level.model.name
    if first.term:
        settings["contrasts"] = options.first_level.contrast
    if is_statistic(first):
        settings["group_input"] = "z"
    is_scaled_here = "stat" not in first.entities or table_scaling(options)
    return settings | options.pet.settings() if is_scaled_here else settings


def _absent(cohort: Cohort, records: Records, options: Options) -> tuple[str, ...]:
    known = options.selection.participant_label or {
        *(subject for subject, _ in records.rows),
        *(label for root in records.roots for label in subject_labels(root)),
    }
    with_maps = {subject for subject, _ in (*cohort.files, *cohort.design.excluded)}
    return tuple(sorted(set(known) - with_maps, key=natural_key))
