import numpy as np
import pytest
import statsmodels.api as sm
from nilearn.glm.first_level import compute_regressor

from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.contrast import PooledContrast, t_without_leak
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import fit_run


def test_a_late_response_stays_out_of_the_null_maps():
    rng, times = np.random.default_rng(0), 2.0 * np.arange(140)
    onsets, ones = np.cumsum(rng.uniform(4, 16, 25)), np.ones(25)
    model, late = (
        compute_regressor(np.array([onsets + delay, ones, ones]), "glover", times)[0]
        for delay in (0, 2)
    )
    domain = Volume.from_mask(np.ones((8, 8, 8)), voxel_size=3)
    series = (100 + rng.normal(size=(140, domain.size)) + 0.7 * late / late.std()).astype("f4")
    design = RunDesign(np.column_stack([model, times**0]), ("task", "constant"), times >= 0)
    fit = fit_run(series, design, np.eye(1, 2), domain, 2.0)
    assert fit.estimate(0).z.mean() > 2
    assert np.abs(fit.null(0, 99, rng).z.mean(axis=0)).max() < 0.7


def two_conditions(gap, length=18):
    """A run that responds to the blocks of ``task``, 1.5 s late, and not to those of ``other``."""
    rng, times = np.random.default_rng(0), 2.0 * np.arange(160)
    onsets, ones = np.arange(10, 300, 36), np.ones(9)
    task, late, other = (
        compute_regressor(np.array([onsets + delay, seconds * ones, ones]), "glover", times)[0][
            :, 0
        ]
        for delay, seconds in ((0, 18), (1.5, 18), (gap, length))
    )
    domain = Volume.from_mask(np.ones((8, 8, 8)), voxel_size=3)
    series = (100 + rng.normal(size=(160, domain.size)) + late[:, None]).astype("f4")
    matrix, names = np.column_stack([other, task, times**0]), ("other", "task", "constant")
    return series, RunDesign(matrix, names, times >= 0, {"other": 1, "task": 1}), domain


def test_the_latency_of_one_condition_does_not_leak_into_the_test_of_another():
    series, design, domain = two_conditions(gap=17, length=9)
    slope = np.gradient(design.matrix[:, 1])
    theirs = sm.OLS(series[:, 0], np.column_stack([design.matrix, slope])).fit()
    fit = fit_run(series, design, np.eye(1, 3), domain, 2.0, noise_model="ols", percent=False)
    tested = fit.beyond_latency(slice(0, 1))
    assert fit.estimate(0).z.mean() > 1 and abs(tested.estimate(0).z.mean()) < 0.5
    assert tested.effect[0, 0] == pytest.approx(theirs.params[0], abs=1e-4)
    assert tested.covariances[0][0, 0] == pytest.approx(theirs.normalized_cov_params[0, 0])


def test_the_noisier_estimate_is_tested_only_where_a_leak_shows():
    series, design, domain = two_conditions(gap=17, length=9)
    quiet = domain.indices[:, 0] < 4
    series[:, quiet] = np.random.default_rng(1).normal(100, 1, (160, quiet.sum()))
    fit, maps = fit_run(series, design, np.eye(1, 3), domain, 2.0, noise_model="ols"), []
    for each in (fit, fit.beyond_latency(slice(0, 1))):
        (pooled := PooledContrast()).add(each, slice(0, 1))
        maps.append(pooled.maps(np.arange(domain.size)))
    t, far = t_without_leak(*maps, domain)[0], domain.indices[:, 0] == 0
    assert np.array_equal(t[~quiet], maps[1].t[0, ~quiet])
    assert np.mean(t[far] == maps[0].t[0, far]) > 0.8


def test_conditions_that_only_their_timing_tells_apart_keep_their_power():
    series, design, domain = two_conditions(gap=1.5)
    fit = fit_run(series, design, np.eye(1, 3), domain, 2.0, noise_model="ols")
    assert fit.beyond_latency(slice(0, 1)).estimate(0).z.mean() > 0.9 * fit.estimate(0).z.mean()
