"""Subjects and runs that are given out of order."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bids_spatial as bs
from bids_spatial.errors import BadDataError
from tests.support.tiny_study import write_image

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
