"""Write files so that nobody ever sees half of one."""

import hashlib
import os
import platform
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bids_spatial.errors import OutputError

_LONGEST_JOB = 7 * 24 * 3600  # seconds
_SCRATCH = "bids-spatial-scratch-"


@contextmanager
def as_output_error(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a message for the user."""
    try:
        yield
    except OSError as error:
        remedy = (
            "That is the temporary folder: set TMPDIR to one on a disk with free space."
            if any(part.startswith(_SCRATCH) for part in path.parts[-2:])
            else "Choose an output folder that you may write to, on a disk with free space."
        )
        raise OutputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error


def _host() -> str:
    """Name the machine, or the container on it, within which process numbers have a meaning."""
    processes = Path("/proc/self/ns/pid")
    name = f"{platform.node()} {processes.stat().st_ino if processes.exists() else ''}"
    return hashlib.sha256(name.encode()).hexdigest()[:8]


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Make a temporary folder, and remove those that killed jobs left beside it."""
    parent = Path(tempfile.gettempdir())
    for folder in parent.glob(f"{_SCRATCH}*-*-*"):
        with suppress(OSError, ValueError):
            if _is_abandoned(folder, _SCRATCH):
                shutil.rmtree(folder)
    with as_output_error(parent / _SCRATCH):
        return tempfile.TemporaryDirectory(prefix=f"{_SCRATCH}{_host()}-{os.getpid()}-")


def remove_abandoned_drafts(folder: Path) -> None:
    """Remove the drafts that killed jobs left in a folder, and spare those of running ones."""
    for draft in folder.glob(".*-*-*.part"):
        with suppress(OSError, ValueError):
            if _is_abandoned(draft, "."):
                draft.unlink()


def _is_abandoned(path: Path, prefix: str) -> bool:
    host, process, _ = path.name.removeprefix(prefix).split("-")
    is_old = time.time() - path.stat().st_mtime > _LONGEST_JOB
    return is_old or (host == _host() and _has_ended(int(process)))


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # elsewhere, signal 0 is not a mere question
        return False
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False


def write_draft(path: Path, content: bytes) -> Path:
    """Write beside ``path`` under a hidden name, which a rename can then make public."""
    draft = path.with_name(f".{_host()}-{os.getpid()}-{uuid.uuid4().hex}.part")
    with as_output_error(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise
    return draft


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace ``path`` in one step."""
    draft = write_draft(path, content.encode() if isinstance(content, str) else content)
    with as_output_error(path):
        try:
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
