"""A slice viewer, as a document that needs nothing from outside."""

import base64

import numpy as np
from isal import igzip
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from bids_spatial.derivatives.formats import plain
from bids_spatial.geometry.grid import Grid
from bids_spatial.report.figures.scales import Scale
from bids_spatial.report.figures.slices import Brain
from bids_spatial.report.figures.surfaces import SurfaceBrain
from bids_spatial.report.figures.underlay import Layer, bounds
from bids_spatial.report.templates import template
from bids_spatial.report.words import number

CAPTION = "Click or drag to move through the volume; the slider fades the map."

_MAX_VOXELS = 600_000
_LEVELS = 255  # of the colour scale, so that a voxel takes one byte


def viewer(brain: Brain, volume: np.ndarray, scale: Scale) -> str:
    """Give the viewer's HTML, with its cross on the map's peak. A surface has none."""
    if isinstance(brain, SurfaceBrain):
        return ""
    affine, start = brain.affine, brain.peak(volume)
    underlay = brain.underlay
    if brain.is_thin:  # resampling would shred a tilted slice
        shades = underlay.grid.sample_on(underlay.values, Layer.of(volume, affine).grid)
        index = apply_affine(np.linalg.inv(affine), start)
        sizes = voxel_sizes(affine)
        affine = from_matvec(np.diag(sizes), start - sizes * index)
        underlay = Layer.of(shades, affine)
    cubes = _cubes(bounds(np.eye(3), underlay, Layer.of(brain.mask, affine)), underlay.grid)
    shares = np.clip((volume - scale.low) / (scale.high - scale.low), 0, 1)
    mapped = Layer.of(np.nan_to_num(1.5 + (_LEVELS - 1) * shares).astype(np.uint8), affine)
    shades, levels = (each.grid.sample_on(each.values, cubes) for each in (underlay, mapped))
    # Few grey levels keep the document small.
    greys = np.where(shades > 0, 38 + 8.5 * np.round(24 * shades * np.sqrt(shades)), 255)
    voxels = igzip.compress(greys.astype(np.uint8).tobytes() + levels.tobytes(), 3, mtime=0)
    colours = 255 * scale.paint(np.linspace(scale.low, scale.high, _LEVELS))
    cross = apply_affine(np.linalg.inv(cubes.affine), start).round()
    data = {
        "shape": cubes.shape,
        "origin": cubes.affine[:3, 3],
        "step": cubes.voxel_size[0],
        "start": cross.astype(int),
        "low": scale.low,
        "high": scale.high,
        "colours": colours.round().astype(int),
        "oriented": brain.oriented,
        "voxels": base64.b64encode(voxels).decode(),
    }
    ends = {"low": number(scale.low), "high": number(scale.high)}
    return template("viewer.html").render(data=plain(data), **ends)


def _cubes(corners: np.ndarray, grid: Grid) -> Grid:
    """Cover some corners with upright cubic voxels, which the viewer needs, and not too many."""
    span = np.ptp(corners, axis=0)
    size = min(grid.voxel_size)
    size = max(size, ((span + 0.08 * span.max()).prod() / _MAX_VOXELS) ** (1 / 3))
    margin = 1 + round(0.04 * span.max() / size)  # room for the letters
    x, y, z = (span / size).round().astype(int) + 2 * margin
    return Grid(
        (x, y, z), from_matvec(size * np.eye(3), corners.min(axis=0) - (margin - 0.5) * size)
    )
