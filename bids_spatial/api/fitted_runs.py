"""Check that the runs a caller gives are those that a nilearn model was fitted to, in its order."""

from typing import Any

import numpy as np

from bids_spatial.api.masker import Masker
from bids_spatial.errors import BadDataError

_VOXELS = 2000
_MIN_AGREEMENT = 0.5  # estimates from one series agree closely, whatever the noise model


def check_run(model: Any, number: int, name: str, series: np.ndarray, masker: Masker) -> None:
    """Refuse a (volumes, elements) series that does not give the model's estimates of that run."""
    fitted = masker.read_mask(model.masker_.mask_img_)
    columns = (np.cumsum(fitted) - 1).reshape(fitted.shape)[masker.domain.mask]
    used = np.flatnonzero(fitted[masker.domain.mask])
    used = used[:: 1 + len(used) // _VOXELS]
    used = used[np.isfinite(series[:, used]).all(axis=0) & (np.ptp(series[:, used], axis=0) > 0)]
    if len(used) < 50:
        return
    values = series[:, used].astype(float)
    if model.signal_scaling is not False:
        values /= np.abs(values.mean(axis=0)).clip(1)
    scores = {
        run: _agreement(table.to_numpy(float), values, _estimates(model, run)[:, columns[used]])
        for run, table in enumerate(model.design_matrices_)
        if len(table) == len(values)
    }
    best = max(scores, key=scores.__getitem__)
    if scores[best] > scores[number] + 0.02:
        raise BadDataError(
            f"{name} is given as run_imgs[{number}], but matches the model's run {best}, counted "
            "from 0. Give the runs in the order of the fit, each once."
        )
    # Smoothing changes the estimates too much for any limit.
    if not model.smoothing_fwhm and scores[number] < _MIN_AGREEMENT:
        raise BadDataError(
            f"{name} does not give the model's estimates (r = {scores[number]:.2f}), so it is not "
            "the run that the model was fitted to. Give that run, and the sample_masks of the fit."
        )


def _estimates(model: Any, run: int) -> np.ndarray:
    labels = model.labels_[run]
    estimates = np.empty((model.design_matrices_[run].shape[1], len(labels)))
    for label, part in model.results_[run].items():
        estimates[:, labels == label] = part.theta
    return estimates


def _agreement(design: np.ndarray, values: np.ndarray, estimates: np.ndarray) -> float:
    """Give the mean over regressors of the correlation of two sets of estimates."""
    varying = np.ptp(design, axis=0) > 0
    pair = np.array([np.linalg.pinv(design) @ values, np.nan_to_num(estimates)])[:, varying]
    pair -= pair.mean(axis=2, keepdims=True)
    pair /= np.linalg.norm(pair, axis=2, keepdims=True).clip(1e-300)
    return float(np.prod(pair, axis=0).sum(axis=1).mean())
