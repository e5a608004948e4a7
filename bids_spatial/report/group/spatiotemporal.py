"""The spatio-temporal model: each test's maps and tables, then the correlations."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bids_spatial.derivatives import Output
from bids_spatial.derivatives.outputs import spatiotemporal as outputs
from bids_spatial.derivatives.outputs.group import REGION_NAMES
from bids_spatial.report import places, words
from bids_spatial.report.blocks import (
    Block,
    Facts,
    Figure,
    Finding,
    Panel,
    Rank,
    Section,
    Table,
    Text,
)
from bids_spatial.report.figures import charts
from bids_spatial.report.figures.scales import DIVERGING, Scale
from bids_spatial.report.figures.slices import only
from bids_spatial.report.group import cluster_values, hypotheses
from bids_spatial.report.group.family import Family, roi_blocks
from bids_spatial.report.group.sample import StudyResult
from bids_spatial.report.results import Result

_DRAWS = {"flips": "sign flips", "bootstrap": "bootstrap resamples"}
_OVERVIEW = {
    "test": "Test",
    "description": "What is tested",
    "n": "Subjects",
    "p": "p, alone",
    "p_adjusted": "p, across tests",
    "voxels_tfce": "Voxels (TFCE, recommended)",
    "voxels_fwe": "Voxels (FWE)",
    "voxels_fdr": "Voxels (FDR)",
    "clusters_fwe": "Clusters (FWE)",
    "regions_fwe": "Regions (FWE)",
    "regions_fdr": "Regions (FDR)",
}
_CLUSTERS = {
    "cluster": "#", "name": places.HEADERS["name"], "voxels": "Voxels", "mass": "Mass",
    "p_fwe": "p (FWE)", "tdp": "TDP", "peak": "Peak z", "peak_p_fwe": "Peak p (FWE)",
    "x": "x", "y": "y", "z": "z", "regions": places.HEADERS["regions"],
}  # fmt: skip
_REGIONS = {
    "name": "Region", "voxels": "Voxels", "effect": "Effect", "lower": "95% from", "upper": "to",
    "z": "z", "p": "p",
    "q_fdr": "q (FDR)", "p_fwe": "p (FWE)", "p_published": "p as published",
    "anatomy": "Lies in",
}  # fmt: skip
_PARAMETERS = {
    "group": "Group", "name": "Region", "voxels": "Voxels", "spatial_corr": "Spatial r",
    "spatial_corr_se": "Its SE", "temporal_corr": "Temporal r", "temporal_corr_se": "Its SE",
    "rho": "rho", "xi": "xi", "phi2": "phi²",
}  # fmt: skip


def blocks(result: Result, study: StudyResult) -> Iterator[Block]:
    """Give the blocks of the analysis."""
    summary = _summary(result)
    tests, level = summary.tests, summary.level
    family = Family.of(result)
    yield family.overall([*tests, *summary.conjunctions])
    for name, reason in summary.skipped_tests.items():
        yield Text(f"The test “{name}” was left out. {reason}", "note")
    groups = summary.groups
    listed = [
        {**vars(test), "test": name, "n": len(test.subjects)}
        | {"description": hypotheses.meaning(test, groups, study)}
        for name, test in tests.items()
    ]
    listed += [{**vars(test), "test": name} for name, test in summary.conjunctions.items()]
    rows = pd.DataFrame(listed)
    rows = rows.assign(p_adjusted=rows["test"].map(family.adjusted)).dropna(axis=1, how="all")
    yield Table(
        "What each test finds",
        "A test's p alone is its smallest family-wise p of TFCE. Report the tests whose p across "
        f"tests is at most {level:g}, which are bold. The counts are of each test alone: FWE "
        "controls the chance of any false finding within it, and FDR the share of false findings. "
        "Keep to the recommended column, since choosing among them afterwards adds false findings.",
        rows,
        _among(_OVERVIEW, rows),
        strong="p_adjusted" if "p_adjusted" in rows else None,
        rank=Rank.MAIN,
    )
    yield from roi_blocks(result)
    regions = result.table(outputs.REGIONS)
    if "anatomy" in (known := study.result.table(REGION_NAMES)):
        regions = regions.join(known.set_index("index")["anatomy"], on="region")
    for position, name in enumerate((*tests, *summary.conjunctions)):
        own = regions[regions["test"] == name]
        parts = (
            _test_blocks(result, study, name, own, family)
            if name in tests
            else _conjunction(result, study, name, family)
        )
        fate = ": passes only alone" if name in family.alone else ": nothing significant"
        found = name in family.found
        title = f"Test “{name}”{'' if found else fate}"
        yield Section(title, parts, folded=not found and bool(family.found or position))
    yield Section("Correlations", _correlations(result, study))


def findings(result: Result) -> Iterator[str]:
    """Give the console's lines."""
    summary, family = _summary(result), Family.of(result)
    tests, bar = summary.tests | summary.conjunctions, f"family-wise p <= {summary.level:g}"
    for name in family.found:
        test, verdict = tests[name], family.verdict(name)
        size = f"{words.count(test.voxels_tfce, 'voxel')} in " if test.voxels_tfce else ""
        how = f"{bar}; {verdict}" if verdict else bar
        yield f"Test {name}: {size}{words.count(test.clusters, 'cluster')} ({how})"
    for name in family.alone:
        yield f"Test {name}: not significant ({family.verdict(name)}); it passes only alone"
    if empty := [name for name, test in tests.items() if not test.clusters]:
        yield f"Test{'s' * (len(empty) > 1)} {words.listing(empty, 6)}: nothing at {bar}"
    if result.has(outputs.ROI_TESTS):
        yield f"Regions of interest: see group/{result.path(outputs.ROI_TESTS).name}"


def _summary(result: Result) -> outputs.Summary:
    return result.record.summary_as(outputs.Summary)


def _among(headers: Mapping[str, str], table: pd.DataFrame) -> dict[str, str]:
    return {name: header for name, header in headers.items() if name in table}


def _alone(name: str, family: Family) -> Text:
    return Text(
        f"This test passes only when it is taken alone ({family.verdict(name)}). Report what "
        "follows only if it was the one test that you planned; --tests runs it by itself.",
        "note",
    )


def _conjunction(result: Result, study: StudyResult, name: str, family: Family) -> Iterator[Block]:
    test, rank = (
        _summary(result).conjunctions[name],
        Rank.MAIN if name in family.found else Rank.EXTRA,
    )
    if name in family.alone:
        yield _alone(name, family)
    size = f"{words.count(test.clusters, 'cluster')} ({words.count(test.voxels_tfce, 'voxel')})"
    yield Text(
        f"{test.description}: {size}. A voxel has the largest of their p-values and the weakest of "
        "their z scores. The effects need not have the same sign."
    )
    figure = "z score", "the voxels that pass in each test", study.tested_brain
    clusters = result.table(outputs.TFCE_CLUSTERS, test=name)
    draw = partial(_significant, result, study, name)
    yield places.main_figure("The conjunction", *figure, draw, clusters, rank, max_cuts=2)
    if test.clusters:
        yield _cluster_table(result, study, name, outputs.TFCE_CLUSTERS, rank)


def _finding(test: outputs.TestSummary, meaning: str, clusters: pd.DataFrame) -> str:
    count, first, tfce = test.clusters, clusters.iloc[0], test.voxels_tfce
    where = f"({words.count(tfce, 'voxel')}, by TFCE)" if tfce else "(by mass)"
    text = words.sentence(f"{meaning} is significant in {words.count(count, 'cluster')} {where}")
    sign = "" if test.omnibus else f"is {'positive' if first['peak'] > 0 else 'negative'} and "
    which = "The main cluster" if count > 1 else "That cluster"
    names = clusters["name"].iloc[1:count].dropna().map(places.region).unique()
    others = f" Other peaks: {words.listing(names, 5)}." if len(names) else ""
    return f"{text} {which} {sign}peaks {places.peak(first)}.{others}"


def _test_blocks(
    result: Result, study: StudyResult, name: str, regions: pd.DataFrame, family: Family
) -> Iterator[Block]:
    test, level = _summary(result).tests[name], _summary(result).level
    found, survives = bool(test.clusters), name in family.found
    main, second = (Rank.MAIN, Rank.SUPPORTING) if survives else (Rank.SUPPORTING, Rank.EXTRA)
    tfce = result.has(outputs.TFCE_CLUSTERS, test=name)
    leading = outputs.TFCE_CLUSTERS if tfce else outputs.CLUSTERS
    clusters = result.table(leading, test=name)
    meaning = hypotheses.meaning(test, _summary(result).groups, study)
    if found:
        yield Finding(_finding(test, meaning, clusters)) if survives else _alone(name, family)
    left_out = words.listing((f"sub-{label}" for label in test.left_out), 6)
    yield Facts(
        {
            "Tested": None if survives else meaning,
            "Across tests": family.verdict(name) or None,
            "Alternative": "any difference" if test.omnibus else test.alternative,
            "Subjects": f"{len(test.subjects):,}",
            "Left out": left_out or None,
            "Adjusted for": hypotheses.adjustment(test, study),
            "Independent blocks": f"{test.blocks:,}, resampled whole" if test.blocks else None,
            "Null distribution": f"{test.draws:,} {_DRAWS[test.resampling]}"
            + " (all there are)" * test.exhaustive,
        }
    )
    method = "TFCE" if tfce else "cluster mass"
    outlined = f"the voxels whose family-wise p, by {method}, is at most {level:g}"
    figure = "z score", outlined, study.tested_brain, partial(_significant, result, study, name)
    title = "Significant clusters" if survives else "Clusters of this test alone"
    title = title if found else "Unthresholded: no voxel is significant"
    significant = clusters[clusters["p_fwe"] <= level]
    yield places.main_figure(title, *figure, significant, main, max_cuts=2)
    if found:
        yield _cluster_table(result, study, name, leading, main)
    yield Figure(
        "The whole brain",
        "The estimate everywhere; red is positive and blue negative. A significant cluster holds "
        "an effect somewhere, not in each of its voxels.",
        partial(_maps, result, study, name, clusters[["x", "y", "z"]].to_numpy()[:3]),
        second,
    )
    if found and tfce:
        values = result.table(outputs.VALUES, test=name)
        draw = partial(cluster_values.panels, values, clusters, test, study)
        yield Figure("Values in the selected clusters", cluster_values.CAPTION, draw, second)
    if found or name == next(iter(_summary(result).tests)):
        yield places.explorer(*figure, Rank.SUPPORTING if survives else Rank.EXTRA)
    others = _other_tests(result, study, name, regions, leading, second)
    yield Section("Other tests, and null distributions", others, folded=True)


def _cluster_table(
    result: Result, study: StudyResult, name: str, output: Output, rank: Rank
) -> Table:
    table = result.table(output, test=name)
    tdp = (
        " TDP is the true discovery proportion: with 95% confidence, in all clusters at once, at "
        "least that share of the voxels has an effect."
    )
    return Table(
        "Clusters by mass" if "mass" in table else "Clusters by TFCE",
        "Significant ones are bold. Peaks are in mm."
        + tdp * ("tdp" in table)
        + places.credit(table, study.summary.named_by),
        places.for_table(table),
        _among(_CLUSTERS, table),
        result.path(output, test=name),
        "p_fwe",
        100,
        rank,
    )


def _other_tests(
    result: Result,
    study: StudyResult,
    name: str,
    regions: pd.DataFrame,
    leading: Output,
    second: Rank,
) -> Iterator[Block]:
    test = _summary(result).tests[name]
    if test.max_cluster_mass and not (leading is outputs.CLUSTERS and test.clusters):
        yield _cluster_table(result, study, name, outputs.CLUSTERS, second)
    yield Table(
        "Regions",
        "Tests of each region's mean; bold ones survive family-wise correction. The published p "
        "does not hold its error rate on real data, and is for comparison only: it calls "
        f"{words.count(test.regions_published, 'region')} significant, against "
        f"{test.regions_uncorrected:,} for the uncorrected p.",
        regions.sort_values("p"),
        _among(_REGIONS, regions),
        result.path(outputs.REGIONS),
        strong="p_fwe",
        max_rows=500,
        rank=second,
    )
    caption = (
        "The largest value in the brain in each draw from the null, which resamples whole "
        "subjects. An observed value far to the right of them is unlikely to be chance."
    )
    yield Figure("Against chance", caption, partial(_nulls, result, name), Rank.EXTRA)


def _significant(result: Result, study: StudyResult, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the z map, and where it is significant."""
    leading = outputs.P_TFCE if result.has(outputs.P_TFCE, test=name) else outputs.P_CLUSTER
    z, p = (study.tested_brain.read(result.path(kind, test=name)) for kind in (outputs.Z, leading))
    return z, p <= np.float32(_summary(result).level)


def _maps(result: Result, study: StudyResult, name: str, peaks: np.ndarray) -> Iterator[Panel]:
    brain = study.tested_brain.through(peaks)
    effect = brain.read(result.path(outputs.EFFECT, test=name))
    yield brain.slices("Estimate", effect, Scale.signed(study.quantity, effect))
    z, kept = _significant(result, study, name)
    if kept.any() and not brain.is_thin:
        scale = Scale.signed("z score", z, quantile=1)
        yield brain.projections("Every significant voxel", only(z, kept), scale)


def _nulls(result: Result, name: str) -> Iterator[Panel]:
    null, test = result.table(outputs.NULL, test=name), _summary(result).tests[name]
    for title, label, column in (
        ("TFCE", "largest TFCE", "max_tfce"),
        ("Voxels", "largest statistic", "max_statistic"),
        ("Clusters", "largest cluster mass", "max_cluster_mass"),
    ):
        if column in null:
            whole = null[column][: test.uncensored_draws if title == "TFCE" else None]
            yield charts.null_distribution(title, label, whole, getattr(test, column))


def _correlations(result: Result, study: StudyResult) -> Iterator[Block]:
    medians = _summary(result).median_correlations
    yield Facts(
        {
            f"Median {column.removesuffix('_corr')} correlation"
            + (f", {group}" if len(medians) > 1 else ""): words.number(value)
            for group, own in medians.items()
            for column, value in own.items()
        }
    )
    yield Figure(
        "Correlation within each region",
        "Each region has one value. The spatial correlation is between two of its voxels in one "
        "session. The temporal one, given several sessions, is between sessions at one voxel: "
        "it is high where subjects keep their own pattern.",
        partial(_correlation_maps, result, study),
    )
    table = result.table(outputs.PARAMETERS)
    parameters = Table(
        "Parameters",
        "Standard errors (SE) are from the bootstrap. rho and xi are the model's spatial and "
        "temporal dependence, and phi² the variance of its innovations.",
        table if len(medians) > 1 else table.drop(columns="group"),
        _PARAMETERS,
        result.path(outputs.PARAMETERS),
        max_rows=500,
        rank=Rank.EXTRA,
    )
    yield Section("Parameters of each region", [parameters], folded=True)


def _correlation_maps(result: Result, study: StudyResult) -> Iterator[Panel]:
    scale = Scale("correlation", -1, 1, DIVERGING)
    kinds = {"Spatial": outputs.SPATIAL_CORRELATION, "Temporal": outputs.TEMPORAL_CORRELATION}
    for kind, output in kinds.items():
        for found in result.find(output):
            group = f", {found.sidecar()['Group']}" if "group" in found.entities else ""
            values = study.tested_brain.read(found.path)
            yield study.tested_brain.slices(f"{kind}{group}", only(values, values != 0), scale)
