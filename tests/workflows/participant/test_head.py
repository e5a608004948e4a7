"""A whole head as input: what leaves it, what is tested, and which files may lie beside it."""

import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec
from nilearn.datasets import load_mni152_brain_mask
from scipy.spatial import KDTree

import bids_spatial as bs
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.midline import Midline
from bids_spatial.geometry.volume import Volume
from tests.support import tiny_study as tiny
from tests.support.group_studies import Maps
from tests.support.tiny_study import Study, write_image, write_json

SHAPE, GRID = (34, 44, 38), from_matvec(5 * np.eye(3), [-82, -120, -90])
PLACES = apply_affine(GRID, np.moveaxis(np.indices(SHAPE), 0, -1))
MNI, NAME = "MNI152NLin2009cAsym", "Jane Q Patient"


def ellipsoid(radii, centre=(0, -20, 10)):
    return np.linalg.norm((PLACES - centre) / radii, axis=-1) <= 1


BRAIN, SKULL = ellipsoid((62, 78, 58)), ellipsoid((70, 86, 66))
FACE = ellipsoid((45, 30, 35), (0, 62, -58)) & ~SKULL
HEAD = 100.0 * BRAIN + 10 * (SKULL & ~BRAIN) + 120 * (ellipsoid((77, 93, 73)) & ~SKULL | FACE)
Z = np.random.default_rng(0).normal(size=SHAPE) + 7 * ellipsoid((12, 12, 12), (-40, -20, 10))


def save(path, values, affine=GRID):
    image = nib.Nifti1Image(values.astype("f4"), affine)
    image.header["descrip"] = image.header["aux_file"] = NAME
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", NAME.encode()))
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def with_z(folder, space=MNI, mask=BRAIN):
    study = Study(folder)
    name = f"sub-01_task-x_space-{space}_contrast-a_stat-z_statmap.nii.gz"
    study.z = save(study.path(name), Z * mask)
    return study


def farthest(path):
    """In mm from the brain, among the voxels that a file shows."""
    image = nib.load(path)
    values = np.nan_to_num(image.get_fdata())
    shown = apply_affine(image.affine, np.argwhere(values != values.flat[0]))[::7]
    return KDTree(PLACES[BRAIN]).query(shown)[0].max(initial=0)


def assert_nameless(folder):
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        content = path.read_bytes()
        assert NAME.encode() not in (gzip.decompress(content) if path.suffix == ".gz" else content)


@pytest.mark.parametrize(
    ("space", "mask", "own"),
    [("T1w", BRAIN, None), ("T1w", 1, None), ("T1w", 1, BRAIN), ("T1w", 1, HEAD), (MNI, 1, None)],
)
def test_the_face_stays_in_the_input(tmp_path, space, mask, own):
    study, label = with_z(tmp_path, space, mask), f"_space-{space}" * (space == MNI)
    save(study.path(f"sub-01{label}_desc-preproc_T1w.nii.gz", datatype="anat"), HEAD)
    if own is not None:
        save(study.path("sub-01_desc-brain_mask.nii.gz", datatype="anat"), own > 0)
    assert study.run() == 0
    (underlay,) = study.files("*stat-anatomy_statmap.nii.gz")
    assert 3 < farthest(underlay) < 15
    assert np.count_nonzero(nib.load(underlay).get_fdata()) > BRAIN.sum()
    assert_nameless(study.out)


def test_a_head_without_a_visible_brain_is_not_copied(tmp_path):
    study = with_z(tmp_path, "T1w", 1)
    assert study.run("--anat", save(tmp_path / "solid.nii", 100.0 * (HEAD > 0))) == 0
    assert not study.files("*stat-anatomy_statmap.nii.gz")
    assert "No brain could be told" in study.record("anatomy").warnings[0]


@pytest.mark.parametrize("kind", ["bold", "pet"])
def test_mean_images_of_a_whole_head_are_cut_to_the_brain(tmp_path, kind):
    study, rng = Study(tmp_path), np.random.default_rng(0)
    stem = "sub-01_task-x_space-T1w_desc-preproc_" + kind
    path = study.path(f"{stem}.nii.gz", datatype="func" if kind == "bold" else "pet")
    values = (HEAD[..., None] + 3) * (1 + 0.01 * rng.normal(size=(*SHAPE, 40)))
    save(path, values if kind == "bold" else values[..., 0])
    about = {"RepetitionTime": 1, "PatientName": NAME, "FrameTimesStart": [0], "FrameDuration": [9]}
    write_json(path.with_name(f"{stem}.json"), about)
    tiny.write_table(study.events(), {"onset": [5, 22], "duration": 5, "trial_type": "a"})
    assert study.run() == 0
    images = study.files("*statmap.nii.gz") + study.files("*boldref.nii.gz")
    assert images and all(farthest(each) < 15 for each in images)
    assert nib.load(study.files("*stat-effect_statmap.nii.gz")[0]).get_fdata()[BRAIN].all()
    assert_nameless(study.out)


@pytest.mark.parametrize("kind", ["bold", "pet", "effect"])
def test_a_head_that_cannot_be_cut_needs_a_mask(tmp_path, capsys, kind):
    study, rng = Study(tmp_path), np.random.default_rng(0)
    ending = "contrast-a_stat-effect_statmap" if kind == "effect" else f"desc-preproc_{kind}"
    name = f"sub-01_task-x_space-T1w_{ending}"
    path = study.path(f"{name}.nii.gz", datatype="pet" if kind == "pet" else "func")
    values = (100 * (HEAD > 0)[..., None] + 3) * (1 + 0.01 * rng.normal(size=(*SHAPE, 40)))
    save(path, values if kind == "bold" else values[..., 0])
    about = {"RepetitionTime": 1, "FrameTimesStart": [0], "FrameDuration": [9]}
    write_json(path.with_name(f"{name}.json"), about)
    tiny.write_table(study.events(), {"onset": [5, 22], "duration": 5, "trial_type": "a"})
    assert study.run() == 65 and not study.files("*.nii.gz")
    assert "could show the face" in "".join(capsys.readouterr())
    assert study.run("--mask", save(tmp_path / "brain.nii", BRAIN)) == 0
    assert farthest(study.files("*stat-effect_statmap.nii.gz")[0]) == 0


def test_a_large_brain_with_its_margin_is_no_head(tmp_path):
    study, brain = Study(tmp_path), ellipsoid((74, 90, 70))
    path = study.path("sub-01_space-T1w_desc-preproc_pet.nii.gz", datatype="pet")
    save(path, 100.0 * brain + 3)
    assert study.run() == 0
    written = nib.load(study.files("*stat-effect_statmap.nii.gz")[0]).get_fdata()
    assert 2.2 < np.count_nonzero(written) * 125 / 1e6 < 3


def test_a_lesion_in_nilearns_template_needs_no_space(tmp_path):
    template = load_mni152_brain_mask(2)
    lesion = np.zeros(template.shape)
    lesion[30:34, 55:60, 40:44] = 1
    path = save(tmp_path / "sub-01_lesion.nii", lesion, template.affine)
    assert with_z(tmp_path).run("--lesion-mask", path, "--dry-run") == 0


def test_air_around_a_template_is_not_tested(tmp_path):
    maps, rng = Maps(tmp_path, subjects=[]), np.random.default_rng(0)
    paths = [maps.save(rng.normal(size=SHAPE), f"0{n}", affine=GRID) for n in range(6)]
    template = load_mni152_brain_mask(2)
    brain = KDTree(apply_affine(template.affine, np.argwhere(template.get_fdata())))
    gaps = brain.query(PLACES, distance_upper_bound=20)[0]
    tested = maps.study().domain.mask
    assert tested[gaps < 2].all() and not tested[gaps > 13].any()
    assert np.array_equal(bs.fit_st(paths).to_image("region").get_fdata() > 0, tested)
    everything = write_image(tmp_path / "all.nii", np.ones(SHAPE), GRID)
    assert maps.study("--group-mask", everything).domain.mask.all()


SHIFTED = from_matvec(np.eye(3), [12, 0, 0]) @ GRID
TILTED = from_matvec(nib.eulerangles.euler2mat(0.1), [0, 0, 0]) @ GRID
LESION = ellipsoid((15, 15, 15), (20, -20, 10))


@pytest.mark.parametrize(
    ("name", "affine"),
    [("sub-01_label-lesion_roi", SHIFTED), ("anat/lesion", SHIFTED), ("lesion", TILTED)],
)
@pytest.mark.parametrize("flag", ["--lesion-mask", "--anat", "--mask", "--atlas"])
def test_a_subjects_image_without_a_space_is_not_in_mni(tmp_path, capsys, name, affine, flag):
    study, path = with_z(tmp_path), save(tmp_path / f"{name}.nii.gz", LESION, affine)
    assert study.run(flag, path) == 65
    assert "so it lies in T1w space" in capsys.readouterr().err
    if keyword := {"--lesion-mask": "lesion", "--mask": "mask", "--atlas": "atlas"}.get(flag):
        with pytest.raises(BadDataError, match="so it lies in T1w space"):
            bs.detect_activation(study.z, **{keyword: nib.load(path)})


def test_a_pet_reference_without_a_space_is_not_in_mni(tmp_path, refused):
    study = Study(tmp_path)
    save(study.path(f"sub-01_space-{MNI}_desc-preproc_pet.nii.gz", datatype="pet"), BRAIN)
    path = save(tmp_path / "sub-01_label-cerebellum_desc-ref_mask.nii.gz", LESION, SHIFTED)
    assert "so it lies in T1w space" in refused(study, 65, "--pet-reference", path)


@pytest.mark.parametrize("values", [~LESION, BRAIN & ~LESION, HEAD])
def test_a_lesion_that_covers_the_brain_is_refused(tmp_path, refused, values):
    study, path = with_z(tmp_path), save(tmp_path / "lesion.nii", values)
    assert "most of a brain" in refused(study, 65, "--lesion-mask", path)
    with pytest.raises(BadDataError, match="most of a brain"):
        bs.detect_activation(study.z, lesion=path)


def test_an_inverted_lesion_of_a_small_image_is_refused(study, tmp_path, capsys):
    values = np.ones(tiny.SHAPE)
    values[0, 0, 0] = 0
    assert study.run("--lesion-mask", write_image(tmp_path / "lesion.nii", values)) == 65
    assert "covers 98% of the analysed voxels" in capsys.readouterr().err


@pytest.mark.parametrize("radius", [41.6, 2.2], ids=["300 ml", "within one voxel"])
def test_activation_within_a_lesion_on_a_finer_grid_is_at_zero(tmp_path, radius):
    fine = from_matvec(0.9 * np.eye(3), [-85.1, -65.2, -35.3])
    places = apply_affine(fine, np.moveaxis(np.indices((100,) * 3), 0, -1))
    inside = np.linalg.norm(places - [-39.6, -17.6, 12.4], axis=-1) < radius
    study, path = with_z(tmp_path), save(tmp_path / "lesion.nii", inside, fine)
    assert study.run("--lesion-mask", path) == 0
    written = pd.read_csv(study.files("*activation_clusters.tsv")[0], sep="\t")
    for clusters in (written, bs.detect_activation(study.z, lesion=path).clusters):
        assert clusters["lesion_distance_mm"][0] == 0


@pytest.mark.parametrize(("shift", "name"), [(0.01, "ctx-lh-superiortemporal"), (9, None)])
def test_freesurfers_own_segmentation_names_clusters(tmp_path, shift, name):
    study = with_z(tmp_path, "T1w")
    labels = np.where(PLACES[..., 0] < 0, 1030, 2030) * BRAIN
    (mri := study.prep / "sourcedata/freesurfer/sub-01/mri").mkdir(parents=True)
    nib.MGHImage(labels.astype("i4"), GRID).to_filename(mri / "aparc+aseg.mgz")
    moved = study.path("sub-01_from-fsnative_to-T1w_mode-image_xfm.txt", datatype="anat")
    moved.parent.mkdir()
    moved.write_text(f"Parameters: 1 -1e-05 0 0 1 0 0 0 1 {shift} 0 0\nFixedParameters: 0 0 0\n")
    assert study.run() == 0
    found = pd.read_csv(study.files("*activation_clusters.tsv")[0], sep="\t")["name"][0]
    assert found == name if name else pd.isna(found)


def test_a_peak_takes_no_name_from_the_other_hemisphere():
    line = Volume.from_mask(np.ones((12, 1, 1)), from_matvec(2 * np.eye(3), [-11, 0, 0]))
    labels = np.r_[1, np.zeros(5, int), 2, np.zeros(5, int)]
    anatomy = Anatomy(line, labels, {1: "a_L", 2: "a_R"}, "made", midline=Midline())
    assert anatomy.nearest(np.array([4, 5, 7, 11]))[0].tolist() == [1, 0, 2, 0]


@pytest.mark.parametrize("parts", [("run-1", "run-2"), ("dir-AP", "dir-PA")])
@pytest.mark.parametrize(("copies", "runs"), [(2, 2), (1, 3)])
def test_a_joined_run_counts_once(tmp_path, parts, copies, runs):
    study = Study(tmp_path, *(f"sub-01_task-x_{part}" for part in parts), "sub-01_task-x")
    write_image(study.bold(), np.concatenate([tiny.series(n + 5) for n in range(copies)], -1))
    assert study.run() == 0
    assert len(study.record().summary["runs"]) == runs


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("den-91k_desc-denoised_bold.dtseries.nii", "as by XCP-D"),
        ("seg-a_timeseries.ptseries.nii", "parcellated"),
    ],
)
def test_xcp_d_on_a_surface_gets_advice(tmp_path, refused, ending, words):
    study = Study(tmp_path)
    write_image(study.path(f"sub-01_task-rest_space-fsLR_{ending}"), Z)
    assert words in refused(study, 66)
