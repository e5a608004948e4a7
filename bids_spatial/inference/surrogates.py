"""Null z maps: what a map would look like if nothing were active.

They are (elements, maps) float32, so that the maps of one element lie side by side.
"""

from dataclasses import dataclass, replace

import numpy as np

_BROADENING = 5.0
"""The sd of the shifts, in cycles per run. The residuals lack the regressor's own frequencies, so
their neighbours must stand in; enough of them to vary, and near enough to be alike."""
_PROBES, _PROBE_BROADENING = 100, 30.0
"""Further regressors, shifted far, which show more of the noise's patterns in space."""
_SPARSE = 1 / 3  # of the run; a regressor that fills less is also moved in time


@dataclass(frozen=True, eq=False)
class MeasuredNull:
    """The z maps of regressors that are unrelated to the task.

    Attributes
    ----------
    maps : (elements, regressors); the first ``count`` are like the contrast's, and the rest probes
    products : (regressors, regressors) the inner products of the regressors, as they were fitted
    """

    maps: np.ndarray
    products: np.ndarray
    count: int

    @property
    def z(self) -> np.ndarray:
        """(elements, count) the null maps."""
        return self.maps[:, : self.count]

    @property
    def correlation(self) -> np.ndarray:
        """(regressors, regressors) their correlation in time."""
        lengths = np.sqrt(np.diag(self.products))
        return self.products / np.outer(lengths, lengths)

    def weighted(self, weight: np.ndarray) -> "MeasuredNull":
        """Weight one run's maps **in place** by its (elements,) precision."""
        np.multiply(self.maps, np.sqrt(weight, dtype=np.float32)[:, None], out=self.maps)
        return replace(self, products=self.products * np.nanmedian(weight))

    def pooled(self, weight: np.ndarray, keep: np.ndarray) -> "MeasuredNull":
        """Give z for the elements to ``keep``, from weighted runs and their total precision."""
        return replace(self, maps=self.maps[keep]).weighted(1 / weight[keep])


def surrogate_regressors(
    regressors: np.ndarray, volumes: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``count`` copies, shifted at random in frequency and phase, and then the probes.

    The (rows, regressors) are copied in turn, and ``volumes`` numbers their rows, so a gap counts
    as time. From one seed, runs of one design get the same copies, so whatever repeats in them
    adds up as it does in the contrast.
    """
    times = volumes - volumes[0]
    series = np.zeros((2 * (times[-1] + 1), regressors.shape[1]))  # so that the ends do not meet
    series[times] = regressors - regressors.mean(axis=0)
    shifts = rng.normal(0, np.repeat([_BROADENING, _PROBE_BROADENING], [count, _PROBES]))
    phases = rng.random(len(shifts))
    turns = np.outer(times / (times[-1] + 1), shifts) + phases
    spectrum = np.fft.rfft(series, axis=0)
    spectrum[1:-1] *= 2
    analytic = np.fft.ifft(spectrum, len(series), axis=0)[times]
    copies = analytic[:, np.arange(len(shifts)) % series.shape[1]]
    # Copies of a few events would all see the same few volumes, and so have too little variety.
    power = np.abs(copies) ** 2
    filled = power.mean(axis=0) ** 2 / np.mean(power**2, axis=0)
    moves = rng.integers(len(times), size=len(shifts)) * (filled < _SPARSE)
    copies = np.take_along_axis(copies, (np.arange(len(times))[:, None] - moves) % len(times), 0)
    return np.real(copies * np.exp(2j * np.pi * turns))


def correlation_to_z(correlation: np.ndarray, dof: int) -> np.ndarray:
    """Give the z of a regressor's correlation with residuals of ``dof`` degrees of freedom.

    This is Wallace's (1959) approximation to the z of t, which is far quicker than the exact one.
    """
    unexplained = np.maximum(1 - correlation * correlation, 1e-7)
    return np.copysign(np.sqrt(np.log(unexplained) * (1.5 - float(dof))), correlation)


def z_to_correlation(z: np.ndarray, dof: int) -> np.ndarray:
    """Invert `correlation_to_z`."""
    return np.copysign(np.sqrt(-np.expm1(z * z / (1.5 - float(dof)))), z)
