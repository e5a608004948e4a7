"""Atlases on a surface: a dlabel file, or a pair of label.gii files."""

from collections.abc import Mapping, Sequence

import numpy as np

from bids_spatial.geometry.brainordinates import GIFTI, Brainordinates

_NO_REGION = ("???", "unknown", "medial_wall", "medial wall", "corpuscallosum")


def name_surface_labels(
    tables: Sequence[Mapping[int, str]],
    labels: np.ndarray,
    grid: Brainordinates,
    bilateral: bool = False,
) -> tuple[np.ndarray, dict[int, str]]:
    """Give (elements,) labels without the medial wall, and their names.

    The two files of a pair often use the same numbers. The right one's are then moved past the
    left one's, and names that both have get their side. But ``bilateral`` networks, which have
    one table for both sides, stay whole.
    """
    if grid.format != GIFTI or (bilateral and tables[0] == tables[1]):
        return _named(labels, tables[0])
    (left, left_names), (right, right_names) = (
        _named(labels[grid.part == side], tables[side]) for side in (0, 1)
    )
    shift = int(left.max(initial=0)) if np.intersect1d(left[left > 0], right).size else 0
    twins = set(left_names.values()) & set(right_names.values())
    names = {n: name + "_L" * (name in twins) for n, name in left_names.items()}
    names |= {n + shift: name + "_R" * (name in twins) for n, name in right_names.items()}
    return np.r_[left, right + shift * (right > 0)], names


def counted_from_one(
    labels: np.ndarray, tables: Sequence[Mapping[int, str]]
) -> tuple[np.ndarray, Sequence[Mapping[int, str]]]:
    """Where -1 marks no label, as in FreeSurfer, 0 may be a region. Then all numbers move up."""
    first = [table[0].lower() for table in tables if table.get(0)]
    if not (labels == -1).any() or all(name.endswith(_NO_REGION) for name in first):
        return labels, tables
    return labels + 1, [{n + 1: name for n, name in table.items() if n >= 0} for table in tables]


def blank_labels(table: Mapping[int, str]) -> list[int]:
    """List the numbers whose names, such as ``Medial_wall``, say that they are no region."""
    return [n for n, name in table.items() if name.lower().endswith(_NO_REGION)]


def _named(labels: np.ndarray, table: Mapping[int, str]) -> tuple[np.ndarray, dict[int, str]]:
    labels = np.where(np.isin(labels, blank_labels(table)), 0, labels)
    return labels, {n: table[n] for n in np.unique(labels).tolist() if n and table.get(n)}
