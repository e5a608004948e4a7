"""The command on scans that start late, move, or do not repeat."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bids_spatial.cli import main
from bids_spatial.derivatives.outputs.verdict import Verdict
from tests.support.pages import text_of
from tests.support.tiny_study import EVENTS, Study, motion, series, write_image, write_table

UNEVEN = EVENTS.assign(onset=[6, 17, 35, 44, 63, 71, 84, 101.0])


def moved(events, seconds):
    return events.assign(onset=events["onset"] + seconds)


def late_study(study, seconds, stem="sub-01_task-x", seed=0):
    write_table(study.events(stem), UNEVEN)
    write_image(study.bold(stem), series(seed, events=moved(UNEVEN, seconds)))
    return study


def results_of(study):
    verdict = study.record("verdict").summary_as(Verdict)
    return {check.topic: check.result for check in verdict.checks}


def test_a_late_response_keeps_its_size_and_is_told(study):
    assert late_study(study, 5).fit(stat="effect").mean() == pytest.approx(2, abs=0.1)
    assert (nib.load(*study.files("*_stat-delay_statmap.nii.gz")).get_fdata() == 5).all()
    assert json.loads(study.files("*_design.json")[0].read_text())["ResponseDelay"] == 5
    assert results_of(study)["timing"] == "adjusted"
    assert "came 5 s later" in study.record("verdict").summary["text"]


def test_a_small_late_region_is_told_beside_a_larger_early_one(study):
    parts = {0: 7, -3: 3, 7: 1}
    blocks = [
        series(10 * copy + late + 3, events=moved(UNEVEN, late))
        for late, copies in parts.items()
        for copy in range(copies)
    ]
    write_image(late_study(study, 0).bold(), values := np.concatenate(blocks))
    write_image(study.mask(), np.ones(values.shape[:3]))
    assert study.run() == 0
    assert results_of(study)["timing"] == "adjusted"
    assert "from 3 s earlier to 7 s later" in study.record("verdict").summary["text"]


@pytest.mark.parametrize("seconds", [0, -2.5])
def test_a_stated_delay_is_the_same_as_moved_onsets(study, tmp_path, seconds):
    stated = late_study(study, 5).fit("--response-delay", str(seconds), stat="effect")
    assert stated.mean() < 1.2 and not study.files("*stat-delay*")
    other = late_study(Study(tmp_path / "other", "sub-01_task-x"), 5)
    write_table(other.events(), moved(UNEVEN, seconds))
    assert_allclose(stated, other.fit("--response-delay", "0", stat="effect"), 1e-5)
    assert results_of(study)["timing"] == "unknown"


@pytest.mark.parametrize("word", ["soon", "nan", "2000"])
def test_a_delay_that_is_no_time_is_refused(study, capsys, word):
    with pytest.raises(SystemExit):
        study.run("--response-delay", word)
    assert "give auto, or seconds" in capsys.readouterr().err


def test_subjects_with_different_shifts_make_one_unbiased_group(tmp_path):
    stems = [f"sub-0{n}_task-x" for n in range(1, 7)]
    study = Study(tmp_path, *stems)
    for seed, stem in enumerate(stems):
        late_study(study, (-3, 0, 2, 4, 6, 0)[seed], stem, seed)
    assert study.run("--contrast", "a=a") == 0
    flags = "--nprocs=1", "--analyses", "st", "--st-permutations", "99"
    assert main([study.root, study.out, "group", *flags]) == 0
    effects = [nib.load(path).get_fdata().mean() for path in study.files("*effect_statmap.nii.gz")]
    assert effects == pytest.approx([2] * 6, abs=0.1)


def test_gross_motion_is_left_out_and_takes_the_green_banner(study, capsys):
    write_table(study.confounds(), motion().assign(trans_z=4.0 * (np.arange(60) >= 30)))
    assert main([study.root, study.out, "participant", "--nprocs=1", "--smoother=none"]) == 0
    assert study.record().summary["runs"][0]["scrubbed_volumes"] == 1
    page, console = text_of(study.out / "sub-01.html"), "".join(capsys.readouterr())
    for text in (page, console):
        assert "Check the motion before you rely" in text and "4.1 mm in all" in text
    assert "No step raised a warning" not in page and "above 0.9 mm were left out" in page
    assert "Time courses" in page
    assert study.run("--fd-threshold", "100") == 0
    assert study.record().summary["runs"][0]["scrubbed_volumes"] == 0


def test_a_run_that_moves_throughout_is_kept_whole_with_a_concern(study):
    write_table(study.confounds(), 30 * motion())
    assert study.run() == 0
    assert study.record().summary["runs"][0]["scrubbed_volumes"] == 0
    assert results_of(study)["motion"] == "concern"


def test_a_noisy_scan_is_a_concern(study):
    write_image(study.bold(), series(noise=8))
    assert study.run() == 0
    assert results_of(study) == {"motion": "usual", "signal": "concern", "timing": "unknown"}


def test_runs_must_agree(tmp_path):
    study = Study(tmp_path, "sub-01_task-x_run-1", "sub-01_task-x_run-2")
    assert study.run() == 0
    assert set(results_of(study).values()) == {"usual"} and not study.record("verdict").warnings
    write_image(study.bold("sub-01_task-x_run-2"), series(1, sizes=(-0.5, -0.2)))
    assert study.run() == 0
    assert "little better than by chance" in study.record("verdict").warnings[0]


def test_time_courses_follow_the_planted_response(study):
    assert late_study(study, 4).run() == 0
    table = pd.read_csv(*study.files("*contrast-a_desc-clusters_timeseries.tsv"), sep="\t")
    planted = series(noise=0, events=moved(UNEVEN, 4))[0, 0, 0] / 10 - 100
    assert table["time"].tolist() == list(range(0, 120, 2))
    assert_allclose(table["model"], planted, atol=0.25)
    assert 0.02 < np.std(table["signal"] - table["model"]) < 0.4
