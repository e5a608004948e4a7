"""BOLD runs: events, signal, noise, and confounds under the names that fMRIPrep gives them."""

from collections.abc import Iterator
from math import factorial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bids_spatial.dataset.first_level.confounds import HEAD_RADIUS_MM, MOTION
from bids_spatial.simulate.head import Head
from bids_spatial.simulate.noise import autoregress, smooth_noise
from bids_spatial.simulate.settings import REPETITION_TIME, TASK, StudySettings

_BLOCK_PERIOD = 24.0
_TIME_STEP = 0.05
_MOTION_TO_MM = np.repeat([1.0, HEAD_RADIUS_MM], 3)
_DRIFT_CUTOFF = 128.0  # seconds, as in fMRIPrep
_COMPONENTS = [f"a_comp_cor_{index:02d}" for index in range(6)]
CONFOUNDS_SIDECAR = {
    name: {"Method": "aCompCor", "Mask": "combined", "Retained": True} for name in _COMPONENTS
}


class Run(NamedTuple):
    """A run's (volumes, elements) ``signal`` in percent, and its ``events`` unless it is at rest.

    ``rng`` goes on to draw its noise.
    """

    entities: dict[str, str]
    signal: np.ndarray
    events: pd.DataFrame | None
    rng: np.random.Generator


def runs(study: StudySettings, effects: np.ndarray, networks: np.ndarray) -> Iterator[Run]:
    """Yield every run of a study, from `Truth.effects` and the (elements,) labels of networks."""
    for subject, visit, number in np.ndindex(study.subjects, study.visits, study.runs):
        entities = study.entities(subject, visit)
        if study.runs > 1:
            entities["run"] = str(number + 1)
        if study.conditions:
            rng = study.generator("task", subject, visit, number)
            events = _blocks(study, rng)
            responses = [
                _response(events[events["trial_type"] == condition], study.volumes)
                for condition in study.conditions
            ]
            signal = np.transpose(responses) @ effects[subject, visit]
            yield Run({**entities, "task": TASK}, signal, events, rng)
        if study.rest:  # slow fluctuations, shared within each network
            rng = study.generator("rest", subject, visit, number)
            courses = autoregress(rng.standard_normal((study.volumes, networks.max())), 0.7)
            signal = 0.5 * study.effect_size * courses[:, networks - 1]
            yield Run({**entities, "task": "rest"}, signal, None, rng)


def mean_image(head: Head) -> np.ndarray:
    return head.image(grey=1000, white=800, fluid=1300, scalp=250)


def _blocks(study: StudySettings, rng: np.random.Generator) -> pd.DataFrame:
    """Rounds of all conditions in random order, each block followed by as long a pause."""
    start = (study.dummy_volumes + 2) * REPETITION_TIME
    span = study.volumes * REPETITION_TIME - start
    rounds = max(1, round(span / (_BLOCK_PERIOD * len(study.conditions))))
    order = np.concatenate([rng.permutation(list(study.conditions)) for _ in range(rounds)])
    period = span / len(order)
    onsets = np.round(start + period * np.arange(len(order)), 1)
    return pd.DataFrame({"onset": onsets, "duration": round(period / 2, 1), "trial_type": order})


def _response(events: pd.DataFrame, volumes: int) -> np.ndarray:
    """The response (volumes,) under SPM's two-gamma function; a long block levels off at 1."""
    lags = np.arange(0, 32, _TIME_STEP)
    impulse = np.exp(-lags) * (lags**5 / factorial(5) - lags**15 / factorial(15) / 6)
    step = np.cumsum(impulse) / impulse.sum()
    since_onset = REPETITION_TIME * np.arange(volumes)[:, None] - events["onset"].to_numpy()
    since_end = since_onset - events["duration"].to_numpy()
    return (np.interp(since_onset, lags, step) - np.interp(since_end, lags, step)).sum(axis=1)


def scan(
    study: StudySettings, head: Head, signal: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, pd.DataFrame]:
    """Add noise, motion and drift to a run's signal. Give (volumes, x, y, z) and the confounds."""
    shape = head.mask.shape
    motion = _head_motion(study.volumes, rng)
    cosines = _cosines(study.volumes, study.dummy_volumes)
    courses = np.column_stack([motion, cosines])
    courses = (courses - courses.mean(axis=0)) / courses.std(axis=0)
    loadings = 0.4 * smooth_noise((courses.shape[1], *shape), 3.0, rng, np.float32)

    noise = smooth_noise((study.volumes, *shape), study.noise_fwhm, rng, np.float32)
    percent = study.noise_sd * autoregress(noise, study.autocorrelation)
    percent += np.tensordot(courses.astype(np.float32), loadings, axes=1)
    percent[: study.dummy_volumes] += 20
    # Real white matter and fluid hardly respond, so their confounds must not hold the signal.
    tissues = _tissue_signals(percent[:, head.mask], head)
    percent[:, head.mask] += signal

    series = np.rint(mean_image(head) * (1 + percent / 100)).astype(np.int16)
    summaries = _image_summaries(series[:, head.mask], study.dummy_volumes)
    return series, _as_fmriprep(motion, cosines, tissues, summaries)


def _head_motion(volumes: int, rng: np.random.Generator) -> pd.DataFrame:
    """Small translations in mm and rotations in radians."""
    shifts = 0.04 * autoregress(rng.standard_normal((volumes, len(MOTION))), 0.5)
    return pd.DataFrame(shifts / _MOTION_TO_MM, columns=MOTION)


def _cosines(volumes: int, dummy_volumes: int) -> pd.DataFrame:
    """The discrete cosine basis of slow drift, which is zero before the steady state."""
    steady = volumes - dummy_volumes
    orders = np.arange(1, int(2 * steady * REPETITION_TIME / _DRIFT_CUTOFF) + 1)
    basis = np.sqrt(2 / steady) * np.cos(np.pi / steady * np.outer(np.arange(steady) + 0.5, orders))
    names = [f"cosine{order - 1:02d}" for order in orders]
    return pd.DataFrame(np.pad(basis, ((dummy_volumes, 0), (0, 0))), columns=names)


def _tissue_signals(percent: np.ndarray, head: Head) -> pd.DataFrame:
    """Means and principal components of fluid and white matter, from (volumes, voxels)."""
    fluid, white = head.fluid[head.mask], head.white[head.mask]
    outside_grey = percent[:, fluid + white > 0.5].astype(float)
    outside_grey -= outside_grey.mean(axis=0)
    vectors = np.linalg.eigh(outside_grey @ outside_grey.T)[1][:, ::-1][:, : len(_COMPONENTS)]
    return pd.DataFrame(vectors * np.copysign(1, vectors[-1]), columns=_COMPONENTS).assign(
        csf=1300 * (1 + percent @ fluid / fluid.sum() / 100),
        white_matter=800 * (1 + percent @ white / white.sum() / 100),
    )


def _image_summaries(series: np.ndarray, dummy_volumes: int) -> pd.DataFrame:
    """The global signal, DVARS and flags of unsteady volumes, from (volumes, voxels)."""
    dvars = np.sqrt(np.mean(np.diff(series.astype(np.float32), axis=0) ** 2, axis=1))
    columns = {
        "global_signal": series.mean(axis=1),
        "dvars": np.r_[np.nan, dvars],
        "std_dvars": np.r_[np.nan, dvars / np.median(dvars)],
    }
    for volume in range(dummy_volumes):
        columns[f"non_steady_state_outlier{volume:02d}"] = np.eye(1, len(series), volume)[0]
    return pd.DataFrame(columns)


def _as_fmriprep(*parts: pd.DataFrame) -> pd.DataFrame:
    """Join the parts, and add framewise displacement, derivatives and squares."""
    table = pd.concat(parts, axis=1)
    basic = table[["global_signal", "csf", "white_matter", *MOTION]]
    expanded = pd.concat([basic, basic.diff().add_suffix("_derivative1")], axis=1)
    displacement = table[list(MOTION)].diff().abs() @ _MOTION_TO_MM
    extras = [
        expanded.drop(columns=basic.columns),
        (expanded**2).add_suffix("_power2"),
        displacement.rename("framewise_displacement"),
    ]
    return pd.concat([table, *extras], axis=1)
