from dataclasses import replace

import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, mean_scaling, run_glm
from numpy.testing import assert_allclose
from scipy import integrate, linalg, ndimage, signal, stats

from bids_spatial.errors import AnalysisWarning
from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.contrast import detect_with_residuals
from bids_spatial.inference.pvalues import t_to_z
from bids_spatial.models.glm.design import build_design
from bids_spatial.models.glm.fit import fit_run
from bids_spatial.models.glm.inference import FixedEffects, pool_maps
from bids_spatial.models.glm.whitening import leverage, whitening_filters
from tests.support.tiny_study import EVENTS, motion

TIMES = 0.7 + 2 * np.arange(60)
KEEP = np.ones(60, bool)
PREDICTORS = {
    name: np.array([rows.onset, rows.duration, np.ones(len(rows))])
    for name, rows in EVENTS.groupby("trial_type")
}


def design(confounds=None, hrf="glover"):
    confounds = {name: np.array(c) for name, c in (confounds or motion()).items()}
    return build_design(TIMES, PREDICTORS, confounds, KEEP, hrf=hrf, high_pass=0.01)


def noise(voxels=500):
    white = np.random.default_rng(0).normal(size=(60, voxels))
    return (800 + 8 * signal.lfilter([1], [1, -0.4], white, axis=0)).astype(np.float32)


@pytest.mark.parametrize("hrf", ["glover", "spm+derivative+dispersion"])
def test_the_design_equals_nilearns(hrf):
    """nilearn's regressors depend a little on the clock's origin; ours is the first volume."""
    events = EVENTS.assign(onset=(EVENTS["onset"] - TIMES[0]).round(9))
    expected = make_first_level_design_matrix(
        2.0 * np.arange(len(TIMES)), events, hrf.replace("+", " + "), add_regs=motion()
    )
    assert design(hrf=hrf).names == tuple(expected.columns)
    assert_allclose(design(hrf=hrf).matrix, expected, atol=1e-12)


def test_a_repeated_confound_is_dropped():
    with pytest.warns(AnalysisWarning, match="twice repeats"):
        repeated = design({**motion(), "twice": 2 * motion()["rot_x"], "nothing": np.zeros(60)})
    assert repeated.names == design().names


def fit(series, rows, model=None, repetition_time=2.0, **settings):
    domain = Volume.from_mask(np.ones((series.shape[1] // 100, 10, 10)), voxel_size=3)
    return fit_run(series, model or design(), np.array(rows), domain, repetition_time, **settings)


@pytest.mark.parametrize("noise_model", ["ar1", "ols"])
def test_the_fit_equals_nilearns(noise_model):
    rows = np.array([design().vector({"a": 1, "b": -1}), design().vector({"a": 1})])
    theirs = run_glm(mean_scaling(noise().astype(float))[0], design().matrix, noise_model)
    expected, ours = compute_contrast(*theirs, rows[0]), fit(noise(), rows, noise_model=noise_model)
    assert_allclose(ours.estimate(0).effect[0], expected.effect_size(), atol=1e-9)
    assert_allclose(ours.estimate(0).variance[0], expected.effect_variance(), 1e-9)
    assert_allclose(ours.estimate(0).z, expected.z_score(), atol=1e-8)
    assert_allclose(
        np.mean(ours.estimate(slice(2)).t ** 2, axis=0), compute_contrast(*theirs, rows).stat()
    )
    assert_allclose(ours.tsnr, noise().mean(0) / noise().std(0), 1e-4)


def test_results_do_not_depend_on_the_block_size_and_bad_voxels_are_skipped(monkeypatch):
    whole, rows = noise(), [design().vector({"a": 1})]
    whole[3, 0], whole[4, 1], whole[:, 2], whole[:, 3] = np.nan, np.inf, 0.1, -whole[:, 3]
    pieces = whole.copy()
    one = fit(whole, rows).estimate(0)
    monkeypatch.setattr("bids_spatial.models.glm.fit._BLOCK_VALUES", 200)
    many = fit(pieces, rows).estimate(0)
    assert np.isnan(many.z[:4]).all() and np.isfinite(many.z[4:]).all() and not pieces[:, :4].any()
    assert_allclose(many.z, one.z, atol=1e-5)
    assert_allclose(pieces, whole, atol=1e-5)


@pytest.mark.parametrize(("gaps", "order"), [((), 2), ((5, 6, 7, 20, 22), 34)])
def test_the_filter_whitens_the_dense_covariance(gaps, order):
    impulse = signal.lfilter([1], [1, -0.9, 0.4], np.eye(200)[0])
    model = np.correlate(impulse, impulse, "full")[199:239] / (impulse @ impulse)
    volumes = np.delete(np.arange(40), gaps)
    (whiten,) = whitening_filters(model[:, None], volumes, order)
    white = whiten @ linalg.toeplitz(model)[np.ix_(volumes, volumes)] @ whiten.T
    assert_allclose(white, np.eye(len(volumes)), atol=1e-9)


@pytest.mark.parametrize(
    ("step", "volumes", "censored"), [(2, 60, 0), (2, 120, 0.2), (0.7, 300, 0)]
)
def test_z_and_null_z_are_standard_normal_where_ar1_fails(step, volumes, censored):
    rng, shape = np.random.default_rng(0), (volumes + 50, 3000)
    slow = signal.lfilter([1], [1, -np.exp(-step / 6)], rng.normal(size=shape), axis=0)
    keep = rng.random(volumes) >= censored
    series = (800 + slow / slow.std() + rng.normal(size=shape))[50:][keep].astype(np.float32)
    blocks = {"a": np.array([[onset, 15, 1] for onset in np.arange(5, step * volumes, 32)]).T}
    model = build_design(step * np.arange(volumes), blocks, {}, keep, hrf="spm", high_pass=0.01)
    rows = [model.vector({"a": 1})]
    assert fit(series.copy(), rows, model, step, noise_model="ar1").estimate(0).z.std() > 1.1
    ours = fit(series, rows, model, step)
    assert ours.estimate(0).z.std() == pytest.approx(1, abs=0.05)
    assert ours.null(0, 20, rng).z.std() == pytest.approx(1, abs=0.03)


def test_leverage_equals_that_of_dense_matrices():
    volumes = np.delete(np.arange(60), [7, 8, 30])
    basis = np.linalg.qr(design().matrix[volumes])[0]
    rest, apart = np.eye(57) - basis @ basis.T, np.abs(volumes[:, None] - volumes)
    lags = [1.0 * (apart == lag) for lag in range(5)]
    information = [[np.trace(rest @ a @ rest @ b) for a in lags] for b in lags]
    own = np.array([basis[:, 0] @ a @ basis[:, 0] for a in lags])
    expected = own @ np.linalg.solve(information, own)
    assert leverage(basis, 3 * basis[:, :1], volumes, 4) == pytest.approx([expected])


@pytest.mark.slow
def test_z_is_as_wide_as_null_z_where_voxels_share_slow_noise():
    rng, rows, squares = np.random.default_rng(0), [design().vector({"a": 1})], []
    for _ in range(300):
        slow = signal.lfilter([1], [1, -0.8], rng.normal(size=(90, 2)), axis=0)[30:]
        series = 800 + slow @ rng.normal(size=(2, 100)) + rng.normal(size=(60, 100))
        ours = fit(series.astype(np.float32), rows)
        unadapted = replace(ours, leverage=0 * ours.leverage)
        maps = ours.estimate(0).z, unadapted.estimate(0).z, ours.null(0, 10, rng).z
        squares.append([np.mean(each**2) for each in maps])
    adapted, unadapted, null = np.mean(squares, axis=0)
    assert adapted == pytest.approx(null, rel=0.05) and unadapted > 1.06 * adapted


def test_runs_are_pooled_by_precision_and_stay_calibrated():
    rng, sd = np.random.default_rng(0), np.array([1, 1, 1.5, 2, 300])[:, None]
    effects, variances = (
        sd * rng.normal(size=(5, 40_000)),
        sd**2 * rng.chisquare(20, (5, 40_000)) / 20,
    )
    runs = [
        FixedEffects.of(e[None], 1 / v[:, None, None], 20)
        for e, v in zip(effects, variances, strict=True)
    ]
    pooled = sum(runs[1:], runs[0])
    assert_allclose(pooled.effect[0], np.average(effects, axis=0, weights=1 / variances))
    assert pooled.z.std() == pytest.approx(1, abs=0.025)
    maps = pool_maps({"effect": effects, "variance": variances, "z": effects / np.sqrt(variances)})
    assert_allclose(maps["effect"], pooled.effect[0])
    assert_allclose(maps["variance"], 1 / np.sum(1 / variances, axis=0))
    assert_allclose(maps["z"], maps["effect"] / np.sqrt(maps["variance"]))
    assert pool_maps({"effect": effects, "z": effects / sd})["effect"].std() < 0.62


@pytest.mark.parametrize(("t", "dof"), [(2, 10), (30, 60), (55, 1400), (40, 1e5), (1e6, 70)])
def test_z_has_the_tail_of_t(t, dof):
    peak, width = stats.t.logpdf(t, dof), (dof + t**2) / (dof * t)
    area = integrate.quad(lambda u: np.exp(stats.t.logpdf(t + width * u, dof) - peak), 0, np.inf)[0]
    z = t_to_z(np.array([t, -t, 0]), dof)
    assert stats.norm.logsf(z[0]) == pytest.approx(peak + np.log(area * width), rel=1e-8)
    assert z[1] == -z[0] and z[2] == 0


def test_smoothness_recovers_a_known_kernel():
    widths, size = np.array([6.0, 9, 12]), (2.0, 3.0, 3.0)
    white = np.random.default_rng(0).normal(size=(30, 24, 24, 24))
    smooth = ndimage.gaussian_filter(white, (0, *(widths / size / 2.3548)), mode="wrap")
    mask = np.linalg.norm(np.indices((24, 24, 24)) - 12, axis=0) < 11
    residuals = smooth[:, mask] / np.sqrt(np.mean(smooth[:, mask] ** 2, axis=0))
    assert_allclose(Volume.from_mask(mask, None, size).smoothness(residuals), widths, rtol=0.05)
    flat = Volume.from_mask(np.ones((24, 24, 1)))
    assert np.isnan(flat.smoothness(white[:, :, :, 0].reshape(30, -1))[2])


def test_null_maps_of_large_voxels_keep_normal_tails():
    domain = Volume.from_mask(np.ones((20, 20, 20)), voxel_size=8)
    run = fit_run(noise(8000), design(), design().vector({"a": 1})[None], domain, 2.0)
    null = run.null(0, 99, np.random.default_rng(0)).z
    assert np.mean(np.abs(null) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.15)


@pytest.mark.parametrize("voxels", [1, 2, 3])
def test_a_mask_of_a_few_voxels_keeps_the_sign_of_its_activation(voxels):
    domain, row = Volume.from_mask(np.ones((voxels, 1, 1)), voxel_size=3), design().vector({"a": 1})
    for seed, series in enumerate(np.split(noise(10 * voxels), 10, axis=1)):
        run = fit_run(series.copy(), design(), row[None], domain, 2.0)
        null = run.null(0, 99, np.random.default_rng(seed))
        assert (
            detect_with_residuals(np.full((1, voxels), 13.0), run.dof, null, domain).signs() == 1
        ).all()
