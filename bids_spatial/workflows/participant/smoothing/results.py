"""Write a smoothed map with its classes, clusters and traces."""

from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.decision import Decision, decision_of
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import smoothing as outputs
from bids_spatial.inference.activation import Activation
from bids_spatial.models.smoothing import SmoothFit
from bids_spatial.models.smoothing.decision import ACTIVATED, DEACTIVATED, approximate_tests
from bids_spatial.options import Options
from bids_spatial.workflows.participant.activation import read_tests, write_classes
from bids_spatial.workflows.participant.maps import SubjectMap

_COMPARISON_FWHM = 6.0  # mm, the usual kernel
_MAX_DRAWS = 500


def write_fit(
    step: Step, fit: SmoothFit, source: SubjectMap, options: Options, **partners: Any
) -> None:
    """Write everything about one smoothed map. ``partners`` name the maps fitted with it."""
    convergence, domain = fit.convergence.as_metadata() if fit.convergence else None, fit.domain
    step.metadata |= {"SmoothedStatistic": source.stat, "Convergence": convergence}
    facts = source.stat, domain.size, convergence, fit.parameters
    step.summarise(outputs.SmoothingSummary(*facts, **partners))
    maps = {
        outputs.MEAN: fit.mean,
        outputs.SD: fit.sd,
        outputs.WEIGHT: fit.weight,
        outputs.SCORE: fit.score,
        outputs.COMPARISON: domain.smooth(fit.data, _COMPARISON_FWHM),
        **{outputs.FURTHER_MAPS[name]: values for name, values in fit.maps.items()},
    }
    for output, values in maps.items():
        if values is not None:
            step.write_map(output.with_desc(fit.method), values, domain)
    if fit.traces:
        step.write_table(outputs.TRACES.with_desc(fit.method), _trace_table(fit))
    if not source.is_pet:
        _write_decisions(step, fit, source, options)


def write_run(step: Step, fit: SmoothFit, run: SubjectMap, options: Options) -> None:
    """Write one run's part of a joint fit."""
    desc = outputs.of_runs(fit.method)
    for output, values in ((outputs.MEAN, fit.mean), (outputs.SD, fit.sd)):
        step.write_map(output.with_desc(desc), values, fit.domain, entities=run.entities)
    if not run.is_pet:
        _write_classes(step, fit, approximate_tests(fit), desc, run, options)


def _write_classes(
    step: Step, fit: SmoothFit, tests: Activation, desc: str, source: SubjectMap, options: Options
) -> dict[str, Decision]:
    losses = options.smoothing.with_prefix("loss") | options.smoothing.with_prefix("activation")
    domain, landmarks = fit.domain, source.anatomy.on(fit.domain)
    decisions = {rule: decision_of(fit, rule, tests, landmarks, **losses) for rule in outputs.RULES}
    for rule, decision in decisions.items():
        output, classes = outputs.classes(desc, rule), decision.classes[domain.mask]
        metadata = {"Rule": rule, "Decision": _figures(decision)}
        write_classes(step, output, classes, domain, entities=source.entities, metadata=metadata)
    return decisions


def _write_decisions(step: Step, fit: SmoothFit, source: SubjectMap, options: Options) -> None:
    domain = fit.domain
    tests = read_tests(step.tree, source.entities, domain)
    decisions = _write_classes(step, fit, tests, fit.method, source, options)
    probability, clusters = decisions["calibrated"].probability, decisions["calibrated"].clusters
    step.write_map(outputs.PROBABILITY.with_desc(fit.method), probability[domain.mask], domain)
    step.write_table(outputs.CLUSTERS.with_desc(fit.method), outputs.CLUSTERS.select(clusters))
    summary = outputs.ClassesSummary(
        rules={rule: _figures(decision) for rule, decision in decisions.items()},
        probability="null" if fit.probability is None else "model",
        named_by=source.anatomy.on(domain).naming.source,
    )
    step.summarise(summary)


def _figures(decision: Decision) -> outputs.RuleSummary:
    return outputs.RuleSummary(
        decision.threshold,
        int(np.sum(decision.classes == ACTIVATED)),
        int(np.sum(decision.classes == DEACTIVATED)),
        decision.false_discovery_rate,
        decision.false_negative_rate,
        decision.expected_misses,
    )


def _trace_table(fit: SmoothFit) -> pd.DataFrame:
    assert fit.convergence is not None
    chains, draws = next(iter(fit.traces.values())).shape
    sweeps = np.linspace(fit.convergence.burn_in, fit.convergence.sweeps, draws + 1)[1:]
    kept = np.arange(0, draws, -(-draws // _MAX_DRAWS))
    columns = {
        "chain": np.repeat(np.arange(1, chains + 1), len(kept)),
        "sweep": np.tile(sweeps[kept].round().astype(int), chains),
    }
    return pd.DataFrame(columns | {name: t[:, kept].ravel() for name, t in fit.traces.items()})
