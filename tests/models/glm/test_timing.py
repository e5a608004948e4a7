"""The fitted timing of runs in which a known response is planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.fit import fit_run
from bids_spatial.models.glm.timing import fit_timing
from tests.models.glm.test_delays import design_of
from tests.support.surfaces import both_hemispheres

DOMAIN = Volume.from_mask(np.ones((24, 8, 6), bool), np.diag([3.0, 3, 3, 1]))
X = DOMAIN.coordinates[:, 0]
LEFT, RIGHT = X < 12, X > 57
EVENTS = np.cumsum(np.random.default_rng(1).uniform(6, 18, 22)), 1
BLOCKS = np.arange(20, 270, 24.0), 12
SHORT_BLOCKS = np.arange(20, 280, 16.0), 8


def noise(seed):
    white = np.random.default_rng(seed).normal(size=(150, DOMAIN.size))
    return (1000 + signal.lfilter([1], [1, -0.3], white, axis=0)).astype(np.float32)


def response(paradigm, late, where, height=1.0):
    """It is made from moved onsets, and has an sd of ``height``."""
    column = design_of(paradigm[0] + late, paradigm[1]).matrix[:, 0]
    return np.outer(height * column / column.std(), where).astype(np.float32)


def timing_of(series, paradigm):
    return fit_timing(series, design_of(*paradigm), DOMAIN)


def estimate(series, paradigm):
    design, timing = design_of(*paradigm), timing_of(series, paradigm)
    given = series, design, design.vector({"task": 1})[None], DOMAIN, 2.0
    return fit_run(*given, percent=False, shift=timing.shift, delays=timing.delays).estimate(0)


@pytest.mark.parametrize("paradigm", [EVENTS, BLOCKS])
@pytest.mark.parametrize("late", [-6, -3, 0, 2, 6])
def test_the_shift_of_a_run_is_found(paradigm, late):
    timing = timing_of(noise(0) + response(paradigm, late, LEFT), paradigm)
    assert timing.responds and timing.shift == late and (timing.delays == late).all()


@pytest.mark.parametrize("paradigm", [EVENTS, BLOCKS])
def test_a_late_region_is_found_with_its_sign_and_size(paradigm):
    series = noise(1) + response(paradigm, 0, RIGHT) + response(paradigm, 7, LEFT)
    timing, effect = timing_of(series, paradigm), estimate(series, paradigm).effect[0]
    assert np.median(timing.delays[LEFT]) == 7 and np.median(timing.delays[RIGHT]) == 0
    true = 1 / design_of(*paradigm).matrix[:, 0].std()
    assert [effect[LEFT].mean(), effect[RIGHT].mean()] == pytest.approx([true, true], rel=0.04)


@pytest.mark.parametrize("paradigm", [EVENTS, BLOCKS])
def test_a_stronger_late_region_casts_no_doubt_on_the_run(paradigm):
    series = noise(1) + response(paradigm, 0, RIGHT) + response(paradigm, 8, LEFT, 1.3)
    timing = timing_of(series, paradigm)
    assert not timing.in_doubt
    assert np.median(timing.delays[LEFT]) == 8 and np.median(timing.delays[RIGHT]) == 0


def test_a_late_vein_does_not_reverse_the_weak_response_around_it():
    distance = np.linalg.norm(DOMAIN.coordinates - [9, 9, 6], axis=1)
    vein, around = distance < 4, (distance >= 4) & (X < 24)
    series = noise(1) + response(EVENTS, 0, RIGHT + 0.12 * around) + response(EVENTS, 5, vein)
    effect = estimate(series, EVENTS).effect[0] * design_of(*EVENTS).matrix[:, 0].std()
    assert effect[vein].mean() == pytest.approx(1, abs=0.1)
    assert effect[around & (distance > 12)].mean() > 0.06


def test_broad_weak_activation_shows_its_timing():
    timing = timing_of(noise(2) + response(EVENTS, 5, LEFT, 0.25), EVENTS)
    assert timing.shift == 5


@pytest.mark.parametrize("paradigm", [EVENTS, BLOCKS, SHORT_BLOCKS])
@pytest.mark.parametrize("beside", [0, 1])
def test_a_deactivation_stays_one(paradigm, beside):
    series = noise(3) + response(paradigm, 1, LEFT, -1) + response(paradigm, 0, RIGHT, beside)
    assert not timing_of(series, paradigm).in_doubt
    assert (estimate(series, paradigm).z[LEFT] < 0).all()


def test_an_undershoot_or_a_rebound_is_no_late_response():
    course = response(EVENTS, 0, 1.0 * RIGHT - LEFT) - 0.7 * response(EVENTS, 8, 1.0 * RIGHT - LEFT)
    z = estimate(noise(4) + course, EVENTS).z
    assert (z[LEFT] < 0).all() and (z[RIGHT] > 0).all()


@pytest.mark.parametrize("paradigm", [BLOCKS, (np.arange(30, 280, 60.0), 30)])
def test_blocks_that_are_a_block_late_keep_their_timing_and_raise_doubt(paradigm):
    runs = (noise(5) + response(paradigm, late, LEFT, 0.7) for late in (0, paradigm[1]))
    on_time, late = (timing_of(series, paradigm) for series in runs)
    assert (on_time.shift, on_time.in_doubt) == (0, False)
    assert (late.shift, late.in_doubt, late.rival) == (0, True, paradigm[1])


def test_a_stronger_condition_that_is_not_modelled_does_not_move_the_run():
    series = noise(6) + response(EVENTS, 0, LEFT) + response(EVENTS, 14, RIGHT, 1.5)
    assert not timing_of(series, EVENTS).delays.any()


@pytest.mark.parametrize("filtered", [False, True])
def test_noise_keeps_the_stated_timing(filtered):
    for seed in range(10):
        series = ndimage.gaussian_filter1d(noise(seed), 1.5, axis=0) if filtered else noise(seed)
        assert not timing_of(series, (EVENTS, BLOCKS)[seed % 2]).responds


def test_unfiltered_confounds_do_not_hide_a_low_pass_filter():
    low_pass = signal.butter(5, 0.08, fs=0.5, output="sos")
    plain = design_of(np.arange(20, 270, 36.0), 18)
    for seed in range(4):
        confounds = np.random.default_rng(seed).normal(size=(150, 6)).cumsum(axis=0)
        matrix = np.column_stack([plain.matrix, confounds])
        design = replace(plain, matrix=matrix, names=(*plain.names, *"abcdef"))
        series = signal.sosfiltfilt(low_pass, noise(seed), axis=0).astype(np.float32)
        assert not fit_timing(series, design, DOMAIN).responds


def test_a_spike_is_no_response():
    few, series = (np.array([60.0, 200]), 1), noise(7)
    series += 4 * response((few[0][:1], 1), 6, LEFT, 0.5)
    assert not timing_of(series, few).responds


def test_effects_are_unbiased_beside_a_late_response():
    """The elements that borrow a delay had no say in it."""
    beside, means = (X >= 18) & (X < 27), []
    for seed in range(8):
        series = noise(seed) + response(EVENTS, 0, RIGHT) + response(EVENTS, 7, LEFT)
        assert (timing_of(series, EVENTS).delays[beside] > 5).all()
        means.append(estimate(series, EVENTS).z[beside])
    assert abs(np.mean(means)) < 0.1 and np.std(means) == pytest.approx(1, abs=0.1)


def test_elements_without_data_have_no_say():
    series = noise(8) + response(EVENTS, 4, LEFT)
    series[3, 5], series[:, 300:700], series[0, 9] = np.nan, 7, np.inf
    assert timing_of(series, EVENTS).shift == 4
    assert not timing_of(0 * noise(8), EVENTS).responds


def test_one_hemisphere_of_a_surface_keeps_its_delay_to_itself():
    surface = both_hemispheres()
    left, front = np.arange(surface.size) < surface.size / 2, surface.coordinates[:, 1] > 15
    responses = response(EVENTS, 7, left & front) + response(EVENTS, 0, ~left & front)
    series = noise(9)[:, np.arange(surface.size) % DOMAIN.size] + responses
    delays = fit_timing(series, design_of(*EVENTS), surface).delays
    assert (delays[left & front] == 7).all() and not delays[~left].any()
