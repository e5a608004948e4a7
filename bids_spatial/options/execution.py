"""Options that say how the work is run. Of these, only the seed changes a result."""

import atexit
import gc
import re
from dataclasses import dataclass
from pathlib import Path

from bids_spatial.options.fields import OptionGroup, option

CONTAINED = "BIDS_SPATIAL_CONTAINED"
"""Set in the images: download nothing, and write only to the output and work folders."""
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_MEGABYTES = {"": 1, "K": 1e-3, "M": 1, "G": 1e3, "T": 1e6}


def _megabytes(word: str) -> float:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) *([KMGT]?)I?B?", word.strip().upper())
    if not match:
        raise ValueError("give megabytes, or a size such as 8G")
    return float(match[1]) * _MEGABYTES[match[2]]


def collect_seldom() -> None:
    """Make a process of our own look for reference cycles less often, and not at all as it ends.

    Imports and numba make millions of objects that last, and searching them takes seconds.
    """
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)


@dataclass(frozen=True)
class Execution(OptionGroup):
    title = "Execution"

    nprocs: int | None = option(
        None,
        "maximum number of CPUs (default: all that this process may use)",
        aliases=("--n-cpus", "--nthreads"),
        minimum=1,
        common=True,
    )
    mem: float | None = option(
        None,
        "maximum memory, in megabytes or as in 8G; fewer jobs run at once to fit "
        "(default: what the machine, container or batch job allows)",
        aliases=("--mem-mb",),
        metavar="SIZE",
        parse=_megabytes,
        above=0,
    )
    scheduler: str | None = option(
        None, "spread the work over the Dask cluster at this address", metavar="ADDRESS"
    )
    work_dir: Path | None = option(
        None, "folder for caches, where the usual places are read-only", aliases=("-w",)
    )
    random_seed: int = option(0, "seed of every random draw", minimum=0)
    dry_run: bool = option(
        False, "check the input, print what would run, and write nothing", common=True
    )
    reports_only: bool = option(False, "rebuild the reports from OUTPUT_DIR, and fit nothing")
    verbose: int = option(
        0, "show each step and every warning as it happens", aliases=("-v",), common=True
    )
