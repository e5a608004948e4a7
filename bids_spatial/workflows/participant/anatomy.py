"""The anatomy that goes with a subject's maps, and the images that the report draws them on."""

from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from bids_spatial.api.landmarks import Landmarks
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.atlas import Atlas, find_atlas
from bids_spatial.dataset.first_level.structural import (
    Structural,
    check_extent,
    read_lesion,
    warn_if_far,
)
from bids_spatial.dataset.first_level.underlay import read_underlay
from bids_spatial.dataset.io.headers import image_files
from bids_spatial.dataset.io.images import read_volume
from bids_spatial.dataset.layout.spaces import is_native, template_name
from bids_spatial.derivatives.outputs import patient as outputs
from bids_spatial.entities import Entities
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.surface import domain_of
from bids_spatial.options import Options
from bids_spatial.workflows.runtime.context import Context

_SCAN = ("sub", "ses", "space", "cohort", "datatype")


class SubjectAnatomy:
    """The structural images and the atlas of one session, in one space."""

    def __init__(self, entities: Entities, structural: Structural, options: Options) -> None:
        self._structural, self._space = structural, template_name(entities)
        self._atlas, self._latest = atlas_for(entities, options), cast(Landmarks | None, None)
        self._lesion_files = image_files(structural.lesion) if structural.lesion else ()

    @cached_property
    def atlas(self) -> Atlas | None:
        """What ``--atlas`` stands for."""
        return find_atlas(self._atlas, self._space)

    @property
    def files(self) -> list[Path]:
        """The files that its landmarks are read from."""
        own = filter(None, (self._structural.segmentation, *self._lesion_files))
        return [*(self.atlas.files if self.atlas else ()), *own]

    def on(self, domain: Domain) -> Landmarks:
        """Give the landmarks of a domain. The maps of one scan come in turn, and share them."""
        known = self._latest.masker.domain if self._latest else None
        if not (known and known.grid.matches(domain.grid) and (known.mask == domain.mask).all()):
            own, masker = self._structural, Masker(domain, space=self._space)
            lesion = read_lesion(own.lesion) if own.lesion else None
            if own.lesion and lesion:
                check_extent(own.lesion, lesion, domain)
            self._latest = Landmarks(masker, self._atlas, own.segmentation, lesion)
        return cast(Landmarks, self._latest)

    def write_images(self, entities: Entities, mask: Path, context: Context) -> None:
        """Write the underlay around a scan's ``mask``, and the lesion."""
        t1w, lesion = self._structural.t1w, self._structural.lesion
        sources = filter(None, (t1w, self._structural.brain, *self._lesion_files))
        step = context.step("anatomy", scan_entities(entities), sources)
        if not step.sources:
            step.withdraw()
        elif not step.is_current():
            with step:
                domain = read_domain(mask)
                if t1w and (underlay := read_underlay(self._structural, domain, self._space)):
                    step.write_map(outputs.UNDERLAY, *underlay, sources=[t1w])
                if lesion:
                    warn_if_far(lesion, voxels := read_lesion(lesion), domain)
                    inside, files = np.ones(voxels.size), self._lesion_files
                    kind = {"Type": "Lesion"}
                    step.write_map(outputs.LESION, inside, voxels, sources=files, metadata=kind)


def atlas_for(entities: Entities, options: Options) -> str | None:
    """Give the ``--atlas`` for an image. In native space only a label image can serve."""
    atlas = options.group.atlas
    is_image = atlas is not None and (".nii" in atlas or Path(atlas).expanduser().is_file())
    return atlas if is_image or not is_native(entities) else None


def scan_entities(entities: Entities) -> dict[str, str]:
    """Give the entities of the images that all maps of one session and space share."""
    return {key: value for key, value in entities.items() if key in _SCAN}


def read_domain(mask: Path) -> Domain:
    """Read the elements of one of the tree's masks."""
    values, grid = read_volume(mask)
    return domain_of(values > 0, grid)
