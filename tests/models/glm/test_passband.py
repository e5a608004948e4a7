import numpy as np
import pytest
from scipy import signal

from bids_spatial.errors import AnalysisWarning, BadDataError
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.fit import fit_run
from bids_spatial.models.glm.passband import cutoff

DOMAIN = Volume.from_mask(np.ones((16, 16, 8)), voxel_size=3)


def fit(volumes, effect=0.0):
    """Blocks in noise, both filtered at 0.08 Hz."""
    blocks = signal.convolve(np.arange(volumes) % 20 < 10, np.hanning(7) / 3, "same")
    noise = np.random.default_rng(0).standard_normal((volumes + 100, DOMAIN.size))
    noise[50:-50] += effect * blocks[:, None]
    series = signal.sosfiltfilt(signal.butter(6, 0.08, fs=0.5, output="sos"), noise, axis=0)
    matrix = np.column_stack([blocks, np.ones(volumes)])
    design = RunDesign(matrix, ("task", "constant"), np.ones(volumes, bool))
    return fit_run((100 + series[50:-50]).astype(np.float32), design, np.eye(1, 2), DOMAIN, 2.0)


def test_filtered_series_keep_their_error_rate_and_their_effect():
    with pytest.warns(AnalysisWarning, match="low-pass filtered"):
        null, active = fit(200), fit(200, effect=1.0)
    assert 55 < null.dof < 80
    assert np.mean(np.abs(null.estimate(0).z) > 1.96) == pytest.approx(0.05, abs=0.02)
    assert active.effect.mean() == pytest.approx(1, abs=0.05)


def test_too_narrow_a_band_is_refused(monkeypatch):
    monkeypatch.setattr("bids_spatial.models.glm.fit._MIN_BAND_DOF", 100)
    with pytest.raises(BadDataError, match="low-pass filtered"):
        fit(200)


@pytest.mark.parametrize("every", [20, 40])
def test_a_filter_is_recognised_between_scrubbed_volumes(every):
    white = np.random.default_rng(0).standard_normal((200, 300))
    filtered = signal.sosfiltfilt(signal.butter(6, 0.08, fs=0.5, output="sos"), white, axis=0)
    slow, volumes = (
        signal.lfilter([1], [1, -0.9], white, axis=0),
        np.flatnonzero(np.arange(200) % every),
    )
    assert cutoff(filtered[volumes], volumes, 2.0) == pytest.approx(0.09, abs=0.02)
    assert cutoff(slow[volumes], volumes, 2.0) is None


def test_slow_noise_is_not_taken_for_a_filter():
    white = np.random.default_rng(0).standard_normal((600, 200))
    assert cutoff(signal.lfilter([1], [1, -0.9], white, axis=0), np.arange(600), 0.7) is None
