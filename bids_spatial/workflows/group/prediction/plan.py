"""Which sessions and subjects each BSPM model is fitted to."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bids_spatial.api.training import check_region_count
from bids_spatial.entities import Entities, distinct_labels
from bids_spatial.errors import BadDataError
from bids_spatial.models.prediction.storage import MIN_TO_SHARE
from bids_spatial.models.prediction.visits import training_design, varies
from bids_spatial.options.prediction import PredictionOptions
from bids_spatial.workflows.group.study import Outline


@dataclass(frozen=True)
class Visits:
    """Positions in the study's sessions. With a saved model there may be no follow-up."""

    baseline: int
    follow_up: int | None

    @classmethod
    def named(cls, study: Outline, labels: Iterable[str]) -> "Visits":
        """Find one or two sessions by their labels."""
        positions = []
        for label in labels:
            if label not in study.design.sessions:
                raise BadDataError(
                    f"--bspm-sessions names {label}, but the data have "
                    f"{', '.join(filter(None, study.design.sessions)) or 'no sessions'}"
                )
            positions.append(study.design.sessions.index(label))
        return cls(positions[0], positions[1] if len(positions) > 1 else None)

    @property
    def pair(self) -> tuple[int, int]:
        """Both positions, where there is a follow-up."""
        assert self.follow_up is not None
        return self.baseline, self.follow_up

    def covariates(self, study: Outline, names: Iterable[str], rows: np.ndarray) -> dict:
        """Give some subjects' (rows, 2) values; NaN for a follow-up that has none."""
        columns = {}
        for name in names:
            column = study.design.column(name)
            pair = column.values[rows][:, [self.baseline, self.follow_up or 0]]
            if self.follow_up is None:
                pair[:, 1] = None
            columns[name] = replace(column, values=pair)
        return columns


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """One model's subjects: ``rows`` with both sessions and their ``covariates``, and those
    with a baseline only. ``group`` is None without groups, and ``entities`` are its files'.
    """

    group: str | None
    entities: Entities
    rows: np.ndarray
    covariates: dict[str, np.ndarray]
    baseline_only: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelPlan:
    """The models to fit, and why any group gets none."""

    visits: Visits
    groups: list[GroupPlan]
    skip_reasons: dict[str | None, str]


def plan_models(study: Outline, options: PredictionOptions) -> ModelPlan:
    """Plan a model for each group, or raise BadDataError if there can be none."""
    if study.design.tests or len(study.design.within) > 1 or study.design.within == ["task"]:
        raise BadDataError(
            "it needs the visits of one contrast, and not the cells of a formula or a Stats "
            "Model. Run it in a command of its own"
        )
    if len(study.design.sessions) < 2:
        raise BadDataError(
            "it needs a baseline and a follow-up, and there is one session. "
            "To predict from baselines alone, give a saved model with --bspm-model"
        )
    check_region_count(study.regions)
    visits = Visits.named(
        study, options.bspm_sessions or (study.design.sessions[0], study.design.sessions[-1])
    )
    groups = sorted(set(study.design.group_of), key=str)
    plan = ModelPlan(visits, [], {})
    for group, label in zip(groups, distinct_labels(list(map(str, groups))), strict=True):
        try:
            plan.groups.append(_plan_group(study, visits, group, label))
        except BadDataError as error:
            plan.skip_reasons[group] = ("" if group is None else f"in group {group}, ") + str(error)
    if not plan.groups:
        raise BadDataError("; ".join(plan.skip_reasons.values()))
    return plan


def _plan_group(study: Outline, visits: Visits, group: str | None, label: str) -> GroupPlan:
    pair = visits.pair
    first, second = study.design.present[:, pair].T & (np.array(study.design.group_of) == group)
    rows = np.flatnonzero(first & second)
    if len(rows) < MIN_TO_SHARE:
        raise BadDataError(
            f"it needs at least {MIN_TO_SHARE} subjects with both {study.design.sessions[pair[0]]} "
            f"and {study.design.sessions[pair[1]]}, and there are {len(rows)}"
        )
    given = visits.covariates(study, study.design.covariates, rows)
    covariates = {name: values for name, values in given.items() if varies(values.values)}
    training_design(covariates, len(rows))  # refuses those that cannot be fitted
    entities = {**study.entities, **({} if group is None else {"group": label})}
    return GroupPlan(group, entities, rows, covariates, np.flatnonzero(first & ~second))
