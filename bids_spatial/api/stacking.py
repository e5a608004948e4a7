"""Read a caller's images into one array, with NaN where they have no data."""

import hashlib
from collections.abc import Iterator, Sequence

import numpy as np

from bids_spatial.api.images import Image
from bids_spatial.api.masker import Masker
from bids_spatial.dataset.atlases.brain import within_brain
from bids_spatial.dataset.group.stacking import stack_maps
from bids_spatial.errors import BadDataError


def first_of(images: Sequence[Image | None]) -> Image:
    """Give the first image that is not absent."""
    return next(filter(None, images))


def iter_maps(
    images: Sequence[Image | None],
    masker: Masker,
    owner: str,
    role: str | None = "effect",
    *,
    is_masked: bool = True,
    keep_zeros: bool = False,
) -> Iterator[np.ndarray]:
    """Yield the (elements,) values of each map that is present. Zeros around the data are NaN.

    So is what lies outside the brain, unless the masker ``is_masked`` by the caller. So are
    regions of zeros within the data, unless a group's other maps are to decide, by ``keep_zeros``.
    """
    grid, mask = masker.grid, masker.domain.mask
    for image in filter(None, images):
        for values in image.maps_as(role, grid, owner, mask):
            valid = grid.not_padding(values) if keep_zeros else grid.has_data(values)
            valid = (valid if is_masked else within_brain(valid, grid, masker.space))[mask]
            if not valid.any():
                raise BadDataError(f"{image.name} has a map that is zero or NaN in all the mask.")
            yield np.where(valid, values[mask], np.float32(np.nan))


def stack(
    images: Sequence[Image | None],
    masker: Masker,
    coverage: float | None = None,
    sessions: int = 1,
    role: str | None = "effect",
) -> tuple[np.ndarray, Masker]:
    """Give (maps, elements) values; with ``coverage``, only where that share of subjects has data.

    Each subject has ``sessions`` maps in a row. Maps that cannot serve as ``role`` are refused.
    """
    counts = [image.count if image else 1 for image in images]
    present = np.repeat([image is not None for image in images], counts).reshape(-1, sessions)
    maps = iter_maps(
        images,
        masker,
        first_of(images).name,
        role,
        is_masked=coverage is None,
        keep_zeros=present.size > 1,
    )
    if role == "effect":
        maps = _each_once(
            maps, [image.name for image in filter(None, images) for _ in range(image.count)]
        )
    found = stack_maps(
        maps, present, np.ones(masker.domain.size, bool), coverage, masker.grid, masker.domain.mask
    )
    return found.values.reshape(present.size, -1), masker.subset(found.kept)


def _each_once(maps: Iterator[np.ndarray], names: Sequence[str]) -> Iterator[np.ndarray]:
    """Refuse a map that comes twice, which would count as two independent ones."""
    digests = []
    for values in maps:
        digests.append(hashlib.sha256(values.data).digest())
        yield values
    for number, first in enumerate(map(digests.index, digests)):
        if first != number:
            raise BadDataError(
                f"Maps {first} and {number}, counted from 0, are the same: {names[first]} and "
                f"{names[number]}. Give each map once."
            )
