"""From the columns of a table to regressors, and the same again for new subjects."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.design.formula import Formula, Term
from bids_spatial.entities import natural_key
from bids_spatial.errors import BadDataError


@dataclass(frozen=True)
class Coding:
    """How one variable becomes numbers. Both fields can be stored as JSON.

    Attributes
    ----------
    levels : those of a category. Each but the first has an indicator.
    spline : the ``basis``, ``df`` and knots of a smooth curve
    """

    levels: tuple[str, ...] = ()
    spline: Mapping[str, Any] | None = None

    def columns(self, name: str) -> list[str]:
        """Name its regressors."""
        if self.spline:
            return [f"{name}[{index + 1}]" for index in range(self.spline["df"])]
        return [f"{name}[{level}]" for level in self.levels[1:]] if self.levels else [name]

    def encode(self, name: str, values: np.ndarray) -> np.ndarray:
        """Give (..., columns) regressors of floats or labels, NaN where those are missing."""
        absent = pd.isna(values)
        if not self.levels:
            if self.spline is None:
                return values[..., None].astype(float)
            known = _spline(values[~absent], self.spline, dict(self.spline["state"]))
        else:
            if unseen := levels_of(set(values[~absent]) - set(self.levels)):
                raise BadDataError(
                    f"The covariate {name!r} has values that the model never saw: "
                    f"{', '.join(unseen)}. It knows {', '.join(self.levels)}."
                )
            known = values[~absent, None] == np.array(self.levels[1:], dtype=object)
        numbers = np.full((*values.shape, known.shape[1]), np.nan)
        numbers[~absent] = known
        return numbers


@dataclass(frozen=True)
class Design:
    """The terms of a model, and the coding that their variables got from one table."""

    terms: tuple[Term, ...]
    codings: Mapping[str, Coding]

    @classmethod
    def learn(
        cls,
        formula: Formula,
        table: Mapping[str, np.ndarray],
        orders: Mapping[str, Sequence[str]] | None = None,
    ) -> "Design":
        """Find levels and knots. Levels are in natural order, unless ``orders`` gives another.

        The ``table`` holds the values of `read_column`, in arrays of any one shape.
        """
        codings = {}
        for name in formula.names:
            known = table[name][~pd.isna(table[name])]
            if name in formula.splines:
                codings[name] = Coding(spline=_learn_spline(name, known, *formula.splines[name]))
            elif known.dtype.kind == "f":
                codings[name] = Coding()
            else:
                present = set(known)
                order = (orders or {}).get(name) or levels_of(present)
                codings[name] = Coding(tuple(str(level) for level in order if level in present))
        return cls(formula.terms, codings)

    @classmethod
    def additive(cls, categories: Mapping[str, Sequence[str]]) -> "Design":
        """Rebuild a design of main effects from its `categories`."""
        codings = {name: Coding(tuple(levels)) for name, levels in categories.items()}
        return cls(tuple((name,) for name in codings), codings)

    @property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """The levels of each variable; none for a number."""
        return {name: coding.levels for name, coding in self.codings.items()}

    @property
    def columns(self) -> list[str]:
        """Name the columns of `matrix`."""
        parts = ([self.codings[name].columns(name) for name in term] for term in self.terms)
        return [":".join(names) for part in parts for names in product(*part)]

    def encode(self, name: str, values: np.ndarray) -> np.ndarray:
        """Give the (..., columns) regressors of one variable."""
        return self.codings[name].encode(name, values)

    def matrix(self, table: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Give (*shape, columns) regressors, without an intercept, of these or other subjects."""
        codes = {name: self.encode(name, table[name]) for name in self.codings}
        parts = [interact(codes[name] for name in term) for term in self.terms]
        return np.concatenate([np.empty((*shape, 0)), *parts], axis=-1)


def interact(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Multiply out some (..., columns) regressors. The last one's columns change fastest."""

    def pair(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        both = first[..., :, None] * second[..., None, :]
        return both.reshape(*both.shape[:-2], first.shape[-1] * second.shape[-1])

    return reduce(pair, parts)


def levels_of(values: Any) -> list[Any]:
    """List the distinct known values: numbers by size, even as text; else in natural order."""
    levels = pd.Series(list(values), dtype=object).dropna().drop_duplicates().tolist()
    if any(isinstance(level, str) for level in levels):
        levels.sort(key=lambda level: natural_key(str(level)))
        are_numbers = all(re.fullmatch(r"[-+]?\d*\.?\d+", str(level)) for level in levels)
        return sorted(levels, key=float) if are_numbers else levels
    return sorted(levels)


def _learn_spline(name: str, values: np.ndarray, basis: str, df: int) -> dict[str, Any]:
    if values.dtype.kind != "f" or len(set(values)) <= df:
        raise BadDataError(
            f"{basis}({name}, df={df}) needs a column of numbers with more than {df} distinct "
            "values. Lower df, or use the column as it is."
        )
    spline, state = {"basis": basis, "df": df}, dict[str, Any]()
    _spline(values, spline, state)
    return spline | {"state": {key: np.asarray(value).tolist() for key, value in state.items()}}


def _spline(values: np.ndarray, spline: Mapping[str, Any], state: dict[str, Any]) -> np.ndarray:
    """Evaluate a basis that leaves out the constant. An empty ``state`` is given the knots."""
    from formulaic.transforms import TRANSFORMS

    settings = {"constraints": "center"} if spline["basis"] == "cr" else {}
    if "constraints" in state:
        state["constraints"] = np.array(state["constraints"])
    transform: Any = TRANSFORMS[spline["basis"]]
    basis = transform(values, df=spline["df"], extrapolation="extend", _state=state, **settings)
    return np.column_stack(list(basis.values()))
