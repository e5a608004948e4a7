import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bids_spatial.cli import main
from tests.support.tiny_study import AFFINE, SHAPE, SPACE, Study, write_image, write_json

VALUES = np.random.default_rng(0).uniform(1, 2, SHAPE)
CURVE = [1, 1, 1.2, 1.4, 1.6, 2, 2]
ST = ("--analyses", "st", "--st-permutations", "20", "--st-bootstrap", "20", "--nprocs", "1")


def add(study, stem, levels, starts, durations, space=SPACE, values=VALUES, **sidecar):
    path = study.path(f"{stem}_{space}_desc-preproc_pet.nii.gz", datatype="pet")
    write_image(path, values[..., None] * levels)
    times = {"FrameTimesStart": starts, "FrameDuration": durations, "Units": "Bq/mL"}
    write_json(path.with_suffix("").with_suffix(".json"), times | sidecar)


def uptake(study, *flags):
    return study.fit(*flags, contrast="uptake", stat="effect", start="sub-01")


def group(study, *flags):
    return main([study.root, study.out, "group", *ST, *flags])


@pytest.fixture
def pet(tmp_path):
    return Study(tmp_path)


def test_runs_are_weighted_by_duration_and_a_window_may_lie_in_one(pet):
    add(pet, "sub-01_run-1", [1, 1, 1], [0, 1200, 2400], [1200] * 3)
    add(pet, "sub-01_run-2", [3, 3], [5400, 5700], [300, 300], Units="Bq/ml")
    assert_allclose(uptake(pet), 9 / 7 * VALUES, 1e-6)
    assert_allclose(uptake(pet, "--pet-window", "5400", "6000"), 3 * VALUES, 1e-6)
    assert not pet.record("pet").warnings


def test_the_window_counts_from_the_injection(pet):
    add(pet, "sub-01", [1, 2, 4], [0, 600, 1200], [600] * 3, InjectionStart=600)
    assert_allclose(uptake(pet, "--pet-window", "0", "600"), 2 * VALUES, 1e-6)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"FrameDuration": [600_000] * 2}, "frames that overlap"),
        ({"Units": "kBq/mL"}, "different Units"),
    ],
)
def test_frames_that_cannot_be_averaged_are_refused(pet, refused, second, words):
    add(pet, "sub-01_run-1", [1, 2], [0, 600], [600] * 2)
    add(pet, "sub-01_run-2", [1, 2], [1200, 1800], [600] * 2, **second)
    assert words in refused(pet, 65)


def test_blank_frames_may_come_first_but_not_last(pet, capsys):
    add(pet, "sub-01", [0, 2, 0], [0, 600, 1200], [600] * 3)
    assert pet.run() == 65
    assert "blank frame" in capsys.readouterr().err
    assert_allclose(uptake(pet, "--pet-window", "0", "1200"), VALUES, 1e-6)


def test_decay_matters_unless_one_frame_is_divided_by_a_reference(pet, refused):
    add(pet, "sub-01", [1, 2], [0, 600], [600] * 2, ImageDecayCorrected=False)
    one, ratio = ("--pet-window", "0", "600"), ("--pet-reference", "global")
    assert all("ImageDecayCorrected false" in refused(pet, 65, *flags) for flags in (one, ratio))
    assert_allclose(uptake(pet, *one, *ratio), VALUES / VALUES.mean(), 1e-5)


@pytest.mark.parametrize(("start", "words"), [([0], "cannot be cut"), ([], "no frame times")])
def test_a_window_that_cannot_apply_is_refused(pet, refused, start, words):
    add(pet, "sub-01", [1], start, [600])
    assert words in refused(pet, 65, "--pet-window", "900", "1200")


def test_a_reference_must_say_which_region_it_means(pet, tmp_path, refused):
    add(pet, "sub-01", [1], [0], [600])
    flags = ("--pet-reference", write_image(tmp_path / "atlas.nii.gz", np.indices(SHAPE)[0]))
    assert "has 4 values above 0" in refused(pet, 65, *flags)
    assert "labels 9" in refused(pet, 65, *flags, "--pet-reference-labels", "1", "9")


@pytest.mark.parametrize("route", ["input", "tree"])
@pytest.mark.parametrize("fault", ["late start", "early injection"])
def test_scans_of_different_times_are_not_compared(pet, capsys, route, fault):
    gains = np.random.default_rng(1).normal(1, 0.05, (6, *SHAPE))
    for number, gain in enumerate(gains, start=1):
        first = 5 * (number % 2)
        shift = 600 * first * (fault == "early injection")
        starts = [600 * frame - shift for frame in range(first, 7)]
        more = {"InjectionStart": -shift, "Units": "Bq/ml" if first else "Bq/mL", "values": gain}
        add(pet, f"sub-0{number}", CURVE[first:], starts, [600] * len(starts), **more)
    if route == "tree":
        assert pet.run() == 0
        assert "cover different times" in capsys.readouterr().err
    assert group(pet) == 65
    assert "--pet-window 3000 4200" in capsys.readouterr().err
    window = ("--pet-window", "3000", "4200")
    if route == "tree":
        assert group(pet, *window) == 65
        assert pet.run(*window) == 0
    if fault == "late start":
        assert group(pet, *window) == 0
        (path,) = pet.out.glob("group/*test-mean_stat-effect*.nii.gz")
        assert_allclose(nib.load(path).get_fdata(), 2 * gains.mean(axis=0), 1e-3)
    else:
        assert group(pet, *window, "--dry-run") == 0


def test_a_window_that_holds_static_scans_accepts_their_times(pet):
    for number in range(1, 7):
        add(pet, f"sub-0{number}", [1], [1800 + 300 * number], [600])
    assert group(pet, "--dry-run") == 65
    assert group(pet, "--dry-run", "--pet-window", "1800", "4200") == 0


def test_a_soft_reference_is_thresholded_and_labels_must_be_whole(pet, tmp_path, refused):
    soft = np.array([0.1, 0.9, 1, 0.3, 0])[np.indices(SHAPE)[0]]
    add(pet, "sub-01", [1], [0], [600], values=np.where(soft > 0.5, 1.0, 3))
    flags = ("--pet-reference", write_image(tmp_path / "soft.nii.gz", soft))
    assert "not a label image" in refused(pet, 65, *flags, "--pet-reference-labels", "1")
    assert_allclose(uptake(pet, *flags)[0], 3)
    assert "soft edges" in pet.record("pet").warnings[0]


def test_a_reference_from_elsewhere_is_refused(pet, tmp_path, refused):
    add(pet, "sub-01", [1], [0], [600], space="space-T1w")
    away = AFFINE + np.outer([12, 0, 0, 0], [0, 0, 0, 1])
    far = write_image(tmp_path / "far.nii.gz", np.ones(SHAPE), away)
    assert "barely overlaps" in refused(pet, 65, "--pet-reference", far)
    other = write_image(tmp_path / f"sub-02_{SPACE}_mask.nii.gz", np.ones(SHAPE))
    said = refused(pet, 65, "--pet-reference", other)
    assert "is in MNI152NLin2009cAsym, and the data in T1w" in said
    other = write_image(tmp_path / "sub-02_mask.nii.gz", np.ones(SHAPE))
    assert "is of sub-02" in refused(pet, 65, "--pet-reference", other)


@pytest.mark.parametrize(("label", "request_"), [("a+b", "a+b"), ("aMinusB", "a - b")])
def test_a_contrast_selects_maps_alike_at_both_levels(pet, capsys, label, request_):
    for number in range(1, 7):
        for name in (label, "other"):
            stem = f"sub-0{number}_task-x_{SPACE}_contrast-{name}"
            write_image(pet.path(f"{stem}_stat-effect_statmap.nii.gz"), number * VALUES)
    for level in ("participant", "group"):
        assert main([pet.root, pet.out, level, "--dry-run", "--contrast", request_]) == 0
        said = capsys.readouterr().out
        assert f"contrast-{label}" in said and "contrast-other" not in said
