"""Designs at other delays, and fits in which voxels have delays of their own."""

import numpy as np
import pytest

from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.design import build_design
from bids_spatial.models.glm.fit import fit_run


def design_of(onsets, duration, step=2.0, volumes=150, start=0.0, hrf="glover"):
    events = np.array([onsets, np.full(len(onsets), duration), np.ones(len(onsets))])
    times, keep = start + step * np.arange(volumes), np.ones(volumes, bool)
    return build_design(times, {"task": events}, {}, keep, hrf=hrf, high_pass=0.01)


@pytest.mark.parametrize(("step", "duration"), [(0.7, 0), (2.0, 1), (2.0, 12), (7.0, 42)])
@pytest.mark.parametrize("seconds", [-5, 7])
def test_a_shifted_design_is_that_of_moved_onsets(step, duration, seconds):
    onsets = np.arange(1, 150 * step, 17.3 + duration)  # up to both ends of the run
    shifted = design_of(onsets, duration, step, start=step / 2).shifted(seconds)
    moved = design_of(onsets + seconds, duration, step, start=step / 2)
    assert np.abs(shifted.matrix - moved.matrix).max() < 0.05 * moved.matrix[:, 0].max()


def test_a_column_is_not_shifted_out_of_the_run():
    design = design_of(np.array([292.0]), 1)
    assert np.array_equal(design.shifted(9).matrix, design.matrix)


def test_each_voxel_is_fitted_at_its_own_delay():
    design, rng = design_of(np.arange(10, 280, 31.0), 8), np.random.default_rng(0)
    domain = Volume.from_mask(np.ones((5, 4, 3), bool), np.eye(4))
    series, delays = rng.normal(size=(150, 60)).astype(np.float32), rng.choice([-2, 0, 7], 60)
    given = design, design.vector({"task": 1})[None], domain, 2.0
    fit = fit_run(series.copy(), *given, noise_model="ols", percent=False, delays=delays)
    for voxel, delay in enumerate(delays):
        matrix = design.shifted(delay).matrix
        beta, squares = np.linalg.lstsq(matrix, series[:, voxel])[:2]
        variance = squares[0] / fit.dof * np.linalg.inv(matrix.T @ matrix)[0, 0]
        assert fit.effect[0, voxel] == pytest.approx(beta[0], rel=1e-4)
        assert fit.estimate(0).variance[0, voxel] == pytest.approx(variance, rel=1e-4)
