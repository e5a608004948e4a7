"""How well a run's design fits at each shift in time, and which places clearly respond."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special

from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm import passband, whitening
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import Filter, blocks, noise_filters

SHIFTS = np.arange(-33.0, 34)
"""The seconds by which a response may come later than stated. They cover a usual block."""

_SCREEN_STEP = 3  # of the shifts; a response is then within 1.5 s of one of them
_CELL_MM = 9.0  # a cell's mean shows broad, weak activation, which no single voxel does
_ALPHA = 0.001  # of a clear response anywhere; small, as real noise has heavy tails
_EPISODE_SECONDS = 12.0  # the length of one brief response, or of a burst of noise like it
_SPLITS = 3  # for 8 noise models


class Profiles(NamedTuple):
    """The evidence of a response at each of the `SHIFTS`.

    Attributes
    ----------
    evidence : (places, shifts) twice the log likelihood ratio, less its mean without a response
    rises : (places, shifts) whether the signal goes up, on average over the conditions
    places : (places, 3) as in `positions`
    responds : (places,) whether the response is clear
    clear : the evidence that chance does not reach in any place, at any shift
    """

    evidence: np.ndarray
    rises: np.ndarray
    places: np.ndarray
    responds: np.ndarray
    clear: float

    def responding(self) -> "Profiles":
        """Keep the places whose response is clear."""
        evidence, rises, places, responds = (each[self.responds] for each in self[:4])
        return Profiles(evidence, rises, places, responds, self.clear)


def positions(domain: Domain) -> np.ndarray:
    """Give (elements, 3) mm, with each cortex unfolded and far from everything else."""
    points = np.array(domain.unfolded, float)
    for number, cortex in enumerate(domain.cortices, 1):
        points[cortex.elements] += 1000 * number
    return points


def response_profiles(series: np.ndarray, design: RunDesign, points: np.ndarray) -> Profiles:
    """Find where (kept volumes, elements) series at ``points`` clearly respond, at any shift.

    Each cell of the brain offers two places: its mean, and the element that fits best.
    """
    # Derivatives would take up the very shift that is sought.
    moves = np.isin(design.names, list(design.responses))
    main = moves & ~np.array([n.endswith(("_derivative", "_dispersion")) for n in design.names])
    rest = np.linalg.qr(design.matrix[design.keep][:, ~moves])[0]
    task = np.array([design.shifted(shift).matrix[design.keep][:, main] for shift in SHIFTS])
    bases = np.linalg.qr(task - rest @ (rest.T @ task))[0]
    values, places, voxels = _candidates(series, rest, bases[::_SCREEN_STEP], points)
    tests = (len(points) + len(places) / 2) * len(SHIFTS) / _SCREEN_STEP
    clear = special.chdtri(main.sum(), _ALPHA / tests) - main.sum()
    evidence, rises = np.zeros((2, len(places), len(SHIFTS)))
    repeated, episode = (
        np.zeros(len(places)),
        int(np.ceil(_EPISODE_SECONDS / design.repetition_time)),
    )
    if len(places):
        # Removing unfiltered confounds has hidden any low-pass filter from the values.
        hertz = passband.cutoff(
            series[:, voxels], np.flatnonzero(design.keep), design.repetition_time
        )
        parts, filters, rows = _noise(values, design, rest, bases, hertz)
        dof = rows - rest.shape[1] - main.sum() / 2 - 1  # with Bartlett's correction
        for part, whiten in zip(parts, filters, strict=True):
            explained, rises[part], repeated[part] = _fit(
                values[:, part], rest, task, whiten, episode
            )
            evidence[part] = -dof * np.log1p(-explained.clip(max=1 - 1e-9)) - main.sum()
    # Some shift always matches a lone spike, so a response must be clear without its best episode.
    return Profiles(evidence, rises > 0, places, repeated * evidence.max(axis=1) > clear, clear)


def _candidates(
    series: np.ndarray, rest: np.ndarray, bases: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the (volumes, places) series of each cell's mean and best element, and their places.

    Also gives the indices of those elements.
    """
    corners = np.floor((points - points.min(axis=0)) / _CELL_MM).astype(int).T
    cell = np.unique(np.ravel_multi_index(corners, corners.max(axis=1) + 1), return_inverse=True)[1]
    # In this order of memory, the products of each block need no copy of the bases.
    rest, bases = rest.astype(np.float32), bases.mT.astype(np.float32, order="C").mT
    explained, sums = np.zeros(len(cell)), np.zeros((cell.max() + 1, len(series)), np.float32)
    for part in blocks(*series.shape):
        values = _standardised(series[:, part], rest)
        explained[part] = np.square(_products(bases, values)).sum(axis=1).max(axis=0)
        touched, own = np.unique(cell[part], return_inverse=True)
        members = sparse.csc_array((np.ones(len(own), np.float32), own, np.arange(len(own) + 1)))
        sums[touched] += members @ values.T
    order = np.lexsort((-explained, cell))
    best = order[np.unique(cell[order], return_index=True)[1]]
    used = explained[best] > 0
    centres = np.transpose([np.bincount(cell, axis) / np.bincount(cell) for axis in points.T])
    values = np.hstack([_standardised(series[:, best[used]], rest), sums[used].T])
    return values, np.vstack([points[best[used]], centres[used]]), best[used]


def _standardised(series: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Remove the columns ``rest``, and scale to length 1. What is not finite becomes zero."""
    values = np.where(np.isfinite(series).all(axis=0), series, 0)
    values -= values[0].copy()  # a constant is then exactly zero
    values /= np.abs(values).max(axis=0).clip(1e-30)
    values -= rest @ (rest.T @ values)
    return values / np.linalg.norm(values, axis=0).clip(1e-30)


def _products(bases: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the (shifts, columns, places) coordinates in (shifts, volumes, columns) bases."""
    return np.tensordot(bases.mT, values, 1)


def _best_fit(bases: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Give the (volumes, places) fitted values, each place's at the shift that suits it best."""
    best = np.square(coordinates).sum(axis=1).argmax(axis=0)
    fitted = np.empty((bases.shape[1], len(best)))
    for shift in np.unique(best):
        fitted[:, best == shift] = bases[shift] @ coordinates[shift][:, best == shift]
    return fitted


def _noise(
    values: np.ndarray, design: RunDesign, rest: np.ndarray, bases: np.ndarray, hertz: float | None
) -> tuple[list[np.ndarray], Sequence[Filter], int]:
    """Model the noise that is left at each place's best shift, lest a response pass for noise."""
    residuals = values - _best_fit(bases, _products(bases.astype(np.float32), values))
    basis, volumes = np.hstack([rest, bases[len(bases) // 2]]), np.flatnonzero(design.keep)
    order = whitening.ar_order(design.repetition_time, len(basis) - basis.shape[1])
    observed = whitening.autocorrelation(residuals, volumes, order)
    parts = whitening.group_voxels(observed[1:], _SPLITS)
    shared = np.transpose([observed[:, part].mean(axis=1, dtype=float) for part in parts])
    bias = whitening.residual_bias(basis, volumes, order)
    given = values, basis, volumes, design.repetition_time, parts, shared, bias
    return parts, *noise_filters(*given, hertz)


def _fit(
    values: np.ndarray,
    rest: np.ndarray,
    task: np.ndarray,
    whiten: Filter,
    episode: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the (places, shifts) share of whitened variance that the task explains, and its sign.

    Also gives the (places,) part of the best fit that no one ``episode`` of volumes accounts for.
    """
    rest, values = np.linalg.qr(whiten @ rest)[0], whiten @ values.astype(float)
    values -= rest @ (rest.T @ values)
    values /= np.linalg.norm(values, axis=0).clip(1e-30)
    task = np.array([whiten @ columns for columns in task])
    task -= rest @ (rest.T @ task)
    bases, triangles = np.linalg.qr(task / np.linalg.norm(task, axis=1, keepdims=True))
    coordinates = _products(bases, values)
    total = np.einsum("sc,scp->ps", np.linalg.pinv(triangles).sum(axis=1), coordinates)
    explained = np.square(coordinates).sum(axis=1).T
    parts = values * _best_fit(bases, coordinates)
    largest = ndimage.convolve1d(parts, np.ones(episode), axis=0, mode="constant").max(axis=0)
    return explained, np.sign(total), 1 - largest / explained.max(axis=1).clip(1e-30)
