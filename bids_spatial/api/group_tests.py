"""The result of a group test: its tables with places and names, and its maps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.images import Images, is_image
from bids_spatial.api.labels import with_names
from bids_spatial.api.maps import Maps
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.inference.clusters import describe_clusters
from bids_spatial.models.spatiotemporal.inference import Inference
from bids_spatial.models.spatiotemporal.spatial import LEVEL

_FIRST = ("effect", "z", "p_tfce", "p_fwe", "q_fdr")


@dataclass(frozen=True, eq=False, repr=False)
class SpatiotemporalTest(ImageResult):
    """The result of `SpatiotemporalFit.test`.

    ``to_image("thresholded")`` is z within the clusters of TFCE. For images, both tables of
    clusters also have the command's columns: each cluster's size, its peak's z score ``peak``,
    place and ``region``, and the anatomical ``name`` there.

    Attributes
    ----------
    voxels : DataFrame
        A row for each voxel, in the order of the maps: ``effect`` with its ``se`` and 95% limits
        ``lower`` and ``upper``; ``z``, ``p``, ``q_fdr``, ``p_fwe``, ``p_published``, the
        pooled-variance ``statistic`` and the ``region``. With a mask, also ``tfce`` and its
        family-wise ``p_tfce``, ``p_cluster``, and the numbers ``cluster`` and ``tfce_cluster``
        (0 for none). The p-values come from sign flips; z is the statistic on a normal scale.
    p : the smallest family-wise p of any voxel; with a mask, that of TFCE
    regions : DataFrame
        A row for each region, by label: ``region``, ``voxels``, the same nine columns, and ``df``.
    clusters : DataFrame or None
        With a mask: ``cluster``, ``voxels``, ``mass``, ``p_fwe`` and ``tdp``, by falling mass.
        With 95% confidence, every cluster's share of true effects is at least its ``tdp``.
    tfce_clusters : DataFrame or None
        The connected sets with ``p_tfce`` <= 0.05, by falling size: ``cluster``, ``voxels``, the
        smallest ``p_fwe``, and ``tdp``.
    null : DataFrame
        A row for each flip: ``max_statistic``, ``max_region_statistic``, ``max_cluster_mass`` and
        ``max_tfce``. After 500 flips, a ``max_tfce`` below the 90th percentile of those is given
        as that percentile; it is NaN if the observed maximum lies below it too.
    blocks : the number of blocks and unrelated subjects, which were resampled whole
    covariate, adjusted_for, confounded : the term that was tested, the other terms in the model,
        and those left out because they could not be told from the visit or the groups
    pooling_fwhm : width over which variances were pooled, in the domain's unit (voxels, for a
        mask); NaN where they were pooled by region
    subjects : (n,) indices of the subjects who took part
    resampling : ``flips``, or ``bootstrap`` where resamples of subjects took their place
    pooling_limit : the most that a voxel borrowed, as a multiple of its own variance
    skew_corrected : whether the statistic and the limits allow for skewed subjects
    exhaustive : whether the flips were all that there are
    omnibus : whether several differences were tested at once. Then ``effect`` is the range of the
        adjusted means, and z has no sign.
    alternative : the side that was tested
    regional_method : ``least squares``, or ``sandwich`` for unequal variances
    cluster_threshold : the statistic beyond which voxels form clusters; NaN without a mask
    """

    _estimate: Inference
    _data: Maps
    _anatomy: Anatomy | None

    voxels = Held[pd.DataFrame]()
    null = Held[pd.DataFrame]()
    blocks = Held[int]()
    covariate = Held[str | None]()
    adjusted_for = Held[tuple[str, ...]]()
    confounded = Held[tuple[str, ...]]()
    pooling_fwhm = Held[float]()
    pooling_limit = Held[float]()
    subjects = Held[np.ndarray]()
    resampling = Held[str]()
    skew_corrected = Held[bool]()
    exhaustive = Held[bool]()
    omnibus = Held[bool]()
    alternative = Held[str]()
    regional_method = Held[str]()
    cluster_threshold = Held[float]()

    @property
    def p(self) -> float:
        return float(leading_p(self.voxels).min())

    @cached_property
    def regions(self) -> pd.DataFrame:
        return with_names(self._estimate.regions, self._names)

    @cached_property
    def clusters(self) -> Any:
        return self._placed(self._estimate.clusters, "cluster")

    @cached_property
    def tfce_clusters(self) -> Any:
        return self._placed(self._estimate.tfce_clusters, "tfce_cluster")

    def tdp(self, voxels: Images) -> float:
        """Bound from below the share of true effects in a set of voxels.

        With 95% confidence this holds for all sets at once, so they may be chosen from the results.

        Parameters
        ----------
        voxels : a mask image, or (voxels,) booleans in the order of `voxels`

        Returns
        -------
        The true discovery proportion, from 0 to 1.

        References
        ----------
        Andreella et al. (2023).

        Examples
        --------
        >>> test = bs.fit_st(maps).test([-1, 1], n_permutations=99)
        >>> share = test.tdp(test.voxels["z"] > 2)
        """
        if self._masker and (is_image(voxels) or np.ndim(voxels) == 3):  # type: ignore[arg-type]
            voxels = self._masker.read_mask(voxels, "voxels")[self._masker.domain.mask]
        return self._estimate.tdp(np.asarray(voxels))

    def cluster_values(self, count: int = 6) -> pd.DataFrame:
        """Give each map's mean in each of the ``count`` largest clusters of TFCE.

        This very test selected those voxels, so the values exaggerate the effect.

        Returns
        -------
        A row for each ``cluster``, ``subject`` and ``session``, with the unadjusted ``value``.

        Examples
        --------
        >>> values = bs.fit_st(maps).test([-1, 1], n_permutations=99).cluster_values()
        """
        numbers, maps = np.asarray(self.voxels.get("tfce_cluster", [0])), self._data
        subjects, sessions, rows = maps.subjects, maps.sessions, []
        for number in range(1, min(numbers.max(), count) + 1):
            inside = np.flatnonzero(numbers == number)
            for subject in self.subjects:
                for session, values in zip(sessions, maps.values[subject], strict=True):
                    if not np.isnan(own := values[inside]).all():
                        mean = np.nanmean(own, dtype=float)
                        rows.append((number, subjects[subject], session, mean))
        return pd.DataFrame(rows, columns=["cluster", "subject", "session", "value"])

    def _placed(self, table: pd.DataFrame | None, column: str) -> pd.DataFrame | None:
        if table is None:
            return None
        return placed_clusters(table, self.voxels[column].to_numpy(), self.voxels, self._anatomy)

    def _maps(self) -> Mapping[str, Any]:
        maps = {name: self.voxels.get(name) for name in (*_FIRST, *self.voxels)}
        return maps | {"thresholded": self.voxels["z"].where(self._passed, 0)}

    @property
    def _passed(self) -> pd.Series:
        return leading_p(self.voxels) <= LEVEL

    def _summary(self) -> str:
        method = "TFCE" if "p_tfce" in self.voxels else "maximum"
        found = f"{self._passed.sum():,} at family-wise p <= {LEVEL} ({method})"
        return f"{len(self.subjects)} subjects, {found if len(self.null) else 'no permutations'}"


def leading_p(voxels: pd.DataFrame) -> pd.Series:
    """Give the family-wise p that results go by: that of TFCE, or else of the maximum."""
    return voxels.get("p_tfce", voxels["p_fwe"])


def placed_clusters(
    table: pd.DataFrame, numbers: np.ndarray, voxels: pd.DataFrame, anatomy: Anatomy | None
) -> pd.DataFrame:
    """Size, place and name clusters, from the (voxels,) ``numbers`` that the voxels have."""
    if anatomy is None:
        return table
    places = describe_clusters(numbers, voxels["z"].to_numpy(), anatomy.domain)
    places = places.join(anatomy.name_clusters(numbers, places["element"]))
    table = table.join(places.drop(columns=["cluster", "voxels"]), on="cluster")
    peaks = voxels.iloc[table.pop("element")]
    return table.assign(peak_p_fwe=peaks["p_fwe"].to_numpy(), region=peaks["region"].to_numpy())
