"""The subjects' maps for the group level: where they come from, and how each is prepared."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.dataset.atlases.brain import within_brain
from bids_spatial.dataset.first_level import pet
from bids_spatial.dataset.first_level.pet_frames import standard_units
from bids_spatial.dataset.first_level.statmaps import (
    ImportedMaps,
    by_stat,
    is_statistic,
    read_maps,
    read_statmap,
)
from bids_spatial.dataset.group.agreement import GroupMap, is_weighted
from bids_spatial.dataset.group.cohorts import Cohort, contrast_names
from bids_spatial.dataset.group.sorting import with_derived
from bids_spatial.dataset.io.files import SourceFile, group_files
from bids_spatial.dataset.io.images import read_header, read_mask, read_volume
from bids_spatial.dataset.io.tables import read_json
from bids_spatial.dataset.layout import roots
from bids_spatial.dataset.layout.discovery import discover
from bids_spatial.dataset.layout.filters import passes, read_filter_file, selection_filter
from bids_spatial.dataset.layout.pairing import Companions
from bids_spatial.dataset.layout.spaces import check_mask_space, space_filter, space_name
from bids_spatial.derivatives import Found, Output, Tree
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.names import sidecar_name, statmap
from bids_spatial.derivatives.outputs.first_level import EFFECT, Z
from bids_spatial.entities import Entities, format_entities, some, without
from bids_spatial.errors import (
    BadDataError,
    EmptySelectionError,
    MissingInputError,
    UsageError,
    UserError,
    combine,
)
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.glm.inference import pool_maps
from bids_spatial.options import Options
from bids_spatial.options.pet import PetOptions
from bids_spatial.options.smoothing import SMOOTHERS
from bids_spatial.workflows.group.stale import is_retired, refuse_stale
from bids_spatial.workflows.runtime.context import Context

logger = logging.getLogger(__name__)

_KINDS = {"glm": "bold", "imported": "maps", "pet": "pet"}
_PREFERENCE = ("effect", "z", "t", "variance")
_GLM_FWHM = 6.0  # mm: two to three voxels, the usual width for group studies


def find_subject_maps(context: Context, resting: Sequence[Found] = ()) -> list[GroupMap]:
    """Find the selected maps that the participant level wrote, or else those of the input.

    A table of maps is read itself, since it may have changed since the participant level ran.
    z maps come where a scan has no effect. Beside ``resting`` scans there may be no maps at all.
    Stale maps and stale ``resting`` scans are refused.
    """
    options, tree, audit = context.options, context.tree, Audit(context.tree)
    method = options.group.group_input
    if method not in ("effect", *SMOOTHERS):
        raise UsageError(f"--group-input must be effect or one of {', '.join(SMOOTHERS)}")
    kinds = (EFFECT, Z) if method == "effect" else (statmap("mean", "", desc=method),)
    if not options.selection.maps_table:
        files = _selected(kinds, audit, options)
    elif method == "effect":
        files = _from_input(options)
    else:
        rows = {_scan(file.entities, "run") for file in _from_input(options)}
        files = [file for file in _selected(kinds, audit, options) if _scan(file.entities) in rows]
    if not files and method != "effect":
        raise MissingInputError(
            f"{tree.root} holds no selected {method} means, which --group-input {method} needs. "
            f"Run the participant level with --smoother {method} first."
        )
    if not files:
        try:
            files = _from_input(options)
        except (EmptySelectionError, MissingInputError) as error:
            if not resting:
                raise _explain_absence(error, context) from None
    _check_all_found(
        [file.entities for file in files] + [scan.entities for scan in resting], context
    )
    files = _named_contrasts(files, options)
    written = [file.path for file in files if file.root == tree.root]
    refuse_stale([*written, *(scan.path for scan in resting)], audit, options)
    return files


def _scan(entities: Entities, *pooled: str) -> str:
    return format_entities(without(entities, "stat", *pooled))


def smoothing_width(cohort: Cohort, options: Options) -> float:
    """Give the FWHM in mm. Only this app's own effects are known to be unsmoothed."""
    if options.group.group_fwhm is not None:
        return options.group.group_fwhm
    return _GLM_FWHM if cohort.origin == "glm" and options.group.group_input == "effect" else 0.0


def read_map(runs: Sequence[GroupMap], grid: AnyGrid, options: Options, fwhm: float) -> np.ndarray:
    """Read one subject's 3-D map, with NaN where it has no data.

    It is smoothed within its own voxels, so that it does not depend on the other subjects.
    """
    together = is_weighted(runs) or "stat" not in runs[0].entities
    scans = [list(runs)] if together else [[file] for file in runs]
    volumes = [_read_file(files, grid, options) for files in scans]
    volume = volumes[0] if len(volumes) == 1 else np.mean(volumes, axis=0)
    if fwhm and (valid := grid.has_data(volume)).any():  # regions of zeros may be holes in a mask
        volume[valid] = domain_of(valid, grid).smooth(volume[valid], fwhm)
    return volume


def _read_file(files: Sequence[GroupMap], grid: AnyGrid, options: Options) -> np.ndarray:
    """Read one map, or pool the runs of a scan."""
    file = files[0]
    scaling = pet.table_scaling(options)
    if file.is_written:  # checked and scaled already, under its first name
        volume, own = read_volume(file.path)
    elif is_weighted(files):
        volume, own = _pool_runs(files, scaling)
    elif "stat" in file.entities:
        volume, own = read_statmap(file, [file.mask, options.group.group_mask], scaling)
        if file.beside and not (volume < 0).any():  # a variance with signs shows swapped columns
            for other in (each for each in file.beside if each.entities["stat"] == "variance"):
                read_statmap(other, [])
    else:
        volume, own = pet.read_uptake(files, options.pet)
    # This app writes zero in the holes of a mask, and no statistic is zero over a region.
    is_foreign = not file.is_written and not is_statistic(file)
    if is_foreign and own.same_voxels(grid):
        valid = (grid if grid.has_vertices else own).not_padding(volume)  # the group's has meshes
    else:
        valid = own.has_data(volume)
    if file.mask:
        valid &= read_mask(file.mask, own)
    if given := options.group.group_mask:
        check_mask_space(given, read_header(given).grid, file.entities.get("space"), grid)
    else:
        valid = within_brain(valid, own, file.entities.get("space"))
    if own.same_voxels(grid):
        volume, valid = own.resample(volume, grid), own.resample(valid, grid)
    elif valid.any():
        # Weights are renormalised, so that the rim does not fade towards the blank outside.
        weight = own.resample(valid.astype(np.float32), grid, linear=True)
        volume = own.resample(np.where(valid, volume, 0), grid, linear=True)
        volume, valid = volume / np.maximum(weight, 0.5), weight >= 0.5
    valid &= grid.whole_brain
    if not valid.any():
        raise BadDataError(
            f"{file.path} holds only zeros and NaN where the other maps lie. Make it again, or "
            "leave the subject out with --participant-label."
        )
    return np.where(valid, volume, np.float32(np.nan))


def _pool_runs(runs: Sequence[GroupMap], scaling: PetOptions | None) -> tuple[np.ndarray, AnyGrid]:
    """Weight runs by precision, as the participant level does."""
    grid = read_header(runs[0].path, volume=runs[0].volume).grid
    files = by_stat([file for run in runs for file in (run, *run.beside)])
    masks = tuple(run.mask for run in runs if run.mask)
    volumes, mask = read_maps(ImportedMaps(runs[0].entities, files, grid, masks), scaling)
    pooled = pool_maps({stat: [each[mask] for each in own] for stat, own in volumes.items()})
    return domain_of(mask, grid).unmask(pooled["effect"].astype(np.float32), np.nan), grid


def _selected(outputs: Sequence[Output], audit: Audit, options: Options) -> list[GroupMap]:
    """Give, of each selected scan, the first of the ``outputs`` that the tree holds."""
    selection, tree = options.selection, audit.tree
    sections = read_filter_file(selection.bids_filter_file)
    wanted = (selection_filter(selection), space_filter(selection.space))
    files: dict[str, GroupMap] = {}
    for output, found in [(each, file) for each in outputs for file in tree.find(each)]:
        of_session = "sub" in found.entities and "run" not in found.entities
        is_new = _scan(found.entities) not in files
        if not (of_session and is_new and all(passes(found.entities, each) for each in wanted)):
            continue
        if is_retired(found.path, audit):
            continue
        file = _written_map(found, str(output.stat), tree)
        kind = _KINDS[file.origin]
        # Runs, echoes and the like have been pooled since the filter chose among them.
        own = sections.get({"maps": "statmap"}.get(kind, kind), {})
        named = file.entities if output in (EFFECT, Z) else found.entities
        allowed = {key: values for key, values in own.items() if key in named}
        if kind in (selection.input_kind or [kind]) and passes(named, allowed):
            files[_scan(found.entities)] = file
    return list(files.values())


def _written_map(found: Found, stat: str, tree: Tree) -> GroupMap:
    """Say how a map was made; for a smoother's mean, how its source was made too."""
    sources = [tree.path(kind, found.entities) for kind in (EFFECT, Z)]
    source = next(filter(Path.exists, sources), sources[0])
    first = _sidecar(source)
    settings = first.get("Settings")
    if first.get("Origin") not in _KINDS or not isinstance(settings, dict):
        raise BadDataError(
            f"The sidecar of {found.path} does not say how the map was made. "
            "Run the participant level for this subject again."
        )
    if source != found.path:
        settings = {**settings, "smoother": _sidecar(found.path).get("Settings")}
    entities = {**found.entities, "stat": stat}
    origin, units = first["Origin"], first.get("Units")
    if origin == "pet":  # older trees keep the scanner's spelling
        units, settings = standard_units(units), {**settings, "units": standard_units(units)}
    file = GroupMap(found.path, tree.root, entities, {"spans": first.get("SecondsAfterInjection")})
    return replace(file, origin=origin, units=units, settings=settings, is_written=True)


def _sidecar(path: Path) -> dict[str, Any]:
    return read_json(path.with_name(sidecar_name(path.name)))


def _check_all_found(found: Sequence[Entities], context: Context) -> None:
    for key, labels in selection_filter(context.options.selection).items():
        present = {entities.get(key) for entities in found}
        if missing := [f"{key}-{label}" for label in labels if label not in present]:
            raise EmptySelectionError(
                f"There is no selected map of {some(missing)}. Check the label, run the "
                f"participant level for it into {context.tree.root}, or leave it out."
            )


def _from_input(options: Options) -> list[GroupMap]:
    """Find PET, and each scan's effect or else z map, by the participant level's rules."""
    kinds = tuple(kind for kind in options.selection.input_kind if kind != "bold")
    selection = replace(options.selection, input_kind=kinds or ("maps", "pet"))
    inventory = discover(options.bids_dir, selection, options.output_dir)
    if problems := [problem for listed in inventory.problems.values() for problem in listed]:
        raise combine(problems)
    scans = group_files(inventory.images["maps"], lambda file: _scan(file.entities))
    scans = [
        sorted(scan, key=lambda file: _PREFERENCE.index(file.entities["stat"])) for scan in scans
    ]
    files = [scan for scan in scans if scan[0].entities["stat"] != "variance"]
    files += [[image] for image in inventory.images["pet"]]
    for note in inventory.notes:
        logger.info("%s", note)
    if not files:
        raise MissingInputError(f"{options.bids_dir} has no effect or z maps. Export them.")
    return [_input_map(file, inventory.companions, options) for file in files]


def _input_map(images: Sequence[SourceFile], companions: Companions, options: Options) -> GroupMap:
    """Describe a file of the input as the participant level would, with what else is read."""
    image, *beside = images
    file = GroupMap(**vars(companions.with_metadata(replace(image, mask=companions.mask(image)))))
    others = [*file.read_with, file.mask]
    if "stat" in file.entities:
        file = replace(file, units=file.metadata.get("Units"))
        if scaling := pet.table_scaling(options):
            file = replace(file, units=pet.RATIO)
            others += [scaling.reference_image]
        if file.entities["stat"] == "effect":
            file = replace(file, beside=tuple(map(companions.with_metadata, beside)))
        if file.entities.keys() & {"run", "dir"}:
            others += [path for other in file.beside for path in (other.path, *other.read_with)]
    else:
        entities = {**file.entities, "contrast": pet.CONTRAST}
        units = pet.uptake_units(file, options.pet)
        file = replace(file, entities=entities, origin="pet", units=units)
        others += [options.pet.reference_image]
    return replace(file, read_with=tuple(filter(None, others)))


def _explain_absence(error: UserError, context: Context) -> UserError:
    """Point to the output tree where that, and not the input, is what lacks the maps."""
    tree = context.tree
    if written := [found.entities for found in tree.find(EFFECT) if "sub" in found.entities]:
        held = [
            some(f"{key}-{e[key]}" for e in written if key in e) for key in ("sub", "ses", "task")
        ]
        return EmptySelectionError(
            f"The selection matches none of the maps in {tree.root}, which are of "
            f"{'; '.join(filter(None, held))}; in {some(map(space_name, written))}."
        )
    if _has_bold(context.options):
        return MissingInputError(
            f"{tree.root} holds no effect maps. Run the participant level first, "
            "with the same OUTPUT_DIR, and with t contrasts: F maps cannot serve here."
        )
    return error


def _has_bold(options: Options) -> bool:
    derived = roots.derivative_roots(options.bids_dir, options.selection, options.output_dir)
    folders = (options.bids_dir, *derived)
    names = ("desc-preproc_bold.nii*", "bold.dtseries.nii", "bold.func.gii")
    return any(any(root.glob(f"sub-*/**/*_{name}")) for root in folders for name in names)


def _named_contrasts(files: list[GroupMap], options: Options) -> list[GroupMap]:
    by_contrast = options.group.repeated_measure == "contrast"
    files = with_derived(files, options)
    present = {file.entities["contrast"] for file in files if "contrast" in file.entities}
    flag, names = "--contrast", contrast_names(options, present)
    if by_contrast and options.group.session_order:
        flag, names = "--session-order", options.group.session_order
    if unknown := set(names) - present:
        raise EmptySelectionError(
            f"{flag} names {some(unknown)}, but the contrasts of the selected maps are: "
            f"{some(present, 30) or 'none'}. F contrasts have no sign, and cannot serve here."
        )
    return [file for file in files if not names or file.entities.get("contrast") in names]
