"""Find the images that a selection asks for: BOLD runs, first-level maps and PET."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_spatial.dataset.io.files import SourceFile, group_by, group_files
from bids_spatial.dataset.layout import roots
from bids_spatial.dataset.layout.advice import advise
from bids_spatial.dataset.layout.filters import Filter, passes, read_filter_file, selection_filter
from bids_spatial.dataset.layout.index import Entry, Index, subject_labels
from bids_spatial.dataset.layout.joined import without_joined
from bids_spatial.dataset.layout.maps_table import STATS, read_maps_table
from bids_spatial.dataset.layout.pairing import Companions
from bids_spatial.dataset.layout.spaces import choose_space, is_version_of, space_filter, space_name
from bids_spatial.entities import format_entities, natural_key, some, without
from bids_spatial.errors import (
    BadDataError,
    EmptySelectionError,
    MissingInputError,
    UserError,
)
from bids_spatial.options.selection import Selection

_KINDS = {"bold": "bold", "statmap": "maps", "pet": "pet"}
_NODE_NAMES = ("run", "ses", "participant", "sub")  # as models usually call them, lowest first
_FLAGS = {"sub": "--participant-label", "ses": "--session-label", "task": "--task-id"}


@dataclass(frozen=True)
class Inventory:
    """The selected images, in the order of their names, without their sidecars' content.

    Attributes
    ----------
    images : by kind: ``bold``, ``maps`` (effect, variance, and z or else t) and ``pet``
    companions : finds the sidecars, events, confounds and mask of an image
    notes : the choices that were made, and what was left out, as sentences
    problems : what prevents a choice, by subject
    """

    images: Mapping[str, list[SourceFile]]
    companions: Companions
    notes: list[str] = field(default_factory=list)
    problems: dict[str, list[UserError]] = field(default_factory=dict)


def discover(
    bids_dir: Path,
    selection: Selection,
    output_dir: Path | None = None,
    *,
    extra_filter: Filter | None = None,
) -> Inventory:
    """Index the selected subjects, and settle on one dataset and one space for each scan.

    ``output_dir`` is never searched. Raises a `UserError` if nothing is found.
    """
    bids_dir = Path(os.path.abspath(bids_dir))  # noqa: PTH100, since resolve() would follow links
    roots.check_bids_dir(bids_dir, selection)
    roots.refuse_same_folder(bids_dir, output_dir)
    filters = read_filter_file(selection.bids_filter_file)
    if selection.maps_table:
        return _from_table(selection.maps_table, selection, filters)
    derived = roots.derivative_roots(bids_dir, selection, output_dir)
    raw = roots.raw_root(bids_dir)
    indexes = {
        root: Index(root, selection.participant_label, selection.bids_database_dir)
        for root in dict.fromkeys((raw, bids_dir, *derived))
    }
    entries = _usable(indexes, bids_dir, derived, selection, filters)
    wanted = [selection_filter(selection), space_filter(selection.space), extra_filter or {}]
    chosen = [
        entry
        for entry in entries
        if all(passes(entry.fields, f) for f in (*wanted, filters.get(entry.suffix, {})))
        and _KINDS[entry.suffix] in (selection.input_kind or _KINDS.values())
    ]
    if not entries and not selection.participant_label:
        raise _nothing_preprocessed(bids_dir, derived)
    unmatched = _unmatched(chosen, selection)
    # One subject's job may well lack a session or task that the command names for all.
    if not chosen or "sub" in unmatched or (unmatched and not selection.participant_label):
        raise _explain_empty(entries, chosen, selection, bids_dir, derived)
    inventory = Inventory({kind: [] for kind in _KINDS.values()}, Companions(indexes, raw, filters))
    _settle(_without_f_tests(chosen, indexes, inventory.notes), selection, inventory)
    left_out = {e.file.entities["sub"] for e in entries} - {e.file.entities["sub"] for e in chosen}
    absent = [f"sub-{label}" for label in left_out]
    absent += [f"{key}-{label}" for key, labels in unmatched.items() for label in labels]
    if absent:
        inventory.notes.append(f"Left out, with no image in the selection: {some(absent)}.")
    return inventory


def _from_table(path: Path, selection: Selection, filters: Mapping[str, Filter]) -> Inventory:
    listed = read_maps_table(path, selection.space)
    space = {key: v for key, v in space_filter(selection.space).items() if key == "space"}
    wanted = (selection_filter(selection), space, filters.get("statmap", {}))
    entries = [Entry(file, "statmap", "") for file in listed.files]
    chosen = [entry for entry in entries if all(passes(entry.fields, f) for f in wanted)]
    unmatched = _unmatched(chosen, selection)
    if not chosen or "sub" in unmatched or (unmatched and not selection.participant_label):
        held = [
            some(f"{key}-{e[key]}" for e in listed.entities if key in e)
            for key in ("sub", "ses", "task", "space")
        ]
        asked = some(f"{key}-{label}" for key, labels in unmatched.items() for label in labels)
        raise EmptySelectionError(
            f"{path} has no map for {asked or 'the selection'}. "
            f"Its rows are of {'; '.join(filter(None, held))}."
        )
    images: dict[str, list[SourceFile]] = {kind: [] for kind in _KINDS.values()}
    inventory = Inventory(images, Companions({}, path.parent, filters), listed.notes)
    _settle(chosen, selection, inventory)
    return inventory


def _without_f_tests(
    chosen: Sequence[Entry], indexes: Mapping[Path, Index], notes: list[str]
) -> list[Entry]:
    """Drop the maps of F contrasts, whose effect has several volumes and whose z has no sign."""

    def key(file: SourceFile) -> tuple[Path, str]:
        return file.path.parent, format_entities(without(file.entities, "stat"))

    files = (entry.file for index in indexes.values() for entry in index)
    tests = {key(file) for file in files if file.entities.get("stat") in ("F", "f")}
    if dropped := [entry.file for entry in chosen if key(entry.file) in tests]:
        names = some(file.entities["contrast"] for file in dropped)
        if len(dropped) == len(chosen):
            raise EmptySelectionError(f"There are only F contrasts ({names}). Export t contrasts.")
        notes.append(f"F contrasts have no direction, and are passed over: {names}.")
    return [entry for entry in chosen if key(entry.file) not in tests]


def _usable(
    indexes: Mapping[Path, Index],
    bids_dir: Path,
    derived: Sequence[Path],
    selection: Selection,
    filters: Mapping[str, Filter],
) -> list[Entry]:
    """List the preprocessed images of the datasets that serve as input."""

    def images_of(root: Path, is_derivative: bool) -> list[Entry]:
        return [entry for entry in indexes[root] if _is_input(entry, is_derivative, filters)]

    elsewhere = [entry for root in derived for entry in images_of(root, True)]
    if selection.derivatives:
        return elsewhere
    if roots.is_derivative(bids_dir):
        return images_of(bids_dir, True) or elsewhere
    return elsewhere or images_of(bids_dir, False)


def _is_input(entry: Entry, in_derivative: bool, filters: Mapping[str, Filter]) -> bool:
    entities = entry.file.entities
    if not entry.is_image or entry.suffix not in _KINDS or "sub" not in entities:
        return False
    if entry.suffix == "statmap":
        return entities.get("stat") in STATS
    named = filters.get(entry.suffix, {})
    usual = ("preproc", None) if in_derivative or "format" in entities else ("preproc",)
    return ("desc" in named or entities.get("desc") in usual) and (
        "part" in named or entities.get("part") in (None, "mag")
    )


def _settle(chosen: Sequence[Entry], selection: Selection, inventory: Inventory) -> None:
    """Fill the inventory, with one version of each scan."""
    bold_tasks = {entry.file.entities.get("task") for entry in chosen if entry.suffix == "bold"}
    for suffix, kind in _KINDS.items():
        files = [entry.file for entry in chosen if entry.suffix == suffix]
        if kind == "maps" and bold_tasks:
            kept = [file for file in files if file.entities.get("task") not in (None, *bold_tasks)]
            if len(kept) < len(files):
                inventory.notes.append(
                    "First-level maps of tasks that have BOLD are passed over; "
                    "--input-kind maps takes them instead."
                )
            files = kept
        _check_one_dataset(files, kind, selection)
        if kind == "maps":
            nodes = {entry.file.path: entry.node or "" for entry in chosen}
            files = _z_before_t(_pooled_maps(files, nodes))
        for scan in group_by(files, "sub", "ses", "task", "trc"):
            try:
                kept = _one_version(scan, inventory.notes)
                inventory.images[kind] += (
                    without_joined(kept, inventory.notes) if kind == "bold" else kept
                )
            except UserError as problem:
                inventory.problems.setdefault(scan[0].entities["sub"], []).append(problem)
        inventory.images[kind].sort(key=lambda file: natural_key(file.path.name))


def _check_one_dataset(files: Sequence[SourceFile], kind: str, selection: Selection) -> None:
    """Several datasets may share the subjects out between them, if the user has named them."""
    keys = ("sub", "ses", "task") if selection.derivatives else ()
    for group in group_by(files, *keys):
        datasets = {str(file.root) for file in group}
        if len(datasets) > 1:
            raise BadDataError(
                f"Several datasets hold {kind} input for the selection. "
                f"Choose one with --derivatives: {some(datasets)}."
            )


def _z_before_t(files: Sequence[SourceFile]) -> list[SourceFile]:
    names = {format_entities(file.entities) for file in files}
    return [
        file
        for file in files
        if file.entities["stat"] != "t"
        or format_entities({**file.entities, "stat": "z"}) not in names
    ]


def _pooled_maps(files: Sequence[SourceFile], nodes: Mapping[Path, str]) -> list[SourceFile]:
    """Of maps at several levels of a model, keep those nearest to one for each session."""

    def level(file: SourceFile) -> tuple[bool, bool, float]:
        node = nodes[file.path].lower()
        height = max((n for n, word in enumerate(_NODE_NAMES) if word in node), default=0.5)
        return "ses" in file.entities, "run" not in file.entities, height

    kept = []
    for subject in group_by(files, "sub", "task", "contrast"):
        by_session = max(map(level, subject))[0]
        for session in group_by(subject, "ses"):
            best = max(map(level, session))
            kept += [file for file in session if level(file) == best and best[0] == by_session]
    return kept


def _one_version(scan: Sequence[SourceFile], notes: list[str]) -> list[SourceFile]:
    """Among the files of one session and task, keep one space, and one file for each run."""
    space = choose_space([file.entities for file in scan])
    others = {space_name(file.entities) for file in scan} - {space}
    note = f"Using space {space}; --space can choose {some(others)} instead."
    if others and note not in notes:
        notes.append(note)

    def identity(file: SourceFile) -> str:
        entities = without(file.entities, "space", "res", "den", "cohort", "echo", "part")
        if entities.get("desc") == "preproc":
            del entities["desc"]
        if "run" in entities:
            entities["run"] = str(entities["run"].lstrip("0") or 0)
        return format_entities(entities)

    kept = []
    for versions in group_files(scan, identity):
        fitting = [file for file in versions if space_name(file.entities) == space]
        # Some runs may lack a label such as res-2. Their headers will show if the grid differs.
        fitting = fitting or [f for f in versions if is_version_of(space, f.entities)]
        kind = min((file.entities.get("format", "") for file in fitting), default="")
        fitting = [file for file in fitting if file.entities.get("format", "") == kind]
        fitting = [file for file in fitting if "desc" in file.entities] or fitting
        fitting = [file for file in fitting if "echo" not in file.entities] or fitting
        if not fitting:
            notes.append(f"Left out, since it is not in space {space}: {versions[0].path.name}.")
        if len(fitting) > 1:
            raise BadDataError(
                f"One run has several images: {some(str(file.path) for file in fitting)}. "
                "Keep one, or choose with --bids-filter-file."
            )
        kept += fitting
    return kept


def _unmatched(chosen: Sequence[Entry], selection: Selection) -> dict[str, list[str]]:
    """Give the labels that were asked for by name, and that no chosen image has."""
    missing = {}
    for key, labels in selection_filter(selection).items():
        present = {entry.file.entities.get(key) for entry in chosen}
        missing[key] = [str(label) for label in labels if label not in present]
    return {key: labels for key, labels in missing.items() if labels}


def _explain_empty(
    entries: Sequence[Entry],
    chosen: Sequence[Entry],
    selection: Selection,
    bids_dir: Path,
    derived: Sequence[Path],
) -> UserError:
    """Say which part of the selection matched nothing, and what there is to choose from."""
    searched = [root for root in (bids_dir,) if roots.is_derivative(root)] + list(derived)
    subjects = set().union(*map(subject_labels, searched or [roots.raw_root(bids_dir)]))
    if not entries and not searched and subjects >= set(selection.participant_label):
        return _nothing_preprocessed(bids_dir, derived)
    own = [root / f"sub-{label}" for root in searched for label in selection.participant_label]
    advice = "" if entries else advise(own)
    where = some(map(str, searched or [bids_dir]))
    for key, labels in _unmatched(chosen or entries, selection).items():
        present = {entry.file.entities.get(key) or "none" for entry in entries}
        if key == "sub":
            present = subjects - set(labels)
        return EmptySelectionError(
            f"{_FLAGS[key]} {' '.join(labels)} matches no selected, preprocessed image in {where}. "
            f"The labels there are: {some(present) or 'none'}. {advice or ''}".strip()
        )
    return EmptySelectionError(
        f"The selection matches no image in {where}. Check --space, --input-kind and the filters "
        f"against what is there: spaces {some(space_name(e.file.entities) for e in entries)}; "
        f"kinds {some(_KINDS[e.suffix] for e in entries)}; such as {entries[0].file.path.name}."
    )


def _nothing_preprocessed(bids_dir: Path, derived: Sequence[Path]) -> UserError:
    usual = "Preprocess the data first, or give the folder that holds them with --derivatives."
    return MissingInputError(
        f"No preprocessed data in {some(map(str, derived or [bids_dir]))}: nothing is named "
        "*_desc-preproc_bold, *_desc-preproc_pet or *_stat-{effect,z,t}_statmap (.nii or .nii.gz), "
        "nor *_bold.dtseries.nii or *_bold.func.gii. "
        + (advise([*derived, bids_dir / "derivatives", bids_dir]) or usual)
    )
