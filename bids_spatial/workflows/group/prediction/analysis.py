"""The group analysis ``bspm``: fit and cross-validate each group's model, or apply saved ones."""

import numpy as np
import pandas as pd

from bids_spatial.api.bspm import BspmModel
from bids_spatial.api.saved_models import Origin, model_bytes
from bids_spatial.api.training import Training
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import prediction as outputs
from bids_spatial.errors import BadDataError
from bids_spatial.options import Options
from bids_spatial.workflows.group.prediction import saved
from bids_spatial.workflows.group.prediction.plan import GroupPlan, plan_models
from bids_spatial.workflows.group.prediction.results import Results
from bids_spatial.workflows.group.study import Outline, Study
from bids_spatial.workflows.runtime.context import Context

_MEGABYTES_PER_VOXEL = 5e-4  # one fold's summary and field
_ICC_MAPS = outputs.ICC, outputs.ICC_LOWER, outputs.ICC_UPPER


def skip_reason(study: Outline, options: Options) -> str | None:
    """Say why the data do not support the analysis, if they do not."""
    if options.prediction.bspm_model:
        return saved.skip_reason(study, options)
    try:
        plan_models(study, options.prediction)
    except BadDataError as error:
        return str(error)
    return None


def run(study: Study, context: Context) -> None:
    """Predict each subject's follow-up, and write the maps, the scores and the models."""
    options = context.options.prediction
    models = options.bspm_model
    settings = {**study.settings, **options.settings()}
    step = context.step(outputs.STEP, study.entities, (*study.sources, *models), settings)
    if step.is_current():
        return
    with step:
        (saved.apply if models else _fit)(step, study, context)


def _fit(step: Step, study: Study, context: Context) -> None:
    options, design = context.options.prediction, study.design
    plan, level = plan_models(study, options), options.bspm_level
    pair, domain = plan.visits.pair, study.domain.subset(study.maps.complete)
    results = Results(step, study, plan.visits, level, domain)
    for row, group in enumerate(design.group_of):
        if group in plan.skip_reasons:
            results.leave_out(row, f"no model could be fitted: {plan.skip_reasons[group]}")
    summaries, estimates = [], []
    for own in plan.groups:
        given = own.covariates, own.rows, pair, options.bspm_cross_borders
        training = Training.of(study.maps, study.regions, *given)
        model, folds = _cross_validate(results, training, own.group, context)
        icc, reliability = training.reliability(level)
        for output, values in zip(_ICC_MAPS, icc, strict=True):
            step.write_map(output, np.nan_to_num(values), domain, entities=own.entities)
        summary = outputs.ModelSummary(
            own.group,
            model.n_subjects,
            model.covariates,
            regions=len(reliability),
            rho=model.posterior.rho,
            convergence=model.posterior.convergence,
            folds=folds,
            median_icc=np.nanmedian(icc.icc),
        )
        _save_and_predict_unpaired(results, training, own, model, summary)
        centres = training.layout.partition.means(domain.coordinates.T)
        tables = {
            outputs.PARAMETERS: model.parameters.assign(**dict(zip("xyz", centres, strict=True))),
            outputs.CORRELATIONS: model.correlations(level),
            outputs.EFFECTS: model.effects,
            outputs.TRACES: _traces(model),
            outputs.RELIABILITY: reliability,
        }
        summaries.append(summary)
        estimates.append(
            {output: table.assign(group=own.group) for output, table in tables.items()}
        )
    step.metadata["Models"] = summaries
    for output in estimates[0]:
        table = pd.concat([tables[output] for tables in estimates])
        if "session" in table:
            table["session"] = np.take([design.sessions[j] for j in pair], table["session"])
        if len(table):
            step.write_table(output, output.select(table))
    results.finish("fitted", summaries)


def _cross_validate(
    results: Results, training: Training, group: str | None, context: Context
) -> tuple[BspmModel, int]:
    """Predict each subject from the other folds. Give the model of them all, and the fold count."""
    options, total, folds = context.options.prediction, len(training.sample) + 1, 0
    source = context.tree.path(outputs.SUBJECTS, results.study.entities)
    mapper = context.mapper(_MEGABYTES_PER_VOXEL * results.domain.size)
    with context.progress(f"BSPM {group or ''}".strip()) as progress:
        progress(0, total)
        model = training.fit(context.seed, options.bspm_max_sweeps)
        forecasts = training.forecasts(options.bspm_folds, results.level, context.seed, mapper)
        for done, (row, forecast) in enumerate(forecasts, 2):
            results.add(row, forecast, source, {})
            folds = forecast.fold or 0
            progress(done, total)
    return model, folds


def _save_and_predict_unpaired(
    results: Results,
    training: Training,
    own: GroupPlan,
    model: BspmModel,
    summary: outputs.ModelSummary,
) -> None:
    """Write the model, and use it on the subjects who have a baseline and no follow-up."""
    step, study, affine = results.step, results.study, results.domain.grid.affine
    for name in study.design.covariates:
        if name not in model.covariates:
            whose = "" if own.group is None else f" of group {own.group}"
            step.warn(f"The covariate {name} is left out: all training subjects{whose} share it.")
    sessions = tuple(study.design.sessions[j] for j in results.visits.pair)
    place = None if affine is None else affine.tolist()
    content = model_bytes(model, Origin(place, study.entities, sessions, own.group, study.settings))
    path = step.write_bytes(
        outputs.MODEL, content, entities=own.entities, metadata={"Model": summary}
    )
    for row in own.baseline_only:
        try:
            forecast = saved.forecast(results, row, model, training.anatomy)
        except BadDataError as error:  # such as a category that no training subject had
            results.leave_out(row, str(error))
        else:
            results.add(row, forecast, path, {"Convergence": model.posterior.convergence})


def _traces(model: BspmModel) -> pd.DataFrame:
    rho = model.posterior.rho_trace
    chain, draw = 1 + np.indices(rho.shape).reshape(2, -1)
    return pd.DataFrame({"chain": chain, "draw": draw, "rho": rho.ravel()})
