"""Blocks, times, varying covariates and partial voxels, against statsmodels and scipy."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning, BadDataError
from tests.oracles import spatiotemporal as oracle

REGIONS = np.ones(24, int)
GROUPS = np.arange(20) % 2


@pytest.fixture
def random():
    return np.random.default_rng(0)


def long_table(maps, **columns):
    subject, session = np.indices(maps.shape[:2])
    columns |= {"y": maps[:, :, 0], "subject": subject, "session": session, "g": subject % 2}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).dropna()


def test_limits_are_those_of_the_t_test_and_of_welch(random):
    maps = random.normal(size=(20, 24)) * (1 + GROUPS[:, None])
    for result, test in (
        (bs.fit_st(maps, REGIONS).test(None, 0, resampling="flips"), stats.ttest_1samp(maps, 0)),
        (
            bs.fit_st(maps, REGIONS, GROUPS).test(None, 0, groups="differ", resampling="flips"),
            stats.ttest_ind(maps[1::2], maps[::2], equal_var=False),
        ),
    ):
        limits = result.voxels[["lower", "upper"]].T
        np.testing.assert_allclose(limits, test.confidence_interval(), atol=1e-6)
        row = result.regions.iloc[0]
        assert row.upper - row.effect == pytest.approx(stats.t.isf(0.025, row.df) * row.se)


def test_limits_reach_further_on_the_side_of_the_long_tail(random):
    maps = random.exponential(size=(15, 4000)) * np.repeat([1, -1], 2000)
    fit, truth = bs.fit_st(maps, np.repeat([1, 2], 2000)), np.repeat([1, -1], 2000)
    plain, ours = (fit.test(None, 0, resampling=how).voxels for how in ("flips", "auto"))
    assert ((plain.lower < truth) & (truth < plain.upper)).mean() < 0.925
    assert 0.93 < ((ours.lower < truth) & (truth < ours.upper)).mean() < 0.97


def test_a_varying_covariate_enters_as_its_mean_and_its_uncentred_change(random):
    motion = random.normal(size=(20, 2)) + np.array([0, 1])
    maps = random.normal(size=(20, 2, 24)) + 3 * motion[:, :, None]
    level = motion.mean(axis=1) - motion.mean()
    design = np.column_stack([np.ones(20), np.diff(motion), level])
    peer = sm.OLS(maps[:, 1, 0] - maps[:, 0, 0], design).fit(cov_type="HC2")
    fit = bs.fit_st(maps, REGIONS, covariates={"motion": motion})
    for column, name in enumerate((None, "motion", "motion_between")):
        row = fit.test([-1, 1], 0, covariate=name).voxels.iloc[0]
        assert (row.effect, row.se) == pytest.approx((peer.params[column], peer.bse[column]))
    assert fit.test([-1, 1], 0).adjusted_for == ("motion_within", "motion_between")


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_age_is_confounded_with_the_visit_and_its_level_is_adjusted_for(random, jitter):
    age = random.normal(40 + 20 * GROUPS, 8)[:, None] + [0, 1] * random.normal(1, jitter, (20, 1))
    maps = 1e-3 * random.normal(size=(20, 2, 24))
    maps[:, 1] += age.mean(axis=1, keepdims=True)
    fit = bs.fit_st(maps, REGIONS, GROUPS, {"age": age})
    with pytest.warns(AnalysisWarning, match="confounded with the visit"):
        result = fit.test([-1, 1], 0)
    assert (result.adjusted_for, result.confounded) == (("age_between",), ("age_within",))
    assert fit.test([-1, 1], 0, groups="differ").voxels.effect.abs().max() < 0.01


def test_a_change_of_scanner_is_taken_out_of_the_change(random):
    scanner = np.array([["old", "new"]] * 12 + [["old", "old"]] * 5 + [["new", "new"]] * 3)
    maps = 1e-3 * random.normal(size=(20, 2, 24)) + 5 * (scanner == "old")[:, :, None]
    fit = bs.fit_st(maps, REGIONS, covariates={"scanner": scanner})
    assert fit.test([-1, 1], 0).voxels.effect.abs().max() < 0.01
    np.testing.assert_allclose(fit.test([-1, 1], 0, covariate=0).voxels.effect, 5, atol=0.01)


@pytest.mark.parametrize("levels", ["abc", "bca", "acb"])
def test_a_change_between_two_of_three_levels_is_their_difference(random, levels):
    old, new, other = levels
    scanner = np.array([[old, new]] * 9 + [[old, old]] * 5 + [[other, other]] * 6)
    maps = 1e-3 * random.normal(size=(20, 2, 24)) + 5 * (scanner == new)[:, :, None]
    result = bs.fit_st(maps, REGIONS, covariates={"scanner": scanner}).test([-1, 1], 0, covariate=0)
    assert (result.covariate, result.omnibus) == ("scanner_within", False)
    np.testing.assert_allclose(result.voxels.effect, 5, atol=0.01)


def test_two_changes_that_add_up_to_the_visit_are_compared(random):
    scanner = np.array([["a1", "a2"], ["b1", "b2"]])[GROUPS]
    maps = 1e-3 * random.normal(size=(20, 2, 24)) + 5 * (scanner == "b2")[:, :, None]
    with pytest.warns(AnalysisWarning, match="Part of scanner_within"):
        result = bs.fit_st(maps, REGIONS, covariates={"scanner": scanner}).test(
            [-1, 1], 0, covariate=0
        )
    np.testing.assert_allclose(result.voxels.effect.abs(), 5, atol=0.01)


def test_slopes_and_sessions_use_whichever_visits_there_are(random):
    maps, times = random.normal(size=(20, 4, 24)), random.uniform(0.2, 2, (20, 4)).cumsum(axis=1)
    maps[random.random((20, 4)) < 0.15] = np.nan
    table, fit = long_table(maps, t=times), bs.fit_st(maps, REGIONS, times=times)
    slope = smf.ols("y ~ C(subject) + t", table).fit().params["t"]
    assert fit.test("trend", 0).voxels.effect[0] == pytest.approx(slope)
    means = smf.ols("y ~ C(subject) + C(session)", table).fit().params[-3:]
    assert fit.test("differ", 0).voxels.effect[0] == pytest.approx(np.ptp([0, *means]))
    grouped = bs.fit_st(maps, REGIONS, GROUPS, times=times)
    gap = smf.ols("y ~ C(subject) + t + t:g", table).fit().params["t:g"]
    assert grouped.test("trend", 0, groups="differ").voxels.effect[0] == pytest.approx(gap)
    crossed = " + ".join(f"I(g * (session == {level}))" for level in (1, 2, 3))
    gaps = smf.ols("y ~ C(subject) + C(session) + " + crossed, table).fit().params[-3:]
    both = grouped.test("differ", 19, groups="differ", resampling="bootstrap")
    assert both.voxels.effect[0] == pytest.approx(np.ptp([0, *gaps]))


def test_the_regional_test_of_sessions_is_hotellings(random):
    maps = random.normal(size=(12, 3, 24))
    changes = np.diff(maps.mean(axis=2), axis=1)
    t2 = 12 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    p = bs.fit_st(maps, REGIONS).test("differ", 0).regions.p[0]
    assert p == pytest.approx(stats.f.sf(t2 * 10 / (2 * 11), 2, 10))


def test_slopes_may_differ_between_groups(random):
    maps, age = random.normal(size=(20, 1, 24)), random.normal(size=20)
    peer = smf.ols("y ~ g * age", long_table(maps, age=age)).fit(cov_type="HC2")
    row = bs.fit_st(maps, REGIONS, GROUPS, age).test(None, 0, groups="differ", covariate=0).voxels
    assert (row.effect[0], row.se[0]) == pytest.approx((peer.params["g:age"], peer.bse["g:age"]))


def test_pairs_are_tested_as_their_means_would_be(random):
    maps, family = random.normal(size=(16, 24)), np.arange(16) % 8
    pairs = bs.fit_st(maps, REGIONS, family % 2, blocks=family).test(groups="differ")
    means = bs.fit_st((maps[:8] + maps[8:]) / 2, REGIONS, family[:8] % 2).test(groups="differ")
    for table in ("voxels", "regions"):
        ours, theirs = (getattr(r, table).drop(columns="p_published") for r in (pairs, means))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
    with pytest.raises(BadDataError, match="at least 2 blocks"):
        bs.fit_st(maps, REGIONS, family % 2, blocks=family % 2).test(groups="differ")


def test_uneven_blocks_that_span_groups_equal_literal_refits(random):
    maps, groups = random.normal(size=(13, 24)), np.arange(13) % 2
    family = np.repeat(np.arange(6), [1, 2, 2, 3, 3, 2])
    result = bs.fit_st(maps, REGIONS, groups, blocks=family).test(groups="differ", prior_df=0)
    design, members = sm.add_constant(groups), family == np.arange(6)[:, None]
    weights, hat = np.linalg.pinv(design)[1] * members, design @ np.linalg.pinv(design)

    def kept(fitted):
        return 1 - np.diag(weights @ fitted @ weights.T) / np.diag(weights @ weights.T)

    def t(values):
        terms = weights @ (values - hat @ values) / kept(hat)[:, None]
        return weights.sum(axis=0) @ values / np.sqrt(5 / 6 * np.square(terms).sum(axis=0))

    noise = oracle.unit_noise(maps, np.ones((13, 1)), members) / kept(np.full((13, 13), 1 / 13))
    precision = np.minimum(noise.mean() / noise, 1)[family]
    precision /= precision.sum()
    null = (maps - precision @ maps) / np.sqrt(kept(np.outer(precision, precision) ** 0.5))[
        family, None
    ]
    signs = np.array([[*rest, 1] for rest in product((1, -1), repeat=5)])[1:]
    maxima = [np.abs(t(own[family, None] * null)).max() for own in signs]
    np.testing.assert_allclose(result.voxels.statistic, t(maps), rtol=1e-4)
    np.testing.assert_allclose(np.sort(result.null.max_statistic), np.sort(maxima), rtol=1e-3)


def test_a_voxel_is_tested_on_those_who_have_it(random):
    maps = random.normal(size=(20, 24)) + 50 + 8 * GROUPS[:, None]
    maps[:3, :2] = maps[:5, 2] = np.nan
    with pytest.warns(AnalysisWarning, match="1 voxels have data from under 80%"):
        fit = bs.fit_st(maps, REGIONS, GROUPS)
    voxels = fit.test(None, 99, groups="differ").voxels
    rest = bs.fit_st(maps[3:, :2], [1, 1], GROUPS[3:], min_voxels=1).test(None, 0, groups="differ")
    columns = ["effect", "se"]
    np.testing.assert_allclose(voxels[columns][:2], rest.voxels[columns], rtol=1e-5)
    assert (voxels.p_fwe[:4] <= 0.05).tolist() == [True, True, False, True]
    assert np.isnan(voxels.effect[2])
    assert fit.parameters.voxels.tolist() == [21, 21]


def test_a_small_focus_passes_fdr_with_few_flips(random):
    maps = random.normal(size=(15, 4000))
    maps[:, :3] += 3
    result = bs.fit_st(maps, np.ones(4000)).test(None, 99)
    assert np.flatnonzero(result.voxels.q_fdr <= 0.05).tolist() == [0, 1, 2]


def test_groups_with_unequal_follow_up_are_compared_at_equal_change_in_age(random):
    interval = random.uniform(0.5, 1.5, 20) + GROUPS
    age = random.normal(40, 15, (20, 1)) + np.outer(interval, [0, 1])
    maps = random.normal(size=(20, 2, 24)) + 5 * age[:, :, None]
    result = bs.fit_st(maps, REGIONS, GROUPS, {"age": age}).test([-1, 1], 0, groups="differ")
    design = np.column_stack([GROUPS, np.ones(20), age.mean(axis=1), interval])
    peer = sm.OLS(maps[:, 1, 0] - maps[:, 0, 0], design).fit(cov_type="HC2")
    assert result.adjusted_for == ("age_within", "age_between")
    np.testing.assert_allclose(
        result.voxels.loc[0, ["effect", "se"]], [peer.params[0], peer.bse[0]]
    )


def test_a_covariate_that_rises_in_a_few_subjects_is_no_clock(random):
    years = random.normal(14, 5, (20, 1)) + np.outer(np.arange(20) < 3, [0, 1])
    fit = bs.fit_st(random.normal(size=(20, 2, 24)), REGIONS, covariates={"school": years})
    assert "school_within" in fit.test([-1, 1], 0).adjusted_for


def test_new_scanners_at_every_site_are_confounded_with_the_visit(random):
    scanner = np.array([["a1", "a2"], ["b1", "b2"]])[GROUPS]
    fit = bs.fit_st(random.normal(size=(20, 2, 24)), REGIONS, covariates={"scanner": scanner})
    with pytest.warns(AnalysisWarning, match="cannot be adjusted"):
        result = fit.test([-1, 1], 0)
    assert (result.adjusted_for, result.confounded) == (("scanner_between",), ("scanner_within",))


def test_the_error_of_a_range_allows_for_correlated_levels(random):
    maps = random.normal(size=(20, 4, 24)).cumsum(axis=1)
    means, voxels = maps.mean(axis=0), np.arange(24)
    gaps = maps[:, means.argmax(axis=0), voxels] - maps[:, means.argmin(axis=0), voxels]
    found = bs.fit_st(maps, REGIONS).test("differ", 0).voxels
    np.testing.assert_allclose(found.se, stats.sem(gaps))
    tukey = stats.studentized_range.ppf(0.95, 4, 19) / np.sqrt(2)
    assert ((found.upper - found.effect) / found.se).between(tukey, 1.03 * tukey).all()


def test_a_group_that_is_one_block_cannot_be_compared(random):
    blocks = np.maximum(np.arange(20), 11)
    fit = bs.fit_st(random.normal(size=(20, 24)), REGIONS, blocks > 11, blocks=blocks)
    with pytest.raises(BadDataError, match="at least 2 blocks"):
        fit.test(None, 0, groups="differ")


def test_rounded_weights_are_a_change_and_are_adjusted_as_one(random):
    motion = random.normal(size=(20, 4)) + np.array([0, 1, 1, 1])
    maps = 100 + random.normal(size=(20, 4, 24)) + 3 * motion[:, :, None]
    fit = bs.fit_st(maps, REGIONS, np.arange(20) % 4, {"motion": motion})
    for kind in ("sessions", "groups"):
        exact = fit.test(n_permutations=0, **{kind: [-1, 1 / 3, 1 / 3, 1 / 3]})
        with pytest.warns(AnalysisWarning, match="taken for rounding"):
            rounded = fit.test(n_permutations=0, **{kind: [-1, 0.33, 0.33, 0.33]})
        assert rounded.adjusted_for == exact.adjusted_for
        np.testing.assert_allclose(rounded.voxels.effect, exact.voxels.effect)
    assert fit.test([-0.9, 0, 0, 1], 0).voxels.effect.mean() > 10


def test_a_level_that_marks_one_group_is_not_said_to_be_adjusted_for(random):
    drug = np.full((20, 2), "none", object)
    drug[GROUPS == 1, 1], drug[:8:2] = "lithium", "statin"
    fit = bs.fit_st(random.normal(size=(20, 2, 24)), REGIONS, GROUPS, {"drug": drug})
    with pytest.warns(AnalysisWarning, match="mean drug follows"):
        result = fit.test(None, 0, groups="differ")
    assert (result.adjusted_for, result.confounded) == ((), ("drug_between",))
    assert fit.test(None, 0).adjusted_for == ("drug_between",)
