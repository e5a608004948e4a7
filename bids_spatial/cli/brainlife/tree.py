"""Assemble a BIDS tree of links from the file paths that brainlife passes."""

import json
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_spatial.dataset.io.tables import read_json
from bids_spatial.dataset.layout.filters import same_value
from bids_spatial.derivatives.atomic import as_output_error, write_atomically
from bids_spatial.derivatives.names import folder
from bids_spatial.entities import format_entities, some, surface_format, to_label, without
from bids_spatial.errors import BadDataError, MissingInputError

_PREPROCESSED = "derivatives/preprocessed"
_IMAGES = {
    "bold": "desc-preproc_bold",
    "pet": "desc-preproc_pet",
    "effect": "stat-effect_statmap",
    "z": "stat-z_statmap",
    "t": "stat-t_statmap",
    "variance": "stat-variance_statmap",
}
_COMPANIONS = {
    "events": "events",
    "confounds": "desc-confounds_timeseries",
    "mask": "desc-brain_mask",
}
FILE_KEYS = (*_IMAGES, *_COMPANIONS, "participants")

_META_KEYS = {
    "sub": ("subject",),
    "ses": ("session",),
    "task": ("task", "TaskName"),
    "acq": ("acquisition", "acq"),
    "dir": ("dir",),
    "run": ("run",),
    "echo": ("echo",),
    "space": ("space",),
    "contrast": ("contrast",),
}
_SPACE_TAG = re.compile(r"^(MNI[A-Za-z0-9]+|T1w|fsLR|fsaverage[0-9]?)$")


@dataclass(frozen=True)
class _File:
    """A path of the config. It is ``described`` if it has an entry in ``_inputs``."""

    key: str
    path: Path
    meta: Mapping[str, Any]
    entities: Mapping[str, str]
    described: bool


def assemble(config: Mapping[str, Any], root: Path) -> None:
    """Link every file of ``config`` into a dataset at ``root``, in place of an earlier one."""
    files = {key: list(_files(config, key)) for key in (*_IMAGES, *_COMPANIONS)}
    leading = next((files[key] for key in _IMAGES if files[key]), None)
    if leading is None and not config.get("maps_table"):
        raise MissingInputError(f"config.json names no image. Give one of {', '.join(_IMAGES)}.")
    images = [image for key in _IMAGES for image in _complete(files[key], leading or [])]
    companions = [file for key in _COMPANIONS for file in _pair(files[key], images)]
    with as_output_error(root):
        if root.exists():
            shutil.rmtree(root)
        _describe(root, "raw")
        _describe(root / _PREPROCESSED, "derivative")
        for file in (*images, *companions):
            _place(file, root)
        if config.get("participants"):
            _link(Path(config["participants"]), root / "participants.tsv")


def _files(config: Mapping[str, Any], key: str) -> Iterator[_File]:
    """The nth path of a key belongs to the nth entry of ``_inputs`` that lists the key."""
    given = config.get(key) or []
    paths = given if isinstance(given, list) else [given]
    owners = [
        item for item in config.get("_inputs", []) if key in item.get("keys", [item.get("id")])
    ]
    if not all(isinstance(path, str) for path in paths) or len(owners) not in (0, len(paths)):
        raise BadDataError(f"config.json: {key} must hold one path for each of its _inputs.")
    for position, path in enumerate(paths):
        owner = owners[position] if owners else {}
        yield _File(key, Path(path), owner.get("meta") or {}, _stated(owner), bool(owners))


def _stated(owner: Mapping[str, Any]) -> dict[str, str]:
    """Give the entities in an input's metadata, and else in its tags."""
    meta, found = owner.get("meta") or {}, {}
    for tag in map(str, (*(owner.get("datatype_tags") or ()), *(owner.get("tags") or ()))):
        for part in re.split("[_:]", tag):
            key, _, value = _SPACE_TAG.sub(r"space-\g<0>", part).partition("-")
            if key in (*_META_KEYS, "res", "cohort"):
                found[key] = value
    for entity, keys in _META_KEYS.items():
        if values := [meta[key] for key in keys if meta.get(key) not in (None, "")]:
            found[entity] = str(values[0])
    return {key: label for key, text in found.items() if (label := to_label(text, key))}


def _complete(images: Sequence[_File], leading: Sequence[_File]) -> Iterator[_File]:
    """Name images in full. Those without an entry in ``_inputs`` follow the leading ones."""
    for position, image in enumerate(images):
        stated = image.entities
        if not image.described:
            if len(images) != len(leading):
                raise BadDataError(
                    f"config.json has {len(images)} paths under {image.key} for {len(leading)} "
                    "images. Give one for each image, in the same order."
                )
            numbered = len(images) > 1 and not leading[position].described
            stated = {"run": str(position + 1)} if numbered else leading[position].entities
        usual = {"datatype": "pet"} if image.key == "pet" else {"datatype": "func", "task": "task"}
        usual |= {} if image.key in ("bold", "pet") else {"contrast": "effect"}
        if surface_format(image.path.name) == "gifti":
            raise BadDataError(
                f"config.json: {image.path} is one hemisphere. Give both as one CIFTI file."
            )
        yield replace(image, entities={"sub": "01", **usual, **stated})


def _pair(files: Sequence[_File], images: Sequence[_File]) -> Iterator[_File]:
    """Name each companion after the images that nothing in its own entry sets it apart from."""
    key = files[0].key if files else ""
    ignored = () if key == "mask" else ("space", "res", "cohort", "echo")
    named = [without(i.entities, *ignored) for i in images if key == "mask" or i.key == "bold"]
    scans = list({format_entities(entities): entities for entities in named}.items())
    alike: dict[str, list[_File]] = {}
    for file in files:
        alike.setdefault(format_entities(without(file.entities, *ignored)), []).append(file)
    taken: set[str] = set()
    for group in sorted(alike.values(), key=lambda group: -len(group[0].entities)):
        # The platform names the optional files of a datatype even where they are absent.
        absent = [file for file in group if key == "events" and not file.path.exists()]
        stated = group[0].entities
        fitting = [
            (name, entities)
            for name, entities in scans
            if name not in taken
            and all(same_value(k, v, entities.get(k, v)) for k, v in stated.items())
        ]
        tasks = {entities.get("task") for _, entities in fitting}
        if len(group) == 1 and (key == "mask" or (key == "events" and len(tasks) == 1)):
            group = group * len(fitting) or group
        if len(group) != len(fitting) and absent != group:
            raise BadDataError(
                f"config.json: {some(str(file.path) for file in group)} under {key} "
                f"({format_entities(stated) or 'no labels'}) pairs with {len(fitting)} of the "
                f"images ({some(name for name, _ in scans)}). Give one for each image, with the "
                "same subject, session, task, run and space, or in the same order."
            )
        for file, (name, entities) in zip(group, fitting, strict=False):
            if file not in absent:
                taken.add(name)
                yield replace(file, entities=entities)


def _place(file: _File, root: Path) -> None:
    dataset = root if file.key == "events" else root / _PREPROCESSED
    name, path = (_IMAGES | _COMPANIONS)[file.key], file.path
    extension = ".nii.gz" if path.suffix == ".gz" else ".nii"
    if file.key in ("events", "confounds"):
        extension = ".tsv"
    elif surface_format(path.name) == "cifti":
        extension = "".join(path.suffixes[-2:])
    stem = f"{format_entities(file.entities)}_{name}"
    link = dataset / folder(file.entities) / (stem + extension)
    if link.is_symlink():
        raise BadDataError(
            f"{file.path} and {link.readlink()} have the same subject, session, task and run. "
            "Give each dataset its own run in its metadata."
        )
    _link(file.path, link)
    if file.key not in ("events", "mask"):
        beside = file.path.with_name(file.path.name.partition(".")[0] + ".json")
        metadata = {**(read_json(beside) if beside.is_file() else {}), **file.meta}
        write_atomically(link.with_name(stem + ".json"), json.dumps(_sidecar_fields(metadata)))


def _sidecar_fields(metadata: Mapping[str, Any]) -> dict[str, Any]:
    labels = {key for keys in _META_KEYS.values() for key in keys if key.islower()}
    return {key: value for key, value in metadata.items() if key not in labels}


def _link(target: Path, link: Path) -> None:
    if not target.is_file():
        raise MissingInputError(f"config.json names {target}, which is not a file. Fix the path.")
    link.parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to(target.resolve())


def _describe(root: Path, kind: str) -> None:
    description: dict[str, Any] = {
        "Name": "brainlife input",
        "BIDSVersion": "1.10.0",
        "DatasetType": kind,
    }
    if kind == "derivative":
        description["GeneratedBy"] = [{"Name": "brainlife"}]
    write_atomically(root / "dataset_description.json", json.dumps(description))
