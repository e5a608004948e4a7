"""BIDS entities as they stand in file names: short keys, text values."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

Entities = Mapping[str, str]
"""Such as ``{"sub": "01", "task": "motor"}``. Two keys stand in no name.

``datatype`` names the folder, if any. ``format`` is ``cifti`` or ``gifti`` for data on a surface.
"""

_LEADING = (
    "sub", "ses", "task", "acq", "ce", "trc", "rec", "dir", "run", "echo", "part", "hemi",
    "space", "cohort", "res", "den",
)  # fmt: skip
_TRAILING = ("contrast", "group", "test", "stat", "desc")
_UNNAMED = ("datatype", "format")


def parse_name(name: str) -> tuple[dict[str, str], str, str]:
    """Split a file name into its entities, suffix and extension."""
    stem, dot, extension = name.partition(".")
    *pairs, suffix = stem.split("_")
    entities = dict(pair.split("-", 1) for pair in pairs if "-" in pair)
    return entities, suffix, dot + extension


def surface_format(name: str) -> str | None:
    """Tell ``cifti`` and ``gifti`` by a file's name; None for any other file."""
    if re.search(r"\.[dp](tseries|scalar|label|conn)\.nii$", name):
        return "cifti"
    return "gifti" if name.endswith(".gii") else None


def format_entities(entities: Entities) -> str:
    """Join entities in BIDS order; unknown keys go before ``contrast``, as they were given."""
    unknown = [key for key in entities if key not in (*_LEADING, *_TRAILING, *_UNNAMED)]
    keys = [key for key in (*_LEADING, *unknown, *_TRAILING) if key in entities]
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def without(entities: Entities, *keys: str) -> dict[str, str]:
    """Copy the entities, leaving out ``keys``."""
    return {key: value for key, value in entities.items() if key not in keys}


def as_label(text: str) -> str:
    """Make a file label of free text: ``go left`` gives ``goLeft``. It may come out empty."""
    unaccented = "".join(
        char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char)
    )
    words = re.findall(r"[A-Za-z0-9]+", unaccented)
    return "".join(words[:1] + [word[0].upper() + word[1:] for word in words[1:]])


def distinct_labels(names: Sequence[str]) -> list[str]:
    """Label things by name, or else by number if their names would give the same files."""
    labels = [as_label(name) for name in names]
    if "" in labels or len({label.casefold() for label in labels}) < len(labels):
        return [str(position + 1) for position in range(len(labels))]
    return labels


def to_label(text: str, key: str) -> str:
    """Read the label of an entity, with or without its key. A valid label stays as it is."""
    text = re.sub(f"(?i)^{key}-", "", text)
    return text if re.fullmatch(r"[A-Za-z0-9+]+", text) else as_label(text)


def natural_key(label: str) -> tuple[tuple[int, str], ...]:
    """Sort key that puts ``m6`` before ``m12``."""
    parts = re.findall(r"[0-9]+|[^0-9]+", label)
    return tuple((int(part), part) if part[0] in "0123456789" else (-1, part) for part in parts)


def some(names: Iterable[str], limit: int = 8) -> str:
    """List the first few distinct names in natural order, and count the rest."""
    listed = sorted(set(names), key=natural_key)
    rest = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + rest


def column_name(word: str) -> str:
    """Take off the ``C()`` that marks a column as categorical, as in ``C(site)``."""
    return re.sub(r"^C\(\s*(.*?)\s*\)$", r"\1", word)
