"""PET at the participant level: one map of uptake for each session and tracer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_spatial.dataset.first_level import pet
from bids_spatial.dataset.first_level.pet_frames import Spans, check_spans, choose_frames
from bids_spatial.dataset.first_level.runs import check_same_voxels, common_mask, pooled_entities
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import Header, voxel_grid
from bids_spatial.dataset.layout.pairing import Companions
from bids_spatial.derivatives.outputs.first_level import MapSummary
from bids_spatial.entities import Entities, format_entities
from bids_spatial.errors import collect_warnings
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume
from bids_spatial.options import Options
from bids_spatial.workflows.participant.anatomy import SubjectAnatomy
from bids_spatial.workflows.participant.maps import SubjectMap, subject_map, write_maps, write_runs
from bids_spatial.workflows.runtime.checks import Checks
from bids_spatial.workflows.runtime.context import Context


@dataclass(frozen=True, eq=False)
class PetScan:
    """The runs of one PET scan that lie in the window, with their sidecars and masks."""

    entities: Entities
    images: tuple[SourceFile, ...]
    spans: Spans
    grid: Grid


def plan_pet(
    files: Sequence[SourceFile],
    headers: Sequence[Header],
    companions: Companions,
    options: Options,
    checks: Checks,
) -> PetScan:
    """Check one scan, from its headers and sidecars."""
    check_same_voxels(headers)
    images = [
        replace(
            companions.with_metadata(file), mask=options.first_level.mask or companions.mask(file)
        )
        for file in files
    ]
    frames = choose_frames(images, options.pet)
    weights = np.concatenate(frames.weights)
    checks.lines.append(f"  the mean of {np.count_nonzero(weights)} of {weights.size} frames")
    used = [number for number, own in enumerate(frames.weights) if own.any()]
    runs = tuple(images[number] for number in used)
    grid = voxel_grid(runs[0].path, headers[used[0]].grid)
    common_mask([run.mask for run in runs], grid)
    pet.reference_region(options.pet, runs[0], grid)
    return PetScan({**pooled_entities(files), "contrast": pet.CONTRAST}, runs, frames.spans, grid)


def compare_scans(scans: Sequence[PetScan]) -> list[str]:
    """Say now, and not first at the group level, if scans of a tracer cover different times."""
    checks, alike = Checks(), dict[tuple[str | None, ...], dict[str, Spans]]()
    for scan in scans:
        name = format_entities({k: v for k, v in scan.entities.items() if k in ("sub", "ses")})
        alike.setdefault(tuple(map(scan.entities.get, ("trc", "task"))), {})[name] = scan.spans
    for spans in alike.values():
        with checks.attempt():
            check_spans(spans)
    return [*map(str, checks.problems), *checks.notes]


def reduce_pet(scan: PetScan, anatomy: SubjectAnatomy, context: Context) -> SubjectMap:
    """Write the mean uptake of the scan's runs as its effect map."""
    options = context.options.pet
    files = (path for run in scan.images for path in (run.path, *run.read_with, run.mask))
    sources = list(dict.fromkeys(filter(None, (*files, options.reference_image))))
    units = pet.uptake_units(scan.images[0], options)
    settings = {**pet.settings_of(options), "units": units}
    step = context.step("pet", scan.entities, sources, settings)
    runs = context.step("runs", scan.entities, sources, settings)
    needs_runs = context.options.smoothing.needs_runs
    if not step.is_current() or (needs_runs and not runs.is_current()):
        with step:
            volume, grid = pet.read_uptake(scan.images, options, is_copied=True)
            domain = Volume(np.isfinite(volume), grid)
            step.metadata.update(Origin="pet", Units=units, SecondsAfterInjection=scan.spans)
            step.summarise(MapSummary(domain.size, spans=scan.spans))
            write_maps(step, {"effect": volume[domain.mask]}, domain)
        if needs_runs:
            with collect_warnings():  # the scan has given them already
                each = [pet.read_uptake([run], options) for run in scan.images]
            maps = [own.resample(values, grid)[domain.mask] for values, own in each]
            write_runs(runs, "effect", scan.images, maps, domain)
    return subject_map(context, anatomy, scan.entities, "effect", scan.images)
