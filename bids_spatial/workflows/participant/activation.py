"""Write one subject's result for each map: its tests, what is active, and measures of that."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.activation import ActivationMap, activation_map
from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.runs import TestedMap
from bids_spatial.dataset.io.images import read_values
from bids_spatial.derivatives import Output, Step, Tree
from bids_spatial.derivatives.formats import load_arrays
from bids_spatial.derivatives.outputs import activation as outputs
from bids_spatial.derivatives.outputs import first_level, patient
from bids_spatial.derivatives.outputs.smoothing import CLASS_NAMES
from bids_spatial.entities import Entities, format_entities, parse_name
from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.activation import Activation
from bids_spatial.inference.empirical_null import detect_without_residuals
from bids_spatial.models.laterality import NullSample
from bids_spatial.workflows.participant.maps import SubjectMap
from bids_spatial.workflows.runtime.context import Context

_TESTS = (outputs.SCORE, outputs.Q, outputs.P_FWE, outputs.PROBABILITY)  # as in `Activation`
_ALPHA = 0.05


def run(measured: Sequence[SubjectMap], imported: Sequence[SubjectMap], context: Context) -> None:
    """Write the result of each map. The ``measured`` were tested when they were fitted."""
    for source in imported:
        step = context.step("null", source.entities, [source.path, source.mask])
        if not step.is_current():
            with step:
                z, domain = source.read()
                tests = detect_without_residuals(z, domain, context.seed)
                write_tests(step, TestedMap(z, tests), domain)
    for source in (*measured, *imported):
        _write_result(source, context)


def write_tests(step: Step, tested: TestedMap, domain: Domain) -> None:
    """Write the files of the ``null`` step, from which the result can be had at any rate."""
    if tested.nulls:
        step.write_arrays(outputs.NULL_SAMPLE, tested.nulls._asdict())
    step.metadata["Null"] = tested.null
    for output, values in zip(_TESTS, vars(tested.tests).values(), strict=True):
        step.write_map(output, values, domain, fill=output in (outputs.Q, outputs.P_FWE))


def files_of_tests(tree: Tree, entities: Entities) -> list[Path]:
    """List the maps that the ``null`` step wrote."""
    return [tree.path(output, entities) for output in _TESTS]


def read_tests(tree: Tree, entities: Entities, domain: Domain) -> Activation:
    """Read them, within the map's own domain or a part of it."""
    return Activation(*(read_values(path, domain) for path in files_of_tests(tree, entities)))


def write_classes(
    step: Step, output: Output, classes: np.ndarray, domain: Domain, **details: Any
) -> None:
    """Write (elements,) classes, with their look-up table."""
    step.write_map(output, classes, domain, names=CLASS_NAMES, **details)
    table = pd.DataFrame(CLASS_NAMES.items(), columns=["index", "name"])
    step.write_table(replace(output, extension=".tsv"), table, **details)


def _write_result(source: SubjectMap, context: Context) -> None:
    """Carry out the steps that are not current. Each is prepared once its inputs are written."""
    tree, entities, landmarks = context.tree, source.entities, source.anatomy.files
    fdr, classes = context.options.smoothing.activation_fdr, tree.path(outputs.CLASSES, entities)
    extras = {
        each: tree.path(each, entities) for each in (outputs.NULL_SAMPLE, first_level.VARIANCE)
    }
    extras = {output: path for output, path in extras.items() if path.exists()}
    found = cache(partial(_read_result, source, extras, context))

    sources = [source.path, *files_of_tests(tree, entities), *landmarks]
    if not (step := context.step("activation", entities, sources, {"fdr": fdr})).is_current():
        with step:
            _write_activation(step, *found())
    sources = [source.path, classes, *extras.values(), *landmarks]
    if not (step := context.step("laterality", entities, sources)).is_current():
        with step:
            _write_laterality(step, *found())
    step = context.step("agreement", entities, [*source.runs, classes])
    if len(source.runs) < 2:
        step.withdraw()
    elif not step.is_current():
        with step:
            _write_agreement(step, found()[0], source.runs)


def _read_result(
    source: SubjectMap, extras: Mapping[Output, Path], context: Context
) -> tuple[ActivationMap, Landmarks]:
    z, domain = source.read()
    nulls, variance = extras.get(outputs.NULL_SAMPLE), extras.get(first_level.VARIANCE)
    tested = TestedMap(
        z,
        read_tests(context.tree, source.entities, domain),
        NullSample(**load_arrays(nulls)) if nulls else None,
        read_values(variance, domain) if variance and source.stat == "z" else None,
        tuple(read_values(path, domain) for path in source.runs),
    )
    landmarks, fdr = source.anatomy.on(domain), context.options.smoothing.activation_fdr
    return activation_map(tested, landmarks, fdr, context.seed), landmarks


def _write_activation(step: Step, found: ActivationMap, landmarks: Landmarks) -> None:
    classes, step.metadata["Null"] = found.classes(), found.null
    write_classes(step, outputs.CLASSES, classes, landmarks.masker.domain)
    step.write_table(outputs.CLUSTERS, outputs.CLUSTERS.select(found.clusters))
    summary = outputs.ActivationSummary(
        null=found.null,
        activated=int(np.sum(classes == 1)),
        deactivated=int(np.sum(classes == 2)),
        familywise=int(np.sum(found.p_fwe <= _ALPHA)),
        named_by=landmarks.naming.source,
    )
    step.summarise(summary)


def _write_laterality(step: Step, found: ActivationMap, landmarks: Landmarks) -> None:
    reason = landmarks.why_no_sides
    step.summarise(patient.LateralitySummary(reason, landmarks.default.source, found.null))
    if not reason:
        step.write_table(patient.LATERALITY, found.laterality)
        step.write_table(patient.LATERALITY_CURVES, found.laterality_curves)


def _write_agreement(step: Step, found: ActivationMap, runs: Sequence[Path]) -> None:
    own = (parse_name(path.name)[0] for path in runs)
    names = [format_entities({k: each[k] for k in ("dir", "run") if k in each}) for each in own]
    table = pd.DataFrame(found.run_agreement).assign(run=names)
    step.write_table(patient.RUN_AGREEMENT, patient.RUN_AGREEMENT.select(table))
