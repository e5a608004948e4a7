"""Which tests each study gets. All that was asked for is checked before any map is read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bids_spatial.api.masker import Masker
from bids_spatial.api.rois import read_roi
from bids_spatial.design.choice import Choice, choose_tests
from bids_spatial.design.hypotheses import (
    Hypothesis,
    find_test,
    is_taken,
    list_tests,
    no_such_test,
)
from bids_spatial.design.observations import Observations
from bids_spatial.entities import column_name
from bids_spatial.errors import BadDataError, UsageError, collect_warnings
from bids_spatial.models.spatiotemporal.contrasts import make_design
from bids_spatial.models.spatiotemporal.rows import balance
from bids_spatial.options import Options
from bids_spatial.options.spatiotemporal import SpatiotemporalOptions, Weights, parse_test
from bids_spatial.workflows.group.study import Outline

_FLIPS_PER_TEST = 40
"""So that the smallest p, times the number of tests, is at most half of 0.05."""


def plan_tests(study: Outline, options: SpatiotemporalOptions) -> Choice:
    """Choose among a study's tests. Those that it lacks are for the command's other studies."""
    offered = _offered(study, options)
    joined = {
        name: members
        for name, members in options.conjunctions.items()
        if all(find_test(member, offered) for member in members)
    }
    names = [name for name in options.tests if find_test(name, offered)]
    names += [parse_test(text)[0] for text in options.st_test]
    return choose_tests(offered, names if options.tests else None, joined)


def check_tests(studies: Sequence[Outline], options: Options) -> Options:
    """Refuse what no study offers, and give the options with enough flips for so many tests."""
    own = options.st
    with collect_warnings():  # they come again when the tests are run
        offered = [_offered(study, own) for study in studies]
        count = sum(len(plan_tests(study, own)) for study in studies)
    members = (member for each in own.conjunctions.values() for member in each)
    for name in (*(name for name in own.tests if name not in own.conjunctions), *members):
        if not any(find_test(name, tests) for tests in offered):
            raise no_such_test(name, [label for tests in offered for label in tests])
    for study in studies:
        masker = Masker(study.domain, space=study.entities.get("space"))
        is_fetched = study.regions.in_atlas.any() or not options.group.atlas
        for name, given in own.rois.items() if is_fetched else ():
            read_roi(name, given, masker, study.regions)
    if "st_permutations" in options.given or _FLIPS_PER_TEST * count <= own.st_permutations:
        return options
    return replace(options, st=replace(own, st_permutations=_FLIPS_PER_TEST * count))


def describe_tests(study: Outline, options: SpatiotemporalOptions) -> Iterator[str]:
    """Say in words what each test asks, and of whom."""
    observations = study.design.observations
    with collect_warnings():
        choice = plan_tests(study, options)
    for test in choice.tests:
        try:
            with collect_warnings():
                design, adjustment = make_design(observations, test)
        except BadDataError as error:
            yield f"{test.label}: would be left out. {error}"
            continue
        others = ", ".join(adjustment.adjusted_for)
        yield (
            f"{test.label}: {test.description}; {len(set(design.subjects))} subjects"
            + f"; adjusted for {others}" * bool(others)
            + "; then in pairs, if it finds an effect" * bool(choice.follow_ups[test.label])
        )
    for name, labels in choice.conjunctions.items():
        yield f"{name}: the conjunction of {' and '.join(labels)}"


def time_unit(study: Outline) -> str:
    """Name the time in which slopes are given."""
    column = study.settings.get("time_column") or "acq_time"
    if study.design.times is None:
        return "step"
    return "year" if column == "acq_time" else f"unit of {column}"


def _offered(study: Outline, options: SpatiotemporalOptions) -> dict[str, Hypothesis]:
    observations = study.design.observations
    if study.design.tests:
        return study.design.hypotheses()
    timed = bool(study.settings.get("time_column"))
    by_group = [column_name(word) for word in options.st_interactions]
    tests = list_tests(observations, time_unit(study), by_group, timed=timed)
    for text in options.st_test:
        test = _own_test(text, observations, {k: t for k, t in tests.items() if t.when != "asked"})
        tests = {k: t for k, t in tests.items() if k.casefold() != test.label.casefold()}
        tests[test.label] = test
    return tests


def _own_test(text: str, study: Observations, others: Mapping[str, Hypothesis]) -> Hypothesis:
    name, session_weights, group_weights = parse_test(text)
    if is_taken(name, others):
        raise UsageError(f"--st-test {text}: there is already a test {name}. Choose another name.")
    asked = ("session", session_weights, study.sessions), ("group", group_weights, study.groups)
    for what, weights, levels in asked:
        if weights is not None and len(weights) != len(levels):
            raise UsageError(
                f"--st-test {text} has {len(weights)} {what} weights, but needs {len(levels)}, "
                f"in this order: {', '.join(levels) or 'the only session'}."
            )
    description = f"Weights {text.partition('=')[2]}"
    session_weights = _balanced(session_weights, f"sessions in {name}")
    group_weights = group_weights and _balanced(group_weights, f"groups in {name}")
    return Hypothesis(name, "custom", description, session_weights, group_weights)


def _balanced(weights: Weights, what: str) -> Weights:
    """Give the weights as the model will use them, for the sidecar."""
    return tuple(balance(np.array(weights, float), what).tolist())
