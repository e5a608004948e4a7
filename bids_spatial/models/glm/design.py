"""The design matrix of one run, from nilearn's regressors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import CubicSpline

from bids_spatial.errors import BadDataError, warn

_MIN_DOF = 3  # with fewer, t has no finite variance
_DEPENDENT = 1e-6
"""A column counts as a combination of others if they leave less than this of its length."""
_MAX_LOST_TO_DRIFT = 0.5  # of a regressor's variance; more doubles its estimate's variance
_RESPONSE_SECONDS = 32  # nilearn's responses end there
_OVERSAMPLING = 50  # nilearn's steps for each volume
_MIN_STEPS = 5  # rounding to whole steps would change a shorter event by over a fifth
_FINE_SECONDS = 0.5  # a response sampled this often can be read at any time in between
_MIN_SHOWN = 0.1  # of a column's length, to be left in the run after a shift

Hrf = str | tuple[int, ...] | None
"""A name such as ``spm+derivative``; the delays of an FIR, in volumes; or None for no response."""

Curve = tuple[np.ndarray, np.ndarray]
"""Seconds from the first volume, and a regressor's values at those times."""


class TooFewVolumesError(BadDataError):
    """A run has too few volumes for its design."""


@dataclass(frozen=True, eq=False)
class RunDesign:
    """A design of full rank.

    Attributes
    ----------
    matrix : (volumes, columns), for every volume of the run
    names : of the columns
    keep : (volumes,) bool, the rows that are fitted
    energy : for each column of the task, the sum of squares that it would have about its mean if
        the run showed every response to its end
    delays : for each condition with a finite impulse response, the names of its columns
    responses : for each column that may be `shifted`, its course between the volumes too
    repetition_time : in seconds, if there are responses
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    keep: np.ndarray
    energy: Mapping[str, float] = field(default_factory=dict)
    delays: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    responses: Mapping[str, Curve] = field(default_factory=dict)
    repetition_time: float = np.nan

    def with_responses(self, names: Iterable[str], repetition_time: float) -> "RunDesign":
        """Let some columns be `shifted`, where they are known only at the kept volumes."""
        times, kept = repetition_time * np.flatnonzero(self.keep), self.matrix[self.keep]
        fine = np.union1d(times, np.arange(times[0], times[-1], _FINE_SECONDS))
        curves = {
            name: (fine, CubicSpline(times, kept[:, self.names.index(name)])(fine))
            for name in names
        }
        return replace(self, responses=curves, repetition_time=repetition_time)

    def shifted(self, seconds: float) -> "RunDesign":
        """Give the design of responses that come so many seconds later.

        A column stays in place if the shift would take it out of the run.
        """
        if not seconds:
            return self
        matrix, times = self.matrix.copy(), self.repetition_time * np.arange(len(self.matrix))
        for name, curve in self.responses.items():
            column, moved = matrix[:, self.names.index(name)], np.interp(times - seconds, *curve)
            if np.linalg.norm(moved[self.keep]) > _MIN_SHOWN * np.linalg.norm(column[self.keep]):
                column[:] = moved
        return replace(self, matrix=matrix)

    def vector(self, weights: Mapping[str, float]) -> np.ndarray | None:
        """Give a contrast as (columns,) weights, or None if it needs a column that is absent.

        A condition with delays stands for their sum, the area under its response.
        """
        vector = np.zeros(len(self.names))
        for name, weight in weights.items():
            for column in self.delays.get(name, (name,)):
                if column not in self.names:
                    return None
                vector[self.names.index(column)] += weight
        return vector

    def expand(self, rows: Iterable[Mapping[str, float]]) -> list[Mapping[str, float]]:
        """Repeat for each delay the rows of an F contrast that name conditions with delays."""
        expanded: list[Mapping[str, float]] = []
        for row in rows:
            columns = [self.delays.get(name, (name,)) for name in row]
            if len(set(map(len, columns))) > 1:
                columns = [(name,) for name in row]
            expanded += [
                dict(zip(own, row.values(), strict=True)) for own in zip(*columns, strict=True)
            ]
        return expanded

    def rows(self, rows: Iterable[Mapping[str, float]]) -> np.ndarray | None:
        """Give an F contrast as (rows, columns) weights, less any redundant row."""
        vectors = [self.vector(row) for row in self.expand(rows)]
        if any(vector is None for vector in vectors):
            return None
        return independent_rows(np.array(vectors).reshape(-1, len(self.names)))

    def without_volumes(self, lost: np.ndarray) -> "RunDesign":
        """Leave out the (volumes,) bool ``lost``, and any confound that only they had."""
        keep, columns = self.keep & ~lost, dict(zip(self.names, self.matrix.T, strict=True))
        order = sorted(self.names, key=lambda name: (name in self.energy, name != "constant"))
        used = _independent({name: columns[name] for name in order}, keep)
        _check_length(keep, len(used))
        for name in sorted(self.energy.keys() - used):
            raise BadDataError(f"the other volumes cannot estimate {name!r}")
        chosen = np.isin(self.names, list(used))
        names = tuple(name for name in self.names if name in used)
        curves = {name: curve for name, curve in self.responses.items() if name in used}
        matrix = self.matrix[:, chosen]
        return replace(self, matrix=matrix, names=names, keep=keep, responses=curves)


def build_design(
    frame_times: np.ndarray,
    predictors: Mapping[str, np.ndarray],
    confounds: Mapping[str, np.ndarray],
    keep: np.ndarray,
    *,
    hrf: str | Mapping[str, Hrf],
    high_pass: float,
) -> RunDesign:
    """Convolve the predictors, and add confounds, cosines and a constant.

    Confounds that repeat others are dropped with a warning, and so are predictors that no kept
    volume shows. A predictor that the other columns explain wholly is refused.

    Parameters
    ----------
    frame_times : (volumes,) seconds, evenly spaced
    predictors : for each name, (3, events) onsets, durations and amplitudes
    confounds : (volumes,) regressors by name
    keep : (volumes,) bool
    hrf : such as ``spm+derivative``; or an `Hrf` for each predictor
    high_pass : in Hz; 0 for no cosines
    """
    if high_pass * (frame_times[1] - frame_times[0]) >= 0.5:
        raise BadDataError(
            f"a high-pass cutoff of {high_pass:g} Hz removes every frequency. Give it in Hz, "
            "such as 0.0078 for 128 s"
        )
    if len(predictors) + _MIN_DOF > len(frame_times):
        raise BadDataError(
            f"{len(predictors):,} conditions are too many for {len(frame_times)} volumes. Check "
            "that --condition-column names the kinds of trial, and not single trials or stimuli"
        )
    frame_times, predictors = _from_first_volume(frame_times, predictors)
    # nilearn takes seconds to import, and workers are handed finished designs.
    from nilearn.glm.first_level import make_first_level_design_matrix

    drift = make_first_level_design_matrix(
        frame_times, drift_model="cosine" if high_pass else None, high_pass=high_pass
    )
    slow = {name: drift[name].to_numpy() for name in drift.columns}
    task: list[tuple[str, np.ndarray]] = []
    energy, delays = dict[str, float](), dict[str, tuple[str, ...]]()
    step, responses = frame_times[1] - frame_times[0], dict[str, Curve]()
    longer = np.append(frame_times, frame_times[-1] + np.arange(step, _RESPONSE_SECONDS, step))
    for name, events in predictors.items():
        own = hrf if isinstance(hrf, str) else hrf[name]
        task += _convolve(name, events, own, frame_times)
        whole = dict(_convolve(name, events, own, longer))
        energy |= {key: float(column.var() * column.size) for key, column in whole.items()}
        delays |= {name: tuple(whole)} if isinstance(own, tuple) else {}
        responses |= _responses(name, events, own, frame_times) if isinstance(own, str) else {}
    columns = [*task, *confounds.items(), *slow.items()]
    names = [name for name, _ in columns]
    for name in (name for name in names if names.count(name) > 1):
        raise BadDataError(f"two columns of the design are called {name!r}. Rename the condition")
    _check_length(keep, sum(column[keep].any() for _, column in columns))
    shown = {name: column for name, column in task if np.linalg.norm(column[keep]) > 1e-12}
    # The task's columns come last, so that any fault is laid on them.
    used = _independent({**dict(reversed(slow.items())), **confounds, **shown}, keep)
    for name, column in (pair for pair in columns if pair[0] not in used):
        if name in shown:
            raise BadDataError(
                f"the design is rank-deficient: {name!r} is a combination of other columns. "
                "Leave it, or what it repeats, out of the model"
            )
        if name in energy:
            warn(f"{name!r} is zero in every volume that is used, so is left out of the design")
        elif name in confounds and column[keep].any():
            warn(f"the confound {name} repeats other columns, so is left out of the design")
    _check_drift({name: column[keep] for name, column in shown.items()}, slow, keep)
    matrix = np.column_stack([column for name, column in columns if name in used])
    kept = tuple(name for name in names if name in used)
    energy = {name: energy[name] for name in shown}
    responses = {name: curve for name, curve in responses.items() if name in shown}
    return RunDesign(matrix, kept, keep, energy, delays, responses, step)


def _from_first_volume(
    frame_times: np.ndarray, predictors: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
    """Start the clock at 0. nilearn's fine grid, and with it each regressor, depends on that."""
    if not (start := frame_times[0]):
        return frame_times, predictors
    step = np.round(frame_times[1] - start, 9)
    moved = {
        name: np.vstack([np.round(events[0] - start, 9), events[1:]])
        for name, events in predictors.items()
    }
    return step * np.arange(len(frame_times)), moved


def _responses(
    name: str, events: np.ndarray, hrf: str, frame_times: np.ndarray
) -> dict[str, Curve]:
    """Give a predictor's columns as curves, which reach beyond both ends of the run."""
    step = frame_times[1] - frame_times[0]
    steps = max(int(_OVERSAMPLING * min(_FINE_SECONDS / step, 1)), 1)
    end = step * len(frame_times) + _RESPONSE_SECONDS
    times = np.arange(-_RESPONSE_SECONDS, end, steps * step / _OVERSAMPLING)
    columns = _convolve(name, events, hrf, frame_times[0] + times, steps)
    return {key: (times, column.astype(np.float32)) for key, column in columns}


def _convolve(
    name: str, events: np.ndarray, hrf: Hrf, frame_times: np.ndarray, steps: int = _OVERSAMPLING
) -> list[tuple[str, np.ndarray]]:
    if hrf is not None:
        events = _with_impulses(events, (frame_times[1] - frame_times[0]) / steps)
    earliest = min(-24.0, float(events[0].min() - frame_times[0]) - 1)
    from nilearn.glm.first_level import compute_regressor

    model, delays = (
        ("fir", hrf) if isinstance(hrf, tuple) else (hrf and hrf.replace("+", " + "), None)
    )
    matrix, names = compute_regressor(
        events, model, frame_times, name, steps, delays and list(delays), earliest
    )
    return list(zip(names, matrix.T, strict=True))


def _with_impulses(events: np.ndarray, step: float) -> np.ndarray:
    """Give brief events their true area, which nilearn would round to steps of its grid.

    As in SPM, an event without duration has the area of one that lasts a second.
    """
    onsets, durations, amplitudes = events
    area = np.where(durations == 0, 1, durations)
    impulses = [onsets + durations / 2, 0 * durations, amplitudes * area / step]
    return np.where(durations < _MIN_STEPS * step, impulses, events)


def _check_length(keep: np.ndarray, regressors: int) -> None:
    if keep.sum() < regressors + _MIN_DOF:
        raise TooFewVolumesError(
            f"{keep.sum()} usable volumes are too few for {regressors} regressors. "
            "Use fewer confounds, or scrub less"
        )


def independent_rows(weights: np.ndarray) -> np.ndarray:
    """Leave out each row of a contrast that the rows before it make redundant."""
    kept = weights[:0]
    for row in weights:
        if np.linalg.matrix_rank(more := np.vstack([kept, row])) > len(kept):
            kept = more
    return kept


def _independent(columns: Mapping[str, np.ndarray], keep: np.ndarray) -> set[str]:
    """Name the columns that are no combination of earlier ones."""
    basis = np.empty((np.count_nonzero(keep), 0))
    used = set()
    for name, column in columns.items():
        rest = column[keep] - basis @ (basis.T @ column[keep])
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column[keep]):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            used.add(name)
    return used


def _check_drift(
    task: Mapping[str, np.ndarray], slow: Mapping[str, np.ndarray], keep: np.ndarray
) -> None:
    basis = np.linalg.qr(np.column_stack(list(slow.values()))[keep])[0]
    for name, column in task.items():
        centred = column - column.mean()
        lost = np.sum((basis.T @ centred) ** 2) / np.sum(centred**2)
        if lost > _MAX_LOST_TO_DRIFT:
            warn(f"the drift model takes {lost:.0%} of {name!r}; a lower high-pass would spare it")
