"""Gaussian smoothing within a 3-D mask."""

import numpy as np
from scipy import ndimage

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))


class MaskedGaussian:
    """A Gaussian filter as one matrix for each axis, which BLAS applies at any width alike."""

    def __init__(self, mask: np.ndarray, sd: np.ndarray) -> None:
        mask = mask[ndimage.find_objects(mask.view(np.uint8))[0]]
        self._shape, self._inside = mask.shape, np.flatnonzero(mask)
        self._kernels = [
            ndimage.gaussian_filter(np.eye(length), (width, 0), mode="constant")
            for length, width in zip(mask.shape, sd, strict=True)
        ]
        weight = self._blur(np.ones(len(self._inside)), *self._kernels)
        self._parts = {
            np.dtype(kind): [each.astype(kind) for each in (weight, *self._kernels)]
            for kind in (np.float32, np.float64)
        }

    def __call__(self, values: np.ndarray) -> np.ndarray:
        smoothed = np.empty(values.shape, np.result_type(values.dtype, np.float32))
        weight, *kernels = self._parts[smoothed.dtype]
        for index in np.ndindex(values.shape[:-1]):
            np.divide(self._blur(values[index], *kernels), weight, out=smoothed[index])
        return smoothed

    def _blur(self, row: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        box = np.zeros(self._shape, x.dtype)
        box.ravel()[self._inside] = row
        box = y @ (box.reshape(-1, len(z)) @ z).reshape(self._shape)
        return (x @ box.reshape(len(x), -1)).take(self._inside, mode="wrap")
