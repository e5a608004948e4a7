"""The frames of PET scans, on one clock: seconds after the injection."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import read_header
from bids_spatial.entities import some
from bids_spatial.errors import BadDataError, warn
from bids_spatial.options.pet import PetOptions

Spans = tuple[tuple[float, float], ...]
"""Stretches of time, in order and apart."""

_ROUNDING = 1.0  # seconds by which frames may seem to overlap, or to leave a gap
_ALIKE = 0.95  # of a window: one minute in twenty, within which protocols are kept
_MIN_SHARED = 0.8  # of two scans' time; with less, they measure other parts of the uptake curve


@dataclass(frozen=True, eq=False)
class Frames:
    """What goes into a scan's map.

    Attributes
    ----------
    weights : for each run, the (frames,) seconds that count
    spans : the times that the map stands for; none if they are unknown
    """

    weights: tuple[np.ndarray, ...]
    spans: Spans


def choose_frames(runs: Sequence[SourceFile], options: PetOptions) -> Frames:
    """Check the sidecars of one scan's runs, and weigh each frame by its time in the window."""
    _check_units(runs)
    frames = _weigh_frames(runs, options)
    _check_decay(runs, sum(map(np.count_nonzero, frames.weights)), options)
    return frames


def _weigh_frames(runs: Sequence[SourceFile], options: PetOptions) -> Frames:
    known = [_frame_times(run) for run in runs]
    times, name = [each for each in known if each is not None], runs[0].path.name
    if len(times) < len(runs):
        if options.pet_window:
            raise BadDataError(
                f"{name} has no frame times, so --pet-window cannot apply to it. Put "
                "FrameTimesStart and FrameDuration in its sidecar, or leave the flag out."
            )
        if len(runs) > 1:
            warn(f"Not all runs of {name} have frame times, so they are weighted equally.")
        durations = [np.ones(1) if each is None else each[1] - each[0] for each in known]
        return Frames(tuple(each / each.sum() for each in durations), ())
    whole, window = np.hstack(times), options.pet_window
    used = [each.clip(window[0], window[1]) if window else each for each in times]
    if all(each.shape[1] == 1 for each in times):
        return _static_frames(name, times, used, window)
    spans = _merge(np.hstack(used))
    held = f"frames from {whole.min():g} to {whole.max():g} s after the injection"
    if not spans:
        raise BadDataError(
            f"{runs[0].path} has {held}, and none in --pet-window {window[0]:g} {window[1]:g}. "
            "Give the window in seconds after the injection."
        )
    if window and _length(spans) < _ALIKE * (window[1] - window[0]):
        warn(f"{name} has {held}, which fill only part of --pet-window.")
    return Frames(tuple(each[1] - each[0] for each in used), spans)


def _static_frames(
    name: str, times: Sequence[np.ndarray], used: Sequence[np.ndarray], window: Sequence[float]
) -> Frames:
    """A static scan cannot be cut. One that lies in the window is taken to stand for it."""
    inside = [
        bool(np.ptp(part) >= _ALIKE * np.ptp(own)) for own, part in zip(times, used, strict=True)
    ]
    if window and any(inside):
        weights = (np.ptp(own, axis=0) * fits for own, fits in zip(times, inside, strict=True))
        return Frames(tuple(weights), ((window[0], window[1]),))
    if window:
        raise BadDataError(
            f"{name} is a static scan of {_spell(_merge(np.hstack(times)))}, which cannot be cut "
            "to --pet-window. Give a window that holds it, or leave the scan out."
        )
    return Frames(tuple(np.ptp(own, axis=0) for own in times), _merge(np.hstack(times)))


def check_spans(scans: Mapping[str, Spans]) -> None:
    """Refuse scans, by name, that are to be compared but cover different times after injection."""
    known = {name: spans for name, spans in scans.items() if spans}
    if not known:
        return
    ordered = sorted(known.values(), key=lambda spans: float(np.mean(spans)))
    usual, shares = ordered[len(ordered) // 2], {}
    for name, spans in known.items():
        either = _length(_merge(np.transpose([*spans, *usual])))
        shares[name] = (_length(spans) + _length(usual) - either) / either
    if min(shares.values()) >= _ALIKE:
        return
    others = some(f"{name} ({_spell(known[name])})" for name, s in shares.items() if s < _ALIKE)
    fault = (
        f"PET scans cover different times after the injection: {_spell(usual)}, but not {others}."
    )
    first, last = max(own[0][0] for own in ordered), min(own[-1][1] for own in ordered)
    shared = f"--pet-window {first:g} {last:g}" if first < last else "a --pet-window that all share"
    remedy = (
        f"Uptake changes with time, so make the maps with {shared}, or leave scans out. To accept "
        "static scans as they are, give a window that holds them all."
    )
    if min(shares.values()) < _MIN_SHARED:
        raise BadDataError(f"{fault} {remedy}")
    warn(f"{fault} {remedy}")


def standard_units(units: Any) -> Any:
    """Spell a concentration as BIDS does: ``Bq/ml``, ``Bq/cc`` and ``BQML`` are ``Bq/mL``."""
    match = re.fullmatch(r"([kKM]?)(?i:bq\s*/?\s*(ml|cc|cm\^?3))", str(units).strip())
    return f"{match[1].replace('K', 'k')}Bq/mL" if match else units


def _check_units(runs: Sequence[SourceFile]) -> None:
    if len(units := {str(standard_units(run.metadata.get("Units"))) for run in runs}) > 1:
        raise BadDataError(
            f"The runs of {runs[0].path} have different Units ({some(units)}), so cannot be "
            "averaged. Convert them, or choose runs with --bids-filter-file."
        )


def _check_decay(runs: Sequence[SourceFile], frames: int, options: PetOptions) -> None:
    """Decay only scales a single frame, which a reference region undoes."""
    for run in runs:
        is_raw = str(run.metadata.get("ImageDecayCorrected")).lower() == "false"
        if is_raw and (frames > 1 or options.pet_reference is None):
            raise BadDataError(
                f"{run.path} has ImageDecayCorrected false, so late frames would count too little, "
                "and scans could not be compared. Correct it for decay, or use a single frame "
                "with --pet-reference."
            )


def _frame_times(image: SourceFile) -> np.ndarray | None:
    """Give (2, frames) starts and ends; None for a static scan that does not say."""
    frames = read_header(image.path).volumes
    starts, durations = (_seconds(image, key) for key in ("FrameTimesStart", "FrameDuration"))
    if frames == 1 and not (starts.size == durations.size > 0 and (durations > 0).all()):
        return None
    for key, values in (("FrameTimesStart", starts), ("FrameDuration", durations)):
        if frames > 1 and values.size != frames:
            raise BadDataError(
                f"{image.path} has {frames} frames, so its sidecar needs {key} as a list of "
                f"{frames} numbers of seconds. Copy it from the raw scan's JSON file."
            )
    if (durations <= 0).any():
        raise BadDataError(f"{image.path} has a FrameDuration that is not positive. Correct it.")
    times = np.array([starts, starts + durations])
    if frames == 1:  # perhaps the sum of the frames that its sidecar lists
        times = np.array([[times.min()], [times.max()]])
    ordered = times[:, np.argsort(times[0])]
    for early in np.flatnonzero(ordered[1, :-1] > ordered[0, 1:] + _ROUNDING)[:1]:
        raise BadDataError(
            f"{image.path} has frames that overlap: one lasts until {ordered[1, early]:g} s, and "
            f"the next starts at {ordered[0, early + 1]:g} s. Give FrameTimesStart and "
            "FrameDuration both in seconds, the latter as lengths and not as end times."
        )
    injection = _seconds(image, "InjectionStart")
    return times - (injection.min() if injection.size else 0)


def _seconds(image: SourceFile, key: str) -> np.ndarray:
    """Give a sidecar's number or list of them; nothing if it has anything else."""
    value = image.metadata.get(key)
    values = value if isinstance(value, list) else [value]
    valid = all(isinstance(each, int | float) and abs(each) < 1e9 for each in values)
    return np.array(values if valid else [], float)


def _merge(times: np.ndarray) -> Spans:
    """Join (2, frames) starts and ends."""
    spans: list[tuple[float, float]] = []
    for start, end in sorted(times[:, times[1] > times[0]].T.tolist()):
        if spans and start <= spans[-1][1] + _ROUNDING:
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        else:
            spans.append((start, end))
    return tuple(spans)


def _length(spans: Spans) -> float:
    return sum(end - start for start, end in spans)


def _spell(spans: Spans) -> str:
    return " and ".join(f"{start:g} to {end:g}" for start, end in spans) + " s"
