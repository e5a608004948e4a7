"""The main figure: large sections through clusters, on anatomy.

What fell short of the threshold fades out instead of vanishing (Allen et al., 2012).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgb
from nibabel.affines import from_matvec, voxel_sizes

from bids_spatial.geometry.brainordinates import VOXELS
from bids_spatial.report.figures.drawing import GREEN, GREY, WIDTH
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.sheet import Panel, Sheet, box
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.surfaces import SurfaceBrain
from bids_spatial.report.figures.underlay import Layer, Plane, bounds

# Both ends are light, so that they stand out from grey tissue.
_STOPS = {0: "#9ff3ff", 0.22: "#1f8fff", 0.499: "#1238c9", 0.501: "#c4140f", 0.78: "#ff7a00"}
HOT_AND_COLD = LinearSegmentedColormap.from_list("hot and cold", [*_STOPS.items(), (1, "#fff23d")])
_LESION, _DROPOUT = "#e600e6", "signal dropout"
_PIXELS = 190  # along the longest side
_MAX_FAINT_OPACITY = 0.55
_MAX_HEIGHT, _TITLE, _FOOT = 2.75, 0.26, 0.2  # inches
_VIEWS = ("Sagittal", "Coronal", "Axial")


class Cut(NamedTuple):
    """A ``place`` in mm to cut through, and what lies there."""

    title: str
    place: np.ndarray


def sections(
    brain: Brain, values: np.ndarray, result: np.ndarray, scale: Scale, cuts: Sequence[Cut]
) -> Iterator[Panel]:
    """Draw three views through each cut, or the plane of a thin slab, and then the keys.

    ``values`` and the bool ``result`` are volumes that ``brain`` has read.
    """
    strength = np.abs(np.nan_to_num(values))
    # The result is no threshold on these values, so its weaker members set the level.
    level = np.quantile(strength[result], 0.25) if result.any() else scale.high
    faint = _MAX_FAINT_OPACITY * np.minimum(strength / (level or 1), 1) ** 2
    maps = [values, np.where(result, 1, faint), result]
    if isinstance(brain, SurfaceBrain):
        yield from brain.hemispheres(values, maps[1], result, scale)
        if not brain.deep:
            yield next(_keys(brain, scale))
            return
        maps = [np.nan_to_num(brain.in_depth(each)) for each in maps]
        maps[2] = maps[2] > 0
        strongest = Cut("Subcortex", brain.deep.peak(maps[0] * maps[1]))
        cuts = [cut for cut in cuts if brain.part_at(cut.place) == VOXELS] or [strongest]
        brain = brain.deep
    layers = [Layer.of(each, brain.affine) for each in maps]
    frame = np.eye(3)
    if brain.is_thin:
        frame = brain.affine[:3, :3] / voxel_sizes(brain.affine)
    extent = bounds(frame, brain.underlay, Layer.of(brain.mask, brain.affine))
    seen = set()
    for cut in cuts:
        for axis in [brain.axis] if brain.is_thin else (2, 1, 0):
            depth = np.linalg.solve(frame, cut.place)[axis]
            if not brain.is_thin or round(depth) not in seen:
                seen.add(round(depth))
                yield _section(brain, layers, scale, cut, _plane(frame, extent, axis, depth))
    yield from _keys(brain, scale)


def caption(brain: Brain, result: str) -> str:
    """Say how to read the figure."""
    if isinstance(brain, SurfaceBrain):
        deep = " Sections show the subcortex, with left on the left." if brain.deep else ""
        return (
            f"Black outlines enclose {result}; weaker values fade out around them. The cortex is "
            f"inflated, with sulci darker than gyri. Dark grey was not analysed.{deep}"
        )
    sides = "Left is on the left." if brain.oriented else "Left and right are unknown."
    under = f" The underlay is {brain.underlay.name}." if brain.underlay.name else ""
    return (
        f"Black outlines enclose {result}; weaker values fade out around them. Nothing was "
        "analysed beyond the green line, so a lack of colour there says nothing about activation."
        f"{under} {sides}"
    )


def _plane(frame: np.ndarray, extent: np.ndarray, axis: int, depth: float) -> Plane:
    """Cover the (2, 3) extent with square pixels."""
    low, high = extent
    step = (high - low).max() / _PIXELS
    first = low - 1.5 * step
    first[axis] = depth
    shape = np.ceil((high - low) / step + 3.5)
    return Plane.of(from_matvec(step * frame, frame @ first), shape, axis)


def _section(brain: Brain, layers: Sequence[Layer], scale: Scale, cut: Cut, plane: Plane) -> Panel:
    values, opacity, result = (layer.on(plane) for layer in layers)
    inside, dropout = (Layer.of(v, brain.affine).on(plane) for v in (brain.mask, brain.dropout))
    shades, axis = brain.underlay.shades(plane), plane.axis
    shades = np.where(inside, np.minimum(shades, 0.9), 0.45 + 0.55 * shades)[..., None]
    colours = shades + opacity[..., None] * (scale.paint(values) - shades)
    if dropout.any():
        stripes = np.indices(inside.shape).sum(axis=0) % 4 == 0
        colours[dropout & ~result & stripes] = to_rgb(GREEN)

    pixel = min((WIDTH - 0.3) / _PIXELS, _MAX_HEIGHT / inside.shape[1])
    size = pixel * np.array(inside.shape)
    corner = np.array([(WIDTH - size[0]) / 2, _FOOT])
    sheet = Sheet(cut.title, _TITLE + size[1] + _FOOT)
    sheet.picture(np.rot90(colours), corner, size)
    outlines = [(inside, GREEN, 0.7), (result, "black", 0.6)]
    if brain.lesion:
        outlines.append((brain.lesion.on(plane), _LESION, 1.3))
    for region, colour, width in outlines:
        sheet.segments(corner + pixel * _borders(region), colour, width)
    peak = np.linalg.solve(plane.grid.affine, np.append(cut.place, 1))[:3]
    peak = np.clip(np.delete(peak, axis).round(), 0, np.subtract(inside.shape, 1))
    _point_at(sheet, corner, size, pixel * (peak + 0.5))
    depth = f"{'xyz'[axis]} = {round(cut.place[axis])} mm"
    sheet.text(WIDTH / 2, 0.04, depth, GREY)
    for letter, x in zip(brain.ends(axis), (0.06, WIDTH - 0.06), strict=False):
        sheet.text(x, 0.04, letter, bold=True, size=9)
    return Panel(sheet, f"{_VIEWS[axis]} section: {cut.title}")


def _point_at(sheet: Sheet, corner: np.ndarray, size: np.ndarray, peak: np.ndarray) -> None:
    """Draw a cross with a wide gap, which hides nothing of the peak."""
    for axis in (0, 1):
        for start, end in ((0, peak[axis] - 0.22), (peak[axis] + 0.22, size[axis])):
            if end > start:
                ends = np.array([peak, peak])
                ends[:, axis] = start, end
                sheet.line(corner + ends, "#3a4654", 0.35, opacity=0.6)


def _borders(region: np.ndarray) -> np.ndarray:
    """Give the (2 * segments, 2) ends of the straight stretches around a 2-D bool region."""
    stretches = []
    padded = np.pad(region > 0, 1)
    for flipped, image in enumerate((padded, padded.T)):
        edges = image[1:] != image[:-1]
        turns = edges[:, 1:] != edges[:, :-1]
        ends = np.column_stack(np.divmod(np.flatnonzero(turns), turns.shape[1]))
        stretches.append(ends[:, ::-1] if flipped else ends)
    return np.vstack(stretches)


def _keys(brain: Brain, scale: Scale) -> Iterator[Panel]:
    bar = Sheet("", scale.height + 0.05)
    scale.explain(bar)
    yield Panel(bar, f"Colour scale: {scale.label}")
    entries = {"result": "black", "analysed": GREEN}
    if brain.dropout.any():
        entries[_DROPOUT] = GREEN
    if brain.lesion:
        entries["lesion"] = _LESION
    key = Sheet("", scale.height + 0.05)
    for position, (name, colour) in enumerate(entries.items()):
        x, y = 0.25 + 1.5 * (position % 2), 0.33 - 0.22 * (position // 2)
        if name == _DROPOUT:
            stripes = [[(at, y + 0.11), (at + 0.1, y - 0.02)] for at in x + 0.04 * np.arange(4)]
            key.segments(stripes, colour, 0.7)
        else:
            key.line(box((x, y - 0.02), (0.2, 0.13)), colour)
        key.text(x + 0.27, y, name, anchor="start", size=8.5)
    yield Panel(key, "Key")
