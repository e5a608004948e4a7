"""Measures of one subject's activation: its laterality, and the agreement between runs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_spatial.dataset.atlases.anatomy import CEREBELLUM, find_anatomy
from bids_spatial.dataset.io.images import read_values
from bids_spatial.dataset.layout.spaces import template_name
from bids_spatial.derivatives import Step
from bids_spatial.derivatives.formats import load_arrays
from bids_spatial.derivatives.outputs import activation, first_level
from bids_spatial.derivatives.outputs import patient as outputs
from bids_spatial.entities import format_entities, parse_name
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.surface import ImageDomain
from bids_spatial.inference.empirical_null import approximate_null
from bids_spatial.models.glm.summaries import run_agreement
from bids_spatial.models.laterality import LIMIT_MAPS, Mirror, laterality
from bids_spatial.workflows.participant.anatomy import landmark_files
from bids_spatial.workflows.participant.maps import SubjectMap, atlas_for
from bids_spatial.workflows.runtime.context import Context

_UNORIENTED = "the images do not say which side is left"
_NO_MIDLINE = (
    "the midline is unknown. It needs data in an MNI space or on a template's surface, or in "
    "T1w space with fMRIPrep's aparcaseg"
)
_ONE_SIDED = "the analysed voxels do not include matching parts of both hemispheres"


def run(maps: Sequence[SubjectMap], context: Context) -> None:
    """Write the measures of each map that has an activation result."""
    for source in maps:
        path, entities = context.tree.path, source.entities
        classes = path(activation.CLASSES, entities)
        optional = (path(each, entities) for each in (activation.NULL_SAMPLE, first_level.VARIANCE))
        sources = [source.path, classes, *(each for each in optional if each.exists())]
        sources += landmark_files(entities, source.structural, context.options)
        step = context.step("laterality", entities, sources)
        if not step.is_current():
            with step:
                step.summary["reason"] = _write_laterality(step, source, context)
        step = context.step("agreement", entities, [*source.runs, classes])
        if len(source.runs) < 2:
            step.withdraw()
        elif not step.is_current():
            with step:
                _write_agreement(step, source)


def _write_laterality(step: Step, source: SubjectMap, context: Context) -> str | None:
    """Write the tables, or say why there can be none."""
    (values, domain), entities = source.read(), source.entities
    if not domain.grid.oriented:
        return _UNORIENTED
    space = template_name(entities)
    anatomy = find_anatomy(domain, space, None, source.structural.segmentation)
    if anatomy.midline is None:
        return _NO_MIDLINE
    mirror = Mirror.of(domain, anatomy.midline)
    if not mirror.side.any():
        return _ONE_SIDED
    regions = _lobes(anatomy, mirror)
    if atlas := atlas_for(entities, context.options):
        given = find_anatomy(domain, space, atlas)
        pairs = {name: np.isin(given.labels, pair) for name, pair in given.pairs().items()}
        regions |= {name: region for name, region in pairs.items() if name not in regions}

    stored = step.tree.path(activation.NULL_SAMPLE, entities)
    if stored.exists():
        sample = load_arrays(stored)
        nulls = sample["z"] * sample["step"]
    else:
        nulls = approximate_null(values, domain, context.seed, LIMIT_MAPS).T
    variance, error = step.tree.path(first_level.VARIANCE, entities), None
    if source.stat == "z" and variance.exists():
        error = np.sqrt(np.maximum(read_values(variance, domain), 0))
    result = laterality(values, _classes(step, domain) == 1, nulls, mirror, regions, error)
    step.summary |= {
        "atlas": anatomy.source,
        "null": "measured" if stored.exists() else "approximate",
    }
    step.write_table(outputs.LATERALITY, result.regions)
    step.write_table(outputs.LATERALITY_CURVES, result.curves)
    return None


def _lobes(anatomy: Anatomy, mirror: Mirror) -> dict[str, np.ndarray]:
    """Give the hemispheres, then their lobes. The cerebellum serves the opposite hemisphere."""
    labels = anatomy.nearest(np.arange(anatomy.domain.size))[0]
    lobes = {
        lobe: np.isin(labels, [label for label, own in anatomy.lobes.items() if own == lobe])
        for lobe in dict.fromkeys(anatomy.lobes.values())
    }
    cerebrum, domain = ~mirror.symmetric(lobes[CEREBELLUM]), anatomy.domain
    if domain.cortices:  # areas and volumes cannot be added up
        cerebrum, deep = domain.on_cortex, (CEREBELLUM, "subcortex")
        lobes = {name: lobe & (cerebrum != (name in deep)) for name, lobe in lobes.items()}
    return {"hemispheres": cerebrum, **lobes}


def _write_agreement(step: Step, source: SubjectMap) -> None:
    domain = source.read()[1]
    runs = np.array([read_values(path, domain) for path in source.runs])
    signs = np.array([0, 1, -1])[_classes(step, domain)]
    table = pd.DataFrame(run_agreement(runs, signs, domain))
    own = (parse_name(path.name)[0] for path in source.runs)
    names = [format_entities({k: each[k] for k in ("dir", "run") if k in each}) for each in own]
    step.write_table(outputs.RUN_AGREEMENT, table.assign(run=names)[["run", *table.columns]])


def _classes(step: Step, domain: ImageDomain) -> np.ndarray:
    path = step.tree.path(activation.CLASSES, step.entities)
    return read_values(path, domain).astype(int)
