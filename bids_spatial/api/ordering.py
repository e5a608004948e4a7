"""Keep a caller's subjects in step: labels in file names and pandas indexes go before positions."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from inspect import signature
from os import PathLike, fspath
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from bids_spatial.api.images import holds_images, is_image
from bids_spatial.entities import some
from bids_spatial.errors import BadDataError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MAPS, _NOT_OF_SUBJECTS = ("maps", "baseline"), ("regions", "labels", "mask", "factors")
_WORD_ENDS = (r"[/\\]", r"[/\\_.]", r"\W|_")
_ID = "participant_id"


def joins_subjects(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a function's labelled arguments put in the order of its maps."""
    parameters = signature(function)

    @wraps(function)
    def joined(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        bound = parameters.bind(*args, **kwargs)
        given = bound.arguments
        maps = next(given[name] for name in _MAPS if name in given)
        order = _Order(maps)
        for name, value in given.items():
            if name not in (*_MAPS, *_NOT_OF_SUBJECTS):
                given[name] = order.arrange(value, name)
        return function(*bound.args, **bound.kwargs)

    return joined


class _Order:
    """The subjects of some maps, by the index of their table or by the paths of their files."""

    def __init__(self, maps: Any) -> None:
        is_table = isinstance(maps, pd.Series | pd.DataFrame)
        rows = maps.to_numpy() if is_table else maps
        self._paths = list(map(_paths, rows)) if holds_images(maps) and not is_image(maps) else []
        _check_sessions(self._paths)
        named = [_entity(paths[0], "sub") if paths else None for paths in self._paths]
        self._labels = _labels_of(maps) or (named if named and all(named) else None)
        self._first: tuple[str, list[str]] | None = None

    def arrange(self, given: Any, name: str) -> Any:
        """Give a labelled Series or DataFrame, or a mapping of them, a row for each subject."""
        if isinstance(given, Mapping):
            return {key: self.arrange(each, f"{name}[{key!r}]") for key, each in given.items()}
        if not (labels := _labels_of(given)) or len(set(labels)) < len(labels):
            return given
        wanted = self._labels or self._among_paths(labels)
        if not wanted or set(labels).isdisjoint(wanted):
            self._check_alike(name, labels)
            return given
        if missing := [str(label) for label in wanted if label not in labels]:
            raise BadDataError(f"{name} has no row for these subjects: {some(missing)}.")
        if len(set(wanted)) < len(wanted):
            raise BadDataError(
                f"Several maps are of one subject, so {name} cannot be joined to them by label. "
                "List each subject's sessions together, or give its values as an array."
            )
        rows = given.iloc[[labels.index(str(label)) for label in wanted]]
        return rows.drop(columns=_ID, errors="ignore") if rows.ndim == 2 else rows

    def _among_paths(self, labels: Sequence[str]) -> list[str] | None:
        """Find labels such as ``p07`` in paths that are not BIDS. A number could be anything."""
        found = []
        for paths in self._paths:
            text = paths[0] if paths else ""
            words = {_key(word) for cut in _WORD_ENDS for word in re.split(cut, text)}
            found.append([label for label in words.intersection(labels) if not label.isdecimal()])
        return [own[0] for own in found] if all(len(own) == 1 for own in found) else None

    def _check_alike(self, name: str, labels: list[str]) -> None:
        other, first = self._first = self._first or (name, labels)
        if first != labels and set(first) == set(labels):
            raise BadDataError(
                f"{other} and {name} list the same subjects in different orders, and the maps "
                "have no labels to decide it. Put both in the order of the maps."
            )


def _labels_of(given: Any) -> list[str] | None:
    """Give the subjects of a table. An index of unnamed numbers only counts its rows."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        return None
    index = pd.Index(given[_ID]) if given.ndim == 2 and _ID in given else given.index
    counts = index.dtype.kind in "iuf" and not re.match("(?i)sub|participant|id$", str(index.name))
    return None if counts or index.nlevels > 1 else [_key(str(label)) for label in index]


def _key(label: str) -> str:
    label = label.removeprefix("sub-")
    return str(int(label)) if label.isdecimal() else label


def _paths(entry: Any) -> list[str]:
    """List the files behind one subject's entry."""
    entry = entry.tolist() if isinstance(entry, np.ndarray) and entry.dtype.kind in "OU" else entry
    if isinstance(entry, list | tuple):
        return [path for each in entry for path in _paths(each)]
    name = entry if isinstance(entry, str | PathLike) else getattr(entry, "get_filename", str)()
    return [fspath(name)] if name else []


def _entity(path: str, key: str) -> str | None:
    found = re.findall(rf"(?<![A-Za-z0-9]){key}-([A-Za-z0-9]+)", path)
    return _key(found[-1]) if found else None


def _check_sessions(subjects: Sequence[Sequence[str]]) -> None:
    """Refuse a subject's entry that mixes subjects, or has its sessions in an order of its own."""
    orders: dict[frozenset[Any], tuple[int, list[Any]]] = {}
    for row, paths in enumerate(subjects):
        if len({_entity(path, "sub") for path in paths} - {None}) > 1:
            raise BadDataError(
                f"maps[{row}] holds maps of different subjects: {some(paths, 3)}. List each "
                "subject's sessions together, as by zip(before, after) of two lists in one order."
            )
        order = [tuple(_entity(path, key) for key in ("ses", "task", "contrast")) for path in paths]
        first, usual = orders.setdefault(frozenset(order), (row, order))
        if order != usual and len(order) == len(usual):
            raise BadDataError(
                f"maps[{row}] lists its sessions in another order than maps[{first}]. Give every "
                "subject's in one order."
            )
