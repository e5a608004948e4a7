"""How kernels are compiled: cached, free of the GIL, and open to vectorisation."""

import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba.extending
from numba.core.codegen import get_host_cpu_features
from numba.misc.appdirs import AppDirs

# Infinities and NaN keep their meaning, and division by zero does not branch to an exception.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # only C would call it
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}

_CONFIG: Any = numba.config  # whose attributes are made on import
intrinsic: Any = numba.extending.intrinsic  # its stubs count the typing context as an argument


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel on first use.

    numba's cache notices edits to the kernel's own file only. After changing a function that
    other files call, delete the ``__pycache__`` folders.
    """
    usual = _CONFIG.CACHE_DIR
    _CONFIG.CACHE_DIR = str(_cache_folder(Path(function.__code__.co_filename), usual))
    try:
        return numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # no folder can hold the cache
        return numba.njit(**_SETTINGS)(function)
    finally:
        _CONFIG.CACHE_DIR = usual


def _cache_folder(source: Path, given: str) -> Path:
    """Keep each kind of CPU apart. Nodes that share a folder overwrite each other's kernels."""
    if not given and not os.access(source.parent, os.W_OK):
        given = AppDirs("numba", appauthor=False).user_cache_dir
    return Path(given or source.parent / "__pycache__", _processor())


@cache
def _processor() -> str:
    kind = _CONFIG.CPU_NAME or llvm.get_host_cpu_name(), get_host_cpu_features()
    return f"cpu-{hashlib.sha256(repr(kind).encode()).hexdigest()[:8]}"


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a scalar helper into its callers, so that their loops still vectorise."""
    return numba.njit(forceinline=True, **_SETTINGS)(function)
