import numpy as np
import pytest
from scipy import stats

from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.activation import detect
from bids_spatial.inference.pvalues import t_to_z
from bids_spatial.inference.surrogates import correlation_to_z, surrogate_regressors
from tests.support.surfaces import both_hemispheres

CUBE = Volume.from_mask(np.ones((14, 14, 10)), voxel_size=3)
SLICE = Volume.from_mask(np.ones((40, 40, 1)), voxel_size=3)


def noise(domain, maps, rng):
    """(elements, maps) of variance 1: white on one side, and partly smooth on the other."""
    smooth = domain.smooth(rng.normal(size=(maps, domain.size)), 7) / domain.kernel_gains(7)[1]
    share = 0.6 * domain.indices[:, 1] / domain.indices[:, 1].max()
    return (np.sqrt(share) * smooth + np.sqrt(1 - share) * rng.normal(size=smooth.shape)).T


def test_null_maps_of_few_dimensions_still_hold_the_error_rates():
    """As from residuals: 39 mixtures of 30 maps, none of which is the map that is tested."""
    rng, any_found = np.random.default_rng(0), []
    for _ in range(60):
        maps, mixtures = noise(CUBE, 31, rng), rng.normal(size=(30, 39))
        tests = detect(
            maps[:, 0], maps[:, 1:] @ (mixtures / np.linalg.norm(mixtures, axis=0)), CUBE
        )
        any_found.append([tests.signs().any(), tests.p_fwe.min() <= 0.05, tests.p_fwe.min() <= 0.5])
    found, familywise, half = np.mean(any_found, axis=0)
    assert found <= 0.1 and familywise <= 0.1 and 0.25 < half < 0.65


@pytest.mark.parametrize("domain", [CUBE, SLICE])
@pytest.mark.parametrize(("height", "width", "dice"), [(2.2, 4, 0.75), (8, 2, 0.95), (4, 8, 0.95)])
def test_weak_sharp_and_widespread_activation(domain, height, width, dice):
    rng, scores = np.random.default_rng(1), []
    x = domain.indices[:, 0] * 14 // domain.mask.shape[0]
    truth = (x < width).astype(int) - (x == 13) * (height > 3)
    for _ in range(4):
        maps = noise(domain, 40, rng)
        signs = detect(maps[:, 0] + height * truth, maps[:, 1:], domain).signs()
        hits, flagged = np.sum(signs * truth > 0), np.count_nonzero(signs)
        scores.append([2 * hits / (flagged + np.count_nonzero(truth)), 1 - hits / flagged])
    assert np.mean(scores, axis=0)[0] > dice and np.mean(scores, axis=0)[1] < 0.07


def test_a_map_that_is_active_everywhere_is_not_taken_for_a_shift():
    maps = noise(CUBE, 40, np.random.default_rng(2))
    assert np.mean(detect(maps[:, 0] + 3, maps[:, 1:], CUBE).signs() == 1) > 0.95
    assert not detect(maps[:, 0] + 0.1, maps[:, 1:], CUBE).signs().any()


def test_q_is_no_smaller_than_the_null_maps_can_show():
    maps = noise(CUBE, 40, np.random.default_rng(2))
    tests = detect(maps[:, 0] + 50 * (CUBE.indices[:, 0] < 3), maps[:, 1:], CUBE)
    assert 1 / maps.size <= tests.q.min() < 0.001


def test_on_a_mesh_it_finds_more_than_fdr_and_keeps_a_lone_peak():
    mesh, rng = both_hemispheres(), np.random.default_rng(0)
    x = mesh.coordinates[:, 0]
    z = 2.5 * (x < -47) + rng.normal(size=mesh.size)
    z[x.argmax()] = -4.4
    tests = detect(z, rng.normal(size=(mesh.size, 99)), mesh)
    plain = stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) <= 0.05
    assert np.sum(tests.signs()[x < -47]) > 1.3 * plain[x < -47].sum()
    assert np.mean(tests.signs()[x > -47] != 0) < 0.02 and tests.classes()[x.argmax()] == 2
    assert tests.probability[x < -49].mean() > 0.75 and tests.probability[x > -35].mean() < 0.03


def test_broad_low_activation_is_found_and_a_strong_edge_stays_sharp():
    domain, rng = Volume.from_mask(np.ones((48, 16, 16)), voxel_size=3), np.random.default_rng(0)
    x, maps = domain.indices[:, 0], rng.normal(size=(domain.size, 40))
    bell = np.cos(np.pi * (x - 36) / 24).clip(0) * (x > 24)
    found = detect(maps[:, 0] + bell + 8 * (x < 4), maps[:, 1:], domain).signs() == 1
    assert found[bell > 0.5].mean() > 0.25 and found[x < 4].all()
    assert found[(x >= 4) & (x < 7)].mean() < 0.05


def test_the_false_share_holds_around_small_patches_in_smooth_noise():
    rng, truth, counts = np.random.default_rng(0), (CUBE.indices % 7 < 3).all(axis=1), []
    for _ in range(12):
        maps = CUBE.smooth(rng.normal(size=(40, CUBE.size)), 5) / CUBE.kernel_gains(5)[1]
        found = detect(maps[0] + 3.5 * truth, maps[1:].T, CUBE).signs() != 0
        counts.append([found[~truth].sum() / found.sum(), found[truth].mean()])
    false, power = np.mean(counts, axis=0)
    assert false < 0.06 and power > 0.7


def test_the_quick_z_of_a_correlation_is_that_of_its_t():
    r = np.linspace(-0.75, 0.75, 31)
    assert np.allclose(correlation_to_z(r, 40), t_to_z(r * np.sqrt(39 / (1 - r**2)), 39), atol=0.01)


def test_surrogates_keep_near_the_regressors_frequency_across_gaps():
    volumes = np.delete(np.arange(400), np.s_[100:180])
    draws = surrogate_regressors(
        np.sin(volumes * np.pi / 4)[:, None], volumes, 200, np.random.default_rng(0)
    )[:, :200]
    spread = np.zeros((400, 200))
    spread[volumes] = draws
    peaks = np.abs(np.fft.rfft(spread, axis=0)).argmax(axis=0)
    assert peaks.mean() == pytest.approx(50, abs=1) and peaks.std() == pytest.approx(5, abs=1)


def test_surrogates_of_one_event_see_the_whole_run():
    volumes = np.arange(120)
    event = np.exp(-0.5 * ((volumes - 30) / 1.5) ** 2)[:, None]
    draws = surrogate_regressors(event, volumes, 99, np.random.default_rng(0))[:, :99]
    assert np.histogram(np.abs(draws).argmax(axis=0), 4, (0, 120))[0].min() > 10


def test_findings_lower_the_threshold_nearby_and_never_make_the_first():
    long = Volume.from_mask(np.ones((90, 8, 8)), voxel_size=3)
    rng, x = np.random.default_rng(0), long.indices[:, 0]
    z, null = rng.normal(size=long.size), rng.normal(size=(long.size, 39))
    near, far = (np.flatnonzero(x == place)[27] for place in (9, 80))
    z[[near, far]] = 3.7
    alone = detect(z, null, long)
    beside = detect(z + 5 * (x < 5), null, long)
    assert not alone.signs().any() and beside.q[near] < 0.05 and beside.q[near] < beside.q[far] / 2
