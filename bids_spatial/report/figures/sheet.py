"""A panel, written straight to SVG: a report has dozens, and matplotlib needs 50 ms for each."""

import base64
import re
import struct
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

import numpy as np
from isal import isal_zlib

from bids_spatial.report.figures.drawing import INK, WIDTH, shorten

_INCH, _POINT = 360, 5  # in the drawing's units, which are fine enough to be whole numbers
_LAYERS = 6  # marks within one path do not darken each other, so translucent ones get several
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_STYLE = (
    f"text{{font-family:'DejaVu Sans',Arial,sans-serif;fill:{INK};white-space:pre}}"
    "image{image-rendering:crisp-edges;image-rendering:pixelated}"
)


class Sheet:
    """Pictures, labels and shapes under a title.

    Places are inches from the lower left corner; sizes of type, lines and dots are points.
    """

    def __init__(self, title: str, height: float) -> None:
        self.height = height
        self._parts: list[str] = []
        self.text(0.034, height - 0.14, shorten(title, 44), anchor="start", size=9, bold=True)

    def text(
        self,
        x: float,
        y: float,
        text: str | Iterable[tuple[str, str]],
        colour: str = INK,
        *,
        size: float = 8,
        anchor: str = "middle",
        bold: bool = False,
        upright: bool = False,
    ) -> None:
        """Write a label, or stretches of (text, colour), with its ``anchor`` on the baseline."""
        across, down = self._units([x, y]).astype(int)
        spans = "".join(
            f'<tspan style="fill:{own}">{escape(_CONTROL.sub("", words))}</tspan>'
            for words, own in ([(text, colour)] if isinstance(text, str) else text)
        )
        style = ' font-weight="bold"' * bold + f' transform="rotate(-90 {across} {down})"' * upright
        self._parts.append(
            f'<text x="{across}" y="{down}" font-size="{size * _POINT:g}" '
            f'text-anchor="{anchor}"{style}>{spans}</text>'
        )

    def picture(self, colours: np.ndarray, corner: Any, size: Any) -> None:
        """Stretch (rows, columns, 3) colours from 0 to 1, the first row on top, over a box."""
        (left, top), (width, height) = self._units(np.add(corner, [0, size[1]])), size
        self._parts.append(
            f'<image x="{left:g}" y="{top:g}" width="{width * _INCH:.1f}" '
            f'height="{height * _INCH:.1f}" preserveAspectRatio="none" '
            f'href="{_data_address("png", _png((255 * colours + 0.5).astype(np.uint8)))}"/>'
        )

    def line(
        self, points: Any, colour: str, width: float = 1, *, dashes: str = "", opacity: float = 1
    ) -> None:
        """Join (points, 2) places; one that is not finite breaks the line.

        ``dashes`` is "dashed" or "dotted".
        """
        lengths = {"": (), "dashed": (2.7, 2.6), "dotted": (0.01, 2.6)}[dashes]
        pattern = " ".join(f"{length * width * _POINT:g}" for length in lengths) or "none"
        self._stroke(self._outline(points), colour, width, opacity, "square", pattern)

    def segments(self, ends: Any, colour: str, width: float = 1, **style: Any) -> None:
        """Draw (segments, 2, 2) straight lines."""
        ends = np.reshape(ends, (-1, 2, 2))
        broken = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1)
        self.line(broken, colour, width, **style)

    def dots(self, points: Any, colour: str, size: float, opacity: float = 1) -> None:
        """Mark (points, 2) places."""
        units = self._units(points).reshape(-1, 2)
        places = units[np.isfinite(units).all(axis=1)].astype(int).tolist()
        layers = _LAYERS if opacity < 1 else 1
        for layer in range(layers):
            outline = "".join(dict.fromkeys(f"M{x} {y}h0" for x, y in places[layer::layers]))
            self._stroke(outline, colour, size, opacity, "round")

    def area(self, points: Any, colour: str) -> None:
        """Fill the polygon of (points, 2) corners."""
        self._parts.append(f'<path d="{self._outline(points)}" fill="{colour}"/>')

    def address(self) -> str:
        """Encode the panel as a data URL. Text stays sharp, and a voxel takes one pixel."""
        width, height = round(WIDTH * _INCH), round(self.height * _INCH)
        svg = (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" '
            f'width="{WIDTH:g}in" height="{self.height:.3f}in" stroke-linejoin="round">'
            f'<style>{_STYLE}</style><rect width="100%" height="100%" fill="#fff"/>'
            f"{''.join(self._parts)}</svg>"
        )
        return _data_address("svg+xml", svg.encode())

    def _units(self, points: Any) -> np.ndarray:
        return np.rint(np.asarray(points, float) * [_INCH, -_INCH] + [0, self.height * _INCH])

    def _outline(self, points: Any) -> str:
        units = self._units(points).reshape(-1, 2)
        known = np.isfinite(units).all(axis=1)
        commands = np.where(np.append(False, known[:-1]), "L", "M")[known].tolist()
        places = units[known].astype(int).tolist()
        return "".join(f"{how}{x} {y}" for how, (x, y) in zip(commands, places, strict=True))

    def _stroke(
        self,
        outline: str,
        colour: str,
        width: float,
        opacity: float,
        cap: str,
        dashes: str = "none",
    ) -> None:
        if outline:
            self._parts.append(
                f'<path d="{outline}" fill="none" stroke="{colour}" opacity="{opacity:g}" '
                f'stroke-width="{width * _POINT:g}" stroke-linecap="{cap}" '
                f'stroke-dasharray="{dashes}"/>'
            )


def box(corner: Any, size: Any) -> np.ndarray:
    """Give the closed (5, 2) outline of a rectangle."""
    return np.add(corner, np.multiply(size, [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]))


def _png(pixels: np.ndarray) -> bytes:
    """Encode (rows, columns, 3), unfiltered: a sixth larger than by Pillow, in far less time."""
    rows, columns, _ = pixels.shape
    lines = np.zeros((rows, 1 + 3 * columns), np.uint8)
    lines[:, 1:] = pixels.reshape(rows, -1)
    header = b"IHDR" + struct.pack(">IIBBBBB", columns, rows, 8, 2, 0, 0, 0)
    chunks = header, b"IDAT" + isal_zlib.compress(lines.tobytes(), 2), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", isal_zlib.crc32(chunk))
        for chunk in chunks
    )


def _data_address(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


class Panel(NamedTuple):
    """One picture, with the words that stand in for it."""

    sheet: Sheet
    description: str
