"""Write the maps and the clusters of an F contrast."""

import numpy as np

from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.runs import FTest
from bids_spatial.dataset.first_level.contrasts import FContrast
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import f_tests as outputs
from bids_spatial.inference.clusters import label_clusters
from bids_spatial.workflows.participant.plan.bold import BoldPlan


def write_f_test(
    step: Step, contrast: FContrast, test: FTest, plan: BoldPlan, landmarks: Landmarks, units: str
) -> None:
    """Write what the step ``ftest`` holds."""
    domain, fdr = landmarks.masker.domain, step.settings["fdr"]
    (rows, delays), (used, left_out) = _describe(contrast, plan), plan.run_names(contrast)
    step.metadata.update(
        Origin="glm", Rows=rows, DegreesOfFreedom=test.dof, RunsUsed=used, RunsLeftOut=left_out
    )
    step.write_map(outputs.F, test.f, domain)
    step.write_map(outputs.Z, test.z, domain)
    step.write_map(outputs.Q, test.q, domain, fill=1)
    step.write_map(outputs.EFFECTS, test.effects, domain, metadata={"Units": units})
    step.write_map(outputs.VARIANCES, test.variances, domain, metadata={"Units": f"({units})^2"})
    labels = label_clusters(test.q <= fdr, domain.graph(26))
    step.write_table(outputs.CLUSTERS, outputs.CLUSTERS.select(landmarks.describe(labels, test.f)))
    top = test.f.argmax()
    effect, error = test.effects[:, top].tolist(), np.sqrt(test.variances[:, top]).tolist()
    summary = outputs.FSummary(
        rows=rows,
        delays=delays,
        runs_used=used,
        runs_left_out=left_out,
        dof=test.dof,
        fdr=fdr,
        significant=int(np.count_nonzero(labels)),
        peak=outputs.Peak(effect, error, *domain.coordinates[top]),
        named_by=landmarks.naming.source,
    )
    step.summarise(summary)


def _describe(
    contrast: FContrast, plan: BoldPlan
) -> tuple[list[dict[str, float]], list[float] | None]:
    """Give the rows as the first run fitted them, and their delays in seconds if they have any."""
    run, design, weights = plan.estimating(contrast)[0]
    rows = [
        {name: weight for name, weight in zip(design.names, row, strict=True) if weight}
        for row in weights.tolist()
    ]
    # The rows trace a response over time if each holds the conditions at one delay.
    columns = {name for names in design.delays.values() for name in names}
    lags = [{name.rpartition("_")[2] if name in columns else "" for name in row} for row in rows]
    is_curve = all(len(each) == 1 and "" not in each for each in lags)
    return rows, [int(min(each)) * run.repetition_time for each in lags] if is_curve else None
