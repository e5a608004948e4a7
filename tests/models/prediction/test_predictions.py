"""Predictions of subjects whom the model never saw."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.bspm_common import score
from bids_spatial import fit_bspm
from bids_spatial.design.coding import Design
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.regions import Partition
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.comparators import fit_comparators
from bids_spatial.models.prediction.fitting import fit_folds, split
from bids_spatial.models.prediction.predictor import calibrate
from bids_spatial.models.prediction.sample import Sample, summarise
from bids_spatial.models.prediction.sampler.layout import Layout
from tests.support.paired_studies import compact_regions


def test_beats_every_comparator_where_offsets_persist(pet):
    board = score(pet.maps, pet.mask, pet.regions, [np.arange(30, 100)], pet.covariates)
    table = board.table().set_index("predictor")
    assert table["rmse"]["bspm"] < 0.97 * table["rmse"].drop("bspm").min()
    assert table["coverage"]["bspm_published"] < 0.9


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.99, 0.9999])
def test_limits_hold_their_level(pet, pet_model, level):
    result = pet_model.predict(pet.maps[30:, 0], pet.covariates[30:], level)
    inside = (result.lower <= pet.maps[30:, 1]) & (pet.maps[30:, 1] <= result.upper)
    assert inside.mean() == pytest.approx(level, abs=0.1 * np.sqrt(level * (1 - level)))


def test_limits_hold_for_few_subjects_whose_errors_move_together():
    rng, partition, inside = np.random.default_rng(0), Partition.of(np.arange(60) // 20), []
    domain = Volume.from_mask(np.ones((3, 4, 5)), voxel_size=3)
    for _ in range(100):
        maps = rng.normal(size=(25, 2, 1)) + 0.3 * rng.normal(size=(25, 2, 60))
        sample = Sample(maps, np.arange(5), np.empty((5, 2, 0)))
        summary = summarise(sample, partition)
        predictor = calibrate(sample, summary, domain)[0]
        for first, second in (maps[5:] - summary.mean) / summary.unit[:, None]:
            error = second - predictor.expect(domain, partition, first, np.empty((2, 0)))
            inside.append(np.abs(error) < predictor.half_width(0.95))
    assert np.mean(inside) == pytest.approx(0.95, abs=0.025)


def test_slopes_that_differ_between_voxels_are_learned(pet):
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(60, 2, len(pet.regions)))
    maps[:, 1] += rng.normal(0.5, 0.5, len(pet.regions)) * maps[:, 0]
    board = score(maps, pet.mask, pet.regions, [np.arange(20, 60)])
    table = board.table().set_index("predictor")
    assert table["rmse"].idxmin() == "bspm"
    assert table["coverage"]["bspm"] == pytest.approx(0.95, abs=0.01)


def test_limits_hold_in_quiet_and_in_noisy_voxels_of_one_region(pet):
    rng, voxels = np.random.default_rng(0), len(pet.regions)
    sd = np.exp(0.9 * rng.normal(size=voxels))
    maps = sd * (rng.normal(size=(130, 2, voxels)) + rng.normal(size=(130, 1, voxels)))
    result = fit_bspm(maps[:30], pet.mask, pet.regions, voxel_size=3).predict(maps[30:, 0])
    inside = (result.lower < maps[30:, 1]) & (maps[30:, 1] < result.upper)
    assert [inside[:, x].mean() for x in (sd < 0.5, sd > 2)] == pytest.approx([0.95] * 2, abs=0.02)


def test_one_strong_correlation_survives_among_unrelated_regions():
    rng, (mask, regions) = np.random.default_rng(0), compact_regions((12, 12, 10), 24)
    offsets = rng.normal(size=(20, 2, 24))
    offsets[..., 1] = 0.8 * offsets[..., 0] + 0.6 * offsets[..., 1]
    maps = offsets[..., regions - 1] + 0.3 * rng.normal(size=(20, 2, len(regions)))
    pairs = fit_bspm(maps, mask, regions, voxel_size=3).correlations()
    strong = (pairs["region_a"] == 1) & (pairs["region_b"] == 2)
    expected = [np.corrcoef(offsets[:, session, :2].T)[0, 1] for session in range(2)]
    assert list(pairs["correlation"][strong]) == pytest.approx(expected, abs=0.06)
    assert ((pairs["lower"] < 0) & (pairs["upper"] > 0))[~strong].mean() > 0.9


def test_limits_allow_for_a_covariate_that_is_known_only_at_baseline(pet):
    rng = np.random.default_rng(0)
    symptoms = np.cumsum(rng.normal([20, 3], [5, 3], (100, 2)), axis=1)
    maps = pet.maps - 0.03 * symptoms[:, :, None]
    model = fit_bspm(maps[:40], pet.mask, pet.regions, {"symptoms": symptoms[:40]}, voxel_size=3)
    single, blank, known = (
        model.predict(maps[40:, 0], {"symptoms": values})
        for values in (symptoms[40:, 0], symptoms[40:] * [1, np.nan], symptoms[40:])
    )
    np.testing.assert_equal(vars(single._estimate), vars(blank._estimate))
    for result in (single, known):
        inside = (result.lower < maps[40:, 1]) & (maps[40:, 1] < result.upper)
        assert inside.mean() == pytest.approx(0.95, abs=0.03)


def test_the_published_prediction_is_the_papers_conditional_normal(pet, pet_model):
    fit, x = pet_model.posterior, pet.covariates[40] - pet.covariates[:30].mean(axis=0)
    result = pet_model.predict(pet.maps[40, 0], pet.covariates[40:41], published=True)
    for voxel in (0, 300, 700):
        g = pet.regions[voxel] - 1
        mu = fit.mean[:, voxel] - fit.level[:, g] + fit.effects[..., g] @ x
        precision = np.linalg.inv(fit.noise[g])
        centre = mu[1] - precision[0, 1] / precision[1, 1] * (pet.maps[40, 0, voxel] - mu[0])
        limits = stats.norm(centre, precision[1, 1] ** -0.5).interval(0.95)
        assert (result.lower[voxel], result.upper[voxel]) == pytest.approx(limits)


def test_comparators_match_least_squares(pet, pet_model):
    maps, design = pet.maps[:31].astype(float), np.stack([pet.covariates[:31]] * 2, axis=1)
    sample = Sample(maps, np.arange(30), design[:30])
    summary = summarise(sample, Partition.of(pet.regions))
    comparators = fit_comparators(sample, summary, pet_model.posterior, 0.95)
    first, second = maps[..., 5].T
    glm = np.column_stack([np.ones(31), design[:, 1]])
    centred = maps[:30] - maps[:30].mean(axis=0)
    pooled = np.polyfit(centred[:, 0].ravel(), centred[:, 1].ravel(), 1)[0]
    expected = {
        name: x[30] @ np.linalg.lstsq(x[:30], second[:30])[0]
        for name, x in (("mean", glm[:, :1]), ("glm", glm), ("bhm", np.c_[glm, first]))
    }
    expected |= {
        "regression": second[:30].mean() + pooled * (first[30] - first[:30].mean()),
        "change": first[30] + (second - first)[:30].mean(),
        "baseline": first[30],
    }
    found = {name: comparators[name].predict(maps[30, 0], design[30]).mean[5] for name in expected}
    assert found == pytest.approx(expected)


def test_units_change_nothing_else(pet, pet_model):
    maps, covariates = 1e4 * pet.maps.astype(float) - 7, 50 + 0.01 * pet.covariates
    scaled = fit_bspm(maps[:30], pet.mask, pet.regions, covariates[:30], voxel_size=3)
    for published in (False, True):
        before = pet_model.predict(pet.maps[30:35, 0], pet.covariates[30:35], published=published)
        after = scaled.predict(maps[30:35, 0], covariates[30:35], published=published)
        np.testing.assert_allclose((after.upper + 7) / 1e4, before.upper, rtol=1e-5)
    np.testing.assert_allclose(scaled.posterior.noise, 1e8 * pet_model.posterior.noise, rtol=1e-6)


def test_a_fold_is_blind_to_those_left_out_and_sends_no_maps(pet):
    sizes = []

    def remote(function, items):
        sizes.extend(len(pickle.dumps((function, item))) for item in items)
        return map(pickle.loads(pickle.dumps(function)), items)

    def predict(maps, **extras):
        sample = Sample(maps, np.arange(100), np.empty((100, 2, 0)))
        layout = Layout.build(Volume.from_mask(pet.mask), pet.regions)
        (fold,) = fit_folds(sample, layout, Design.additive({}), [np.arange(5)], **extras)
        return np.array([x.upper for x in fold.predict(pet.maps[0, 0], np.empty((2, 0))).values()])

    spoiled = pet.maps.copy()
    spoiled[:5] = np.nan
    np.testing.assert_array_equal(predict(spoiled, mapper=remote), predict(pet.maps))
    assert sizes[0] < pet.maps.nbytes / 2


@pytest.mark.parametrize("subjects", range(5, 12))
def test_folds_leave_enough_subjects_to_fit(subjects):
    parts = split(subjects, 2, seed=0)
    assert sorted(np.concatenate(parts)) == list(range(subjects))
    assert subjects - max(map(len, parts)) >= 4


def awkward(case):
    mask, regions = compact_regions((9, 8, 1) if case == "slice" else (5, 5, 4), 3)
    if case == "no neighbours":
        mask, regions = np.indices((40, 1, 1))[0] % 2 == 0, np.arange(20) // 10
    elif case == "a region a voxel":
        regions = np.arange(len(regions)) - 3
    elif case == "one region":
        regions[:] = 0
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(60, 2, len(regions))) + 2 * rng.normal(size=(60, 1, len(regions)))
    constant = regions == 1 if case == "constant region" else np.arange(len(regions)) == 2
    maps[..., constant] = 0.1
    return maps, mask, regions, constant


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "case", ["slice", "no neighbours", "a region a voxel", "one region", "constant region"]
)
def test_awkward_masks_with_constant_voxels(case):
    maps, mask, regions, constant = awkward(case)
    model = fit_bspm(maps[:10], mask, regions, voxel_size=3)
    result, observed = model.predict(maps[10:, 0]), maps[10:, 1]
    for values in vars(result._estimate).values():
        np.testing.assert_array_equal(values[:, constant], 0.1)
    assert np.std(result.mean - observed) < 0.75 * np.std(model.group_mean[1] - observed)
    assert 0.9 < np.mean(((result.lower < observed) & (observed < result.upper))[:, ~constant]) < 1


def test_categories_and_covariates_that_vary_by_session(pet):
    dose = np.column_stack([np.zeros(100), np.random.default_rng(0).uniform(0, 2, 100)])
    site = np.resize(["b", "a", "c"], 100)
    maps = pet.maps + 0.3 * dose[:, :, None]
    maps[:, 1] += 0.2 * (site == "c")[:, None]
    model = fit_bspm(
        maps[:45], pet.mask, pet.regions, {"dose": dose[:45], "site": site[:45]}, voxel_size=3
    )
    effects = model.effects.query("session == 1").groupby("covariate")["effect"].mean()
    assert effects.to_dict() == pytest.approx({"dose": 0.3, "site[b]": 0, "site[c]": 0.2}, abs=0.06)
    result = model.predict(maps[45:, 0], {"site": site[45:], "dose": dose[45:]})
    assert np.sqrt(np.mean((result.mean - maps[45:, 1]) ** 2)) < 0.075
    unknown, usual = (
        model.predict(maps[50, 0], {"site": ["a"], "dose": [[0, later]]}).mean
        for later in (np.nan, dose[:45, 1].mean())
    )
    np.testing.assert_allclose(unknown, usual)
    with pytest.raises(BadDataError, match="never saw: d"):
        model.predict(maps[:1, 0], pd.DataFrame({"site": ["d"], "dose": [1]}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"maps": a["maps"][:3]}, "at least 4 subjects"),
        (lambda a: {"maps": a["maps"][:, 0]}, r"shape \(subjects, 2"),
        (lambda a: {"maps": a["maps"] * [[1], [np.nan]]}, "NaN"),
        (lambda a: {"maps": a["maps"] * [[0], [1]]}, "same baseline map"),
        (lambda a: {"regions": a["mask"][1:]}, "one label for each"),
        (lambda a: {"regions": a["regions"] / 4}, "whole numbers"),
        (lambda a: {"covariates": {"age": np.ones(8)}}, "'age' is the same"),
        (lambda a: {"covariates": {"age": np.arange(7)}}, "each of the 8 subjects"),
        (lambda a: {"covariates": {"age": [None, *range(7)]}}, "'age' is missing"),
        (lambda a: {"covariates": {"name": list("abcdefgh")}}, "too few"),
        (lambda a: {"covariates": {"a": np.arange(8), "b": 3 - np.arange(8)}}, "b follows from a"),
    ],
)
def test_unusable_training_data_are_refused(pet, change, message):
    arguments = {"maps": pet.maps[:8], "mask": pet.mask, "regions": pet.regions}
    with pytest.raises(BadDataError, match=message):
        fit_bspm(**arguments | change(arguments), voxel_size=3)


def test_unusable_baselines_are_refused(pet, pet_model):
    baseline, covariates = pet.maps[:2, 0], pet.covariates[:2]
    for arguments, message in (
        ((baseline,), "needs the covariates x1, x2"),
        ((baseline, covariates[:, :1]), "has 2 covariates"),
        ((baseline[:, 1:], covariates), "must have shape"),
        ((baseline * np.nan, covariates), "NaN"),
        ((baseline, covariates, 95), "between 0 and 1"),
    ):
        with pytest.raises(ValueError, match=message):
            pet_model.predict(*arguments)
