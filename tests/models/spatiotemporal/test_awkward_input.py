"""Missing, degenerate and unusable input, and what must not change a result."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning, BadDataError
from bids_spatial.geometry.volume import Volume
from tests.support.st_maps import MASK, REGIONS, make_maps, small_blocks

SIX = ["effect", "z", "p", "q_fdr", "p_fwe", "p_published"]


def test_subjects_serve_in_the_tests_that_they_can():
    maps = make_maps(10, sessions=3)
    maps[0, 1] = maps[1, 2] = np.nan
    fit = bs.fit_st(maps, REGIONS)
    assert fit.test(None, 0).subjects.tolist() == list(range(2, 10))
    alone = bs.fit_st(np.delete(maps, 1, axis=0)[:, ::2], REGIONS).test([-1, 1])
    pd.testing.assert_frame_equal(fit.test([-1, 0, 1]).voxels[SIX[:5]], alone.voxels[SIX[:5]])


def test_a_subject_without_a_covariate_is_named_and_left_out():
    ages = pd.Series([20, None, 25, 60, 44, 23, 35, 52], dtype="Int64", name="age")
    with pytest.warns(AnalysisWarning, match=r"rows \[1\]"):
        fit = bs.fit_st(make_maps(8), REGIONS, covariates=ages)
    assert fit.test(None, 0, covariate="age").subjects.tolist() == [0, *range(2, 8)]


def test_constant_voxels_and_tiny_regions():
    maps, regions = make_maps(10), REGIONS.copy()
    regions[-3:] = [20, 21, 21]
    maps[:, :, REGIONS == 0] = 0
    maps[:, :, 1] = 7.3
    constant = np.ptp(maps, axis=(0, 1)) == 0
    with pytest.warns(AnalysisWarning, match=f"{constant.sum()} voxels do not vary"):
        result = bs.fit_st(maps, regions).test(mask=MASK)
    assert (result.voxels.loc[constant, ["z", "p", "p_fwe"]] == [0, 1, 1]).all(axis=None)
    rest = Volume.from_mask(MASK).subset(~constant)
    without = bs.fit_st(maps[:, :, ~constant], regions[~constant]).test(domain=rest).voxels
    np.testing.assert_allclose(result.voxels.p_fwe[~constant], without.p_fwe)
    assert without[SIX].notna().all(axis=None)
    assert result.regions.p[0] == 1
    assert result.regions[SIX].isna().all(axis=1).tolist() == [False] * 3 + [True] * 2


def test_it_is_said_when_every_region_is_too_small():
    maps, regions = make_maps(6), np.arange(len(REGIONS)) // 10
    with pytest.warns(AnalysisWarning, match="No region has 20 voxels"):
        assert bs.fit_st(maps, regions).parameters.rho.isna().all()
    assert bs.fit_st(maps, regions, min_voxels=2).parameters.rho.notna().all()


def test_maps_without_any_variation_find_nothing():
    with pytest.warns(AnalysisWarning, match="do not vary"):
        result = bs.fit_st(np.ones((8, 2, len(REGIONS))), REGIONS).test(mask=MASK)
    assert (result.voxels.p_fwe == 1).all()
    assert result.clusters.empty


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_change_no_z_or_p(unit):
    maps, groups = make_maps(12), np.arange(12) % 3
    plain, scaled = (
        bs.fit_st(values, REGIONS, groups).test(None, 200, groups="differ")
        for values in (maps, maps * unit)
    )
    np.testing.assert_allclose(scaled.voxels[SIX[1:]], plain.voxels[SIX[1:]], atol=1e-5)
    np.testing.assert_allclose(scaled.regions[SIX[1:]], plain.regions[SIX[1:]], atol=1e-5)


def test_huge_effects_have_finite_z_and_the_smallest_p():
    result = bs.fit_st(make_maps(200) + 1000, REGIONS).test(None, 99)
    for table in (result.voxels, result.regions):
        assert table.z.between(37, 100).all()
        assert (table.p_fwe == 0.01).all()


def test_results_depend_on_the_seed_and_not_on_who_runs_the_blocks(monkeypatch):
    small_blocks(monkeypatch, 100)

    def backwards_through_pickle(function, items):
        jobs = [pickle.loads(pickle.dumps((function, item))) for item in items]
        assert len(jobs) == 3
        return [function(item) for function, item in reversed(jobs)][::-1]

    fit = bs.fit_st(make_maps(20), REGIONS)
    local = fit.test([-1, 1], 300, 1, mask=MASK)
    remote = fit.test([-1, 1], 300, 1, mask=MASK, mapper=backwards_through_pickle)
    assert local.voxels.equals(remote.voxels)
    assert local.null.equals(remote.null)
    assert not local.voxels.p.equals(fit.test([-1, 1], 300, 2).voxels.p)


def test_too_few_flips_for_significance_are_reported():
    with pytest.warns(AnalysisWarning, match="cannot give p below 0.125"):
        result = bs.fit_st(make_maps(4) + 9, REGIONS).test()
    assert (result.voxels.p_fwe == 0.125).all()
    assert result.voxels.q_fdr.min() > 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maps": np.zeros((1, 2, 92))}, "Too few subjects: 1"),
        ({"maps": np.where(np.arange(92), make_maps(6), np.inf)}, "infinite in 1 voxels"),
        ({"maps": np.zeros(92)}, "shape"),
        ({"regions": REGIONS[1:]}, r"shape \(92,\)"),
        ({"regions": REGIONS + 0.5}, "integer"),
        ({"groups": list("aaaaab")}, "group 'b': 1"),
        ({"groups": list("ab")}, "each of 6 subjects"),
        ({"covariates": {"age": [0.1] * 6}}, "'age' has the same value"),
        ({"covariates": {"age": [1, 2]}}, "'age' must have shape"),
        ({"covariates": {"a": range(6), "b": range(2, 14, 2)}}, "rank-deficient.*b follows from a"),
        (
            {"groups": list("aaabbb"), "covariates": {"site": list("xxxyyy")}},
            "site follows from group",
        ),
        ({"covariates": np.eye(6)[:, :5]}, "6 for a design of 6 columns"),
        ({"blocks": [1, 2]}, "blocks must hold"),
        ({"times": [0, 1, 2]}, "times must be numbers"),
        ({"estimator": "mle"}, "'reml' or 'ml'"),
    ],
)
def test_unusable_fits_are_refused(arguments, message):
    with pytest.raises(BadDataError, match=message):
        bs.fit_st(**{"maps": make_maps(6), "regions": REGIONS, **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sessions": [1, 0, -1]}, "need 2 finite weights"),
        ({"sessions": [0, 0]}, "not all zero"),
        ({"groups": {"c": 1}}, "No group is named 'c'"),
        ({"groups": [1]}, "need 2 finite weights"),
        ({"sessions": "slope"}, "'trend' or 'differ'"),
        ({"covariate": "age"}, "No covariate is named 'age'"),
        ({"covariate": "site"}, "Level 'z' of covariate 'site' has one subject"),
        ({"alternative": "both"}, "alternative must be"),
        ({"n_permutations": -1}, "n_permutations must be"),
        ({"mask": np.ones((2, 2, 2))}, "must have 92 voxels"),
    ],
)
def test_unusable_tests_are_refused(arguments, message):
    fit = bs.fit_st(make_maps(10), REGIONS, list("ab" * 5), {"site": list("xxyyxxyyxz")})
    with pytest.raises(BadDataError, match=message):
        fit.test(**arguments)
