"""Images give what their arrays give, and come back in their own kind."""

import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti
from nilearn import datasets
from nilearn.surface import SurfaceImage

import bids_spatial as bs

SHAPE = (9, 8, 7)
AFFINE = np.array([[-2.0, 0, 0, 8], [0, 2, 0, -7], [0, 0, 4, -12], [0, 0, 0, 1]])
MASK = np.pad(np.ones((8, 6, 6), bool), [(0, 1), (1, 1), (1, 0)])
ATLAS = (1 + np.indices(SHAPE)[0] // 2) * MASK
RNG = np.random.default_rng(0)
MAPS = (RNG.normal(size=(10, 1, MASK.sum())) + RNG.normal(size=(10, 2, MASK.sum()))).astype("f4")
MAPS[:, 1, ATLAS[MASK] == 2] += 3
VERTICES = 10_242


def volume(values):
    whole = np.zeros(SHAPE, values.dtype)
    whole[MASK] = values
    return whole


def nifti(array, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(array, np.float32), affine)


def turned(image):
    return image.as_reoriented([[1, -1], [2, 1], [0, -1]])


Z = volume(MAPS[0, 1])
IMAGES = [[nifti(volume(each)) for each in pair] for pair in MAPS]


def test_every_form_of_a_volume_gives_the_same_map(tmp_path):
    expected = bs.smooth(Z, MASK, "gaussian", voxel_size=(2, 2, 4)).mean
    nifti(Z).to_filename(path := tmp_path / "z.nii.gz")
    for z, mask in [
        (path, None),
        (str(path), MASK),
        (nifti(Z[..., None]), turned(nifti(MASK))),
        (Z, nifti(MASK)),
        (nib.MGHImage(Z, AFFINE), None),
    ]:
        image = bs.smooth(z, mask, "gaussian").to_image("mean")
        np.testing.assert_allclose(image.get_fdata(), expected, atol=1e-5)
        np.testing.assert_allclose(image.affine, AFFINE, atol=1e-5)


def test_a_voxel_size_is_needed_only_where_it_matters():
    for call in (lambda: bs.smooth(Z, MASK, "gaussian"), lambda: bs.fit_bspm(MAPS, MASK)):
        with pytest.raises(ValueError, match="voxel_size="):
            call()
    with pytest.warns(bs.AnalysisWarning, match="no position") as caught:
        bs.smooth(Z, MASK).to_image("mean")
    assert [each.filename for each in caught] == [__file__]


def test_a_mask_may_be_on_any_grid():
    finer = nifti(np.repeat(ATLAS > 1, 2, axis=2), AFFINE @ _halved_slices())
    assert np.array_equal(bs.smooth(nifti(Z), finer, "gaussian").mask, ATLAS > 1)
    assert len(bs.fit_st(IMAGES).test([-1, 1], 9, mask=finer).voxels) == np.sum(ATLAS > 1)


def test_joint_fits_and_classes_are_images_too():
    fit = bs.smooth(IMAGES[0], method="mixed", noise_variance=1, field_variance=1)
    assert fit.to_image("sd").shape == (*SHAPE, 2)
    assert fit.pooled.to_image("mean").shape == fit.single(1).to_image("mean").shape == SHAPE
    fit = bs.smooth(nifti(Z), method="gaussian")
    classes = np.asarray(bs.decide(fit, "published").to_image("classes").dataobj)
    assert classes.any() and np.array_equal(classes, bs.classify(fit, "published"))
    assert len(repr(pickle.loads(pickle.dumps(fit)))) < 120


@pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")
def test_svc_takes_its_two_resolutions():
    coarse = nifti(Z[::2, ::2, ::2], AFFINE @ np.diag([2, 2, 2, 1]))
    fit = bs.smooth([coarse, nifti(Z)], MASK, "svc", burn_in=0, sweeps=8)
    assert fit.to_image("slope").shape == SHAPE


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: bs.smooth(nifti(Z), nifti(MASK, AFFINE + 99 * np.eye(4, k=3))), "marks no voxel"),
        (lambda: bs.smooth(nifti(Z), MASK[1:]), "mask has shape"),
        (lambda: bs.smooth(nifti(Z), voxel_size=3), "voxel_size contradicts"),
        (lambda: bs.smooth(IMAGES[0]), "needs one map, but z holds 2"),
        (lambda: bs.smooth(nifti(Z, None)), "no affine"),
        (lambda: bs.smooth(Z), "needs a mask"),
        (lambda: bs.smooth([nifti(Z), Z], method="mcar"), r"z\[1\] must be a path or an image"),
        (lambda: bs.smooth(nifti(Z), mesh="fsLR"), "is a volume"),
        (lambda: bs.smooth(nifti(Z), method="gausian"), "Did you mean 'gaussian'"),
        (lambda: bs.smooth(nifti(Z), method="gaussian").to_image("means"), "from: mean, sd"),
        (lambda: bs.fit_st([*IMAGES, [nifti(Z), nifti(Z[1:])]]), r"maps\[10\]\[1\] is on another"),
        (lambda: bs.fit_st([*IMAGES, nifti(Z)]), r"maps\[10\] has 1"),
        (lambda: bs.fit_st([*IMAGES, [nifti(Z), nifti(0 * Z)]]), "zero or NaN in all"),
        (lambda: bs.fit_st([]), "empty list"),
        (lambda: bs.smooth(nifti(Z), "gaussian"), "Give method="),
        (lambda: bs.fit_st(iter(IMAGES)), "sorted"),
        (lambda: bs.fit_st(IMAGES, nifti(Z)), "not a label image"),
        (lambda: bs.fit_st(MAPS, nifti(ATLAS)), "give mask="),
        (lambda: bs.fit_st(MAPS, ATLAS[MASK]).to_image("region"), "no place"),
    ],
)
def test_bad_input_is_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_misspelt_setting_lists_the_valid_ones():
    with pytest.raises(TypeError, match=r"'fwhm'\? Choose from: fwhm, mask"):
        bs.smooth(nifti(Z), method="gaussian", fwmh=8)
    with pytest.raises(TypeError, match=r"'n_permutations'.*alternative"):
        bs.fit_st(IMAGES).test(permutations=9)


def test_group_images_give_the_arrays_tests(tmp_path):
    nifti(np.repeat(ATLAS, 2, axis=2), AFFINE @ _halved_slices()).to_filename(tmp_path / "a.nii")
    (tmp_path / "a.tsv").write_text("index\tname\n1\tone\n2\ttwo\n3\tthree\n4\tfour\n")
    maps, images = MAPS.copy(), [[first, turned(second)] for first, second in IMAGES]
    maps[3, 1], images[3][1] = np.nan, None
    st = bs.fit_st(pd.DataFrame(images), tmp_path / "a.nii")
    ours = st.test([-1, 1], 99)
    plain = bs.fit_st(maps, ATLAS[MASK]).test([-1, 1], 99, mask=nifti(MASK))
    pd.testing.assert_frame_equal(ours.voxels, plain.voxels)
    assert (
        list(ours.regions["name"]) == list(st.parameters["name"]) == ["one", "two", "three", "four"]
    )

    p, largest = ours.to_image("p_tfce").get_fdata(), ours.tfce_clusters.iloc[0]
    assert (p[~MASK] == 1).all()
    np.testing.assert_allclose(p[MASK], ours.voxels["p_tfce"], rtol=2e-7)
    peak = np.unravel_index(np.abs(ours.to_image("z").get_fdata()).argmax(), SHAPE)
    assert largest["name"] == "two"
    assert list(largest[["x", "y", "z"]]) == list(nib.affines.apply_affine(AFFINE, peak))
    assert ours.tdp(nifti(ATLAS == 2)) == ours.tdp(ATLAS[MASK] == 2) > 0.5
    assert len(st.test([-1, 1], 99, mask=nifti(ATLAS == 2)).voxels) == np.sum(ATLAS == 2)


def _halved_slices():
    return np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])


def test_a_4d_image_holds_subjects_and_padding_is_missing():
    volumes = np.stack([volume(each) for each in MAPS[:, 1]], axis=-1)
    volumes[0, :, :, 0] = volumes[7, :, :, :3] = 0
    test = bs.fit_st(nifti(volumes)).test(n_permutations=0)
    effect = test.to_image("effect").get_fdata()
    np.testing.assert_allclose(effect[0], volumes[0, :, :, 1:].mean(axis=-1), atol=1e-5)
    assert not test.to_image("mask").get_fdata()[7].any()


def test_sessions_in_place_of_subjects_are_noticed():
    with pytest.warns(bs.AnalysisWarning, match="2 subjects with 10 sessions"):
        bs.fit_st(list(zip(*IMAGES, strict=True)))


def test_zero_in_a_label_image_is_no_network():
    labels = np.where(ATLAS == 4, 0, ATLAS)
    inside = labels[MASK] > 0
    expected = bs.moran(MAPS[0][:, inside], labels[labels > 0]).statistic
    assert bs.moran(IMAGES[0], nifti(labels)).statistic == pytest.approx(expected)
    ours = bs.validate_networks(IMAGES, labels=nifti(labels), n_shifts=19)
    plain = bs.validate_networks(MAPS[..., inside], labels > 0, labels, n_shifts=19, affine=AFFINE)
    assert (ours.p, ours.excess) == (plain.p, plain.excess)
    assert np.array_equal(ours.to_image("labels").get_fdata(), labels)


def test_a_model_of_images_predicts_images_after_saving(tmp_path):
    model = bs.fit_bspm(IMAGES[:8], regions=nifti(ATLAS))
    plain = bs.fit_bspm(MAPS[:8], MASK, ATLAS[MASK], affine=AFFINE)
    bs.save_bspm(model, tmp_path / "model.npz")
    model = bs.load_bspm(tmp_path / "model.npz")
    image = model.predict([turned(IMAGES[8][0]), IMAGES[9][0]]).to_image("upper")
    np.testing.assert_allclose(image.get_fdata()[MASK].T, plain.predict(MAPS[8:, 0]).upper, 1e-5)
    np.testing.assert_array_equal(image.affine, AFFINE)
    change = model.detect_change(*IMAGES[9])
    np.testing.assert_allclose(change.p_fwe, plain.detect_change(*MAPS[9]).p_fwe)
    with pytest.warns(bs.AnalysisWarning, match="left out"):
        cropped = model.predict(nifti(Z * (ATLAS > 1)))
    assert np.array_equal(np.isnan(cropped.mean), ATLAS[MASK] == 1)
    with pytest.raises(ValueError, match="another grid"):
        model.predict(nifti(Z, np.eye(4)))
    with pytest.raises(ValueError, match="one map for each subject"):
        model.predict(IMAGES[8:])


@pytest.fixture(scope="module")
def cortex():
    """nilearn's pial mesh, and (subjects, both hemispheres' vertices) noise."""
    values = np.random.default_rng(1).normal(size=(6, 2 * VERTICES)).astype("f4")
    return datasets.load_fsaverage()["pial"], values


def surface_image(mesh, values):
    return SurfaceImage(mesh, {"left": values[..., :VERTICES].T, "right": values[..., VERTICES:].T})


def test_every_form_of_a_surface_gives_the_same_map(cortex, tmp_path):
    mesh, (values, *_) = cortex
    fit = bs.smooth(surface_image(mesh, values), method="gaussian")
    parts = fit.to_image("mean").data.parts
    expected = np.r_[parts["left"], parts["right"]]
    assert 0.2 < expected.std() < 0.7

    pair = [gifti.GiftiImage(darrays=[gifti.GiftiDataArray(half)]) for half in np.split(values, 2)]
    paths = [tmp_path / f"z_hemi-{side}.func.gii" for side in "LR"]
    for image, path in zip(pair, paths, strict=True):
        image.to_filename(path)
    files = datasets.fetch_surf_fsaverage()
    for z in (pair, paths, paths[1]):
        again = bs.smooth(z, method="gaussian", mesh=(files.pial_left, nib.load(files.pial_right)))
        assert np.array_equal(np.hstack([a.agg_data() for a in again.to_image("mean")]), expected)
    with pytest.raises(ValueError, match=r"no mesh.*mesh="):
        bs.smooth(pair)
    with pytest.raises(ValueError, match="left, right"):
        bs.smooth(pair[0])
    standard = bs.smooth(pair, method="gaussian", mesh="fsaverage5")
    assert 0.9 < standard.mask.mean() < 1  # the medial wall
    assert bs.classify(standard, "published").shape == values.shape


def test_cifti_comes_back_in_its_own_order(cortex, tmp_path):
    models = cifti2.BrainModelAxis
    axis = (
        models.from_mask(ATLAS > 2, "thalamus_right", AFFINE)
        + models.from_surface(np.arange(0, VERTICES - 99), VERTICES, "cortex_right")
        + models.from_mask(MASK & (ATLAS <= 2), "thalamus_left", AFFINE)
    )
    values = cortex[1][:1, : len(axis)]
    image = nib.Cifti2Image(values, (cifti2.ScalarAxis(["z"]), axis))
    image.to_filename(path := tmp_path / "z.dscalar.nii")
    for z in (image, path):
        back = bs.smooth(z, method="gaussian", mesh=cortex[0]).to_image("data")
        assert back.header.get_axis(1) == axis and np.array_equal(back.get_fdata(), values)
    back.to_filename(tmp_path / "back.dscalar.nii")
    with pytest.raises(ValueError, match="mask as a CIFTI"):
        bs.smooth(image, values[0] > 0, mesh=cortex[0])


def test_group_models_run_on_surface_images(cortex):
    mesh, values = cortex
    ys = np.r_[mesh.parts["left"].coordinates[:, 1], mesh.parts["right"].coordinates[:, 1]]
    labels = surface_image(mesh, np.digitize(ys, [-60, -20, 20]) + 1)
    test = bs.fit_st(surface_image(mesh, values), labels).test(n_permutations=31)
    assert len(test.regions) == 8  # regions have a side, and networks have none
    assert len(bs.moran(surface_image(mesh, values), labels).networks) == 4
    effect = test.to_image("effect").data.parts["right"]
    np.testing.assert_allclose(effect, values[:, VERTICES:].mean(axis=0), atol=1e-5)


@pytest.mark.slow
def test_networks_and_prediction_run_on_one_hemisphere(cortex, tmp_path):
    mesh = {"right": cortex[0].parts["right"]}
    pairs = [SurfaceImage(mesh, {"right": row.reshape(2, -1).T}) for row in cortex[1]]
    bands = np.digitize(mesh["right"].coordinates[:, 1], [-60, -20, 20])
    test = bs.validate_networks(pairs, labels=SurfaceImage(mesh, {"right": bands}), n_shifts=19)
    assert np.array_equal(test.to_image("labels").data.parts["right"], bands)

    bs.save_bspm(model := bs.fit_bspm(pairs[:5]), tmp_path / "model.npz")
    baseline = SurfaceImage(mesh, {"right": cortex[1][5, :VERTICES]})
    image = bs.load_bspm(tmp_path / "model.npz").predict(baseline).to_image("mean")
    expected = model.predict(cortex[1][5, :VERTICES]).mean
    np.testing.assert_allclose(image.data.parts["right"], expected, atol=1e-5)


def test_a_dlabel_in_memory_names_its_regions(tmp_path):
    axis = cifti2.BrainModelAxis.from_mask(MASK, "thalamus_left", AFFINE)
    table = {n: (f"nucleus {n}", (1, 1, 1, 1)) for n in range(1, 5)}
    labels = nib.Cifti2Image(ATLAS[MASK][None] * 1.0, (cifti2.LabelAxis(["atlas"], table), axis))
    maps = nib.Cifti2Image(MAPS[:, 0], (cifti2.ScalarAxis(list("abcdefghij")), axis))
    st = bs.fit_st(maps, labels)
    assert (
        st.parameters["name"][1]
        == st.to_image("region").header.get_axis(0).label[0][2][0]
        == "nucleus 2"
    )
    np.testing.assert_allclose(
        st.parameters["rho"], bs.fit_st(MAPS[:, 0], ATLAS[MASK]).parameters["rho"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")
def test_foci_take_images_and_lie_in_mm():
    distances = np.linalg.norm(
        (np.indices(SHAPE).T - (4, 4, 3)).T * [[[[2]]], [[[2]]], [[[4]]]], axis=0
    )
    z = nifti((volume(MAPS[0, 0]) + 12 * np.exp(-(distances**2) / 18)) * MASK)
    regions = {"regions": nifti(ATLAS), "prior_mask": turned(nifti(ATLAS > 1))}
    fit = bs.smooth(z, method="foci", burn_in=50, sweeps=50, **regions)
    strongest = fit.foci.loc[fit.foci["magnitude"].idxmax(), ["x", "y", "z"]].to_numpy(float)
    np.testing.assert_allclose(strongest, (0, 1, 0), atol=2)
    assert isinstance(fit, bs.FociFit) and len(fit.regions) == 4
    assert fit.to_image("positive").get_fdata()[4, 4, 3] > 0.9
