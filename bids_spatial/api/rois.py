"""Regions of interest: where they lie, each map's value in them, and their tests."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.group_tests import leading_p
from bids_spatial.api.labels import anatomy_of, unnamed_regions
from bids_spatial.api.maps import Maps
from bids_spatial.api.masker import Masker
from bids_spatial.api.public import public
from bids_spatial.errors import BadDataError, collect_warnings, unknown, warn
from bids_spatial.geometry.regions import Regions
from bids_spatial.inference.families import holm
from bids_spatial.models.spatiotemporal.spatial import LEVEL

_OF_THE_MEAN = ["effect", "se", "lower", "upper", "z", "df", "p"]
_OF_THE_VOXELS = ["p_svc", "voxels_svc", "peak", "peak_p_svc", "peak_x", "peak_y", "peak_z"]


@dataclass(frozen=True, eq=False, repr=False)
class RegionsOfInterest:
    """The result of `SpatiotemporalFit.roi`.

    Attributes
    ----------
    masks : for each region's name, (voxels,) booleans in the order of the maps
    values : DataFrame
        A row for each ``roi``, ``subject`` and ``session``: the map's mean ``value`` over the
        region's ``voxels`` that it covers, and the columns of the design. Nothing is adjusted.
    """

    masks: Mapping[str, np.ndarray]
    _data: Maps
    _regions: Regions
    _columns: Mapping[str, np.ndarray]
    _refit: Callable[..., Any]
    _fits: dict[str, tuple[Any, Any]] = field(default_factory=dict)

    @cached_property
    def values(self) -> pd.DataFrame:
        known = self._data.table.index.to_frame(index=False)
        columns = {name: own.ravel() for name, own in self._columns.items()}
        tables = []
        for name, (means, counts) in self._means.items():
            own = known.assign(roi=name, value=means.ravel(), voxels=counts.ravel())
            tables.append(own.assign(**{k: v for k, v in columns.items() if k not in own}))
        return pd.concat([table[self._present.ravel()] for table in tables], ignore_index=True)

    @public
    def test(self, sessions: Any = None, n_permutations: int = 5000, **settings: Any) -> Any:
        """Test each region's mean, and its voxels with a correction for that small volume alone.

        The arguments are those of `SpatiotemporalFit.test`.

        Returns
        -------
        A DataFrame with a row for each ``roi``. Its mean has an ``effect`` with its ``se``, the 95%
        limits ``lower`` and ``upper``, ``z``, ``df`` and ``p``. ``p_svc`` is the smallest
        family-wise p of TFCE within the region, and ``voxels_svc`` counts the voxels at 0.05 or
        less. The largest z is the ``peak``, with its place and its own ``peak_p_svc``.
        ``p_adjusted`` and ``p_svc_adjusted`` hold over all the rows.

        Examples
        --------
        >>> table = bs.fit_st(maps).roi({"centre": (0, 0, 0, 9)}).test([-1, 1], 99)
        """
        rows = []
        for name, keep in self.masks.items():
            row = {"roi": name, "voxels": int(keep.sum())}
            try:
                with collect_warnings():  # they are of the design, or of covariances unused here
                    mean, volume = self._fit(name)
                    result = mean.test(sessions, 0, **settings)
                    row |= {"subjects": len(result.subjects), **result.regions.loc[0, _OF_THE_MEAN]}
                    if n_permutations:
                        row |= _small_volume(volume.test(sessions, n_permutations, **settings))
            except BadDataError as error:
                if not np.isnan(self._means[name][0][self._present]).any():
                    raise
                warn(f"The region {name} is not tested, since some maps lack it. {error}")
            rows.append(row)
        columns = ["roi", "voxels", "subjects", *_OF_THE_MEAN, *_OF_THE_VOXELS]
        return with_adjusted(pd.DataFrame(rows, columns=columns))

    @cached_property
    def _present(self) -> np.ndarray:
        return np.array([[not np.isnan(one).all() for one in own] for own in self._data.values])

    @cached_property
    def _means(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The (subjects, sessions) means of each region, and the voxels that they are of."""
        means = {}
        for name, keep in self.masks.items():
            counts = np.array([(~np.isnan(own[:, keep])).sum(1) for own in self._data.values])
            sums = np.array([np.nansum(own[:, keep], 1, float) for own in self._data.values])
            means[name] = sums / np.where(counts, counts, np.nan), counts
        return means

    def _fit(self, name: str) -> tuple[Any, Any]:
        """Fit the model to a region's mean, and to its voxels."""
        if name not in self._fits:
            keep, data = self.masks[name], self._data
            mean = replace(data, values=self._means[name][0][..., None], masker=None)
            inside = replace(data, values=data.values[..., keep])
            self._fits[name] = (
                self._refit(mean, unnamed_regions(np.ones(1)), min_voxels=1),
                self._refit(
                    data.subset(keep) if data.masker else inside, self._regions.subset(keep)
                ),
            )
        return self._fits[name]

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name} ({keep.sum():,})" for name, keep in self.masks.items())
        return f"<RegionsOfInterest: {sizes}>"


def with_adjusted(table: pd.DataFrame) -> pd.DataFrame:
    """Correct the tests of regions of interest over all rows."""
    return table.assign(**{f"{p}_adjusted": holm(table[p].to_numpy(float)) for p in ("p", "p_svc")})


def read_roi(name: str, given: Any, masker: Masker | None, regions: Regions) -> np.ndarray:
    """Give the (elements,) bool of a mask, a region's name or label, or ``x, y, z, radius``."""
    if isinstance(given, str):
        with suppress(ValueError):
            given = tuple(map(float, given.split(","))) if "," in given else int(given)
    is_image = isinstance(given, str) and Path(given).expanduser().is_file()
    if (
        isinstance(given, np.ndarray)
        and given.shape == regions.labels.shape
        and given.dtype == bool
    ):
        keep = given
    elif isinstance(given, int | np.integer):
        keep = regions.labels == given
    elif masker is None:
        raise BadDataError(f"For maps without a mask, give the region {name} as booleans.")
    elif isinstance(given, tuple | list) and all(isinstance(each, Real) for each in given):
        keep = _ball(name, given, masker)
    elif isinstance(given, str) and not is_image:
        keep = _named(given, masker, regions)
    else:
        path = Path(given).expanduser() if is_image else given
        keep = masker.read_mask(path, f"the region {name}")[masker.domain.mask]
    if not keep.any():
        raise BadDataError(
            f"The region of interest {name} holds none of the voxels that are tested. Check that "
            "it is in the space of the maps, and that enough subjects cover it."
        )
    return keep


def _ball(name: str, numbers: Any, masker: Masker) -> np.ndarray:
    """A ball too small to hold a voxel's centre is the voxel that it lies in."""
    if len(numbers) != 4 or not np.isfinite(numbers).all() or numbers[3] < 0:
        raise BadDataError(f"The region {name} needs four numbers: x, y, z and a radius, in mm.")
    if not masker.placed:
        raise BadDataError(f"The region {name} is in mm, so give the maps or the mask as images.")
    distances = np.linalg.norm(masker.domain.coordinates - np.array(numbers[:3]), axis=1)
    keep, nearest = distances <= numbers[3] + 1e-6, distances.argmin()
    if not keep.any():
        places = masker.domain.coordinates
        spacing = np.sort(np.linalg.norm(places - places[nearest], axis=1))[:2].max()
        keep[nearest] = distances[nearest] <= spacing
    return keep


def _named(text: str, masker: Masker, regions: Regions) -> np.ndarray:
    """Look in the atlas, and else among the names that clusters get."""
    if text.endswith((".nii", ".nii.gz", ".gii", ".img")):
        raise BadDataError(f"The image {text} of a region of interest does not exist.")
    anatomy = anatomy_of(regions, masker)
    for source in (regions, anatomy):
        if own := [k for k, name in source.names.items() if name.casefold() == text.casefold()]:
            return np.isin(source.labels, own)
    names = list(anatomy.names.values() or regions.names.values())
    raise BadDataError(unknown("region", text, names)[:600])


def _small_volume(result: Any) -> dict[str, Any]:
    voxels = result.voxels
    p, peak = leading_p(voxels), np.lexsort((-voxels["z"].abs(), voxels["p_fwe"]))[0]
    masker = result._masker
    place = masker.domain.coordinates[peak] if masker and masker.placed else [np.nan] * 3
    own = p.min(), (p <= LEVEL).sum(), voxels["z"][peak], voxels["p_fwe"][peak], *place
    return dict(zip(_OF_THE_VOXELS, own, strict=True))
