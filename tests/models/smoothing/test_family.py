"""What every smoother must do, and the findings of the thesis."""

import numpy as np
import pytest

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning, BadDataError, ConvergenceWarning
from bids_spatial.smoothers import SMOOTHERS
from tests.support import thesis_phantoms
from tests.support.phantoms import ball_phantom, noise_phantom, with_noise

pytestmark = pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")

JOINT = ["mcar", "samcar1", "samcar2", "samcar3", "mixed"]
FAMILY = ["car", "bn", "rh", "laplace", *JOINT, "svc"]
SHORT = {"burn_in": 30, "sweeps": 64}


def given(method, z, mask, truth, fwhm=1, maps=2):
    """The map, with further noisy copies of its truth where the smoother takes several."""
    others = [with_noise(truth, fwhm, np.random.default_rng(k + 9)).z for k in range(maps - 1)]
    if method == "svc":
        return np.stack([thesis_phantoms.coarsen(others[0], mask), z])
    return z if SMOOTHERS[method].takes == "map" else np.stack([*others, z])


def rmse(estimate, truth, mask):
    return np.sqrt(np.mean((estimate - truth)[..., mask] ** 2))


@pytest.fixture(scope="module")
def small():
    return ball_phantom(0, shape=(10, 10, 6))


@pytest.mark.parametrize("method", FAMILY)
def test_lower_error_than_the_input_and_the_activation_is_found(method):
    phantom = ball_phantom(0, shape=(18, 18, 12))
    z, mask, truth = phantom.z, phantom.mask, phantom.truth
    fit = bs.smooth(
        given(method, z, mask, truth), mask, method, burn_in=200, sweeps=200, voxel_size=3
    )
    assert rmse(fit.mean, truth, mask) < 0.98 * rmse(fit.data, truth, mask)
    flagged, active = bs.classify(fit) > 0, np.broadcast_to(truth != 0, fit.mean.shape)
    assert 2 * np.sum(flagged & active) / (flagged.sum() + active.sum()) > 0.8


@pytest.mark.parametrize("method", FAMILY)
def test_awkward_masks(small, method):
    """Two parts, a lone voxel, a pair, a flat patch and a spike, with three maps."""
    z, mask = given(method, small.z, small.mask, small.truth, maps=3).copy(), small.mask.copy()
    mask[4], mask[0, 0, 0], mask[9, 9, :2] = False, True, True
    z[..., 6:, 5:, :], z[..., 0, 0, 0], z[..., 2, 5, 3] = 0, 2.5, 300
    fit = bs.smooth(z, mask, method, **SHORT, voxel_size=3)
    assert fit.mean.shape == fit.sd.shape == (mask.shape if method == "svc" else z.shape)
    assert np.all(fit.mean[..., 0, 0, 0] == 2.5)
    assert np.isfinite([fit.mean, fit.sd]).all()
    assert fit.sd[..., mask].min() > 0
    assert not fit.mean[..., ~mask].any()
    assert bs.classify(fit).shape == bs.classify(fit, "published").shape == fit.mean.shape


@pytest.mark.parametrize("method", FAMILY)
def test_units_and_threads_change_nothing_on_a_single_slice(small, method):
    z, mask = given(method, small.z, small.mask, small.truth)[..., 3:4], small.mask[..., 3:4]
    fit = bs.smooth(z, mask, method, **SHORT, voxel_size=3)
    scaled = bs.smooth(z * 2.0**-40, mask, method, threads=2, **SHORT, voxel_size=3)
    assert np.allclose(scaled.mean * 2.0**40, fit.mean)
    assert np.allclose(scaled.sd * 2.0**40, fit.sd)
    assert np.array_equal(bs.classify(scaled), bs.classify(fit))


@pytest.mark.parametrize("method", FAMILY)
def test_too_short_a_run_says_so(small, method):
    z = given(method, small.z, small.mask, small.truth)
    with pytest.warns(ConvergenceWarning):
        fit = bs.smooth(z, small.mask, method, burn_in=0, sweeps=4, voxel_size=3)
    assert not fit.convergence.converged


@pytest.mark.parametrize("method", FAMILY)
def test_a_slight_offset_is_not_flagged_but_a_patch_beside_it_is(method):
    noise = noise_phantom(0, shape=(16, 16, 10))
    distance = np.linalg.norm(np.indices(noise.mask.shape).T - [8, 8, 5], axis=-1).T
    patch, near = distance <= 2, distance <= 4
    for truth in (noise.truth, 6.0 * patch):
        z = given(method, noise.z + truth, noise.mask, truth, fwhm=0) + 0.15
        flagged = (
            bs.classify(bs.smooth(z, noise.mask, method, burn_in=300, sweeps=200, voxel_size=3)) > 0
        )
        assert flagged[..., noise.mask & ~(near & truth.any())].mean() < 0.01
    assert flagged[..., patch].mean() > (0.5 if method == "samcar2" else 0.8)


def test_rh_as_published_collapses_and_says_so():
    phantom = ball_phantom(0, shape=(14, 14, 10))
    with pytest.warns(ConvergenceWarning, match="went flat"):
        bs.smooth(phantom.z / 2, phantom.mask, "rh", lambda2_limit=np.inf, burn_in=2500, sweeps=100)


def test_correlated_noise_defeats_car_until_its_variance_is_fixed():
    noise = noise_phantom(0, fwhm=2, shape=(14, 14, 10))
    with pytest.warns(AnalysisWarning, match="barely smoothed"):
        bs.smooth(noise.z, noise.mask, "car")
    fit = bs.smooth(noise.z, noise.mask, "car", noise_variance=1)
    assert fit.mean.std() < 0.7 * noise.z.std()


def test_mcar_beats_the_other_joint_models_on_correlated_maps():
    pair = thesis_phantoms.correlated_pair(0, 0.5, 1.0)
    fits = {m: bs.smooth(pair.z, pair.mask, m, burn_in=200, sweeps=200) for m in JOINT}
    errors = {method: rmse(fit.mean, pair.truth, pair.mask) for method, fit in fits.items()}
    assert min(errors, key=errors.get) == "mcar"
    assert fits["mcar"].parameters["correlation"] == pytest.approx(0.5, abs=0.1)
    assert np.allclose(fits["mcar"].pooled.mean, fits["mcar"].mean.mean(axis=0), atol=1e-4)


def test_svc_has_under_a_tenth_of_the_error_of_cwas_on_its_own_model():
    pair = thesis_phantoms.two_resolutions(0, 2, 9, scale=0.4)
    svc, cwas = bs.smooth(pair.z, pair.mask, "svc"), bs.smooth(pair.z[1], pair.mask, sweeps=200)
    errors = [rmse(fit.mean, pair.truth, pair.mask) ** 2 for fit in (svc, cwas)]
    assert errors[0] < errors[1] / 10
    assert svc.parameters["noise_variance"] == pytest.approx(9, rel=0.05)


@pytest.mark.parametrize(
    ("method", "maps", "message"),
    [("mcar", (), "two or more"), ("mixed", (1,), "two or more"), ("svc", (3,), "exactly two")],
)
def test_the_wrong_number_of_maps_is_refused(method, maps, message):
    with pytest.raises(BadDataError, match=message):
        bs.smooth(np.ones((*maps, 4, 4, 4)), np.ones((4, 4, 4)), method, voxel_size=3)


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        ("car", {"noise_variance": 0}),
        ("car", {"field_variance": -1}),
        ("laplace", {"potential": "cubic"}),
        ("laplace", {"null_share": 1}),
        ("rh", {"lambda2_limit": 0}),
    ],
)
def test_bad_settings_are_named(small, method, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        bs.smooth(small.z, small.mask, method, **setting, voxel_size=3)


def test_gaps_and_unequal_units_among_maps_are_named(small):
    z = np.stack([small.z, 10 * small.z])
    z[1, 5, 5, 3] = np.nan
    with pytest.warns(AnalysisWarning) as caught:
        fit = bs.smooth(z, small.mask, "mcar", **SHORT)
    assert "NaN" in str(caught[0].message)
    assert "same units" in str(caught[1].message)
    assert not fit.mask[5, 5, 3]
