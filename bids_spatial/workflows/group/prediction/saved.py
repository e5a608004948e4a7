"""Apply saved BSPM models to another dataset, if its maps are like their own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_spatial.api.bspm import BspmModel
from bids_spatial.api.forecasts import Forecast
from bids_spatial.api.labels import anatomy_of
from bids_spatial.api.saved_models import Origin, load_with_origin
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs.prediction import ModelSummary
from bids_spatial.errors import BadDataError, UsageError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.domain import Domain
from bids_spatial.options import Options
from bids_spatial.options.fields import flag_name
from bids_spatial.workflows.group.prediction.plan import Visits
from bids_spatial.workflows.group.prediction.results import Results
from bids_spatial.workflows.group.study import Outline, Study
from bids_spatial.workflows.runtime.context import Context

_PREPARATION = {"group_fwhm": "smoothing", "group_input": "maps", "pet_reference": "scaling"}
_MIN_COVERED = 0.5  # of the model's mask; less suggests another space or field of view


@dataclass(frozen=True, eq=False)
class _Saved:
    path: Path
    model: BspmModel
    origin: Origin

    @property
    def domain(self) -> Domain:
        return self.model._place.domain


def with_model_design(options: Options) -> Options:
    """Add the columns that the saved models need to those that the group level reads."""
    saved, group = _load(options.prediction.bspm_model), options.group
    names = dict.fromkeys((*group.covariates, *(n for s in saved for n in s.model.covariates)))
    column = group.group_column
    if column is None and len(saved) > 1:
        column = saved[0].origin.settings.get("group_column")
    names.pop(column or "", None)
    return replace(options, group=replace(group, covariates=tuple(names), group_column=column))


def skip_reason(study: Outline, options: Options) -> str | None:
    """Say how the study differs from what the models need, if it does."""
    saved = _load(options.prediction.bspm_model)
    problems = [f"the model {one.path} {text}" for one in saved for text in _mismatches(one, study)]
    try:
        _assign(saved, study, _visits(saved[0].origin, study, options))
    except BadDataError as error:
        problems.append(str(error))
    return "; ".join(problems) or None


def apply(step: Step, study: Study, context: Context) -> None:
    """Predict every subject who has a baseline, and score those who have a follow-up too."""
    options = context.options
    if reason := skip_reason(study, options):
        raise BadDataError(f"bspm cannot run: {reason}")
    saved = _load(options.prediction.bspm_model)
    visits = _visits(saved[0].origin, study, options)
    within = (study.domain.positions_in(one.domain) >= 0 for one in saved)
    used = np.all([study.maps.complete, *within], axis=0)
    if visits.follow_up is None and _by_contrast(study) and _by_contrast(saved[0].origin):
        # Under the baseline's contrast, a prediction would pass for that contrast's own map.
        study = replace(study, entities={**study.entities, "contrast": saved[0].origin.sessions[1]})
    models = [_describe(step, study, visits, one, used.sum() / one.domain.size) for one in saved]
    anatomy = anatomy_of(study.regions.subset(used), study.maps.place.subset(used))
    results = Results(step, study, visits, options.prediction.bspm_level, anatomy.domain)
    chosen = _assign(saved, study, visits)
    with context.progress("Predicting") as progress:
        for done, (row, one) in enumerate(chosen.items(), 1):
            if one is None:
                results.leave_out(row, "no model was given for their group")
            else:
                _predict(results, row, one, anatomy)
            progress(done, len(chosen))
    results.finish("applied", models)


def forecast(results: Results, row: int, model: BspmModel, anatomy: Anatomy) -> Forecast:
    """Predict a subject whom the model has not seen, and test the follow-up if there is one."""
    study, visits = results.study, results.visits
    has_follow_up = visits.follow_up is not None and study.design.present[row, visits.follow_up]
    sessions = list(visits.pair) if has_follow_up else [visits.baseline]
    maps = study.maps.values[row, sessions][:, results.domain.positions_in(study.domain)]
    covariates = visits.covariates(study, model.covariates, np.array([row]))
    who = f"sub-{study.design.subjects[row]}"
    return model._forecast(maps, anatomy, covariates, results.level, who)


def _by_contrast(data: Outline | Origin) -> bool:
    return data.settings.get("repeated_measure") == "contrast"


def _load(paths: Sequence[Path]) -> list[_Saved]:
    saved = [_Saved(path, *load_with_origin(path)) for path in paths]
    groups = [one.origin.group for one in saved]
    if len(saved) > 1 and (None in groups or len(set(groups)) < len(groups)):
        raise UsageError(
            "--bspm-model takes one model, or one for each group. Apply the others in further runs."
        )
    return saved


def _mismatches(saved: _Saved, study: Outline) -> Iterator[str]:
    origin = saved.origin
    space, found = origin.entities.get("space"), study.entities.get("space", "no named space")
    if space and space != found:
        yield f"is in space {space}, but the maps are in {found}. Give maps in {space}"
    elif not saved.model._place.placed:
        yield "has no affine. Save it again, with save_bspm(..., affine=)"
    elif not saved.domain.grid.lines_up_with(study.domain.grid):
        grids = f"{saved.domain.grid}, but the maps have {study.domain.grid}"
        yield f"is on a grid of {grids}. Resample them to it"
    for key, wanted, given in _other_labels(origin, study):
        if given and "unnamed" not in (wanted, given):
            yield (
                f"was fitted to {key}-{wanted}, not {key}-{given}. Give such maps or, if these are "
                f"the same, label them {key}-{wanted}"
            )
    for key, what in _PREPARATION.items():
        if key in origin.settings and key in study.settings:
            wanted, given = (_as_typed(key, x[key]) for x in (origin.settings, study.settings))
            if wanted != given:
                yield f"was fitted with {flag_name(key)} {wanted}, not {given}. Use the same {what}"
    missing = [name for name in saved.model.covariates if name not in study.design.covariates]
    if missing:
        yield (
            f"needs the covariates {', '.join(missing)}. Put them in participants.tsv, and give "
            f"--covariates {' '.join(saved.model.covariates)}"
        )


def _other_labels(origin: Origin, study: Outline) -> Iterator[tuple[str, str, str]]:
    """Give each entity that says what a model's maps measure, where the study's differs."""
    for key in ("task", "contrast", "trc"):
        wanted, given = origin.entities.get(key), study.entities.get(key, "")
        if wanted and wanted.lower() != given.lower():
            yield key, wanted, given


def _as_typed(key: str, setting: object) -> str:
    """Spell a setting as it would be typed. An image may lie anywhere, under any name."""
    if setting is None:
        return "unset"
    if key == "pet_reference" and setting != "global":
        return "IMAGE"
    return f"{setting:g}" if isinstance(setting, int | float) else str(setting)


def _visits(origin: Origin, study: Outline, options: Options) -> Visits:
    """Take the sessions that were asked for, else those named as the model's, else the ends."""
    if options.prediction.bspm_sessions:
        return Visits.named(study, options.prediction.bspm_sessions)
    if origin.sessions and origin.sessions[0] in study.design.sessions:
        return Visits.named(
            study, (label for label in origin.sessions if label in study.design.sessions)
        )
    return Visits(0, len(study.design.sessions) - 1 or None)


def _assign(saved: list[_Saved], study: Outline, visits: Visits) -> dict[int, _Saved | None]:
    """Choose the model of each subject who has a baseline."""
    by_group, groups = {one.origin.group: one for one in saved}, study.design.group_of
    rows = np.flatnonzero(study.design.present[:, visits.baseline]).tolist()
    if None in by_group or (study.design.groups is None and len(saved) == 1):
        return dict.fromkeys(rows, saved[0])
    chosen = {row: by_group.get(groups[row]) for row in rows}
    if not any(chosen.values()):
        raise BadDataError(
            f"the models are for the groups {', '.join(map(str, by_group))}, and no subject with "
            "a baseline is in one. Name the groups' column with --group-column"
        )
    return chosen


def _describe(
    step: Step, study: Study, visits: Visits, saved: _Saved, share: float
) -> ModelSummary:
    """Describe a model, and warn of differences that need not be mistakes."""
    origin, name = saved.origin, saved.path.name
    coverage = f"The maps cover {np.floor(1000 * share) / 10:g}% of the mask of {saved.path}."
    if share < _MIN_COVERED:
        raise BadDataError(f"{coverage} Check their space, their field of view and --group-mask.")
    if share < 1:
        step.warn(f"{coverage} Only that part is predicted.")
    for key, wanted, given in _other_labels(origin, study):
        step.warn(f"{name} was fitted to {key}-{wanted}; these maps have {given or 'none'}.")
    if _by_contrast(origin) and not _by_contrast(study):
        step.warn(
            f"{name} predicts contrast-{origin.sessions[1]} from contrast-{origin.sessions[0]}. "
            "Give --repeated-measure contrast to apply it to that contrast alone."
        )
    if study.design.sessions[visits.baseline] in origin.sessions[1:]:
        step.warn(f"The baseline here, {origin.sessions[1]}, was the follow-up for {name}.")
    if origin.group is not None and study.design.groups is None:
        step.warn(f"{name} is the model of group {origin.group}, and is applied to everyone.")
    model = saved.model
    return ModelSummary(
        origin.group,
        model.n_subjects,
        model.covariates,
        file=name,
        sessions=origin.sessions,
        covered=share,
    )


def _predict(results: Results, row: int, saved: _Saved, anatomy: Anatomy) -> None:
    try:
        found = forecast(results, row, saved.model, anatomy)
    except BadDataError as error:
        who = f"sub-{results.study.design.subjects[row]}"
        raise BadDataError(f"{saved.path} cannot predict {who}. {error}") from error
    if found.observed is not None and not found.change:
        results.step.warn(
            f"{saved.path.name} is a version 1 model, without a calibration for change. "
            "Fit it again to get family-wise p maps."
        )
    convergence = saved.model.posterior.convergence
    metadata = {"Convergence": convergence, "ModelVisits": saved.origin.sessions}
    results.add(row, found, saved.path, metadata)
