"""Sort subjects' maps into the sets that are analysed together."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from bids_spatial.dataset.first_level.contrasts import parse_contrast, request_label
from bids_spatial.dataset.first_level.stats_model import HigherModel
from bids_spatial.dataset.group.agreement import OF_SPACE, GroupMap
from bids_spatial.dataset.group.factors import ENTITIES, Factors
from bids_spatial.dataset.group.model_nodes import ModelTest, model_tests, scan_of
from bids_spatial.dataset.group.participants import Records
from bids_spatial.dataset.io.files import group_by, group_files
from bids_spatial.dataset.layout.filters import passes
from bids_spatial.entities import format_entities, some, without
from bids_spatial.errors import EmptySelectionError, warn
from bids_spatial.options import Options

_MIN_SUBJECTS = 3  # for a few extra acquisitions to make a study of their own
POOLED = ("sub", "ses", "run", "stat", "desc", "datatype")


@dataclass(frozen=True, eq=False)
class MapSet:
    """The maps of one study, and the design that they are for.

    Attributes
    ----------
    tests : those of a Stats Model, which take the place of the design's own
    """

    files: Sequence[GroupMap]
    factors: Factors
    tests: Sequence[ModelTest] = field(default_factory=tuple)


def sort_maps(files: Sequence[GroupMap], factors: Factors) -> list[MapSet]:
    """Gather the maps that differ only in subject, and in the factors within subjects."""
    files = factors.listed(files)
    apart = ["trc", "datatype", *(key for n, key in ENTITIES.items() if n not in factors.across)]
    tasks = group_by(files, "task")
    if "task" in factors.across and all(len(group_by(own, "contrast")) == 1 for own in tasks):
        apart = [
            key for key in apart if key != "contrast"
        ]  # each task's one contrast stands for it
    sets = [own for alike in group_by(files, *apart) for own in _by_acquisition(alike)]
    if "task" in factors.across and (shared := [s for s in sets if group_by(s, "task")[1:]]):
        if lone := [own[0].entities.get("contrast", "") for own in sets if own not in shared]:
            warn(f"Left out, since only one task has them: the contrasts {some(lone)}.")
        sets = shared
    return [MapSet(own, factors) for own in sets]


def sets_of_model(model: HigherModel, files: Sequence[GroupMap], records: Records) -> list[MapSet]:
    """Gather the maps of each input of the model's Dataset nodes."""
    if not (files := [file for file in files if passes(file.entities, model.selects)]):
        raise EmptySelectionError(f"The Input of {model.path} matches none of the selected maps.")
    sets = []
    for own in (s for alike in group_by(files, "trc", "datatype") for s in _by_acquisition(alike)):
        studies: dict[tuple[str, frozenset[str]], list[ModelTest]] = {}
        for test in model_tests(model, own, records):
            tasks = frozenset(scan[1] for weights in test.weights for scan in weights)
            studies.setdefault((test.contrast, tasks), []).append(test)
        for tests in studies.values():
            rows = (row for test in tests for row in zip(test.subjects, test.weights, strict=True))
            used = {(subject, scan) for subject, weights in rows for scan in weights}
            levels = zip(ENTITIES, zip(*(scan for _, scan in used), strict=True), strict=True)
            across = tuple(name for name, each in levels if name == "session" or len({*each}) > 1)
            maps = [file for file in own if (file.entities["sub"], scan_of(file)) in used]
            sets.append(MapSet(maps, Factors(None, (), across), tests))
    return sets


def with_derived(files: Sequence[GroupMap], options: Options) -> list[GroupMap]:
    """Add the contrasts that ``--contrast`` writes as sums of the maps' own contrasts.

    Each map of such a sum comes once more, under the new label and with its weight.
    """
    present = {file.entities["contrast"] for file in files if "contrast" in file.entities}
    derived: list[GroupMap] = []
    for request in options.first_level.contrast:
        if request_label(request, present) not in present and set(request) & set("=+-*/"):
            contrast = parse_contrast(request, present)
            derived += _summed(files, contrast.label, contrast.weights)
    return [*files, *derived]


def _summed(
    files: Sequence[GroupMap], label: str, weights: Mapping[str, float]
) -> Iterator[GroupMap]:
    """Only effects can be added up, and only those of a scan that has all the terms."""
    terms = [f for f in files if f.entities.get("contrast") in weights]
    lacking = []
    for scan in group_by(terms, "sub", "ses", "task"):
        effects = [file for file in scan if file.entities.get("stat") == "effect"]
        effects = effects or [f for f in scan if f.entities.get("stat") not in ("z", "t")]
        if len(group_by(effects, "contrast")) < len(weights):
            lacking.append(f"sub-{scan[0].entities['sub']}")
            continue
        for file in effects:
            own = file.entities["contrast"]
            yield replace(
                file, entities={**file.entities, "contrast": label}, term=(own, weights[own])
            )
    if lacking:
        warn(f"The contrast {label} leaves out scans of {some(lacking)}, which lack an effect map.")


def as_found(file: GroupMap) -> GroupMap:
    """Give a term of a sum its own contrast again."""
    return (
        replace(file, entities={**file.entities, "contrast": file.term[0]}) if file.term else file
    )


def variant(file: GroupMap) -> str:
    """Name the acquisition."""
    return format_entities(without(file.entities, *POOLED, *OF_SPACE, "contrast", "dir", "task"))


def _by_acquisition(files: list[GroupMap]) -> list[list[GroupMap]]:
    """Pool acquisitions that differ between scans, and part those that most scans have together."""
    scans = [group_files(scan, variant) for scan in group_by(files, "sub", *ENTITIES.values())]
    doubled = [scan for scan in scans if len(scan) > 1]
    if doubled and 2 * len(doubled) >= len(scans):
        sets, sessions = group_files(files, variant), len(group_by(files, "ses"))
        if short := [variant(own[0]) for own in sets if len(group_by(own, "ses")) < sessions]:
            warn(
                f"Most scans come in several acquisitions, which are analysed apart, so some "
                f"lack sessions: {some(short)}. To compare sessions across acquisitions, keep one "
                "for each with --bids-filter-file."
            )
        return sets
    counts = Counter((own[0].entities.get("ses"), variant(own[0])) for s in scans for own in s)
    for scan in doubled:
        scan.sort(key=lambda own: -counts[own[0].entities.get("ses"), variant(own[0])])
    main = [file for scan in scans for file in scan[0]]
    sets = [main]
    for extra in group_files((f for scan in doubled for own in scan[1:] for f in own), variant):
        if len(group_by(extra, "sub")) >= _MIN_SUBJECTS and len(group_files(main, variant)) == 1:
            sets.append(extra)
        else:
            warn(
                "Left out, since the scan is also there in the usual acquisition: "
                f"{some(file.path.name for file in extra)}. --bids-filter-file can choose it."
            )
    return sets
