"""The smoothers and settings that the comparisons run, and how each is given two runs."""

import time
import warnings
from dataclasses import dataclass

import numpy as np

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning
from bids_spatial.smoothers import SMOOTHERS
from tests.support.thesis_phantoms import coarsen

DEFAULTS = {name: (name, {}) for name in SMOOTHERS}
ENTRIES = {
    **{f"gaussian {mm} mm": ("gaussian", {"fwhm": mm}) for mm in (4, 6, 9)},
    **{name: entry for name, entry in DEFAULTS.items() if name != "gaussian"},
    "cwas, tied weights": ("cwas", {"weight_sd": 0.2}),
    "car, noise fixed": ("car", {"noise_variance": 1.0}),
    "laplace, Huber": ("laplace", {"potential": "huber"}),
    "laplace, Geman": ("laplace", {"potential": "geman", "strength": 2.0}),
    "laplace, atomic": ("laplace", {"null_share": 0.5}),
}


@dataclass
class Trial:
    """A fit, its estimate of the map in question, and its CPU time."""

    fit: bs.SmoothFit
    estimate: np.ndarray
    seconds: float
    converged: bool


def takes(name):
    return SMOOTHERS[(DEFAULTS | ENTRIES)[name][0]].takes


def run(name, z, mask, seed=0, voxel_size=3, **extras):
    method, settings = (DEFAULTS | ENTRIES)[name]
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        start = time.process_time()
        fit = bs.smooth(z, mask, method, seed, voxel_size, **settings, **extras)
    converged = fit.convergence is None or fit.convergence.converged
    return Trial(fit, fit.mean, time.process_time() - start, converged)


def on_two_runs(name, runs, mask, seed=0, **extras):
    """Estimate the pooled z map, (first + second) / sqrt(2), as each kind of smoother would.

    A smoother of one map gets the pooled map, and a joint one gets both runs. SVC gets the first
    run coarsened to blocks of two voxels a side, and the second as it is.
    """
    if takes(name) == "map":
        return run(name, runs.sum(axis=0) / np.sqrt(2), mask, seed, **extras)
    if takes(name) == "resolutions":
        runs = np.stack([coarsen(runs[0], mask), runs[1]])
    trial = run(name, runs, mask, seed, **extras)
    trial.fit = trial.fit.pooled or trial.fit
    trial.estimate = np.sqrt(2) * trial.fit.mean
    return trial


def compile_kernels(names):
    runs = np.random.default_rng(0).normal(size=(2, 6, 6, 6))
    for name in names:
        on_two_runs(name, runs, np.ones(runs.shape[1:], bool), burn_in=0, sweeps=16)


def rmse(estimate, truth, mask):
    return float(np.sqrt(np.mean((estimate - truth)[..., mask] ** 2)))


def marked(value, trials):
    """A figure, with a dagger if any of its fits said that it had not converged."""
    return f"{value:.3f}" + "†" * (not all(trial.converged for trial in trials))
