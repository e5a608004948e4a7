"""What survives the correction across tests, what passes only alone, and regions of interest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_spatial.derivatives.outputs import spatiotemporal as outputs
from bids_spatial.derivatives.records import read_record, record_path
from bids_spatial.entities import format_entities
from bids_spatial.inference.families import holm
from bids_spatial.report import words
from bids_spatial.report.blocks import Block, Finding, Rank, Table
from bids_spatial.report.results import Result

_ROIS = {
    "roi": "Region", "test": "Test", "voxels": "Voxels", "effect": "Effect", "lower": "95% from",
    "upper": "to", "p": "p of the mean", "p_adjusted": "Adjusted", "p_svc": "p (small volume)",
    "p_svc_adjusted": "Adjusted", "peak": "Peak z",
}  # fmt: skip


@dataclass(frozen=True)
class Family:
    """One study's tests, among the ``count`` tests that were corrected together.

    Attributes
    ----------
    adjusted : the p of each test, over all of them. Records of earlier releases have none.
    found : the tests that survive
    alone : those that pass only by themselves
    """

    count: int
    level: float
    adjusted: dict[str, float]
    found: list[str]
    alone: list[str]

    @classmethod
    def of(cls, result: Result) -> "Family":
        """Take the correction of the study's latest command, or else that of its own tests."""
        summary, name = result.record.summary_as(outputs.Summary), format_entities(result.entities)
        record = read_record(record_path(result.tree, outputs.FAMILY_STEP, {}))
        latest = record.summary_as(outputs.FamilySummary) if record else None
        rows = summary.rows(name)
        if latest and [*latest.adjusted.get(name, ())] == [row.test for row in rows]:
            count, adjusted = latest.counts.get(name, 1), latest.adjusted.get(name, {})
        else:
            own = holm(np.array([row.p for row in rows])).tolist()
            count, adjusted = len(rows), {row.test: p for row, p in zip(rows, own, strict=True)}
        tests = summary.tests | summary.conjunctions
        passed = [label for label, test in tests.items() if test.clusters]
        found = [label for label in passed if adjusted.get(label, 0) <= summary.level]
        alone = [label for label in passed if label not in found]
        return cls(count if rows else 1, summary.level, adjusted, found, alone)

    def verdict(self, label: str) -> str:
        """Word a test's adjusted p, to follow a comma. A lone test has none."""
        if self.count < 2 or label not in self.adjusted:
            return ""
        return f"p = {self.adjusted[label]:.2g} after correction across {self.count} tests"

    def overall(self, labels: list[str]) -> Finding:
        """Sum up a study's tests."""
        bar = f"at a family-wise error rate of {words.percent(self.level)}"
        bar += f" across all {self.count} tests of the command" * (self.count > 1)
        if len(labels) == 1:
            text = f"The test finds {'an' if self.found else 'no'} effect {bar}."
        elif not self.found:
            text = (
                f"None of the {len(labels)} tests ({words.listing(labels)}) finds an effect {bar}."
            )
        elif len(self.found) == len(labels):
            text = f"Each of the {len(labels)} tests finds an effect {bar}."
        else:
            text = (
                f"{len(self.found)} of the {len(labels)} tests find{'s' * (len(self.found) == 1)} "
                f"an effect {bar}: {words.listing(self.found, 12)}."
            )
        if self.alone:
            text += (
                f" {words.listing(self.alone, 12)} pass{'es' * (len(self.alone) == 1)} only when "
                "taken alone, as some of so many tests will by chance."
            )
        return Finding(text)


def roi_blocks(result: Result) -> Iterator[Block]:
    """Give the tests of the regions of interest, if there are any."""
    if result.has(outputs.ROI_TESTS):
        yield Table(
            "Regions of interest",
            "Each region's mean is tested, and then its voxels, by TFCE corrected for that small "
            "volume alone. Each adjusted p holds over all the rows, and bold rows pass by their "
            "mean. These tests are valid only for regions that were chosen before the maps were "
            "seen. Every map's value is in the table desc-roi_values.tsv.",
            result.table(outputs.ROI_TESTS),
            _ROIS,
            result.path(outputs.ROI_TESTS),
            "p_adjusted",
            rank=Rank.MAIN,
        )
