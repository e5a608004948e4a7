"""Anatomical labels of a domain's elements: names for clusters, and the two hemispheres."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.midline import Midline
from bids_spatial.geometry.regions import Regions
from bids_spatial.geometry.volume import Volume

MAX_LABEL_DISTANCE = 8.0
"""In mm. Smoothing and registration move a peak about this far off the grey matter."""
_MIN_SHARE = 0.05  # of a cluster, for a region to be listed
_SIDE = re.compile(r"(?<![a-z])(?:(l|lh|left)|r|rh|right)(?![a-z])", re.IGNORECASE)
_MNI = re.compile(r"MNI(152\w*|305|Colin27)?|IXI549Space|ICBM152\w*|ICBM452\w*", re.IGNORECASE)
# The fields of view that tools write MNI maps in: SPM (two), FSL, TemplateFlow or AFNI,
# ICBM 2009a as nilearn has it, and CAT12.
_MNI_BOXES = np.array([
    [(-78, -112, -70), (78, 76, 86)], [(-78, -112, -50), (78, 76, 86)],
    [(-90, -126, -72), (90, 90, 108)], [(-96, -132, -78), (96, 96, 114)],
    [(-98, -134, -72), (98, 98, 116)], [(-84, -120, -72), (84, 84, 96)],
])  # fmt: skip


def in_mni_space(space: str | None, grid: Grid) -> bool:
    """Whether MNI coordinates apply: by the space's name or, lacking one, by the field of view."""
    if space or not grid.oriented:
        return grid.oriented and bool(_MNI.fullmatch(str(space)))
    fits = np.abs(_MNI_BOXES - grid.bounds) <= grid.canonical().voxel_size
    return not grid.is_oblique and bool(fits.all(axis=(1, 2)).any())


@dataclass(frozen=True, eq=False)
class Anatomy:
    """An atlas laid over a domain. It names results, and enters no model.

    Attributes
    ----------
    labels : (elements,) 0 where the atlas has none
    source : the atlas's name, or None where there is none
    lobes : the lobe of each label, where known
    midline : None where it is unknown
    """

    domain: Domain
    labels: np.ndarray
    names: Mapping[int, str]
    source: str | None
    lobes: Mapping[int, str] = field(default_factory=dict)
    midline: Midline | None = None

    @classmethod
    def of(cls, regions: Regions, domain: Domain, midline: Midline | None = None) -> "Anatomy":
        """Take an atlas's regions, without the automatic parcels between them."""
        labels = regions.labels * regions.in_atlas
        return cls(domain, labels, regions.names, regions.source, midline=midline)

    def nearest(self, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the label at each element, or near it on its side (else 0), and how many mm away."""
        labels, distances = self.labels[elements], np.zeros(len(elements))
        outside, labelled = labels == 0, np.flatnonzero(self.labels)
        if outside.any() and len(labelled):
            distances[outside], found = self._labelled_places.query(
                self._places[elements[outside]], distance_upper_bound=MAX_LABEL_DISTANCE + 1e-6
            )
            labels[outside] = np.append(self.labels[labelled], 0)[found]
        return labels, np.where(labels > 0, distances, np.nan)

    def name_clusters(self, clusters: np.ndarray, peaks: pd.Series) -> pd.DataFrame:
        """Name (elements,) ``clusters``, given the element of each one's peak by its number.

        Returns
        -------
        ``name``: the region at the peak, or else one that `nearest` finds;
        ``name_distance_mm`` from the peak to it; and ``regions``, the shares of the cluster.
        """
        inside = np.flatnonzero(clusters)
        numbers, sizes = clusters[inside].astype(np.int64), self.domain.element_sizes[inside]
        present, regions = np.unique(self.labels[inside], return_inverse=True)
        parts, members = np.unique(numbers * len(present) + regions, return_inverse=True)
        owners, kinds = np.divmod(parts, len(present))
        fractions = np.bincount(members, sizes) / np.bincount(numbers, sizes)[owners]
        shares: dict[int, list[tuple[int, float]]] = {number: [] for number in peaks.index}
        for part in np.argsort(-fractions, kind="stable"):
            if (label := present[kinds[part]]) and owners[part] in shares:
                shares[owners[part]].append((label, fractions[part]))
        labels, distances = self.nearest(peaks.to_numpy(int))
        rows = [
            (self.names.get(label) if label else None, distance, self._spell(own))
            for label, distance, own in zip(labels, distances, shares.values(), strict=True)
        ]
        return pd.DataFrame(rows, peaks.index, ["name", "name_distance_mm", "regions"])

    def pairs(self) -> dict[str, tuple[int, int]]:
        """Give the left and right labels of the regions whose names differ only in their side."""
        return paired_labels(self.names)

    @cached_property
    def _labelled_places(self) -> KDTree:
        return KDTree(self._places[self.labels != 0])

    @cached_property
    def _places(self) -> np.ndarray:
        """(elements, 4) coordinates, with one more that puts the other hemisphere out of reach."""
        places, is_left = self.domain.coordinates, np.zeros(self.domain.size, bool)
        sided = {n: bool(side[1]) for n, name in self.names.items() if (side := _SIDE.search(name))}
        left, right = (np.isin(self.labels, [n for n in sided if sided[n] == s]) for s in (1, 0))
        if self.midline:
            is_left = (self.midline.offsets(places) > 0) & ~right | left
        for cortex in self.domain.cortices:
            is_left[cortex.elements] = cortex.side == 0
        return np.column_stack([places, 2 * MAX_LABEL_DISTANCE * is_left])

    def _spell(self, shares: list[tuple[int, float]]) -> str | None:
        listed = (
            f"{self.names[label]} {share:.0%}" for label, share in shares if share >= _MIN_SHARE
        )
        return ", ".join(listed) or None


def paired_labels(names: Mapping[int, str]) -> dict[str, tuple[int, int]]:
    """Pair names such as ``Insula_L`` and ``Insula_R``, or ``ctx-lh-insula`` and its twin."""
    sides: dict[str, dict[bool, int]] = {}
    for label, name in names.items():
        if side := _SIDE.search(name):
            before, after = name[: side.start()], name[side.end() :]
            stem = (before + after[1:] if after else before).strip(" _-.")
            sides.setdefault(stem, {})[bool(side[1])] = label
    return {stem: (own[True], own[False]) for stem, own in sides.items() if len(own) == 2}


def cluster_distances(clusters: np.ndarray, domain: Domain, targets: np.ndarray) -> pd.Series:
    """Give each cluster's least distance in mm from (points, 3) ``targets``, by its number."""
    inside = clusters > 0
    distances, _ = KDTree(targets).query(domain.coordinates[inside])
    return pd.Series(distances).groupby(clusters[inside]).min()


def lesion_distances(clusters: np.ndarray, domain: Domain, lesion: Volume) -> pd.Series:
    """Do as `cluster_distances`, with 0 where a voxel's centre of either lies within the other."""
    distances, grid = cluster_distances(clusters, domain, lesion.coordinates), domain.grid
    assert isinstance(grid, Grid)
    touched = grid.sample(domain.unmask(clusters), lesion.coordinates)
    inside = clusters[lesion.grid.sample(lesion.mask, domain.coordinates)]
    return distances.mask(distances.index.isin(np.union1d(touched, inside)), 0.0)
