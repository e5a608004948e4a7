"""Whether a result still goes with its input. The reports and the group level ask here.

An absent file may have been removed, or may just not be at hand: on another machine, under another
mount point, or dropped by DataLad. It counts as removed only if its dataset still holds another
file of that kind that some result was made from.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice, zip_longest
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

from bids_spatial.derivatives.outputs.patient import FAILURE_STEP
from bids_spatial.derivatives.records import FIRST_LEVEL, Record, read_records
from bids_spatial.derivatives.sources import bids_files, digest, unread_files
from bids_spatial.derivatives.tree import Tree
from bids_spatial.entities import parse_name

_OWN = "bids::"
_WITNESSES = 8  # other subjects whose input may show that the dataset of one subject is at hand


class Audit:
    """Judges the records of a tree, as they are now. A ``subject`` spares it from reading all.

    Attributes
    ----------
    records : gives those of a subject, or of the group for None, with the retired ones
    """

    def __init__(self, tree: Tree, subject: str | None = None) -> None:
        self.tree, self._subject = tree, subject
        links = tree.description().get("DatasetLinks", {})
        self._links = {name: _as_path(address) for name, address in links.items()}
        self._faults: dict[str, str | None] = {}
        self.records = cache(lambda owner: read_records(tree, owner, with_retired=True))
        self._listing = cache(bids_files)
        self._holds = cache(self._search)
        self.root_of = cache(self._find_root)

    def writer(self, path: Path) -> Record | None:
        """Give the record of the step that wrote a file of the tree."""
        name = path.relative_to(self.tree.root).as_posix()
        top = name.partition("/")[0]
        records = self.records(top.removeprefix("sub-") if top.startswith("sub-") else None)
        found = [record for record in records if name in record.outputs]
        return min(found, key=lambda record: bool(record.retired), default=None)

    def origins(self, record: Record) -> list[Record]:
        """Give the records of the results that a step read."""
        names = (uri.removeprefix(_OWN) for uri in record.sources if uri.startswith(_OWN))
        writers = {each.key: each for name in names if (each := self.writer(self.tree.root / name))}
        return list(writers.values())

    def fault(self, record: Record) -> str | None:
        """Say why a result is stale, or any that it was made from."""
        if record.key not in self._faults:
            self._faults[record.key] = None  # a saved model may feed its own successor
            inherited = filter(None, map(self.fault, self.origins(record)))
            self._faults[record.key] = self._own_fault(record) or next(inherited, None)
        return self._faults[record.key]

    def kept(self, owner: str | None) -> list[Record]:
        """Give the records that are not retired, nor made from retired results alone."""

        def has_left(record: Record) -> bool:
            origins = [each for each in self.origins(record) if "sub" in each.entities]
            return bool(record.retired or (origins and all(each.retired for each in origins)))

        return [record for record in self.records(owner) if not has_left(record)]

    def shown(self, owner: str | None) -> list[Record]:
        """Give the records for a report, with a warning added to each that is stale."""
        records = self.kept(owner)
        is_mixed = len({record.code for record in records}) > 1
        for place, record in enumerate(records):
            fault = self.fault(record)
            if is_mixed and not record.is_of_this_code:
                fault = fault or f"other code (version {record.code[0]}) made them"
            if fault and not record.skipped:
                text = f"These results are stale: {fault}. Make them again before you use them."
                records[place] = replace(record, warnings=(text, *record.warnings))
        return records

    def withdrawn(self, record: Record) -> str | None:
        """Name the subject, the session or else the scan that has left the input, if one has."""
        if record.step not in FIRST_LEVEL or not record.sources:
            return None
        images = [uri for uri in record.sources if _kind(uri) == _kind(record.sources[0])]
        removed = {uri: path for uri in record.sources if (path := self._removed(uri))}
        for uri, path in removed.items():
            content = "*" + "".join(_kind(uri)) if uri in images else "*"
            for folder in reversed(path.parents[:3]):
                if folder.name.startswith(("sub-", "ses-")) and not any(folder.rglob(content)):
                    return folder.name
        return _name(images[0]) if removed.keys() >= set(images) else None

    def locate(self, uri: str) -> Path | None:
        """Say where a source would be now, if its dataset is at hand."""
        if not uri.startswith("bids:"):
            return _as_path(uri)
        _, dataset, name = uri.split(":", 2)
        root = self.root_of(dataset)
        return root / name if root else None

    def _own_fault(self, record: Record) -> str | None:
        if reason := record.retired or self._failure(record):
            return reason
        if gone := self.withdrawn(record):
            return f"{gone} is no longer in the input"
        paths = {uri: path for uri in record.sources if (path := self.locate(uri))}
        for uri, stamp, content in zip_longest(record.sources, record.stamps, record.digests):
            if self._removed(uri):
                return f"{_name(uri)} has been removed"
            if (
                content
                and uri in paths
                and digest(paths[uri], stamp, content) not in (content, None)
            ):
                return f"{_name(uri)} has changed"
        if record.unread is not None and record.sources[0] in paths:
            for entry in unread_files(paths, record.entities, self._listing):
                if entry not in record.unread:
                    return f"{entry[0]} is new or has changed"
        return None

    def _failure(self, record: Record) -> str | None:
        if record.format_version > 1 or record.step not in FIRST_LEVEL:
            return record.failed
        # Version 1 notes only that the subject failed, and not in which step.
        own = self.records(record.entities.get("sub"))
        failed = any(each.step == FAILURE_STEP and each.format_version == 1 for each in own)
        return "the latest run of the subject failed" if failed else None

    def _removed(self, uri: str) -> Path | None:
        """Give the path of a source if it has been removed."""
        if not uri.startswith("bids:"):
            return None
        _, dataset, name = uri.split(":", 2)
        if not (root := self.root_of(dataset)) or os.path.lexists(path := root / name):
            return None
        nearest = next(folder for folder in path.parents if folder.exists())
        if (root / ".gitmodules").exists() and not any(nearest.iterdir()):
            return None  # a subdataset that is not installed
        return path if not dataset or self._holds(root, dataset, _kind(uri)) else None

    def _find_root(self, dataset: str) -> Path | None:
        """Look where the dataset would be if it had moved with BIDS_DIR, and then where it was."""
        if dataset not in self._links:
            return None if dataset else self.tree.root
        was, now = self._links[dataset], self.tree.raw
        homes = [path for name, path in self._links.items() if name.rstrip("0123456789") == "raw"]
        places = [Path(os.path.normpath(now / os.path.relpath(was, h))) for h in homes if now]
        if not now or now in homes or any(now.glob("sub-*")):  # else it holds only the tables
            places.append(was)
        return next((place for place in places if self._holds(place, dataset, None)), None)

    def _search(self, root: Path, dataset: str, kind: tuple[str, str] | None) -> bool:
        """Whether ``root`` has any file of a dataset, or any of one kind, that a subject used."""
        start = f"bids:{dataset}:"
        subjects: Iterator[str] = (path.name[4:] for path in self.tree.root.glob("sub-*/"))
        if self._subject:
            subjects = chain([self._subject], islice(subjects, _WITNESSES))
        return os.path.isdir(root) and any(  # noqa: PTH112 - never raises
            os.path.lexists(root / uri.removeprefix(start))
            for subject in subjects
            for record in self.records(subject)
            for uri in record.sources
            if uri.startswith(start) and kind in (None, _kind(uri))
        )


def _as_path(address: str) -> Path:
    return Path(url2pathname(urlparse(address).path))


def _name(uri: str) -> str:
    return uri.rpartition(":")[2].rpartition("/")[2]


def _kind(uri: str) -> tuple[str, str]:
    return parse_name(_name(uri))[1:]
