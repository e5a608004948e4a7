import json
import weakref

import nibabel as nib
import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.derivatives import Tree, read_records
from bids_spatial.derivatives.formats import load_image, load_table
from bids_spatial.workflows.group import load as group_study
from bids_spatial.workflows.group.spatiotemporal import analysis as spatiotemporal
from tests.support.group_studies import AFFINE, BRAIN, SUBJECTS, Maps

QUICK = ("--st-permutations", 100)


def outcomes(folder):
    table = load_table(folder / "group" / "desc-group_analyses.tsv")
    return dict(zip(table["analysis"], table["status"], strict=True))


def effect(folder, test):
    return load_image(next(folder.glob(f"group/*_test-{test}_stat-effect_desc-st_*.nii.gz")))[0]


def test_the_change_follows_the_session_order(tmp_path):
    maps = Maps(tmp_path, sessions=["post", "pre"])
    assert main(maps.command("--analyses", "st", *QUICK)) == 0
    changes = [maps.values[s, "post", "a"] - maps.values[s, "pre", "a"] for s in SUBJECTS]
    np.testing.assert_allclose(effect(maps.out, "change"), np.mean(changes, axis=0), atol=1e-5)


def test_a_dry_run_says_what_would_run_and_writes_nothing(tmp_path, capsys):
    maps = Maps(tmp_path, sessions=["pre"])
    maps.participants(age=[20, 30, "n/a", 25, 41, 33])
    assert main(maps.command("--dry-run", "--covariates", "age")) == 0
    said = capsys.readouterr().out
    for line in ("subjects: 5", "age is n/a: sub-03", "atlas: auto", "a would run", "be skipped"):
        assert line in said
    assert not maps.out.exists()


def test_an_unsupported_analysis_is_skipped_unless_it_was_named(tmp_path, capsys):
    maps = Maps(tmp_path, sessions=[""])
    assert main(maps.command("--analyses", "st", "bspm")) == 65
    assert "bspm cannot run" in capsys.readouterr().err
    assert not maps.out.exists()
    assert main(maps.command(*QUICK)) == 0
    assert outcomes(maps.out) == {"st": "done", "bspm": "skipped", "moran": "done"}
    assert [record.step for record in read_records(Tree(maps.out)) if record.skipped] == ["bspm"]


def test_one_failure_spares_the_other_analyses(tmp_path, monkeypatch):
    maps = Maps(tmp_path)
    monkeypatch.setattr(spatiotemporal, "run", lambda study, context: 1 / 0)
    assert main(maps.command("--analyses", "st", "moran")) == 1
    assert outcomes(maps.out) == {"st": "failed", "moran": "done"}
    assert "ZeroDivisionError" in next(maps.out.glob("logs/crash-group-st*")).read_text()


def test_results_left_from_another_design_are_pointed_out(tmp_path, capsys):
    maps = Maps(tmp_path)
    assert main(maps.command("--analyses", "st", *QUICK)) == 0
    assert main(maps.command("--analyses", "moran")) == 0
    assert "earlier command" not in capsys.readouterr().err
    assert main(maps.command("--analyses", "moran", "--group-fwhm", 4)) == 0
    assert "The st results" in capsys.readouterr().err


def test_one_study_is_in_memory_at_a_time(tmp_path, monkeypatch):
    stack_maps, earlier, alive = group_study.stack_maps, [], []

    def watched(*args):
        alive.append(sum(reference() is not None for reference in earlier))
        stack = stack_maps(*args)
        earlier.append(weakref.ref(stack.values))
        return stack

    monkeypatch.setattr(group_study, "stack_maps", watched)
    assert main(Maps(tmp_path, contrasts="ab").command("--analyses", "st", "moran", *QUICK)) == 0
    assert len(alive) >= 2 and not any(alive)


def test_imported_maps_give_the_same_study_through_the_participant_level(tmp_path):
    maps = Maps(tmp_path, SUBJECTS[:2])
    direct = maps.study()
    assert main(maps.command("--smoother", "none", level="participant")) == 0
    study = maps.study()
    assert all(path.is_relative_to(maps.out) for path in study.sources)
    assert study.entities == direct.entities
    np.testing.assert_array_equal(study.maps.values, direct.maps.values)


def test_a_saved_model_needs_one_subject_and_one_session(tmp_path):
    training, new = Maps(tmp_path / "training"), Maps(tmp_path / "new", ["07"], ["1"])
    training.participants(age=[20, 31, 25, 47, 52, 38])
    new.participants(["07"], age=[33])
    brief = ("--analyses", "bspm", "--bspm-folds", 2, "--bspm-max-sweeps", 10)
    assert main(training.command(*brief, "--covariates", "age")) == 0
    assert main(new.command("--bspm-model", next(training.out.glob("group/*_model.npz")))) == 0
    assert outcomes(new.out) == {"bspm": "done"}
    assert any(new.out.glob("sub-07/**/*_stat-mean_desc-bspm_statmap.nii.gz"))


def test_dynamic_pet_is_read_straight_from_the_input(tmp_path):
    maps = Maps(tmp_path, subjects=[])
    uptake = 5 + np.random.default_rng(0).random(BRAIN.shape)
    for subject in SUBJECTS[:2]:
        (folder := maps.root / f"sub-{subject}" / "pet").mkdir(parents=True)
        stem = folder / f"sub-{subject}_trc-FDG_space-MNI152NLin6Asym_desc"
        nib.save(nib.Nifti1Image(uptake[..., None] * [1, 5], AFFINE), f"{stem}-preproc_pet.nii.gz")
        nib.save(nib.Nifti1Image(BRAIN.astype(np.uint8), AFFINE), f"{stem}-brain_mask.nii.gz")
        frames = {"FrameTimesStart": [0, 30], "FrameDuration": [30, 10]}
        (folder / f"{stem.name}-preproc_pet.json").write_text(json.dumps(frames))
    np.testing.assert_allclose(maps.study().maps.values[0, 0], 2 * uptake[BRAIN], rtol=1e-6)
    scaled = maps.study("--pet-reference", "global").maps.values[0, 0]
    np.testing.assert_allclose(scaled, uptake[BRAIN] / uptake[BRAIN].mean(), rtol=1e-6)


@pytest.mark.slow
def test_emotion_with_a_covariate_gives_the_plain_slope(shared, tmp_path):
    data = shared / "data" / "emotion"
    flags = ("--covariates", "success", "--analyses", "st", "--st-permutations", 100)
    assert main([data, tmp_path, "group", *flags]) == 0
    values = np.array([nib.load(p).get_fdata()[..., 0] for p in sorted(data.glob("sub-*/*/*.gz"))])
    valid = (np.isfinite(values) & (values != 0)).all(axis=0)
    (mask,) = tmp_path.glob("group/*desc-group_mask.nii.gz")
    in_brain = nib.load(mask).get_fdata() > 0
    assert 0.5 < in_brain[valid].mean() < 0.7  # these maps have values in the air too
    valid &= in_brain
    slope = np.polyfit(load_table(data / "participants.tsv")["success"], values[:, valid], 1)[0]
    assert effect(tmp_path, "success")[valid] == pytest.approx(slope, abs=1e-4)
