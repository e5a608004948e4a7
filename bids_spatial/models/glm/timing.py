"""Choose when a run's responses come: one shift for the run, and delays where a region differs.

Only places with a clear response have a say, so noise does not choose its own timing. Periodic
designs fit alike at several shifts, at some of them with the opposite sign. The timing that was
expected then wins, so that a timely deactivation does not become a late activation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm.design import RunDesign
from bids_spatial.models.glm.latency import SHIFTS, Profiles, positions, response_profiles

_ALIKE = 0.8  # of the best timing's evidence, which is a z within about 10%
USUAL_SECONDS = 3.0  # by which healthy responses differ from the model
_LATEST = 10.0  # seconds by which slow vessels may delay a response
_MIN_SHARE = 0.25  # of the responding places, to bear out the stated timing against stronger ones
_REACH_MM, _NEIGHBOURS = 20.0, 8  # the responding places that give an element its delay


@dataclass(frozen=True, eq=False)
class Timing:
    """The fitted timing of one run, in seconds later than its design.

    Attributes
    ----------
    delays : (elements,) the ``shift``, or a region's own delay
    responds : whether any response was clear enough to show its timing
    rival : another shift that fits alike, if there is one
    in_doubt : whether the data speak against the stated timing in a way that no shift settles
    """

    delays: np.ndarray
    shift: float = 0.0
    responds: bool = False
    rival: float | None = None
    in_doubt: bool = False


def fit_timing(series: np.ndarray, design: RunDesign, domain: Domain) -> Timing:
    """Fit the timing of (kept volumes, elements) series, if the design has ``responses``."""
    if not design.responses:
        return Timing(np.zeros(domain.size))
    points = positions(domain)
    profiles = response_profiles(series, design, points)
    if not profiles.responds.any():
        return Timing(np.zeros(domain.size))
    found = profiles.responding()
    shift, rival, in_doubt = _run_shift(found)
    delays = _local_delays(found, shift, points)
    local = np.flatnonzero(delays != shift)
    delays[local[_refuted(profiles, shift, points[local], delays[local])]] = shift
    return Timing(delays, shift, True, rival, in_doubt)


def _run_shift(found: Profiles) -> tuple[float, float | None, bool]:
    """Give the shift, its rival, and whether it is in doubt."""
    evidence, suits = found.evidence, _alike(found.evidence)
    total, upward = evidence.sum(axis=0), np.sum(evidence * found.rises, axis=0)
    expected = _peaks(total) & (np.abs(SHIFTS) <= USUAL_SECONDS)
    # Conditions that the design leaves out can be stronger than its own, at other times.
    expected &= suits.mean(axis=0) >= _MIN_SHARE
    best = _peaks(total) & _alike(total)
    usable = best & (np.abs(SHIFTS) <= 2 * _LATEST)
    if not (expected | usable).any():
        return 0.0, SHIFTS[total.argmax()].item(), True
    chosen = _argmax(total, expected) if expected.any() else _argmax(upward, usable)
    is_clear = total[chosen] - total[SHIFTS == 0].item() > found.clear
    shift = SHIFTS[chosen].item() if is_clear else 0.0
    rivals = best & (np.abs(SHIFTS - SHIFTS[chosen]) > 2 * USUAL_SECONDS)
    # A timing that suits other places is no rival, but their own delay.
    rivals &= np.mean(suits & suits[:, [chosen]], axis=0) >= _MIN_SHARE
    # The run's first and last blocks tell a timing from its aliases, and so does the sign.
    better = rivals & (total >= total[chosen]) & (_ALIKE * upward > upward[chosen])
    if not (rivals := better if better.any() else rivals & usable).any():
        return shift, None, abs(shift) >= _LATEST
    if abs(shift) >= _LATEST:  # so far off, the wrong one of the two would exchange conditions
        return 0.0, shift, True
    return shift, SHIFTS[_argmax(upward, rivals)].item(), bool(better.any() or not expected.any())


def _local_delays(found: Profiles, shift: float, points: np.ndarray) -> np.ndarray:
    """Give each element the timing of the responses around it, if the run's fits them badly."""
    tree = KDTree(found.places)
    around = tree.query(found.places, _NEIGHBOURS, distance_upper_bound=_REACH_MM)[1]
    # A neighbour that is out of reach has the index of the row that is added here.
    total, upward = (
        np.pad(each, ((0, 1), (0, 0)))[around].sum(axis=1)
        for each in (found.evidence, found.evidence * found.rises)
    )
    # What comes much earlier than a response can is an artefact, such as motion with the task.
    possible = (min(shift, 0) - USUAL_SECONDS <= SHIFTS) & (max(shift, 0) + _LATEST >= SHIFTS)
    best = _peaks(total) & _alike(total) & possible
    expected = best & (np.abs(SHIFTS - shift) <= USUAL_SECONDS)
    chosen = np.where(expected.any(axis=1), _argmax(total, expected), _argmax(upward, best))
    own, of_run = total[np.arange(len(total)), chosen], total[:, shift == SHIFTS][:, 0]
    differs = best.any(axis=1) & (own - of_run > found.clear) & (of_run < _ALIKE * own)
    if not differs.any():
        return np.full(len(points), shift)
    delays = np.append(np.where(differs, SHIFTS[chosen], shift), shift)
    return delays[tree.query(points, distance_upper_bound=_REACH_MM)[1]]


def _refuted(
    profiles: Profiles, shift: float, points: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Mark the points whose surroundings clearly fit the run's shift better than their delay.

    Weak responses count here, or one late vein would reverse the sign of the cortex around it.
    """
    around = KDTree(profiles.places).query(points, _NEIGHBOURS, distance_upper_bound=_REACH_MM)[1]
    losses = np.pad(profiles.evidence[:, shift == SHIFTS] - profiles.evidence, ((0, 1), (0, 0)))
    return losses[around, np.searchsorted(SHIFTS, delays)[:, None]].sum(axis=1) > profiles.clear


def _peaks(profiles: np.ndarray) -> np.ndarray:
    """Mark the local maxima of (..., shifts) evidence."""
    rising = np.diff(profiles, prepend=np.inf, append=np.inf) > 0  # the ends are no peaks
    return rising[..., :-1] & ~rising[..., 1:]


def _alike(profiles: np.ndarray) -> np.ndarray:
    return profiles >= _ALIKE * profiles.max(axis=-1, keepdims=True)


def _argmax(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.where(among, values, -np.inf).argmax(axis=-1)
