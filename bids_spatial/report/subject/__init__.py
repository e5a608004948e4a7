"""One subject's report: a section for each map, then the data that they came from."""

from collections.abc import Iterator, Sequence

from bids_spatial.derivatives import Record, Tree
from bids_spatial.derivatives.outputs.patient import FAILURE_STEP, FailureSummary
from bids_spatial.entities import Entities
from bids_spatial.report import common, words
from bids_spatial.report.blocks import Block, Section, Text
from bids_spatial.report.page import Page
from bids_spatial.report.results import Result, steps_of
from bids_spatial.report.subject import (
    clusters,
    f_tests,
    first_level,
    maps,
    patient,
    smoothing,
    verdict,
)
from bids_spatial.smoothers import SMOOTHERS

_BYTES_PER_CONTRAST = 4_800_000
_SCAN_STEPS = {"glm": first_level.task_scan, "rest": first_level.resting_scan}
_STEP_TITLES = {
    "glm": "first level",
    "rest": "resting state",
    "regions": "regions",
    "null": "null maps",
    "activation": "activation",
    "anatomy": "anatomy",
    "laterality": "laterality",
    "verdict": "quality",
}


def subject_page(tree: Tree, subject: str, records: Sequence[Record]) -> Page:
    """Put together what a subject's records describe."""
    results = [Result(tree, record) for record in records]
    found = maps.gather([result for result in results if not result.record.skipped])
    scans = [r for r in results if r.record.step in _SCAN_STEPS and not r.record.skipped]
    among = [each.entities for each in found]
    sections = [
        Section(words.name(each.entities, among), smoothing.map_blocks(each)) for each in found
    ]
    tests = [result for result in results if result.record.step == "ftest"]
    among += [test.entities for test in tests]
    sections += [Section(words.name(t.entities, among), f_tests.blocks(t, results)) for t in tests]
    if len(active := [each for each in found if each.activation]) > 1:
        sections.insert(0, Section("Overview", patient.overview(active)))
    sections[:0] = _verdicts(results)
    if scans or found:
        sections.append(Section("Data and design", _data(scans, found, results), on_paper=False))
    titles = _STEP_TITLES | {name: smoother.title for name, smoother in SMOOTHERS.items()}
    contrasts = {entities.get("contrast") for entities in among}
    return Page(
        f"Subject {subject}",
        _subtitle(results, len(among)),
        sections,
        _failures(results)
        + _old_distances(results, among)
        + common.warnings_of(results, titles, with_skips=True),
        _BYTES_PER_CONTRAST * max(len(contrasts), 1),
    )


def _verdicts(results: Sequence[Result]) -> Iterator[Section]:
    judged = [result for result in results if result.record.step == "verdict"]
    among = [each.entities for each in judged]
    for each in judged:
        scan = words.name(each.entities, among)
        title = f"Quality: {scan[0].lower()}{scan[1:]}" if judged[1:] else "Quality of the scan"
        yield Section(title, verdict.blocks(each, steps_of(each.entities, results).get("glm")))


def _failures(results: Sequence[Result]) -> list[tuple[str, str]]:
    earlier = " What this report shows is incomplete, or from an earlier command." * (
        len(results) > 1
    )
    return [
        ("", f"The analysis of this subject failed: {each.reason.rstrip('.')}.{earlier}")
        for each in (
            r.record.summary_as(FailureSummary) for r in results if r.record.step == FAILURE_STEP
        )
    ]


def _old_distances(results: Sequence[Result], among: Sequence[Entities]) -> list[tuple[str, str]]:
    names = dict.fromkeys(words.name(each.entities, among) for each in clusters.outdated(results))
    return [(words.listing(names), clusters.LESION_CHANGED)] if names else []


def _data(
    scans: Sequence[Result], found: Sequence[maps.ReportedMap], results: Sequence[Result]
) -> Iterator[Block]:
    among = [scan.entities for scan in scans]
    for scan in scans:
        yield Section(words.name(scan.entities, among), _SCAN_STEPS[scan.record.step](scan, found))
    if not scans:
        yield Text("The input was ready-made maps or PET, so there is no design or motion to show.")
    yield first_level.inputs(results)


def _subtitle(results: Sequence[Result], count: int) -> str:
    def values(key: str) -> list[str]:
        return list(dict.fromkeys(r.entities[key] for r in results if key in r.entities))

    named = {"task": values("task"), "tracer": values("trc"), "session": values("ses")}
    parts = [f"{k}{'s' * (len(v) > 1)} {words.listing(v, 4)}" for k, v in named.items() if v]
    if count or parts:
        parts.append(f"{words.listing(values('space')) or 'native'} space")
    return " · ".join([*([words.count(count, "map")] if count else []), *parts])
