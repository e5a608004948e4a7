import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_spatial.derivatives import Step, Tree, read_records
from bids_spatial.derivatives.formats import load_image
from bids_spatial.derivatives.names import statmap
from bids_spatial.derivatives.outputs.first_level import EFFECT
from bids_spatial.errors import BadDataError, EmptySelectionError, MissingInputError, UsageError
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume
from tests.support.group_studies import AFFINE, BRAIN, SHAPE, SUBJECTS, Maps

WHOLE = Volume.whole(Grid(SHAPE, AFFINE))


@pytest.fixture
def maps(tmp_path):
    return Maps(tmp_path)


def study_record(maps):
    return next(record for record in read_records(Tree(maps.out)) if record.step == "study")


def write_results(maps, subjects=SUBJECTS, output=EFFECT, scale=1, **settings):
    """Stand in for the participant level."""
    for (subject, session, contrast), volume in maps.values.items():
        if subject in subjects:
            entities = {"sub": subject, "ses": session, "task": "t", "contrast": contrast}
            tree = Tree(maps.out)
            sources = [] if output == EFFECT else [tree.path(EFFECT, entities)]
            with Step(tree, output.stat, entities, sources=sources, settings=settings) as step:
                step.write_map(output, scale * volume.ravel(), WHOLE, metadata={"Origin": "glm"})


def test_maps_are_aligned_by_affine(maps):
    clean = maps.study()
    image = nib.load(maps.path("01")).as_reoriented([[1, -1], [0, -1], [2, 1]])
    nib.save(image, maps.path("01"))
    np.testing.assert_array_equal(maps.study().maps.values, clean.maps.values)


def test_all_problems_are_listed_before_anything_is_written(maps):
    maps.save(np.ones((5, 5, 5, 2), np.float32), "01")
    maps.path("02").rename(maps.path("02", space="T1w"))
    maps.path("03").write_bytes(b"")
    maps.path("04").write_bytes(maps.path("04").read_bytes()[:900])
    maps.participants(x=[1] * 6)
    with pytest.raises(BadDataError) as caught:
        maps.plans("--covariates", "x", "--atlas", maps.root / "absent.nii.gz")
    for fault in (
        r"sub-01\S+ holds \d maps", r"sub-02\S+ is in space T1w", r"sub-03\S+ is an empty",
        r"sub-04\S+ is truncated", "'x' has the same value", "absent.nii.gz does not exist",
    ):  # fmt: skip
        caught.match(fault)
    assert not maps.out.exists()


def test_a_broken_file_of_an_unselected_subject_does_not_matter(maps):
    maps.path("03").write_bytes(b"")
    assert maps.study("--participant-label", "01", "02").design.subjects == ("01", "02")


def test_native_spaces_are_refused_even_on_one_grid(maps):
    for key in maps.values:
        maps.path(*key).rename(maps.path(*key, space="T1w"))
    with pytest.raises(BadDataError, match="own space"):
        maps.plans()


def test_the_mask_is_the_valid_voxels_and_its_shrinker_is_named(maps):
    cut = np.where(BRAIN, maps.values["05", "2", "a"], np.nan)
    cut[:, :, 6:] = np.nan
    maps.save(cut, "05", "2")
    study = maps.study()
    complete = study.domain.unmask(study.maps.complete)
    np.testing.assert_array_equal(complete, ~np.isnan(cut))
    for (subject, session, _), volume in maps.values.items():
        row = study.maps.values[SUBJECTS.index(subject), int(session) - 1]
        np.testing.assert_array_equal(row[study.maps.complete], volume[complete])
    coverage, _ = load_image(next(maps.out.glob("group/*stat-coverage*.nii.gz")))
    np.testing.assert_allclose(coverage, np.where(complete, 1, BRAIN * 5 / 6), atol=1e-6)
    assert (
        "shrunk most by sub-05 (has 360 voxels, and is the only one to lack 144)"
        in study_record(maps).warnings[0]
    )


def test_a_stray_zero_is_data_and_an_infinity_is_clipped(maps):
    volume = maps.values["02", "1", "a"].copy()
    volume[4, 4, 4], volume[5, 5, 5] = 0, -np.inf
    maps.save(volume, "02")
    study = maps.study()
    np.testing.assert_array_equal(study.domain.mask, BRAIN)
    assert study.maps.values[1, 0].min() == -np.abs(volume[np.isfinite(volume)]).max()
    assert "1 infinite values were clipped" in study_record(maps).warnings[0]


def test_a_given_mask_limits_the_study(maps):
    half = np.zeros(SHAPE, np.uint8)
    half[:5] = 1
    nib.save(nib.Nifti1Image(half, AFFINE), path := maps.root / "half.nii")
    np.testing.assert_array_equal(maps.study("--group-mask", path).domain.mask, BRAIN & (half > 0))


def test_outlying_subjects_are_named_and_kept(maps):
    maps.study()
    assert study_record(maps).summary["outliers"] == []
    maps.save(100 * maps.values["02", "1", "a"], "02")
    maps.save(-maps.values["04", "2", "a"], "04", "2")
    assert maps.study().design.subjects == SUBJECTS
    assert study_record(maps).summary["outliers"] == ["sub-02", "sub-04"]


def test_z_maps_serve_where_there_are_no_effects(maps):
    for key in maps.values:
        maps.path(*key).rename(str(maps.path(*key)).replace("stat-effect", "stat-z"))
    study = maps.study()
    np.testing.assert_array_equal(study.maps.values[0, 0], maps.values["01", "1", "a"][BRAIN])
    assert study.settings["group_input"] == "z"
    assert "z maps are analysed" in study_record(maps).warnings[0]


def test_runs_are_averaged(maps):
    volume = maps.values["01", "1", "a"]
    maps.path("01").unlink()
    maps.save(volume, "01", extra="_run-1")
    maps.save(3 * volume, "01", extra="_run-2")
    np.testing.assert_allclose(maps.study().maps.values[0, 0], 2 * volume[BRAIN], rtol=1e-6)


def test_only_own_effects_are_smoothed_by_default(maps):
    volume = maps.values["01", "1", "a"]
    np.testing.assert_array_equal(maps.study().maps.values[0, 0], volume[BRAIN])
    write_results(maps)
    blurred, weight = (
        ndimage.gaussian_filter(x.astype(float), 2 / 2.35482, mode="constant")[BRAIN]
        for x in (volume, BRAIN)
    )
    np.testing.assert_allclose(maps.study().maps.values[0, 0], blurred / weight, atol=1e-4)
    np.testing.assert_array_equal(maps.study("--group-fwhm", 0).maps.values[0, 0], volume[BRAIN])


def test_a_map_from_an_interrupted_job_is_refused(maps):
    write_results(maps)
    next(maps.out.glob("sub-03/log/*.json")).unlink()
    with pytest.raises(BadDataError, match=r"sub-03.*did not finish"):
        maps.plans()


def test_a_smoothers_means_can_be_the_input(maps):
    write_results(maps)
    with pytest.raises(MissingInputError, match="--smoother cwas"):
        maps.plans("--group-input", "cwas")
    means = statmap("mean", "", desc="cwas")
    write_results(maps, output=means, scale=0.5, sweeps=10)
    study = maps.study("--group-input", "cwas")
    np.testing.assert_array_equal(study.maps.values[0, 0], maps.values["01", "1", "a"][BRAIN] / 2)
    write_results(maps, ["01"])
    write_results(maps, ["06"], output=means, sweeps=20)
    with pytest.raises(BadDataError, match=r"smoother\.sweeps is 10 for .*; 20 for sub-06"):
        maps.plans("--group-input", "cwas")
    write_results(maps, ["02"], scale=2)
    with pytest.raises(
        BadDataError, match=r"stale:\n  - sub-02.*effect_statmap.nii.gz has changed"
    ):
        maps.plans("--group-input", "cwas")


def test_results_of_different_settings_are_not_mixed(maps):
    write_results(maps, hrf="glover")
    write_results(maps, ["03"], hrf="spm")
    with pytest.raises(BadDataError, match=r'hrf is "glover" for sub-01.*; "spm" for sub-03'):
        maps.plans()
    assert maps.study("--participant-label", "01", "02").design.subjects == ("01", "02")


def test_subjects_without_results_are_named(maps):
    write_results(maps, SUBJECTS[:4])
    assert maps.plans()[0].absent == ("05", "06")
    with pytest.raises(EmptySelectionError, match="no selected map of sub-05"):
        maps.plans("--participant-label", "01", "05")
    assert maps.study("--session-label", "2").design.sessions == ("2",)
    with pytest.raises(EmptySelectionError, match="--contrast names b"):
        maps.plans("--contrast", "b")


def test_what_cannot_fit_in_memory_is_refused_early(maps):
    with pytest.raises(UsageError, match="--mem allows 100 MB"):
        maps.plans("--mem", "100")
    assert not maps.out.exists()


def rename_stat(maps, keys, stat):
    for key in keys:
        maps.path(*key).rename(str(maps.path(*key)).replace("stat-effect", f"stat-{stat}"))


def test_subjects_with_only_z_maps_are_named_with_the_cause(maps):
    rename_stat(maps, [key for key in maps.values if key[0] > "04"], "z")
    assert maps.study().design.subjects == SUBJECTS[:4]
    (warning,) = study_record(maps).warnings
    assert "only a z map" in warning and "sub-05, sub-06" in warning


def test_a_contrast_with_only_z_maps_keeps_its_study(tmp_path):
    maps = Maps(tmp_path, contrasts="ab")
    rename_stat(maps, [key for key in maps.values if key[2] == "b"], "z")
    assert [plan.outline.settings["group_input"] for plan in maps.plans()] == ["effect", "z"]


def test_a_thresholded_map_is_refused_at_the_group_level(maps):
    volume = maps.values["03", "2", "a"]
    maps.save(np.where(np.abs(volume) > 1.65, volume, 0), "03", "2")
    with pytest.raises(BadDataError, match=r"sub-03.*looks thresholded.*none near zero"):
        maps.study()
    rename_stat(maps, maps.values, "z")
    with pytest.raises(BadDataError, match=r"sub-03.*looks thresholded"):
        maps.study()


def test_one_extra_acquisition_does_not_split_the_study(maps):
    for key in maps.values:
        maps.path(*key).rename(maps.path(*key, extra=f"_acq-v{key[1]}"))
    maps.save(BRAIN.astype(np.float32), "01", "2", extra="_acq-redo")
    study = maps.study()
    assert study.design.sessions == ("1", "2") and study.design.present.all()
    np.testing.assert_array_equal(study.maps.values[0, 1], maps.values["01", "2", "a"][BRAIN])
    assert "acq-redo" in study_record(maps).warnings[0]


def test_acquisitions_that_all_have_stay_apart(maps):
    for subject in SUBJECTS:
        maps.save(maps.values[subject, "2", "a"], subject, "2", extra="_acq-b")
    first, second = maps.plans()
    assert (first.outline.design.sessions, second.outline.design.sessions) == (("1", "2"), ("2",))
    assert "lack sessions: acq-b" in second.notes[0]


def test_sessions_labelled_for_each_subject_are_numbered(maps):
    for subject, session, _ in maps.values:
        label = f"d{int(subject) + 400 * int(session):04}"
        maps.save(maps.values[subject, session, "a"], subject, label)
        maps.path(subject, session).unlink()
    study = maps.study()
    assert study.design.sessions == ("visit1", "visit2") and study.design.present.all()
    np.testing.assert_array_equal(study.maps.values[4, 1], maps.values["05", "2", "a"][BRAIN])


def test_a_map_on_another_grid_is_resampled(maps):
    fine = Grid((22, 24, 20), AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.3] * 3))
    ramp = Volume.whole(fine).coordinates @ [1, 2, 3] + 200
    maps.save(ramp.reshape(fine.shape).astype(np.float32), "02", affine=fine.affine)
    study = maps.study()
    np.testing.assert_allclose(
        study.maps.values[1, 0], study.domain.coordinates @ [1, 2, 3] + 200, 1e-5
    )
    assert "sub-02 are on other grids, and were resampled" in study_record(maps).warnings[0]


def test_one_unknown_orientation_marks_the_groups_maps(maps):
    image = nib.load(maps.path("04"))
    image.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1)
    nib.save(nib.Nifti1Image(image.get_fdata(), AFFINE, image.header), maps.path("04"))
    assert not maps.study().domain.grid.oriented
    assert "UNKNOWN in the maps of sub-04" in study_record(maps).warnings[0]
    assert nib.load(next(maps.out.glob("group/*_mask.nii.gz"))).header["sform_code"] == 0
