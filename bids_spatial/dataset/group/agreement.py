"""A subject's map, and the checks that maps agree in space, grid, settings and PET timing."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bids_spatial.dataset.atlases.meshes import with_common_meshes
from bids_spatial.dataset.first_level.pet_frames import check_spans, choose_frames
from bids_spatial.dataset.first_level.statmaps import check_statistic
from bids_spatial.dataset.group.participants import Visit
from bids_spatial.dataset.io.files import SourceFile, group_by, group_files
from bids_spatial.dataset.io.headers import check_orientation
from bids_spatial.dataset.io.images import read_header
from bids_spatial.dataset.layout.spaces import choose_space, is_native, space_name, template_name
from bids_spatial.entities import format_entities, some
from bids_spatial.errors import BadDataError, UserError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.geometry.grid import Grid
from bids_spatial.options import Options

OF_SPACE = ("space", "cohort", "res", "den")


@dataclass(frozen=True)
class GroupMap(SourceFile):
    """A subject's map, or a PET image that is reduced to one when it is read.

    Attributes
    ----------
    origin : ``glm``, ``imported`` or ``pet``
    settings : those of the participant level, on which all subjects must agree
    beside : a run's variance and z maps, which weight it against the scan's other runs
    term : where it is one term of a sum of contrasts, its own contrast and its weight
    is_written : whether the participant level wrote it
    """

    origin: str = "imported"
    units: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    beside: tuple[SourceFile, ...] = ()
    is_written: bool = False
    term: tuple[str, float] | None = None


def is_weighted(runs: Sequence[GroupMap]) -> bool:
    """Whether there are several runs, all with the same maps to tell their precision."""
    kinds = {frozenset(other.entities["stat"] for other in run.beside) for run in runs}
    return len(runs) > 1 and len(kinds) == 1 and bool(runs[0].beside)


def visit_of(file: GroupMap) -> Visit:
    """Give the subject and the session."""
    return file.entities["sub"], file.entities.get("ses", "")


def whose(files: Iterable[GroupMap]) -> str:
    """Name the subjects, for a message."""
    return some(f"sub-{file.entities['sub']}" for file in files)


def in_one_space(files: Sequence[GroupMap]) -> tuple[Sequence[GroupMap], list[UserError]]:
    """Keep the maps of one space, and name those that are missing from it."""

    def scans(some_files: Sequence[GroupMap]) -> int:
        return len(group_by(some_files, "sub", "ses", "contrast"))

    spaces = {space_name(g[0].entities): g for g in group_by(files, *OF_SPACE)}
    whole = [group[0].entities for group in spaces.values() if scans(group) == scans(files)]
    if whole and len(spaces) > 1:
        try:
            chosen = choose_space(whole)
        except UserError as problem:
            return spaces[space_name(whole[0])], [problem]
        warn(f"Using space {chosen}; --space can choose {some(spaces.keys() - {chosen})}.")
        files = spaces[chosen]
    usual = max(group_files(files, lambda file: template_name(file.entities)), key=scans)
    space = usual[0].entities.get("space")
    covered = {(visit_of(file), file.entities.get("contrast")) for file in usual}
    problems: list[UserError] = [
        BadDataError(
            f"{file.path} is in space {space_name(file.entities)}, and the other maps in "
            f"{space_name(usual[0].entities)}. Bring it into that space, or leave the subject "
            "out with --participant-label."
        )
        for file in files
        if (visit_of(file), file.entities.get("contrast")) not in covered
    ]
    if space and is_native(usual[0].entities) and len({visit_of(file)[0] for file in usual}) > 1:
        message = (
            f"The maps of {whose(usual)} are in each subject's own space ({space}), so their "
            "voxels do not correspond. Use data in a standard space, with --space."
        )
        return usual[:1], [BadDataError(message)]
    return usual, problems


def common_grid(files: Sequence[GroupMap]) -> tuple[AnyGrid | None, list[UserError]]:
    """Choose the grid that most maps have. The others are resampled, if they share its space."""
    grids: dict[AnyGrid, list[GroupMap]] = {}
    problems: list[UserError] = []
    unoriented, every = [], []
    for file in files:
        try:
            header = read_header(file.path, single="stat" in file.entities, volume=file.volume)
            check_statistic(file, header)
        except UserError as problem:
            problems.append(problem)
        else:
            grids.setdefault(next(filter(header.grid.matches, grids), header.grid), []).append(file)
            every.append(header.grid)
            unoriented += [] if header.grid.oriented else [file]
    if not grids:
        return None, problems
    usual = max(grids, key=lambda grid: len(grids[grid]))
    if not all(map(usual.same_voxels, grids)):
        usual = max(grids, key=lambda g: sum(len(grids[h]) for h in filter(g.same_voxels, grids)))
    usual = replace(with_common_meshes(usual, every), oriented=not unoriented)
    check_orientation(f"the maps of {whose(unoriented)}", usual)
    others = {grid: own for grid, own in grids.items() if not grid.same_voxels(usual)}
    if others and (doubt := _doubt_of_register(files, grids, usual)):
        problems += [
            BadDataError(
                f"{file.path} is on another grid ({grid}) than the other maps ({usual}), and is "
                f"not resampled, since {doubt}. Or leave the subject out with --participant-label."
            )
            for grid, own in others.items()
            for file in own
        ]
    elif others:
        who = whose(file for own in others.values() for file in own)
        warn(
            f"The maps of {who} are on other grids, and were resampled onto {usual} by linear "
            "interpolation, which smooths them a little."
        )
    return usual, problems


def _doubt_of_register(
    files: Sequence[GroupMap], grids: Collection[AnyGrid], usual: AnyGrid
) -> str | None:
    """Say why maps on different grids may not lie in one space, if there is a reason."""
    volumes = [grid for grid in grids if isinstance(grid, Grid)]
    if len(volumes) < len(grids):
        return "vertices cannot be. Give all maps the same vertices and voxels, as with wb_command"
    if not usual.oriented:
        return "some orientations are unknown. Set the sform of every map"
    # Templates are cut along their axes, and in few ways; each head has a grid of its own.
    oblique = any(grid.is_oblique for grid in volumes)
    many = len(grids) > max(2, len(group_by(files, "sub")) / 2)
    if "space" not in files[0].entities and (oblique or many):
        return "the maps name no space, and may each be in the subject's own. If not, name it"
    return None


def repeated_maps(maps: Iterable[Sequence[GroupMap]]) -> list[UserError]:
    """Name each scan whose several maps are not runs."""
    problems: list[UserError] = []
    averaged = [runs for runs in maps if len(runs) > 1]
    for runs in averaged:
        if len(group_by(runs, "run", "dir")) < len(runs):
            problems.append(
                BadDataError(
                    f"One scan has several maps: {some(str(file.path) for file in runs)}. "
                    "Keep one, or choose with --space or --bids-filter-file."
                )
            )
    equal = [runs[0] for runs in averaged if "stat" in runs[0].entities and not is_weighted(runs)]
    if equal and not problems:
        warn(f"The runs of {whose(equal)} are averaged with equal weights, for lack of variances.")
    return problems


def pet_problems(scans: Sequence[Sequence[GroupMap]], options: Options) -> list[UserError]:
    """Check that PET scans, reduced already or not, cover one time after the injection."""
    problems: list[UserError] = []
    spans, asked = {}, options.pet.pet_window
    for runs in scans:
        name = format_entities({k: v for k, v in runs[0].entities.items() if k in ("sub", "ses")})
        try:
            if "stat" not in runs[0].entities:
                spans[name] = choose_frames(runs, options.pet).spans
            elif asked and list(asked) != runs[0].settings.get("pet_window"):
                raise BadDataError(
                    f"The PET maps in {runs[0].root} were made with another --pet-window. Run the "
                    "participant level again with this one."
                )
            else:
                spans[name] = runs[0].metadata["spans"]
        except UserError as problem:
            problems.append(problem)
    try:
        check_spans(spans)
    except UserError as problem:
        problems.append(problem)
    return problems


def mixed_settings(files: Sequence[GroupMap]) -> list[UserError]:
    """Name each setting on which maps disagree. Contrasts may differ in their own definitions."""
    settings = [_flatten({"origin": f.origin, "units": f.units, **f.settings}) for f in files]
    problems: list[UserError] = []
    for key in dict.fromkeys(key for own in settings for key in own):
        values = [own.get(key, "unset") for own in settings]
        scopes = [
            file.entities.get("contrast") if re.search("^(weights|units)", key) else ""
            for file in files
        ]
        if len(set(zip(scopes, values, strict=True))) > len(set(scopes)):
            sides = (
                f"{value} for {whose(f for f, v in zip(files, values, strict=True) if v == value)}"
                for value, _ in Counter(values).most_common(4)
            )
            problems.append(
                BadDataError(
                    f"The maps in {files[0].root} were made with different settings: {key} is "
                    f"{'; '.join(sides)}. Run the participant level for all with the same options."
                )
            )
    return problems


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.dumps(value)
    return flat
