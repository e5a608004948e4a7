"""The tests' results beside literal flips, scipy and statsmodels."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

import bids_spatial as bs
from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.resampling import draw_counts
from bids_spatial.inference.tfce import Tfce
from bids_spatial.models.spatiotemporal import pooling
from tests.oracles import spatiotemporal as oracle
from tests.support.st_maps import MASK, REGIONS, make_maps, small_blocks


def regional(values):
    return np.column_stack([values[:, r == REGIONS].mean(axis=1) for r in np.unique(REGIONS)])


def literal_groups(groups, weights, regions=REGIONS):
    return lambda values, prior: oracle.group_statistic(values, regions, groups, weights, prior)


def check_against_all_flips(result, statistic, values, residuals, turn=np.abs):
    patterns = np.array(list(product((1, -1), repeat=len(values))))
    if turn is np.abs:
        patterns = patterns[patterns[:, -1] == 1]
    flips = patterns[:, :, None] * residuals
    observed = statistic(values, 15)
    null = np.array([observed] + [statistic(flip, 15) for flip in flips[1:]])
    plain = turn([statistic(flip, 0) for flip in (values, *flips[1:])])
    assert result.exhaustive
    assert len(result.null) == len(null) - 1
    np.testing.assert_allclose(result.voxels.statistic, observed, rtol=1e-4, atol=1e-5)
    maxima = turn(null).max(axis=1)
    np.testing.assert_allclose(np.sort(result.null.max_statistic), np.sort(maxima[1:]), atol=1e-3)
    ties = np.array([0, 2e-3])[:, None, None]
    p = np.maximum(*((each >= each[0] - ties).mean(axis=1) for each in (plain, turn(null))))
    p_fwe = np.maximum((maxima[:, None] >= turn(observed) - ties).mean(axis=1), p)
    own = p[0] > max(0.01, 1 / len(null))
    assert result.voxels.p.between(*p)[own].all()
    assert result.voxels.p_fwe.between(*p_fwe)[own].all()
    share = (turn(null).reshape(-1, 1) >= turn(observed) - 0.01).mean(axis=0)
    assert (result.voxels.p <= share)[p[1] <= 1 / len(null)].all()
    return null


@pytest.mark.parametrize(
    ("alternative", "turn"),
    [("two-sided", np.abs), ("greater", np.positive), ("less", np.negative)],
)
def test_one_sample_equals_literal_flips_and_scipy(alternative, turn):
    maps = make_maps(7, sessions=3) + np.array([0, 0.2, 0.5])[:, None]
    result = bs.fit_st(maps, REGIONS).test([-1, 0, 1], alternative=alternative, resampling="flips")
    change = maps[:, 2] - maps[:, 0]
    check_against_all_flips(result, literal_groups(np.zeros(7), np.ones(1)), change, change, turn)
    np.testing.assert_allclose(result.voxels.effect, change.mean(axis=0))
    expected = stats.ttest_1samp(regional(change), 0, alternative=alternative)
    np.testing.assert_allclose(result.regions.p, expected.pvalue)
    z = stats.norm.isf(stats.t.sf(expected.statistic, 6))
    np.testing.assert_allclose(result.regions.z, z)
    voxels, regions = result.voxels, result.regions
    np.testing.assert_allclose(regions.q_fdr, multipletests(regions.p, method="fdr_bh")[1])
    q = multipletests(voxels.p, method="fdr_bh")[1]
    np.testing.assert_allclose(voxels.q_fdr, np.minimum(q, voxels.p_fwe))


def test_regional_familywise_p_equals_max_t():
    maps = make_maps(8, sessions=1) + 0.2
    means = regional(maps[:, 0])
    flips = np.array(list(product((1, -1), repeat=8)))
    t = np.abs(stats.ttest_1samp(flips[:, :, None] * means, 0, axis=1).statistic)
    table = bs.fit_st(maps, REGIONS).test(resampling="flips").regions
    expected = (t.max(axis=1)[:, None] >= t[0]).mean(axis=0)
    np.testing.assert_allclose(table.p_fwe, np.maximum(expected, table.p))


def test_clusters_equal_literal_labelling(monkeypatch):
    small_blocks(monkeypatch, 50)
    maps = make_maps(8, sessions=1)
    maps[:, :, 60:] += 1.5
    result = bs.fit_st(maps, REGIONS).test(mask=MASK, cluster_p=0.1, resampling="flips")
    domain = Volume.from_mask(MASK)
    local = pooling.local_pooling(domain.coordinates, domain.graph(), result.pooling_fwhm)
    weights = local.mean(np.eye(len(REGIONS)))
    np.testing.assert_allclose(weights.sum(axis=0), 1, rtol=1e-5)
    literal = literal_groups(np.zeros(8), np.ones(1), weights.T)
    null = check_against_all_flips(result, literal, maps[:, 0], maps[:, 0])
    masses = [oracle.cluster_masses(row, MASK, stats.t.isf(0.05, 7 + 15)) for row in null]
    largest = np.array([max(row, default=0) for row in masses])
    np.testing.assert_allclose(result.clusters.mass, masses[0], atol=1e-4)
    np.testing.assert_allclose(
        np.sort(result.null.max_cluster_mass), np.sort(largest[1:]), atol=1e-3
    )
    assert result.clusters.p_fwe[0] == (largest >= largest[0]).mean()
    enhanced = np.array([Tfce.on(domain).transform(row) for row in null])
    np.testing.assert_allclose(result.voxels.tfce, enhanced[0], rtol=1e-3, atol=1e-5)
    reached = np.abs(enhanced).max(axis=1)[:, None] >= np.abs(enhanced[0])
    np.testing.assert_allclose(result.voxels.p_tfce, reached.mean(axis=0))
    assert result.tfce_clusters.voxels.sum() == (result.voxels.p_tfce <= 0.05).sum() > 0
    first = result.voxels[result.voxels.cluster == 1]
    assert len(first) == result.clusters.voxels[0]
    assert (first.p_cluster == result.clusters.p_fwe[0]).all()


@pytest.mark.parametrize("sizes", [(3, 6), (2, 3, 4)])
def test_groups_equal_literal_flips_and_welch(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    maps = make_maps(9) * (3 - groups)[:, None, None] + np.array([0, 50])[:, None]
    result = bs.fit_st(maps, REGIONS, groups).test([-1, 1], groups="differ", resampling="flips")
    change = maps[:, 1] - maps[:, 0]
    weights = np.array([-1, 1]) if len(sizes) == 2 else None
    residuals = oracle.null_residuals(change, np.ones((9, 1)), groups)
    check_against_all_flips(result, literal_groups(groups, weights), change, residuals)
    welch = [anova_oneway(column, groups, use_var="unequal") for column in regional(change).T]
    np.testing.assert_allclose(result.regions.p, [test.pvalue for test in welch])
    np.testing.assert_allclose(result.regions.df, [test.df[1] for test in welch])
    means = np.array([change[groups == group].mean(axis=0) for group in range(len(sizes))])
    effect = np.ptp(means, axis=0) if result.omnibus else means[1] - means[0]
    np.testing.assert_allclose(result.voxels.effect, effect)


@pytest.mark.parametrize("sizes", [(12,), (5, 7), (4, 4, 4)])
def test_bootstrap_equals_literal_resampling_within_groups(sizes):
    groups = np.repeat(np.arange(len(sizes)), sizes)
    values = np.exp(make_maps(12)[:, 0] / 2) * (1 + groups)[:, None]
    asked = "differ" if len(sizes) > 1 else None
    result = bs.fit_st(values, REGIONS, groups).test(None, 30, groups=asked, resampling="bootstrap")
    centred = values - np.array([values[groups == group].mean(axis=0) for group in groups])
    weights = {1: np.ones(1), 2: np.array([-1, 1]), 3: None}[len(sizes)]
    counts = draw_counts(groups, 30, seed=0).multipliers
    for count, maximum in zip(counts, result.null.max_statistic, strict=True):
        rows = np.repeat(np.arange(12), count)
        assert np.bincount(groups[rows]).tolist() == list(sizes)
        statistic = oracle.group_statistic(centred[rows], REGIONS, groups[rows], weights, 15)
        assert maximum == pytest.approx(np.abs(statistic).max(), rel=1e-3)


@pytest.mark.parametrize("design", ["mean", "slope", "last of two slopes", "levels"])
def test_the_correction_for_skew_equals_literal_flips(design):
    values, score, groups = (
        np.exp(np.minimum(make_maps(9, seed=7)[:, 0], 1.5)) - 1.5,
        np.arange(9.0) ** 2,
        np.arange(9) % 3,
    )
    values[-1] *= 2
    scores = np.column_stack([np.cos(1.7 * np.arange(9)), score])
    matrix, given, asked = {
        "mean": (np.ones((9, 1)), {}, {}),
        "slope": (sm.add_constant(score), {"covariates": score}, {"covariate": 0}),
        "last of two slopes": (sm.add_constant(scores), {"covariates": scores}, {"covariate": 1}),
        "levels": (np.eye(3)[groups], {"groups": groups}, {"groups": "differ"}),
    }[design]
    values[:, :6] += np.outer(matrix[:, -1] / matrix[:, -1].max(), [9, -9] * 3)
    result = bs.fit_st(values, REGIONS, **given).test(**asked)
    null_design = np.ones((9, 1)) if design == "levels" else matrix[:, :-1]
    cells = groups if design == "levels" else np.zeros(9, int)
    spread = np.sqrt(oracle.unit_noise(values, null_design, np.eye(9)))
    rows = np.linalg.pinv(matrix)[-3 if design == "levels" else -1 :]
    annihilator = np.eye(9) - matrix @ np.linalg.pinv(matrix)
    weights = (1 - 1 / np.bincount(cells)[cells]) / np.diag(annihilator) ** 2
    df, subjects = oracle.slope_variances(values, matrix)[1], np.bincount(cells).min()
    skewness = oracle.skewness(annihilator @ values, cells, REGIONS)

    def literal(data, prior):
        estimates, own = rows @ data, weights * rows**2 @ (annihilator @ data) ** 2
        errors = np.array([oracle.shrunk(v[None], REGIONS, [df], prior, subjects) for v in own])
        if len(rows) > 1:
            estimates -= np.average(estimates, axis=0, weights=1 / errors)
        t = estimates / np.sqrt(errors)
        for level in range(len(rows)) if prior and data is values else ():
            t[level] = oracle.corrected_for_skew(t[level], skewness, rows[level] * spread)
        return np.linalg.norm(t, axis=0) if len(rows) > 1 else t[0]

    residuals = oracle.null_residuals(values, null_design, groups if design == "levels" else None)
    check_against_all_flips(result, literal, values, residuals)
    uncorrected = bs.fit_st(values, REGIONS, **given).test(resampling="flips", **asked)
    ratios = result.voxels.statistic / uncorrected.voxels.statistic
    assert ratios.min() < 0.9
    assert ratios.max() <= 1


def test_the_skewness_of_blocks_that_differ_in_size_is_that_of_their_sums():
    family = np.repeat(np.arange(9), [1, 2, 3] * 3)
    members = np.eye(9)[family].T
    values = np.exp(make_maps(18)[:, 0] / 2) - 1.5
    fit, sizes = bs.fit_st(values, REGIONS, blocks=family), members.sum(axis=1)
    plain, corrected = (fit.test(None, 0, resampling=r).voxels.statistic for r in ("flips", "auto"))
    errors = members @ (values - values.mean(axis=0)) / np.sqrt(sizes)[:, None]
    terms = np.sqrt(sizes * oracle.unit_noise(values, np.ones((18, 0)), members))
    expected = oracle.corrected_for_skew(plain, oracle.skewness(errors, 0 * sizes, REGIONS), terms)
    np.testing.assert_allclose(corrected, expected, rtol=1e-4)
    assert (corrected / plain).min() < 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_evidence_grows_with_the_effect_amid_noisy_skewed_surroundings(sign):
    noise, score = np.exp(make_maps(30)[:, 0] / 2), np.exp(np.linspace(-2, 1, 30))
    own, found = noise[:, 40] - np.polyval(np.polyfit(score, noise[:, 40], 1), score), []
    noise *= 5
    for r in (0.6, 0.8, 0.95, 0.99, 0.9999):
        noise[:, 40] = sign * r * score / score.std() + np.sqrt(1 - r**2) * own / own.std()
        voxels = (
            bs.fit_st(noise, REGIONS, covariates=score)
            .test(None, 199, covariate=0, mask=MASK)
            .voxels
        )
        found.append((sign * voxels.statistic[40], voxels.p_fwe[40]))
    statistic, p = np.transpose(found)
    assert (statistic[1:] > 1.3 * statistic[:-1]).all()
    assert p[2] <= 0.05
    assert (p[3:] == 1 / 200).all()


def test_one_outlier_does_not_pass_for_skew():
    values = make_maps(20)[:, 0] + 1
    values[0] -= 10
    fit = bs.fit_st(values, REGIONS)
    plain, corrected = (fit.test(None, 0, resampling=r).voxels.statistic for r in ("flips", "auto"))
    assert stats.skew(values).mean() < -2
    assert (corrected / plain).min() > 0.98


@pytest.mark.parametrize("effect", [0, 0.8])
def test_small_tfce_p_equal_those_of_every_flip_worked_out_in_full(monkeypatch, effect):
    maps = make_maps(14, sessions=1, seed=3)
    maps[:, :, 50:] += effect
    fit, results = bs.fit_st(maps, REGIONS), []
    for pilot in (100, 400):
        monkeypatch.setattr("bids_spatial.models.spatiotemporal.null.PILOT", pilot)
        results.append(fit.test(None, 400, mask=MASK))
    screened, full = (result.voxels.p_tfce for result in results)
    small = full <= 0.06
    assert small.any() == bool(effect)
    assert screened[small].equals(full[small])
    np.testing.assert_allclose(screened, full, atol=0.1)
    assert screened[results[0].voxels.tfce.abs().argsort()].is_monotonic_decreasing
    maxima = results[1].null.max_tfce
    expected = np.maximum(maxima[100:], maxima[:100].quantile(0.9)) if effect else np.nan
    np.testing.assert_allclose(results[0].null.max_tfce[100:], expected, rtol=1e-5)


def test_the_first_of_all_flips_are_a_fair_sample_for_tfce(monkeypatch):
    fit = bs.fit_st(make_maps(12, sessions=1, seed=3) + 0.4, REGIONS)
    screened, again = (fit.test(seed=seed, mask=MASK, alternative="greater") for seed in (0, 1))
    monkeypatch.setattr("bids_spatial.models.spatiotemporal.null.PILOT", 5000)
    full = fit.test(mask=MASK, alternative="greater").voxels.p_tfce
    assert screened.exhaustive
    assert screened.voxels.p_tfce.equals(again.voxels.p_tfce)
    assert screened.voxels.p_tfce[full <= 0.06].equals(full[full <= 0.06])
    np.testing.assert_allclose(screened.voxels.p_tfce, full, atol=0.06)


def test_slope_equals_literal_flips():
    covariates = np.random.default_rng(1).normal(size=(9, 2)) * [1, 1e6]
    maps = make_maps(9, sessions=1) + 100
    result = bs.fit_st(maps, REGIONS, covariates=covariates).test(covariate=1, resampling="flips")
    design = sm.add_constant(covariates / [1, 1e6])
    residuals = oracle.null_residuals(maps[:, 0], design[:, :2])

    def literal(values, prior):
        return oracle.slope_statistic(values, REGIONS, design, prior)

    check_against_all_flips(result, literal, maps[:, 0], residuals)


def test_regional_covariates_equal_least_squares_where_noise_is_even():
    generator = np.random.default_rng(2)
    table = pd.DataFrame({"age": generator.uniform(20, 60, 90), "site": ["b", "a", "c"] * 30})
    maps, groups = generator.normal(size=(90, 1, len(REGIONS))), np.repeat([0, 1], 45)
    fit = bs.fit_st(maps, REGIONS, groups, table)
    design = np.column_stack([np.ones(90), groups, table.age, table.site == "b", table.site == "c"])
    models = [sm.OLS(column, design).fit() for column in regional(maps[:, 0]).T]
    age, site = (fit.test(None, 0, covariate=name).regions for name in ("age", "site"))
    np.testing.assert_allclose(age.effect, [model.params[2] for model in models])
    np.testing.assert_allclose(age.p, [model.pvalues[2] for model in models])
    np.testing.assert_allclose(site.p, [model.f_test(np.eye(5)[3:]).pvalue for model in models])
    np.testing.assert_allclose(site.effect, [np.ptp([0, *model.params[3:]]) for model in models])
    group = fit.test(None, 0, groups=[-1, 1]).regions
    np.testing.assert_allclose(group.effect, [model.params[1] for model in models])


def test_published_p_equals_the_dense_wald_test():
    maps, groups = make_maps(11), np.repeat([0, 1], [4, 7])
    fit = bs.fit_st(maps, REGIONS, groups, estimator="ml")
    result = fit.test([-1, 1], 0, groups=[1, -1])
    rows = fit.parameters[fit.parameters.region == 5]
    voxels = rows.voxels.iloc[0]
    omega = sum(
        oracle.covariance(row.rho, row.xi, row.phi2, 2, voxels) / row.subjects
        for row in rows.itertuples()
    )
    contrast = np.kron([-1, 1], np.eye(voxels))
    variance = contrast @ omega @ contrast.T
    own = result.voxels[REGIONS == 5]
    expected = 2 * stats.t.sf(own.effect.abs() / np.sqrt(np.diag(variance)), 2 * 9)
    np.testing.assert_allclose(own.p_published, expected)
    expected = 2 * stats.t.sf(abs(own.effect.mean()) / np.sqrt(variance.mean()), 2 * voxels * 9)
    assert result.regions.p_published[1] == pytest.approx(expected)


def test_without_group_weights_the_effect_is_the_mean_of_all_subjects():
    maps, ages = make_maps(12), [20, 31, 25, 60, 44, 23, 35, 52, 28, 39, 41, 70]
    groups = pd.Categorical(["a"] * 4 + ["b"] * 8, categories=["unused", "b", "a"])
    fit = bs.fit_st(maps.tolist(), REGIONS.tolist(), groups, ages)
    assert fit.groups == ("b", "a")
    change = maps[:, 1] - maps[:, 0]
    np.testing.assert_allclose(fit.test([-1, 1], 0).voxels.effect, change.mean(axis=0))
    one_group = fit.test([-1, 1], 0, groups={"a": 1})
    np.testing.assert_allclose(one_group.voxels.effect, change[:4].mean(axis=0))
    assert one_group.subjects.tolist() == [0, 1, 2, 3]
