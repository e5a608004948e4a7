"""The tests that a design offers, with their labels and their meaning in words."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from math import comb, prod
from typing import Any

import numpy as np

from bids_spatial.design.observations import Observations
from bids_spatial.entities import as_label, distinct_labels
from bids_spatial.errors import UsageError, unknown

_UNEVEN = 0.1
"""With two visits, a slope says more than the change once intervals vary by this share."""
_MAX_PAIRS = 15
"""Those of six levels. More are compared only on request."""
_MAX_OFFERED = 1000
_SIGNS = str.maketrans({"-": " minus ", "+": " plus ", ".": " point "})

Levels = Mapping[str, float]
"""Weights on the levels of a factor."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A model and its contrast, written out. A row is a weighted sum of one subject's maps.

    Attributes
    ----------
    subjects, cells : (rows,) indices of the subject, and of their group
    weights : (rows, sessions)
    matrix, contrasts : (rows, columns) and (count, columns); the null is that all are zero
    """

    subjects: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    matrix: np.ndarray
    contrasts: np.ndarray


@dataclass(frozen=True)
class Hypothesis:
    """One test. It is a ``regression``, a ``term`` of the formula, or else a sum of sessions.

    Attributes
    ----------
    kind : mean, change, trend, sessions, session or custom for a sum; else term or model
    sessions, groups, covariate : as in `bids_spatial.SpatiotemporalFit.test`
    term : the variables whose effects are multiplied, each with weights on its levels, or with
        None for its slope or any difference among its levels
    follows : the omnibus test of which this is one pairwise comparison
    when : ``always``, ``after`` that test finds something, or only when ``asked`` for
    """

    label: str = ""
    kind: str = "custom"
    description: str = ""
    sessions: Any = None
    groups: Any = None
    covariate: Any = None
    term: Mapping[str, Levels | None] | None = None
    regression: Regression | None = field(default=None, repr=False)
    follows: str | None = None
    when: str = "always"


def list_tests(
    study: Observations,
    time_unit: str = "step",
    interactions: Sequence[str] = (),
    *,
    timed: bool = False,
) -> dict[str, Hypothesis]:
    """Give every test on offer by its label, first those that are always run.

    ``interactions`` are covariates whose effects are also compared between the groups. A study
    that is ``timed`` has a slope over time even if its two visits are evenly spaced.
    """
    for name in interactions:
        if name not in study.covariates or len(study.groups) < 2 or study.formula:
            raise UsageError(
                f"--st-interactions {name} needs --group-column, and {name} among the "
                "--covariates. In a formula, write the interaction with *."
            )
    offered = (
        _of_terms(study)
        if study.formula
        else _of_sums(study, _of_sessions(study, time_unit, timed), interactions)
    )
    tests: dict[str, Hypothesis] = {}
    for test in offered:
        while is_taken(test.label, tests):
            test = replace(test, label=f"{test.label}Covariate")
        tests[test.label] = test
    further = [pair for test in tests.values() for pair in _pairs(study, test)]
    for test in (*further, *_single_levels(study)):
        if not is_taken(test.label, tests):
            tests[test.label] = test
    return tests


def is_taken(label: str, tests: Mapping[str, object]) -> bool:
    """Whether a test has that label, to a file system that ignores case."""
    return label.casefold() in map(str.casefold, tests)


def find_test(name: str, tests: Mapping[str, Hypothesis]) -> Hypothesis | None:
    """Look a test up by its label, by its term, as in ``arm:session``, or by its one level."""
    folded = {label.casefold(): test for label, test in tests.items()}
    for test in tests.values():
        if test.term and not any(test.term.values()) and set(test.term) == set(name.split(":")):
            folded.setdefault(as_label(name).casefold(), test)
    return folded.get(as_label(name).casefold()) or folded.get(as_label(f"only{name}").casefold())


def no_such_test(name: str, tests: Sequence[str]) -> UsageError:
    """Word the refusal of a label."""
    return UsageError(unknown("test", name, list(dict.fromkeys(tests))[:60]))


def _of_terms(study: Observations) -> Iterator[Hypothesis]:
    assert study.formula
    if study.formula.intercept:
        yield Hypothesis("mean", "term", "The mean over all cells of the design", term={})
    for position, term in enumerate(study.formula.terms, 1):
        if set(term) & set(study.adjust):
            continue
        is_plain = all(map(as_label, term))
        label = as_label(" by ".join(term)) if is_plain else f"term{position}"
        yield _of_term(study, label, dict.fromkeys(term))
        if len(term) == 1 and term[0] not in study.within and study.varies(term[0]):
            words = f"The slope of {term[0]} within subjects"
            yield Hypothesis(f"{label}Within", "term", words, term={f"{term[0]}_within": None})


def _of_term(study: Observations, label: str, term: Mapping[str, Levels | None]) -> Hypothesis:
    def effect(name: str) -> str:
        levels, weights = study.levels(name), term[name]
        if weights:
            return f"{name} ({' minus '.join(sorted(weights, key=lambda level: -weights[level]))})"
        if len(levels) == 2:
            return f"{name} ({levels[1]} minus {levels[0]})"
        if levels:
            listed = ", ".join(levels) if len(levels) < 7 else f"{len(levels)} levels"
            return f"{name} (any difference among {listed})"
        if study.design.codings[name].spline:
            return f"{name} (any smooth curve)"
        is_mean = name not in study.within and study.varies(name)
        return f"{name} (slope{' of the subject means' * is_mean})"

    start = "The interaction of" if len(term) > 1 else "The effect of"
    return Hypothesis(label, "term", f"{start} {' by '.join(map(effect, term))}", term=term)


def _pairs(study: Observations, test: Hypothesis) -> Iterator[Hypothesis]:
    """Split an omnibus test into comparisons of two levels of each of its factors."""
    many: dict[str, Sequence[Any]]
    if test.term:
        many = {name: study.levels(name) for name in test.term if name in study.columns}
    else:
        many = {"groups": study.groups} if test.groups == "differ" else {}
        many |= {"sessions": study.sessions} if test.sessions == "differ" else {}
    many = {name: levels for name, levels in many.items() if len(levels) > 2}
    count = prod(comb(len(levels), 2) for levels in many.values())
    if not many or count > _MAX_OFFERED:
        return
    when = "after" if test.term and count <= _MAX_PAIRS else "asked"
    spelled = {name: _level_labels(levels) for name, levels in many.items()}
    for pairs in product(*(combinations(levels, 2) for levels in many.values())):
        weights = {name: {a: -1.0, b: 1.0} for name, (a, b) in zip(many, pairs, strict=True)}
        tags = {
            name: f" {spelled[name][b]} vs {spelled[name][a]}"
            for name, (a, b) in zip(many, pairs, strict=True)
        }
        if test.term:
            label = as_label(" by ".join(name + tags.get(name, "") for name in test.term))
            own = _of_term(study, label, {**test.term, **weights})
        else:
            sums: dict[str, Any] = {
                name: tuple(weights[name].get(level, 0.0) for level in levels)
                for name, levels in many.items()
            }
            label = as_label(test.label + "".join(tags.values()))
            words = " and ".join(f"{b} minus {a}" for a, b in pairs)
            kind = "change" if "sessions" in sums else test.kind
            own = replace(
                test, label=label, kind=kind, description=f"{test.label}: {words}", **sums
            )
        yield replace(own, follows=test.label, when=when)


def _single_levels(study: Observations) -> Iterator[Hypothesis]:
    """Offer the mean of each level within subjects, as a conjunction needs."""
    if study.formula is None:
        yield from (replace(_only(study, i), when="asked") for i in range(len(study.sessions)))
    spelled = {name: _level_labels(study.levels(name)) for name in study.within}
    uses = Counter(text.casefold() for own in spelled.values() for text in own.values())
    for name, own in spelled.items():
        for level, text in own.items():
            term, words = {name: {level: 1.0}}, f"The mean of {name} {level}"
            label = as_label(f"only {name * (uses[text.casefold()] > 1)} {text}")
            yield Hypothesis(label, "term", words, term=term, when="asked")


def _level_labels(levels: Sequence[Any]) -> dict[Any, str]:
    """Label levels, and spell out their signs where these matter, as in ``A+`` and ``A-``."""
    names = list(map(str, levels))
    plain = {as_label(name).casefold() for name in names}
    if len(plain) < len(names) or any(name.startswith("-") for name in names):
        names = [name.translate(_SIGNS) for name in names]
    return dict(zip(levels, distinct_labels(names), strict=True))


def _of_sums(
    study: Observations, within: Sequence[Hypothesis], by_group: Sequence[str]
) -> Iterator[Hypothesis]:
    """Give the tests of the formula ``(group + covariates) * session``, under their short names."""
    groups = study.groups
    yield from within
    for test in within if len(groups) > 1 and study.group not in study.adjust else ():
        label = {"mean": "group", "change": "interaction"}.get(test.label, f"{test.label}Group")
        which = f"{groups[1]} minus {groups[0]}" if len(groups) == 2 else "any group difference"
        yield replace(
            test, label=label, description=f"{test.description}: {which}", groups="differ"
        )
    for position, name in enumerate(study.covariates, 1):
        own = [
            replace(
                test,
                label=(as_label(name) or f"covariate{position}") + "Change" * (test.kind != "mean"),
                description=f"{test.description}: effect of {name}",
                covariate=name,
            )
            for test in within[:2]
        ]
        yield from own if name not in study.adjust else ()
        for test in own if name in by_group else ():
            label, description = f"{test.label}Group", f"{test.description}, between groups"
            yield replace(test, label=label, description=description, groups="differ")


def _of_sessions(study: Observations, time_unit: str, timed: bool) -> list[Hypothesis]:
    sessions, count = study.sessions, len(study.sessions)
    if count == 1:
        return [Hypothesis("mean", "mean", "Mean", (1.0,))]
    change = (-1.0, *[0.0] * (count - 2), 1.0)
    tests = [
        Hypothesis("mean", "mean", f"Mean of {', '.join(sessions)}", (1 / count,) * count),
        Hypothesis("change", "change", f"{sessions[-1]} minus {sessions[0]}", change),
    ]
    gaps = np.diff(study.times, axis=1)
    gaps = gaps[~np.isnan(gaps)]
    is_uneven = len(gaps) and gaps.std() > _UNEVEN * abs(gaps.mean())
    if count > 2 or timed or is_uneven:
        tests.append(Hypothesis("trend", "trend", f"Slope for each {time_unit}", "trend"))
    if count > 2:
        description = f"Any difference among {', '.join(sessions)}"
        tests.append(Hypothesis("sessions", "sessions", description, "differ"))
    # Subjects who dropped out would otherwise serve in no test at all.
    for index in np.flatnonzero(study.present.sum(axis=0) > study.present.all(axis=1).sum()):
        test = _only(study, int(index))
        if is_taken(test.label, {other.label: other for other in tests}):
            test = replace(test, label=f"{test.label}Level{index + 1}")
        tests.append(test)
    return tests


def _only(study: Observations, index: int) -> Hypothesis:
    name, weights = study.sessions[index], np.eye(len(study.sessions))[index].tolist()
    return Hypothesis(as_label(f"only {name}"), "session", f"{name} alone", tuple(weights))
