"""What a map is, by its header, name and values, in the command and in Python."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

import bids_spatial as bs
from bids_spatial.api.maps import as_maps
from bids_spatial.cli import main
from bids_spatial.dataset.io.kinds import Content, check_values
from bids_spatial.errors import BadDataError
from tests.support.group_studies import AFFINE, BRAIN, SHAPE, Maps
from tests.support.tiny_study import Study, write_image, write_table

NOISE = (np.random.default_rng(0).normal(size=(6, *SHAPE)) * BRAIN).astype("f4")
BUCKET = """<AFNI_attributes ni_form="ni_group" >
<AFNI_atr ni_type="String" ni_dimen="1" atr_name="BRICK_LABS" >
 "Full_Fstat~vis#0_Co"
 "ef~vis#0_Tstat~Full_R^2"
</AFNI_atr>
<AFNI_atr ni_type="String" ni_dimen="1" atr_name="BRICK_STATSYM" >
 "Ftest(1,12);none;Ttest(12);Beta(0.5,6)"
</AFNI_atr></AFNI_attributes>"""


def save(path, values, description="", intent=None):
    image = nib.Nifti1Image(values.astype("f4"), AFFINE)
    image.header["descrip"] = description
    if intent:
        image.header.set_intent(*intent)
    path.parent.mkdir(exist_ok=True)
    image.to_filename(path)
    return path


@pytest.fixture
def folder(tmp_path):
    maps = Maps(tmp_path, subjects=[])
    for number, t in enumerate(NOISE):
        bricks = np.stack([t**2, t / 5, t, t**2 / (t**2 + 12)], -1)[..., None, :]
        image = nib.Nifti1Image(bricks, AFFINE)
        image.header.extensions.append(nib.nifti1.Nifti1Extension(4, BUCKET.encode()))
        image.to_filename(maps.root / f"stats{number}.nii")
    return maps


def paths(folder, pattern):
    return [f"{folder.root}/{pattern.format(number)}" for number in range(6)]


def table(folder, **columns):
    cells = {name: paths(folder, pattern) for name, pattern in columns.items()}
    return "--maps-table", write_table(folder.root / "m.tsv", {"participant_id": range(6), **cells})


def refused(folder, pattern, words):
    with pytest.raises(BadDataError, match=words):
        folder.study(*table(folder, effect=pattern))
    with pytest.raises(BadDataError, match=words):
        bs.fit_st(paths(folder, pattern))


@pytest.mark.parametrize("selector", ["[1]", "[vis#0_Coef]", "'[vis#0_Coef]'", ",2"])
def test_a_volume_is_chosen_by_number_or_label(folder, selector):
    study = folder.study(*table(folder, effect="stats{}.nii" + selector))
    assert_array_equal(study.maps.values[:, 0], NOISE[:, BRAIN] / 5)
    fit = bs.fit_st(paths(folder, "stats{}.nii" + selector)).test(n_permutations=19)
    assert_allclose(fit.to_image("effect").get_fdata(), NOISE.mean(axis=0) / 5, atol=1e-6)


@pytest.mark.parametrize(
    ("selector", "words"),
    [("[0]", "Full_Fstat, it holds F"), (",1", "holds F"), ("[3]", "R²"), ("[vis]", "no one vol")],
)
def test_an_unsigned_volume_of_a_bucket_is_no_effect(folder, selector, words):
    refused(folder, "stats{}.nii" + selector, words)


def test_the_advice_for_a_whole_bucket_names_its_coefficient(folder):
    with pytest.raises(BadDataError, match=r"stats0.nii\[vis#0_Coef\]") as caught:
        folder.study(*table(folder, effect="stats{}.nii"))
    assert "[0]" not in str(caught.value) and "Fstat" not in str(caught.value)
    with pytest.raises(BadDataError, match="holds F"):
        bs.fit_st([nib.load(path) for path in paths(folder, "stats{}.nii")])


@pytest.mark.parametrize("column", ["t", "z"])
def test_a_t_volume_brings_its_degrees_of_freedom(folder, column):
    expected = stats.norm.isf(stats.t.sf(NOISE[0], 12))
    study = Study(folder.root.parent)
    study.root, study.out = folder.root, folder.out
    flags = (*table(folder, **{column: "stats{}.nii[2]"}), "--participant-label", "0")
    assert_allclose(study.fit(*flags, contrast="unnamed"), expected, atol=1e-5)
    with pytest.warns(bs.AnalysisWarning, match="holds t values, and is read as such"):
        found = bs.detect_activation(paths(folder, "stats{}.nii[2]")[0])
    assert_allclose(found.to_image("z").get_fdata(), expected, atol=1e-5)


def test_a_t_map_without_degrees_of_freedom_is_no_z_map(tmp_path):
    with pytest.raises(BadDataError, match="needs its degrees of freedom"):
        bs.detect_activation(save(tmp_path / "tstat1.nii.gz", NOISE[0]))


@pytest.mark.parametrize(
    ("name", "description", "intent", "words"),
    [
        ("a.nii", "SPM ESS - contrast 1: any", None, "sums of squares"),
        ("a.nii", "ESS contrast 1: any", None, "sums of squares"),
        ("ess_0001.nii", "", None, "by its name"),
        ("ResMS.nii", "", None, "variances"),
        ("varcope1.nii.gz", "", None, "variances"),
        ("zfstat1.nii.gz", "", ("z score",), "F values"),
        ("sub-1_stat-effect_statmap.nii", "SPM{F_[1.0,73.0]}", None, "F values"),
        ("sub-1_stat-rSquare_statmap.nii", "", None, "R²"),
        ("a.nii", "", ("p value",), "p values"),
        ("a.nii", "", None, "distributed as those of F"),
        ("sub-1_stat-effect_statmap.nii", "", None, "distributed as those of F"),
    ],
)
def test_unsigned_maps_are_no_effects(folder, name, description, intent, words):
    for number, values in enumerate(NOISE):
        save(folder.root / str(number) / name, values**2, description, intent)
    refused(folder, "{}/" + name, words)


@pytest.mark.parametrize(
    ("name", "rows"),
    [("a{}.nii", 5), ("s{}_var.nii", 200), ("Fmap{}.nii", 12), ("{}_stderr.nii", 50)],
)
def test_unmarked_squares_are_refused_until_they_are_vouched_for(folder, name, rows):
    squares = np.random.default_rng(2).chisquare(rows, NOISE.shape) / rows * BRAIN
    for number, values in enumerate(squares):
        save(folder.root / name.format(number), values)
        save(folder.root / f"desc-magnitude_{name.format(number)}", values)
    refused(folder, name, "put desc-magnitude in its name")
    study = folder.study(*table(folder, effect=f"desc-magnitude_{name}"))
    assert study.domain.size == as_maps(paths(folder, f"desc-magnitude_{name}")).place.domain.size
    flags = table(folder, effect=f"desc-magnitude_{name}")
    if rows == 5:
        assert main(folder.command(*flags, "--smoother=none", level="participant")) == 0
        assert folder.study().domain.size == BRAIN.sum()


def test_only_a_threshold_counts_as_a_gap_at_zero():
    rng = np.random.default_rng(3)
    for values in (*rng.normal(3, 1, (100, 400)), rng.normal([[-5], [5]], 0.5, (2, 200))):
        check_values("contrast-variance.nii", np.r_[values.ravel(), -1], Content(), "effect")
    noise = rng.normal(size=10_000)
    with pytest.raises(BadDataError, match="looks thresholded"):
        check_values("a.nii", noise * (np.abs(noise) > 2), Content(), "effect")


def test_swapped_effects_and_variances_are_refused(folder):
    for number, values in enumerate(NOISE):
        save(folder.root / f"a{number}.nii", values)
        save(folder.root / f"b{number}.nii", (9 + values) * BRAIN)
    with pytest.raises(BadDataError, match="given as a variance, but has negative values"):
        folder.study(*table(folder, effect="b{}.nii", variance="a{}.nii"))
    with pytest.raises(BadDataError, match="given as a variance"):
        bs.detect_activation(folder.root / "a0.nii", variance=folder.root / "a1.nii")


@pytest.mark.parametrize(
    "kind", ["skewed", "uptake", "uptake in air", "grey matter", "strong task"]
)
def test_positive_effects_pass(folder, recwarn, kind):
    core = ndimage.binary_erosion(BRAIN)
    for number, noise in enumerate(NOISE):
        values = {
            "skewed": -20 * stats.norm.logcdf(noise),
            "uptake": np.exp(0.3 * noise),
            "uptake in air": np.where(core, 5 + noise, 0.05 * np.abs(noise)),
            "grey matter": stats.norm.cdf(2 * noise),
            "strong task": np.abs(3 + noise),
        }
        save(folder.root / f"a{number}.nii", values[kind] * BRAIN)
    assert folder.study(*table(folder, effect="a{}.nii")).domain.size == BRAIN.sum()
    bs.fit_st(paths(folder, "a{}.nii"))
    assert not [each for each in recwarn if "distributed" in str(each.message)]


@pytest.mark.parametrize("whole", [False, True])
def test_a_pet_reference_scales_the_images_of_a_table(folder, whole):
    uptake = np.arange(1, 7)[:, None, None, None] * (10 + NOISE) * BRAIN
    region = BRAIN if whole else BRAIN & (np.indices(SHAPE)[0] < 4)
    for number, values in enumerate(uptake):
        save(folder.root / f"a{number}.nii", values)
    reference = "global" if whole else save(folder.root / "reference.nii", region)
    flags = (*table(folder, effect="a{}.nii"), "--pet-reference", reference)
    expected = uptake[:, BRAIN] / uptake[:, region].mean(axis=1, keepdims=True)
    maps = folder.study(*flags).maps
    assert_allclose(maps.values[:, 0], expected, rtol=1e-5)
    assert maps.units == "ratio"
    assert main(folder.command(*flags, "--smoother=none", level="participant")) == 0
    for later in ((), flags[2:]):
        assert_allclose(folder.study(*later).maps.values[:, 0], expected, rtol=1e-5)


def test_a_statistic_is_no_mask(folder):
    mask = write_image(folder.root / "region.nii", NOISE[0], AFFINE)
    with pytest.raises(BadDataError, match="given as a mask"):
        folder.study(*table(folder, effect="stats{}.nii[1]"), "--group-mask", mask)
    with pytest.raises(BadDataError, match="given as a mask"):
        bs.fit_st(paths(folder, "stats{}.nii[1]"), mask=mask)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_zeros_are_values_unless_they_are_padding(folder, outside):
    values = NOISE.copy()
    values[:3, 3:6, 3:6, 3:6] = 0
    values[:3, 1] = 0  # a smaller field of view
    for number, each in enumerate(values):
        save(folder.root / f"a{number}.nii", np.where(BRAIN, each, outside))
    expected = values.mean(axis=0) * (np.arange(SHAPE[0]) != 1)[:, None, None]
    fit = bs.fit_st(paths(folder, "a{}.nii")).test(n_permutations=19)
    assert_allclose(fit.to_image("effect").get_fdata(), expected, atol=1e-6)
    study = folder.study(*table(folder, effect="a{}.nii"))
    assert_allclose(study.domain.unmask(study.maps.values[:, 0].mean(axis=0)), expected, atol=1e-6)


def test_a_hole_that_every_mask_has_is_missing_at_its_own_size(folder):
    values = 5 * BRAIN + NOISE
    values[:, 4:6, 4:6, 3:6] = values[0, 3, 4:6, 3:6] = 0
    for number, each in enumerate(values):
        save(folder.root / f"a{number}.nii", each)
    for flags in ((), ("--group-fwhm", "6")):
        study = folder.study(*table(folder, effect="a{}.nii"), *flags)
        assert_array_equal(
            study.domain.unmask(np.nan_to_num(study.maps.values[:, 0])) > 0, values > 0
        )
        assert np.isnan(study.maps.values).sum() == 6
    assert np.nanmin(study.maps.values) > 4
    assert np.isnan(as_maps(paths(folder, "a{}.nii"), mask=BRAIN).values).sum() == 6 * 12 + 6


@pytest.mark.parametrize(("fwhm", "is_smooth"), [(0, False), (3, False), (8, True)])
def test_a_smoothed_z_map_is_measured(tmp_path, recwarn, fwhm, is_smooth):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(20,) * 3), fwhm / 7.06)
    z = noise / noise.std() + 5 * (np.indices(noise.shape)[0] < 5)
    study = Study(tmp_path)
    path = write_image(study.path("sub-01_task-x_contrast-a_stat-z_statmap.nii.gz"), z)
    study.fit()
    bs.detect_activation(path)
    for said in (study.record("import").warnings, [str(each.message) for each in recwarn]):
        widths = [float(text.split("FWHM of ")[1].split()[0]) for text in said if "FWHM" in text]
        assert widths == [pytest.approx(fwhm, abs=1)] * is_smooth
