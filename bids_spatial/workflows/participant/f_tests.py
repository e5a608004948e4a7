"""Write the result of an F contrast, with a description of its rows."""

import numpy as np

from bids_spatial.api.activation import activation_map
from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.runs import PooledRuns
from bids_spatial.dataset.first_level.contrasts import FContrast
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import f_tests as outputs
from bids_spatial.workflows.participant.plan.bold import BoldPlan


def write_f_test(
    step: Step,
    contrast: FContrast,
    pooled: PooledRuns,
    plan: BoldPlan,
    landmarks: Landmarks,
    units: str,
) -> None:
    """Write what the step ``ftest`` holds."""
    maps, domain = pooled.maps(contrast.label), pooled.domain
    tested, dof = pooled.test(contrast.label)._replace(f=maps.f), (len(maps.effect), maps.dof)
    found = activation_map(tested, landmarks, step.settings["fdr"], pooled.seed)
    (rows, delays), (used, left_out) = _describe(contrast, plan), plan.run_names(contrast)
    step.metadata.update(
        Origin="glm", Rows=rows, DegreesOfFreedom=dof, RunsUsed=used, RunsLeftOut=left_out
    )
    step.write_map(outputs.F, maps.f, domain)
    step.write_map(outputs.Z, np.abs(found.z), domain)
    step.write_map(outputs.Q, found.q, domain, fill=1)
    step.write_map(outputs.P_FWE, found.p_fwe, domain, fill=1)
    step.write_map(outputs.EFFECTS, maps.effect, domain, metadata={"Units": units})
    step.write_map(outputs.VARIANCES, maps.variance, domain, metadata={"Units": f"({units})^2"})
    step.write_table(outputs.CLUSTERS, outputs.CLUSTERS.select(found.clusters))
    top = maps.f.argmax()
    effect, error = maps.effect[:, top].tolist(), np.sqrt(maps.variance[:, top]).tolist()
    summary = outputs.FSummary(
        rows=rows,
        delays=delays,
        runs_used=used,
        runs_left_out=left_out,
        dof=dof,
        fdr=found.fdr,
        significant=int(np.count_nonzero(found.classes())),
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
