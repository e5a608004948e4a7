"""Fit one run by generalised least squares, a block of voxels at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from bids_spatial.errors import BadDataError, warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.surrogates import MeasuredNull, correlation_to_z, surrogate_regressors
from bids_spatial.models.glm import passband, whitening
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.inference import FixedEffects

_BLOCK_VALUES = 2**16  # fits the cache, and does not change the result
_BINS = 100
"""As in nilearn, AR(1) coefficients are cut to two decimals, so that voxels share a model."""
_MIN_BAND_DOF = 10  # with fewer, the spectrum cannot be estimated
_SAMPLE = 2000  # voxels that describe the residuals' autocorrelation
_MAX_NOISE_F = 9.0  # or t squared; what lies beyond is activation, and must not pass for noise

Filter: TypeAlias = sparse.csr_array | LinearOperator
NoiseGroups = list[tuple[np.ndarray, Filter]]


class Group(NamedTuple):
    """The ``voxels`` that share a whitening filter and a delay, and so a whitened design.

    Groups with the same filter have the same ``noise`` number.
    """

    voxels: np.ndarray
    whiten: Filter
    design: RunDesign
    noise: int


@dataclass(frozen=True, eq=False)
class RunFit:
    """A fitted run. Voxels that could not be fitted are NaN, and their residuals zero.

    Attributes
    ----------
    design : of the run as a whole; a group's own may have another delay
    effect : (rows, voxels), for each row of the ``contrasts``
    dispersion : (voxels,) the variance of the whitened noise
    dof : the residuals' degrees of freedom
    mean, tsnr : (voxels,) the mean over time, and its ratio to the standard deviation
    residuals : (volumes, voxels) whitened, of variance 1
    covariances : for each group, the (rows, rows) covariance of the effects at unit dispersion
    leverage : (rows,) see `whitening.leverage`; 0 unless the noise model is AR(p)
    autocorrelation : by lag from 0, the mean over voxels ``before`` and ``after`` whitening, and
        what the design leaves of ``white`` noise
    lag_one : the median AR(1) coefficient of the least-squares residuals
    low_pass : in Hz, where the series had been filtered (see `passband`)
    """

    design: RunDesign
    contrasts: np.ndarray
    effect: np.ndarray
    dispersion: np.ndarray
    dof: int
    mean: np.ndarray
    tsnr: np.ndarray
    residuals: np.ndarray
    groups: list[Group]
    covariances: list[np.ndarray]
    leverage: np.ndarray
    autocorrelation: dict[str, np.ndarray]
    lag_one: float
    low_pass: float | None = None

    def estimate(self, rows: int | slice) -> FixedEffects:
        """Give one row's t contrast, or the F contrast of several, ready to pool over runs."""
        chosen = np.atleast_1d(np.arange(len(self.effect))[rows])
        precision = np.full((len(self.dispersion), len(chosen), len(chosen)), np.nan)
        for (voxels, *_), shared in zip(self.groups, self.precisions(chosen), strict=True):
            precision[voxels] = shared / self.dispersion[voxels, None, None]
        return FixedEffects.of(self.effect[chosen], precision, self.dof)

    def precisions(self, rows: np.ndarray) -> np.ndarray:
        """Give the (groups, rows, rows) inverse covariances of some rows, at unit dispersion.

        The noise model has adapted to every surrogate, as they lie in the residuals. It must adapt
        as much to the contrast, or noise that voxels share stands out only there.
        """
        precisions = np.linalg.inv(np.array(self.covariances)[:, rows[:, None], rows])
        # Twice, for the error of the variance and of the filter (as in Kenward and Roger, 1997)
        weight = 2 * self.leverage[rows].mean()
        sums, counts = np.zeros((2, len(self.groups)))
        for (voxels, *_, noise), precision in zip(self.groups, precisions, strict=True):
            effect = self.effect[np.ix_(rows, voxels)]
            f = np.einsum("rv,rv->v", effect, precision @ effect) / self.dispersion[voxels]
            sums[noise] += np.minimum(f / len(rows), _MAX_NOISE_F).sum()
            counts[noise] += len(voxels)
        own = [group.noise for group in self.groups]
        return precisions * ((1 + weight) / (1 + weight * sums[own] / counts[own]))[:, None, None]

    def beyond_latency(self, rows: slice) -> "RunFit":
        """Give the rows' estimates as if the design had the other conditions' time derivative.

        No response is timed exactly as modelled. What the other conditions leave of theirs leaks
        into a contrast of a like rhythm, and adds up over runs that share one timing. Null maps
        cannot show that leak, since it has left the residuals.
        """
        design, volumes = self.design, np.flatnonzero(self.design.keep)
        task = {*design.energy, *design.responses}.difference(*design.delays.values())
        others = np.isin(design.names, list(task)) & ~self.contrasts[rows].any(axis=0)
        if not others.any():
            return self
        effect, covariances = self.effect.copy(), []
        for (voxels, whiten, timed, _), covariance in zip(
            self.groups, self.covariances, strict=True
        ):
            columns, sizes = _unit_columns(timed)
            basis, triangle = np.linalg.qr(whiten @ columns)
            course = np.sum(columns[:, others] / np.abs(columns[:, others]).max(axis=0), axis=1)
            slope = whiten @ np.gradient(course, volumes)
            leak = self.contrasts / sizes @ np.linalg.solve(triangle, basis.T @ slope)
            slope -= basis @ (basis.T @ slope)
            length = np.linalg.norm(slope)
            # Where the derivative would more than double the variance, the design cannot tell the
            # conditions apart without their stated timing, and the adjustment fades out.
            cost = leak[rows] @ np.linalg.solve(covariance[rows, rows], leak[rows])
            leak /= max(length**2, cost, 1e-20)
            misfit = slope.astype(np.float32) @ self.residuals.take(voxels, axis=1)
            effect[:, voxels] -= np.outer(leak, misfit * np.sqrt(self.dispersion[voxels]))
            covariances.append(covariance + np.outer(leak, leak) * length**2)
        return replace(self, effect=effect, covariances=covariances)

    def null(self, rows: int | slice, count: int, rng: np.random.Generator) -> MeasuredNull:
        """Give the z maps of ``count`` regressors that are like the rows, but unrelated."""
        volumes, weights = np.flatnonzero(self.design.keep), np.atleast_2d(self.contrasts[rows])
        # As it was before the rest of the design took its share, which it takes of each surrogate.
        regressors = self.design.matrix[volumes] @ weights.T
        surrogates = surrogate_regressors(regressors, volumes, count, rng)
        maps = np.zeros((len(self.dispersion), surrogates.shape[1]), np.float32)
        products = np.zeros((surrogates.shape[1],) * 2)
        with _grouped(self.residuals, self.groups) as parts:
            for (voxels, whiten, design, _), residuals in zip(self.groups, parts, strict=True):
                # A response that is later or wider than its model leaves these in the residuals.
                # Some surrogates would match them, and show the activation as noise.
                slope = np.gradient(design.matrix[volumes] @ weights.sum(axis=0), volumes)
                matrix = _unit_columns(design)[0]
                matrix = np.column_stack([matrix, slope, np.gradient(slope, volumes)])
                basis, own = np.linalg.qr(whiten @ matrix)[0], whiten @ surrogates
                own -= basis @ (basis.T @ own)
                own = (own / np.linalg.norm(own, axis=0) / np.sqrt(self.dof)).astype(np.float32)
                maps[voxels] = correlation_to_z(residuals.T @ own, self.dof)
                products += own.T @ own * (self.dof * len(voxels) / len(maps))
        return MeasuredNull(maps, products, count)


def fit_run(
    series: np.ndarray,
    design: RunDesign,
    contrasts: np.ndarray,
    domain: Domain,
    repetition_time: float,
    *,
    noise_model: str = "arp",
    percent: bool = True,
    shift: float = 0,
    delays: np.ndarray | None = None,
) -> RunFit:
    """Fit every voxel, and **overwrite** ``series`` with the residuals.

    Voxels that are constant, not finite or, in percent, not positive on average are skipped.

    Parameters
    ----------
    series : (kept volumes, voxels) float32
    design : of full rank, and with a constant
    contrasts : (rows, columns)
    noise_model : ``arp`` (see `whitening`), ``ar1`` as in nilearn, or ``ols``
    shift : the seconds by which the run responds later than the design
    delays : (voxels,) each voxel's own, in place of the shift. Voxels of one delay are fitted
        together, so there should be few different ones.
    """
    delays = np.full(domain.size, shift) if delays is None else delays
    designs = {delay: design.shifted(delay) for delay in np.unique(delays)}
    design = design.shifted(shift)
    matrix, lengths = _unit_columns(design)
    volumes, dof = np.flatnonzero(design.keep), len(matrix) - matrix.shape[1]
    order, basis = whitening.ar_order(repetition_time, dof), np.linalg.qr(matrix)[0]
    mean, spread, observed = _first_pass(series, designs, delays, order)
    valid = spread > 0
    if percent and valid.any() and np.mean(mean[valid] > spread[valid]) < 0.1:
        raise BadDataError(
            "the time series are centred on zero, so percent signal change has no meaning. "
            "Use data that keep their mean, or --signal-scaling none"
        )
    valid &= mean > 0 if percent else True
    if not valid.any():
        raise BadDataError("no voxel in its mask varies. Check that the mask belongs to it")
    mean[~valid] = np.nan
    bias, used = whitening.residual_bias(basis, volumes, order), np.flatnonzero(valid)
    hertz, sample = None, used[:: -(-len(used) // _SAMPLE)]
    if noise_model == "arp":
        hertz = passband.cutoff(series[:, sample], volumes, repetition_time)
        fitted = domain.subset(valid)
        smoothed = fitted.smooth(observed[:-1, valid], whitening.SMOOTHING_FWHM)
        parts = whitening.group_voxels(smoothed[1:])
        shared = np.transpose([smoothed[:, part].mean(axis=1, dtype=float) for part in parts])
        parts = [used[part] for part in parts]
        given = series, matrix, volumes, repetition_time, parts, shared, bias
        filters, rows = noise_filters(*given, hertz)
        dof = _dof_in_band(rows, matrix.shape[1], hertz) if hertz else dof
        noises = list(zip(parts, filters, strict=True))
    else:
        noises = _ar1_groups(used, observed[-1, valid] * (noise_model == "ar1"), len(volumes))
    groups = [
        Group(voxels[delays[voxels] == delay], whiten, designs[delay], number)
        for number, (voxels, whiten) in enumerate(noises)
        for delay in np.unique(delays[voxels])
    ]

    effect, dispersion = np.full((len(contrasts), len(mean)), np.nan), np.full(len(mean), np.nan)
    covariances = []
    with _grouped(series, groups) as stretches:
        for (voxels, whiten, timed, _), stretch in zip(groups, stretches, strict=True):
            columns, sizes = _unit_columns(timed)
            own, triangle = np.linalg.qr(whiten @ columns)
            weights = np.linalg.solve(triangle.T, (contrasts / sizes).T).T
            covariances.append(weights @ weights.T)
            for part in blocks(*stretch.shape):
                block = voxels[part]
                values = whiten @ (stretch[:, part] - mean[block])
                scale, coordinates = 100 / mean[block] if percent else 1, own.T @ values
                values -= own @ coordinates
                power = np.maximum(np.einsum("tv,tv->v", values, values) / dof, 1e-100)
                effect[:, block] = weights @ coordinates * scale
                dispersion[block], stretch[:, part] = power * scale**2, values / np.sqrt(power)
    curves = {
        "before": observed[:-1, sample].mean(axis=1),
        "after": whitening.autocorrelation(series[:, sample], volumes, order).mean(axis=1),
        "white": bias[:, 0] / bias[0, 0],
    }
    results = effect, dispersion, dof, mean, mean / spread, series
    lag_one = float(np.median(observed[-1, valid]))
    directions = np.linalg.pinv(matrix).T @ (contrasts / lengths).T
    leverage = whitening.leverage(basis, directions, volumes, order)
    leverage *= noise_model == "arp" and not hertz
    return RunFit(
        design, contrasts, *results, groups, covariances, leverage, curves, lag_one, hertz
    )


def noise_filters(
    series: np.ndarray,
    matrix: np.ndarray,
    volumes: np.ndarray,
    repetition_time: float,
    parts: list[np.ndarray],
    autocorrelation: np.ndarray,
    bias: np.ndarray,
    hertz: float | None,
) -> tuple[Sequence[Filter], int]:
    """Give a whitening filter for each part of the voxels, from its residuals' autocorrelation.

    Also gives how many independent values a series has. ``hertz`` is its low-pass cutoff, if any.
    """
    if hertz:
        band = passband.band_basis(volumes, repetition_time, hertz)
        return passband.band_filters(series, matrix, band, parts), band.shape[1]
    models = whitening.unbiased_autocorrelation(autocorrelation, bias)
    return whitening.whitening_filters(models, volumes, len(bias) - 1), len(volumes)


def _dof_in_band(cosines: int, columns: int, hertz: float) -> int:
    filtered = f"were low-pass filtered, and hold next to nothing above {hertz:.2g} Hz"
    if cosines - columns < _MIN_BAND_DOF:
        raise BadDataError(
            f"the series {filtered}, which leaves {cosines} values for {columns} regressors. "
            "Use unfiltered data, or fewer confounds"
        )
    warn(
        f"The series {filtered}. They were fitted within that band, with {cosines - columns} "
        "degrees of freedom. Unfiltered data give more power, and effects of the true size."
    )
    return cosines - columns


def _unit_columns(design: RunDesign) -> tuple[np.ndarray, np.ndarray]:
    """Confounds differ in size by many orders, which a pseudo-inverse would take for low rank."""
    lengths = np.linalg.norm(design.matrix[design.keep], axis=0)
    return design.matrix[design.keep] / lengths, lengths


def _first_pass(
    series: np.ndarray, designs: Mapping[float, RunDesign], delays: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the mean, the sd, and the residuals' autocorrelations, then nilearn's coefficient."""
    rows, voxels = series.shape
    (mean, spread), observed = np.empty((2, voxels)), np.empty((order + 2, voxels))
    for delay, design in designs.items():
        basis, own = np.linalg.qr(_unit_columns(design)[0])[0], np.flatnonzero(delays == delay)
        volumes = np.flatnonzero(design.keep)
        for part in (own[block] for block in blocks(rows, len(own))):
            values = series.take(part, axis=1).astype(float)
            values[:, ~np.isfinite(values).all(axis=0)] = 0
            mean[part] = values.mean(axis=0)
            values -= mean[part]
            spread[part] = np.sqrt(np.einsum("tv,tv->v", values, values) / rows)
            values -= basis @ (basis.T @ values)
            observed[:-1, part] = whitening.autocorrelation(values, volumes, order)
            power = np.maximum(np.einsum("tv,tv->v", values, values), 1e-300)
            observed[-1, part] = np.einsum("tv,tv->v", values[1:], values[:-1]) / power
    observed[-1] *= rows / (rows - 1)
    return mean, spread, observed


def _ar1_groups(voxels: np.ndarray, coefficients: np.ndarray, rows: int) -> NoiseGroups:
    cut = np.trunc(np.clip(coefficients, -0.99, 0.99) * _BINS) / _BINS
    now, before = sparse.eye_array(rows, format="csr"), sparse.eye_array(rows, k=-1, format="csr")
    return [(voxels[cut == value], now - value * before) for value in np.unique(cut)]


@contextmanager
def _grouped(series: np.ndarray, groups: list[Group]) -> Iterator[list[np.ndarray]]:
    """Sort the columns in place for a while, and give each group's. Gathering them is slower."""
    order = np.concatenate([group.voxels for group in groups])
    for row in series:
        row[: len(order)] = row[order]
    yield np.split(series, np.cumsum([len(group.voxels) for group in groups]), axis=1)[:-1]
    for row in series:
        values = row[: len(order)].copy()
        row[:] = 0
        row[order] = values


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut the columns into stretches that fit the cache."""
    width = max(1, _BLOCK_VALUES // rows)
    return (slice(start, start + width) for start in range(0, columns, width))
