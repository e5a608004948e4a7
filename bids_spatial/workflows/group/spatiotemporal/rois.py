"""The tables of ``--roi``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from bids_spatial.api.rois import with_adjusted
from bids_spatial.api.spatiotemporal import SpatiotemporalFit
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import spatiotemporal as outputs
from bids_spatial.design.hypotheses import Hypothesis
from bids_spatial.workflows.group.study import Study


def write_rois(
    step: Step,
    study: Study,
    fit: SpatiotemporalFit,
    asked: Mapping[str, str],
    tests: Sequence[Hypothesis],
    run: Callable[[Any, Hypothesis], pd.DataFrame],
) -> None:
    """Write every map's value in each region, and each test of it."""
    regions, design = fit.roi(asked), study.design
    tables = [run(regions, test).assign(test=test.label) for test in tests]
    step.write_table(outputs.ROI_TESTS, outputs.ROI_TESTS.select(with_adjusted(pd.concat(tables))))
    values = regions.values
    cells = list(zip(values["subject"], values["session"], strict=True))
    names = {
        column: [study.files[cell].entities.get(key) if study.files else None for cell in cells]
        for column, key in (("session", "ses"), ("task", "task"), ("contrast", "contrast"))
    }
    values = values.assign(participant_id="sub-" + values["subject"], **names)
    if design.factors is not None:  # a factor's levels may be visit numbers, and not in the names
        own = design.factors.loc[[label for _, label in cells]].astype(object)
        values = values.assign(**{name: own[name].replace("", None).to_numpy() for name in own})
    further = values.columns.drop([*outputs.ROI_VALUES.columns, "subject"])
    step.write_table(outputs.ROI_VALUES, values[[*outputs.ROI_VALUES.columns, *further]])
