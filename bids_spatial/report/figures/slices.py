"""Slices and projections of a map, on its own grid and with left on the left."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from bids_spatial.derivatives.formats import load_image
from bids_spatial.entities import parse_name
from bids_spatial.geometry.anatomy import in_mni_space
from bids_spatial.geometry.grid import Grid
from bids_spatial.report.figures.drawing import GREY, WIDTH
from bids_spatial.report.figures.scales import Key, Scale
from bids_spatial.report.figures.sheet import Panel, Sheet
from bids_spatial.report.figures.underlay import Layer, Plane, mni_template

_CUTS = 4
_THIN = 4  # voxels; a slab this thin is cut along its own plane
_TITLE, _LABEL, _SIDE = 0.31, 0.17, 0.07  # inches
_PIXEL = 1.6  # mm; coarser voxels are divided, so that the anatomy under them stays sharp
_DROPOUT = 0.5  # of the median signal; at half the signal, an effect has about half the z

_Tile = tuple[str, int, np.ndarray]
"""A label, the axis that is looked along, and (rows, columns, 3) colours."""


@dataclass(frozen=True, eq=False)
class Brain:
    """The grid that a set of maps is drawn on: turned to RAS, and cropped to the mask.

    Attributes
    ----------
    underlay : what shows where a map has no colour
    dropout : (x, y, z) bool, where the mask holds little signal
    axis, cuts : the axis that slices are taken along, and their indices
    """

    mask: np.ndarray
    underlay: Layer
    dropout: np.ndarray
    affine: np.ndarray
    box: tuple[slice, ...]
    axis: int
    cuts: tuple[int, ...] = ()
    oriented: bool = True
    lesion: Layer | None = None

    @classmethod
    def load(
        cls,
        mask: Path,
        background: Path | None = None,
        *,
        is_signal: bool = False,
        anatomy: Path | None = None,
        lesion: Path | None = None,
    ) -> "Brain":
        """Take the nonzero voxels of ``mask``, which is a volume or a CIFTI file.

        The underlay is the subject's ``anatomy``, or else the MNI template, the ``background`` or
        plain grey. A background that ``is_signal``, a mean BOLD image, also shows dropout.
        """
        volume, whole = _load_upright(mask)
        affine, oriented = whole.affine.copy(), whole.oriented
        inside = volume != 0 if volume.any() else np.ones(volume.shape, bool)
        underlay, dropout = Layer(np.float32(0.85) * inside, whole), np.zeros_like(inside)
        if background and (image := _load_upright(background)[0]).shape == volume.shape:
            name = "the mean BOLD image" if is_signal else "the size of the subjects' values"
            underlay = Layer.grey(np.abs(image), whole, name)
            dropout = is_signal & inside & (image < _DROPOUT * np.median(image[inside]))
        if anatomy:
            underlay = Layer.grey(*load_image(anatomy), "the subject's anatomical image")
        elif in_mni_space(parse_name(mask.name)[0].get("space"), whole):
            underlay = mni_template()
        box = tuple(slice(at.min(), at.max() + 1) for at in np.nonzero(inside))
        affine[:3, 3] = apply_affine(affine, [part.start for part in box])
        shape = inside[box].shape
        axis = 2 - int(np.argmin(shape[::-1])) if min(shape) <= _THIN else 2
        outline = Layer(*load_image(lesion)) if lesion else None
        brain = cls(inside[box], underlay, dropout[box], affine, box, axis, (), oriented, outline)
        return brain.through(())

    def ends(self, axis: int) -> str:
        """Give the letters for the two sides of a view along ``axis``."""
        return ("PA" if axis == 0 else "LR") if self.oriented else "??"

    @property
    def is_thin(self) -> bool:
        """Whether the maps are one slice, or a few."""
        return min(self.mask.shape) <= _THIN

    def read(self, path: Path) -> np.ndarray:
        """Read a map of the same grid, with NaN outside the mask."""
        return np.where(self.mask, _load_upright(path)[0][self.box].astype(np.float32), np.nan)

    def through(self, peaks: Iterable[np.ndarray]) -> "Brain":
        """Cut through the first few ``peaks``, in mm, and spread the other slices evenly."""
        areas = np.moveaxis(self.mask, self.axis, 0).sum(axis=(1, 2))
        filled = np.flatnonzero(areas)
        inverse = np.linalg.inv(self.affine)
        wanted = [round(apply_affine(inverse, peak)[self.axis]) for peak in peaks]
        even = np.searchsorted(np.cumsum(areas), np.array([0.4, 0.65, 0.15, 0.88]) * areas.sum())
        cuts: list[int] = []
        for gap, candidates in ((len(filled) / 10, [*wanted, *even]), (1, [*even, *filled])):
            for cut in candidates:
                if len(cuts) < _CUTS and all(abs(cut - other) >= gap for other in cuts):
                    cuts.append(int(np.clip(cut, filled[0], filled[-1])))
        return replace(self, cuts=tuple(sorted(cuts)))

    def peak(self, volume: np.ndarray) -> np.ndarray:
        """Give the place in mm of the value farthest from zero."""
        flat = np.argmax(np.abs(np.nan_to_num(volume)))
        return apply_affine(self.affine, np.unravel_index(flat, volume.shape))

    def centre(self, where: np.ndarray) -> np.ndarray:
        """Give the middle of some voxels, in mm."""
        return apply_affine(self.affine, np.median(np.argwhere(where), axis=0))

    def plain(self) -> "Brain":
        """The same with a pale, even backdrop."""
        return replace(self, underlay=Layer.of(self.mask.astype(np.float32), self.affine))

    def slices(self, title: str, volume: np.ndarray, scale: Scale | Key) -> Panel:
        """Draw a map's slices. The backdrop shows where it is NaN."""
        tiles = []
        for cut in self.cuts:
            centre = (np.array(self.mask.shape) - 1) / 2
            centre[self.axis] = cut
            place = apply_affine(self.affine, centre)[self.axis]
            picture = self.paint_cut(volume, cut, scale)
            tiles.append((f"{'xyz'[self.axis]} = {round(place)} mm", self.axis, picture))
        return Panel(self._lay_out(title, tiles, scale)[0], f"Slices: {title}")

    def projections(self, title: str, volume: np.ndarray, scale: Scale | Key) -> Panel:
        """Draw the value farthest from zero along each line of sight, so that none is missed."""
        sheet, _ = self._lay_out(title, self.project(volume, scale), scale)
        return Panel(sheet, f"Projections: {title}")

    def outlines(
        self, title: str, scale: Scale, places: np.ndarray
    ) -> tuple[Sheet, list[np.ndarray]]:
        """Draw the empty views, and say where (points, 3) ``places`` in mm lie in each."""
        tiles = self.project(np.full(self.mask.shape, np.nan), scale)
        sheet, frames = self._lay_out(title, tiles, scale)
        shares = (apply_affine(np.linalg.inv(self.affine), places) + 0.5) / self.mask.shape
        return sheet, [
            corner + size * np.delete(shares, axis, axis=1)
            for (_, axis, _), (corner, size) in zip(tiles, frames, strict=True)
        ]

    def paint_cut(self, volume: np.ndarray, cut: int, scale: Scale | Key) -> np.ndarray:
        """Give the (rows, columns, 3) colours of one cut."""
        parts = np.clip(np.round(voxel_sizes(self.affine) / _PIXEL), 1, 6)
        steps, first = 1 / parts, 0.5 / parts - 0.5
        steps[self.axis], first[self.axis] = 1, cut
        plane = Plane.of(
            self.affine @ from_matvec(np.diag(steps), first), volume.shape * parts, self.axis
        )
        shade = self.underlay.shades(plane)
        inside, values = (Layer.of(each, self.affine).on(plane) for each in (self.mask, volume))
        # Light enough for dark colours, and lighter still where nothing was analysed.
        shade = np.where(inside, np.minimum(0.3 + 0.66 * shade, 0.93), 0.72 + 0.28 * shade)
        return _overlay(values, shade, scale)

    def project(self, volume: np.ndarray, scale: Scale | Key) -> list[_Tile]:
        """Give the views of `projections`."""
        strength = np.nan_to_num(np.abs(volume), nan=-1)
        tiles = []
        for axis, view in enumerate(("from the side", "from behind", "from above")):
            deepest = np.expand_dims(strength.argmax(axis), axis)
            values = np.take_along_axis(volume, deepest, axis).squeeze(axis)
            outline = np.where(self.mask.any(axis), 0.88, 1.0)
            tiles.append((view, axis, _overlay(values, outline, scale)))
        return [tiles[self.axis]] if self.is_thin else tiles

    def _lay_out(
        self, title: str, tiles: Sequence[_Tile], scale: Scale | Key
    ) -> tuple[Sheet, list[np.ndarray]]:
        """Lay out the tiles, and give the lower left corner and the size of each, in inches."""
        extent = self.mask.shape * voxel_sizes(self.affine)
        sizes = np.array([np.delete(extent, axis) for _, axis, _ in tiles])
        columns = min(len(tiles), 2)
        cell = WIDTH / columns
        sizes *= min((cell - 2 * _SIDE) / sizes[:, 0].max(), 2.4 / sizes[:, 1].max())
        row = sizes[:, 1].max() + _LABEL + 0.12
        height = _TITLE + row * -(-len(tiles) // columns) + scale.height
        sheet, frames = Sheet(title, height), []
        for position, ((label, axis, picture), size) in enumerate(zip(tiles, sizes, strict=True)):
            foot = height - _TITLE - row * (position // columns + 1)
            x, y = cell * (position % columns + 0.5), foot + _LABEL + sizes[:, 1].max() / 2
            frames.append(np.array([(x, y) - size / 2, size]))
            sheet.picture(picture, *frames[-1])
            sheet.text(x, foot + 0.04, label, GREY)
            across = max(0.44 * size[0], 0.1)
            for letter, side in zip(self.ends(axis), (-1, 1), strict=True):
                sheet.text(x + side * across, y + size[1] / 2 + 0.02, letter, GREY)
        scale.explain(sheet)
        return sheet, frames


def only(volume: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Let the backdrop show elsewhere."""
    return np.where(where, volume, np.nan)


def _overlay(values: np.ndarray, shade: np.ndarray, scale: Scale | Key) -> np.ndarray:
    colours = np.where(np.isnan(values)[..., None], shade[..., None], scale.paint(values))
    return np.rot90(colours)


def _load_upright(path: Path) -> tuple[np.ndarray, Grid]:
    volume, grid = load_image(path)
    upright = grid.canonical()
    return grid.resample(volume, upright), upright
