"""The files that a step read: whether they are still the same, and what has appeared among them."""

import hashlib
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path

from bids_spatial.entities import Entities, parse_name

_TEXT = (".tsv", ".json")
_POINTERS = (b"/annex/objects/", b"version https://git-lfs")
_TABLES_OF_BOLD = ("events", "timeseries", "regressors")


def stamp(path: Path) -> str | None:
    """Give a file's size and time of modification."""
    try:
        status = path.stat()
    except OSError:
        return None
    return f"{status.st_size} {status.st_mtime_ns}"


def digest(path: Path, old_stamp: str | None = None, old_digest: str | None = None) -> str | None:
    """Hash a file's content, or give None if that is not at hand.

    An image that still has its old stamp is not read again.
    """
    if old_stamp and path.suffix not in _TEXT and stamp(path) == old_stamp:
        return old_digest
    try:
        status = path.stat()
        return _content_hash(path, (status.st_ino, status.st_size, status.st_ctime_ns))
    except OSError:
        return None  # the reader of that file gives the clear message


@lru_cache(maxsize=2**14)
def _content_hash(path: Path, state: tuple[int, ...]) -> str | None:
    """Hash a file once for all the steps that read it; a new ``state`` means that it changed."""
    with path.open("rb") as file:
        if file.peek().startswith(_POINTERS):
            return None
        return hashlib.file_digest(file, "sha256").hexdigest()


def bids_files(folder: Path) -> list[Path]:
    """List the files of a folder, without the hidden ones and the reports."""
    return [path for path in folder.glob("[!.]*.*") if path.suffix != ".html"]


def unread_files(
    sources: Mapping[str, Path],
    entities: Entities,
    listing: Callable[[Path], list[Path]] = bids_files,
) -> tuple[list[str | None], ...]:
    """Name the files that could be input of a scan, but are not among its ``sources`` by URI.

    These are further runs and masks beside the first source, which is an image, and the tables and
    sidecars that it may inherit. Those come with their hash, since an edit may bring a run back in.
    """
    inner = {p: Path(uri.split(":", 2)[2]) for uri, p in sources.items() if uri.startswith("bids:")}
    if (image := next(iter(sources.values()))) not in inner:
        return ()
    own, kind, _ = parse_name(image.name)
    tables = [f"{suffix}.tsv" for suffix in _TABLES_OF_BOLD if kind == "bold"]
    wanted: dict[str, tuple[str, ...]] = {key: (value,) for key, value in entities.items()}
    wanted["desc"] = (own.get("desc", "preproc"), "confounds", "brain")
    roots = {path.parents[len(name.parts) - 1] for path, name in inner.items()}
    folders = {root / folder for root in roots for folder in inner[image].parents}
    found: list[list[str | None]] = []
    for path in sorted(path for folder in folders for path in listing(folder)):
        labels, suffix, extension = parse_name(path.name)
        if path in inner or any(v not in wanted.get(key, (v,)) for key, v in labels.items()):
            continue
        if suffix + extension in (f"{kind}.json", *tables):
            if content := digest(path):
                found.append([path.name, content])
        elif suffix in (kind, "mask") and path.parent == image.parent and path.suffix != ".json":
            found.append([path.name, None])
    return tuple(found)
