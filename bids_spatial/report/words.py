"""Numbers, lists and entities as they stand in a sentence."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_spatial.entities import Entities, parse_name, without

_P_COLUMN = re.compile(r"(\w+_)?[pq](_\w+)?")
_ENTITY_NAMES = {
    "ses": "session", "trc": "tracer", "acq": "acquisition", "rec": "reconstruction",
    "dir": "direction", "res": "resolution",
}  # fmt: skip


def number(value: float | None) -> str:
    """Give three significant digits, and whole numbers in full."""
    if value is None or math.isnan(value):
        return "n/a"
    if 100 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value else "0"


def column_of_numbers(column: pd.Series) -> list[str]:
    """Spell a table's column with one number of decimals, or a column of p values in short."""
    values = column.to_numpy(float, na_value=np.nan)
    if _P_COLUMN.fullmatch(str(column.name)):
        return ["<1e-99" if p < 1e-99 else "n/a" if np.isnan(p) else f"{p:.3g}" for p in values]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = 2 - math.floor(math.log10(np.median(sizes))) if sizes.size else 0
    if decimals > 5:
        return [number(value) for value in values]
    decimals = min(decimals, 4 - math.floor(math.log10(sizes.max(initial=1e-9))))
    enough = (n for n in range(decimals) if (np.abs(sizes.round(n) / sizes - 1) < 1e-9).all())
    decimals = next(enough, max(decimals, 0))
    return ["n/a" if np.isnan(value) else f"{value:z,.{decimals}f}" for value in values]


def percent(share: float | None) -> str:
    """Give a share as a percentage, which reads 0 or 100 only if it is."""
    if share is None or math.isnan(share):
        return "n/a"
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{100 * share:.1f}".removesuffix(".0") + "%"


def p_value(p: float | None) -> str:
    """Give ``p = 0.012``, or a bound where it is tiny."""
    return "p < 0.0001" if p is not None and p < 1e-4 else f"p = {number(p)}"


def count(amount: int, noun: str) -> str:
    """Give ``no voxel``, ``1 voxel`` or ``1,200 voxels``."""
    return f"{amount:,} {noun}{'s' if amount > 1 else ''}" if amount else f"no {noun}"


def listing(items: Iterable[object], most: int = 12) -> str:
    """Give ``a, b and c``, counting those beyond ``most``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def sentence(text: str) -> str:
    """Begin with a capital and end with a stop."""
    return text[:1].upper() + text[1:].rstrip(".") + "."


def place(row: Mapping[str, float]) -> str:
    """Give the ``x``, ``y`` and ``z`` of a table's row."""
    return f"({', '.join(str(round(row[axis])) for axis in 'xyz')}) mm"


def for_elements(text: str, elements: str | None) -> str:
    """Put ``vertices`` or ``grayordinates`` in place of voxels, in text about a surface."""
    if elements is None:
        return text
    forms = ("vertex", "vertices") if elements == "vertices" else ("grayordinate", elements)

    def change(found: re.Match[str]) -> str:
        word = forms[bool(found[2])]
        return word.capitalize() if found[1] == "V" else word

    return re.sub(r"(?<!ubcortical )(?<![\w-])([Vv])oxel(s?)\b", change, text)


def formula(weights: Mapping[str, float]) -> str:
    """Spell a contrast, as in ``face - 0.5 house``."""
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.4g} '}{name}"
        for name, weight in sorted(weights.items(), key=lambda item: item[1] < 0)
    ]
    return " ".join(terms).removeprefix("+ ")


def run_name(file_name: str) -> str:
    """Name a run by what sets it apart within its scan, as in ``AP 2``."""
    entities = parse_name(file_name)[0]
    return " ".join(entities[key] for key in ("dir", "run") if key in entities) or "1"


def name(entities: Entities, among: Sequence[Entities] = ()) -> str:
    """Name some data by what they show, and by what sets them apart from the others."""
    leading = [key for key in ("contrast", "task", "trc") if key in entities][:1]
    own = without(entities, "sub", "datatype", "format", *leading)
    keys = leading + [key for key in own if any(other.get(key) != own[key] for other in among)]
    text = ", ".join(f"{_ENTITY_NAMES.get(key, key)} {entities[key]}" for key in keys)
    text = text or ("PET" if entities.get("datatype") == "pet" else "maps")
    return text[0].upper() + text[1:]
