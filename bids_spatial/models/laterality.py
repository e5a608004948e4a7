"""The laterality index of a z map, averaged over thresholds (AveLI; Matsuo et al., 2012)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bids_spatial.geometry.anatomy import Midline
from bids_spatial.geometry.domain import Domain

LEVEL = 0.95
LIMIT_MAPS = 30
"""Null maps for the limits. They give an sd to 13%, which the t quantile allows for."""
_CURVE_POINTS = 40
_NULL_STEP = 0.125  # of z; rounding to it adds 0.1% to the null maps' variance


class NullSample(NamedTuple):
    """The null maps that the limits need, kept small: (maps, elements) ``z`` in int8 steps."""

    z: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, null: np.ndarray) -> "NullSample":
        """Take the first of (elements, maps) null maps."""
        z = np.clip(np.rint(null[:, :LIMIT_MAPS].T / _NULL_STEP), -127, 127)
        return cls(z.astype(np.int8, order="C"), np.array(_NULL_STEP, np.float32))


@dataclass(frozen=True, eq=False)
class Mirror:
    """The elements of a domain that can be compared with the other hemisphere.

    Attributes
    ----------
    twin : (elements,) the element nearest to each one's mirror image
    side : (elements,) 1 on the left, -1 on the right; 0 near the midline or without a twin
    sizes : (elements,) the volume or area of each
    """

    twin: np.ndarray
    side: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, domain: Domain, midline: Midline) -> "Mirror":
        """Pair the elements. Data that one side lacks are left out on both."""
        return cls(*domain.mirror(midline), domain.element_sizes)

    def symmetric(self, chosen: np.ndarray) -> np.ndarray:
        """Give the comparable elements that are ``chosen`` on either side."""
        return (chosen | chosen[self.twin]) & (self.side != 0)


@dataclass(frozen=True, eq=False)
class Laterality:
    """Left is positive.

    Attributes
    ----------
    regions : ``region``, ``li``, ``lower``, ``upper``, ``li_published`` of plain z, and the
        activated elements on the ``left`` and ``right``
    curves : ``region``, ``threshold``, the ``li`` above it, and the ``voxels`` that remain
    """

    regions: pd.DataFrame
    curves: pd.DataFrame


def laterality(
    z: np.ndarray,
    activated: np.ndarray,
    nulls: np.ndarray,
    mirror: Mirror,
    regions: Mapping[str, np.ndarray],
    standard_error: np.ndarray | None = None,
) -> Laterality:
    """Compare the hemispheres where either is activated; noise elsewhere would dilute the index.

    Parameters
    ----------
    z, activated : (elements,) the unsmoothed map, and where it was found active
    nulls : (maps, elements) z maps of the same noise
    regions : (elements,) bool for each name
    standard_error : (elements,) of the effect. A noisier side has lower z for the same response,
        so ``li`` then gives both sides their pooled error. The limits span the published index too.
    """
    values = z
    if standard_error is not None:
        pooled = np.hypot(standard_error, standard_error[mirror.twin]) / np.sqrt(2)
        values = z * standard_error / np.where(pooled > 0, pooled, np.inf)
    balanced, support = (z + z[mirror.twin]) / 2, mirror.symmetric(activated)
    rows, curves = [], []
    for name, region in regions.items():
        own = np.flatnonzero(support & mirror.symmetric(region))
        weights = mirror.side[own] * mirror.sizes[own]
        counts = [int(activated[own][side * weights > 0].sum()) for side in (1, -1)]
        if not (values[own] > 0).any():
            rows.append((name, np.nan, -1, 1, np.nan, *counts))
            continue
        indices = [average_index(each[own], weights) for each in (values, z)]
        # The index saturates at 1, so its spread is taken where it is largest: under symmetry.
        chance = [average_index(balanced[own] + null[own], weights) for null in nulls]
        margin = special.stdtrit(len(nulls) - 1, 0.5 + LEVEL / 2) * np.std(chance, ddof=1)
        limits = np.clip([min(indices) - margin, max(indices) + margin], -1, 1)
        rows.append((name, indices[0], *limits, indices[1], *counts))
        curves += [(name, *point) for point in _curve(values[own], weights)]
    return Laterality(
        pd.DataFrame(
            rows, columns=["region", "li", "lower", "upper", "li_published", "left", "right"]
        ),
        pd.DataFrame(curves, columns=["region", "threshold", "li", "voxels"]),
    )


def average_index(values: np.ndarray, weights: np.ndarray) -> float:
    """Average (L - R)/(L + R) of summed values, with each positive value in turn as threshold.

    ``weights`` are the elements' sizes, negative on the right.
    """
    falling, indices = _running_index(values, weights)
    last_of_ties = np.searchsorted(-falling, -falling, side="right") - 1
    return float(indices[last_of_ties].mean()) if len(falling) else 0.0


def _running_index(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-values)[: np.count_nonzero(values > 0)]
    terms = values[order] * weights[order]
    return values[order], np.cumsum(terms) / np.cumsum(np.abs(terms))


def _curve(values: np.ndarray, weights: np.ndarray) -> list[tuple[float, float, int]]:
    falling, indices = _running_index(values, weights)
    thresholds = np.linspace(0, falling[0], _CURVE_POINTS, endpoint=False)
    counts = np.searchsorted(-falling, -thresholds, side="right")
    return list(zip(thresholds, indices[counts - 1], counts, strict=True))
