"""Run work on an existing Dask cluster."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import count, islice
from typing import Any

from threadpoolctl import threadpool_limits

from bids_spatial.errors import UsageError

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 5
# A job changes its process's warning filters and BLAS threads, so two must not share a worker.
_ONE_AT_A_TIME = threading.Lock()


def _connect(address: str) -> Any:
    """Give a client of the scheduler at ``address``, or say why there is none."""
    try:
        from distributed import Client
    except ImportError as error:
        raise UsageError(
            "--scheduler needs Dask. Install this package with its 'dask' extra."
        ) from error
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Start one with 'dask scheduler', or leave out --scheduler."
        ) from error


def map_on_cluster(
    address: str,
    function: Callable[[Any], Any],
    items: Iterable[Any],
    lost: Callable[[Any], Any] | None = None,
) -> Iterator[Any]:
    """Yield results in order. Dask runs a piece again if its worker dies.

    Where it gives up, ``lost(item)`` stands in for the result.
    """
    items = iter(items)
    with _connect(address) as client:
        from distributed import KilledWorker

        # A task, not scattered data, so that it outlives a worker; it is still sent only once.
        shared = client.submit(_Holder(function).get, pure=False)
        waiting: deque[Any] = deque()
        turn = count()
        while True:
            workers = sorted(client.nthreads())
            room = 2 * max(len(workers), 1) - len(waiting)
            for item in islice(items, max(room, 0)):
                # Left alone, Dask would queue every piece on the worker that holds ``shared``.
                worker = workers[next(turn) % len(workers)] if workers else None
                place = {"workers": worker, "allow_other_workers": bool(worker)}
                future = client.submit(_call, shared, _Holder(item), pure=False, **place)
                waiting.append((item, future))
            if not waiting:
                return
            item, future = waiting.popleft()
            try:
                yield _result(future, client, address)
            except KilledWorker:
                if lost is None:
                    raise
                yield lost(item)


def _result(future: Any, client: Any, address: str) -> Any:
    """Wait for a result, and say so if no worker is left to make it. One may yet be queued."""
    had_workers = True
    while not future.done():
        with suppress(TimeoutError):
            return future.result(_PATIENCE_SECONDS)
        has_workers = future.done() or bool(client.nthreads())
        if had_workers and not has_workers:
            logger.info(  # a warning would be held until the end
                "The Dask cluster at %s has no worker. Waiting for one: start it with "
                "'dask worker %s', or stop this run and leave out --scheduler.",
                *[address] * 2,
            )
        had_workers = has_workers
    return future.result()


class _Holder:
    """Hides a value from Dask, which would look for tasks inside tuples and dataclasses."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def get(self) -> Any:
        return self.value


def _call(function: Callable[[Any], Any], item: _Holder) -> Any:
    with _ONE_AT_A_TIME, threadpool_limits(1):
        return function(item.get())
