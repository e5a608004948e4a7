"""The record that each step leaves: what it was asked, what it wrote, and what it noticed."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from bids_spatial.derivatives.tree import FORMAT_VERSION, Tree
from bids_spatial.entities import Entities, format_entities, natural_key

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Record:
    """A finished or skipped step.

    Attributes
    ----------
    digests : a hash of each of the ``sources``, as the step found it
    skipped : why the step did not run, or None
    outputs : the size of each file that it wrote, by path within the tree
    summary : findings and figures for the report
    fingerprint : a hash of its inputs, its settings and the app's version
    """

    step: str
    entities: Entities
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    sources: tuple[str, ...] = ()
    digests: tuple[str | None, ...] = ()
    skipped: str | None = None
    warnings: tuple[str, ...] = ()
    summary: Mapping[str, Any] = field(default_factory=dict)
    outputs: Mapping[str, int] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    fingerprint: str = ""
    format_version: int = FORMAT_VERSION

    def summary_as(self, kind: type[Summary]) -> Summary:
        """Give the summary as its dataclass. A field that older records lack needs a default."""
        return msgspec.convert(self.summary, kind)


def record_path(tree: Tree, step: str, entities: Entities) -> Path:
    """Say where a step's record goes: in the ``log`` folder of its subject, or of the group."""
    owner = f"sub-{entities['sub']}" if "sub" in entities else "group"
    name = format_entities({key: value for key, value in entities.items() if value})
    return tree.root / owner / "log" / f"{name}_step-{step}_record.json".lstrip("_")


def read_record(path: Path) -> Record | None:
    """Read one record; one that is absent or damaged counts as work not done."""
    try:
        content = json.loads(path.read_text("utf-8"))
        known = {item.name: content[item.name] for item in fields(Record) if item.name in content}
        known |= {key: tuple(value) for key, value in known.items() if isinstance(value, list)}
        return Record(**known)
    except (OSError, ValueError, TypeError):
        return None


def read_records(tree: Tree, subject: str | None = None) -> list[Record]:
    """Read the records of one subject, or else those of the group level."""
    folder = tree.root / ("group" if subject is None else f"sub-{subject}") / "log"
    paths = sorted(folder.glob("*_record.json"), key=lambda path: natural_key(path.name))
    return [record for path in paths if (record := read_record(path))]


def is_outdated(tree: Tree, record: Record) -> bool:
    """Whether a file of the tree that the step read has changed since, or is gone."""
    return any(
        uri.startswith("bids::") and digest(tree.root / uri.removeprefix("bids::")) != content
        for uri, content in zip(record.sources, record.digests, strict=False)
    )


def digest(path: Path) -> str | None:
    """Give a hash of a file's content."""
    try:
        status = path.stat()
        return _content_hash(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    except OSError:
        return None  # the reader of that file gives the clear message


@lru_cache(maxsize=2**14)
def _content_hash(path: Path, stamp: tuple[int, ...]) -> str:
    """Hash a file once for all the steps that read it; a new ``stamp`` means that it changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
