"""Contrasts as users write them. The text is parsed, and never run."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from bids_spatial.entities import as_label, some
from bids_spatial.errors import BadDataError, UsageError, quoted

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_OPERATORS = "+-*/()"
_QUOTES = "`'\""
_MAX_DEPTH = 50  # of brackets, well within Python's recursion limit


@dataclass(frozen=True)
class _Named:
    name: str

    @property
    def label(self) -> str:
        """The value of the ``contrast`` entity."""
        return as_label(self.name)


@dataclass(frozen=True)
class Contrast(_Named):
    """Weights, none of them zero, on columns of a design by name."""

    weights: Mapping[str, float]

    @property
    def columns(self) -> set[str]:
        """The names that it needs."""
        return set(self.weights)

    def __str__(self) -> str:
        return f"{self.label} = {_terms(self.weights)}"


@dataclass(frozen=True)
class FContrast(_Named):
    """An F test that every one of several ``rows`` of weights is zero."""

    rows: tuple[Mapping[str, float], ...]

    @property
    def columns(self) -> set[str]:
        """The names that it needs."""
        return {name for row in self.rows for name in row}

    def __str__(self) -> str:
        return f"{self.label} = F({'; '.join(map(_terms, self.rows))})"


AnyContrast = Contrast | FContrast


def _terms(weights: Mapping[str, float]) -> str:
    return " ".join(f"{weight:+g}*{column}" for column, weight in weights.items())


class UnknownConditionError(BadDataError):
    """A contrast names something that the design lacks."""


def split_request(request: str) -> tuple[str, str]:
    """Split ``NAME=EXPR``. An expression alone is named after itself."""
    name, equals, expression = request.partition("=")
    if not equals or any(quote in name for quote in _QUOTES):
        return request.replace(" - ", " minus ").replace(" + ", " plus "), request
    return name.strip(), expression


def request_label(request: str, existing: Collection[str] = ()) -> str:
    """Give the ``contrast`` entity of a ``--contrast``, which may name an ``existing`` one."""
    return request if request in existing else as_label(split_request(request)[0])


def parse_f_contrast(request: str, columns: Collection[str]) -> FContrast:
    """Read ``NAME=ROW; ROW; ...``, with rows as in `parse_contrast`."""
    name, expression = split_request(unicodedata.normalize("NFC", request))
    if expression == unicodedata.normalize("NFC", request):
        name += " F"  # the t contrast of a single condition has its name
    rows = [row for row in re.findall(r"(?:`[^`]*`|[^;])+", expression) if row.strip()] or [""]
    where = f"--f-contrast {quoted(request)}"
    return FContrast(name, tuple(_weights(row, columns, where) for row in rows))


def parse_contrast(request: str, columns: Collection[str]) -> Contrast:
    """Read ``NAME=EXPR``: sums and differences of columns, times or over numbers.

    The longest column name that fits is taken, so ``go - no-go`` needs no quotes. Any name may
    be put in quotes or backticks. A bare number before ``*`` or after ``/`` is a number, even
    if a condition has that name.
    """
    name, expression = split_request(unicodedata.normalize("NFC", request))
    return Contrast(name, _weights(expression, columns, f"--contrast {quoted(request)}"))


def _weights(expression: str, columns: Collection[str], where: str) -> dict[str, float]:
    try:
        return _Parser(list(_tokens(expression, columns))).parse()
    except _Unknown as error:
        raise UnknownConditionError(
            f"{where} names {quoted(str(error))}, which is not a condition. "
            f"The conditions are: {some(columns, 50) or 'none'}."
        ) from None
    except _Malformed as error:
        raise UsageError(
            f"{where}: {error}. Write it as in 'name=(a + b)/2 - `go left`'."
        ) from None


def check_labels(names: Iterable[str]) -> None:
    """Refuse contrasts whose files would have no label, or the same one on some file system."""
    seen: dict[str, str] = {}
    fix = "Name each contrast with letters and digits of its own: --contrast 'NAME=EXPR'."
    for name in names:
        label = as_label(name)
        if not label or len(label) > 100:
            raise BadDataError(
                f"The contrast {quoted(name)} gives no usable label for files. {fix}"
            )
        if label.lower() in seen:
            raise BadDataError(
                f"The contrasts {quoted(seen[label.lower()])} and {quoted(name)} collide: both "
                f"would be written as contrast-{label}. {fix}"
            )
        seen[label.lower()] = name


class _Malformed(Exception):
    pass


class _Unknown(Exception):
    pass


@dataclass(frozen=True)
class _Value:
    """A piece of an expression, read as a number and as weights, where it can be."""

    number: float | None
    weights: Mapping[str, float] | None
    is_literal: bool = False

    def scaled(self, factor: float) -> "_Value":
        return _Value(
            None if self.number is None else factor * self.number,
            self.weights and {name: factor * weight for name, weight in self.weights.items()},
            self.is_literal,
        )


def _tokens(text: str, columns: Collection[str]) -> Iterator[str | _Value]:
    longest_first = sorted(filter(None, columns), key=len, reverse=True)
    after_value = False
    while text := text.lstrip():
        name = next((name for name in longest_first if _starts_with(text, name)), "")
        match = _NUMBER.match(text)
        number = match[0] if match and _starts_with(text, match[0]) else ""
        token: str | _Value
        if text[0] in "\u2212" + _OPERATORS and (after_value or not name):
            token, length = text[0].replace("\u2212", "-"), 1
        elif name or number:
            length = max(len(name), len(number))
            value = float(number) if len(number) == length else None
            token = _Value(value, {name: 1.0} if len(name) == length else None, True)
        elif text[0] in _QUOTES:
            name, closed, _ = text[1:].partition(text[0])
            if not closed:
                raise _Malformed("a quotation mark is not closed")
            if name not in columns:
                raise _Unknown(name)
            token, length = _Value(None, {name: 1.0}), len(name) + 2
        else:
            raise _Unknown(re.split(r"[+\-*/()]", text)[0].strip())
        after_value = isinstance(token, _Value) or token == ")"
        text = text[length:]
        yield token


def _starts_with(text: str, word: str) -> bool:
    """Whether the text starts with the word, followed by an operator or nothing."""
    return text.startswith(word) and text[len(word) :].lstrip()[:1] in "\u2212" + _OPERATORS


class _Parser:
    def __init__(self, tokens: list[str | _Value]) -> None:
        self._tokens = tokens[::-1]

    def parse(self) -> dict[str, float]:
        value = self._sum(0)
        if self._tokens:
            raise _Malformed("an operator or a bracket is missing or misplaced")
        if value.weights is None:
            raise _Malformed("it names no condition")
        if not all(map(math.isfinite, value.weights.values())):
            raise _Malformed("a weight is too large")
        if not any(value.weights.values()):
            raise _Malformed("all its weights are zero")
        return {name: weight for name, weight in value.weights.items() if weight}

    def _take(self, *operators: str) -> str | _Value | None:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in operators else None

    def _sum(self, depth: int) -> _Value:
        total = self._product(depth)
        while operator := self._take("+", "-"):
            total = _add(total, self._product(depth).scaled(1 if operator == "+" else -1))
        return total

    def _product(self, depth: int) -> _Value:
        value = self._factor(depth)
        while operator := self._take("*", "/"):
            other = self._factor(depth)
            if operator == "/":
                if not other.number:
                    raise _Malformed("only a number other than zero can be divided by")
                other = _Value(1 / other.number, None)
            value = _multiply(value, other)
        return value

    def _factor(self, depth: int) -> _Value:
        if depth > _MAX_DEPTH:
            raise _Malformed("it is nested too deeply")
        if sign := self._take("+", "-"):
            return self._factor(depth + 1).scaled(1 if sign == "+" else -1)
        if self._take("("):
            value = self._sum(depth + 1)
            if not self._take(")"):
                raise _Malformed("a bracket is not closed")
            return value
        token = self._tokens.pop() if self._tokens else None
        if not isinstance(token, _Value):
            raise _Malformed("a condition or a number is missing")
        return token


def _add(left: _Value, right: _Value) -> _Value:
    number = None if left.number is None or right.number is None else left.number + right.number
    if left.weights is None or right.weights is None:
        if number is None:
            raise _Malformed("a number cannot be added to a condition")
        return _Value(number, None)
    names = {**left.weights, **right.weights}
    return _Value(number, {n: left.weights.get(n, 0) + right.weights.get(n, 0) for n in names})


def _multiply(left: _Value, right: _Value) -> _Value:
    readings = [
        other.scaled(factor.number)
        for factor, other in ((left, right), (right, left))
        if factor.number is not None
    ]
    if not readings:
        raise _Malformed("two conditions cannot be multiplied")
    weighted = [reading for reading in readings if reading.weights is not None]
    if len(weighted) > 1 and not left.is_literal:
        raise _Malformed("it is unclear which numbers are conditions, so put those in backticks")
    chosen = (weighted or readings)[0]
    return _Value(chosen.number, chosen.weights)
