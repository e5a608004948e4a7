"""The order of sessions, which gives the sign of every change."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from itertools import combinations, permutations

from bids_spatial.dataset.group.participants import Records, Visit
from bids_spatial.entities import natural_key
from bids_spatial.errors import BadDataError, warn

_OF = r"(?:op|operative|surgery|test|treat|treatment|tx|training|intervention|drug|scan)?"
_STAGES = (
    r"screening|screen|sc",
    rf"baseline|base|bl|bsl|pre{_OF}|before|initial|first|test",
    rf"mid{_OF}|during|second",
    rf"post{_OF}|after|retest|third",
    r"followup|fu",
    r"final|last|end",
)
_BASELINE, _FOLLOW_UP, _FINAL = 1, 4, 5
_DATES = ("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y")
_DAYS = {
    **dict.fromkeys(("min", "minute"), 1 / 1440),
    **dict.fromkeys(("h", "hr", "hour"), 1 / 24),
    **dict.fromkeys(("d", "day"), 1.0),
    **dict.fromkeys(("w", "wk", "week"), 7.0),
    **dict.fromkeys(("m", "mo", "mon", "month"), 30.4),
    **dict.fromkeys(("y", "yr", "year"), 365.0),
}


def order_sessions(
    visits: Collection[Visit], records: Records, given: Sequence[str]
) -> tuple[tuple[str, ...], str]:
    """Put the sessions in order, and say what the order rests on."""
    labels = sorted({session for _, session in visits}, key=natural_key)
    if len(labels) == 1:
        return tuple(labels), "a single session"
    if given:
        if unplaced := [label for label in labels if label not in given]:
            raise BadDataError(
                f"--session-order lacks {', '.join(unplaced)}. List all of {', '.join(labels)}, "
                "or choose sessions with --session-label."
            )
        return tuple(label for label in given if label in labels), "--session-order"
    if order := _by_time(labels, visits, records):
        if _by_name(labels) not in (None, order):
            warn(
                f"acq_time puts the sessions in the order {', '.join(order)}, against their "
                "names. If the times are wrong, give --session-order."
            )
        return order, "acq_time in sessions.tsv"
    if order := _by_name(labels):
        return order, "their names"
    raise BadDataError(
        f"The order of the sessions {', '.join(labels)} cannot be told from their names or from "
        "acq_time in sessions.tsv. Give it with --session-order, from first to last."
    )


def _by_time(
    labels: list[str], visits: Collection[Visit], records: Records
) -> tuple[str, ...] | None:
    times: dict[str, dict[str, datetime]] = defaultdict(dict)
    for subject, session in sorted(visits):
        if time := acquisition_time(records, (subject, session)):
            times[subject][session] = time
    earlier = {
        (first, second): subject
        for subject, own in times.items()
        for first, second in permutations(own, 2)
        if own[first] < own[second]
    }
    for (first, second), subject in earlier.items():
        if (second, first) in earlier:
            warn(
                f"By acq_time, sub-{subject} had {first} before {second}, and "
                f"sub-{earlier[second, first]} the reverse, so times do not order the sessions."
            )
            return None
    order: list[str] = []
    while waiting := [label for label in labels if label not in order]:
        ready = [b for b in waiting if not any((a, b) in earlier for a in waiting)]
        if len(ready) != 1:
            _refuse_contradiction(labels, earlier)
            return None
        order += ready
    return tuple(order)


def _refuse_contradiction(labels: list[str], earlier: Collection[tuple[str, str]]) -> None:
    """Where times give only part of the order, refuse names that contradict that part."""
    for first, second in combinations(_by_name(labels) or (), 2):
        if (second, first) in earlier:
            raise BadDataError(
                f"By acq_time the session {second} precedes {first}, against their names, and "
                "other times are missing. Give the order with --session-order."
            )


def acquisition_time(records: Records, visit: Visit) -> datetime | None:
    """Give a visit's ``acq_time``, if it has one."""
    cells = [cell for cell in records.rows.get(visit, ()) if "acq_time" in cell[0]]
    table, row = cells[0] if cells else (None, 0)
    text = table.text("acq_time")[row] if table else None
    if table is None or text is None:
        return None
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise BadDataError(
            f"{table.where(row)}: the acq_time {text!r} is not a date such as "
            "2020-01-31T14:05:00. Write it so, or give --session-order."
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _by_name(labels: list[str]) -> tuple[str, ...] | None:
    """Order naturally sorted labels by what they say, or return None if that is a guess."""
    readings = _series_readings(labels) or [_by_stage(labels, days) for days in _units(labels)]
    return readings[0] if len(set(readings)) == 1 else None


def _series_readings(labels: list[str]) -> list[tuple[str, ...] | None]:
    """Give every plausible order of labels that differ only in numbers, or in a last letter."""
    stem, *others = {re.sub(r"[0-9]+", "#", label) for label in labels}
    if others or "#" not in stem:
        lettered = all(re.search(r"^[a-z]$|(^|[a-z])[A-Z]$", label) for label in labels)
        return [tuple(labels)] if lettered and len({x[:-1] for x in labels}) == 1 else []
    if re.search(r"#p#|minus|(pre|before)(#[a-z]|(h|d|w|m|y)[a-z]*#)|#[a-z]+(pre|before)$", stem):
        return [None]  # decimals, or a time that counts down
    digits = {label: re.sub(r"[^0-9]", "", label) for label in labels}
    dated = [{x: _date(text, form) for x, text in digits.items()} for form in _DATES]
    orders = [sorted(labels, key=dates.__getitem__) for dates in dated if all(dates.values())]
    return [tuple(order) for order in orders or [labels]]


def _date(digits: str, form: str) -> int:
    """Give the number of the day, or 0 if the digits are no recent date of that form."""
    try:
        day = datetime.strptime(digits, form)
    except ValueError:
        return 0
    return day.toordinal() if day.strftime(form) == digits and 1950 < day.year < 2100 else 0


def _units(labels: list[str]) -> list[Mapping[str, float]]:
    """Give the length of each unit. Beside hours or days alone, m may as well be minutes."""
    others = {unit for _, unit in map(_duration, labels)} - {"m"}
    longest = max((_DAYS.get(unit, 0) for unit in others), default=0)
    return [_DAYS, {**_DAYS, "m": _DAYS["min"]}] if 0 < longest <= 1 else [_DAYS]


def _by_stage(labels: list[str], units: Mapping[str, float]) -> tuple[str, ...] | None:
    places = {label: place for label in labels if (place := _stage(label))}
    numbers = [number for _, number in sorted(places.values()) if number]
    if numbers != sorted(numbers):  # pre1 pre2 post1: two baselines, or a second period?
        return None
    rest = [label for label in labels if label not in places]
    stages = {stage for stage, _ in places.values()} - {_FINAL}
    days = [count * units.get(unit, math.nan) for count, unit in map(_duration, rest)]
    if rest and not any(map(math.isnan, days)):
        # Months and years follow a treatment's end; days and weeks may fall within it.
        last = _FOLLOW_UP - 1 if min(days) > 30 else _BASELINE
        places |= {label: (_FOLLOW_UP, day) for label, day in zip(rest, days, strict=True)}
    elif rest and set(_series_readings(rest)) == {tuple(rest)}:
        last = _BASELINE
        places |= {label: (_FOLLOW_UP, index) for index, label in enumerate(rest)}
    else:
        last = _FOLLOW_UP
    if len(set(places.values())) < len(labels) or max(stages, default=0) > last:
        return None
    return tuple(sorted(labels, key=places.__getitem__))


def _stage(label: str) -> tuple[int, float] | None:
    for stage, words in enumerate(_STAGES):
        if match := re.fullmatch(rf"(?:{words})([0-9]*)", label.lower()):
            return stage, int(match[1] or 0)
    return None


def _duration(label: str) -> tuple[int, str]:
    match = re.fullmatch(r"(?:followup|fu)?([a-z]*?)s?([0-9]+)([a-z]*?)s?", label.lower())
    return (int(match[2]), match[1] + match[3]) if match else (0, "")
