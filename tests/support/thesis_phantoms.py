"""The simulations of Liu (2016), drawn directly as z maps, and smooth blobs to set beside them.

The thesis simulates time series within a patient's mask. Here the mask is an ellipsoid of the same
size, and a sphere's z follows from its effect, the signal-to-noise ratio and the block design.
A ``scale`` under 1 shrinks the mask, for speed.
"""

import numpy as np
from scipy import fft, ndimage

from bids_spatial.simulate.noise import autoregress
from tests.support.phantoms import Phantom, Shape, distances, ellipsoid

# Centre, effect and radius; then the first corner and the shape of a box that holds the mask.
_TABLE_2_1 = (
    ((20, 40, 10), 10, 2), ((36, 50, 18), 8, 4), ((31, 35, 20), 6, 1),
    ((53, 29, 25), 4, 2), ((40, 40, 30), 2, 4), ((46, 25, 33), 1, 1),
)  # fmt: skip
_BOX_2_1 = (11.5, 13.5, 1.5), (50, 48, 38)
_TABLE_4_1 = (
    ((37, 44, 11), 8, 4), ((26, 34, 12), 2, 6), ((52, 32, 21), 4, 7),
    ((40, 45, 26), 1, 4), ((28, 38, 31), 6, 2), ((41, 38, 40), 10, 1),
)  # fmt: skip
_BOX_4_1 = (14.5, 17.5, 6.5), (48, 42, 38)
_FINE_GRID = np.array([120, 120, 62])
_FINE_PER_COARSE = np.array([3.0, 3.0, 3.45]) / np.array([1.8, 1.8, 2.3])
_DESIGN_NORM = 5.0  # of a centred box-car over 100 scans


def thesis_noise(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Draw unit noise: 30% of its variance is white, and 70% has neighbour correlation 0.75."""
    spatial = rng.standard_normal(shape)
    for axis in range(3):
        autoregress(np.moveaxis(spatial, axis, 0), 0.75)
    return np.sqrt(0.3) * rng.standard_normal(shape) + np.sqrt(0.7) * spatial


def six_spheres(snr: float, scale: float = 1.0) -> np.ndarray:
    """Give the true z map of Table 2.1. The spheres keep their radii at any ``scale``."""
    return _spheres(_TABLE_2_1, _BOX_2_1, snr, scale, radius_scale=1.0)


def smooth_blobs(scale: float = 1.0) -> np.ndarray:
    """Give Gaussian bumps with peaks of z = 3 to 6, at the places of Table 2.1."""
    shape, centres = _layout(_TABLE_2_1, _BOX_2_1, scale)
    bumps = zip(centres, (6, 5, 4, -4, 3, 3), (1.5, 2.5, 1.5, 2, 2.5, 1.5), strict=True)
    truth = np.zeros(shape)
    for centre, peak, sd in bumps:
        truth += peak * np.exp(-(distances(shape, centre) ** 2) / (2 * sd**2))
    return truth


def correlated_pair(seed: int, correlation: float, noise_variance: float) -> Phantom:
    """Section 3.3.2: two (2, 50, 50, 1) maps from a proper CAR model, plus white noise."""
    rng = np.random.default_rng(seed)
    # Cosines make D - W diagonal. The small ridge, 0.001 D, takes the inner degree of 4 throughout.
    waves = 2 - 2 * np.cos(np.pi * np.arange(50) / 50)
    sd = np.sqrt(4 / (0.999 * np.add.outer(waves, waves) + 0.004))
    first, second = fft.idctn(sd * rng.standard_normal((2, 50, 50)), axes=(1, 2), norm="ortho")
    share = correlation / (correlation + np.sqrt(1 - correlation**2))
    truth = np.stack([first, share * first + (1 - share) * second])[..., None]
    z = truth + rng.normal(0, np.sqrt(noise_variance), truth.shape)
    return Phantom(z, np.ones(truth.shape[1:], bool), truth)


def two_resolutions(seed: int, snr: float, noise_variance: float, scale: float = 1.0) -> Phantom:
    """Section 4.3: ``z`` holds the coarse map on the fine grid, and a fine map made from it."""
    rng = np.random.default_rng(seed)
    coarse = _spheres(_TABLE_4_1, _BOX_4_1, snr, scale, radius_scale=scale)
    coarse += thesis_noise(coarse.shape, rng)
    x = ndimage.zoom(coarse, _FINE_PER_COARSE, order=0, mode="nearest", grid_mode=True)
    # The correlation exp(-400 d^2), with d in widths of the fine image.
    widths = _FINE_GRID / np.sqrt(400) / 2
    slopes = ndimage.gaussian_filter(rng.standard_normal(x.shape), widths, mode="wrap")
    truth, mask = 0.4 * slopes / np.sqrt(np.mean(slopes**2)) * x, ellipsoid(x.shape)
    y = truth + rng.normal(0, np.sqrt(noise_variance), x.shape)
    return Phantom(np.stack([x, y]) * mask, mask, truth * mask)


def coarsen(volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Give each voxel the mean, within the mask, of its block of two voxels a side."""
    blocks = np.ravel_multi_index(tuple(np.argwhere(mask).T // 2), mask.shape)
    coarse = np.zeros(mask.shape)
    coarse[mask] = np.bincount(blocks, volume[mask])[blocks] / np.bincount(blocks)[blocks]
    return coarse


def _layout(table: tuple, box: tuple, scale: float) -> tuple[Shape, np.ndarray]:
    corner, size = np.array(box)
    x, y, z = np.round(size * scale).astype(int).tolist()
    return (x, y, z), np.round((np.array([row[0] for row in table]) - corner) * scale)


def _spheres(table: tuple, box: tuple, snr: float, scale: float, radius_scale: float) -> np.ndarray:
    shape, centres = _layout(table, box, scale)
    effect = np.zeros(shape)
    for centre, (_, size, radius) in zip(centres, table, strict=True):
        effect[distances(shape, centre) <= max(radius * radius_scale, 1)] = size
    return effect * snr * _DESIGN_NORM / effect[effect > 0].mean()
