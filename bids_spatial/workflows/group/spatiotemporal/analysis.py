"""The group analysis ``st``: covariance by region, then voxel, region and cluster tests."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.families import Conjunction, run_tests
from bids_spatial.api.group_tests import SpatiotemporalTest
from bids_spatial.api.spatiotemporal import fit_st
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import spatiotemporal as outputs
from bids_spatial.design.coding import levels_of
from bids_spatial.design.hypotheses import Hypothesis
from bids_spatial.entities import distinct_labels
from bids_spatial.errors import BadDataError, collect_warnings
from bids_spatial.inference.pvalues import orient_by_tail
from bids_spatial.models.spatiotemporal.inference import SIDES
from bids_spatial.models.spatiotemporal.null import PILOT
from bids_spatial.models.spatiotemporal.spatial import LEVEL
from bids_spatial.options import Options
from bids_spatial.workflows.group.spatiotemporal.plan import plan_tests, time_unit
from bids_spatial.workflows.group.spatiotemporal.rois import write_rois
from bids_spatial.workflows.group.study import Outline, Study
from bids_spatial.workflows.runtime.context import Context

_BLOCK_MEGABYTES = 200

# Each column of the voxel table, its file, and its value outside the mask.
_MAPS = (
    ("effect", outputs.EFFECT, 0),
    ("se", outputs.SE, 0),
    ("lower", outputs.LOWER, 0),
    ("upper", outputs.UPPER, 0),
    ("statistic", outputs.T, 0),
    ("tfce", outputs.TFCE, 0),
    ("p_tfce", outputs.P_TFCE, 1),
    ("z", outputs.Z, 0),
    ("p", outputs.P, 1),
    ("q_fdr", outputs.Q_FDR, 1),
    ("p_fwe", outputs.P_FWE, 1),
    ("p_published", outputs.P_PUBLISHED, 1),
    ("p_cluster", outputs.P_CLUSTER, 1),
)


def skip_reason(study: Outline, options: Options) -> str | None:
    """Say why the data do not support the analysis, if they do not."""
    most = int(study.design.present.sum(axis=0).max())
    if most < 2:
        return f"it needs at least 2 subjects in one session, and there is only {most}"
    with collect_warnings():  # they come again when the tests are run
        return None if plan_tests(study, options.st) else "it has none of the --tests"


def run(study: Study, context: Context) -> None:
    """Fit the model, run each test that the design calls for, and write the results."""
    options, design = context.options.st, study.design
    images = [path for text in options.rois.values() if (path := Path(text).expanduser()).is_file()]
    sources = [*study.sources, *(path.absolute() for path in images)]
    step = context.step("st", study.entities, sources, {**study.settings, **options.settings()})
    if step.is_current():
        return
    with step:
        fit = fit_st(
            study.maps,
            study.regions,
            **design.arguments(),
            estimator=options.st_estimator,
            min_coverage=context.options.group.group_coverage,
        )
        groups = tuple(map(str, fit.groups))
        step.metadata.update(SessionOrder=design.sessions, GroupOrder=groups)
        medians = _write_parameters(step, study, fit.bootstrap(options.st_bootstrap, context.seed))
        summary = outputs.Summary(design.sessions, groups, LEVEL, {}, {}, medians)
        tables, details, done = [], {}, []
        for test, result in run_tests(plan_tests(study, options), partial(_test, context, fit)):
            if isinstance(result, BadDataError):
                if test.kind == "custom":
                    raise BadDataError(f"--st-test {test.label}: {result}") from result
                step.warn(f"The test {test.label} was left out. {result}")
                summary.skipped_tests[test.label] = str(result)
            elif isinstance(result, Conjunction):
                summary.conjunctions[test.label] = _write_conjunction(
                    step, study, test, result, summary
                )
            else:
                details[test.label] = own = _details(study, test, result)
                _write_test(step, study, test.label, result, own)
                summary.tests[test.label] = _summary(result, own)
                tables.append(_with_empty_regions(study, result.regions, test=test.label))
                done += [] if test.follows else [test]
        if not tables:
            raise BadDataError(next(iter(summary.skipped_tests.values())))
        table = outputs.REGIONS.select(pd.concat(tables))
        step.write_table(outputs.REGIONS, table, metadata={"Tests": details})
        if options.roi:
            write_rois(step, study, fit, options.rois, done, partial(_test, context))
        step.summarise(summary)


def _test(context: Context, fit: Any, planned: Hypothesis) -> Any:
    """Run a test of the whole fit, or of its regions of interest."""
    options = context.options.st
    with context.progress(f"Testing {planned.label}") as progress:
        return fit.test(
            planned,
            options.st_permutations,
            seed=context.seed,
            alternative=options.st_alternative,
            cluster_p=options.st_cluster_p,
            prior_df=options.st_prior_df,
            resampling=options.st_resampling,
            mapper=context.mapper(_BLOCK_MEGABYTES),
            progress=progress,
        )


def _with_empty_regions(study: Study, table: pd.DataFrame, **constants: str) -> pd.DataFrame:
    """Add a row for each region of the atlas that has no voxel in the mask."""
    names, table = study.regions.names, table.set_index("region")
    table = table.reindex(table.index.union(list(names))).rename_axis("region").reset_index()
    sizes = table["voxels"].fillna(0).astype(int)
    return table.assign(name=table["region"].map(names), voxels=sizes, **constants)


def _write_parameters(
    step: Step, study: Study, parameters: pd.DataFrame
) -> dict[str, dict[str, float | None]]:
    """Write the table and the maps of the correlations, and give each group's medians."""
    by_group = {str(group): table for group, table in parameters.groupby("group", sort=False)}
    maps = {"spatial_corr": outputs.SPATIAL_CORRELATION}
    if len(study.design.sessions) > 1:
        maps["temporal_corr"] = outputs.TEMPORAL_CORRELATION
    for label, (group, table) in zip(distinct_labels([*by_group]), by_group.items(), strict=True):
        entities = {
            **study.entities,
            **({} if study.design.observations.group is None else {"group": label}),
        }
        for column, output in maps.items():
            values = table.set_index("region")[column].reindex(study.regions.labels).fillna(0)
            metadata = {"Group": group}
            step.write_map(output, values, study.domain, entities=entities, metadata=metadata)
    tables = [_with_empty_regions(study, table, group=group) for group, table in by_group.items()]
    step.write_table(outputs.PARAMETERS, outputs.PARAMETERS.select(pd.concat(tables)))
    return {
        group: {column: table[column].dropna().median() for column in maps}
        for group, table in by_group.items()
    }


def _write_test(
    step: Step, study: Study, name: str, result: SpatiotemporalTest, details: outputs.TestDetails
) -> None:
    shared: dict[str, Any] = {
        "entities": {**study.entities, "test": name},
        "metadata": {"Test": details},
    }
    for column, output, outside in _MAPS:
        step.write_map(output, result.voxels[column], study.domain, fill=outside, **shared)
    for output, table in (
        (outputs.CLUSTERS, result.clusters),
        (outputs.TFCE_CLUSTERS, result.tfce_clusters),
        (outputs.VALUES, _values(study, result, details.covariate)),
        (outputs.NULL, result.null),
    ):
        step.write_table(output, output.select(table), **shared)


def _write_conjunction(
    step: Step, study: Study, test: Hypothesis, result: Conjunction, summary: outputs.Summary
) -> outputs.ConjunctionSummary:
    clusters, draws = result.tfce_clusters, min(summary.tests[t].draws for t in result.tests)
    voxels = int(clusters["voxels"].sum())
    own = outputs.ConjunctionSummary(
        test.description, result.tests, result.p, voxels, len(clusters), draws
    )
    shared: dict[str, Any] = {
        "entities": {**study.entities, "test": test.label},
        "metadata": {"Test": own},
    }
    for column, output, outside in _MAPS:
        if column in result.voxels:
            step.write_map(output, result.voxels[column], study.domain, fill=outside, **shared)
    step.write_table(outputs.TFCE_CLUSTERS, outputs.TFCE_CLUSTERS.select(clusters), **shared)
    return own


def _values(study: Study, result: SpatiotemporalTest, covariate: str | None) -> pd.DataFrame:
    """Put what is known of each map beside its values in the clusters."""
    table, design, known = result.cluster_values(), study.design, study.design.observations
    rows = pd.Index(design.subjects).get_indexer(table["subject"])
    cells = rows, pd.Index(design.sessions).get_indexer(table["session"])
    return table.assign(
        participant_id=[f"sub-{label}" for label in table["subject"]],
        session=[label or None for label in table["session"]],
        group=None if known.group is None else np.array(known.groups, object)[known.group_of[rows]],
        time=None if design.times is None else design.times[cells],
        covariate=None if covariate is None else design.covariates[covariate][cells],
    )


def _details(study: Study, planned: Hypothesis, result: SpatiotemporalTest) -> outputs.TestDetails:
    design, weights = study.design, planned.sessions
    used = [design.subjects[index] for index in result.subjects]
    if planned.kind == "trend" and design.times is None:  # those of a subject with every session
        steps = np.arange(len(design.sessions)) - (len(design.sessions) - 1) / 2
        weights = tuple((steps / (steps @ steps)).tolist())
    return outputs.TestDetails(
        description=planned.description,
        kind=planned.kind,
        follows=planned.follows,
        session_weights=weights,
        group_weights=planned.groups,
        covariate=planned.covariate,
        term=result.covariate,
        adjusted_for=result.adjusted_for,
        confounded=result.confounded,
        levels=_levels(study, planned, result),
        time_unit=time_unit(study) if planned.kind == "trend" else None,
        blocks=None if design.blocks is None else result.blocks,
        pooling_fwhm=result.pooling_fwhm,
        pooling_limit=result.pooling_limit,
        alternative=result.alternative,
        omnibus=result.omnibus,
        regional_method=result.regional_method,
        resampling=result.resampling,
        skew_corrected=result.skew_corrected,
        draws=len(result.null),
        uncensored_draws=min(len(result.null), PILOT),
        exhaustive=result.exhaustive,
        cluster_threshold=result.cluster_threshold,
        subjects=used,
        left_out=[subject for subject in design.subjects if subject not in used],
    )


def _levels(study: Study, planned: Hypothesis, result: SpatiotemporalTest) -> list[str] | None:
    """List the levels of a category that is tested. Of two, the effect is second minus first."""
    values = study.design.covariates.get(planned.covariate or "")
    if values is None or values.dtype.kind == "f":
        return None
    used = study.design.present & (np.array(planned.sessions) != 0)
    own = [set(values[subject, used[subject]]) for subject in result.subjects]
    within = result.covariate == f"{planned.covariate}_within"
    return levels_of(level for levels in own if len(levels) > within for level in levels)


def _summary(result: SpatiotemporalTest, details: outputs.TestDetails) -> outputs.TestSummary:
    def count(p: pd.Series) -> int:
        return int((p <= LEVEL).sum())

    voxels, regions = result.voxels, result.regions
    return outputs.TestSummary(
        **vars(details),
        p=result.p,
        voxels_tfce=count(voxels["p_tfce"]),
        clusters_tfce=count(result.tfce_clusters["p_fwe"]),
        voxels_fwe=count(voxels["p_fwe"]),
        voxels_fdr=count(voxels["q_fdr"]),
        clusters_fwe=count(result.clusters["p_fwe"]),
        regions_uncorrected=count(regions["p"]),
        regions_fdr=count(regions["q_fdr"]),
        regions_fwe=count(regions["p_fwe"]),
        regions_published=count(regions["p_published"]),
        max_statistic=orient_by_tail(voxels["statistic"], SIDES[result.alternative]).max(),
        max_tfce=voxels["tfce"].abs().max(),
        max_cluster_mass=max(result.clusters["mass"], default=0.0),
    )
