"""Factorial designs from a formula, against statsmodels on the long table."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bids_spatial as bs
from bids_spatial.design.hypotheses import Hypothesis, Regression
from bids_spatial.errors import BadDataError

REGIONS = np.ones(20, int)
pytestmark = pytest.mark.filterwarnings(
    "ignore:Group .* has too few subjects", "ignore:The design matrix is rank-deficient"
)


def study(subjects=23, missing=0.0, **levels):
    random = np.random.default_rng(0)
    cells = pd.DataFrame(product(*levels.values()), columns=list(levels))
    people = pd.DataFrame(
        {
            "arm": np.where(np.arange(subjects) % 3, "drug", "control"),
            "dose": np.array(["d1", "d2", "d3"])[np.arange(subjects) // 2 % 3],
            "site": np.arange(subjects) % 4,
            "age": random.normal(40, 9, subjects),
        }
    )
    maps = random.normal(size=(subjects, len(cells), 20)) + random.normal(size=(subjects, 1, 1))
    maps[random.random(maps.shape[:2]) < missing] = np.nan
    table = people.reset_index(names="subject").merge(cells, how="cross")
    table = table.assign(y=maps[:, :, 0].ravel()).dropna()
    return maps, people, cells, table.assign(age=table.age - table.age.mean())


def halves(table, *names):
    """Code two levels as -0.5 and 0.5, so that coefficients are differences."""
    return table.assign(**{name: (table[name] == table[name].max()) - 0.5 for name in names})


def effect(fit, label):
    return fit.test(label, 0).voxels.effect[0]


def test_every_term_of_a_mixed_design_is_that_of_least_squares():
    maps, people, cells, table = study(session=["1", "2"], contrast=["a", "b"])
    formula = "arm * session * contrast + C(site) + age * session"
    fit = bs.fit_st(maps, REGIONS, covariates=people, factors=cells, formula=formula)
    coded = halves(table, "arm", "session", "contrast")
    peer = smf.ols("y ~ " + formula.replace("C(site)", "C(site, Sum)"), coded).fit().params
    assert list(fit.tests)[-1] == "armBySessionByContrast"
    assert len(fit.tests) == 11
    for term, value in peer.filter(regex=r"^[^C]").items():
        assert effect(fit, term.replace("Intercept", "mean")) == pytest.approx(value)
    sites = peer.filter(like="site")
    assert effect(fit, "site") == pytest.approx(np.ptp([*sites, -sites.sum()]))


def test_with_missing_cells_terms_within_subjects_have_subject_intercepts():
    maps, people, cells, table = study(40, 0.25, session=["1", "2"], contrast=["a", "b"])
    formula = "arm * session * contrast"
    fit = bs.fit_st(maps, REGIONS, covariates=people, factors=cells, formula=formula)
    coded = halves(table, "arm", "session", "contrast")
    marginal = smf.ols(f"y ~ {formula}", coded).fit().params
    within = smf.ols(f"y ~ C(subject) + {formula} - arm", coded).fit().params
    for term in marginal.index:
        peer = within if term not in ("Intercept", "arm") else marginal
        assert effect(fit, term.replace("Intercept", "mean")) == pytest.approx(peer[term])


@pytest.mark.parametrize("missing", [0, 0.25])
def test_three_by_three_and_its_pairs(missing):
    maps, people, cells, table = study(36, missing, session=["1", "2", "3"])
    fit = bs.fit_st(maps, REGIONS, covariates=people, factors=cells, formula="dose * session")
    peer = smf.ols("y ~ C(subject) + session:C(dose)", table).fit()
    first = table.drop_duplicates("dose").set_index("dose", drop=False).sort_index()
    means = np.array([peer.predict(first.assign(session=level)) for level in "123"]).T
    assert effect(fit, "session") == pytest.approx(np.ptp(means.mean(axis=0)))
    assert effect(fit, "session3Vs1") == pytest.approx(np.mean(means[:, 2] - means[:, 0]))
    gap = np.diff(means[1:, :2], axis=0) @ [-1, 1]
    assert effect(fit, "doseD3VsD2BySession2Vs1") == pytest.approx(gap[0])
    rest = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True)
    assert effect(fit, "doseBySession") == pytest.approx(np.ptp(rest))
    by_dose = table.groupby(["dose", "session"]).y.mean().groupby("dose").mean()
    assert effect(fit, "dose") == pytest.approx(np.ptp(by_dose))
    assert fit.test("doseBySession", 19).voxels.p_fwe.between(0.05, 1).all()


def test_a_formula_and_the_short_arguments_give_the_same_test():
    maps, people, _, _ = study(session=["1", "2"])
    short = bs.fit_st(maps, REGIONS, people.arm, people[["age"]])
    written = bs.fit_st(maps, REGIONS, covariates=people, formula="arm * session", adjust=["age"])
    assert list(written.tests) == ["mean", "arm", "session", "armBySession"]
    pd.testing.assert_frame_equal(
        short.test("interaction", 99).voxels, written.test("arm:session", 99).voxels
    )


def test_a_crossover_and_a_slope_over_months_are_within_subjects():
    maps, people, _, table = study(session=["0", "1"])
    drug = np.where((np.arange(23)[:, None] // 4 + [0, 1]) % 2, "on", "off")
    months = np.random.default_rng(1).uniform(3, 9, (23, 2)).cumsum(axis=1)
    table = halves(table.assign(drug=drug.ravel(), months=months.ravel()), "arm", "drug", "session")
    columns = {"arm": people.arm, "drug": drug, "months": months}
    for formula, term in (("drug + session", "drug"), ("arm * months", "arm:months")):
        peer = smf.ols(f"y ~ C(subject) + {formula} - arm", table).fit().params[term]
        fit = bs.fit_st(maps, REGIONS, covariates=columns, formula=formula)
        assert effect(fit, term) == pytest.approx(peer)


def test_a_smooth_term_removes_a_curve():
    maps, people, _, _ = study(40, session=["1"])
    maps = 1e-3 * maps + ((people.age.to_numpy() - 40) ** 3)[:, None, None]
    fit = bs.fit_st(maps, REGIONS, covariates=people, formula="arm + bs(age, df=4)")
    assert abs(effect(fit, "arm")) < 0.01
    assert fit.test("age", 0).omnibus


@pytest.mark.parametrize("basis", ["cr", "bs"])
def test_the_effect_of_a_smooth_term_is_the_range_of_its_curve(basis):
    maps, people, _, _ = study(40, session=["1"])
    age = people.age.to_numpy()
    formula = f"{basis}(age, df=4)"
    fit = bs.fit_st(1e-3 * maps + age[:, None, None], REGIONS, covariates=people, formula=formula)
    assert effect(fit, "age") == pytest.approx(
        np.ptp(np.sort(age).reshape(5, 8).mean(axis=1)), rel=1e-3
    )


def test_a_smooth_term_finds_a_clear_slope():
    maps, people, _, _ = study(40, session=["1"])
    maps = maps + 0.2 * people.age.to_numpy()[:, None, None]
    fit = bs.fit_st(maps, REGIONS, covariates=people, formula="cr(age, df=4)")
    assert fit.test("age", 99).voxels.p_fwe.median() <= 0.05


def test_an_empty_cell_is_refused_where_it_is_needed():
    maps, people, cells, _ = study(session=["1", "2", "3"])
    maps[people.arm == "drug", 2] = np.nan
    fit = bs.fit_st(maps, REGIONS, covariates=people, factors=cells, formula="arm * session")
    with pytest.raises(BadDataError, match="cannot be told from the others"):
        fit.test("armBySession", 0)
    assert np.isfinite(effect(fit, "armBySession2Vs1"))


@pytest.mark.parametrize("formula", ["arm", "arm * contrast"])
def test_dropout_from_sessions_that_are_averaged_is_no_difference_between_groups(formula):
    maps, people, cells, _ = study(session=["1", "2"], contrast=["a", "b"])
    maps[:12:3, 2:] = np.nan
    learning = np.array([0, 0, 3, 9])[:, None]
    still, changing = (
        bs.fit_st(own, REGIONS, covariates=people, factors=cells, formula=formula)
        for own in (maps, maps + learning)
    )
    for label in (label for label in still.tests if "arm" in label):
        before, after = (fit.test(label, 0).voxels[["effect", "se"]] for fit in (still, changing))
        np.testing.assert_allclose(after, before, atol=1e-6)


def test_averaged_sessions_are_a_term_of_the_marginal_model():
    maps, people, cells, table = study(40, 0.25, session=["1", "2", "3"])
    fit = bs.fit_st(maps, REGIONS, covariates=people, factors=cells, formula="arm")
    peer = smf.ols("y ~ arm + session", table).fit().params
    assert effect(fit, "arm") == pytest.approx(peer["arm[T.drug]"])


@pytest.mark.parametrize("levels", [[0.25, 0.5], [-2, -1], ["0.25", "0.5"], ["m6", "m12"]])
def test_levels_that_are_numbers_go_by_size(levels):
    maps = study(12, session=["1"])[0] + 100 * (np.arange(12) % 2)[:, None, None]
    written = bs.fit_st(maps, REGIONS, covariates={"dose": levels * 6}, formula="C(dose)")
    short = bs.fit_st(maps, REGIONS, covariates={"dose": pd.Categorical(levels * 6)})
    grouped = bs.fit_st(maps, REGIONS, levels * 6)
    found = effect(written, "dose"), effect(short, "dose"), effect(grouped, "group")
    assert found == pytest.approx([100] * 3, abs=3)


@pytest.mark.parametrize(
    ("levels", "labels"),
    [
        (["A+", "A-", "B"], ["xAMinusVsAPlus", "xBVsAPlus", "xBVsAMinus"]),
        ([-1, 0, 1], ["x0VsMinus1", "x1VsMinus1", "x1Vs0"]),
        ([1.5, 15, 30], ["x15Vs1Point5", "x30Vs1Point5", "x30Vs15"]),
    ],
)
def test_levels_that_differ_by_a_sign_keep_all_their_pairs(levels, labels):
    maps = study(12, session=["1"])[0] + 100 * np.tile([0, 1, 3], 4)[:, None, None]
    fit = bs.fit_st(maps, REGIONS, covariates={"x": levels * 4}, formula="C(x)")
    assert [effect(fit, label) for label in labels] == pytest.approx([100, 300, 200], abs=4)


def test_a_level_of_two_factors_needs_the_name_of_one():
    maps, _, cells, table = study(load=["high", "low"], reward=["high", "low"])
    fit = bs.fit_st(maps, REGIONS, factors=cells, formula="load * reward")
    assert effect(fit, "onlyRewardHigh") == pytest.approx(table.y[table.reward == "high"].mean())
    with pytest.raises(BadDataError, match="onlyHigh"):
        fit.test("onlyHigh", 0)


@pytest.mark.parametrize(("shared", "unit"), [(0, 1), (0, 1e-3), (3, 1)])
def test_an_f_contrast_finds_its_effect_in_any_units_and_among_correlated_columns(shared, unit):
    first, own = np.random.default_rng(1).normal(size=(2, 40))
    matrix = np.column_stack([np.ones(40), first, unit * (shared * first + own)])
    signal = 3 * first + (shared > 0) * 0.5 * own
    maps = study(40, session=["1"])[0] + signal[:, None, None]
    model = Regression(np.arange(40), np.zeros(40, int), np.ones((40, 1)), matrix, np.eye(3)[1:])
    voxels = bs.fit_st(maps, REGIONS).test(Hypothesis(regression=model), 99).voxels
    assert (voxels.p_fwe <= 0.05).all()
    slopes = np.linalg.lstsq(matrix, maps[:, 0])[0] * [[0], [1], [1]]
    np.testing.assert_allclose(voxels.effect, np.ptp(slopes, axis=0), rtol=1e-5)
