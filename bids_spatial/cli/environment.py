"""Prepare the process before the scientific packages load: their threads and their caches."""

import atexit
import os
import sys
from functools import cache, partial
from pathlib import Path

from bids_spatial._version import __version__
from bids_spatial.errors import OutputError
from bids_spatial.options import Options
from bids_spatial.options.execution import CONTAINED, THREAD_VARIABLES, collect_seldom


def prepare(options: Options) -> None:
    """Set the variables that numba, matplotlib, TemplateFlow and BLAS read on import."""
    if "numba" in sys.modules:  # called from a program, whose process is already set up
        return
    collect_seldom()
    if options.execution.nprocs:
        for variable in THREAD_VARIABLES:
            os.environ.setdefault(variable, str(options.execution.nprocs))
    home = os.environ.get("HOME") or os.environ.get("USERPROFILE")
    user_cache = Path(home, ".cache") if home and os.access(home, os.W_OK) else None
    usual = {
        "NUMBA_CACHE_DIR": (Path(__file__).parents[1], f"numba-{__version__}"),
        "MPLCONFIGDIR": (user_cache, "matplotlib"),
        "TEMPLATEFLOW_HOME": (user_cache, "templateflow"),
    }
    fallback = cache(partial(_cache_folder, options))
    for variable, (place, name) in usual.items():
        if given := os.environ.get(variable):
            # Atlases can be read from where nothing can be written.
            serves = variable == "TEMPLATEFLOW_HOME" or _writable(Path(given))
        else:
            serves = place is not None and _writable(place) and not os.environ.get(CONTAINED)
        if not serves:
            os.environ[variable] = str(fallback() / name)


def _cache_folder(options: Options) -> Path:
    """Choose the work folder, else the output folder, else one that goes when the process ends."""
    work, output = options.execution.work_dir, options.output_dir
    if work and _writable(work):
        return work / "cache"
    if not options.execution.dry_run and _writable(output) and _will_be_output(options):
        return output / ".cache"
    from bids_spatial.derivatives.atomic import scratch_folder

    folder = scratch_folder()
    atexit.register(folder.cleanup)
    return Path(folder.name)


def _will_be_output(options: Options) -> bool:
    """Keep the cache out of a folder that the run is about to refuse."""
    from bids_spatial.derivatives import Tree

    try:
        if Tree(options.output_dir).description():
            return True
    except OutputError:
        return False
    return os.path.isdir(options.bids_dir) and (  # noqa: PTH112 - never raises
        options.bids_dir.resolve() != options.output_dir.resolve()
    )


def _writable(path: Path) -> bool:
    """Whether the folder can be written to, or made."""
    nearest = next(p for p in (path, *path.absolute().parents) if os.access(p, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
