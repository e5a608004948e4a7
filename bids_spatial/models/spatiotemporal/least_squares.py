"""From columns and a contrast of them to the weights that estimate it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from bids_spatial.design.observations import Observations, check_size
from bids_spatial.errors import BadDataError
from bids_spatial.models.spatiotemporal.design import TOLERANCE, ContrastDesign, number_units
from bids_spatial.models.spatiotemporal.rows import Rows


class Block(NamedTuple):
    """The columns of one term.

    Attributes
    ----------
    tested : (levels, columns) its share of the contrast, if any
    drop : where it follows in part from earlier blocks, whether those ``columns`` are left out
        or the ``whole`` of it, since a part would pass for the whole. None if it must stay.
    """

    name: str
    columns: np.ndarray
    tested: np.ndarray | None
    drop: str | None = None


def independent(matrix: np.ndarray) -> np.ndarray:
    """Mark the columns that do not follow from those before them, in whatever units they come."""
    basis, kept = np.zeros(matrix.shape), np.zeros(matrix.shape[1], bool)
    for index, column in enumerate(matrix.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)  # once more, for the rounding of the first
        if (size := np.linalg.norm(rest)) > TOLERANCE * np.linalg.norm(column):
            basis[:, index], kept[index] = rest / size, True
    return kept


def fit_blocks(
    study: Observations,
    rows: Rows,
    blocks: Sequence[Block],
    cells: np.ndarray,
    *,
    welch: bool,
    centred: bool,
) -> tuple[ContrastDesign, list[str]]:
    """Give the design, and the names of the blocks in it. Those that must stay come first."""
    needed = [block for block in blocks if not block.drop]
    count = next(len(block.tested) for block in needed if block.tested is not None)
    whole = np.hstack([block.columns for block in needed])
    wanted = np.hstack(
        [np.zeros((count, b.columns.shape[1])) if b.tested is None else b.tested for b in needed]
    )
    used = independent(whole)
    matrix, kept = whole[:, used], [block.name for block in needed]
    for block in blocks[len(needed) :]:
        gained = independent(np.hstack([matrix, block.columns]))[matrix.shape[1] :]
        is_whole = gained.any() and gained.sum() >= orth(block.columns, TOLERANCE).shape[1]
        if is_whole or (gained.any() and block.drop == "columns"):
            matrix = np.hstack([matrix, block.columns[:, gained]])
            kept.append(block.name)
    check_size(*matrix.shape)
    scale = np.linalg.norm(matrix, axis=0)
    basis, triangle = np.linalg.qr(matrix / scale)
    contrasts = np.pad(wanted[:, used], [(0, 0), (0, matrix.shape[1] - used.sum())])
    estimators = contrasts / scale @ np.linalg.solve(triangle, basis.T)
    size = np.linalg.norm(estimators) * np.linalg.norm(whole, axis=0)
    if not estimators.any() or (np.abs(estimators @ whole - wanted) > 1e-6 * size).any():
        raise BadDataError(
            "The design is rank-deficient: this effect cannot be told from the others. No subject "
            "has some cell that it needs, or one column follows from the others. Leave out that "
            "level, column or interaction."
        )
    units = number_units(study.block_of[rows.subjects])
    own = cells[np.unique(units, return_index=True)[1]]
    if (own[units] != cells).any() or np.bincount(own).min() < 2:
        own[:] = 0  # blocks that span groups tie their variances together
    design = ContrastDesign(
        rows.weights, rows.subjects, units, basis, estimators, own, welch, centred
    )
    # A group that a comparison of two others does not touch has no part in its variance.
    weights = np.bincount(own[units], np.square(estimators).sum(axis=0))
    if (idle := weights <= TOLERANCE**2 * weights.max()).any():
        active = ~idle[own[units]]
        rows = rows._replace(subjects=rows.subjects[active], weights=rows.weights[active])
        blocks = [block._replace(columns=block.columns[active]) for block in blocks]
        cells = np.unique(cells[active], return_inverse=True)[1]
        return fit_blocks(study, rows, blocks, cells, welch=welch, centred=centred)
    if not design.testable:
        raise BadDataError(
            "The effect rests on subjects or blocks that the design fits exactly, so its error "
            "cannot be estimated. Leave out covariates that single out one subject, and give each "
            "group at least 2 blocks."
        )
    return design, kept
