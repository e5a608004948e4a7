"""Write first-level maps and their regional means, whether fitted here or imported."""

from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bids_spatial.dataset.atlases.brain import check_face
from bids_spatial.dataset.first_level import pet
from bids_spatial.dataset.first_level.smoothness import check_z
from bids_spatial.dataset.first_level.statmaps import ImportedMaps, read_maps
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import read_values
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.outputs import first_level as outputs
from bids_spatial.entities import Entities
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.regions import Partition, Regions
from bids_spatial.geometry.surface import domain_of
from bids_spatial.models.glm.inference import pool_maps
from bids_spatial.options import Options
from bids_spatial.workflows.participant.anatomy import SubjectAnatomy, read_domain, scan_entities
from bids_spatial.workflows.runtime.context import Context

_MAPS = {"effect": outputs.EFFECT, "variance": outputs.VARIANCE, "z": outputs.Z}
_RUN_MAPS = {"effect": outputs.RUN_EFFECT, "z": outputs.RUN_Z}
_MIN_REGION_VOXELS = 20  # fewer are a sliver at the edge of the mask, not the region


@dataclass(frozen=True)
class SubjectMap:
    """One contrast of one session, as the files in the output tree that smoothers read.

    Attributes
    ----------
    entities : those of its outputs, with ``datatype`` and without ``run``
    path, stat : the ``z`` map, or else the ``effect`` map
    runs : the same map for each run, where there are several or a smoother needs them
    residuals : an .npz of (volumes, elements) whitened ``residuals``, where a smoother needs them
    """

    entities: Entities
    path: Path
    stat: str
    mask: Path
    anatomy: SubjectAnatomy
    runs: tuple[Path, ...] = ()
    residuals: Path | None = None

    @property
    def is_pet(self) -> bool:
        """Whether the values are uptake, which has no null at zero."""
        return self.entities.get("datatype") == "pet"

    def read(self) -> tuple[np.ndarray, Domain]:
        """Give the (elements,) values and their domain."""
        domain = read_domain(self.mask)
        return read_values(self.path, domain), domain


def run_entities(entities: Entities, image: SourceFile) -> dict[str, str]:
    """Give a pooled result's entities, with those that set one of its runs apart."""
    own = {key: image.entities[key] for key in ("dir", "run") if key in image.entities}
    return {**entities, **own}


def write_maps(step: Step, maps: Mapping[str, np.ndarray], domain: Domain) -> None:
    """Write (elements,) maps by their ``stat``, and their mask."""
    units = step.metadata["Units"]
    for stat, values in maps.items():
        own = {"variance": f"({units})^2", "z": "1"}.get(stat, units)
        step.write_map(_MAPS[stat], values, domain, metadata={"Units": own})
    inside = np.ones(domain.size)
    step.write_map(outputs.MASK, inside, domain, metadata={"Type": "Brain", "Units": "1"})


def keeps_runs(runs: Sized, options: Options) -> bool:
    """Whether each run's map is written: to compare the runs, or for a smoother."""
    return len(runs) > 1 or options.smoothing.needs_runs


def write_runs(
    step: Step,
    stat: str,
    images: Sequence[SourceFile],
    maps: Sequence[np.ndarray],
    domain: Domain,
) -> None:
    """Carry out the step that writes an (elements,) map for each run."""
    with step:
        for image, values in zip(images, maps, strict=True):
            entities = run_entities(step.entities, image)
            step.write_map(_RUN_MAPS[stat], values, domain, entities=entities)


def subject_map(
    context: Context,
    anatomy: SubjectAnatomy,
    entities: Entities,
    stat: str,
    images: Sequence[SourceFile],
    residuals: Path | None = None,
) -> SubjectMap:
    """Say where the smoothers find a result that was made from the runs ``images``."""
    tree = context.tree
    runs = tuple(tree.path(_RUN_MAPS[stat], run_entities(entities, image)) for image in images)
    runs = runs if keeps_runs(images, context.options) else ()
    path, mask = tree.path(_MAPS[stat], entities), tree.path(outputs.MASK, entities)
    return SubjectMap(entities, path, stat, mask, anatomy, runs, residuals)


def import_maps(maps: ImportedMaps, anatomy: SubjectAnatomy, context: Context) -> SubjectMap:
    """Copy another program's maps into the tree, cleaned, with their runs combined."""
    stat = "z" if "z" in maps.files else "effect"
    scaling = pet.table_scaling(context.options)
    sources = [*maps.sources, *filter(None, [scaling.reference_image if scaling else None])]
    settings = pet.settings_of(scaling) if scaling else {}
    step = context.step("import", maps.entities, sources, settings)
    runs = context.step("runs", maps.entities, sources, settings)
    needs_runs = keeps_runs(maps.files[stat], context.options)
    if not step.is_current() or (needs_runs and not runs.is_current()):
        with step:
            volumes, mask = read_maps(maps, scaling)
            domain = domain_of(mask, maps.grid)
            values = {name: [volume[mask] for volume in each] for name, each in volumes.items()}
            for name, files in maps.files.items():
                check_face(mask, maps.grid, files[0], volumes[name][0], not maps.masks)
            units = maps.files.get("effect", maps.files[stat])[0].metadata.get("Units", "arbitrary")
            units = pet.RATIO if scaling else units
            step.metadata.update(Origin="imported", Units=units)
            used = [file.path.name for file in maps.files[stat]]
            step.summarise(outputs.MapSummary(domain.size, used, pooling="precision"))
            write_maps(step, pooled := pool_maps(values), domain)
            if stat == "z":
                check_z(used[0], pooled["z"], domain)
        if needs_runs:
            write_runs(runs, stat, maps.files[stat], values[stat], domain)
    return subject_map(context, anatomy, maps.entities, stat, maps.files[stat])


def write_anatomy(maps: Sequence[SubjectMap], context: Context) -> None:
    """Write the underlay and the lesion, once for each session and space."""
    for each in {frozenset(scan_entities(m.entities).items()): m for m in maps}.values():
        each.anatomy.write_images(each.entities, each.mask, context)


def write_regional_means(maps: Sequence[SubjectMap], context: Context) -> None:
    """Tabulate the mean effect and z in each region."""
    for item in maps:
        found = item.anatomy.atlas
        paths = {stat: context.tree.path(_MAPS[stat], item.entities) for stat in ("effect", "z")}
        paths = {stat: path for stat, path in paths.items() if path.exists()}
        sources = [*paths.values(), item.mask, *(found.files if found else ())]
        step = context.step("regions", item.entities, sources, {"atlas": found and found.name})
        if step.is_current():
            continue
        with step:
            domain = read_domain(item.mask)
            values = {stat: read_values(path, domain) for stat, path in paths.items()}
            regions = item.anatomy.on(domain).regions
            step.write_table(outputs.REGIONS, _regional_table(regions, values))


def _regional_table(regions: Regions, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
    parts = Partition.of(regions.labels)
    means = pd.DataFrame({stat: parts.means(each) for stat, each in values.items()}, parts.labels)
    table = pd.DataFrame(sorted(regions.names.items()), columns=["region", "name"])
    table["voxels"] = table["region"].map(Counter(regions.labels.tolist()))
    large = means.loc[parts.sizes >= _MIN_REGION_VOXELS].reindex(columns=["effect", "z"])
    return table.join(large, on="region")
