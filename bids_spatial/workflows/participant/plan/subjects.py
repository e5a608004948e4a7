"""What the participant level will do, and all that stands in its way, before anything is fitted."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_spatial.dataset.atlases.atlas import find_atlas
from bids_spatial.dataset.first_level.contrasts import request_label
from bids_spatial.dataset.first_level.pet import table_scaling
from bids_spatial.dataset.first_level.runs import (
    check_same_voxels,
    common_mask,
    pooled_entities,
    pooling_key,
)
from bids_spatial.dataset.first_level.statmaps import ImportedMaps, by_stat, check_statistic
from bids_spatial.dataset.first_level.stats_model import StatsModel, read_stats_model
from bids_spatial.dataset.first_level.structural import Structural, find_structural
from bids_spatial.dataset.io.files import SourceFile, group_files
from bids_spatial.dataset.io.headers import Header
from bids_spatial.dataset.io.images import read_header
from bids_spatial.dataset.layout.discovery import Inventory, discover
from bids_spatial.dataset.layout.spaces import (
    check_mask_space,
    is_native,
    space_name,
    template_name,
)
from bids_spatial.entities import Entities, format_entities, natural_key, some
from bids_spatial.errors import EmptySelectionError, UsageError, UserError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.options import Options
from bids_spatial.options.fields import flag_name
from bids_spatial.options.first_level import FirstLevelOptions
from bids_spatial.workflows.participant.anatomy import SubjectAnatomy, atlas_for
from bids_spatial.workflows.participant.pet import PetScan, compare_scans, plan_pet
from bids_spatial.workflows.participant.plan.bold import BoldPlan, plan_bold
from bids_spatial.workflows.participant.plan.contrasts import (
    contrasts_by_task,
    with_contrasts,
)
from bids_spatial.workflows.participant.plan.surfaces import (
    check_atlas_fits,
    check_surface_options,
    find_meshes,
    with_meshes,
)
from bids_spatial.workflows.runtime.checks import Checks

_BASE_MEGABYTES = 500
_SET_BY_MODEL = (
    "contrast",
    "confounds",
    "modulator",
    "condition_column",
    "ignore_conditions",
    "hrf",
    "f_contrast",
)


@dataclass
class SubjectPlan:
    """One subject's work."""

    label: str
    sessions: set[str] = field(default_factory=set)
    checks: Checks = field(default_factory=Checks)
    bold: list[BoldPlan] = field(default_factory=list)
    imported: list[ImportedMaps] = field(default_factory=list)
    pet: list[PetScan] = field(default_factory=list)
    structural: dict[tuple[str | None, ...], Structural] = field(default_factory=dict)

    def anatomies(self, options: Options) -> Callable[[Entities], SubjectAnatomy]:
        """Give a way to find the anatomy of a scan, which those of one session and space share."""
        shared = {
            key: SubjectAnatomy(entities, self.structural[key], options)
            for entities, _ in self.grids
            for key in [_session_and_space(entities)]
        }
        return lambda entities: shared[_session_and_space(entities)]

    @property
    def grids(self) -> Iterator[tuple[Entities, AnyGrid]]:
        """The entities and the grid of everything that could be opened."""
        yield from ((plan.scan.entities, plan.scan.grid) for plan in self.bold if plan.scan.runs)
        yield from ((maps.entities, maps.grid) for maps in self.imported)
        yield from ((scan.entities, scan.grid) for scan in self.pet)

    @property
    def images(self) -> Iterator[Path]:
        """An input image of everything that will be analysed."""
        yield from (run.image.path for plan in self.bold for run in plan.scan.runs[:1])
        yield from (maps.sources[0] for maps in self.imported)
        yield from (scan.images[0].path for scan in self.pet)

    @property
    def megabytes(self) -> float:
        """Its peak memory: the libraries, one masked run, null maps, sums, and whole volumes."""
        values = [
            plan.voxels * (max(run.header.volumes, 300) + 200 + 8 * len(plan.contrasts))
            for plan in self.bold
            for run in plan.scan.runs
        ]
        volumes = [math.prod(grid.shape) for _, grid in self.grids]
        return _BASE_MEGABYTES + 4e-6 * (
            1.25 * max(values, default=0) + 24 * max(volumes, default=0)
        )


@dataclass(frozen=True)
class ParticipantPlan:
    """The subjects in order, the model if there is one, and the findings that concern all."""

    subjects: list[SubjectPlan]
    model: StatsModel | None
    checks: Checks

    @property
    def problems(self) -> list[UserError]:
        """Every problem that was found."""
        return [p for c in (self.checks, *(s.checks for s in self.subjects)) for p in c.problems]


def make_plan(options: Options) -> ParticipantPlan:
    """Find the input and check it. Only what prevents further checks is raised."""
    model = _read_model(options)
    inventory = discover(
        options.bids_dir,
        options.selection,
        options.output_dir,
        extra_filter=model.selects if model else None,
    )
    subjects: dict[str, SubjectPlan] = {}

    def subject(label: str) -> SubjectPlan:
        return subjects.setdefault(label, SubjectPlan(label))

    for file in (file for files in inventory.images.values() for file in files):
        if "ses" in file.entities:
            subject(file.entities["sub"]).sessions.add(file.entities["ses"])
    for label, problems in inventory.problems.items():
        subject(label).checks.problems += problems
    for files in group_files(inventory.images["bold"], pooling_key):
        own = subject(files[0].entities["sub"])
        bold = plan_bold(files, inventory.companions, options.first_level, model, own.checks)
        own.bold.append(with_meshes(bold, options, own.checks))
    for files in group_files(_requested_maps(inventory, options), pooling_key):
        _plan_imported(files, inventory, options, subject(files[0].entities["sub"]))
    for files in group_files(inventory.images["pet"], pooling_key):
        _plan_pet(files, inventory, options, subject(files[0].entities["sub"]))
    checks = Checks(notes=[*inventory.notes, *(model.notes if model else ())])
    roots = {str(file.root) for files in inventory.images.values() for file in files}
    checks.lines.append(f"Input: {', '.join(sorted(roots))}")
    plan = ParticipantPlan(
        [subjects[label] for label in sorted(subjects, key=natural_key)], model, checks
    )
    _add_contrasts(plan, inventory, options.first_level)
    _check_spaces(plan, options)
    _add_structural(plan, options)
    with checks.attempt():
        check_surface_options([grid for each in plan.subjects for _, grid in each.grids], options)
    checks.notes += compare_scans([scan for each in plan.subjects for scan in each.pet])
    if options.foci.foci_prior_mask:
        with checks.attempt():
            read_header(options.foci.foci_prior_mask, single=True)
    return plan


def _read_model(options: Options) -> StatsModel | None:
    if options.first_level.model is None:
        return None
    if clashes := [flag_name(name) for name in _SET_BY_MODEL if name in options.given]:
        raise UsageError(f"--model sets the design, so leave out {', '.join(clashes)}.")
    return read_stats_model(options.first_level.model)


def _requested_maps(inventory: Inventory, options: Options) -> list[SourceFile]:
    files, requests = inventory.images["maps"], options.first_level.contrast
    wanted = {label for request in requests for label in (request, request_label(request))}
    present = {file.entities["contrast"] for file in files}
    unmatched = [r for r in requests if not present & {r, request_label(r)}]
    if files and unmatched and not inventory.images["bold"]:
        raise EmptySelectionError(
            f"--contrast {unmatched[0]!r} names none of the first-level maps in {files[0].root}, "
            f"and new contrasts need BOLD. Choose from: {', '.join(sorted(present))}."
        )
    return [file for file in files if not requests or file.entities["contrast"] in wanted]


def _headers(files: Sequence[SourceFile], checks: Checks, single: bool) -> list[Header] | None:
    checks.lines += [f"  {file.path.name}" for file in files]
    headers = [checks.header(file, single=single) for file in files]
    return list(filter(None, headers)) if all(headers) else None


def _plan_imported(
    files: Sequence[SourceFile], inventory: Inventory, options: Options, subject: SubjectPlan
) -> None:
    entities = {**pooled_entities(files), **({"datatype": "pet"} if table_scaling(options) else {})}
    subject.checks.lines.append(f"{format_entities(entities)}: existing first-level maps")
    if headers := _headers(files, subject.checks, single=True):
        with subject.checks.attempt():
            if is_native(entities):
                check_same_voxels(headers)
            if others := [h for h in headers if not h.grid.same_voxels(headers[0].grid)]:
                warn(f"{some(str(h.path) for h in others)}: resampled onto {headers[0].grid}.")
            masks = [options.first_level.mask or inventory.companions.mask(f) for f in files]
            common_mask(masks, headers[0].grid)
            paths = tuple(dict.fromkeys(filter(None, masks)))
            files = [inventory.companions.with_metadata(file) for file in files]
            for file, header in zip(files, headers, strict=True):
                check_statistic(file, header)
            stats = by_stat(files)
            grid, meshes = find_meshes(files[0], headers[0].grid, options, subject.checks)
            subject.imported.append(ImportedMaps(entities, stats, grid, paths, meshes))


def _plan_pet(
    files: Sequence[SourceFile], inventory: Inventory, options: Options, subject: SubjectPlan
) -> None:
    checks = subject.checks
    checks.lines.append(f"{format_entities(pooled_entities(files))}: PET")
    if headers := _headers(files, checks, single=False):
        with checks.attempt():
            subject.pet.append(plan_pet(files, headers, inventory.companions, options, checks))


def _add_contrasts(plan: ParticipantPlan, inventory: Inventory, options: FirstLevelOptions) -> None:
    scans = [scan for subject in plan.subjects for scan in subject.bold]
    imported = {file.entities["contrast"] for file in inventory.images["maps"]}
    by_task = contrasts_by_task(scans, options, plan.model, imported, plan.checks)
    if plan.checks.problems:
        return
    asked_for = bool(options.contrast or plan.model)
    for subject in plan.subjects:
        for place, scan in enumerate(subject.bold):
            if scan.conditions:
                contrasts = by_task[scan.scan.entities.get("task", "")]
                subject.bold[place] = with_contrasts(scan, contrasts, asked_for, subject.checks)


def _check_spaces(plan: ParticipantPlan, options: Options) -> None:
    """Check the atlas for each space, and name the subjects that a group could not include."""
    places: dict[tuple[str | None, ...], dict[str, str]] = {}
    atlases: dict[tuple[str | None, str | None], AnyGrid] = {}
    for subject in plan.subjects:
        for entities, grid in subject.grids:
            where = "" if is_native(entities) else f" ({grid.canonical()})"
            kind = tuple(entities.get(key) for key in ("datatype", "task", "trc"))
            name = format_entities({k: entities[k] for k in ("sub", "ses") if k in entities})
            places.setdefault(kind, {})[name] = space_name(entities) + where
            atlases[atlas_for(entities, options), template_name(entities)] = grid
    for by_scan in places.values():
        usual = Counter(by_scan.values()).most_common(1)[0][0]
        plan.checks.lines.append(f"Space: {usual}")
        plan.checks.notes += [
            f"{name} is in {place}, and the others in {usual}; a group analysis resamples "
            "maps onto one grid, but cannot mix spaces."
            for name, place in by_scan.items()
            if place != usual
        ]
    for atlas, space in sorted(atlases, key=str):
        with plan.checks.attempt():
            found = find_atlas(atlas, space, fetch=not options.execution.dry_run)
            if found and found.files:
                check_atlas_fits(found.image, atlases[atlas, space])
            plan.checks.lines.append(f"Atlas: {found.name if found else 'automatic parcellation'}")
        if atlas != options.group.atlas:
            plan.checks.notes.append("Data in native space get automatic parcels, not the atlas.")


def _add_structural(plan: ParticipantPlan, options: Options) -> None:
    alone = len(plan.subjects) == 1
    for subject in plan.subjects:
        for (entities, grid), image in zip(subject.grids, subject.images, strict=True):
            if (key := _session_and_space(entities)) not in subject.structural:
                with subject.checks.attempt():
                    if mask := options.first_level.mask:
                        check_mask_space(mask, read_header(mask).grid, entities.get("space"), grid)
                    found = find_structural(image, entities, grid, options.patient, alone)
                    subject.structural[key] = found
                    paths = {role: path for role, path in vars(found).items() if path}
                    subject.checks.lines += [
                        f"  {role}: {path.name}" for role, path in paths.items()
                    ]


def _session_and_space(entities: Entities) -> tuple[str | None, ...]:
    return entities.get("ses"), template_name(entities)
