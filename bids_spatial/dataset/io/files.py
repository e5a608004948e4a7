"""An input file: what its name and sidecars say, and why it may be unreadable."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

from bids_spatial.entities import Entities
from bids_spatial.errors import BadDataError, MissingInputError

_POINTERS = {b"/annex/objects/": "datalad get", b"version https://git-lfs": "git lfs pull"}


@dataclass(frozen=True)
class SourceFile:
    """A file of the dataset at ``root``. The entities include ``datatype``, if it has one.

    Attributes
    ----------
    volume : which of its volumes is meant, from 0 or by its label; None for all
    mask : the brain mask that goes with it, once that is known
    read_with : the other files that its values depend on
    """

    path: Path
    root: Path
    entities: Entities
    metadata: Mapping[str, Any] = field(default_factory=dict)
    volume: int | str | None = None
    mask: Path | None = None
    read_with: tuple[Path, ...] = ()


File = TypeVar("File", bound=SourceFile)


def group_files(files: Iterable[File], key: Callable[[File], Hashable]) -> list[list[File]]:
    """Gather the files that share a key, keeping their order."""
    groups: dict[Hashable, list[File]] = {}
    for file in files:
        groups.setdefault(key(file), []).append(file)
    return list(groups.values())


def group_by(files: Iterable[File], *keys: str) -> list[list[File]]:
    """Gather the files that agree in some entities."""
    return group_files(files, lambda file: tuple(map(file.entities.get, keys)))


def read_bytes(path: Path, limit: int = -1) -> bytes:
    """Read a file, or its first ``limit`` bytes, naming absent, unfetched and empty files."""
    try:
        if path.is_symlink() and not path.exists():
            raise MissingInputError(
                f"{path} is a link whose content has not been fetched. "
                "Run `datalad get` on it, or mount the folder that it points to."
            )
        with path.open("rb") as file:
            content = file.read(limit)
    except FileNotFoundError:
        raise MissingInputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise MissingInputError(
            f"{path} cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    if not content:
        raise BadDataError(f"{path} is an empty file (0 bytes). Fetch or copy it again.")
    for start, command in _POINTERS.items():
        if content.startswith(start):
            raise MissingInputError(
                f"{path} is a pointer whose content has not been fetched. Run `{command}`."
            )
    return content


def shipped(package: str, name: str) -> Path:
    """Find a data file of an installed package, without the cost of importing it."""
    return Path(str(metadata.distribution(package).locate_file(name)))
