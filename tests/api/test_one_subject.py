"""Python and the command give one subject the same numbers and names."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from nilearn.glm.first_level import FirstLevelModel

import bids_spatial as bs
from bids_spatial.derivatives.formats import load_table
from tests.support import tiny_study as tiny

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:nilearn"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:nilearn"),
    pytest.mark.filterwarnings("ignore:.*Generation of a mask"),
    pytest.mark.filterwarnings("ignore:.*(spiking volumes|near 0):bids_spatial.AnalysisWarning"),
]
SHAPE, AFFINE = (23, 10, 8), from_matvec(6 * np.eye(3), [-66, -48, -10])
PLACES = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
STEMS = ("sub-01_task-x_run-1", "sub-01_task-x_run-2")


def ball(centre, radius):
    return np.linalg.norm(PLACES - centre, axis=-1) <= radius


def command(study, *flags):
    with tiny.patch("bids_spatial.workflows.command.run", tiny.participant.run):
        assert tiny.main([study.root, study.out, "participant", "--nprocs=1", *flags]) == 0


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two runs, with a spike and some dark voxels, and a lesion on a finer, mirrored grid."""
    folder = tmp_path_factory.mktemp("one")
    study, response = tiny.Study(folder, *STEMS), tiny.series(noise=0)[0, 0, 0] - 1000
    active = ball([-54, -20, 10], 14) + 0.8 * ball([54, -20, 10], 9) - ball([20, -30, 20], 9)
    for seed, stem in enumerate(STEMS):
        noise = np.random.default_rng(seed).normal(size=(*SHAPE, tiny.VOLUMES))
        values = 1000 + active[..., None] * response + noise * (12 + PLACES[..., :1] / 20)
        values[..., 30] *= 1 + seed
        values[11, 0] = 2 + noise[11, 0]
        tiny.write_image(study.bold(stem), values, AFFINE)
        tiny.write_image(study.mask(stem), np.ones(SHAPE), AFFINE)
    fine = from_matvec(np.diag([-1.0, 2, 1.5]), [-20, -30, 0])
    lesion = np.pad(np.ones((4, 3, 3)), 3)
    study.lesion = tiny.write_image(folder / "lesion.nii.gz", lesion, fine)
    study.atlas = tiny.write_image(folder / "sides.nii.gz", 1 + (PLACES[..., 0] > 0), AFFINE)
    tiny.write_table(folder / "sides.tsv", {"index": [1, 2], "name": ["Half_L", "Half_R"]})
    return study


def refitted(study, **arguments):
    runs = [study.bold(stem) for stem in STEMS]
    designs = [study.design(run) for run in range(2)]
    model = FirstLevelModel(mask_img=study.mask(STEMS[0]), noise_model="ols")
    model.fit(runs, design_matrices=designs)
    return bs.detect_activation(model, "a", runs, t_r=tiny.TR, **arguments)


def written(study, ending):
    (path,) = study.files(f"*contrast-a_{ending}")
    return path


def assert_same_table(ours, path):
    theirs = load_table(path).drop(columns="run", errors="ignore")
    assert len(theirs) > 1
    for name, column in theirs.items():
        if column.dtype.kind in "fi":
            np.testing.assert_allclose(ours[name].astype(float), column, 2e-3, 2e-4, err_msg=name)
        else:
            assert ours[name].fillna("").tolist() == column.fillna("").tolist(), name


def assert_same_map(image, path):
    np.testing.assert_allclose(image.get_fdata(), nib.load(path).get_fdata(), 1e-3, 2e-3)


@pytest.mark.parametrize("with_atlas", [False, True])
def test_activation_and_smoothing_are_the_commands(study, with_atlas):
    flags = ["--atlas", study.atlas] * with_atlas
    command(study, "--contrast=a=a", "--smoother=cwas", "--lesion-mask", study.lesion, *flags)
    anatomy = {"lesion": nib.load(study.lesion), "atlas": study.atlas if with_atlas else None}
    found = refitted(study, **anatomy)
    assert_same_map(found.to_image("z"), written(study, "stat-z_statmap.nii.gz"))
    assert_same_map(found.to_image("classes"), written(study, "desc-activation_dseg.nii.gz"))
    assert_same_table(found.clusters, written(study, "desc-activation_clusters.tsv"))
    assert_same_table(found.laterality, written(study, "desc-laterality_regions.tsv"))
    assert_same_table(found.laterality_curves, written(study, "desc-laterality_curves.tsv"))
    assert_same_table(found.run_agreement, written(study, "desc-runs_agreement.tsv"))
    assert found.clusters["name"][0].endswith("_L") and found.laterality["lower"][0] > 0
    assert ("Half" in set(found.laterality["region"])) == with_atlas
    assert found.clusters["lesion_distance_mm"].notna().all()

    fit = bs.smooth(written(study, "stat-z_statmap.nii.gz"))
    decision = bs.decide(fit, tests=found, **anatomy)
    assert_same_map(fit.to_image("mean"), written(study, "stat-mean_desc-cwas_statmap.nii.gz"))
    assert_same_map(decision.to_image("classes"), written(study, "desc-cwas_dseg.nii.gz"))
    assert_same_table(decision.clusters, written(study, "desc-cwas_clusters.tsv"))
    thresholded = decision.to_image("thresholded").get_fdata()
    np.testing.assert_allclose(thresholded, fit.mean * (decision.classes > 0), 1e-6)


def test_a_ready_made_map_gets_the_commands_result(study, tmp_path):
    command(study, "--contrast=a=a", "--smoother=none")
    other = tiny.Study(tmp_path)
    paths = {}
    for stat in ("z", "effect", "variance"):
        source = written(study, f"stat-{stat}_statmap.nii.gz")
        paths[stat] = tiny.write_image(other.path(source.name), nib.load(source).dataobj, AFFINE)
    command(other, "--smoother=none")
    found = bs.detect_activation(paths["z"], variance=paths["variance"])
    assert found.null == "approximate" and found.run_agreement is None
    assert_same_table(found.clusters, written(other, "desc-activation_clusters.tsv"))
    assert_same_table(found.laterality, written(other, "desc-laterality_regions.tsv"))


@pytest.fixture(scope="module")
def z():
    values = 6 * ball([-54, -20, 10], 14) + np.random.default_rng(0).normal(size=SHAPE)
    return nib.Nifti1Image(values, AFFINE)


def test_an_image_in_an_unknown_space_gets_no_names_or_sides_until_it_is_named(z):
    found = bs.detect_activation(z)
    with pytest.warns(bs.AnalysisWarning, match="midline is unknown"):
        assert found.laterality is None
    assert found.clusters["name"].isna().all()
    named = bs.detect_activation(z, space="MNI152NLin6Asym")
    assert named.clusters["name"][0].endswith("_L") and named.laterality["li"][0] > 0.5


def test_a_segmentation_gives_names_and_sides_in_the_subjects_own_space(z, tmp_path):
    labels = 1030 * ball([-54, -20, 10], 16) + 2030 * ball([54, -20, 10], 16)
    path = tiny.write_image(tmp_path / "aparcaseg.nii.gz", labels, AFFINE)
    found = bs.detect_activation(z, segmentation=path)
    assert found.clusters["name"][0] == "ctx-lh-superiortemporal"
    assert found.laterality.set_index("region").loc["temporal", "lower"] > 0
    with pytest.raises(bs.BadDataError, match="as the path"):
        bs.detect_activation(z, segmentation=nib.load(path))


def test_a_lesion_or_tests_of_other_data_are_refused(z):
    far = nib.Nifti1Image(np.ones((3, 3, 3)), from_matvec(np.eye(3), [900, 0, 0]))
    with pytest.raises(bs.BadDataError, match="does not overlap"):
        bs.detect_activation(z, lesion=far)
    with pytest.raises(bs.BadDataError, match="no place in the head"):
        bs.decide(bs.smooth(z.get_fdata(), np.ones(SHAPE), "gaussian", voxel_size=6), lesion=z)
    half = bs.detect_activation(z, mask=PLACES[..., 0] < 0)
    with pytest.raises(bs.BadDataError, match="lacks some voxels"):
        bs.decide(bs.smooth(z, method="gaussian"), tests=half)


def test_each_map_of_a_joint_fit_has_its_own_clusters(z):
    fit = bs.smooth([z, nib.Nifti1Image(-z.get_fdata()[::-1], AFFINE)], method="mcar")
    largest = bs.decide(fit).clusters.query("cluster == 1")
    assert largest["map"].tolist() == [0, 1] and largest["x"].gt(0).tolist() == [False, True]
    assert largest["class"].tolist() == ["activated", "deactivated"]


def imported(folder, **images):
    """A dataset of z maps, named by their ``acq``; and their paths."""
    study = tiny.Study(folder)
    name = "sub-01_task-x_acq-{}_" + tiny.SPACE + "_contrast-a_stat-z_statmap.nii.gz"
    paths = [
        tiny.write_image(study.path(name.format(label)), image.dataobj, image.affine)
        for label, image in images.items()
    ]
    return study, paths


def test_two_resolutions_are_paired_as_in_the_command(z, tmp_path):
    fine = z.get_fdata()[:22] * ball([0, -20, 10], 62)[:22]
    coarse = fine.reshape(11, 2, 5, 2, 4, 2).mean(axis=(1, 3, 5))
    coarse[0, 2] = 0  # a gap, which the nearest coarse voxel must fill
    wide = AFFINE @ from_matvec(2 * np.eye(3), [0.5] * 3)
    images = {"low": nib.Nifti1Image(coarse, wide), "high": nib.Nifti1Image(fine, AFFINE)}
    study, paths = imported(tmp_path, **images)
    command(study, "--smoother=svc")
    mean = bs.smooth(paths, method="svc").to_image("mean")
    assert_same_map(mean, written(study, "stat-mean_desc-svc_statmap.nii.gz"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bids_spatial.AnalysisWarning")
def test_foci_have_the_commands_places_and_names(study, z, tmp_path):
    other, (path,) = imported(tmp_path, only=z)
    schedule = ["--smoother-burn-in=30", "--smoother-sweeps=48"]
    command(other, "--smoother=foci", "--atlas", study.atlas, *schedule)
    fit = bs.smooth(path, method="foci", regions=study.atlas, burn_in=30, sweeps=48)
    assert_same_table(fit.foci, written(other, "desc-foci_foci.tsv"))
    assert_same_table(fit.regions, written(other, "desc-foci_regions.tsv"))
    assert fit.foci["name"][0] == "Half_L"
