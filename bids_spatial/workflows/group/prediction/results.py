"""Write predictions one subject at a time, and their scores at the end."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.forecasts import Forecast
from bids_spatial.derivatives import Output, Step
from bids_spatial.derivatives.outputs import prediction as outputs
from bids_spatial.entities import some, without
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.prediction.scores import Scoreboard, outside
from bids_spatial.workflows.group.prediction.plan import Visits
from bids_spatial.workflows.group.study import Study


@dataclass(eq=False)
class Results:
    """Gathers a step's predictions, which cover a ``domain`` within the study's."""

    step: Step
    study: Study
    visits: Visits
    level: float
    domain: Domain
    _rows: dict[int, dict[str, Any]] = field(default_factory=dict)
    _overall: Scoreboard = field(default_factory=Scoreboard)
    _by_group: dict[str, Scoreboard] = field(default_factory=lambda: defaultdict(Scoreboard))

    def __post_init__(self) -> None:
        sessions, later = self.study.design.sessions, self.visits.follow_up
        self._baseline = sessions[self.visits.baseline]
        self._follow_up = None if later is None else sessions[later]
        self.step.metadata.update(
            Level=self.level, Baseline=self._baseline, FollowUp=self._follow_up
        )

    def add(self, row: int, forecast: Forecast, model: Path, metadata: Mapping[str, Any]) -> None:
        """Write one subject's maps, and score them if there is a follow-up.

        ``model`` is the file that says what made them.
        """
        files, subject = self.study.files, self.study.design.subjects[row]
        predictions, observed = forecast.predictions, forecast.observed
        sources, metadata = (
            [files[subject, self._baseline].path, model],
            {**metadata, "Fold": forecast.fold},
        )
        details: dict[str, Any] = {"entities": self._entities(subject), "sources": sources}
        for name in ("bspm", "bspm_published"):
            for output in (outputs.MEAN, outputs.LOWER, outputs.UPPER):
                values = getattr(predictions[name], str(output.stat))
                self._write(output, name, values, metadata, **details)
        status = "cross-validated" if forecast.fold else "predicted"
        self._rows[row] = {"status": status, **forecast.figures()}
        if observed is None:
            return
        sources.append(files[subject, str(self._follow_up)].path)
        self._write(
            outputs.OBSERVED, "bspm", observed, metadata, **details | {"sources": sources[-1:]}
        )
        self._write(
            outputs.OUTSIDE, "bspm", outside(observed, predictions["bspm"]), metadata, **details
        )
        if change := forecast.change:
            details["metadata"] = {**metadata, "ReferenceSubjects": change.subjects}
            self.step.write_map(outputs.P_FWE, change.p_fwe, self.domain, fill=1, **details)
            self.step.write_table(
                outputs.CLUSTERS, outputs.CLUSTERS.select(change.clusters), **details
            )
        self._overall.add(observed, predictions)
        if group := self.study.design.group_of[row]:
            self._by_group[group].add(observed, predictions)

    def leave_out(self, row: int, reason: str) -> None:
        """Note why a subject gets no prediction."""
        self._rows[row] = {"status": "left out", "reason": reason}

    def finish(self, mode: str, models: list[outputs.ModelSummary]) -> None:
        """Write who was predicted, the scores and error maps, and the summary."""
        subjects, scores = self._write_subjects(), self._write_scores()
        summary = outputs.Summary(
            mode=mode,
            level=self.level,
            baseline=self._baseline,
            follow_up=self._follow_up,
            models=models,
            subjects=Counter(subjects["status"]),
            scored=self._overall.subjects,
            tested=int(subjects["p_fwe"].count()),
            scores=scores,
        )
        self.step.summarise(summary)

    def _write_scores(self) -> dict[str, outputs.Score]:
        board = self._overall
        if not board.subjects:
            return {}
        table = board.table()
        self.step.write_table(outputs.SCORES, table, metadata={"Subjects": board.subjects})
        if self._by_group:
            tables = [x.table().assign(group=group) for group, x in self._by_group.items()]
            self.step.write_table(
                outputs.GROUP_SCORES, outputs.GROUP_SCORES.select(pd.concat(tables))
            )
        coverage = {name: board.coverage()[name] for name in ("bspm", "bspm_published")}
        for output, maps in (
            (outputs.RMSE, board.rmse()),
            (outputs.STPMSE, board.stpmse()),
            (outputs.COVERED, coverage),
        ):
            for name, values in maps.items():
                self._write(output, name, np.nan_to_num(values), {})
        return {name: outputs.Score(*row) for name, *row in table.itertuples(index=False)}

    def _write_subjects(self) -> pd.DataFrame:
        design, missing = (
            self.study.design,
            {"status": "left out", "reason": "there is no baseline"},
        )
        rows = [
            {"participant_id": f"sub-{subject}", "group": group, **self._rows.get(row, missing)}
            for row, (subject, group) in enumerate(
                zip(design.subjects, design.group_of, strict=True)
            )
        ]
        table = pd.DataFrame(rows, columns=list(outputs.SUBJECTS.columns))
        self.step.write_table(outputs.SUBJECTS, table)
        for reason, who in table.groupby("reason")["participant_id"]:
            self.step.warn(f"No prediction for {some(who, 30)}: {str(reason).rstrip('.')}.")
        return table

    def _entities(self, subject: str) -> dict[str, str]:
        """Those of the subject's follow-up, or what they would be, or else of the baseline."""
        study, later = self.study, self._follow_up
        entities = dict(study.files[subject, self._baseline].entities)
        if later is not None:
            key = "contrast" if study.settings.get("repeated_measure") == "contrast" else "ses"
            known = study.files.get((subject, later))
            entities = dict(known.entities) if known else entities | {key: later}
        return without(entities, "run", "desc", "stat") | dict(study.entities)

    def _write(
        self,
        output: Output,
        predictor: str,
        values: np.ndarray,
        metadata: Mapping[str, Any],
        **details: Any,
    ) -> None:
        metadata = {"Predictor": outputs.PREDICTORS[predictor], **metadata}
        output = output.with_desc(outputs.PREDICTOR_DESC[predictor])
        self.step.write_map(output, values, self.domain, metadata=metadata, **details)
