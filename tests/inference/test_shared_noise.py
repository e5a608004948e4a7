import numpy as np
import pytest

from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.activation import detect
from bids_spatial.inference.contrast import detect_with_residuals
from bids_spatial.inference.neighbourhoods import Neighbourhoods
from bids_spatial.inference.shared_noise import remove_shared_noise
from bids_spatial.inference.surrogates import MeasuredNull

CUBE = Volume.from_mask(np.ones((16, 16, 12)), voxel_size=3)
AROUND = Neighbourhoods.of(CUBE)


def scan(rng, shared=0.5, patterns=4):
    """A null z map, its own noise alone, and the maps of 70 regressors in 40 other dimensions."""
    loadings = CUBE.smooth(rng.normal(size=(patterns, CUBE.size)), 12).T
    loadings *= np.sqrt(shared) / np.linalg.norm(loadings, axis=1, keepdims=True)
    own = rng.normal(size=(CUBE.size, 41))
    maps = loadings @ rng.normal(size=(patterns, 41)) + np.sqrt(1 - shared) * own
    regressors = rng.normal(size=(40, 70))
    regressors /= np.linalg.norm(regressors, axis=0)
    null = (maps[:, 1:] @ regressors).astype(np.float32)
    return maps[:, 0], own[:, 0], MeasuredNull(null, regressors.T @ regressors, 19)


def test_what_is_left_is_the_elements_own_noise():
    rng, likeness = np.random.default_rng(0), []
    for _ in range(6):
        z, own, null = scan(rng)
        likeness.append(
            np.corrcoef([own, z, remove_shared_noise(z[:, None], null, AROUND)[:, 0]])[0, 1:]
        )
    before, after = np.mean(likeness, axis=0)
    assert before < 0.8 and after > 0.92


@pytest.mark.parametrize("shared", [0, 0.5])
def test_the_map_and_its_null_maps_stay_alike(shared):
    """The null maps had a part in the patterns, and must not come out narrower for it."""
    rng, squares = np.random.default_rng(1), []
    for _ in range(25):
        z, _, null = scan(rng, shared)
        maps = remove_shared_noise(z[:, None], null, AROUND)
        squares.append([np.mean(each**2, axis=0) for each in (maps, AROUND.near(maps))])
    means = np.mean(squares, axis=0)
    assert means[:, 0] == pytest.approx(means[:, 1:].mean(axis=1), rel=0.06)


def test_it_finds_more_and_keeps_the_false_share():
    rng, truth, scores = np.random.default_rng(2), CUBE.indices.max(axis=1) < 6, []
    for _ in range(6):
        z, _, null = scan(rng)
        z = z + 1.6 * truth
        signs = (
            detect(z, null.z, CUBE).signs(),
            detect_with_residuals(z[None], 10**6, null, CUBE).signs(),
        )
        scores.append([[np.sum(each[truth] > 0), np.count_nonzero(each[~truth])] for each in signs])
    (plain, _), (found, false) = np.sum(scores, axis=0)
    assert found > 2 * plain and found > 0.7 * 6 * truth.sum() and false < 0.08 * found
