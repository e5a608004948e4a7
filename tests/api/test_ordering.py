"""Subjects and runs that are not as they are given: out of order, repeated or smoothed."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from numpy.testing import assert_allclose
from scipy import ndimage

import bids_spatial as bs
from bids_spatial.errors import BadDataError
from tests.support.tiny_study import AFFINE, EVENTS, VOLUMES, Study, write_image

VALUES = (
    np.random.default_rng(0).normal(size=(12, 5, 5, 4)) + (np.arange(12) >= 6)[:, None, None, None]
)
GROUPS = ["c"] * 6 + ["p"] * 6
IDS = [f"sub-{number}" for number in range(1, 13)]


def write(folder, pattern, values=VALUES):
    return [write_image(folder / pattern.format(n + 1), each) for n, each in enumerate(values)]


def difference(maps, groups, **more):
    test = bs.fit_st(maps, groups=groups, **more).test(groups="differ", n_permutations=19)
    return test.to_image("effect").get_fdata()


@pytest.mark.parametrize(
    ("pattern", "index"),
    [
        ("sub-{}_map.nii", IDS),
        ("sub-{:02}/con.nii", pd.Index(range(1, 13), name="subject")),
        ("p{}/con_0001.nii", [f"p{n}" for n in range(1, 13)]),
    ],
)
def test_subjects_are_joined_by_label(tmp_path, pattern, index):
    maps, groups = write(tmp_path, pattern), pd.Series(GROUPS, index)
    expected = VALUES[6:].mean(axis=0) - VALUES[:6].mean(axis=0)
    shuffled = maps[5:] + maps[:5]
    assert_allclose(difference(shuffled, groups), expected, atol=1e-5)
    assert_allclose(difference(list(map(nib.load, shuffled)), groups[::-1]), expected, atol=1e-5)


def test_covariates_are_joined_by_their_column_of_subjects(tmp_path):
    maps, ages = write(tmp_path, "sub-{}.nii"), np.random.default_rng(1).normal(size=12)
    table = pd.DataFrame({"participant_id": IDS, "age": ages})[::-1]
    expected = difference(maps, GROUPS, covariates={"age": ages})
    assert_allclose(difference(maps, GROUPS, covariates=table), expected, atol=1e-6)
    with pytest.raises(BadDataError, match="covariates has no row for these subjects: 12"):
        bs.fit_st(maps, covariates=table[1:])
    with pytest.raises(BadDataError, match="same subjects in different orders"):
        bs.fit_st(write(tmp_path, "{}.nii"), groups=pd.Series(GROUPS, IDS), covariates=table)


def test_a_map_twice_and_mixed_sessions_are_refused(tmp_path):
    pre, post = write(tmp_path, "sub-{}_ses-a.nii"), write(tmp_path, "sub-{}_ses-b.nii", -VALUES)
    with pytest.raises(BadDataError, match="Maps 2 and 12, counted from 0, are the same"):
        bs.fit_st([*pre, write_image(tmp_path / "copy.nii", VALUES[2])])
    with pytest.raises(BadDataError, match=r"maps\[0\] holds maps of different subjects"):
        bs.fit_st(list(zip(pre, sorted(post), strict=True)))
    pairs = list(zip(pre, post, strict=True))
    with pytest.raises(BadDataError, match=r"maps\[11\] lists its sessions in another order"):
        bs.fit_bspm([*pairs[:-1], pairs[-1][::-1]])


def run_of(seed, fwhm=0):
    noise = np.random.default_rng(seed).normal(size=(9, 9, 9, VOLUMES))
    return 1000 + 10 * ndimage.gaussian_filter(noise, [fwhm / 7.06] * 3 + [0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("fwhm", [None, 8])
def test_runs_must_be_those_of_the_fit_in_its_order(tmp_path, fwhm):
    runs = write(tmp_path, "run-{}.nii", [run_of(seed) for seed in range(3)])
    mask = nib.Nifti1Image(np.ones((9, 9, 9), np.uint8), AFFINE)
    model = FirstLevelModel(t_r=2, mask_img=mask, smoothing_fwhm=fwhm)
    model.fit(runs[:2], [EVENTS, EVENTS.assign(trial_type=["b", "a"] * 4)])
    assert bs.detect_activation(model, "a - b", runs[:2]).null == "measured"
    for given, words in ((runs[1::-1], "run 1, counted"), (runs[:1] * 2, "run 0, counted")):
        with pytest.raises(BadDataError, match=words):
            bs.detect_activation(model, "a - b", given)
    if not fwhm:
        with pytest.raises(BadDataError, match="not the run that the model was fitted to"):
            bs.detect_activation(model.fit(runs[0], EVENTS), "a - b", runs[2])


@pytest.mark.parametrize(("fwhm", "is_smooth"), [(3, False), (8, True)])
def test_smoothed_runs_are_measured(tmp_path, recwarn, fwhm, is_smooth):
    study, mask = Study(tmp_path, "sub-01_task-x"), np.pad(np.ones((7, 7, 7)), 1)
    run, mask = write_image(study.bold(), run_of(0, fwhm)), write_image(study.mask(), mask)
    study.fit()
    bs.detect_activation(FirstLevelModel(t_r=2, mask_img=mask).fit(run, EVENTS), "a", run)
    for said in (study.record().warnings, [str(each.message) for each in recwarn]):
        widths = [float(text.split("FWHM of ")[1].split()[0]) for text in said if "FWHM" in text]
        assert widths == [pytest.approx(fwhm, abs=1)] * is_smooth
