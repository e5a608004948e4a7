"""Which tests a study's design calls for."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bids_spatial.entities import as_label
from bids_spatial.errors import UsageError
from bids_spatial.models.spatiotemporal.rows import balance
from bids_spatial.options.spatiotemporal import SpatiotemporalOptions, Weights, parse_test
from bids_spatial.workflows.group.study import Study

_UNEVEN = 0.1
"""With two visits, a slope says more than the change once intervals vary by this share."""


@dataclass(frozen=True)
class PlannedTest:
    """A test's file label, meaning and arguments; its ``kind`` says how sessions are weighted."""

    name: str
    kind: str  # mean, change, trend, sessions, session, or custom for one of --st-test
    description: str
    sessions: Weights | str
    groups: Weights | str | None = None
    covariate: str | None = None


def plan_tests(
    study: Study, groups: tuple[str, ...], options: SpatiotemporalOptions
) -> list[PlannedTest]:
    """List the usual tests, then those of ``--st-test``. ``groups`` is in the order of weights."""
    within = _session_tests(study)
    tests = list(within)
    if len(groups) > 1:
        names = {"mean": "group", "change": "interaction"}
        which = f"{groups[1]} minus {groups[0]}" if len(groups) == 2 else "any group difference"
        for test in within:
            name = names.get(test.name, f"{test.name}Group")
            description = f"{test.description}: {which}"
            tests.append(replace(test, name=name, description=description, groups="differ"))
    for covariate in options.st_interactions:
        if covariate not in study.design.covariates or len(groups) < 2:
            raise UsageError(
                f"--st-interactions {covariate} needs --group-column, and {covariate} among the "
                "--covariates."
            )
    for position, covariate in enumerate(study.design.covariates, 1):
        own = list(_covariate_tests(study, covariate, f"covariate{position}", within))
        for test in list(own) if covariate in options.st_interactions else ():
            name, description = f"{test.name}Group", f"{test.description}, between groups"
            own.append(replace(test, name=name, description=description, groups="differ"))
        for test in own:
            while _taken(test.name, tests):
                test = replace(test, name=f"{test.name}Covariate")
            tests.append(test)
    for text in options.st_test:
        tests.append(_own_test(text, study.design.sessions, groups, tests))
    return tests


def _covariate_tests(
    study: Study, covariate: str, fallback: str, within: list[PlannedTest]
) -> Iterator[PlannedTest]:
    for test in within[: min(len(study.design.sessions), 2)]:
        name = (as_label(covariate) or fallback) + "Change" * (test.kind == "change")
        description = f"{test.description}: effect of {covariate}"
        yield replace(test, name=name, description=description, covariate=covariate)


def time_unit(study: Study) -> str:
    """Name the time in which slopes are given."""
    column = study.settings.get("time_column") or "acq_time"
    return (
        "step"
        if study.design.times is None
        else "year"
        if column == "acq_time"
        else f"unit of {column}"
    )


def _has_uneven_intervals(study: Study) -> bool:
    gaps = np.empty(0) if study.design.times is None else np.diff(study.design.times, axis=1)
    gaps = gaps[~np.isnan(gaps)]
    return bool(len(gaps) and gaps.std() > _UNEVEN * abs(gaps.mean()))


def _session_tests(study: Study) -> list[PlannedTest]:
    sessions, count = study.design.sessions, len(study.design.sessions)
    if count == 1:
        return [PlannedTest("mean", "mean", "Mean", (1.0,))]
    single = np.eye(count)
    change = tuple((single[-1] - single[0]).tolist())
    tests = [
        PlannedTest("mean", "mean", f"Mean of {', '.join(sessions)}", (1 / count,) * count),
        PlannedTest("change", "change", f"{sessions[-1]} minus {sessions[0]}", change),
    ]
    if count > 2 or study.settings.get("time_column") or _has_uneven_intervals(study):
        tests.append(PlannedTest("trend", "trend", f"Slope for each {time_unit(study)}", "trend"))
    if count > 2:
        description = f"Any difference among {', '.join(sessions)}"
        tests.append(PlannedTest("sessions", "sessions", description, "differ"))
    # Subjects who dropped out would otherwise serve in no test at all.
    present = study.design.present
    for index in np.flatnonzero(present.sum(axis=0) > present.all(axis=1).sum()):
        name = as_label(f"only {sessions[index]}")
        name += f"Level{index + 1}" if _taken(name, tests) else ""
        weights = tuple(single[index].tolist())
        tests.append(PlannedTest(name, "session", f"{sessions[index]} alone", weights))
    return tests


def _own_test(
    text: str, sessions: tuple[str, ...], groups: tuple[str, ...], others: list[PlannedTest]
) -> PlannedTest:
    name, session_weights, group_weights = parse_test(text)
    if _taken(name, others):
        raise UsageError(f"--st-test {text}: there is already a test {name}. Choose another name.")
    asked = ("session", session_weights, sessions), ("group", group_weights, groups)
    for what, weights, levels in asked:
        if weights is not None and len(weights) != len(levels):
            raise UsageError(
                f"--st-test {text} has {len(weights)} {what} weights, but needs {len(levels)}, "
                f"in this order: {', '.join(levels) or 'the only session'}."
            )
    description = f"Weights {text.partition('=')[2]}"
    session_weights = _balanced(session_weights, f"sessions in {name}")
    group_weights = group_weights and _balanced(group_weights, f"groups in {name}")
    return PlannedTest(name, "custom", description, session_weights, group_weights)


def _balanced(weights: Weights, what: str) -> Weights:
    """Give the weights as the model will use them, for the sidecar."""
    return tuple(balance(np.array(weights, float), what).tolist())


def _taken(name: str, tests: list[PlannedTest]) -> bool:
    # Some file systems ignore case.
    return any(name.casefold() == test.name.casefold() for test in tests)
