"""Single maps with a known truth, for testing smoothers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_spatial.geometry.gaussian import FWHM_PER_SD
from bids_spatial.models.foci.canvas import bell
from bids_spatial.simulate.noise import smooth_noise

Shape = tuple[int, int, int]
THESIS_SHAPE = (50, 30, 1)
THESIS_PARENTS = ((9, 8, 0), (21, 21, 0), (36, 11, 0))


@dataclass(frozen=True, eq=False)
class Phantom:
    """``z`` is ``truth`` plus noise of unit variance, within ``mask``."""

    z: np.ndarray
    mask: np.ndarray
    truth: np.ndarray


def ellipsoid(shape: Shape) -> np.ndarray:
    """Give the mask that just fits in a box."""
    axes = np.meshgrid(*((np.arange(n) - (n - 1) / 2) / (n / 2) for n in shape), indexing="ij")
    return np.sum(np.square(axes), axis=0) <= 1


def distances(shape: Shape, centre: Sequence[float] | np.ndarray) -> np.ndarray:
    """Give each voxel's distance from ``centre``, in voxels."""
    return np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - centre, axis=-1)


def with_noise(truth: np.ndarray, fwhm: float, rng: np.random.Generator) -> Phantom:
    """Add noise to a true map, within an ellipsoid."""
    x, y, z = truth.shape
    mask = ellipsoid((x, y, z))
    return Phantom((truth + smooth_noise((x, y, z), fwhm, rng)) * mask, mask, truth * mask)


def noise_phantom(seed: int, fwhm: float = 0, shape: Shape = (28, 28, 20)) -> Phantom:
    """Nothing but noise."""
    return with_noise(np.zeros(shape), fwhm, np.random.default_rng(seed))


def ball_phantom(seed: int, fwhm: float = 1, shape: Shape = (28, 28, 20)) -> Phantom:
    """Four sharp-edged balls of different sizes and heights, one of them negative."""
    rng = np.random.default_rng(seed)
    truth = np.zeros(shape)
    places = rng.permutation([(0.3, 0.35), (0.7, 0.35), (0.3, 0.7), (0.7, 0.7)])
    for place, (radius, height) in zip(places, [(4, 4), (2, 8), (1, 6), (2, -4)], strict=True):
        centre = np.round(np.array([*place, 0.5]) * shape) + rng.integers(-1, 2, 3)
        truth[distances(shape, np.minimum(centre, np.array(shape) - 1)) <= radius] = height
    return with_noise(truth, fwhm, rng)


def widespread_phantom(
    seed: int, share: float = 1 / 3, height: float = 4, fwhm: float = 1, shape: Shape = (28, 28, 20)
) -> Phantom:
    """Irregular patches of one height that cover a ``share`` of the mask."""
    rng = np.random.default_rng(seed)
    relief = smooth_noise(shape, 8, rng)
    level = np.quantile(relief[ellipsoid(shape)], 1 - share)
    return with_noise(height * (relief > level), fwhm, rng)


def bell_at(shape: Shape, centre: Sequence[float] | np.ndarray, radius: float) -> np.ndarray:
    """Give a bell of height 1. Lengths are in voxels."""
    return bell(distances(shape, centre), radius)


def car_noise(shape: Shape, interaction: float, rng: np.random.Generator) -> np.ndarray:
    """Draw the CAR field of Taskinen (2001, equation 5.15) in a box, scaled to variance 1."""
    angles = [np.pi * np.arange(1, n + 1) / (n + 1) for n in shape]
    spectrum = 1 / (1 + 2 * interaction * sum(np.ix_(*map(np.cos, angles))))
    squares = [fft.dst(np.eye(n), type=1, norm="ortho") ** 2 for n in shape]
    variance = np.einsum("ia,jb,kc,abc->ijk", *squares, spectrum, optimize=True)
    field = fft.dstn(np.sqrt(spectrum) * rng.standard_normal(shape), type=1, norm="ortho")
    return field / np.sqrt(variance)


def fwhm_for(correlation: float) -> float:
    """Give the FWHM, in voxels, at which `smooth_noise` has this correlation between neighbours."""
    widths = np.linspace(0.2, 4, 400)
    kernels = np.exp(-0.5 * (np.arange(-20, 21) / widths[:, None]) ** 2)
    reached = np.sum(kernels[:, 1:] * kernels[:, :-1], axis=1) / np.sum(kernels**2, axis=1)
    return float(FWHM_PER_SD * np.interp(correlation, reached, widths))


def thesis_phantom(seed: int, height: float = 4.0) -> Phantom:
    """The design of Taskinen (2001, section 8.1): three like clusters in one slice.

    The thesis gives neither their height nor their places, and its noise came from a scanner.
    Here the noise is drawn from the model that it fitted, with tau = -0.24.
    """
    truth = np.zeros(THESIS_SHAPE)
    for x, y, z in THESIS_PARENTS:
        truth += height * bell_at(THESIS_SHAPE, (x, y, z), 3)
        truth += height / 2 * bell_at(THESIS_SHAPE, (x + 4, y, z), 3)
    noise = car_noise(THESIS_SHAPE, -0.24, np.random.default_rng(seed))
    return Phantom(truth + noise, np.ones(THESIS_SHAPE, bool), truth)


def bell_phantom(seed: int, correlation: float = 0.2, shape: Shape = (28, 28, 20)) -> Phantom:
    """Four bells, one of them negative. Their centres and radii are on no grid of the model's."""
    rng = np.random.default_rng(seed)
    truth = np.zeros(shape)
    places = [(0.3, 0.3), (0.7, 0.3), (0.3, 0.7), (0.7, 0.7)]
    for place, height in zip(rng.permutation(places), (6, 5, 4, -5), strict=True):
        centre = np.array([*place, 0.5]) * (np.array(shape) - 1)
        centre += rng.uniform(-1, 1, 3) * (np.array(shape) > 1)
        truth += height * bell_at(shape, centre, rng.uniform(3, 5))
    return with_noise(truth, fwhm_for(correlation), rng)
