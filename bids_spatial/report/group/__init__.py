"""The group's report: a section for each study, then the networks of each task."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from bids_spatial.derivatives import Record, Tree
from bids_spatial.derivatives.outputs.group import STUDY_STEP
from bids_spatial.entities import Entities, format_entities, natural_key, parse_name
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Finding, Link, Links, Rank, Section, Text
from bids_spatial.report.group import networks, prediction, sample, spatiotemporal
from bids_spatial.report.group.findings import fates
from bids_spatial.report.group.sample import StudyResult
from bids_spatial.report.page import Page
from bids_spatial.report.results import Result

_MAX_BYTES = 14_000_000
_MAX_LINKS = 5000
_TITLES = {
    "st": "Spatio-temporal model",
    "bspm": "Prediction",
    "moran": "Networks",
    "tests": "Correction across tests",
}
_ON_EACH_STUDY = {"st": spatiotemporal.blocks, "bspm": prediction.blocks}

_Failures = Mapping[tuple[str, str], str]
"""Why an analysis failed in the latest command, by the analysis and its data's entities."""


def group_page(tree: Tree, records: Sequence[Record]) -> Page:
    """Put together what the group's records describe."""
    results = [Result(tree, record) for record in records]
    failed = {(f.analysis, f.name): str(f.reason) for f in fates(records) if f.status == "failed"}
    studies = [StudyResult(result) for result in results if result.record.step == STUDY_STEP]
    among = _data(results, failed, (STUDY_STEP, *_ON_EACH_STUDY))
    sections = [
        Section(words.name(entities, among), _study_blocks(entities, studies, results, failed))
        for entities in among
    ]
    tasks = _data(results, failed, ("moran",))
    for entities in tasks:
        study = next((s for s in studies if entities.items() <= s.result.entities.items()), None)
        blocks = _analysis("moran", entities, results, failed, networks.blocks, study)
        title = f"Networks: {words.name(entities, tasks)}" if len(tasks) > 1 else "Networks"
        sections.append(Section(title, blocks))
    sections.append(Section("Subjects' reports", _subject_links(tree)))
    warnings = [(name, f"{_TITLES[step]} failed: {why}") for (step, name), why in failed.items()]
    warnings += common.warnings_of(results, _TITLES)
    return Page("Group report", _subtitle(studies, results), sections, warnings, _MAX_BYTES)


def _data(results: Sequence[Result], failed: _Failures, steps: Sequence[str]) -> list[Entities]:
    """List the data that these steps were run on, or tried on."""
    records = [result.record for result in results if result.record.step in steps]
    # Maps from a table may have no entities beside their contrast.
    found = [record.entities for record in records if record.entities or not record.skipped]
    found += filter(None, (parse_name(f"{name}_x")[0] for step, name in failed if step in steps))
    named = {format_entities(entities): entities for entities in reversed(found)}
    return [named[name] for name in sorted(named, key=natural_key)]


def _study_blocks(
    entities: Entities, studies: Sequence[StudyResult], results: Sequence[Result], failed: _Failures
) -> Iterator[Block]:
    study = next((study for study in studies if study.result.entities == entities), None)
    if study:
        yield Section("Who is in the analyses", sample.blocks(study, results))
    for step, blocks in _ON_EACH_STUDY.items():
        yield Section(_TITLES[step], _analysis(step, entities, results, failed, blocks, study))


def _analysis(
    step: str,
    entities: Entities,
    results: Sequence[Result],
    failed: _Failures,
    blocks: Callable[[Result, Any], Iterator[Block]],
    study: StudyResult | None,
) -> Iterator[Block]:
    """Give an analysis's blocks, or say why there are none."""
    result = next((r for r in results if (r.record.step, r.entities) == (step, entities)), None)
    if reason := failed.get((step, format_entities(entities))):
        older = " What follows is from an earlier command." if result else ""
        yield Text(f"This analysis failed. {words.sentence(reason)}{older}", "warning")
    if result and result.record.skipped:
        yield Finding(f"This analysis was skipped: {result.record.skipped.rstrip('.')}.")
    elif result:
        yield from blocks(result, study)
        yield common.files([result], "group")
    elif not reason:
        yield Text(f"This analysis was not asked for. To run it, give --analyses {step}.", "note")


def _subject_links(tree: Tree) -> Iterator[Block]:
    paths = sorted(tree.root.glob("sub-*.html"), key=lambda path: natural_key(path.name))
    if not paths:
        yield Text("There are none in this folder. The participant level writes them.")
        return
    links = [Link(path.stem, path) for path in paths[:_MAX_LINKS]]
    yield Links("Links", links, inline=True, rank=Rank.MAIN)
    if len(paths) > _MAX_LINKS:
        yield Text(f"{len(paths) - _MAX_LINKS:,} more lie beside this report.")


def _subtitle(studies: Sequence[StudyResult], results: Sequence[Result]) -> str:
    parts = [words.count(max(s.summary.subjects for s in studies), "subject")] if studies else []
    for key, form in (("task", "task {}"), ("trc", "tracer {}"), ("space", "{} space")):
        if values := dict.fromkeys(r.entities[key] for r in results if key in r.entities):
            parts.append(form.format(words.listing(values, 4)))
    return " · ".join(parts)
