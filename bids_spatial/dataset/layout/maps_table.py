"""The table of ``--maps-table``, which lists first-level maps that have no BIDS names."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.headers import image_files
from bids_spatial.dataset.io.kinds import split_selector
from bids_spatial.dataset.io.tables import Table, read_table
from bids_spatial.entities import Entities, format_entities, surface_format, to_label
from bids_spatial.errors import BadDataError, UserError, combine
from bids_spatial.geometry.brainordinates import GIFTI
from bids_spatial.surface_io.overlays import overlay_space, overlay_vertices

STATS = ("effect", "variance", "z", "t")
DOF = "DegreesOfFreedom"
"""The sidecar field of a t map."""
_LABELS = {
    "sub": ("participant_id",),
    "ses": ("session", "session_id"),
    "task": ("task",),
    "run": ("run",),
    "space": ("space",),
    "contrast": ("contrast",),
}
_IMAGE = re.compile(r"\.(nii|img|hdr|gii|mg[hz])(\.gz)?$")


@dataclass(frozen=True)
class MapsTable:
    """The ``entities`` of each row of the ``table``, the maps of all rows, and remarks."""

    table: Table
    entities: list[Entities]
    files: list[SourceFile]
    notes: list[str]


def read_maps_table(path: Path, space: str | None = None) -> MapsTable:
    """Read the table, and no image but the headers of overlays.

    ``space`` names the space if no column does.
    """
    table = read_table(path, ["participant_id"])
    stats = [stat for stat in STATS if stat in table]
    if not set(stats) - {"variance"} or not len(table):
        raise BadDataError(
            f"{path} needs rows, with paths in a column called effect, z or t. "
            f"Its columns: {', '.join(table.columns)}."
        )
    usual = {"datatype": "func", "contrast": "unnamed"}
    if space and not _column(table, "space"):
        usual["space"] = re.split("[:_]", space)[0]
    labels = {key: _labels(table, key) for key in _LABELS if _column(table, key)}
    entities: list[Entities] = [
        usual | {key: label for key, column in labels.items() if (label := column[row])}
        for row in range(len(table))
    ]
    rows = _files(table, stats, entities)
    repeated = _other_hemispheres(rows)
    once = [[] if row in repeated else files for row, files in enumerate(rows)]
    if problems := _repeats(table, entities, once):
        raise combine(problems)
    notes = [
        f"{table.where(row)} names no map, and is left out."
        for row, files in enumerate(rows)
        if not files
    ]
    known = {table.find(name) for name in (*STATS, "mask")}
    notes += [
        f"The images in the column {name} of {path.name} are not used. Those under "
        f"{', '.join(STATS)} and mask are."
        for name in table.columns
        if name not in known
        and any(_IMAGE.search(split_selector(cell)[0]) for cell in table.cells[name])
    ]
    return MapsTable(table, entities, [file for files in once for file in files], notes)


def _column(table: Table, key: str) -> str | None:
    return next(filter(None, map(table.find, _LABELS[key])), None)


def _labels(table: Table, key: str) -> list[str]:
    """Turn a column into file labels. All rows must have one, or else none."""
    name = str(_column(table, key))
    cells = table.text(name)
    labels = [to_label(cell or "", key) for cell in cells]
    spellings: dict[str, str] = {}
    for row, (cell, label) in enumerate(zip(cells, labels, strict=True)):
        text = re.sub(f"(?i)^{key}-", "", cell or "")
        if not cell and (key == "sub" or (any(labels) and key != "run")):
            raise BadDataError(f"{table.where(row)}: no {name}. Give one in every row.")
        # A contrast's name is free text. Elsewhere, stray characters would make a new subject.
        if cell and not (label and (key == "contrast" or re.fullmatch(r"[\w .+-]+", text))):
            raise BadDataError(
                f"{table.where(row)}: {cell!r} under {name} cannot go into a file name. "
                "Use Latin letters and digits."
            )
        if (first := spellings.setdefault(label.lower().lstrip("0") or label[:1], text)) != text:
            raise BadDataError(
                f"{table.where(row)}: {first!r} and {text!r} under {name} differ only in case, "
                "zeros or punctuation. Spell them alike, or tell them apart by letters or digits."
            )
    return labels


def _files(table: Table, stats: list[str], entities: list[Entities]) -> list[list[SourceFile]]:
    masks = table.text("mask") if "mask" in table else [None] * len(table)
    dofs = table.numbers("dof").tolist() if "dof" in table else [float("nan")] * len(table)
    rows: list[list[SourceFile]] = [[] for _ in entities]
    for stat in stats:
        for row, cell in enumerate(table.text(stat)):
            if cell is None or cell in ("NA", "NaN", "#N/A"):
                continue
            if dofs[row] <= 0:
                raise BadDataError(f"{table.where(row)}: dof must be above 0, not {dofs[row]:g}.")
            name, volume = split_selector(cell)
            path, mask = _locate(name, table), masks[row]
            vertices = overlay_vertices(path)
            kind = GIFTI if vertices else surface_format(path.name)
            if space := overlay_space(vertices):
                entities[row] = {"space": space, **entities[row]}
            file = SourceFile(
                path,
                table.path.parent,
                {**entities[row], "stat": stat, **({"format": kind} if kind else {})},
                {DOF: dofs[row] if dofs[row] > 0 else None},
                volume=volume,
                mask=_locate(mask.removesuffix(",1"), table) if mask else None,
                read_with=(*image_files(path), table.path),
            )
            rows[row].append(file)
    return rows


def _locate(text: str, table: Table) -> Path:
    # Not resolved, since links may lead out of the layout. Windows writes backslashes.
    given = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111 - never raises
    return Path(os.path.abspath(table.path.parent / given))  # noqa: PTH100


def _other_hemispheres(rows: list[list[SourceFile]]) -> set[int]:
    """Find the rows that name the second file of a pair, which an earlier row stands for."""
    first: dict[object, int] = {}
    repeated = set()
    for row, files in enumerate(rows):
        if files and files[0].entities.get("format") == GIFTI:
            key = tuple((format_entities(f.entities), f.read_with, f.volume) for f in files)
            if rows[first.setdefault(key, row)][0].path != files[0].path:
                repeated.add(row)
    return repeated


def _repeats(
    table: Table, entities: list[Entities], rows: list[list[SourceFile]]
) -> list[UserError]:
    """Name rows that describe one map set twice, and images that a slip of copying repeats."""
    problems: list[UserError] = []
    seen: dict[object, tuple[int, str]] = {}
    for row, files in enumerate(rows):
        for file in files:
            stat, name = file.entities["stat"], format_entities(entities[row])
            for key, what, fix in (
                ((name, stat), name, "Tell the rows apart by session, task, run or contrast"),
                ((file.read_with[0], file.volume or 0), file.path, "Check the path"),
            ):
                if (first := seen.setdefault(key, (row, stat))) != (row, stat):
                    message = f"{what} is also on line {table.lines[first[0]]}. {fix}."
                    problems.append(BadDataError(f"{table.where(row)}: {message}"))
    return problems
