"""Several tests of one model: their conjunctions, and the correction across them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.group_tests import SpatiotemporalTest, leading_p, placed_clusters
from bids_spatial.api.results import ImageResult
from bids_spatial.design.choice import Choice
from bids_spatial.design.hypotheses import Hypothesis
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.inference.clusters import label_clusters
from bids_spatial.inference.families import adjust_family
from bids_spatial.models.spatiotemporal.spatial import LEVEL

_LARGEST = ("p", "p_fwe", "p_tfce")


@dataclass(frozen=True, eq=False, repr=False)
class Conjunction(ImageResult):
    """Where each of several tests finds an effect, of whichever sign (Nichols et al., 2005).

    Attributes
    ----------
    tests : their labels
    voxels : DataFrame
        The largest of their ``p``, ``p_fwe`` and ``p_tfce``, and the ``z`` nearest to zero.
    tfce_clusters : DataFrame or None
        The connected sets with ``p_tfce`` <= 0.05, by falling size.
    p : the smallest family-wise p of any voxel
    """

    tests: tuple[str, ...]
    voxels: pd.DataFrame
    _anatomy: Anatomy | None

    @classmethod
    def of(cls, results: Mapping[str, SpatiotemporalTest]) -> "Conjunction":
        """Join some tests of the same voxels."""
        first, tables = next(iter(results.values())), [each.voxels for each in results.values()]
        z = np.array([table["z"] for table in tables])
        voxels = first.voxels[["region"]].assign(
            z=np.take_along_axis(z, np.abs(z).argmin(axis=0)[None], axis=0)[0],
            **{p: np.max([table[p] for table in tables], 0) for p in _LARGEST if p in tables[0]},
        )
        return cls(tuple(results), voxels, first._anatomy, _masker=first._masker)

    @property
    def p(self) -> float:
        return float(leading_p(self.voxels).min())

    @cached_property
    def tfce_clusters(self) -> Any:
        if self._masker is None or "p_tfce" not in self.voxels:
            return None
        p = self.voxels["p_tfce"]
        found = label_clusters(1.0 * (p.to_numpy() <= LEVEL), self._masker.domain.graph())
        order = np.argsort(-np.bincount(found)[1:], kind="stable")
        numbers = np.concatenate([[0], np.argsort(order) + 1])[found]
        table = p[numbers > 0].groupby(numbers[numbers > 0]).agg(voxels="size", p_fwe="min")
        table = table.rename_axis("cluster").reset_index().assign(tdp=np.nan)
        return placed_clusters(table, numbers, self.voxels, self._anatomy)

    def _maps(self) -> Mapping[str, Any]:
        return {name: self.voxels.get(name) for name in ("z", *_LARGEST)}

    def _summary(self) -> str:
        return f"{' and '.join(self.tests)}, smallest family-wise p {self.p:.2g}"


Outcome = SpatiotemporalTest | Conjunction | BadDataError


@dataclass(frozen=True, eq=False, repr=False)
class TestFamily:
    """The result of `SpatiotemporalFit.test_all`. Index it by a label for that test's result.

    Attributes
    ----------
    table : DataFrame
        A row for each ``test``: its ``description``, its smallest family-wise ``p``, and
        ``p_adjusted``, which holds over all the rows. A pairwise comparison names the omnibus
        test that it ``follows``.
    results : the `SpatiotemporalTest` or `Conjunction` of each label
    skipped : why each other test could not be run
    """

    __test__ = False  # for pytest, which goes by the name

    table: pd.DataFrame
    results: Mapping[str, Any]
    skipped: Mapping[str, str]

    @classmethod
    def of(cls, outcomes: Sequence[tuple[Hypothesis, Outcome]]) -> "TestFamily":
        """Correct across what `run_tests` gave."""
        skipped = {t.label: str(own) for t, own in outcomes if isinstance(own, BadDataError)}
        done = [(test, own) for test, own in outcomes if not isinstance(own, BadDataError)]
        if not done:
            raise BadDataError(next(iter(skipped.values()), "No test was asked for."))
        rows = [(test.label, test.description, test.follows, own.p) for test, own in done]
        table = pd.DataFrame(rows, columns=["test", "description", "follows", "p"])
        follows = pd.Index(table["test"]).get_indexer(table["follows"])
        table["p_adjusted"] = adjust_family(table["p"].to_numpy(), follows)
        return cls(table, {test.label: own for test, own in done}, skipped)

    def __getitem__(self, label: str) -> Any:
        return self.results[label]

    def __repr__(self) -> str:
        passed = ", ".join(self.table["test"][self.table["p_adjusted"] <= LEVEL]) or "none"
        return f"<TestFamily: {len(self.table)} tests; adjusted p <= {LEVEL}: {passed}>"


def run_tests(
    choice: Choice, run: Callable[[Hypothesis], SpatiotemporalTest]
) -> Iterator[tuple[Hypothesis, Outcome]]:
    """Yield each test with its result, or with why there is none. Few results are held at once."""
    members = {label for labels in choice.conjunctions.values() for label in labels}
    waiting, kept = list(choice.tests), {}
    while waiting:
        test = waiting.pop(0)
        try:
            result = run(test)
        except BadDataError as error:  # too few subjects for one test do not stop the others
            yield test, error
            continue
        if result.p <= LEVEL:
            waiting[:0] = choice.follow_ups.get(test.label, ())
        if test.label in members:
            kept[test.label] = result
        yield test, result
    for label, labels in choice.conjunctions.items():
        test = Hypothesis(label, "conjunction", f"An effect in each of {' and '.join(labels)}")
        if lacking := [each for each in labels if each not in kept]:
            yield test, BadDataError(f"It needs the test {lacking[0]}, which could not be run.")
        else:
            yield test, Conjunction.of({each: kept[each] for each in labels})
