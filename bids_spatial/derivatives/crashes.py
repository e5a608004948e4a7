"""Tracebacks of unexpected errors."""

import os
import time
import traceback
from pathlib import Path

from bids_spatial._version import __version__
from bids_spatial.derivatives.atomic import write_atomically
from bids_spatial.derivatives.tree import APP_NAME, Tree
from bids_spatial.errors import OutputError


def save_traceback(tree: Tree, what: str, error: BaseException) -> Path:
    """Write ``logs/crash-<what>-<time>.txt``, and say where it is."""
    path = tree.root / "logs" / f"crash-{what}-{time.strftime('%Y%m%dT%H%M%S')}-{os.getpid()}.txt"
    write_atomically(
        path, f"{APP_NAME} {__version__}\n" + "".join(traceback.format_exception(error))
    )
    return path


def explain_crash(tree: Tree, what: str, error: BaseException) -> str:
    """Save the traceback, and give a message that names the error and that file."""
    try:
        where = f"The traceback is in {save_traceback(tree, what, error)}"
    except OutputError as failure:
        where = str(failure)
    return f"{type(error).__name__}: {error}. {where}"
