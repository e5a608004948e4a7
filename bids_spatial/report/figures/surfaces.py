"""Maps on a surface: inflated hemispheres, beside slices of any subcortical voxels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from bids_spatial.entities import parse_name, surface_format
from bids_spatial.geometry.brainordinates import VOXELS, Brainordinates
from bids_spatial.geometry.surface import Surface
from bids_spatial.report.figures.cortex import view
from bids_spatial.report.figures.drawing import GREY, WIDTH
from bids_spatial.report.figures.scales import Key, Scale
from bids_spatial.report.figures.sheet import Panel, Sheet
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.underlay import Layer, mni_template
from bids_spatial.surface_io.files import open_surface

_TITLE, _LABEL, _GAP = 0.28, 0.17, 0.06  # inches
_SMALL, _LARGE = 150, 330  # pixels along a hemisphere
_UNANALYSED = 0.45  # the grey of the medial wall, and of whatever else has no data
_SIDES = ("left", "right")
_VIEWS = {"lateral": _SIDES, "medial": _SIDES[::-1], "dorsal": ("above",) * 2}
_VIEWS["ventral"] = ("below",) * 2

_Tile = tuple[str, np.ndarray, float]
"""A label, (rows, columns, 3) colours, and the picture's height over its width."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SurfaceBrain(Brain):
    """A `Brain` whose ``mask`` and maps are (elements,) arrays. ``deep`` draws its voxels."""

    grid: Brainordinates
    places: np.ndarray
    deep: Brain | None

    @classmethod
    def open(cls, mask: Path) -> "SurfaceBrain":
        """Take the nonzero elements of a map, and the meshes that it was made on."""
        values, grid = _read(mask)
        inside, deep = values != 0 if values.any() else np.ones(grid.shape, bool), None
        if inside[grid.part == VOXELS].any():
            deep = Brain.load(mask)
            if parse_name(mask.name)[0].get("space") == "fsLR":  # whose voxels are in MNI space
                deep = replace(deep, underlay=mni_template())
        places = Surface(np.ones(grid.shape, bool), grid).coordinates
        nothing = Layer.of(np.zeros((1, 1, 1)), np.eye(4))
        return cls(
            inside, nothing, inside & False, np.eye(4), (), 2, grid=grid, places=places, deep=deep
        )

    @property
    def is_thin(self) -> bool:
        return False

    def read(self, path: Path) -> np.ndarray:
        values, own = _read(path)
        return np.where(self.mask, own.resample(values, self.grid), np.nan)

    def through(self, peaks: Iterable[np.ndarray]) -> "SurfaceBrain":
        deep = [peak for peak in peaks if self.part_at(peak) == VOXELS]
        return replace(self, deep=self.deep and self.deep.through(deep))

    def peak(self, volume: np.ndarray) -> np.ndarray:
        return self.places[np.argmax(np.abs(np.nan_to_num(volume)))]

    def centre(self, where: np.ndarray) -> np.ndarray:
        return np.median(self.places[where], axis=0)

    def plain(self) -> "SurfaceBrain":
        return replace(self, deep=self.deep and self.deep.plain())

    def slices(self, title: str, volume: np.ndarray, scale: Scale | Key) -> Panel:
        """Draw both hemispheres from the side and from the midline, over slices of the voxels."""
        rows = self._views(("lateral", "medial"), scale.paint(volume), ~np.isnan(volume))
        if self.deep:
            rows.append(self._deep_slices(volume, scale))
        return Panel(_lay_out(title, rows, scale), f"Inflated surfaces: {title}")

    def projections(self, title: str, volume: np.ndarray, scale: Scale | Key) -> Panel:
        """Draw the hemispheres from all four sides, and the voxels' strongest values."""
        rows = self._views(_VIEWS, scale.paint(volume), ~np.isnan(volume))
        if deep := self.deep:
            extent = deep.mask.shape * voxel_sizes(deep.affine)
            tiles = deep.project(self.in_depth(volume), scale)
            rows.append([(name, tile, _aspect(extent, axis)) for name, axis, tile in tiles])
        return Panel(_lay_out(title, rows, scale), f"All sides: {title}")

    def outlines(
        self, title: str, scale: Scale, places: np.ndarray
    ) -> tuple[Sheet, list[np.ndarray]]:
        """Draw the empty views of a volume that holds the folded surfaces."""
        step, corner = 4.0, self.places.min(axis=0)
        cells = np.rint((self.places - corner) / step).astype(int)
        mask = np.zeros(cells.max(axis=0) + 1, bool)
        mask[tuple(cells.T)] = True
        affine = np.diag([step, step, step, 1])
        affine[:3, 3] = corner
        return Brain(mask, self.underlay, mask, affine, (), 2).outlines(title, scale, places)

    def hemispheres(
        self, values: np.ndarray, opacity: np.ndarray, result: np.ndarray, scale: Scale
    ) -> Iterator[Panel]:
        """Draw each hemisphere large, with a black line around the bool ``result``."""
        colours = scale.paint(values)
        for side in np.flatnonzero(self.grid.vertex_counts).tolist():
            large, small = (
                [self._tile(side, name, colours, opacity, pixels, result) for name in names]
                for names, pixels in ((("lateral", "medial"), _LARGE), (("dorsal", "ventral"), 200))
            )
            title = f"{_SIDES[side].capitalize()} hemisphere"
            yield Panel(_lay_out(title, [large[:1], large[1:], small], None), title)

    def in_depth(self, values: np.ndarray) -> np.ndarray:
        """Give the voxels' share of a map as ``deep`` would have read it."""
        assert self.deep and self.grid.volume
        volume = self.grid.to_volume(values.astype(np.float32), np.nan)
        return self.grid.volume.resample(volume, self.grid.volume.canonical())[self.deep.box]

    def part_at(self, place: np.ndarray) -> int:
        return self.grid.part[np.linalg.norm(self.places - place, axis=1).argmin()]

    def _views(
        self, names: Iterable[str], colours: np.ndarray, opacity: np.ndarray
    ) -> list[list[_Tile]]:
        sides = np.flatnonzero(self.grid.vertex_counts).tolist()
        return [[self._tile(s, name, colours, opacity, _SMALL) for s in sides] for name in names]

    def _tile(
        self,
        side: int,
        name: str,
        colours: np.ndarray,
        opacity: np.ndarray,
        pixels: int,
        outlined: np.ndarray | None = None,
    ) -> _Tile:
        seen = view(self.grid.mesh(side), _VIEWS[name][side], pixels)
        numbers = np.where(self.mask, np.arange(len(self.mask)), -1)
        element = np.append(self.grid.to_hemisphere(numbers, side, -1), -1)[seen.vertex]
        shown = element >= 0
        grey = np.where(shown | (seen.vertex < 0), seen.grey, _UNANALYSED)[..., None]
        share = (shown * opacity[element])[..., None]
        # Colours are shaded less than the cortex, so that they can be read off the scale.
        light = seen.light[..., None]
        picture = (1 - share) * grey * light + share * colours[element] * (0.6 + 0.4 * light)
        if outlined is not None:
            inside = shown & outlined[element]
            around = np.any([np.roll(inside, s, axis) for s in (-1, 1) for axis in (0, 1)], axis=0)
            picture[around & ~inside] = 0
        return f"{_SIDES[side]} {name}", picture, picture.shape[0] / picture.shape[1]

    def _deep_slices(self, values: np.ndarray, scale: Scale | Key) -> list[_Tile]:
        deep = self.deep
        assert deep
        volume, extent = self.in_depth(values), deep.mask.shape * voxel_sizes(deep.affine)
        return [
            (
                f"{'xyz'[deep.axis]} = {apply_affine(deep.affine, [cut] * 3)[deep.axis]:.0f} mm",
                deep.paint_cut(volume, cut, scale),
                _aspect(extent, deep.axis),
            )
            for cut in deep.cuts
        ]


def open_brain(mask: Path, background: Path | None = None, **underlays: Any) -> Brain:
    """Give what draws the maps of a mask: its surfaces if it has any, or else `Brain.load`."""
    if surface_format(mask.name) and open_surface(mask).grid.has_vertices:
        return SurfaceBrain.open(mask)
    return Brain.load(mask, background, **underlays)


def _read(path: Path) -> tuple[np.ndarray, Brainordinates]:
    contents = open_surface(path)
    return contents.read(np.ones(contents.grid.shape, bool))[0], contents.grid


def _aspect(extent: np.ndarray, axis: int) -> float:
    across, up = np.delete(extent, axis)
    return up / across


def _lay_out(title: str, rows: Sequence[Sequence[_Tile]], scale: Scale | Key | None) -> Sheet:
    """Share each row's width among its tiles."""
    widths = [min(WIDTH / len(row) - _GAP, 1.9 / max(t[2] for t in row)) for row in rows]
    heights = [w * max(t[2] for t in row) + _LABEL for w, row in zip(widths, rows, strict=True)]
    foot = sum(heights) + (scale.height if scale else 0)
    sheet = Sheet(title, _TITLE + foot)
    for row, width, height in zip(rows, widths, heights, strict=True):
        foot -= height
        for position, (label, picture, aspect) in enumerate(row):
            x = WIDTH / len(row) * (position + 0.5)
            sheet.picture(picture, (x - width / 2, foot + _LABEL), (width, width * aspect))
            sheet.text(x, foot + 0.05, label, GREY, size=7.5)
    if scale:
        scale.explain(sheet)
    return sheet
