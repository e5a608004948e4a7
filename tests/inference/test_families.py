import numpy as np
from statsmodels.stats.multitest import multipletests

from bids_spatial.inference.families import adjust_family


def test_without_follow_ups_it_is_holms_method():
    p = np.random.default_rng(0).integers(1, 40, 12) / 1000
    peer = multipletests(p, method="holm")[1]
    np.testing.assert_allclose(adjust_family(p, np.full(12, -1)), peer)


def test_follow_ups_cost_their_own_test_nothing_and_cannot_pass_without_it():
    p, follows = np.array([0.02, 0.001, 0.5, 0.02, 0.9]), np.array([-1, 0, 0, -1, -1])
    np.testing.assert_allclose(adjust_family(p, follows), [0.06, 0.06, 1, 0.06, 1])


def test_the_rate_holds_over_planned_tests_and_follow_ups_together():
    """One level of four differs, so three pairs are null, as is the other planned test."""
    follows = np.array([-1, 0, 0, 0, 0, 0, 0, -1])
    nulls = np.random.default_rng(0).random((3000, 4))
    errors = [(adjust_family(np.r_[[1e-4] * 4, p], follows)[4:] <= 0.05).any() for p in nulls]
    assert 0.035 < np.mean(errors) < 0.06
