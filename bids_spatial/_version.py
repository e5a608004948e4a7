"""The version, which comes from git, and a digest of the source.

The build backend runs this file to version an archive, and ``python _version.py`` prints the
version, so it imports nothing of the package.
"""

import hashlib
import os
import re
import subprocess
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_NEXT_RELEASE = "0.2.0"
_COMMIT = "%ct %H %D"  # time, hash and tags; git archive writes the same into .git_archival.txt
_SOURCE_FILES = (".py", ".txt", ".bib", ".html", ".css", ".js")
_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE.parent
_IS_INSTALLED = (_PACKAGE / "boilerplate").is_dir()  # only a wheel has it there


@cache
def source_digest() -> str:
    """Hash the code and its templates. Unlike a version, this notices every edit."""
    folders = [_PACKAGE] if _IS_INSTALLED else [_PACKAGE, _ROOT / "boilerplate"]
    files = {
        path.relative_to(_PACKAGE if folder == _PACKAGE else _ROOT).as_posix(): path
        for folder in folders
        for path in folder.rglob("[!.]*.*")
        if path.suffix in _SOURCE_FILES
    }
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        digest.update(name.encode() + path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def _git(*arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(_ROOT), *arguments]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


def _of_source() -> str:
    """Name a commit by its time and hash, which need no tag and are the same in a shallow clone."""
    commit, edited = "", False
    with suppress(OSError, subprocess.CalledProcessError):  # the digest then stands in
        if (_ROOT / ".git").exists():
            commit = _git("log", "-1", "--no-show-signature", f"--format={_COMMIT}")
            edited = bool(_git("status", "--porcelain", "--", _PACKAGE.name, "boilerplate"))
        else:
            commit = (_ROOT / ".git_archival.txt").read_text("utf-8")
    if not (found := re.match(r"(\d+) (\w{9})", commit)):
        return f"{_NEXT_RELEASE}.dev0+s{source_digest()}"
    if not edited and (tag := re.search(r"tag: v(\d+(\.\d+)+)(,|$)", commit)):
        return tag[1]
    date = time.strftime("%Y%m%d%H%M%S", time.gmtime(int(found[1])))
    return f"{_NEXT_RELEASE}.dev{date}+g{found[2]}" + (f".s{source_digest()}" if edited else "")


def for_build() -> str:
    """An image's build context has no git, so its builder may pass the version in."""
    return os.environ.get("BIDS_SPATIAL_VERSION") or __version__


if _IS_INSTALLED:
    from importlib.metadata import version

    __version__ = version("bids-spatial")
else:
    __version__ = _of_source()

if __name__ == "__main__":
    print(__version__)
