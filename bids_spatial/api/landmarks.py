"""Where one subject's results lie: in which region, on which side, and how far from a lesion."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.images import open_image
from bids_spatial.api.labels import read_atlas
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.anatomy import CEREBELLUM, find_anatomy
from bids_spatial.dataset.atlases.atlas import TILES, fill_regions
from bids_spatial.dataset.first_level.structural import (
    as_lesion,
    check_extent,
    check_place,
    warn_if_far,
)
from bids_spatial.dataset.io.images import voxel_grid
from bids_spatial.derivatives.outputs.smoothing import CLASS_NAMES
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy, lesion_distances
from bids_spatial.geometry.domain import require_volume
from bids_spatial.geometry.regions import Regions
from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.clusters import describe_clusters, label_clusters
from bids_spatial.models.laterality import Mirror


@dataclass(frozen=True, eq=False)
class Landmarks:
    """A subject's anatomy over the elements of a masker. Each part is worked out once, if needed.

    Attributes
    ----------
    atlas : the user's, as a path, an image or a name in TemplateFlow
    segmentation : the subject's aparc+aseg
    lesion : on its own grid
    """

    masker: Masker
    atlas: Any = None
    segmentation: Path | None = None
    lesion: Volume | None = None

    @classmethod
    def read(
        cls, masker: Masker, atlas: Any, segmentation: Any, lesion: Any, space: str | None
    ) -> "Landmarks":
        """Take the arguments of a public function, and check them now."""
        if not masker.placed and any(each is not None for each in (segmentation, lesion, space)):
            raise BadDataError("Arrays have no place in the head. Give the mask as an image.")
        masker = replace(masker, space=space or masker.space)
        if segmentation is not None:
            segmentation = open_image(segmentation, "segmentation").path
            if segmentation is None:
                raise BadDataError("Give segmentation as the path of an aparc+aseg image.")
        if lesion is not None:
            grid = require_volume(masker.grid, "lesion", "Leave it out.")
            image = open_image(lesion, "lesion")
            own = voxel_grid(Path(image.name), image.grid)
            check_place(image.file, own, masker.space, grid)
            lesion = as_lesion(image.name, image.single(), own)
            check_extent(image.file, lesion, masker.domain)
            warn_if_far(Path(image.name), lesion, masker.domain)
        landmarks = cls(masker, atlas, segmentation, lesion)
        _ = landmarks.given
        return landmarks

    @cached_property
    def given(self) -> Anatomy | None:
        """The regions of the user's atlas."""
        if self.atlas is None or (isinstance(self.atlas, str) and self.atlas == TILES):
            return None
        (labels, names, masker), atlas = read_atlas(self.atlas, self.masker, "atlas")
        source = atlas.name if atlas else "atlas"
        return Anatomy(masker.domain, labels, names, source, midline=self.default.midline)

    @cached_property
    def default(self) -> Anatomy:
        """AAL in an MNI space, or else the segmentation. It gives the midline and the lobes."""
        return find_anatomy(self.masker.domain, self.masker.space, self.segmentation)

    @cached_property
    def regions(self) -> Regions:
        """The atlas's regions, with automatic parcels for the elements that it leaves out."""
        domain, given = self.masker.domain, self.given
        labels = given.labels if given else np.zeros(domain.size, np.int32)
        return fill_regions(labels, given.names if given else {}, domain)

    @property
    def naming(self) -> Anatomy:
        """The regions that name clusters."""
        return self.given or self.default

    def describe(self, labels: np.ndarray, values: np.ndarray) -> pd.DataFrame:
        """Tabulate (elements,) clusters as `describe_clusters` does, with names and distances."""
        domain = self.masker.domain
        table = describe_clusters(labels, values, domain)
        table = table.join(self.naming.name_clusters(labels, table["element"]))
        table["lesion_distance_mm"] = np.nan
        if self.lesion and len(table):
            table["lesion_distance_mm"] = lesion_distances(labels, domain, self.lesion)
        return table

    def describe_classes(
        self, classes: np.ndarray, values: np.ndarray, probability: np.ndarray, **lowest: np.ndarray
    ) -> pd.DataFrame:
        """Tabulate the clusters of each class, with the lowest value of each further map."""
        signs = (classes == 1).astype(int) - (classes == 2)
        labels = label_clusters(signs, self.masker.domain.graph())
        table = self.describe(labels, values)
        table["class"] = [CLASS_NAMES[kind] for kind in classes[table["element"]]]
        table["probability"] = np.bincount(labels, probability)[table.index] / table["voxels"]
        for name, each in lowest.items():
            table[name] = pd.Series(each).groupby(labels).min().reindex(table.index)
        # Bare arrays have indices alone.
        unknown = [*"xyz"] * (not self.masker.placed) + ["volume_mm3"] * (not self.masker.sized)
        return table.drop(columns=["element", *unknown]).reset_index(drop=True)

    @property
    def why_no_sides(self) -> str | None:
        """Say why the hemispheres cannot be compared, if they cannot."""
        if not self.masker.grid.oriented:
            return "the images do not say which side is left"
        if self.default.midline is None:
            return (
                "the midline is unknown. It needs data in an MNI space or on a template's "
                "surface, or in T1w space with fMRIPrep's aparcaseg or FreeSurfer's "
                "aparc+aseg.mgz"
            )
        if not self.mirror.side.any():
            return "the analysed voxels do not include matching parts of both hemispheres"
        return None

    @cached_property
    def mirror(self) -> Mirror:
        """Each element's twin in the other hemisphere."""
        assert self.default.midline is not None
        return Mirror.of(self.masker.domain, self.default.midline)

    @cached_property
    def lobes(self) -> dict[str, np.ndarray]:
        """The hemispheres, then their lobes. The cerebellum serves the opposite hemisphere."""
        anatomy, domain = self.default, self.default.domain
        labels = anatomy.nearest(np.arange(domain.size))[0]
        lobes = {
            lobe: np.isin(labels, [label for label, own in anatomy.lobes.items() if own == lobe])
            for lobe in dict.fromkeys(anatomy.lobes.values())
        }
        cerebrum = ~self.mirror.symmetric(lobes[CEREBELLUM])
        if domain.cortices:  # areas and volumes cannot be added up
            cerebrum, deep = domain.on_cortex, (CEREBELLUM, "subcortex")
            lobes = {name: lobe & (cerebrum != (name in deep)) for name, lobe in lobes.items()}
        return {"hemispheres": cerebrum, **lobes}

    def paired_regions(self) -> dict[str, np.ndarray]:
        """Give the (elements,) bool of the `lobes`, then of the atlas's left and right pairs."""
        regions = dict(self.lobes)
        if self.given:
            for name, pair in self.given.pairs().items():
                regions.setdefault(name, np.isin(self.given.labels, pair))
        return regions
