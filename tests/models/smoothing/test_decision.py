import nibabel as nib
import numpy as np
import pytest

import bids_spatial as bs
from bids_spatial import classify
from bids_spatial.api.masker import Masker
from bids_spatial.errors import AnalysisWarning
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.smoothing import SmoothFit
from tests.support.phantoms import ball_phantom, noise_phantom, widespread_phantom


def unsmoothed(values):
    values, domain = np.array(values, float), Volume.from_mask(np.ones((len(values), 1, 1)))
    estimate = SmoothFit("none", domain, values, values, np.ones(len(values)))
    return bs.SmoothFit(estimate, _masker=Masker(domain))


def test_published_rule_is_a_fifth_of_the_largest_score():
    fit = unsmoothed([10, 2.1, 1.9, -2.1, -1.9, 0.1])
    with pytest.warns(AnalysisWarning, match="too few"):
        assert classify(fit, "published").ravel().tolist() == [1, 1, 0, 2, 0, 0]
        assert classify(fit, "published", k1=11).ravel().tolist() == [1, 0, 0, 0, 0, 0]
        assert classify(fit, "published", quantile=0.8).ravel().tolist() == [1, 1, 1, 2, 2, 0]


def test_the_calibrated_classes_contain_the_activation_map_whatever_the_losses():
    phantom = ball_phantom(0, shape=(20, 20, 12))
    z = phantom.truth / 2 + noise_phantom(5, 0, (20, 20, 12)).z
    fit = bs.smooth(z, phantom.mask, "gaussian", voxel_size=3)
    tests = bs.detect_activation(nib.Nifti1Image(z, np.diag([3, 3, 3, 1])), mask=phantom.mask)
    found = tests.to_image(tests.classes(0.02)).get_fdata()
    strict, cautious = (classify(fit, k1=k1, tests=tests, fdr=0.02) for k1 in (0, 200))
    assert found.any() and np.array_equal(strict, found)
    assert np.array_equal(cautious[found > 0], found[found > 0])
    assert np.count_nonzero(cautious) > np.count_nonzero(found)


@pytest.mark.parametrize("method", ["cwas", "gaussian"])
@pytest.mark.parametrize("fwhm", [0, 2.5])
def test_noise_is_flagged_by_the_published_rule_only(method, fwhm):
    phantom = noise_phantom(1, fwhm)
    fit = bs.smooth(phantom.z, phantom.mask, method, voxel_size=3)
    assert np.mean(bs.classify(fit)[phantom.mask] > 0) <= 0.005
    assert np.mean(bs.classify(fit, "published")[phantom.mask] > 0) > 0.3


@pytest.mark.parametrize(("fwhm", "dice"), [(1, 0.85), (2, 0.8)])
def test_balls_are_found_with_their_signs(fwhm, dice):
    phantom = ball_phantom(0, fwhm)
    classes = bs.classify(bs.smooth(phantom.z, phantom.mask))
    expected = (phantom.truth > 0) + 2 * (phantom.truth < 0)
    hits = np.sum((classes == expected) & (expected > 0))
    assert 2 * hits / (np.count_nonzero(classes) + np.count_nonzero(expected)) >= dice


@pytest.mark.parametrize("share", [1 / 3, 0.6])
def test_the_null_holds_where_much_is_active(share):
    phantom = widespread_phantom(0, share)
    flagged = bs.classify(bs.smooth(phantom.z, phantom.mask)) == 1
    assert flagged[phantom.truth > 0].mean() >= 0.9
    assert flagged[phantom.mask & (phantom.truth == 0)].mean() < 0.1


@pytest.mark.parametrize(("share", "height", "fwhm"), [(0.4, 2, 0), (0.5, 3, 2)])
def test_weak_widespread_activation_is_not_taken_for_the_null(share, height, fwhm):
    phantom = widespread_phantom(0, share, height, fwhm)
    flagged = bs.classify(bs.smooth(phantom.z, phantom.mask)) == 1
    assert flagged[phantom.truth > 0].mean() >= 0.75
    assert flagged[phantom.mask & (phantom.truth == 0)].mean() < 0.3


@pytest.mark.parametrize("method", ["cwas", "gaussian"])
def test_a_slight_offset_is_not_activation(method):
    phantom = noise_phantom(3, 1)
    fit = bs.smooth(phantom.z + 0.3, phantom.mask, method, voxel_size=3)
    assert np.mean(bs.classify(fit)[phantom.mask] > 0) <= 0.005


def test_padding_with_zeros_does_not_pass_for_the_null():
    phantom = noise_phantom(2)
    fit = bs.smooth(phantom.z, np.ones(phantom.z.shape), "gaussian", voxel_size=3)
    with pytest.warns(AnalysisWarning, match="thresholded"):
        assert np.mean(bs.classify(fit) > 0) <= 0.005


@pytest.mark.filterwarnings("ignore:Over a fifth")
def test_a_map_of_zeros_is_all_null():
    fit = bs.smooth(np.zeros((4, 4, 4)), np.ones((4, 4, 4)), "gaussian", voxel_size=3)
    assert not bs.classify(fit).any()
    assert not bs.classify(fit, "published").any()
