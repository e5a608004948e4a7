"""Which of the tests on offer are run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from bids_spatial.design.hypotheses import Hypothesis, find_test, is_taken, no_such_test
from bids_spatial.entities import as_label
from bids_spatial.errors import UsageError


@dataclass(frozen=True)
class Choice:
    """The tests to run.

    Attributes
    ----------
    follow_ups : the pairwise comparisons to run if a test finds something, by its label
    conjunctions : the labels of the tests that each one joins
    """

    tests: tuple[Hypothesis, ...]
    follow_ups: Mapping[str, Sequence[Hypothesis]]
    conjunctions: Mapping[str, tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.tests) + len(self.conjunctions)


def choose_tests(
    offered: Mapping[str, Hypothesis],
    names: Sequence[str] | None,
    conjunctions: Mapping[str, Sequence[str]],
) -> Choice:
    """Take the tests that are named, or else the usual ones, and those that conjunctions need."""
    usual = [test for test in offered.values() if test.when == "always"]

    def find(name: str) -> Hypothesis:
        if found := find_test(name, offered):
            return found
        raise no_such_test(name, [*(test.label for test in usual), *offered])

    chosen = usual if names is None else [find(name) for name in names if name not in conjunctions]
    joined: dict[str, tuple[str, ...]] = {}
    for name, members in conjunctions.items():
        own = [find(member) for member in members]
        labels = tuple(dict.fromkeys(test.label for test in own))
        if not as_label(name) or is_taken(as_label(name), {**offered, **joined}):
            raise UsageError(f"There is already a test {name}. Name the conjunction otherwise.")
        if len(labels) < 2:
            raise UsageError(f"The conjunction {name} needs two or more different tests.")
        chosen, joined[as_label(name)] = [*chosen, *own], labels
    tests = {test.label: replace(test, follows=None) for test in chosen}
    later = [test for test in offered.values() if test.when == "after" and test.label not in tests]
    follow_ups = {label: [test for test in later if test.follows == label] for label in tests}
    return Choice(tuple(tests.values()), follow_ups, joined)
