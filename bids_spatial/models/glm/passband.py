"""Series that were low-pass filtered before they came here.

No filter can whiten them, and an AR model would put all weight on frequencies that hold nothing.
They are fitted within their pass band instead, whose width gives the degrees of freedom.
"""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

_REFERENCE_HZ = (0.02, 0.06)  # above the drift, and within any usual pass band
_EMPTY = 1e-3  # of the power there; thermal noise keeps an unfiltered run above it
_EDGE = 0.1  # of that power; beyond, the filter has removed the response too
_MIN_STRETCH = 16  # volumes without a gap, to show a spectrum; scrubbing may leave few
_PASSES = 3  # smoothing flattens a steep spectrum, so what it left is smoothed again
_SMOOTHING = 4.0  # sd in cosines, as the voxels of a group share much of their noise


def cutoff(series: np.ndarray, volumes: np.ndarray, repetition_time: float) -> float | None:
    """Give the pass band's upper end in Hz, or None if (rows, voxels) series are unfiltered."""
    stretches = np.split(np.arange(len(volumes)), 1 + np.flatnonzero(np.diff(volumes) > 1))
    values = series[max(stretches, key=len)].astype(float)
    hertz = np.fft.rfftfreq(len(values), repetition_time)
    reference = (hertz >= _REFERENCE_HZ[0]) & (hertz <= _REFERENCE_HZ[1])
    if len(values) < _MIN_STRETCH or not reference.any():
        return None
    values -= values.mean(axis=0)
    power = np.abs(np.fft.rfft(values.T * np.hanning(len(values)))) ** 2
    power = np.mean(power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300), axis=0)
    level = np.median(power[reference])
    if np.median(power[-len(power) // 4 :]) >= _EMPTY * level:
        return None
    return float(hertz[power >= _EDGE * level].max())


def band_basis(volumes: np.ndarray, repetition_time: float, hertz: float) -> np.ndarray:
    """Give (rows, cosines) orthonormal columns of rising frequency, up to ``hertz``."""
    times = volumes - volumes[0] + 0.5
    orders = np.arange(int(2 * len(volumes) * repetition_time * hertz) + 1)
    return np.linalg.qr(np.cos(np.pi * np.outer(times, orders) / (times[-1] + 0.5)))[0]


def band_filters(
    series: np.ndarray, matrix: np.ndarray, band: np.ndarray, groups: list[np.ndarray]
) -> list[LinearOperator]:
    """Give each group of voxels the (rows, rows) filter that whitens it within the ``band``."""
    design, filters = band.T @ matrix, []
    for voxels in groups:
        values = series[:, voxels].astype(float)
        values, scale = band.T @ (values - values.mean(axis=0)), np.ones((len(design), 1))
        for _ in range(_PASSES):
            basis, residuals = np.linalg.qr(scale * design)[0], scale * values
            residuals -= basis @ (basis.T @ residuals)
            power = np.mean(residuals**2 / np.maximum(np.sum(residuals**2, axis=0), 1e-300), axis=1)
            # The design takes more from some frequencies than from others.
            left = 1 - np.sum(basis**2, axis=1)
            power, left = ndimage.gaussian_filter1d([power, left], _SMOOTHING)
            power /= np.maximum(left, 1e-6)
            scale /= np.sqrt(np.maximum(power / power.mean(), _EMPTY))[:, None]
        filters.append(aslinearoperator(band * scale.T) @ aslinearoperator(band.T))
    return filters
