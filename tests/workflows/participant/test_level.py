import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bids_spatial.options.smoothing import SmoothingOptions
from bids_spatial.workflows.participant import level as participant
from tests.support.tiny_study import (
    SHAPE,
    Study,
    motion,
    series,
    write_image,
    write_json,
    write_table,
)

STEMS = [f"sub-0{number}_task-x" for number in (1, 2, 3)]


def test_all_problems_are_listed_before_any_fit(tmp_path, refused, clean, capsys):
    study = Study(tmp_path, *STEMS)
    study.events(STEMS[1]).unlink()
    write_table(study.confounds(STEMS[1]), motion()[:9])
    write_json(study.sidecar(STEMS[2]), {})
    message = refused(study, 66)
    assert all(word in message for word in ("3 problems", "events", "9 rows", "RepetitionTime"))
    assert study.run("--skip-bad-subjects") == 66
    assert_array_equal(study.map(), clean)
    assert capsys.readouterr().err.count(" failed ") == 2


def test_a_crash_stops_one_subject_and_leaves_a_traceback(tmp_path, monkeypatch, capsys):
    study, fit_scan = Study(tmp_path, *STEMS), participant.fit_scan

    def faulty(plan, *others):
        return 1 / 0 if plan.scan.entities["sub"] == "02" else fit_scan(plan, *others)

    monkeypatch.setattr(participant, "fit_scan", faulty)
    assert study.run() == 1
    messages = capsys.readouterr().err
    assert "sub-02   failed   ZeroDivisionError" in messages and "sub-03   done" in messages
    (crash,) = (study.out / "logs").glob("crash-sub-02*")
    assert "in faulty" in crash.read_text() and "Traceback (most" not in messages


def test_centred_data_are_not_scaled_in_silence(study, capsys):
    values = series()
    write_image(study.bold(), values - values.mean(axis=3, keepdims=True))
    assert study.run() == 65
    assert "--signal-scaling none" in capsys.readouterr().err
    effect = study.fit("--signal-scaling", "none", stat="effect")
    assert effect.mean() == pytest.approx(20, abs=1)


@pytest.mark.parametrize(
    ("task", "flags"), [("restEyesOpen", ()), ("movie", ("--rest-task=movie",))]
)
def test_resting_state_needs_no_events(tmp_path, monkeypatch, task, flags):
    stem, reduced = f"sub-01_task-{task}", []
    study = Study(tmp_path, stem, STEMS[0])
    study.events(stem).unlink()
    monkeypatch.setattr(participant.resting, "reduce", lambda scan, _: reduced.append(scan))
    assert study.run(*flags) == 0
    assert [scan.entities["task"] for scan in reduced] == [task]
    assert study.record().entities["task"] == "x"


def test_a_dry_run_prints_the_plan_and_writes_nothing(tmp_path, capsys):
    study = Study(tmp_path, "sub-01_ses-post_task-x", "sub-01_ses-pre_task-x")
    assert study.run("--dry-run", "--contrast", "d=a-b", "--dummy-scans", "2") == 0
    plan = capsys.readouterr().out
    for words in (
        "Sessions: pre, post", "conditions a, b", "contrast d = +1*a -1*b", "trans_x",
        "Space: MNI152NLin2009cAsym", "Atlas: automatic parc", "2 before the steady state",
    ):  # fmt: skip
        assert words in plan
    assert not study.out.exists()


def test_a_rerun_redoes_only_what_changed(study):
    def times():
        return {path.name: path.stat().st_mtime_ns for path in study.files("*contrast-a_*.gz")}

    first, before = study.fit(), times()
    assert study.run() == 0 and study.run("--contrast", "d=a-b") == 0
    assert times() == before
    write_json(study.sidecar(), {"RepetitionTime": 2.2})
    assert not np.allclose(study.fit(), first)


def test_settings_are_the_same_for_every_subject(tmp_path, clean):
    study = Study(tmp_path, *STEMS[:2], "sub-02_task-x_run-2")
    assert_array_equal(study.fit(start="sub-01"), clean)
    one, two = (json.loads(path.read_text()) for path in study.files("*-a_stat-effect*.json"))
    assert one["Settings"] == two["Settings"] and one["Origin"] == "glm"


def test_a_job_that_cannot_fit_is_refused(study, refused):
    assert "Raise --mem" in refused(study, 2, "--mem", "100")


def test_regional_means(study, tmp_path):
    labels = np.where(np.indices(SHAPE)[0] < 4, 7, 30)
    effect = study.fit("--atlas", write_image(tmp_path / "atlas.nii", labels), stat="effect")
    table = pd.read_csv(study.files("*-a_desc-firstlevel_regions.tsv")[0], sep="\t")
    assert table[["region", "voxels"]].values.tolist() == [[7, 48], [30, 12]]
    assert_allclose(table["effect"], [effect[:4].mean(), np.nan], 1e-6)


def test_smoothers_get_runs_and_residuals_if_they_need_them(tmp_path, monkeypatch, clean):
    study, given = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2"), []
    monkeypatch.setattr(participant.smoothing, "run", lambda maps, _: given.append(maps))
    assert study.run() == 0
    assert not given[0][0].residuals and not study.files("*residuals.npz")
    for need in ("needs_runs", "needs_residuals"):
        monkeypatch.setattr(SmoothingOptions, need, True)
    assert study.run() == 0
    first = given[1][0]
    assert len(first.runs) == 2
    assert_allclose(nib.load(first.runs[0]).get_fdata(), clean, rtol=1e-6)
    residuals = np.load(first.residuals)["residuals"]
    assert residuals.shape == (100, 60) and 0.8 < residuals.std() < 1
