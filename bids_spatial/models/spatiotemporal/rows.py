"""What a test takes of each subject's maps: one weighted sum, or several."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert, orth

from bids_spatial.design.coding import interact
from bids_spatial.design.formula import Term, with_margins
from bids_spatial.design.hypotheses import Levels
from bids_spatial.design.observations import Observations, varies_within
from bids_spatial.errors import BadDataError, warn
from bids_spatial.models.spatiotemporal.design import TOLERANCE

_ROUNDED = 0.011
"""Of the weights' absolute sum. Two decimals of thirds, sixths or sevenths leave up to 0.0101."""


class Effect(NamedTuple):
    """An effect within subjects: its (rows, columns), and the terms that it may depend on."""

    columns: np.ndarray
    terms: list[Term]


class Rows(NamedTuple):
    """The sums of a test.

    Attributes
    ----------
    subjects : (rows,)
    weights, used : (rows, sessions) the row's weights, and all the sessions used of its subject
    effects : those within subjects that the sums hold. The first is tested.
    contrast : (levels, columns) what is tested of it
    """

    subjects: np.ndarray
    weights: np.ndarray
    used: np.ndarray
    effects: list[Effect]
    contrast: np.ndarray


def session_rows(study: Observations, sessions: Any, chosen: np.ndarray) -> Rows:
    """Take a sum, the slope or all differences of the sessions of the ``chosen`` subjects."""
    known, count = study.known & chosen[:, None], len(study.sessions)
    named = sessions if isinstance(sessions, str) else None
    if named not in (None, "trend", "differ"):
        raise BadDataError(f"sessions must be weights, 'trend' or 'differ', not {sessions!r}.")
    if named and count < 2:
        raise BadDataError(f"sessions={named!r} needs at least 2 sessions.")
    terms = with_margins(_between(study, term) for term in study.design.terms)
    if named == "trend":  # each slope counts by its precision, as with subject intercepts
        times = np.where(known, study.times, np.nan)
        subjects = np.flatnonzero(np.fmax.reduce(times, axis=1) > np.fmin.reduce(times, axis=1))
        times = times[subjects]
        centred = np.nan_to_num(times - np.nanmean(times, axis=1, keepdims=True))
        spans = np.linalg.norm(centred, axis=1, keepdims=True)
        return Rows(subjects, centred / spans, ~np.isnan(times), [Effect(spans, terms)], np.eye(1))
    if named and count > 2:
        subjects, weights = _whichever(known, with_mean=False)
        effects = [Effect(weights[:, 1:], terms)]
        return Rows(subjects, weights, known[subjects], effects, np.eye(count)[:, 1:])
    usual = np.array([-1.0, 1.0]) if named else np.full(count, 1 / count)
    weights = usual if named or sessions is None else as_weights(sessions, count, "sessions")
    subjects = np.flatnonzero(known[:, weights != 0].all(axis=1))
    weights, ones = np.tile(weights, (len(subjects), 1)), np.ones((len(subjects), 1))
    return Rows(subjects, weights, weights != 0, [Effect(ones, terms)], np.eye(1))


def term_rows(study: Observations, term: Mapping[str, Levels | None]) -> Rows:
    """Take the sums that hold a term of the formula.

    In a complete factorial design those are the term's own contrasts of the cells. Otherwise each
    subject gives all the differences among the maps that they have, which amounts to an intercept
    for each. A term between subjects needs their means too: that is the marginal model.
    """
    known = study.known
    asked = {name: level_weights(study, name, term[name]) for name in study.within if name in term}
    for name, weights in asked.items():
        if len(weights) == 1 and weights.sum():  # one level alone
            return _one_level(study, study.columns[name] == study.levels(name)[weights.argmax()])
    is_slope = any(name not in study.columns for name in term)
    contrasts = None if is_slope else _cell_contrasts(study, asked)
    if contrasts is None:
        subjects, weights = _whichever(known, with_mean=not (asked or is_slope))
    else:
        subjects = np.repeat(np.flatnonzero(known.any(axis=1)), len(contrasts))
        weights = np.tile(contrasts, (known.any(axis=1).sum(), 1))
    codes = {name: _centred(study, name)[subjects] for name in study.within}
    effects: list[Effect] = []
    for part in dict.fromkeys([tuple(sorted(asked)), *_parts_within(study)]):
        cells = interact([np.ones((*weights.shape, 1)), *(codes[name] for name in part)])
        columns = np.einsum("rs,rsc->rc", weights, cells)
        columns[np.abs(columns) <= TOLERANCE * np.abs(cells).max(axis=(0, 1), initial=0)] = 0
        if columns.any() or not effects:
            effects.append(Effect(columns, _crossed_with(study, part)))
    if contrasts is None and not is_slope and len(asked) < len(term):
        effects += _averaged_cells(study, weights)
    contrast = np.eye(1)
    for name in sorted(asked):
        contrast = np.kron(contrast, asked[name][:, 1:])
    return Rows(subjects, weights, known[subjects], effects, contrast)


def level_weights(study: Observations, name: str, weights: Levels | None) -> np.ndarray:
    """Give (count, levels) weights: those asked for, or else those of any difference."""
    if weights:
        return np.array([[weights.get(level, 0.0) for level in study.levels(name)]])
    return any_difference(study.codes[name].shape[-1] + 1)


def any_difference(count: int) -> np.ndarray:
    """Give the second level less the first, or else each level. A slope has two levels."""
    return np.array([[-1.0, 1.0]]) if count == 2 else np.eye(count)


def as_weights(given: Any, count: int, what: str) -> np.ndarray:
    """Check a user's weights."""
    try:
        weights = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        raise BadDataError(f"The weights of the {what} must be numbers, not {given!r}.") from None
    if weights.shape != (count,) or not np.isfinite(weights).all() or not weights.any():
        raise BadDataError(
            f"The {what} need {count} finite weights, one each and not all zero; got {given!r}."
        )
    return balance(weights, what)


def balance(weights: np.ndarray, what: str) -> np.ndarray:
    """Make weights sum to zero that miss it only by rounding, as -1, 0.33, 0.33, 0.33 do.

    As given they would test a little of the mean too, and be no change for covariates to explain.
    """
    up, down = weights[weights > 0].sum(), -weights[weights < 0].sum()
    if not TOLERANCE * np.abs(weights).max() < abs(up - down) <= _ROUNDED * (up + down):
        return weights
    balanced = weights * max(up, down) / np.where(weights > 0, up, down)
    warn(
        f"The weights of the {what} sum to {up - down:.2g}, which is taken for rounding. "
        f"The test uses {', '.join(f'{weight:.6g}' for weight in balanced)}, which sum to 0."
    )
    return balanced


def _between(study: Observations, term: Term) -> Term:
    return tuple(name for name in term if name not in study.within)


def _parts_within(study: Observations) -> list[Term]:
    return with_margins(tuple(set(term) & set(study.within)) for term in study.design.terms)


def _crossed_with(study: Observations, part: Term) -> list[Term]:
    """List the terms on which an effect depends. All depend on what is only adjusted for."""
    assert study.formula
    terms = [_between(study, term) for term in study.formula.terms if set(part) <= set(term)]
    terms += [(name,) for name in study.adjust if name not in study.formula.names]
    return with_margins(terms)


def _averaged_cells(study: Observations, weights: np.ndarray) -> list[Effect]:
    """Give the differences among cells that the formula does not tell apart, as unnamed sessions.

    Subjects who lack some of them would otherwise differ from the rest by those differences.
    """
    known = study.known
    if any(varies_within(study.columns[name].T, known.T) for name in study.within):
        return []  # such a variable stands for the visits, as months do
    alike = np.ones((known.shape[1],) * 2, bool)
    for name in study.within:
        codes = study.codes[name][known.argmax(axis=0), np.arange(known.shape[1])]
        alike &= (codes[:, None] == codes).all(axis=-1)
    columns = weights @ (np.eye(len(alike)) - alike / alike.sum(axis=0))
    columns[np.abs(columns) <= TOLERANCE] = 0
    return [Effect(columns, [()])] if columns.any() else []


def _centred(study: Observations, name: str) -> np.ndarray:
    codes, levels = study.codes[name], study.levels(name)
    return codes - (1 / len(levels) if levels else codes[study.known].mean(axis=0))


def _one_level(study: Observations, inside: np.ndarray) -> Rows:
    """Average the maps that are ``inside``, of the subjects who have as many of them as any."""
    used = study.known & inside
    subjects = np.flatnonzero(used.sum(axis=1) == max(used.sum(axis=1).max(), 1))
    used, ones = used[subjects], np.ones((len(subjects), 1))
    effects = [Effect(ones, _crossed_with(study, ()))]
    return Rows(subjects, used / used.sum(axis=1, keepdims=True), used, effects, np.eye(1))


def _cell_contrasts(study: Observations, asked: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Give a term's (count, sessions) contrasts, if everyone has each cell of a full factorial."""
    subjects = study.known.any(axis=1)
    index = {}
    for name in study.within:
        values = study.columns[name][subjects]
        if not study.levels(name) or (values != values[0]).any():
            return None
        index[name] = np.array([study.levels(name).index(level) for level in values[0]])
    counts = np.zeros([len(study.levels(name)) for name in index])
    np.add.at(counts, tuple(index.values()), 1)
    if not study.known[subjects].all() or np.ptp(counts):
        return None
    parts = [(w - w.mean(axis=0) * (len(w) > 1))[:, index[name]].T for name, w in asked.items()]
    share = np.prod([len(study.levels(name)) for name in asked]) / len(study.sessions)
    contrasts = interact([np.full((len(study.sessions), 1), share), *parts])
    return (contrasts if contrasts.shape[1] == 1 else orth(contrasts, TOLERANCE)).T


def _whichever(known: np.ndarray, *, with_mean: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give the subjects and weights of orthonormal sums of whichever sessions each one has."""
    subjects = np.repeat(np.arange(len(known)), np.maximum(known.sum(axis=1) - 1 + with_mean, 0))
    weights = np.zeros((len(subjects), known.shape[1]))
    for subject in np.unique(subjects):
        own = helmert(known[subject].sum(), full=with_mean)
        weights[np.ix_(subjects == subject, known[subject])] = own
    return subjects, weights
