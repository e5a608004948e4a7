"""The record that each step leaves: what it was asked, what it wrote, and what it noticed."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from bids_spatial._version import __version__, source_digest
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.derivatives.formats import json_bytes
from bids_spatial.derivatives.tree import APP_NAME, Tree
from bids_spatial.entities import Entities, format_entities, natural_key

Summary = TypeVar("Summary")

RECORD_FORMAT = 2
FIRST_LEVEL = ("glm", "contrast", "ftest", "import", "pet", "rest")
"""The steps that read a subject's scans. The first source of each is an image of the scan."""

_LIBRARIES = ("nibabel", "nilearn", "numba", "numpy", "pandas", "pybids", "scikit-learn", "scipy")
_SOURCE = source_digest()  # of the code as it is loaded, since it may be edited during a run


@dataclass(frozen=True)
class Record:
    """A finished or skipped step.

    Attributes
    ----------
    digests, stamps : the hash, and the size and time, of each of the ``sources`` when it was read
    unread : for a `FIRST_LEVEL` step, the other files that lay among them; see `unread_files`
    command : the flags of the latest participant-level command that asked for the result
    failed : set when a later command could not make the result again
    retired : why the result no longer counts, although its files are kept
    skipped : why the step did not run, or None
    outputs : the size of each file that it wrote, by path within the tree
    summary : findings and figures for the report
    fingerprint : a hash of its inputs, its settings and the `versions`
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
    stamps: tuple[str | None, ...] = ()
    unread: tuple[list[str | None], ...] | None = None
    command: Mapping[str, Any] | None = None
    failed: str | None = None
    retired: str | None = None
    format_version: int = RECORD_FORMAT

    @property
    def key(self) -> str:
        """Tell it from the other records of the tree."""
        return _file_name(self.step, self.entities)

    @property
    def code(self) -> tuple[str | None, str | None]:
        """Identify the code that wrote it."""
        return self.versions.get(APP_NAME), self.versions.get("source")

    @property
    def is_of_this_code(self) -> bool:
        """Whether the running code wrote it."""
        return self.code == (__version__, _SOURCE)

    def summary_as(self, kind: type[Summary]) -> Summary:
        """Give the summary as its dataclass. A field that older records lack needs a default."""
        return msgspec.convert(self.summary, kind)


@cache
def versions() -> dict[str, str]:
    """Identify the running code, and the libraries that its numbers depend on."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {APP_NAME: __version__, "source": _SOURCE, **libraries}


def record_path(tree: Tree, step: str, entities: Entities) -> Path:
    """Say where a step's record goes: in the ``log`` folder of its subject, or of the group."""
    owner = f"sub-{entities['sub']}" if "sub" in entities else "group"
    return tree.root / owner / "log" / _file_name(step, entities)


def _file_name(step: str, entities: Entities) -> str:
    name = format_entities({key: value for key, value in entities.items() if value})
    return f"{name}_step-{step}_record.json".lstrip("_")


def write_record(tree: Tree, record: Record) -> None:
    """Write or replace one record."""
    content = {**vars(record), "format_version": RECORD_FORMAT}
    write_atomically(record_path(tree, record.step, record.entities), json_bytes(content))


def read_record(path: Path) -> Record | None:
    """Read one record; one that is absent or damaged counts as work not done."""
    try:
        content = json.loads(path.read_text("utf-8"))
        known = {item.name: content[item.name] for item in fields(Record) if item.name in content}
        known |= {key: tuple(value) for key, value in known.items() if isinstance(value, list)}
        return Record(**known)
    except (OSError, ValueError, TypeError):
        return None


def read_records(
    tree: Tree, subject: str | None = None, *, with_retired: bool = False
) -> list[Record]:
    """Read the records of one subject, or else those of the group level."""
    folder = tree.root / ("group" if subject is None else f"sub-{subject}") / "log"
    paths = sorted(folder.glob("*_record.json"), key=lambda path: natural_key(path.name))
    records = filter(None, map(read_record, paths))
    return [record for record in records if with_retired or not record.retired]


def flags_in_records(
    tree: Tree, subjects: Iterable[str | None], defaults: Mapping[str, Any] | None = None
) -> Iterator[Mapping[str, Any]]:
    """Yield each result's flags: those of its command, or else its settings, named after them."""
    for record in (each for subject in subjects for each in read_records(tree, subject)):
        yield record.settings if record.command is None else {**(defaults or {}), **record.command}
