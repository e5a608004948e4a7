"""Sort subjects' maps into the sets that are analysed together."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from bids_spatial.dataset.first_level.contrasts import request_label
from bids_spatial.dataset.first_level.statmaps import is_statistic
from bids_spatial.dataset.group.agreement import (
    OF_SPACE,
    GroupMap,
    common_grid,
    in_one_space,
    mixed_settings,
    pet_problems,
    repeated_maps,
    visit_of,
)
from bids_spatial.dataset.group.design import GroupDesign, build_design, design_problems
from bids_spatial.dataset.group.participants import Records, Visit
from bids_spatial.dataset.group.sessions import order_sessions
from bids_spatial.dataset.io.files import group_by, group_files
from bids_spatial.entities import Entities, format_entities, natural_key, some, without
from bids_spatial.errors import BadDataError, UserError, warn
from bids_spatial.geometry.domain import AnyGrid
from bids_spatial.options import Options

_MIN_SUBJECTS = 3  # for a few extra acquisitions to make a study of their own
_POOLED = ("sub", "ses", "run", "stat", "desc", "datatype")


@dataclass(frozen=True, eq=False)
class Cohort:
    """A study before its maps are read.

    Attributes
    ----------
    files : by subject and level of the repeated factor; several where runs are to be averaged
    order : what the order of the levels rests on
    """

    entities: Entities
    files: Mapping[Visit, Sequence[GroupMap]]
    grid: AnyGrid
    design: GroupDesign
    order: str
    origin: str


def sort_maps(files: Sequence[GroupMap], options: Options) -> list[list[GroupMap]]:
    """Gather the maps of each task and contrast, or of each session if contrasts are compared."""
    by_contrast = options.group.repeated_measure == "contrast"
    apart = ("task", "trc", "datatype", "ses" if by_contrast else "contrast")
    sets = []
    for alike in group_by(files, *apart):
        sets += _by_acquisition(alike)
    return sets


def _by_acquisition(files: list[GroupMap]) -> list[list[GroupMap]]:
    """Pool acquisitions that differ between scans, and part those that most scans have together."""
    scans = [group_files(scan, _variant) for scan in group_by(files, "sub", "ses", "contrast")]
    doubled = [scan for scan in scans if len(scan) > 1]
    if doubled and 2 * len(doubled) >= len(scans):
        sets, sessions = group_files(files, _variant), len(group_by(files, "ses"))
        if short := [_variant(own[0]) for own in sets if len(group_by(own, "ses")) < sessions]:
            warn(
                f"Most scans come in several acquisitions, which are analysed apart, so some "
                f"lack sessions: {some(short)}. To compare sessions across acquisitions, keep one "
                "for each with --bids-filter-file."
            )
        return sets
    counts = Counter((own[0].entities.get("ses"), _variant(own[0])) for s in scans for own in s)
    for scan in doubled:
        scan.sort(key=lambda own: -counts[own[0].entities.get("ses"), _variant(own[0])])
    main = [file for scan in scans for file in scan[0]]
    sets = [main]
    for extra in group_files((f for scan in doubled for own in scan[1:] for f in own), _variant):
        if len(group_by(extra, "sub")) >= _MIN_SUBJECTS and len(group_files(main, _variant)) == 1:
            sets.append(extra)
        else:
            warn(
                "Left out, since the scan is also there in the usual acquisition: "
                f"{some(file.path.name for file in extra)}. --bids-filter-file can choose it."
            )
    return sets


def plan_cohort(
    files: Sequence[GroupMap], records: Records, options: Options, *, keep_session: bool
) -> tuple[Cohort | None, list[UserError]]:
    """Check all that names, sidecars, tables and headers can show of one set of maps."""
    by_contrast = options.group.repeated_measure == "contrast"
    factor = "contrast" if by_contrast else "ses"
    files, z_only = _one_statistic(files, factor)
    files, problems = in_one_space(files)
    maps = {_key(runs[0], factor): runs for runs in group_by(files, "sub", factor)}
    try:
        if not (by_contrast or options.group.session_order) and _has_own_labels(maps):
            maps = _by_visit_number(maps, records)
            levels, order = tuple(sorted({v for _, v in maps}, key=natural_key)), "visit number"
        else:
            levels, order = _order_levels(maps, records, options)
    except UserError as problem:
        levels, order = tuple(dict.fromkeys(level for _, level in maps)), ""
        problems.append(problem)
    visits = {key: visit_of(runs[0]) for key, runs in maps.items()}
    design, faults = build_design(visits, levels, records, options.group)
    problems += faults
    if design:
        reason = "there is only a z map, in other units than the others' effects"
        design = replace(design, excluded={**design.excluded, **dict.fromkeys(z_only, reason)})
        maps = {key: maps[key] for key in design.cells}
        if not options.prediction.bspm_model:
            problems += design_problems(design, options.group)
    files = [file for runs in maps.values() for file in runs]
    grid, faults = common_grid(files)
    problems += [*faults, *repeated_maps(maps.values()), *mixed_settings(files)]
    problems += pet_problems([runs for runs in maps.values() if runs[0].origin == "pet"], options)
    if problems or design is None or grid is None:
        return None, problems
    _warn_of_assumptions(files)
    entities = _shared_entities(files, by_contrast)
    if by_contrast and keep_session and "ses" in files[0].entities:
        entities["ses"] = files[0].entities["ses"]
    return Cohort(entities, maps, grid, design, order, files[0].origin), []


def _key(file: GroupMap, factor: str) -> Visit:
    return file.entities["sub"], file.entities.get(factor, "")


def _one_statistic(files: Sequence[GroupMap], factor: str) -> tuple[list[GroupMap], list[Visit]]:
    """Keep the effects, or else the z maps, and say which maps there are only as z."""
    kept = [file for file in files if not is_statistic(file)] or list(files)
    covered = {_key(file, factor) for file in kept}
    return kept, sorted({_key(file, factor) for file in files} - covered)


def _has_own_labels(visits: Collection[Visit]) -> bool:
    """Whether sessions are labelled for each subject, by date or age, and not by design."""
    labels, per_subject = {ses for _, ses in visits}, Counter(sub for sub, _ in visits)
    return "" not in labels and len(labels) > max(len(visits) / 2, 2 * max(per_subject.values()))


def _by_visit_number(
    maps: Mapping[Visit, list[GroupMap]], records: Records
) -> dict[Visit, list[GroupMap]]:
    numbered: dict[Visit, list[GroupMap]] = {}
    for subject in dict.fromkeys(subject for subject, _ in maps):
        order, _ = order_sessions([visit for visit in maps if visit[0] == subject], records, ())
        numbered |= {(subject, f"visit{n}"): maps[subject, ses] for n, ses in enumerate(order, 1)}
    warn(
        f"Subjects have session labels of their own ({some((ses for _, ses in maps), 4)}), so each "
        "one's sessions are numbered in order, as visit1 and so on. A missed visit goes unnoticed."
    )
    return numbered


def _variant(file: GroupMap) -> str:
    return format_entities(without(file.entities, *_POOLED, *OF_SPACE, "contrast", "dir"))


def _warn_of_assumptions(files: Sequence[GroupMap]) -> None:
    if is_statistic(files[0]):
        warn("There are no effect maps, so z maps are analysed: effects are in units of z.")
    if "space" not in files[0].entities and len({file.entities["sub"] for file in files}) > 1:
        warn("The maps name no space. They are taken to be in register.")


def _shared_entities(files: Sequence[GroupMap], by_contrast: bool) -> dict[str, str]:
    if len(variants := {_variant(file) for file in files}) > 1:
        warn(f"Maps of different acquisitions are analysed together: {some(variants)}.")
    first = without(files[0].entities, *_POOLED, *(["contrast"] if by_contrast else []))
    return {k: v for k, v in first.items() if all(file.entities.get(k) == v for file in files)}


def _order_levels(
    keys: Collection[Visit], records: Records, options: Options
) -> tuple[tuple[str, ...], str]:
    levels = sorted({level for _, level in keys}, key=natural_key)
    if options.group.repeated_measure == "session":
        if "" in levels and len(levels) > 1:
            raise BadDataError(
                f"Some maps of {some(f'sub-{sub}' for sub, level in keys if not level)} name no "
                f"session, and the others name {some(levels[1:])}. Give every map its session."
            )
        return order_sessions(keys, records, options.group.session_order)
    named = options.group.session_order or contrast_names(options, levels)
    if not named:
        return tuple(levels), "their names"
    basis = "--session-order" if options.group.session_order else "--contrast"
    return tuple(name for name in named if name in levels), basis


def contrast_names(options: Options, existing: Collection[str]) -> tuple[str, ...]:
    """Give the file labels of the contrasts that ``--contrast`` names."""
    return tuple(request_label(text, existing) for text in options.first_level.contrast)
