"""Write the time courses of each map's largest clusters, beside what the model makes of them."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from bids_spatial.dataset.first_level.runs import load_run
from bids_spatial.dataset.io.images import read_values
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.outputs import activation, first_level
from bids_spatial.derivatives.outputs.verdict import COURSES
from bids_spatial.derivatives.records import read_record, record_path
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.glm.summaries import task_course
from bids_spatial.workflows.participant.anatomy import read_domain
from bids_spatial.workflows.participant.maps import run_entities
from bids_spatial.workflows.participant.plan.bold import BoldPlan, weights_in
from bids_spatial.workflows.runtime.context import Context

_CLUSTERS = 3
_RADIUS_MM = 6.0  # around the peak; a large cluster can span regions that respond unlike

Regions = Mapping[tuple[str, int], np.ndarray]
"""The elements of each cluster, by its contrast and its number."""


def write_courses(plan: BoldPlan, context: Context) -> None:
    """Read the runs once more, for all contrasts together, as the clusters are known only now."""
    tree, steps = context.tree, {}
    for contrast in plan.contrasts:
        entities = {**plan.scan.entities, "contrast": contrast.label}
        sources = (first_level.Z, activation.CLASSES, activation.CLUSTERS)
        step = context.step("courses", entities, [tree.path(each, entities) for each in sources])
        if load_table(step.sources[-1]).empty:
            step.withdraw()
        elif not step.is_current():
            steps[contrast.label] = step
    if not steps:
        return
    domain = read_domain(tree.path(first_level.MASK, next(iter(steps.values())).entities))
    regions = {
        (label, number): elements
        for label, step in steps.items()
        for number, elements in _around_peaks(*step.sources[1:], domain=domain)
    }
    table = pd.concat(_courses(plan, regions, domain, context))
    for label, step in steps.items():
        own = table[table["contrast"] == label].sort_values(["cluster", "run", "time"])
        with step:
            step.write_table(COURSES, COURSES.select(own))


def _around_peaks(
    classes_file: Path, clusters: Path, *, domain: Domain
) -> Iterator[tuple[int, np.ndarray]]:
    classes = read_values(classes_file, domain)
    for _, row in load_table(clusters).head(_CLUSTERS).iterrows():
        distances = np.linalg.norm(
            domain.coordinates - row[["x", "y", "z"]].to_numpy(float), axis=1
        )
        is_alike = classes == classes[distances.argmin()]
        yield row["cluster"], np.flatnonzero(is_alike & (distances <= _RADIUS_MM))


def _courses(
    plan: BoldPlan, regions: Regions, domain: Domain, context: Context
) -> Iterator[pd.DataFrame]:
    tree, entities, options = context.tree, plan.scan.entities, context.options.first_level
    record = read_record(record_path(tree, "glm", entities))
    assert record is not None
    timings = [run.timing for run in record.summary_as(first_level.ScanSummary).runs]
    shifts, local = [timing.shift if timing else 0 for timing in timings], np.zeros(domain.size)
    if options.fits_timing:
        local = read_values(tree.path(first_level.DELAY, entities), domain) - np.mean(shifts)
    wanted = np.unique(np.concatenate(list(regions.values())))
    part = domain.subset(np.isin(np.arange(domain.size), wanted))
    for number, (run, design) in enumerate(zip(plan.scan.runs, plan.designs, strict=True)):
        traces = load_table(tree.path(first_level.MOTION, run_entities(entities, run.image)))
        keep = run.confounds.keep & (traces["scrubbed"] == 0).to_numpy()
        series = load_run(run, part)[keep[run.confounds.keep]]
        if options.signal_scaling == "percent":
            series = 100 * series / series.mean(axis=0)
        used = [each.label for each in plan.contrasts if weights_in(design, each) is not None]
        for (label, cluster), elements in regions.items():
            if label in used:
                timed = design.shifted(shifts[number] + np.median(local[elements]))
                mean = series[:, np.searchsorted(wanted, elements)].mean(axis=1, dtype=float)
                signal, model = task_course(mean, timed, keep)
                place = {"contrast": label, "cluster": cluster, "run": number + 1}
                courses = {"time": run.frame_times[keep], "signal": signal, "model": model}
                yield pd.DataFrame(place | courses)
