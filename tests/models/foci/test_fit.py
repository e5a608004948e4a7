import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning
from bids_spatial.models.foci.tables import find_foci
from tests.support.phantoms import (
    bell_at,
    bell_phantom,
    fwhm_for,
    noise_phantom,
    thesis_phantom,
)

pytestmark = pytest.mark.slow

QUICK = {"burn_in": 40, "sweeps": 64}
hurried = pytest.mark.filterwarnings("ignore::bids_spatial.errors.ConvergenceWarning")


def rmse(fit, phantom):
    return np.sqrt(np.mean((fit.mean - phantom.truth)[phantom.mask] ** 2))


def test_bells_are_recovered_far_better_than_by_a_gaussian():
    phantom = bell_phantom(0)
    fit = bs.smooth(phantom.z, phantom.mask, method="foci", voxel_size=3)
    assert fit.convergence.converged
    assert rmse(fit, phantom) < 0.6 * rmse(
        bs.smooth(phantom.z, phantom.mask, "gaussian", voxel_size=3), phantom
    )
    sure = fit.foci[fit.foci["probability"] > 0.5]
    assert sorted(np.sign(sure["height"])) == [-1, 1, 1, 1]
    classes = bs.classify(fit)
    assert (classes[phantom.truth > 2] == 1).all() and (classes[phantom.truth < -2] == 2).all()
    assert (fit.sd[phantom.mask] > 0).all() and not fit.sd[~phantom.mask].any()


@hurried
@pytest.mark.parametrize("height", [12, 30])
def test_a_high_narrow_bell_is_not_taken_for_noise(height):
    noise = noise_phantom(0, fwhm_for(0.2), shape=(20, 20, 14))
    z = noise.z + height * bell_at(noise.z.shape, (10, 10, 7), 1.5)
    fit = bs.smooth(z, noise.mask, "foci", burn_in=200, sweeps=200, voxel_size=3)
    assert fit.positive[10, 10, 7] > 0.95
    assert fit.mean[10, 10, 7] > 0.7 * height


@hurried
@pytest.mark.filterwarnings("ignore:The posterior number of foci")
def test_noise_smoother_than_the_model_allows_is_not_flagged():
    phantom = noise_phantom(0, 3, shape=(20, 20, 14))
    with pytest.warns(AnalysisWarning, match="clipped"):
        fit = bs.smooth(phantom.z, phantom.mask, "foci", **QUICK, voxel_size=3)
    assert np.mean(bs.classify(fit)[phantom.mask] > 0) <= 0.005


def test_correlated_noise_alone_has_no_foci():
    phantom = noise_phantom(0, fwhm_for(0.2))
    fit = bs.smooth(phantom.z, phantom.mask, method="foci", voxel_size=3)
    assert fit.counts["posterior"][0] > 0.5
    assert not bs.classify(fit).any()


@pytest.mark.filterwarnings("ignore:The posterior number of foci")
def test_ignoring_the_correlation_gives_spurious_foci():
    phantom = thesis_phantom(0)
    fits = [
        bs.smooth(phantom.z, phantom.mask, "foci", noise=n, voxel_size=3)
        for n in ("car", "independent")
    ]
    right, wrong = (fit.parameters["count"] for fit in fits)
    assert right < 5 and wrong > right + 3


def test_the_tables_describe_a_known_bell():
    truth = -7 * bell_at((24, 20, 1), (15, 8, 0), 3)
    z = truth + np.random.default_rng(0).standard_normal(truth.shape)
    regions = np.where(np.indices(z.shape)[0] < 10, 5, 9)
    fit = bs.smooth(z, np.ones(z.shape), "foci", voxel_size=(2, 2, 5), regions=regions)
    focus = fit.foci.iloc[0]
    assert focus["probability"] > 0.99
    assert 2 * np.hypot(focus["i"] - 15, focus["j"] - 8) <= focus["credible_radius"] < 4
    assert focus["magnitude_lower"] < 20 * truth.sum() < focus["magnitude_upper"]
    assert (
        fit._estimate.domain.unmask(fit._estimate.parent)[15, 8, 0] == fit.negative[15, 8, 0] == 1
    )
    empty, active = fit.regions.set_index("region").loc[[5, 9]].itertuples()
    assert active.mean == pytest.approx(fit.mean[regions == 9].mean(), rel=1e-4)
    assert active.p_negative > 0.99 and empty.p_negative < 0.2


def test_a_focus_takes_one_parent_of_its_sign_from_each_draw():
    rows = [(draw, 5 + draw % 2, 4.0) for draw in range(100)]
    rows += [(draw, 7, 2.0) for draw in range(30)] + [(draw, 5, -3.0) for draw in range(60)]
    parents = pd.DataFrame([*rows, (0, 30, 1.0)], columns=["draw", "i", "height"])
    parents = parents.assign(j=0, k=0, radius=6, daughters=0, magnitude=parents["height"])
    foci = find_foci(parents, 100, np.full(3, 3.0), 9.0)
    np.testing.assert_allclose(foci[["probability", "i"]], [[1, 5.5], [0.6, 5], [0.3, 7]])


@pytest.mark.filterwarnings("ignore:The posterior number of foci")
def test_a_prior_mask_makes_a_weak_focus_in_it_more_probable():
    truth = 1.8 * bell_at((40, 40, 1), (10, 10, 0), 3)
    z, mask = truth + np.random.default_rng(1).standard_normal(truth.shape), np.ones(truth.shape)
    here = bell_at(z.shape, (10, 10, 0), 6) > 0
    inside, outside = (
        bs.smooth(
            z, mask, "foci", prior_mask=region, prior_share=0.9, max_count=3, radius=9, voxel_size=3
        )
        for region in (here, here[::-1])
    )
    assert inside.positive[10, 10, 0] > outside.positive[10, 10, 0] + 0.1


@hurried
def test_results_follow_the_seed_and_the_units_alone():
    phantom = thesis_phantom(1)
    first = bs.smooth(phantom.z, phantom.mask, "foci", **QUICK, voxel_size=3)
    second = bs.smooth(phantom.z / 1024, phantom.mask, "foci", threads=2, **QUICK, voxel_size=3)
    np.testing.assert_allclose(1024 * second.mean, first.mean, atol=1e-4)
    assert not np.allclose(
        bs.smooth(phantom.z, phantom.mask, "foci", 1, **QUICK, voxel_size=3).mean, first.mean
    )


@hurried
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_count": 1}, "reaches its upper limit, 1"),
        ({"max_count": 9, "separation": 120, "inhibition": np.inf}, "foci fit"),
        ({"prior_mask": bell_at((50, 30, 1), (9, 8, 0), 1), "inhibition": np.inf}, "lack of room"),
    ],
)
def test_a_prior_that_pinches_is_pointed_out(settings, message):
    phantom = thesis_phantom(0, height=8)
    with pytest.warns(AnalysisWarning) as caught:
        bs.smooth(phantom.z, phantom.mask, "foci", **QUICK, **settings, voxel_size=3)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 1), (1, 30, 1), (3, 3, 2)])
@pytest.mark.parametrize("values", [np.zeros, np.ones, np.random.default_rng(0).standard_normal])
def test_tiny_and_flat_maps_give_finite_results(shape, values):
    fit = bs.smooth(values(shape), np.ones(shape), "foci", burn_in=4, sweeps=16, voxel_size=3)
    assert np.isfinite([fit.mean, fit.sd, fit.probability]).all()
    assert fit.counts["posterior"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "settings",
    [
        {"radius": 0},
        {"daughters": -1},
        {"inhibition": 0},
        {"max_count": 0},
        {"count_prior": "flat"},
        {"mean_count": 3},
        {"height_sd": 0},
        {"noise": "white"},
        {"prior_mask": np.ones((2, 2, 2))},
        {"residuals": np.ones((5, 7))},
    ],
)
def test_a_bad_setting_is_named(settings):
    phantom = thesis_phantom(0)
    with pytest.raises(ValueError, match=next(iter(settings))):
        bs.smooth(phantom.z, phantom.mask, "foci", **settings, voxel_size=3)
