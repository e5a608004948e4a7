import tracemalloc

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning, BadDataError
from bids_spatial.geometry.regions import Partition
from bids_spatial.models.networks.learning import shared_pattern_p
from bids_spatial.models.networks.series import SeriesMoran
from tests.oracles import networks as made

BRAIN, SLICE = made.brain_mask((10, 12, 10)), made.brain_mask((24, 26, 1))


def validate(maps, mask, labels=None, seed=0, **more):
    return bs.validate_networks(maps, mask, labels, seed, n_shifts=39, **more)


def test_rotations_of_one_value_are_the_t_test():
    rng = np.random.default_rng(2)
    values = rng.normal(0.8, size=(6, 1))
    expected = stats.ttest_1samp(values[:, 0], 0).pvalue
    assert shared_pattern_p(values, 50_000, rng) == pytest.approx(expected, abs=0.005)


def test_networks_are_learned_where_averaging_cancels_them():
    found = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = made.parcels(rng, BRAIN, 5)
        maps = 2 * made.planted(rng, truth, (12, 3)) + made.smooth_noise(rng, BRAIN, (12, 3))
        result = validate(maps, BRAIN, seed=seed)
        found += result.p <= 0.05 and adjusted_rand_score(truth, result.labels) > 0.8
    assert found >= 9


def within_slices(rng, mask, leading):
    return made.smooth_noise(rng, mask, leading, (3, 3, 0))


@pytest.mark.slow
@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize(
    ("mask", "noise"),
    [(BRAIN, within_slices), (BRAIN, made.homotopic_noise), (SLICE, made.uneven_noise)],
)
def test_noise_is_rejected_as_published_but_seldom_when_calibrated(mask, noise, learned):
    results = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        labels = None if learned else made.parcels(rng, mask, 6)
        results.append(validate(noise(rng, mask, (8, 2)), mask, labels, seed))
    assert sum(result.p <= 0.05 for result in results) <= 4
    assert sum(result.p_published <= 0.05 for result in results) >= 22


def test_slices_are_no_networks_where_noise_is_smooth_within_them():
    labels = np.argwhere(BRAIN)[:, 2] // 2
    results = [
        validate(within_slices(np.random.default_rng(seed), BRAIN, (30, 2)), BRAIN, labels, seed)
        for seed in range(15)
    ]
    assert abs(np.mean([result.excess for result in results])) < 0.01
    assert sum(result.p <= 0.05 for result in results) <= 2
    assert np.mean([result.networks["p"] <= 0.05 for result in results]) <= 0.12


@pytest.mark.slow
def test_slices_seldom_pass_in_one_resting_subject():
    """The hardest null known passes about a tenth of the time, which 20 studies cannot resolve."""
    labels, passed = np.argwhere(BRAIN)[:, 2] // 2, []
    for seed in range(200):
        scans = within_slices(np.random.default_rng(seed), BRAIN, (1, 64))
        passed.append(made.resting_study(scans, BRAIN, labels, seed, moves=39)[1] <= 0.05)
    assert np.mean(passed) <= 0.15


@pytest.mark.parametrize("amplitudes", [0, 1])
def test_clusters_of_a_shared_smooth_field_are_not_networks(amplitudes):
    results = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        field = (2 + amplitudes * rng.normal(size=(12, 1, 1))) * made.smooth_noise(rng, SLICE, (2,))
        results.append(validate(made.smooth_noise(rng, SLICE, (12, 2)) + field, SLICE, seed=seed))
    assert sum(result.p <= 0.05 for result in results) <= 3
    assert sum(np.isnan(result.excess_of_mean) for result in results) >= 20


@pytest.mark.parametrize("kind", ["given", "learned", "slabs", "hemispheres", "own profiles"])
def test_planted_networks_pass(kind):
    passed, x = 0, np.argwhere(SLICE)[:, 0]
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = {"slabs": 1 + x // 6, "hemispheres": 1 + x // 12}.get(
            kind, made.parcels(rng, SLICE, 5, pieces=2)
        )
        signal = made.planted(rng, truth, (8, 3) if kind == "own profiles" else (3,))
        maps = signal + 0.7 * made.smooth_noise(rng, SLICE, (8, 3))
        passed += validate(maps, SLICE, None if kind == "learned" else truth).p <= 0.05
    assert passed >= 9


def test_networks_learned_from_resting_noise_of_uneven_smoothness_seldom_pass():
    passed = 0
    for seed in range(8):
        scans = made.uneven_noise(np.random.default_rng(seed), SLICE, (4, 40))
        _, p, published = made.resting_study(scans, SLICE, seed=seed, moves=39)
        assert published < 0.05
        passed += p <= 0.05
    assert passed <= 1


def test_limits_cover_the_planted_excess_of_each_network():
    """Network 1 has no signal, and the others share half of their variance."""
    mask, covered = made.brain_mask((16, 18, 14)), []
    labels = np.random.default_rng(0).integers(1, 9, mask.sum())
    for seed in range(10):
        rng = np.random.default_rng(seed)
        maps = rng.normal(size=(40, 1, len(labels))) + made.planted(rng, labels, (40, 1)) * (
            labels > 1
        )
        result = validate(maps, mask, labels)
        assert result.lower < result.excess < result.upper
        assert result.networks["excess"].idxmin() == 1
        assert (result.networks["p"][1:] <= 0.05).all()
        covered += [row.lower < 0.5 < row.upper for row in result.networks[1:].itertuples()]
    assert np.mean(covered) >= 0.85


def test_the_affine_gives_millimetres_whatever_the_storage_order():
    rng = np.random.default_rng(10)
    volumes, labels = rng.normal(size=(6, 2, *BRAIN.shape)), np.zeros(BRAIN.shape, int)
    labels[BRAIN] = made.parcels(rng, BRAIN, 4)
    affine = np.array([[3, 0, 0, -13.5], [0, 3, 0, 0], [0, 0, 3, 0], [0, 0, 0, 1]])
    first = validate(volumes[..., BRAIN], BRAIN, labels, affine=affine)
    turned = [np.swapaxes(each[..., ::-1, :, :], -3, -1) for each in (volumes, BRAIN, labels)]
    change = np.array([[0, 0, -1, 9], [0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    second = validate(turned[0][..., turned[1]], *turned[1:], affine=affine @ change)
    assert (second.p, second.excess) == pytest.approx((first.p, first.excess), abs=1e-6)
    assert 3 <= first.curve["distance"].min() < 4.5
    with pytest.raises(BadDataError, match="affine"):
        validate(volumes[..., BRAIN], BRAIN, labels, affine=np.zeros((4, 4)))


def test_learned_labels_depend_on_the_seed_and_the_other_half_alone():
    maps = made.smooth_noise(np.random.default_rng(3), BRAIN, (7, 2))
    first = validate(maps, BRAIN, seed=5, n_networks=4)
    assert first.tested.sum() == 4
    assert first.statistic == pytest.approx(
        bs.moran(maps[first.tested].mean(0), first.labels).statistic, 1e-5
    )
    assert validate(maps, BRAIN, seed=5, n_networks=4).p == first.p
    maps[first.tested] = maps[first.tested, :, ::-1]
    assert np.array_equal(validate(maps, BRAIN, seed=5, n_networks=4).labels, first.labels)


def test_absent_maps_are_left_out_of_the_mean():
    rng = np.random.default_rng(4)
    maps, labels = rng.normal(size=(5, 2, BRAIN.sum())), made.parcels(rng, BRAIN, 4)
    maps[1, 0] = np.nan
    expected = bs.moran(np.nanmean(maps, axis=0), labels)
    result = bs.validate_networks(maps, BRAIN, labels)
    assert (result.statistic, result.p_published) == pytest.approx(
        (expected.statistic, expected.p_published)
    )


def test_maps_are_never_copied_whole():
    maps, peaks = np.random.default_rng(5).normal(size=(424, 2, BRAIN.sum())), []
    for subjects in (24, 24, 424):  # The first call compiles.
        tracemalloc.start()
        validate(maps[:subjects], BRAIN, n_networks=4)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < maps.nbytes / 3


def test_streamed_series_equal_the_whole():
    rng = np.random.default_rng(6)
    labels, series = rng.integers(0, 3, 30), rng.normal(size=(150, 30))
    stream = SeriesMoran(Partition.of(labels))
    by_time = np.concatenate([stream.add(series[:100]), stream.add(series[100:])])
    assert by_time == pytest.approx([made.dense_moran(volume, labels) for volume in series])
    assert stream.result().statistic == pytest.approx(bs.moran(series, labels).statistic)


def test_says_when_the_test_is_weak():
    rng = np.random.default_rng(7)
    with pytest.warns(AnalysisWarning, match="one subject"):
        bs.validate_networks(
            rng.normal(size=(1, 1, BRAIN.sum())), BRAIN, made.parcels(rng, BRAIN, 3)
        )
    with pytest.warns(AnalysisWarning, match="too small"):
        result = validate(rng.normal(size=(4, 1, 4)), np.ones((2, 2, 1)), [1, 1, 2, 3])
    assert result.p == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda maps: maps[:, :, 1:], "to fit the mask"),
        (lambda maps: maps[:1], "at least 2 subjects"),
        (lambda maps: np.where(maps > 3, np.inf, maps), "holds infinity"),
        (lambda maps: np.where(maps > 3, np.nan, maps), "holds NaN"),
        (np.ones_like, "1 distinct"),
    ],
)
def test_refuses_unusable_maps(change, message):
    maps = np.random.default_rng(8).normal(size=(4, 2, BRAIN.sum()))
    with pytest.raises(BadDataError, match=message):
        bs.validate_networks(change(maps), BRAIN)
