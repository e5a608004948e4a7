"""The ``moran`` analysis of resting state. Only one run is in memory at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bids_spatial.api.masker import Masker
from bids_spatial.api.network_sets import NetworkSet, from_ica, from_ward
from bids_spatial.api.network_tests import NetworkValidation, Prepared
from bids_spatial.dataset.atlases.atlas import find_atlas, load_regions
from bids_spatial.dataset.atlases.meshes import place_on_meshes, with_common_meshes
from bids_spatial.dataset.layout.filters import passes, read_filter_file, selection_filter
from bids_spatial.dataset.layout.spaces import space_filter, template_name
from bids_spatial.derivatives import Found, Step
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.outputs.networks import REST_COMPONENTS, TIME_POINTS, Summary
from bids_spatial.entities import Entities, format_entities, some, without
from bids_spatial.errors import BadDataError, UserError, combine
from bids_spatial.geometry.domain import AnyGrid, Domain
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.networks.ica import (
    RunningBasis,
    count_components,
    independent_components,
)
from bids_spatial.models.networks.learning import split_subjects
from bids_spatial.models.networks.series import SeriesMoran, SeriesTest
from bids_spatial.models.networks.ward import ward_clusters
from bids_spatial.options import Options
from bids_spatial.workflows.group.networks import analysis
from bids_spatial.workflows.group.networks.scans import ReducedScan
from bids_spatial.workflows.group.plan import group_mask
from bids_spatial.workflows.group.stale import is_retired
from bids_spatial.workflows.runtime.context import Context

_BASIS = 100  # principal components kept: over twice the most that are chosen for ICA
_SMALL_MASK = 0.8  # of the median scan's


def find(context: Context) -> list[Found]:
    """List the selected resting scans that the participant level has reduced."""
    selection = context.options.selection
    if selection.input_kind and "bold" not in selection.input_kind:
        return []
    bold = read_filter_file(selection.bids_filter_file).get("bold", {})
    wanted = (selection_filter(selection), space_filter(selection.space))
    audit = Audit(context.tree)
    return [
        found
        for found in context.tree.find(REST_COMPONENTS)
        if all(passes(found.entities, allowed) for allowed in wanted)
        # Runs have been pooled since the filter chose among them.
        and passes(found.entities, {key: bold[key] for key in bold if key in found.entities})
        and not is_retired(found.path, audit)
    ]


def run(found: Sequence[Found], context: Context) -> None:
    """Test each resting task's networks. A subject's sessions are concatenated."""
    tasks: dict[str, list[Found]] = {}
    for file in found:
        tasks.setdefault(format_entities(_group_entities(file.entities)), []).append(file)
    problems = []
    for files in tasks.values():
        try:
            _analyse([ReducedScan.open(file) for file in files], context)
        except UserError as problem:
            problems.append(problem)
    if problems:
        raise combine(problems)


def _group_entities(entities: Entities) -> dict[str, str]:
    return without(entities, "sub", "ses", "run", "dir", "datatype")


@dataclass(frozen=True, eq=False)
class _Group:
    """A task's scans on the first one's grid, and for each subject whether it is held out."""

    scans: Sequence[ReducedScan]
    domain: Domain
    held_out: dict[str, bool]
    options: Options

    @cached_property
    def training(self) -> np.ndarray:
        """(components, voxels) of the subjects that networks are learned on."""
        count = max(_BASIS, 2 * (self.options.networks.ica_components or 0))
        basis = RunningBasis(self.domain.size, count)
        for scan in self.scans:
            if not self.held_out[scan.entities["sub"]]:
                basis.add(scan.components(self.domain))
        return basis.components


def _analyse(scans: Sequence[ReducedScan], context: Context) -> None:
    options, entities = context.options, _group_entities(scans[0].entities)
    atlas, limit = (
        find_atlas(options.group.atlas, template_name(entities)),
        options.group.group_mask,
    )
    grid = with_common_meshes(scans[0].grid, (scan.grid for scan in scans))
    grid, meshes = place_on_meshes(grid, entities.get("space"), options.selection.mesh)
    sources = [*(path for scan in scans for path in (scan.path, *scan.runs)), *meshes]
    sources += [*(atlas.files if atlas else ()), *([limit] if limit else ())]
    settings = options.networks.group_settings()
    settings |= {"atlas": atlas.name if atlas else None, "group_mask": limit}
    step = context.step(
        "moran", entities, [*sources, *analysis.image_sources(options.networks)], settings
    )
    if step.is_current():
        return
    with step:
        subjects = list(dict.fromkeys(scan.entities["sub"] for scan in scans))
        sides = split_subjects(len(subjects), context.seed).tolist()
        domain = _common_domain(step, scans, grid, options)
        group = _Group(scans, domain, dict(zip(subjects, sides, strict=True)), options)
        masker = Masker(domain, space=template_name(entities))
        wanted = analysis.skip_reasons(options, len(subjects), resting=True)
        ready, left_out = analysis.prepare(step, wanted, partial(_build, group), masker, options)
        results = _test(step, group, ready) if ready else []
        summary = Summary(left_out, analysis.write(step, results, (), masker), True, len(scans))
        step.summarise(summary)
    analysis.skip_if_empty(step, summary)


def _common_domain(
    step: Step, scans: Sequence[ReducedScan], grid: AnyGrid, options: Options
) -> Domain:
    grid = replace(grid, oriented=all(scan.grid.oriented for scan in scans))
    if strays := [scan.path.name for scan in scans if not scan.grid.same_voxels(grid)]:
        raise BadDataError(
            f"{some(strays)}: not on the grid of {scans[0].path.name} ({grid}). Run the "
            "participant level in a --space that all share, or choose with --participant-label."
        )
    mask = group_mask(grid, options)
    sizes = []
    for scan in scans:
        own = scan.mask(grid)
        mask &= own
        sizes.append(own.sum())
    least = _SMALL_MASK * np.median(sizes)
    if small := [scan.path.name for scan, size in zip(scans, sizes, strict=True) if size < least]:
        step.warn(f"The common mask is cut down by {some(small)}, with far fewer voxels than most.")
    if not mask.any():
        raise BadDataError(
            f"The resting scans of {format_entities(step.entities)} have no voxel in common. "
            "Check their masks, and --group-mask."
        )
    return domain_of(mask, grid)


def _build(group: _Group, kind: str) -> NetworkSet:
    options, space = group.options, template_name(group.scans[0].entities)
    if kind == "atlas":
        regions = load_regions(options.group.atlas, group.domain, space)
        return analysis.atlas_networks(regions, find_atlas(options.group.atlas, space))
    count = count_components(group.training)
    if kind == "ward":
        wanted, most = options.networks.ward_clusters, options.networks.ward_max_clusters
        profiles = group.training[: max(count, wanted or 0)]
        return from_ward(ward_clusters(profiles, wanted, max_clusters=most))
    count = options.networks.ica_components or count
    maps = independent_components(group.training, count, options.execution.random_seed)
    return from_ica(maps)


class _Tally:
    """One set of networks, as the runs go by."""

    def __init__(self, group: _Group, prepared: Prepared) -> None:
        self.networks, self._prepared, test = prepared.networks, prepared, prepared.test
        self._roles = self.networks.tests_on(group.held_out)
        self._tested = [subject for subject in self._roles if self._roles[subject]]
        self._test = SeriesTest(test, len(self._tested), group.options.execution.random_seed)
        self._published = SeriesMoran(test.partition)

    def add(self, subject: str, series: np.ndarray) -> np.ndarray | None:
        """Take in a run, and give I at each time point if the subject is one of those tested."""
        series = series if (inside := self.networks.inside).all() else series[:, inside]
        if subject in self._tested:
            return self._test.add(self._tested.index(subject), series)
        self._published.add(series)
        return None

    def result(self) -> NetworkValidation:
        """Test the runs so far."""
        published = self._published.result() if self.networks.learned else None
        return self._prepared.validation([self._test.result(published)], self._roles)


def _test(step: Step, group: _Group, ready: Sequence[Prepared]) -> list[NetworkValidation]:
    """Test the sets, and write I of each volume."""
    tallies = [_Tally(group, prepared) for prepared in ready]
    tables = []
    for scan in group.scans:
        subject = scan.entities["sub"]
        for run in scan.clean_runs(group.domain):
            where = (f"sub-{subject}", scan.entities.get("ses"), run.name, run.volumes, run.times)
            for tally in tallies:
                if (by_time := tally.add(subject, run.series)) is not None:
                    columns = (tally.networks.kind, *where, by_time)
                    tables.append(
                        pd.DataFrame(dict(zip(TIME_POINTS.columns, columns, strict=True)))
                    )
    step.write_table(TIME_POINTS, pd.concat(tables).sort_values("networks", kind="stable"))
    return [tally.result() for tally in tallies]
