import numpy as np
import pytest
from scipy import stats

from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.contrast import _normal_score, detect_with_residuals
from bids_spatial.inference.surrogates import MeasuredNull, correlation_to_z

CUBE = Volume.from_mask(np.ones((14, 12, 12)), voxel_size=3)
TRUTH = CUBE.indices[:, 0] < 2


def both_tests(rng, effect=0, inflation=1):
    """Our q and Benjamini and Hochberg's, for three rows with 40 degrees of freedom.

    An ``inflation`` raises the noise in the rows' and the surrogates' 20 dimensions alike.
    """
    series = rng.normal(size=(CUBE.size, 43)) * np.where(np.arange(43) < 20, inflation, 1)
    series[TRUTH, 1] += effect
    residuals, mixing = series[:, 3:], rng.normal(size=(40, 99)) * (np.arange(40) < 17)[:, None]
    mixing /= np.linalg.norm(mixing, axis=0)
    z = correlation_to_z(residuals @ mixing / np.linalg.norm(residuals, axis=1)[:, None], 40)
    t = series[:, :3].T / np.sqrt(np.mean(residuals**2, axis=1))
    null = MeasuredNull(z.astype(np.float32), mixing.T @ mixing, 99)
    theirs = stats.false_discovery_control(stats.f.sf(np.mean(t**2, axis=0), 3, 40))
    return detect_with_residuals(t, 40, null, CUBE).q, theirs


@pytest.mark.parametrize("rows", [2, 3, 12])
def test_the_normal_score_has_the_tail_of_f(rows):
    scores = np.linspace(-1, 3, 9)
    explained = stats.beta.isf(stats.norm.sf(scores), rows / 2, 20)
    correlations = np.tile(np.sqrt(explained / rows), (rows, 1))
    assert _normal_score(correlations, 40 + rows) == pytest.approx(scores, abs=0.07)


@pytest.mark.parametrize("effect", [3, -3])
def test_it_finds_more_than_benjamini_and_hochberg_whatever_the_sign(effect):
    ours, theirs = (q <= 0.05 for q in both_tests(np.random.default_rng(0), effect))
    assert ours[TRUTH].sum() > 2 * theirs[TRUTH].sum() > 60
    assert ours[~TRUTH].sum() < 0.08 * ours.sum()


def test_it_holds_where_the_parametric_p_is_too_small():
    """As when the whitening falls short, which widens the null maps too."""
    rng = np.random.default_rng(1)
    lowest = [np.min(both_tests(rng, inflation=1.6), axis=1) for _ in range(40)]
    ours, theirs = np.mean(np.array(lowest) <= 0.05, axis=0)
    assert ours <= 0.125 and theirs > 0.5
