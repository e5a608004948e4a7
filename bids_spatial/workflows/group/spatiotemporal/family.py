"""The correction across all tests of one command. It reads the records, so skipped steps count."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from bids_spatial.derivatives.outputs import spatiotemporal as outputs
from bids_spatial.derivatives.records import read_record, record_path
from bids_spatial.entities import Entities, format_entities
from bids_spatial.inference.families import adjust_family
from bids_spatial.models.spatiotemporal.spatial import LEVEL
from bids_spatial.workflows.runtime.context import Context


def correct_across_tests(studies: Sequence[Entities], context: Context) -> None:
    """Write the table of the tests of these studies."""
    rows: list[outputs.TestRow] = []
    for entities in studies:
        record = read_record(record_path(context.tree, "st", entities))
        assert record
        rows += record.summary_as(outputs.Summary).rows(format_entities(entities))
    if not rows:
        return
    table = pd.DataFrame(map(asdict, rows))
    keys = pd.MultiIndex.from_frame(table[["name", "test"]])
    follows = keys.get_indexer(pd.MultiIndex.from_frame(table[["name", "follows"]].fillna("")))
    table["p_adjusted"] = adjust_family(table["p"].to_numpy(), follows)
    named = {format_entities(entities): entities for entities in studies}
    for key in ("task", "contrast"):
        table[key] = [named[name].get(key) for name in table["name"]]
    # The other studies keep their correction, so that a rerun of some announces no more of them.
    record = read_record(record_path(context.tree, outputs.FAMILY_STEP, {}))
    earlier = record.summary_as(outputs.FamilySummary) if record else outputs.FamilySummary({}, {})
    with context.step(outputs.FAMILY_STEP, {}) as step:
        count = int(np.sum(follows < 0))
        # No p is below one over the draws, and the first step multiplies it by the count.
        if count > 1 and count / (table["draws"].max() + 1) > LEVEL:
            step.warn(
                f"With {table['draws'].max():,} sign flips, no test can pass the correction across "
                f"{count} tests, however strong its effect. Choose fewer with --tests or "
                "--contrast, or raise --st-permutations if the subjects allow more flips."
            )
        step.write_table(outputs.TESTS, outputs.TESTS.select(table))
        adjusted: dict[str, dict[str, float]] = {name: {} for name in named}
        for name, test, p in zip(table["name"], table["test"], table["p_adjusted"], strict=True):
            adjusted[name][test] = p
        counts = earlier.counts | dict.fromkeys(named, count)
        step.summarise(outputs.FamilySummary(counts, earlier.adjusted | adjusted))
