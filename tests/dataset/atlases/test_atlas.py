import sys
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bids_spatial.dataset.atlases.atlas import find_atlas, load_regions
from bids_spatial.errors import AnalysisWarning, BadDataError, MissingInputError
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.parcels import parcellate
from bids_spatial.geometry.volume import Volume

GRID = Grid((12, 12, 12), np.diag([3.0, 3, 3, 1]))
MASK = np.ones(GRID.shape, bool)
FINE = np.array([[1.0, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])
NAMES = "index\tname\n40\tright\n7\tleft\n12\tspeck\n"


def save_atlas(path, affine=FINE, right=40.0):
    """A 1 mm atlas of floats, stored right to left, that leaves the top third unlabelled."""
    labels = np.zeros((36, 36, 36), np.float32)
    labels[:12, :, :24], labels[12:, :, :24], labels[0, 0, 0] = 7, right, 12
    nib.save(nib.Nifti1Image(labels, affine).as_reoriented([[0, -1], [1, 1], [2, 1]]), path)
    return str(path)


def test_labels_are_placed_by_affine_and_keyed_by_value(tmp_path):
    (tmp_path / "a_dseg.tsv").write_text(NAMES)
    regions = load_regions(save_atlas(tmp_path / "a_dseg.nii.gz"), Volume(MASK, GRID), None)
    labels = regions.labels.reshape(GRID.shape)
    assert (labels[:4, :, :8] == 7).all() and (labels[4:, :, :8] == 40).all()
    assert [regions.names[label] for label in (7, 12, 40, 41)] == [
        "left",
        "speck",
        "right",
        "parcel 1",
    ]
    assert (labels[:, :, 8:] > 40).all()
    np.testing.assert_array_equal(regions.in_atlas, regions.labels <= 40)


def test_unusable_atlases_are_refused(tmp_path):
    far = nib.affines.from_matvec(np.eye(3), [31, 0, 0])
    with pytest.raises(BadDataError, match="barely overlaps"):
        load_regions(save_atlas(tmp_path / "far.nii", far), Volume(MASK, GRID), None)
    with pytest.raises(BadDataError, match="not a label image"):
        load_regions(save_atlas(tmp_path / "blurred.nii", right=0.4), Volume(MASK, GRID), None)


def test_names_counted_from_zero_are_not_put_on_the_wrong_regions(tmp_path):
    (tmp_path / "a.tsv").write_text("index\tname\n0\tfrontal\n7\tinsula\n")
    with pytest.warns(AnalysisWarning, match="index 0 to frontal"):
        regions = load_regions(save_atlas(tmp_path / "a.nii"), Volume(MASK, GRID), None)
    assert regions.names[7] == "region 7"


def test_tiles_of_a_cube_are_its_octants():
    x, y, z = np.indices(GRID.shape) // 6
    np.testing.assert_array_equal(parcellate(MASK, GRID), 1 + 4 * x + 2 * y + z)


def test_tiles_are_even_and_do_not_depend_on_storage():
    mask = np.linalg.norm(np.indices((40, 44, 36)).T - [19, 20, 17], axis=-1).T < 17
    tiles = parcellate(mask, Grid(mask.shape, GRID.affine))
    assert np.ptp(np.bincount(tiles[mask])[1:]) <= 1
    change = [[2, -1], [0, 1], [1, -1]]
    other = nib.Nifti1Image(tiles, GRID.affine).as_reoriented(change)
    expected = np.asarray(other.dataobj)
    np.testing.assert_array_equal(
        parcellate(expected > 0, Grid(other.shape, other.affine)), expected
    )


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A TemplateFlow home with one atlas fetched, and a client that has no network."""

    def get(*args, **kwargs):
        raise ConnectionError

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    monkeypatch.setitem(sys.modules, "templateflow", SimpleNamespace(api=SimpleNamespace(get=get)))
    (folder := tmp_path / "tpl-MNI").mkdir()
    (folder / "tpl-MNI_res-01_atlas-Parts_desc-few_dseg.nii.gz").touch()
    (folder / "tpl-MNI_res-01_atlas-Parts_desc-many_dseg.nii.gz").touch()
    save_atlas(folder / "tpl-MNI_res-02_atlas-Parts_desc-few_dseg.nii.gz")
    (folder / "tpl-MNI_atlas-Parts_desc-few_dseg.tsv").write_text(NAMES)
    return folder


def test_the_resolution_does_not_depend_on_what_is_cached(home):
    assert load_regions("Parts:few:res-2", Volume(MASK, GRID), "MNI").names[7] == "left"
    with pytest.raises(MissingInputError, match=r"res-01.*placeholder.*NAME:res-2"):
        find_atlas("Parts:few", "MNI")


def test_segmentations_and_cohorts_are_told_apart(home):
    for cohort in (1, 2):
        (folder := home / f"cohort-{cohort}").mkdir()
        for seg in ("7n", "17n", "7n_stat-confidence"):
            save_atlas(folder / f"tpl-MNI_cohort-{cohort}_atlas-Nets_seg-{seg}_dseg.nii.gz")
    (home / "tpl-MNI_atlas-Nets_seg-7n_dseg.tsv").write_text(NAMES)
    for space in ("MNI:cohort-2", "MNI+2"):
        found = find_atlas("Nets:7n", space)
        assert found.image.name == "tpl-MNI_cohort-2_atlas-Nets_seg-7n_dseg.nii.gz"
        assert found.names[7] == "left" and not find_atlas("Nets:17n", space).names
    with pytest.raises(MissingInputError, match="Choose: Nets:7n:cohort-1, Nets:7n:cohort-2"):
        find_atlas("Nets:7n", "MNI")


def test_harvard_oxford_is_named_in_every_template(home):
    (other := home.with_name("tpl-MNI152NLin6Asym")).mkdir()
    (other / f"{other.name}_atlas-HOCPA_dseg.tsv").write_text("index\tname\n4\tPole\n20\tGyrus\n")
    for atlas in ("HOCPA", "HOCPAL"):
        save_atlas(home / f"tpl-MNI_res-01_atlas-{atlas}_desc-th25_dseg.nii.gz")
    assert find_atlas("HOCPA", "MNI").names == {4: "Pole", 20: "Gyrus"}
    names = find_atlas("HOCPAL:th25", "MNI").names
    assert (names[7], names[40]) == ("Left Pole", "Right Gyrus")


@pytest.mark.parametrize(
    ("names", "oriented", "cause"),
    [("7\tPole_R\n40\tPole_L\n", True, "do not lie"), ("7\tleft\n40\tright\n", False, "unknown")],
)
def test_no_region_is_named_for_a_side_that_is_in_doubt(tmp_path, names, oriented, cause):
    (tmp_path / "a.tsv").write_text(f"index\tname\n12\tspeck\n{names}")
    domain = Volume(MASK, Grid(GRID.shape, GRID.affine, oriented))
    with pytest.warns(AnalysisWarning, match=cause):
        assert load_regions(save_atlas(tmp_path / "a.nii"), domain, None).names[7] == "region 7"


def test_a_placeholder_is_fetched_unless_the_run_is_dry(home):
    image = home / "tpl-MNI_res-01_atlas-Parts_desc-many_dseg.nii.gz"
    sys.modules["templateflow"].api.get = lambda *args, **kwargs: save_atlas(image)
    assert find_atlas("Parts:many", "MNI", fetch=False).files == ()
    assert find_atlas("Parts:many", "MNI").files == (image,)


@pytest.mark.parametrize(
    ("atlas", "message"),
    [
        (
            "Parts:many",
            r"empty placeholder.*api\.get\('MNI', resolution=1, atlas='Parts', desc='many'",
        ),
        ("Parts", "Choose: Parts:few, Parts:many"),
        ("Other", "it offers: Parts"),
    ],
)
def test_templateflow_says_what_to_do(home, atlas, message):
    with pytest.raises(MissingInputError, match=message):
        load_regions(atlas, Volume(MASK, GRID), "MNI")
