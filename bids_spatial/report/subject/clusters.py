"""A subject's clusters as a table and in words, never with distances from another lesion."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bids_spatial.derivatives import Output
from bids_spatial.derivatives.outputs import patient, smoothing
from bids_spatial.entities import without
from bids_spatial.report import places, words
from bids_spatial.report.blocks import Rank, Table
from bids_spatial.report.results import Result, sidecar, steps_of

LESION_CHANGED = (
    "Some clusters were found before the lesion mask was given, changed or withdrawn. The report "
    "leaves out their distances, and those in their files are out of date. Run the participant "
    "level again with their contrasts and smoothers."
)
_DISTANCE = "lesion_distance_mm"
_HEADERS = {
    "cluster": "#",
    "name": places.HEADERS["name"],
    "class": "Class",
    "voxels": "Voxels",
    "volume_mm3": "mm³",
    "peak": "Peak",
    **{axis: axis for axis in "xyz"},
    _DISTANCE: "From lesion (mm)",
    "probability": "Mean probability",
    "q": "q",
    "p_fwe": "Family-wise p",
    "regions": places.HEADERS["regions"],
}


def output_of(result: Result) -> Output:
    """Give the kind of file that holds a step's clusters. Its ``desc`` is the step's name."""
    return smoothing.CLUSTERS.with_desc(result.record.step)


def lesion_changed(result: Result, steps: Mapping[str, Result]) -> bool:
    """Whether a step's clusters were not measured from the lesion that the ``steps`` outline."""
    if not result.has(output_of(result)):
        return False
    anatomy = steps.get("anatomy")
    if anatomy is None or not anatomy.has(patient.LESION):
        read_outside = not all(source.startswith("bids::") for source in result.record.sources)
        measured = read_outside and _DISTANCE in (own := result.table(output_of(result)))
        return measured and bool(own[_DISTANCE].notna().any())
    digests = dict(zip(anatomy.record.sources, anatomy.record.digests, strict=True))
    files = sidecar(anatomy.path(patient.LESION))["Sources"]
    return any(digests[file] not in result.record.digests for file in files)


def outdated(results: Sequence[Result]) -> list[Result]:
    """Give those of a subject's steps whose clusters do not go with the lesion."""
    anatomies = [each for each in results if each.record.step == "anatomy"]
    return [each for each in results if lesion_changed(each, steps_of(each.entities, anatomies))]


def read(result: Result, steps: Mapping[str, Result]) -> pd.DataFrame:
    """Read a step's clusters, if it has any."""
    table = result.table(output_of(result)) if result.has(output_of(result)) else pd.DataFrame()
    return table.assign(**{_DISTANCE: np.nan}) if lesion_changed(result, steps) else table


def table(
    title: str, caption: str, result: Result, steps: Mapping[str, Result], named_by: str | None
) -> Iterator[Table]:
    """Give the table of a step's clusters, if it has any."""
    if (clusters := read(result, steps)).empty:
        return
    is_main = "p_fwe" in clusters
    changed = f" {LESION_CHANGED}" * lesion_changed(result, steps)
    if any(name.startswith("sub-") for name in result.record.summary.get("meshes", ())):
        caption += " On the cortex, coordinates are the subject's own mesh's, in T1w space."
    yield Table(
        title,
        f"The largest first. {caption}{places.credit(clusters, named_by)}{changed}",
        places.for_table(clusters),
        without(_HEADERS, "voxels", "probability") if is_main else _HEADERS,
        result.path(output_of(result)),
        strong="p_fwe" if is_main else None,
        rank=Rank.MAIN if is_main else Rank.SUPPORTING,
    )


def largest(clusters: pd.DataFrame) -> str:
    """Give the clause that says where the largest cluster is."""
    return f"; the largest cluster peaks {places.peak(clusters.iloc[0])}" if len(clusters) else ""


def in_words(activated: int, deactivated: int, clusters: pd.DataFrame) -> str:
    """Say how many voxels are activated and deactivated, and where most of them are."""
    counts, first = {"activated": activated, "deactivated": deactivated}, clusters.iloc[0]
    kinds = words.listing(f"{count:,} {name}" for name, count in counts.items() if count)
    size = f". The largest ({words.count(first['voxels'], 'voxel')})"
    return (
        f"{kinds} voxel{'s' * (activated + deactivated > 1)} in "
        f"{words.count(len(clusters), 'cluster')}{size if len(clusters) > 1 else ', which'} "
        f"peaks {places.peak(first)}"
    )
