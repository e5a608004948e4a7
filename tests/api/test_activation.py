from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.surface import SurfaceImage
from nilearn.surface.surface import InMemoryMesh, PolyMesh
from scipy.spatial import ConvexHull

import bids_spatial as bs

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:nilearn"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:nilearn"),
    pytest.mark.filterwarnings("ignore:.*Generation of a mask"),
]
AFFINE, SHAPE, VOLUMES = np.diag([-2.5, 2.5, 2.5, 1]), (12, 12, 8), 80
EVENTS = pd.DataFrame({"onset": np.arange(10, 150, 36), "duration": 16, "trial_type": "task"})
TRUTH = np.indices(SHAPE).max(axis=0) < 5
MASK = nib.Nifti1Image(np.ones(SHAPE, np.uint8), AFFINE)


def series(truth, seed):
    times = 2 * np.arange(VOLUMES)
    response = ((times - 15) % 36 < 16) & (times >= 15)
    noise = np.random.default_rng(seed).normal(size=(*truth.shape, VOLUMES))
    return (500 + 3 * noise + 2.5 * truth[..., None] * response).astype(np.float32)


def fitted(runs, sample_masks=None, mask_img=MASK, **settings):
    model = FirstLevelModel(t_r=2, mask_img=mask_img, **settings)
    return model.fit(runs, [EVENTS] * len(runs), sample_masks=sample_masks)


def dice(found, truth=TRUTH):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


@pytest.fixture(scope="module")
def runs():
    return [nib.Nifti1Image(series(TRUTH, seed), AFFINE) for seed in (0, 1)]


def test_a_model_that_smooths_gets_a_sharp_map_from_its_runs(runs):
    found = bs.detect_activation(fitted(runs, smoothing_fwhm=8), "task", runs)
    image = found.to_image("classes")
    assert np.array_equal(image.affine, AFFINE) and dice(image.get_fdata() == 1) > 0.93
    theirs = fitted(runs).compute_contrast(["task"] * 2).get_fdata()
    assert np.corrcoef(theirs.ravel(), found.to_image("z").get_fdata().ravel())[0, 1] > 0.97
    assert found.null == "measured" and found.clusters["voxels"][0] > 110 and "FDR" in repr(found)
    assert np.array_equal(found.to_image("thresholded").get_fdata() != 0, image.get_fdata() > 0)


def test_kept_series_and_censored_runs_give_the_same_map(runs):
    kept = [np.delete(np.arange(VOLUMES), [3, 40, 41])]
    model = fitted(runs[:1], kept, minimize_memory=False)
    stored = bs.detect_activation(model, [1], sample_masks=kept)
    given = bs.detect_activation(model, "task", runs[0], sample_masks=kept)
    assert np.allclose(stored.z, given.z, atol=0.01) and stored.null == "measured"
    with pytest.raises(bs.BadDataError, match="80 volumes, but its design 77 rows"):
        bs.detect_activation(model, "task", runs[0])


def test_without_series_the_null_is_approximate(runs):
    model = fitted(runs[:1])
    with pytest.warns(bs.AnalysisWarning, match="Give run_imgs"):
        found = bs.detect_activation(model, "task", fdr=0.02)
    direct = bs.detect_activation(model.compute_contrast("task"), fdr=0.02)
    assert found.null == "approximate" and np.array_equal(found.classes(), direct.classes())
    assert dice(found.to_image("classes").get_fdata() == 1) > 0.8


def test_an_f_contrast_gets_the_same_kind_of_result(runs):
    events = pd.concat(
        [EVENTS, pd.DataFrame({"onset": [3, 70, 101], "duration": 2, "trial_type": "cue"})]
    )
    model = FirstLevelModel(t_r=2, mask_img=MASK).fit(runs[0], events)
    detect = partial(bs.detect_activation, model, run_imgs=runs[0], response_delay=0)
    found, of_t = detect("cue; -task"), detect("task")
    rows = np.eye(2, model.design_matrices_[0].shape[1])
    theirs = model.compute_contrast(rows, "F", "stat").get_fdata()  # its noise model differs
    assert np.corrcoef(theirs.ravel(), found.to_image("f").get_fdata().ravel())[0, 1] > 0.9
    assert dice(found.to_image("classes").get_fdata() == 1) > 0.85 and found.z.min() >= 0
    assert list(found.clusters) == list(of_t.clusters) and of_t.f is None
    assert found.clusters["peak"].max() == found.f.max()
    redundant = detect(np.vstack([rows, rows.sum(axis=0)]))
    assert np.allclose(redundant.f, found.f)
    with pytest.warns(bs.AnalysisWarning, match="no sign"):
        assert found.laterality is None
    with pytest.raises(bs.BadDataError, match="Give run_imgs"):
        bs.detect_activation(model, rows)


def test_a_surface_model_gets_a_surface_image():
    points = np.random.default_rng(0).normal(size=(400, 3))
    points *= 30 / np.linalg.norm(points, axis=1, keepdims=True)
    faces, truth = ConvexHull(points).simplices, points[:, 2] > 22
    mesh = PolyMesh(*(InMemoryMesh(points + np.array([x, 0, 0]), faces) for x in (-35, 35)))
    run = SurfaceImage(mesh, {"left": series(truth, 0), "right": series(truth & False, 1)})
    image = bs.detect_activation(fitted([run], mask_img=None), "task", run).to_image("classes")
    parts = image.data.parts
    assert dice(parts["left"] == 1, truth) > 0.8 and np.count_nonzero(parts["right"]) < 5


@pytest.mark.parametrize(
    ("contrast", "count", "message"),
    [
        ("tsak", 2, "no contrast of the columns task"),
        (np.zeros((2, 2)), 2, "not all zero"),
        ([np.eye(2), np.eye(1)], 2, "same number of independent rows"),
        (None, 2, "Give a contrast"),
        ("task", 1, "has 2 runs, but run_imgs has 1"),
    ],
)
def test_bad_arguments_are_named(runs, contrast, count, message):
    with pytest.raises(bs.BadDataError, match=message):
        bs.detect_activation(fitted(runs), contrast, runs[:count])
