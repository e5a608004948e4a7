"""Two axes on a `Sheet`, and marks that are placed by their values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from bids_spatial.report.figures.drawing import COLOURS, GREY, INK, WIDTH, shorten
from bids_spatial.report.figures.sheet import Panel, Sheet, box

_MARGIN = 0.05  # of the values' range, at either end
_FOOT, _HEAD, _TICK = 0.45, 0.45, 0.05  # inches
_MAX_POINTS = 1500  # of a line; more than this cannot be told apart
_LINE = "\N{BOX DRAWINGS HEAVY HORIZONTAL}" * 2
_KEY_CHARACTERS = 52  # that fit across a panel


@dataclass(eq=False)
class Axis:
    """One axis. ``limits`` and ``names`` of the positions 0, 1 ... replace automatic ones.

    Attributes
    ----------
    whole : tick only whole numbers
    from_zero : leave no margin beyond zero, where bars stand
    """

    label: str
    limits: tuple[float, float] | None = None
    names: Sequence[str] = ()
    whole: bool = False
    from_zero: bool = False
    values: list[np.ndarray] = field(default_factory=list)

    def span(self) -> tuple[float, float]:
        """Give the values at the two ends."""
        if self.limits:
            return self.limits
        if self.names:
            return -0.5, len(self.names) - 0.5
        values = np.concatenate([[], *self.values])
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        size = max(abs(low), abs(high))
        margin = _MARGIN * (high - low if high - low > 1e-9 * size else size or 1)
        below, above = (0 if self.from_zero and end == 0 else margin for end in (low, high))
        return low - below, high + (above if low < high else margin)

    def ticks(self) -> dict[float, str]:
        """Give the labelled values."""
        if self.names:
            return dict(enumerate(self.names))
        low, high = sorted(self.span())
        locator = MaxNLocator(4, steps=[1, 2, 5, 10], integer=self.whole)
        values = np.asarray(locator.tick_values(low, high))
        decimals = -int(np.floor(np.log10(1.001 * (values[1] - values[0]))))
        style = f".{max(decimals, 0)}f" if -5 < decimals < 5 else ".5g"
        shown = values[(low <= values) & (values <= high)].round(decimals) + 0
        return {value: _typeset(f"{value:{style}}") for value in shown}


class Chart:
    """A chart with a key under its title. Marks without a colour take the next one.

    ``margins`` are the inches to the left and the right of the plot.
    """

    def __init__(
        self,
        title: str,
        x: str,
        y: str = "",
        *,
        height: float = 2.3,
        margins: tuple[float, float] = (0.62, 0.15),
    ) -> None:
        self.x, self.y = Axis(shorten(x, 44)), Axis(shorten(y, 28))
        self._title, self._sheet, self._colours = title, Sheet(title, height), cycle(COLOURS)
        self._corner = np.array([margins[0], _FOOT])
        self._size = np.array([WIDTH - sum(margins), height - _FOOT - _HEAD])
        self._marks: list[tuple[np.ndarray, Callable[[np.ndarray], None]]] = []
        self._key: list[tuple[str, str, str]] = []

    def name_rows(self, names: Sequence[str]) -> None:
        """Name the positions 0, 1 ... of the y axis, from the top."""
        self.y.names, self.y.limits = names, (len(names) - 0.5, -0.5)

    def line(
        self,
        x: Any,
        y: Any,
        colour: str | None = None,
        width: float = 1,
        label: str | None = None,
        *,
        dots: float = 0,
        dashes: str = "",
        opacity: float = 1,
    ) -> str:
        """Join points, with ``dots`` of that size on them, and give the colour."""
        points, colour = _thinned(_points(x, y)), colour or next(self._colours)
        draw = partial(self._sheet.line, colour=colour, width=width, dashes=dashes, opacity=opacity)
        self._add(points, draw, "- -" if dashes else _LINE, colour, label)
        if dots:
            self.dots(x, y, colour, dots, opacity=opacity)
        return colour

    def dots(
        self, x: Any, y: Any, colour: str, size: float, label: str | None = None, opacity: float = 1
    ) -> None:
        """Mark points."""
        draw = partial(self._sheet.dots, colour=colour, size=size, opacity=opacity)
        self._add(_points(x, y), draw, "\N{BLACK CIRCLE}", colour, label)

    def segments(self, start: tuple, end: tuple, colour: str, width: float = 1) -> None:
        """Draw straight lines from (x, y) values to others."""
        ends = np.stack(np.broadcast_arrays(_points(*start), _points(*end)), axis=1)
        self._add(ends, partial(self._sheet.segments, colour=colour, width=width))

    def area(self, x: Any, y: Any, colour: str, label: str | None = None) -> None:
        """Fill the polygon with these corners."""
        points = _points(x, y)
        draw = partial(self._sheet.area, colour=colour)
        self._add(points[np.isfinite(points).all(axis=1)], draw, "\N{BLACK SQUARE}", colour, label)

    def steps(self, edges: Any, heights: Any, colour: str, label: str | None = None) -> None:
        """Fill a histogram."""
        self.y.from_zero = True
        self.area(np.repeat(edges, 2), np.r_[0, np.repeat(heights, 2), 0], colour, label)

    def rules(
        self,
        colour: str,
        width: float = 0.8,
        label: str | None = None,
        *,
        x: Any = np.nan,
        y: Any = np.nan,
        dashes: str = "",
    ) -> None:
        """Draw lines right across the plot, at some values of ``x`` or else of ``y``."""
        frame = np.array([self._corner, self._corner + self._size])
        along = np.array([np.isnan(x).all(), np.isnan(y).all()])

        def draw(places: np.ndarray) -> None:
            ends = np.where(along, frame, places[:, None])
            self._sheet.segments(ends, colour, width, dashes=dashes)

        self._add(_points(x, y), draw, _LINE, colour, label)

    def annotate(self, x: float, y: float, text: str) -> None:
        """Name a point, on the side that has room."""

        def draw(places: np.ndarray) -> None:
            (across, up), middle = places[0], self._corner[0] + self._size[0] / 2
            anchor = "end" if across > middle else "start"
            self._sheet.text(across, up + 0.06, text, size=7, anchor=anchor)

        self._add(_points(x, y), draw)

    def beside(self, y: float, text: str) -> None:
        """Write in the right margin."""
        left = self._corner[0] + 1.03 * self._size[0]
        self._add(
            _points(np.nan, y),
            lambda places: self._sheet.text(left, places[0, 1] - 0.04, text, anchor="start"),
        )

    def finish(self) -> Panel:
        """Draw everything."""
        low, high = np.transpose([self.x.span(), self.y.span()])

        def place(points: Any) -> np.ndarray:
            return self._corner + (points - low) / (high - low) * self._size

        for points, draw in self._marks:
            draw(place(points))
        sheet, (left, foot), (right, top) = self._sheet, self._corner, self._corner + self._size
        sheet.line(box(self._corner, self._size)[[3, 0, 1]], GREY, 0.6)
        for value, text in self.x.ticks().items():
            x = place([value, 0])[0]
            sheet.line([(x, foot), (x, foot - _TICK)], GREY, 0.6)
            sheet.text(x, foot - 0.18, text, GREY)
        for value, text in self.y.ticks().items():
            y = place([0, value])[1]
            if not self.y.names:
                sheet.line([(left, y), (left - _TICK, y)], GREY, 0.6)
            sheet.text(left - 0.08, y - 0.04, text, INK if self.y.names else GREY, anchor="end")
        sheet.text((left + right) / 2, 0.06, self.x.label, size=8.5)
        sheet.text(0.11, (foot + top) / 2, self.y.label, size=8.5, upright=True)
        self._explain(right, top + 0.06)
        return Panel(sheet, self._title)

    def _add(
        self,
        points: np.ndarray,
        draw: Callable[[np.ndarray], None],
        sign: str = "",
        colour: str = "",
        label: str | None = None,
    ) -> None:
        self._marks.append((points, draw))
        self.x.values.append(points[..., 0].ravel())
        self.y.values.append(points[..., 1].ravel())
        if label:
            self._key.append((sign, colour, label))

    def _explain(self, right: float, foot: float) -> None:
        """Write the key in lines of text, whose spacing the browser works out."""
        lines: list[list[tuple[str, str]]] = [[]]
        for sign, colour, label in self._key:
            entry = [(f"   {sign} ", colour), (label, INK)]
            if sum(len(words) for words, _ in lines[-1] + entry) > _KEY_CHARACTERS:
                lines.append([])
            lines[-1] += entry
        for row, line in enumerate(lines):
            self._sheet.text(right, foot + 0.12 * ((len(lines) > 1) - row), line, anchor="end")


def _typeset(number: str) -> str:
    return re.sub(r"e\+?(-?)0*", r"e\1", number).replace("-", "\N{MINUS SIGN}")


def _points(x: Any, y: Any) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float)))


def _thinned(points: np.ndarray) -> np.ndarray:
    """Keep just the lowest and the highest point of each short stretch of a long series."""
    if len(points) <= _MAX_POINTS or not (np.diff(points[:, 0]) > 0).all():
        return points
    length = -(-2 * len(points) // _MAX_POINTS)
    heights = np.pad(points[:, 1], (0, -len(points) % length), "edge").reshape(-1, length)
    known = np.isfinite(heights)
    extremes = [np.where(known, sign * heights, -np.inf).argmax(axis=1) for sign in (-1, 1)]
    return points[np.unique(length * np.arange(len(heights)) + extremes)]
