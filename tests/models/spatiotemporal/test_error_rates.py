"""Small seeded versions of the studies in benchmarks/."""

from functools import partial
from itertools import count, islice

import numpy as np
import pytest
from scipy import stats

from benchmarks import st_errors, st_partial, st_power, st_strong, st_studies

pytestmark = pytest.mark.slow


DESIGNS = {name: each for name, each in st_errors.DESIGNS.items() if "made skewed" not in name}
DESIGNS["mean of 40"] = partial(st_errors.one_sample, sessions=None, subjects=40)


def tfce_errors(design):
    for seed in count():
        outcomes = st_errors.null_studies(design, "simulated", 1, 19, seed)[0]
        yield outcomes[st_errors.MEASURES.index("TFCE FWE")]


def errs_rarely(outcomes):
    """Wald's sequential test of 5% errors against 15%, of which a true 15% passes at most 1 in 25.

    It takes about 60 studies of a sound design, where a test of fixed size would take 130.
    """
    odds = 1
    for erred in islice(outcomes, 400):
        odds *= 0.15 / 0.05 if erred else 0.85 / 0.95
        if not 1 / 25 < odds < 1e4:
            break
    return odds <= 1 / 25


def test_the_sequential_test_tells_five_percent_from_fifteen():
    draws = np.random.default_rng(0).random((1000, 400))
    assert np.mean([errs_rarely(row < 0.05) for row in draws]) > 0.99
    assert np.mean([errs_rarely(row < 0.15) for row in draws]) < 0.05


@pytest.mark.parametrize("noise", ["normal", "skewed"])
@pytest.mark.parametrize("name", DESIGNS)
def test_tfce_errors_stay_at_their_level(name, noise):
    design = DESIGNS[name] if noise == "normal" else st_errors.skewed(DESIGNS[name])
    assert errs_rarely(tfce_errors(design))


def test_skew_would_fail_that_test_without_its_correction():
    def uncorrected(pool, generator):
        fit, asked = st_errors.one_sample(pool.skewed, generator, sessions=[1, 0])
        return fit, {**asked, "resampling": "flips"}

    assert not errs_rarely(tfce_errors(uncorrected))


def test_the_other_tests_and_the_limits_hold_in_awkward_designs():
    designs = st_errors.ageing, st_errors.motion, st_errors.twins, st_errors.visits
    found = np.array([st_errors.null_studies(each, "simulated", 50, 19) for each in designs])
    errors = found[:, :, :3].sum(axis=(0, 1))
    # A true rate of 5% passes this bound in 99% of runs.
    assert 0 < errors.min() <= errors.max() <= stats.binom.isf(0.01, 200, 0.05)
    assert (abs(found[:, :, 5].mean(axis=1) - 0.95) < 0.02).all()


def test_strong_effects_are_found_in_real_maps(shared):
    assert np.all([st_strong.found(st_studies.noise("pain"), seed) for seed in range(20)])
    assert st_strong.rvlpfc(199)[1].p_fwe <= 0.01


def test_tfce_finds_more_real_voxels_than_on_a_plain_t(shared):
    plain, _, ours, *_ = np.sum([st_power.found("nback", 12, 99, seed) for seed in range(4)], 0)
    assert ours > 1.3 * plain > 0


def test_true_effects_bring_no_false_positives_to_their_surroundings():
    pool = st_studies.noise("simulated")
    holds, voxels, fdr, fwe = np.mean([st_partial.errors(pool, s, 0.1, 3) for s in range(60)], 0)
    assert 0.04 < voxels < 0.06
    assert max(1 - holds, fdr, fwe) < 0.07


def test_a_level_of_two_subjects_brings_no_false_positives():
    errors = st_errors.null_studies(st_errors.rare_level, "simulated", 100, 19)[:, :3].sum(axis=0)
    assert errors.max() <= stats.binom.isf(0.01, 100, 0.05)
