"""Gaussian noise of unit variance, correlated in space and in time."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bids_spatial.geometry.gaussian import FWHM_PER_SD


def smooth_noise(
    shape: tuple[int, ...], fwhm: float, rng: np.random.Generator, dtype: type = np.float64
) -> np.ndarray:
    """Fields of shape (..., x, y, z), smoothed by ``fwhm`` voxels over the last three axes."""
    noise = rng.standard_normal(shape, dtype=dtype)
    if fwhm == 0:
        return noise
    x, y, z = (_blur(length, fwhm, dtype) for length in shape[-3:])
    for field in noise.reshape(-1, *shape[-3:]):
        field[:] = (x @ (y @ field @ z).reshape(len(x), -1)).reshape(field.shape)
    return noise


def _blur(length: int, fwhm: float, dtype: type) -> np.ndarray:
    """The filter of one axis. Wrapping keeps the variance the same at the edge of the grid."""
    matrix = gaussian_filter1d(np.eye(length), fwhm / FWHM_PER_SD, mode="wrap")
    return (matrix / np.linalg.norm(matrix[0])).astype(dtype)


def autoregress(noise: np.ndarray, coefficient: float) -> np.ndarray:
    """Turn independent draws (time, ...) into a stationary AR(1) series, in place."""
    innovation_sd = (1 - coefficient**2) ** 0.5
    for time in range(1, len(noise)):
        noise[time] = coefficient * noise[time - 1] + innovation_sd * noise[time]
    return noise
