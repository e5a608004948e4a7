"""From a hypothesis to the linear model that tests it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bids_spatial.design.coding import interact
from bids_spatial.design.formula import Term, with_margins
from bids_spatial.design.hypotheses import Hypothesis, Regression
from bids_spatial.design.observations import Observations, check_size
from bids_spatial.errors import BadDataError, warn
from bids_spatial.models.spatiotemporal.design import TOLERANCE, ContrastDesign
from bids_spatial.models.spatiotemporal.least_squares import Block, fit_blocks, independent
from bids_spatial.models.spatiotemporal.rows import (
    Effect,
    Rows,
    any_difference,
    as_weights,
    session_rows,
    term_rows,
)
from bids_spatial.models.spatiotemporal.variables import Part, parts_of

Asked = dict[str, Mapping[str, float] | None]
"""Variables between subjects, each with weights on its levels or None for any difference."""


class Adjustment(NamedTuple):
    """The covariates of one test, by the names of their terms.

    Attributes
    ----------
    tested : the term that is tested, if any
    adjusted_for : the others in the model
    confounded : those that could not be told from the visit, or from what is tested
    """

    tested: str | None
    adjusted_for: tuple[str, ...]
    confounded: tuple[str, ...]


def make_design(study: Observations, test: Hypothesis) -> tuple[ContrastDesign, Adjustment]:
    """Build the model of a test, and say what it is adjusted for."""
    if test.regression:
        return _written_out(study, test.regression), Adjustment(None, (), ())
    rows, asked, covariate = _question(study, test)
    compares = any(not own or abs(sum(own.values())) <= TOLERANCE for own in asked.values())
    parts = [
        part
        for name in study.columns
        if name not in study.within
        for part in parts_of(
            study,
            name,
            rows,
            keep_within=covariate == f"{name}_within",
            compares=(compares or bool(covariate)) and covariate not in (name, f"{name}_within"),
        )
    ]
    levels = {part.variable: part for part in parts if part.part != "within"}
    tested = _find(study, parts, covariate) if covariate else None
    effects, contrast = rows.effects, rows.contrast
    if tested and tested.part == "within":
        tested = _estimable(tested, effects, levels.get(study.group or ""))
        parts = [part for part in parts if part.name != tested.name]
        effects = [Effect(tested.columns, []), *effects]
        contrast = any_difference(len(tested.code)) @ tested.code
    elif tested:
        if tested.part == "between":
            mean = Effect(np.ones((len(rows.subjects), 1)), [])
            levels[tested.variable] = _estimable(tested, [mean], levels.get(study.group or ""))
        asked[tested.variable] = None
    if lacking := [name for name, own in asked.items() if name not in levels and not own]:
        raise _no_variation(lacking[0])
    contrast = contrast * np.prod(
        [sum((asked.pop(n) or {}).values()) for n in {*asked} - {*levels}]
    )
    effects[0] = effects[0]._replace(terms=with_margins([*effects[0].terms, tuple(asked)]))
    apart = _variance_groups(study, test, asked, levels, effects[0], tested)
    cells = _cells([levels[name] for name in apart], rows.subjects)
    weights = {name: _on_levels(levels[name], asked[name]) for name in sorted(asked)}
    many = [name for name, own in weights.items() if len(own) > 1]
    # The adjusted means of groups are independent. Those of other levels are not, so are centred.
    centred = len(contrast) > 1 or len(many) > 1 or not {*many} <= {*apart}
    if centred:
        weights = {name: _deviations(own) for name, own in weights.items()}
    blocks = list(_blocks(effects, levels, weights, _deviations(contrast)))
    blocks += [Block(p.name, p.columns, None, "whole") for p in parts if p.part == "within"]
    order = [part.name for part in parts]
    blocks.sort(key=lambda block: order.index(block.name) if block.drop else -1)
    welch = bool(cells.any()) and (test.term is not None or apart == [study.group])
    design, kept = fit_blocks(study, rows, blocks, cells, welch=welch, centred=centred)
    own = {*asked, *([] if study.formula else [study.group])}
    return design, _adjustment(design, parts, blocks, kept, tested, own)


def _question(study: Observations, test: Hypothesis) -> tuple[Rows, Asked, str | None]:
    """Give the rows of a test, what it asks between subjects, and the covariate that it is of."""
    if test.term is not None:
        rows = term_rows(study, test.term)
        _check_groups(study, rows.subjects, np.ones(len(study.groups)), required=False)
        asked = {n: own for n, own in test.term.items() if n in {*study.columns} - {*study.within}}
        return rows, asked, next((n for n in test.term if n not in study.columns), None)
    weights = _group_weights(study, test.groups)
    rows = session_rows(study, test.sessions, weights[study.group_of] != 0)
    _check_groups(study, rows.subjects, weights, required=test.groups is not None)
    asked = {}
    if test.groups is not None:
        named = dict(zip(map(str, study.groups), weights, strict=True))
        asked[study.group or ""] = None if isinstance(test.groups, str) else named
    names, name = study.covariates, test.covariate
    if isinstance(name, int | np.integer) and 0 <= name < len(names) and str(name) not in names:
        name = names[name]
    return rows, asked, None if name is None else str(name)


def _written_out(study: Observations, model: Regression) -> ContrastDesign:
    """An F test is one of any difference among its contrasts and zero."""
    contrasts, omnibus = model.contrasts, len(model.contrasts) > 1
    if omnibus:
        contrasts = _deviations(np.vstack([np.zeros(contrasts.shape[1]), contrasts]))
    check_size(len(set(model.subjects)), 1)
    rows = Rows(model.subjects, model.weights, model.weights != 0, [], contrasts)
    blocks, welch = [Block("X", model.matrix, contrasts)], bool(model.cells.any())
    design = fit_blocks(study, rows, blocks, model.cells, welch=welch, centred=omnibus)[0]
    return design.whitened() if omnibus else design


def _blocks(
    effects: Sequence[Effect],
    levels: Mapping[str, Part],
    weights: Mapping[str, np.ndarray],
    contrast: np.ndarray,
) -> Iterator[Block]:
    """Cross each effect within subjects with its terms. Centred variables average to zero."""
    for effect in effects:
        for term in (term for term in effect.terms if {*term} <= {*levels}):
            columns = interact([*(levels[name].columns for name in term), effect.columns])
            tested = None
            if effect is effects[0] and {*term} <= {*weights}:
                factors = [
                    own @ levels[name].code if name in term else own.sum(axis=1, keepdims=True)
                    for name, own in weights.items()
                ]
                tested = reduce(np.kron, [*factors, contrast])
            is_mean = len(term) == 1 and levels[term[0]].part == "between" and tested is None
            yield Block(_name(term, levels), columns, tested, "columns" if is_mean else None)


def _name(term: Term, levels: Mapping[str, Part]) -> str:
    return ":".join(levels[name].name for name in term)


def _deviations(weights: np.ndarray) -> np.ndarray:
    return weights - weights.mean(axis=0) if len(weights) > 1 else weights


def _on_levels(part: Part, weights: Mapping[str, float] | None) -> np.ndarray:
    if not weights:
        return any_difference(len(part.code))
    if lacking := [level for level, w in weights.items() if w and level not in part.levels]:
        raise BadDataError(f"No subject of this test has the level {lacking[0]!r} of {part.name}.")
    return np.array([[weights.get(level, 0.0) for level in part.levels]])


def _variance_groups(
    study: Observations,
    test: Hypothesis,
    asked: Asked,
    levels: Mapping[str, Part],
    effect: Effect,
    tested: Part | None,
) -> list[str]:
    """Name the factors whose levels have variances of their own: those tested, or the groups."""
    if test.term is None and test.groups is not None:
        names = [study.group or ""]
    elif asked or tested:
        names = list(asked)
    else:
        names = [name for name in levels if name == study.group and (name,) in effect.terms]
    return [name for name in names if name in levels and levels[name].levels]


def _cells(factors: Sequence[Part], subjects: np.ndarray) -> np.ndarray:
    """Give the (rows,) index of each combination of levels."""
    cells = np.zeros(len(subjects), dtype=int)
    for part in factors:
        own = (part.columns > 0) @ np.arange(1, len(part.levels))
        sizes = np.bincount(own[np.unique(subjects, return_index=True)[1]])
        if sizes.min() < 2:
            raise BadDataError(
                f"Level {part.levels[sizes.argmin()]!r} of covariate {part.name!r} has one "
                "subject; a test needs at least 2. Merge it with another level."
            )
        cells = cells * len(part.levels) + own
    return np.unique(cells, return_inverse=True)[1]


def _find(study: Observations, parts: Sequence[Part], name: str) -> Part:
    """Find a part by its name. A covariate's own name means its change, or else its level."""
    names = [each for each in study.columns if each in study.covariates or study.formula]
    for part in parts:
        between = f"{part.variable}_between" if part.part == "constant" else None
        is_named = name in (part.variable, part.name, between)
        if is_named and part.columns.size and part.variable in names:
            return part
    if name in names or name.removesuffix("_within").removesuffix("_between") in names:
        raise _no_variation(name)
    raise BadDataError(f"No covariate is named {name!r}; the model has {names or 'none'}.")


def _no_variation(name: str) -> BadDataError:
    return BadDataError(f"Covariate {name!r} has the same value for all subjects of this test.")


def _estimable(change: Part, effects: Sequence[Effect], group: Part | None) -> Part:
    """Drop those indicators of a varying category that follow from the visit and the later ones.

    Among three levels, subjects may move between only two; that difference can still be tested.
    """
    first = [effect.columns for effect in effects]
    first += [interact([group.columns, columns]) for columns in first] if group else []
    count = change.columns.shape[1]
    kept = independent(np.hstack([*first, change.columns[:, ::-1]]))[: -count - 1 : -1]
    if not kept.any():
        return change
    if kept.sum() < orth(change.columns, TOLERANCE).shape[1]:
        warn(
            f"Part of {change.name} follows from the visit or the groups. Its test is of the rest: "
            f"whether subjects with different {change.variable} differ. Its sign has no meaning."
        )
    return change._replace(columns=change.columns[:, kept])


def _adjustment(
    design: ContrastDesign,
    parts: Sequence[Part],
    blocks: Sequence[Block],
    kept: Sequence[str],
    tested: Part | None,
    unlisted: set[str | None],
) -> Adjustment:
    name, own = (tested.name, tested.variable) if tested else (None, None)
    lost = [part for part in parts if part.part == "within" and part.name not in kept]
    said = {part.variable for part in lost if part.columns.any()}
    for variable in sorted(said):
        warn(
            f"The change of {variable} follows from the visit, the groups or other "
            "covariates, so tests of change cannot be adjusted for it."
        )
    leaking = {block.name for block in blocks if block.drop and _leaks(design, block.columns)}
    for part in parts:
        if part.part == "between" and part.variable != own and part.name in leaking:
            lost.append(part)
            if part.variable not in said:
                warn(
                    f"Subjects' mean {part.variable} follows, wholly or in part, from the groups "
                    "or other covariates, so tests of those cannot be adjusted for it."
                )
    confounded = tuple(part.name for part in lost)
    listed = (p.name for p in parts if p.part == "within" or p.variable not in unlisted)
    return Adjustment(
        name, tuple(n for n in listed if n in kept and n not in confounded), confounded
    )


def _leaks(design: ContrastDesign, columns: np.ndarray) -> bool:
    """Whether an effect of the columns would pass for the tested one, as a dropped one's may."""
    size = np.linalg.norm(columns)
    return bool(np.linalg.norm(design.tested.T @ columns) > TOLERANCE**0.5 * size)


def _group_weights(study: Observations, groups: Any) -> np.ndarray:
    count = len(study.groups)
    if isinstance(groups, str) and groups != "differ":
        raise BadDataError(f"groups must be weights or 'differ', not {groups!r}.")
    if isinstance(groups, str) and count < 2:
        raise BadDataError("Groups cannot differ: the model was fitted to one group.")
    if groups is None or isinstance(groups, str):
        return np.ones(count)
    if isinstance(groups, Mapping | pd.Series):
        named = dict(groups.items())
        if unknown := [name for name in named if name not in study.groups]:
            raise BadDataError(f"No group is named {unknown[0]!r}; there are {study.groups}.")
        groups = [named.get(name, 0) for name in study.groups]
    return as_weights(groups, count, f"groups {study.groups}")


def _check_groups(
    study: Observations, subjects: np.ndarray, groups: np.ndarray, *, required: bool
) -> None:
    sizes = np.bincount(study.group_of[np.unique(subjects)], minlength=len(groups))
    for name, size, weight in zip(study.groups, sizes, groups, strict=True):
        if weight and size < 2 and (size or required or not len(subjects)):
            where = f" in group {name!r}" if len(groups) > 1 else ""
            raise BadDataError(
                f"Too few subjects{where} have the sessions and covariates that this test "
                f"needs: {size}, where at least 2 are required."
            )
