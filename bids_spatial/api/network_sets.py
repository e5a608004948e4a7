"""A set of networks to test: from an atlas, an image or an array, or learned."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_spatial.api.images import Image, is_image, open_image
from bids_spatial.api.labels import labels_of_array, read_atlas
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.atlas import Atlas
from bids_spatial.dataset.atlases.networks import network_names
from bids_spatial.dataset.io.images import place
from bids_spatial.errors import BadDataError
from bids_spatial.models.networks.ica import strongest_component
from bids_spatial.models.networks.ward import WardClusters

MIN_COVERAGE = 0.05  # Component maps that cover less of the mask are in another space.


@dataclass(frozen=True, eq=False)
class NetworkSet:
    """Networks in the data's domain.

    Attributes
    ----------
    kind : ``atlas``, ``ward``, ``ica`` or ``image``
    labels, inside : (elements,) each one's network, and whether it is in any
    clusters : how Ward's method got there
    from_mean : whether it clustered the mean map
    components : (components, elements) maps that ICA learned
    parcels : how many of an atlas's parcels were grouped into these networks
    """

    kind: str
    labels: np.ndarray
    inside: np.ndarray
    names: Mapping[int, str]
    source: str
    clusters: WardClusters | None = None
    from_mean: bool = False
    components: np.ndarray | None = None
    parcels: int | None = None

    @property
    def learned(self) -> bool:
        """Whether the networks come from half of the subjects, which leaves the rest to test."""
        return self.kind in ("ward", "ica")

    def tests_on(self, held_out: Mapping[Any, bool]) -> dict[Any, bool]:
        """Say of each subject whether these networks are tested on it, or were made from it."""
        return {subject: held or not self.learned for subject, held in held_out.items()}

    def subset(self, keep: np.ndarray) -> "NetworkSet":
        """Give the given networks on some of their elements."""
        return replace(self, labels=self.labels[keep], inside=self.inside[keep])


def read_networks(given: Any, masker: Masker) -> tuple[NetworkSet, Masker]:
    """Read a label image, whose 0 is in no network; 4-D component maps; or an array of labels."""
    if not is_image(given):
        labels = labels_of_array(given, masker, "labels")
        return NetworkSet("image", labels, np.ones(len(labels), bool), {}, "array"), masker
    is_atlas_name = isinstance(given, str) and not os.path.exists(given)  # noqa: PTH110
    if not is_atlas_name and (image := open_image(given, "labels")).count > 1:
        masker = masker.located_by(image)
        return _from_components(image, masker), masker
    (labels, names, masker), atlas = read_atlas(given, masker, "labels", bilateral=True)
    return from_parcels("image", labels, names, atlas, atlas.image.name if atlas else ""), masker


def from_parcels(
    kind: str, labels: np.ndarray, names: Mapping[int, str], atlas: Atlas | None, source: str
) -> NetworkSet:
    """Group parcels into the networks that their names or their table give, or else take them."""
    present, index = np.unique(labels, return_inverse=True)
    named = network_names(atlas, {n: names[n] for n in present.tolist() if n})
    if not named:
        return NetworkSet(kind, labels, labels > 0, names, source)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(named.values()), 1)}
    labels = np.array([numbers.get(named.get(label, ""), 0) for label in present.tolist()])[index]
    names = {number: name for name, number in numbers.items()}
    return NetworkSet(kind, labels, labels > 0, names, source, parcels=len(named))


def from_ward(clusters: WardClusters, from_mean: bool = False) -> NetworkSet:
    """Name clusters."""
    labels, names = clusters.labels, _numbered("cluster", clusters.labels.max())
    return NetworkSet("ward", labels, labels > 0, names, "Ward", clusters, from_mean)


def from_ica(maps: np.ndarray) -> NetworkSet:
    """Give each element to the strongest of (components, elements) maps."""
    labels = strongest_component(maps)
    return NetworkSet("ica", labels, labels > 0, _numbered("IC", len(maps)), "ICA", components=maps)


def _from_components(image: Image, masker: Masker) -> NetworkSet:
    placed = (
        place(image.name, np.nan_to_num(each), image.grid, masker.grid, linear=True)
        for each in image.read()
    )
    labels = strongest_component(np.array([each[masker.domain.mask] for each in placed]))
    if np.mean(labels > 0) < MIN_COVERAGE:
        raise BadDataError(
            f"{image.name} has values in {np.count_nonzero(labels):,} of the mask's "
            f"{labels.size:,} voxels. Give component maps in the space of the data."
        )
    names = _numbered("component", image.count)
    return NetworkSet("image", labels, labels > 0, names, Path(image.name).name)


def _numbered(word: str, count: int) -> dict[int, str]:
    return {number: f"{word} {number}" for number in range(1, count + 1)}
