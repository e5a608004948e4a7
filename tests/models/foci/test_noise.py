import numpy as np
import pytest

from bids_spatial.errors import AnalysisWarning
from bids_spatial.geometry.volume import Lattice
from bids_spatial.models.foci.autoregression import Box, unit_variances
from bids_spatial.models.foci.canvas import Canvas
from bids_spatial.models.foci.noise import fit_noise
from bids_spatial.models.foci.prior import Shapes
from bids_spatial.models.foci.target import Likelihood, bell_scores
from bids_spatial.simulate.noise import smooth_noise
from tests.oracles import foci as oracle
from tests.support.phantoms import bell_phantom, car_noise, ellipsoid, noise_phantom

TAU = np.array([-0.2, -0.15, -0.05])
SHAPES, VOXEL = Shapes.choose(3.0), np.full(3, 3.0)


def covariance(mask):
    return np.linalg.inv(oracle.precision_matrix(mask, TAU, np.ones(mask.sum())))


def fitted(z, mask, residuals=None):
    rng = np.random.default_rng(0)
    return fit_noise(z[mask], Lattice.from_mask(mask), residuals, "car", SHAPES, VOXEL, rng)


def test_a_boxs_moments_equal_the_dense_ones():
    mask = np.ones((6, 5, 4), bool)
    dense = covariance(mask)
    variance, correlation = Box.like(Lattice.from_mask(mask)).moments(TAU)
    assert variance == pytest.approx(dense.diagonal().mean())
    assert correlation[0] * variance == pytest.approx(dense.diagonal(20).mean())


def test_variances_in_any_mask_equal_the_dense_ones():
    mask = ellipsoid((9, 8, 6))
    ours = unit_variances(TAU, Lattice.from_mask(mask), np.random.default_rng(0))
    np.testing.assert_allclose(ours, covariance(mask).diagonal(), rtol=0.03)


def test_residuals_give_the_interaction_and_the_precisions():
    mask, rng = ellipsoid((12, 12, 9)), np.random.default_rng(1)
    precision = rng.uniform(0.5, 2, mask.sum())
    white = rng.standard_normal((mask.sum(), 401))
    fields = (np.linalg.cholesky(covariance(mask)) @ white).T / precision
    z = np.zeros(mask.shape)
    z[mask] = 0.8 * fields[0]
    noise = fitted(z, mask, fields[1:])
    np.testing.assert_allclose(noise.interaction, TAU, atol=0.01)
    ratio = noise.precision / precision
    assert 0.93 < ratio.mean() < 1.01  # calibration only ever widens the noise
    assert np.abs(ratio / ratio.mean() - 1).mean() < 0.04


def test_the_thesis_interaction_comes_back_from_one_slice():
    z = 3 * car_noise((90, 90, 1), -0.24, np.random.default_rng(2))
    noise = fitted(z, np.ones(z.shape, bool))
    np.testing.assert_allclose(noise.interaction, [-0.24, -0.24, 0], atol=0.015)
    assert np.median(noise.sd) == pytest.approx(3, rel=0.05)


def test_activation_and_padding_do_not_pass_for_noise():
    phantom = bell_phantom(0)
    noise = fitted(phantom.z, np.ones(phantom.z.shape, bool))
    np.testing.assert_allclose(noise.correlation, 0.2, atol=0.04)
    assert np.median(noise.sd[phantom.mask.ravel()]) == pytest.approx(1, rel=0.05)


def test_a_noise_level_that_changes_over_space_is_followed():
    z = np.random.default_rng(3).standard_normal((40, 16, 16))
    z[20:] *= 2
    sd = fitted(z, np.ones(z.shape, bool)).sd.reshape(z.shape)
    assert (sd[:10].mean(), sd[30:].mean()) == pytest.approx((1, 2), rel=0.1)


def test_broad_noise_strengthens_the_interaction():
    rng, mask = np.random.default_rng(4), np.ones((24, 24, 20), bool)
    noise = fitted(rng.standard_normal(mask.shape) + 0.35 * smooth_noise(mask.shape, 5, rng), mask)
    from_neighbours = Box.like(Lattice.from_mask(mask)).match(noise.correlation)
    assert noise.interaction.sum() < from_neighbours.sum() - 0.1


def test_smooth_noise_is_clipped_with_a_warning():
    phantom = noise_phantom(0, fwhm=2)
    with pytest.warns(AnalysisWarning, match="clipped"):
        noise = fitted(phantom.z, phantom.mask)
    assert 0.99 < 2 * np.abs(noise.interaction).sum() < 1
    assert np.ptp(noise.interaction) < 0.02


@pytest.mark.parametrize("with_residuals", [False, True])
def test_scores_of_fresh_noise_have_variance_one_at_every_radius(with_residuals):
    mask, rng = ellipsoid((28, 28, 20)), np.random.default_rng(4)
    shape = (100, *mask.shape)
    fields = 0.7**0.5 * rng.standard_normal(shape) + 0.3**0.5 * smooth_noise(shape, 1.9, rng)
    noise = fitted(fields[0], mask, fields[1:61, mask] if with_residuals else None)
    canvas, rim = Canvas.around(mask, VOXEL, 0), Lattice.from_mask(mask).degree < 6
    likelihood = Likelihood.build(canvas, SHAPES, noise.precision, noise.interaction)
    scores = np.array(list(bell_scores(canvas, SHAPES, likelihood, fields[61:, mask])))
    for where in (rim, ~rim):
        sd = scores[..., where].std(axis=(0, 2))
        assert sd.min() > 0.75 and 0.93 < sd.max() < 1.07


def test_residuals_show_where_the_noise_is_smoother():
    mask, rng = np.ones((30, 14, 14), bool), np.random.default_rng(5)
    fields = rng.standard_normal((61, *mask.shape))
    fields[:, 22:] = smooth_noise(fields.shape, 2, rng)[:, 22:]
    sd = fitted(fields[0], mask, fields[1:, mask]).sd.reshape(mask.shape)
    assert sd[24:].mean() > 1.3 * sd[:16].mean()
