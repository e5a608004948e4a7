import json
from dataclasses import replace

import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.derivatives import read_records
from bids_spatial.derivatives.formats import load_image, load_table
from bids_spatial.errors import BadDataError, UsageError
from bids_spatial.geometry.regions import Regions
from bids_spatial.geometry.volume import Volume
from bids_spatial.options import Options
from bids_spatial.options.spatiotemporal import SpatiotemporalOptions
from bids_spatial.workflows.group.spatiotemporal import analysis
from bids_spatial.workflows.runtime.context import Context
from tests.support.group_studies import BRAIN, Maps, build_study
from tests.support.pages import text_of

STEM = "task-go_contrast-go"


def noise(subjects=16, sessions=2):
    return np.random.default_rng(0).normal(size=(subjects, sessions, 120)).astype(np.float32)


def make_study(subjects=16, sessions=("pre", "post"), values=None, **changes):
    mask = np.ones((6, 6, 4), bool)
    mask[0] = False
    labels = np.repeat([1, 4, 7], [60, 55, 5])
    return build_study(
        noise(subjects, len(sessions)) if values is None else values,
        Volume.from_mask(mask, voxel_size=2),
        Regions(labels, {1: "front", 4: "back", 7: "tiny", 9: "lost"}, labels > 0, "atlas"),
        sessions,
        entities={"task": "go", "contrast": "go"},
        **changes,
    )


def run(study, folder, **options):
    settings = SpatiotemporalOptions(**{"st_permutations": 199, "st_bootstrap": 20, **options})
    context = Context.from_options(Options(folder / "raw", folder, "group", st=settings))
    analysis.run(study, context)
    return read_records(context.tree)[0]


def read_map(folder, test, stat):
    return load_image(folder / f"group/{STEM}_test-{test}_stat-{stat}_desc-st_statmap.nii.gz")[0]


def test_a_planted_interaction_is_found_and_written(tmp_path):
    study = make_study(groups=np.array(["patient", "control"] * 8))
    study.maps.values[::2, 1, :24] += 6
    record = run(study, tmp_path)
    assert list(record.summary["tests"]) == ["mean", "change", "group", "interaction"]
    change = study.maps.values[:, 1] - study.maps.values[:, 0]
    effect = read_map(tmp_path, "change", "effect")[study.domain.mask]
    np.testing.assert_allclose(effect, change.mean(axis=0), atol=1e-6)
    found = read_map(tmp_path, "interaction", "pfwe") <= 0.05
    assert np.flatnonzero(found[study.domain.mask]).tolist() == list(range(24))
    assert not found[~study.domain.mask].any()
    cluster = load_table(tmp_path / f"group/{STEM}_test-interaction_desc-st_clusters.tsv").iloc[0]
    assert (cluster.voxels, cluster.x, cluster["name"]) == (24, 2, "front")
    assert cluster.peak > 0
    assert cluster.p_fwe <= 0.05
    regions = load_table(tmp_path / f"group/{STEM}_desc-st_regions.tsv")
    regions = regions[regions.test == "interaction"]
    assert regions.voxels.tolist() == [60, 55, 5, 0]
    assert regions.p.isna().tolist() == [False, False, True, True]
    parameters = load_table(tmp_path / f"group/{STEM}_desc-st_parameters.tsv")
    name = f"group/{STEM}_group-patient_stat-temporalcorr_desc-st_statmap.nii.gz"
    expected = parameters.query("group == 'patient'").temporal_corr.iloc[0]
    assert load_image(tmp_path / name)[0][1, 0, 0] == pytest.approx(expected)


def test_three_sessions_three_groups_covariates_and_own_weights(tmp_path):
    age = np.random.default_rng(1).normal(size=(18, 1)).repeat(3, axis=1)
    sex = np.array(["f", "m"] * 9)[:, None].repeat(3, axis=1)
    values = noise(18, 3) + 5 * np.arange(3, dtype="f4")[:, None]
    values[0, 1] = np.nan
    design = {"groups": np.repeat(list("abc"), 6), "covariates": {"mean": age, "sex": sex}}
    study = make_study(18, ("1", "2", "3"), values, **design)
    tests = run(study, tmp_path, st_test=("late b=0,-1,1:0,1,0",)).summary["tests"]
    assert {
        "trend",
        "trendGroup",
        "sessions",
        "sessionsGroup",
        "only1",
        "meanCovariate",
        "sex",
        "sexChange",
    } < set(tests)
    assert tests["interaction"]["omnibus"]
    assert (tests["mean"]["left_out"], tests["change"]["left_out"]) == (["01"], [])
    assert tests["lateB"]["subjects"] == list(study.design.subjects[6:12])
    assert read_map(tmp_path, "trend", "effect")[study.domain.mask].mean() == pytest.approx(
        5, abs=0.1
    )
    sidecar = json.loads((tmp_path / f"group/{STEM}_desc-st_regions.json").read_text())
    assert sidecar["GroupOrder"] == ["a", "b", "c"]
    assert sidecar["Tests"]["lateB"]["session_weights"] == [0, -1, 1]


def test_one_session_has_one_test_and_a_rerun_writes_nothing(tmp_path):
    study = make_study(sessions=("",))
    record = run(study, tmp_path)
    assert list(record.summary["tests"]) == ["mean"]
    assert not list(tmp_path.glob("group/*temporalcorr*"))
    times = [(tmp_path / name).stat().st_mtime_ns for name in record.outputs]
    run(study, tmp_path)
    assert times == [(tmp_path / name).stat().st_mtime_ns for name in record.outputs]


def test_a_test_without_enough_subjects_leaves_the_others(tmp_path):
    values = noise()
    values[1:, 1] = np.nan
    study = make_study(values=values)
    summary = run(study, tmp_path).summary
    assert list(summary["tests"]) == ["onlyPre"]
    assert "Too few subjects" in summary["skipped_tests"]["change"]
    with pytest.raises(BadDataError, match="--st-test late: Too few"):
        run(study, tmp_path, st_test=("late=0,1",))


@pytest.mark.parametrize(
    ("option", "value", "table", "column"),
    [
        ("st_estimator", "ml", "desc-st_parameters", "phi2"),
        ("st_bootstrap", 5, "desc-st_parameters", "spatial_corr_se"),
        ("st_alternative", "less", "desc-st_regions", "p"),
        ("st_permutations", 19, "test-mean_desc-st_null", "max_statistic"),
        ("st_resampling", "bootstrap", "test-mean_desc-st_null", "max_statistic"),
        ("st_prior_df", 0, "test-mean_desc-st_null", "max_statistic"),
        ("st_cluster_p", 0.05, "test-mean_desc-st_null", "max_cluster_mass"),
    ],
)
def test_each_flag_changes_its_result(tmp_path, option, value, table, column):
    found = []
    for options in ({}, {option: value}):
        run(make_study(sessions=("",)), tmp_path, **options)
        found.append(load_table(tmp_path / f"group/{STEM}_{table}.tsv")[column])
    assert not found[0].equals(found[1])


def test_interactions_need_groups_and_add_tests(tmp_path):
    study = make_study(covariates={"age": np.arange(16.0)[:, None].repeat(2, axis=1)})
    with pytest.raises(UsageError, match="needs --group-column"):
        run(study, tmp_path, st_interactions=("age",))
    study = replace(study, design=replace(study.design, groups=np.array(["a", "b"] * 8)))
    tests = run(study, tmp_path, st_interactions=("age",)).summary["tests"]
    assert list(tests)[-2:] == ["ageGroup", "ageChangeGroup"]


def test_the_command_with_families_times_ages_and_a_cut_scan(tmp_path):
    labels = [f"{index:02}" for index in range(16)]
    maps, random = Maps(tmp_path, labels), np.random.default_rng(0)
    maps.participants(labels, family=np.arange(16) // 2, arm=list("ab" * 8), sex=list("FFMM" * 4))
    for label, age, gap in zip(labels, range(20, 68, 3), random.uniform(6, 18, 16), strict=True):
        maps.sessions(label, f"session_id\tmonths\tage\nses-1\t0\t{age}\nses-2\t{gap}\t{age + 1}\n")
        volume = maps.values[label, "2", "a"] + BRAIN * np.float32(gap / 2 + age / 10)
        volume[:, :, 6:] *= label != "03"
        maps.save(volume, label, "2")
    flags = "--block-column family --time-column months --covariates age sex --group-column arm"
    assert main(maps.command(*flags.split(), "--analyses", "st", "--st-permutations", 39)) == 0

    def image(name):
        return load_image(next(maps.out.glob(f"group/*{name}*.nii.gz")))[0]

    assert image("desc-complete_mask").sum() < image("desc-group_mask").sum() == BRAIN.sum()
    assert (image("test-change_stat-ptfce")[BRAIN] <= 0.05).all()
    assert 0.5 < np.median(image("test-trend_stat-effect")[BRAIN]) < 1
    values = load_table(next(maps.out.glob("group/*test-change_desc-tfce_values.tsv")))
    assert values.value[0] == pytest.approx(maps.values["00", "1", "a"][BRAIN].mean(), abs=1e-4)
    page = text_of(maps.out / "group.html")
    assert "could not be shown" not in page
    for phrase in (
        "mean age and sex; not for the change in age",
        "8, resampled whole",
        "sex (M minus F)",
        "group and sex",
        "slope for each unit of months",
        "selected by this very test",
    ):
        assert phrase in page


def test_one_subject_is_a_reason_to_skip(tmp_path):
    options = Options(tmp_path, tmp_path, "group")
    assert "at least 2 subjects" in analysis.skip_reason(make_study(1), options)
    assert analysis.skip_reason(make_study(2), options) is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("late", "needs a name and weights"),
        ("late=0,0", "not all zero"),
        ("late=1,0,1", "needs 2, in this order: pre, post"),
        ("late=0,1:1,-1", "has 2 group weights"),
        ("Change=0,1", "already a test"),
    ],
)
def test_bad_weights_are_refused(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        run(make_study(), tmp_path, st_test=(text,))
