"""What a column of the subjects' data is: numbers, labels or dates, and whether it can be used.

Tables and the Python interface both ask here, so that the same values give the same model.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bids_spatial.entities import column_name, some
from bids_spatial.errors import BadDataError

Kind: TypeAlias = Literal["number", "label"]
Cell: TypeAlias = float | str | None
Where: TypeAlias = Callable[[int], str]
"""Names the place of a value, such as its file and line, from its position."""

NUMBER = re.compile(r"[+\-\u2212]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
NO_NUMBER = frozenset(("", "n/a", "na", "nan", "#n/a", "<na>", "none", "null"))
_NO_LABEL = frozenset(("", "n/a", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL"))

_OF_A_LABEL = (
    r"s?( ?(id|coded?|no|nr|num|number|index|idx|label|name|model|version|v|serial|used|cat))?"
)
_LABEL_NAME = re.compile(
    r"(site|scanner|cent(er|re|ro)|zentrum|standort|sitio|hosp(ital)?|institut(e|ion)|facility"
    r"|campus|location|city|country|batch|cohort|dataset|consortium|coil|machine|tomograph|camera"
    r"|manufacturer|vendor|operator|rater|examiner|experimenter|technician|assessor|clinician"
    r"|therapist|family|race|ethnic(ity)?|nationality|sex|gender|genotype|apoe|(sub)?group"
    rf"|stratum){_OF_A_LABEL}|id"
)
# These may as well end the name of a quantity, as in fluency_category or age_diagnosis.
_LABEL_IF_CODED = re.compile(
    r"(clinic|lab|loc|university|region|province|ward|study|project|protocol|sequence|device"
    r"|acq(uisition)?|magnet|platform|system|instrument|station|software|tracer|school|diag(nosis)?"
    rf"|dx|arm|(sub)?type|category|code|label|source|model|occupation){_OF_A_LABEL}"
)
_COMPOUND = re.compile(r"(scan|study|mri?|pet|test|imaging|acq)(?=site|cent|scanner)")
# These may as well name a score, such as the Edinburgh inventory's.
_LABEL_OR_SCORE = frozenset(("handedness", "hand", "condition", "treatment", "status"))
_QUANTITY_WORDS = frozenset(("n", "in", "at", "to", "from", "since", "per", "of", "count"))
_UNITS = frozenset(("age", "years", "yrs", "months", "weeks", "days", "hours", "dose", "score"))
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){1,2})([T ].*)?"
    rf"|(19|20)\d\d-?(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])|(19|20)\d\d-(0[1-9]|1[0-2])"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}",
    re.IGNORECASE,
)
_CODE = re.compile(
    r"-?(9{2,}[78]?(\.9+)?|9\.99+|([5-8])\3{2,})|-(77|88|10{3,})"
    r"|-?(3276[78]|65535|214748364[78]|10{9,}|.*e\+[0-9]+)"  # the limits of types of numbers
)
_EXACT = 1e-10  # a share of variance that is only rounding
_MAX_INFLATION = 100.0
"""A variance inflation factor that widens a standard error tenfold."""


@dataclass(frozen=True, eq=False)
class Column:
    """Values that passed the checks.

    Attributes
    ----------
    name : without any ``C()``
    values : floats with NaN, or else text with None, in the shape that was given
    reason : why a column that could be read otherwise is of this kind; else empty
    """

    name: str
    kind: Kind
    values: np.ndarray
    reason: str = ""

    def __str__(self) -> str:
        known = self.values[~pd.isna(self.values)]
        if self.kind == "label":
            text = f"{self.name} is categorical, with the levels {some(known)}"
        else:
            span = f", from {known.min():g} to {known.max():g}" if known.size else ""
            text = f"{self.name} is a number{span}"
        return f"{text} ({self.reason})" if self.reason else text


def read_column(
    name: str,
    given: Any,
    kind: Kind | None = None,
    *,
    sidecar: Mapping[str, Any] | None = None,
    where: Where | None = None,
) -> Column:
    """Decide what a column holds, and refuse dates, missing-value codes and slips in labels.

    Parameters
    ----------
    name : ``C(name)`` makes the column categorical
    given : numbers or text of any shape, or a pandas column
    kind : what it must be, such as labels for groups and numbers for times
    sidecar : its description in a BIDS sidecar
    """
    bare, sidecar = column_name(name), sidecar or {}
    array = np.array(given, dtype=None if isinstance(given, np.ndarray) else object)
    cells = [_cell(value) for value in array.flat]
    place = where or (lambda at: f"{bare}{list(map(int, np.unravel_index(at, array.shape)))}")
    if bare != name or isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
        kind = kind or "label"
    if kind != "label":
        _refuse_dates(bare, cells, place)
    kind, reason = (kind, "") if kind else _kind(bare, cells, sidecar)
    if kind == "label":
        labels = _labels(cells)
        refuse_twins(bare, labels, place)
        _refuse_codes(bare, labels, sidecar, place)
        return Column(bare, kind, np.array(labels, dtype=object).reshape(array.shape), reason)
    numbers = [_number(bare, cell, place, at) for at, cell in enumerate(cells)]
    _refuse_codes(bare, numbers, sidecar, place)
    return Column(bare, kind, np.array(numbers, dtype=float).reshape(array.shape), reason)


def refuse_twins(
    name: str,
    labels: Sequence[str | None],
    where: Where,
    is_meant: Callable[[str], bool] = lambda _: False,
) -> None:
    """Refuse labels that differ only in case, spacing or a full stop, unless both are meant."""
    first: dict[str, tuple[int, str]] = {}
    for at, label in ((at, label) for at, label in enumerate(labels) if label):
        seen, twin = first.setdefault(_spelling(label), (at, label))
        if twin != label and not (is_meant(twin) and is_meant(label)):
            raise BadDataError(
                f"{where(at)}: {name} is {label!r}, but it is {twin!r} in {where(seen)}. "
                "If they are the same, spell them alike; if not, give them distinct names."
            )


def refuse_collinear(columns: Mapping[str, np.ndarray]) -> None:
    """Refuse a column that the others determine, exactly or so nearly that no slope is reliable.

    Each is (rows,) numbers or labels, or (rows, k) regressors, with nothing missing. Columns
    that are constant are passed over. A power or a product beside its bases is meant, and is
    allowed.
    """
    bases: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        basis = _basis(values)
        if not basis.size:
            continue
        share = _unexplained(basis, bases.values())
        if share < _EXACT or (share < 1 / _MAX_INFLATION and not _is_term(basis, bases.values())):
            for other in list(bases):
                rest = {key: each for key, each in bases.items() if key != other}
                if _unexplained(basis, rest.values()) < 1 / _MAX_INFLATION:
                    bases = rest
            share = _unexplained(basis, bases.values())
            how = (
                f"The design is rank-deficient: the column {name} follows from {', '.join(bases)}"
                if share < _EXACT
                else f"The column {name} nearly follows from {', '.join(bases)} (variance "
                f"inflation factor {1 / share:,.0f}), so their effects cannot be told apart"
            )
            raise BadDataError(f"{how}. Leave one of them out.")
        bases[name] = basis


def as_float(text: str) -> float:
    """Read text that matches `NUMBER`."""
    return float(text.replace(",", ".").replace("\u2212", "-"))


def _cell(value: Any) -> Cell:
    if isinstance(value, str | bytes):
        return (value.decode() if isinstance(value, bytes) else str(value)).strip()
    if pd.isna(value):
        return None
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value).isoformat()
    if isinstance(value, np.timedelta64 | pd.Timedelta):
        return pd.Timedelta(value) / pd.Timedelta(days=1)
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value)


def _text(cell: float | str) -> str:
    """Spell 1.0 as 1, since pandas makes floats of the codes in a column that has a gap."""
    return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", str(cell))


def _value(cell: Cell) -> float:
    """Give the number that a cell holds, or else NaN."""
    if isinstance(cell, str) and NUMBER.fullmatch(cell):
        return as_float(cell)
    return cell if isinstance(cell, float) else np.nan


def _known(cells: Iterable[Cell]) -> list[float | str]:
    return [cell for cell in cells if cell is not None and str(cell).lower() not in NO_NUMBER]


def _kind(name: str, cells: Sequence[Cell], sidecar: Mapping[str, Any]) -> tuple[Kind, str]:
    known, levels = _known(cells), sidecar.get("Levels")
    if isinstance(levels, dict) and {_text(cell) for cell in known} <= levels.keys():
        return "label", "its sidecar has Levels"
    if "Units" in sidecar:
        return "number", ""
    values = np.array([_value(cell) for cell in known])
    numbers = values[np.isfinite(values)]
    is_named = _names_a_label(name, numbers)
    # A few words among numbers are typing errors, which reading the numbers will name.
    if len(numbers) < len(known) / 2 or any(re.fullmatch("0[0-9]+", str(x)) for x in known):
        counted = {str(cell) for cell in known if re.match(r"\W*[0-9]", str(cell))}
        if not is_named and len(counted) > max(min(5, len(known) / 2), len(set(known)) / 2, 2):
            raise BadDataError(
                f"The column {name} has values such as {min(counted)[:60]!r}. If it is a quantity, "
                f"write plain numbers, without units or leading zeros; if not, ask for C({name})."
            )
        return "label", ""
    if not known:
        return "label" if len(set(_labels(cells)) - {None}) > 1 else "number", ""
    if (numbers % 1).any():
        return "number", ""
    if is_named:
        return "label", "by its name; if it is a quantity, rename it"
    few = 2 < len(set(numbers)) <= min(10, len(numbers) / 2)
    return "number", f"if these are codes of categories, write C({name})" if few else ""


def _names_a_label(name: str, numbers: np.ndarray) -> bool:
    """Judge by the last words: ``mri_site`` is a label, and ``site_distance`` is not."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r"[^\W\d_]+", _COMPOUND.sub("", spaced))
    if not words or _QUANTITY_WORDS & set(words[:-1]):
        return False
    is_small = bool(np.isin(numbers, range(10)).all())
    is_coded = len(set(numbers)) <= len(numbers) / 3 and not _UNITS & set(words)
    endings = words[-1], " ".join(words[-2:])
    return (
        any(map(_LABEL_NAME.fullmatch, endings))
        or ((is_small or is_coded) and any(map(_LABEL_IF_CODED.fullmatch, endings)))
        or (is_small and words[-1] in _LABEL_OR_SCORE)
    )


def _labels(cells: Sequence[Cell]) -> list[str | None]:
    """Among words, NA and None may be levels. Among numeric codes they are gaps."""
    known = _known(cells)
    is_coded = bool(known) and all(re.fullmatch("0|-?[1-9][0-9]*", _text(cell)) for cell in known)
    return [
        None
        if cell is None or cell in _NO_LABEL or (is_coded and str(cell).lower() in {"na", "null"})
        else _text(cell)
        for cell in cells
    ]


def _number(name: str, cell: Cell, where: Where, at: int) -> float:
    value = _value(cell)
    if _known([cell]) and not np.isfinite(value):
        raise BadDataError(
            f"{where(at)}: {str(cell)[:60]!r} in column {name} is not a finite number. "
            f"Write a plain number, or n/a. A covariate of categories is asked for as C({name})."
        )
    return value


def _spelling(label: str) -> str:
    """Fold case, spacing and stray marks. Signs stay, and so do the gaps between two numbers."""
    plain = unicodedata.normalize("NFKC", label).casefold().strip('"').rstrip(".,;") or label
    return re.sub(r"(?<!\d)[\s_]+|[\s_]+(?!\d)|(?<=[^\W\d])-(?=[^\W\d])", "", plain)


def _refuse_dates(name: str, cells: Sequence[Cell], where: Where) -> None:
    dated = [at for at, cell in enumerate(cells) if cell and _DATE.fullmatch(_text(cell))]
    if len(dated) > len(_known(cells)) / 2:
        raise BadDataError(
            f"{where(dated[0])}: the column {name} holds dates, such as "
            f"{_text(cells[dated[0]] or '')}. Give a number instead, such as the age or the days "
            "since the first scan."
        )


def _refuse_codes(
    name: str, cells: Sequence[Cell], sidecar: Mapping[str, Any], where: Where
) -> None:
    """Refuse a value that is written like a missing-value code, and lies far from all others."""
    values = np.array([_value(cell) for cell in cells])
    distinct = np.unique(values[np.isfinite(values)])
    is_rare_nine = (values == 9).sum() < len(values) / 4 and set(distinct) <= {0, 1, 2, 9}
    suspects = [
        value
        for value in distinct
        if _CODE.fullmatch(_text(value))
        or (value == 9 and is_rare_nine and len(distinct) == 3)
        or (value in range(-9, 0) and (distinct < 0).sum() <= 2 and len(distinct) > 2)
    ]
    others = np.setdiff1d(distinct, suspects)
    has_words = any(np.isnan(_value(cell)) for cell in _known(cells) if isinstance(cell, str))
    low, high = _value(_cell(sidecar.get("Minimum"))), _value(_cell(sidecar.get("Maximum")))
    for code in suspects:
        is_declared = code >= low if code < 0 else code <= high
        if not is_declared and (_stands_apart(code, others) if others.size else has_words):
            rest = f" The others lie from {others[0]:g} to {others[-1]:g}." if others.size else ""
            raise BadDataError(
                f"{where(int(np.argmax(values == code)))}: {_text(code)} in column {name} looks "
                f"like a code for a missing value.{rest} Write n/a instead (NaN in Python). If it "
                "is a true value, rescale the column, or give its Minimum and Maximum in the "
                "table's sidecar."
            )


def _stands_apart(code: float, others: np.ndarray) -> bool:
    low, high = others[0], others[-1]
    nearest = float(np.clip(code, low, high))
    gap = abs(code - nearest)
    if -10 < code < 0:  # as well a true change, a time before baseline, or one side of a contrast
        widest = np.diff(others).max(initial=0)
        is_measured = np.count_nonzero(others % 1) > 5  # such as reaction times in seconds
        is_far = (gap >= 5 or is_measured) and gap > 2 * widest
        return bool(low >= 0 and widest and (is_far or gap > max(widest, 15)))
    if code < 0 <= low:
        return True
    if len(others) == 1 and abs(code) < 999:
        return False
    return bool(gap > high - low and gap > 0.9 * min(abs(code), abs(nearest)))


def _basis(values: np.ndarray) -> np.ndarray:
    """Give orthonormal, centred (rows, k) regressors that span a column."""
    if values.dtype.kind not in "fiub":
        values = pd.get_dummies(values).to_numpy()
    values = values.reshape(len(values), -1).astype(float)
    varying = values[:, np.ptp(values, axis=0) > 0]
    centred = varying / np.abs(varying).max(axis=0)
    centred -= centred.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-8 * sizes.max(initial=0)]


def _unexplained(basis: np.ndarray, others: Iterable[np.ndarray]) -> float:
    """Give the least share of variance that the others leave, in any direction of ``basis``."""
    known = np.column_stack([np.ones(len(basis)), *others])
    rest = basis - known @ np.linalg.lstsq(known, basis)[0]
    return float(np.linalg.svd(rest, compute_uv=False).min() ** 2)


def _is_term(own: np.ndarray, earlier: Iterable[np.ndarray]) -> bool:
    """Whether a product of columns explains nearly all that a straight line leaves of another."""
    singles = [basis for basis in earlier if basis.shape[1] == 1]
    if own.shape[1] > 1 or len(own) < 8:
        return False
    fits = [(own, [x, y], [x * y]) for x, y in combinations(singles, 2)]
    for x, y in (pair for base in singles for pair in ((own, base), (base, own))):
        if len(np.unique(x.round(9))) > 5:  # a cubic passes through any few points
            fits.append((y, [x], [x**2, x**3]))
    return any(
        _unexplained(y, line + curve) < _unexplained(y, line) / 20 for y, line, curve in fits
    )
