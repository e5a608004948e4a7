import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bids_spatial.cli import main
from bids_spatial.dataset.layout.maps_table import read_maps_table
from bids_spatial.errors import BadDataError, UserError
from tests.support.group_studies import AFFINE, BRAIN, SHAPE, Maps
from tests.support.pages import text_of
from tests.support.tiny_study import Study, write_image, write_table

VALUES = (np.random.default_rng(0).normal(size=(*SHAPE, 12)) * BRAIN[..., None]).astype("f4")
AGES = [20, 31, 25, 47, 52, 38]


@pytest.fixture
def folder(tmp_path):
    """A folder that is no BIDS dataset, with one file of twelve volumes as AFNI stores them."""
    maps = Maps(tmp_path, subjects=[])
    (maps.root / "dataset_description.json").unlink()
    write_image(maps.root / "all.nii.gz", VALUES[..., None, :], AFFINE)
    return maps


def table(folder, rows=6, **columns):
    usual = {
        "participant_id": [f"s_{n}" for n in range(rows)],
        "effect": [f"all.nii.gz[{n}]" for n in range(rows)],
    }
    given = {name: cells for name, cells in (usual | columns).items() if cells is not None}
    return "--maps-table", write_table(folder.root / "maps.tsv", given)


def participant(folder):
    study = Study(folder.root.parent)
    study.root, study.out = folder.root, folder.out
    return study


def test_a_table_gives_the_group_its_maps_sessions_and_covariates(folder):
    flags = table(
        folder,
        12,
        participant_id=[f"sub-{n // 2}" for n in range(12)],
        session=["post", "pre"] * 6,
        contrast="faces > houses",
        age=np.repeat(AGES, 2),
        arm=list("aaaaaabbbbbb"),
    )
    study = folder.study(*flags, "--covariates", "age", "--group-column", "arm", "--space", "MNI")
    assert study.entities == {"space": "MNI", "contrast": "facesHouses"}
    assert study.design.sessions == ("pre", "post") and study.design.groups.tolist() == list(
        "aaabbb"
    )
    assert study.design.covariates["age"][:, 0].tolist() == AGES
    assert_array_equal(study.maps.values[:, ::-1].reshape(12, -1), VALUES[BRAIN].T)


def test_a_covariate_may_differ_between_contrasts(folder):
    rows = {"participant_id": list("abcdef") * 2, "contrast": ["x"] * 6 + ["y"] * 6}
    flags = (*table(folder, 12, **rows, score=AGES + AGES[::-1]), "--covariates", "score")
    assert [plan.outline.design.covariates["score"][0, 0] for plan in folder.plans(*flags)] == [
        20,
        38,
    ]
    (plan,) = folder.plans(*flags, "--repeated-measure", "contrast")
    assert plan.outline.design.covariates["score"][0].tolist() == [20, 38]


def test_runs_are_weighted_by_precision_at_both_levels(folder):
    write_image(folder.root / "var.nii", BRAIN[..., None] * [1, 9], AFFINE)
    flags = table(folder, 2, participant_id="a", run=[1, 2], variance=["var.nii[0]", "var.nii[1]"])
    expected = VALUES[..., :2] @ [0.9, 0.1]
    assert_allclose(folder.study(*flags).maps.values[0, 0], expected[BRAIN], atol=1e-6)
    mine = participant(folder).fit(*flags, contrast="unnamed", stat="effect")
    assert_allclose(mine, expected, atol=1e-6)


def test_a_changed_row_or_half_of_a_pair_is_read_again(folder):
    study, which = participant(folder), {"contrast": "unnamed", "stat": "effect"}
    for index in (0, 1):
        flags = table(folder, 1, effect=[f"{folder.root}/all.nii.gz[{index}]"])
        assert_array_equal(study.fit(*flags, **which), VALUES[..., index])
    flags = table(folder, 1, effect=[r".\con.hdr"])
    for index in (2, 3):
        nib.save(nib.Nifti1Pair(VALUES[..., index], AFFINE), folder.root / "con.img")
        assert_array_equal(study.fit(*flags, **which), VALUES[..., index])


@pytest.mark.parametrize("source", ["column", "SPM", "intent"])
def test_t_becomes_z_at_both_levels(folder, source):
    image = nib.Nifti1Image(VALUES, AFFINE)
    if source == "SPM":
        image.header["descrip"] = "SPM{T_[9.0]} - contrast 1"
    if source == "intent":
        image.header.set_intent("t test", (9,))
    nib.save(image, folder.root / "t.nii")
    paths = [f"t.nii[{n}]" for n in range(6)]
    flags = table(folder, effect=None, t=paths, dof=9 if source == "column" else None)
    z = stats.norm.isf(stats.t.sf(VALUES[..., 0], 9))
    assert_allclose(folder.study(*flags).maps.values[0, 0], z[BRAIN], atol=1e-5)
    mine = participant(folder).fit(*flags, "--participant-label", "s0", contrast="unnamed")
    assert_allclose(mine, z, atol=1e-5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"effect": None, "con": "a.nii"}, "column called effect, z or t.*participant_id, con"),
        ({"participant_id": list("abcdea")}, "line 7: sub-a.* is also on line 2"),
        ({"participant_id": [*"abcde", None]}, "line 7: no participant_id"),
        ({"session": [1, 1, 1, None, 1, 1]}, "line 5: no session"),
        ({"session": ["pre", "Pre"] * 3}, "line 3: 'pre' and 'Pre'"),
        ({"participant_id": [*"abcde", "<b>f"]}, "line 7: '<b>f' under participant_id"),
        ({"contrast": ["a>b", "a<b"] * 3}, "line 3: 'a>b' and 'a<b'"),
        ({"effect": [f"all.nii.gz[{n}]" for n in "012341"]}, r"line 7: \S+ is also on line 3"),
        ({"effect": [f"all.nii.gz[{n}]" for n in range(7, 13)]}, r"\[0\] to \[11\], and no \[12\]"),
        ({"rows": 1, "effect": ["all.nii.gz"]}, r"all.nii.gz\[N\] is number N"),
        ({"rows": 1, "effect": ["absent.img"]}, "absent.img does not exist"),
        ({"rows": 1, "effect": None, "t": ["all.nii.gz[0]"]}, "degrees of freedom under dof"),
        ({"dof": 0}, "line 2: dof must be above 0"),
    ],
)
def test_a_faulty_table_is_refused_by_line(folder, columns, message):
    with pytest.raises(UserError, match=message):
        folder.plans(*table(folder, **columns))


def test_what_the_table_holds_in_vain_is_noted(folder):
    effects = ["all.nii.gz[0]", None]
    notes = read_maps_table(table(folder, 2, effect=effects, varcope="v.nii")[1]).notes
    assert "line 3 names no map" in notes[0] and "column varcope" in notes[1]


def test_maps_that_may_be_in_native_spaces_are_not_resampled(folder):
    for n in range(6):
        write_image(folder.root / f"{n}.nii", VALUES[..., n], AFFINE + n * np.eye(4, k=3))
    flags = table(folder, effect=[f"{n}.nii" for n in range(6)])
    with pytest.raises(BadDataError, match="the subject's own"):
        folder.plans(*flags)
    assert "resampled" in folder.plans(*flags, "--space", "MNI")[0].notes[0]


@pytest.mark.slow
def test_faces_as_spm_left_it_runs_through_both_levels(shared, tmp_path):
    paths = sorted((shared / "data" / "faces").glob("*/con_0006.img"))
    rows = {"participant_id": [path.parent.name for path in paths], "effect": paths}
    flags = ["--maps-table", write_table(tmp_path / "maps.tsv", rows), "--nprocs", 1]
    command = [paths[0].parents[1], tmp_path / "out"]
    one = ["--smoother", "none", "--participant-label", "subject03"]
    assert main([*command, "participant", *flags, *one]) == 0
    assert main([*command, "group", *flags, "--analyses", "st", "--st-permutations", 100]) == 0
    mean = np.mean([nib.load(path).get_fdata() for path in paths], axis=0)
    (effect,) = tmp_path.glob("out/group/*_stat-effect_desc-st_statmap.nii.gz")
    complete = np.isfinite(mean)
    assert_allclose(nib.load(effect).get_fdata()[complete], mean[complete], atol=1e-5)
    assert "fusiform gyrus" in text_of(tmp_path / "out/group.html")
