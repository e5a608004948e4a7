"""What a test asks, and what it was adjusted for, in words."""

from collections.abc import Sequence

import numpy as np

from bids_spatial.derivatives.outputs.spatiotemporal import TestDetails
from bids_spatial.report import words
from bids_spatial.report.group.sample import StudyResult


def meaning(test: TestDetails, groups: Sequence[str], study: StudyResult) -> str:
    """Say what is tested, from the weights of the sessions and groups."""
    if test.kind in ("term", "model"):
        return test.description[0].lower() + test.description[1:]
    within, across = _of_sessions(test, study), test.group_weights
    if test.covariate:
        term, levels = _term(test.term or test.covariate, study), test.levels or []
        term += f" ({levels[1]} minus {levels[0]})" if len(levels) == 2 else ""
        within = f"the effect of {term} on {within}"
    if isinstance(across, str):
        which = "any" if len(groups) > 2 else f"{groups[1]} minus {groups[0]}"
        return f"the group difference ({which}) in {within}"
    return (
        f"{within}, in {words.formula(dict(zip(groups, across, strict=True)))}"
        if across
        else within
    )


def adjustment(test: TestDetails, study: StudyResult) -> str:
    """List the other terms of the model, and the changes that could not be among them."""
    terms = ["group"] if test.covariate and len(study.summary.groups or ()) > 1 else []
    terms += [_term(name, study) for name in test.adjusted_for]
    text = words.listing(terms, 100) or "nothing"
    if lost := [_term(name, study) for name in test.confounded]:
        text += f"; not for {words.listing(lost)}, which is confounded with the design"
    return text


def _term(name: str, study: StudyResult) -> str:
    covariate, _, part = name.rpartition("_")
    if name in study.summary.covariates or part not in ("within", "between"):
        return name
    return f"the change in {covariate}" if part == "within" else f"the subject's mean {covariate}"


def _of_sessions(test: TestDetails, study: StudyResult) -> str:
    sessions, weights = study.summary.sessions, test.session_weights
    kind, plural = test.kind or _kind(np.array(weights)), f"{study.level('').strip()}s"
    if kind == "sessions":
        return f"the variation among {plural}"
    if kind == "trend":
        return f"the slope for each {test.time_unit or 'step'}"
    assert isinstance(weights, tuple)
    first, last = (study.level(sessions[index]) for index in np.flatnonzero(weights)[[0, -1]])
    return {
        "mean": "the mean" + f" over {plural}" * (len(sessions) > 1),
        "change": f"the change from {first} to {last}",
        "session": f"the mean in {first}",
    }.get(kind, f"the sum with weights {words.listing(f'{w:g}' for w in weights)}")


def _kind(weights: np.ndarray) -> str:
    """Tell the kind of test from its weights, for records of the first release."""
    single, steps = np.eye(len(weights)), np.arange(len(weights)) - (len(weights) - 1) / 2
    kinds = {"mean": single.mean(axis=0), "change": single[-1] - single[0]}
    kinds |= {"session": single[weights.argmax()], "trend": steps / (steps @ steps or 1)}
    return next((kind for kind, usual in kinds.items() if np.allclose(weights, usual)), "custom")
