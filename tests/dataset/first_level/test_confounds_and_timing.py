import shutil

import numpy as np
import pytest
from nilearn.glm import OLSModel
from nilearn.interfaces.fmriprep import load_confounds_strategy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bids_spatial.dataset.first_level.confounds import select_confounds
from bids_spatial.dataset.io.tables import read_table
from bids_spatial.options.first_level import FirstLevelOptions
from tests.support.tiny_study import (
    EVENTS,
    TR,
    VOLUMES,
    Study,
    describe,
    motion,
    series,
    write_image,
    write_json,
    write_table,
)

REAL = "data/confounds/sub-03_task-flocBLOCKED_desc-confounds_regressors.tsv"
WIDTHS = {
    "none": 0, "motion": 6, "motion12": 12, "motion24": 24, "wm_csf": 2, "global": 1, "cosine": 2,
    "acompcor": 8, "tcompcor": 8, "simple": 28, "scrubbing": 34, "compcor": 32,
}  # fmt: skip


def select(path, *names, **options):
    table = read_table(path)
    return select_confounds(table, path, len(table), FirstLevelOptions(confounds=names, **options))


@pytest.mark.parametrize("strategy", WIDTHS)
def test_the_real_table_loads_under_every_strategy(shared, strategy):
    columns = select(shared / REAL, strategy).columns
    assert len(columns) == WIDTHS[strategy] and np.isfinite(list(columns.values())).all()


@pytest.mark.parametrize(
    ("strategy", "theirs", "ours"),
    [
        ("simple", {}, {}),
        ("compcor", {"n_compcor": 6}, {}),
        ("scrubbing", {"fd_threshold": 0.14, "std_dvars_threshold": 1.5}, {"fd_threshold": 0.14}),
    ],
)
def test_strategies_equal_nilearns(shared, tmp_path, strategy, theirs, ours):
    for path in (shared / REAL).parent.iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    image = tmp_path / "sub-03_task-flocBLOCKED_space-T1w_desc-preproc_bold.nii.gz"
    image.touch()
    expected, kept = load_confounds_strategy(str(image), strategy, demean=False, **theirs)
    confounds = select(shared / REAL, strategy, **ours)
    assert set(confounds.columns) == set(expected)
    for name, values in confounds.columns.items():
        assert_allclose(values, expected[name])
    assert (kept is not None) == (strategy == "scrubbing")
    assert_array_equal(np.flatnonzero(confounds.keep), expected.index if kept is None else kept)


def test_what_is_derived_equals_fmripreps_columns(shared, tmp_path):
    full = select(shared / REAL, "motion24")
    bare = write_table(tmp_path / "bare.tsv", select(shared / REAL, "motion").columns)
    derived = select(bare, "motion24")
    assert_allclose(list(derived.columns.values()), list(full.columns.values()), atol=1e-9)
    assert_allclose(*(c.traces["framewise_displacement"] for c in (derived, full)), atol=1e-6)


def test_the_earlier_name_and_unused_columns_with_gaps(study, clean):
    study.confounds().unlink()
    table = motion().assign(framewise_displacement=[None] + [0.1] * 59, other=None)
    write_table(study.path("sub-01_task-x_desc-confounds_regressors.tsv"), table)
    assert_array_equal(study.fit(), clean)
    assert np.isfinite(study.fit("--confounds", "motion12")).all()


def test_columns_may_differ_between_runs(tmp_path):
    stems = ("sub-01_task-x_run-1", "sub-01_task-x_run-2")
    study = Study(tmp_path, *stems)
    for count, stem in enumerate(stems, start=1):
        write_table(
            study.confounds(stem), {f"motion_outlier0{i}": np.eye(60)[i] for i in range(count)}
        )
    effect = study.fit(
        "--confounds", "motion_outlier*", "--contrast", "d=a-b", contrast="d", stat="effect"
    )
    assert study.design(1).shape[1] == study.design(0).shape[1] + 1
    assert effect.mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        (motion()[:-1], (), "59 rows"),
        (motion().drop(index=5).reindex(range(VOLUMES)), (), "line 7: the confound trans_x"),
        (motion(), ("--confounds", "wm_csf"), "no column white_matter"),
        (motion(), ("--confounds", "acompcor"), "no a_comp_cor"),
        (motion(), ("--fd-threshold", "0.001"), "1 usable volumes are too few"),
    ],
)
def test_unusable_confounds_are_refused(study, refused, table, flags, words):
    write_table(study.confounds(), table)
    assert words in refused(study, 65, *flags)


def test_no_table_is_an_error_only_if_confounds_were_asked_for(study, refused):
    study.confounds().unlink()
    assert "--confounds none" in refused(study, 66, "--confounds", "motion")
    assert study.run() == 0
    assert study.record().settings["confounds"] == ["none"]
    assert "motion is not modelled" in study.record().warnings[0]


def test_drift_is_modelled_once(study, clean):
    write_table(study.confounds(), motion().assign(cosine00=np.cos(np.linspace(0, np.pi, VOLUMES))))
    assert_array_equal(study.fit(), clean)
    assert "drift_1" in study.design() and "cosine00" not in study.design()
    assert study.run("--confounds", "motion", "cosine", "--high-pass", "0.02") == 2
    study.fit("--confounds", "motion", "cosine")
    assert "drift_1" not in study.design() and "cosine00" in study.design()


@pytest.mark.parametrize("reason", ["non_steady_state_outlier00", "framewise_displacement"])
def test_excluded_volumes_leave_fit_and_scaling_but_not_the_clock(study, reason):
    study.fit()
    before = study.design()
    volume = 0 if reason.startswith("non") else 30
    write_table(study.confounds(), motion().assign(**{reason: np.eye(VOLUMES)[volume]}))
    expected = study.fit("--fd-threshold", "0.9", stat="effect")
    values = series()
    values[..., volume] *= 50
    write_image(study.bold(), values)
    assert_array_equal(study.fit("--fd-threshold", "0.9", stat="effect"), expected)
    assert_array_equal(study.design()["a"], before["a"])
    assert expected.mean() == pytest.approx(2, abs=0.1)


def test_a_run_that_scrubbing_empties_is_left_out(tmp_path, clean):
    study = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2")
    write_table(study.confounds("sub-01_task-x_run-2"), motion() * 100)
    assert_array_equal(study.fit("--fd-threshold", "0.9"), clean)
    assert "run-2" in study.record().warnings[0]


def test_start_time_shifts_the_frames(study, clean):
    write_json(study.sidecar(), {"RepetitionTime": TR, "StartTime": 1.0})
    shifted = study.fit("--response-delay", "0")
    write_table(study.events(), EVENTS.assign(onset=EVENTS.onset + 1))
    assert_array_equal(study.fit(), clean)
    assert shifted.mean() < 0.97 * clean.mean()


@pytest.mark.parametrize(
    ("start", "hrf"), [(1.25, "glover"), (-7.3, "spm+derivative"), (31, "spm")]
)
def test_the_origin_of_the_clock_changes_nothing(study, start, hrf):
    expected = study.fit("--hrf", hrf)
    write_json(study.sidecar(), {"RepetitionTime": TR, "StartTime": start})
    write_table(study.events(), EVENTS.assign(onset=EVENTS.onset + start))
    assert_array_equal(study.fit("--hrf", hrf), expected)


@pytest.mark.parametrize("claimed", [0, 1, 2000])
def test_the_sidecars_repetition_time_wins(study, clean, claimed):
    write_image(study.bold(), series(), tr=claimed)
    assert_array_equal(study.fit(), clean)
    assert "the sidecar's RepetitionTime of 2 s is used" in study.record().warnings[0]


@pytest.mark.parametrize("sidecar", [{}, {"RepetitionTime": 2000}, {"RepetitionTime": "2"}])
def test_an_unusable_repetition_time_is_refused(study, refused, sidecar):
    write_json(study.sidecar(), sidecar)
    assert "RepetitionTime" in refused(study, 65)


def test_sidecars_are_inherited_and_overridden(study, clean):
    write_json(study.root / "task-x_bold.json", {"RepetitionTime": TR, "StartTime": 1})
    write_json(study.sidecar(), {"StartTime": 0})
    assert_array_equal(study.fit(), clean)


def test_flags_for_components_dvars_and_the_noise_model(study):
    components = {f"t_comp_cor_0{i}": motion(1).iloc[:, i] for i in range(4)}
    write_table(study.confounds(), motion().assign(std_dvars=1 + np.eye(60)[7], **components))
    flags = ("--confounds", "tcompcor", "--compcor-components", "3", "--dvars-threshold", "1.5")
    z = study.fit(*flags, "--noise-model", "ols")
    design = study.design().drop(index=7)
    assert list(design.filter(like="comp_cor")) == list(components)[:3]
    fit = OLSModel(design.to_numpy()).fit(np.delete(series()[0, 0, 0], 7))
    assert z[0, 0, 0] == pytest.approx(stats.norm.isf(stats.t.sf(fit.t(0), fit.df_residuals)), 1e-3)


def test_a_pattern_for_outliers_may_match_nothing_but_a_slip_may_not(study, clean, refused):
    assert "no column motoin*" in refused(study, 65, "--confounds", "motoin*")
    patterns = ("motion_outlier*", "non_steady_state_outlier*")
    assert_array_equal(study.fit("--confounds", "motion", *patterns), clean)


@pytest.mark.parametrize(
    ("sidecar", "start"),
    [
        ({"SliceTimingCorrected": True}, 1),
        ({"SliceTiming": [0, 1, 0.5, 1.5]}, 0.75),  # as before fMRIPrep 20.2.4
        ({"SliceTiming": [0, 1, 0.5, 1.5], "SliceTimingCorrected": False}, 0),
    ],
)
def test_fmriprep_corrects_to_the_middle_slice(study, sidecar, start):
    write_json(study.sidecar(), {"RepetitionTime": TR, "StartTime": start})
    expected = study.fit()
    write_json(study.sidecar(), {"RepetitionTime": TR, **sidecar})
    assert_array_equal(study.fit(), expected)


def test_a_reference_time_that_is_unknown_or_contradicted_is_refused(study, refused):
    describe(study.prep, "another pipeline")
    write_json(study.sidecar(), {"RepetitionTime": TR, "SliceTimingCorrected": True})
    assert "give --slice-time-ref" in refused(study, 65)
    write_json(study.sidecar(), {"RepetitionTime": TR, "StartTime": 1})
    assert "against --slice-time-ref 0" in refused(study, 65, "--slice-time-ref", "0")
    expected = study.fit("--slice-time-ref", "0.5")
    write_json(study.sidecar(), {"RepetitionTime": TR, "SliceTimingCorrected": True})
    assert_array_equal(study.fit("--slice-time-ref", "0.5"), expected)


@pytest.mark.parametrize("names", ["X Y Z RotX RotY RotZ", "dS dL dP roll pitch yaw"])
def test_motion_under_other_names_is_not_passed_over(study, clean, refused, names):
    write_table(study.confounds(), motion().set_axis(names.split(), axis=1))
    assert f"--confounds {names};" in refused(study, 65)
    assert_allclose(study.fit("--confounds", *names.split()), clean, rtol=1e-5)
