"""Has one person changed more than expected? A family-wise test of their prediction errors.

Three filters look for small, focal and broad change. The logarithm of each one's maximum over
the map is referred to those of left-out subjects, as a single case is to a small control sample
(Crawford and Howell, 1998), and the filters share the error rate by weighted Bonferroni.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np
from scipy import special

from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.gaussian import FWHM_PER_SD
from bids_spatial.models.prediction.sample import median

# FWHMs in mm. Centre less surround answers most to changes 20 to 40 mm across. These widths,
# and the four constants below, were chosen on real left-out errors.
_SMALL, _CENTRE, _SURROUND, _CLUTTER = 6.0, 20.0, 24.0, 40.0
_BASELINE_SHARE = 0.5  # of the local error variance that follows the baseline's
_MAX_Z = 6.0  # so that a few wild voxels cannot pass for a focal change
_OWN_ENERGY = 0.37  # a lone focus's energy at the clutter's width, over that at the surround's
_FOCAL_SD = 0.085  # of centre less surround: 0.06 to 0.10 in real errors of unit spread
_SHARES = np.array([0.1, 0.75, 0.15])  # of the error rate: small, focal and broad
_MIN_Z = 1.96  # a flagged voxel is unusual itself, so that filters cannot spread a finding
_MIN_SPREAD = 0.05  # for maps that are mostly constant
_MEDIAN_ABS_NORMAL = 0.6745
_MEDIAN_POINTS = 4000  # enough to know a median within 2%


@dataclass(frozen=True, eq=False)
class Change:
    """One subject's test, which `bids_spatial.Change` describes."""

    z: np.ndarray
    p_fwe: np.ndarray
    noise_ratio: float
    p_noise: float
    subjects: int


@dataclass(frozen=True, eq=False)
class ChangeNull:
    """What left-out subjects' errors are like. It holds nothing of any one of them.

    Attributes
    ----------
    baseline_sd : (voxels,) between subjects, in standard units
    mean, sd : (4,) of the logarithms of the three filters' maxima and of the spread
    subjects : how many were left out in turn
    """

    baseline_sd: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    subjects: int

    @classmethod
    def fit(
        cls, domain: Domain, baseline_sd: np.ndarray, maps: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> "ChangeNull":
        """Summarise left-out subjects' standardised (voxels,) errors and baselines."""
        filtered = (_filter(domain, z, baseline) for z, baseline in maps)
        logs = np.log([[*np.abs(x).max(axis=1) + 1e-6, spread] for x, _, spread in filtered])
        return cls(baseline_sd, logs.mean(axis=0), logs.std(axis=0, ddof=1) + 1e-6, len(logs))

    def test(self, domain: Domain, z: np.ndarray, baseline: np.ndarray) -> Change:
        """Test (voxels,) standardised errors, which are 0 where there are no data."""
        filtered, own, spread = _filter(domain, z, baseline / self.baseline_sd)
        agrees = (filtered * own > 0) & (np.abs(own) > _MIN_Z)
        p = np.ones(domain.size)
        # Under these, p is 1.
        least = np.exp(
            self.mean[:3] - self._scale[:3] * special.stdtrit(self.subjects - 1, _SHARES)
        )
        agrees &= np.abs(filtered) > least[:, None]
        for kind, (values, kept) in enumerate(zip(filtered, agrees, strict=True)):
            p[kept] = np.minimum(p[kept], self._tail(kind, np.abs(values[kept])) / _SHARES[kind])
        ratio = float(spread / np.exp(self.mean[3]))
        return Change(z, p, ratio, float(self._tail(3, spread)), self.subjects)

    def _tail(self, kind: int, values: np.ndarray | float) -> np.ndarray:
        t = (np.log(values) - self.mean[kind]) / self._scale[kind]
        return special.stdtr(self.subjects - 1, -t)

    @property
    def _scale(self) -> np.ndarray:
        return self.sd * np.sqrt(1 + 1 / self.subjects)


def _filter(
    domain: Domain, z: np.ndarray, baseline: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the (3, voxels) filtered errors, the errors in the subject's own sd, and that sd."""
    used = z != 0
    sampled = np.flatnonzero(used)[:: 1 + domain.size // _MEDIAN_POINTS]
    if not len(sampled):
        return np.zeros((3, len(z))), z, _MIN_SPREAD

    def spread_of(values: np.ndarray) -> float:
        return max(median(np.abs(values[sampled])) / _MEDIAN_ABS_NORMAL, _MIN_SPREAD)

    z, baseline = z.astype(np.float32), baseline.astype(np.float32)
    shift = median(z[sampled])
    centred = (z - shift) * used
    # Where a person's baseline is far from the group's, their errors tend to be larger too.
    energy = domain.smooth((baseline / spread_of(baseline)) ** 2, _SURROUND)
    local = centred / np.sqrt(1 - _BASELINE_SHARE + _BASELINE_SHARE * energy)
    scale = spread_of(local)
    local /= scale
    clipped = np.clip(local, -_MAX_Z, _MAX_Z)
    centre = domain.smooth(clipped, _CENTRE)
    focal = centre - domain.smooth(clipped, _SURROUND)
    focal /= _FOCAL_SD
    # Artefacts come as stripes and patches, so a focus must stand out from what lies around it.
    energy = focal**2
    clutter = domain.smooth(energy, _CLUTTER) - _OWN_ENERGY * domain.smooth(energy, _SURROUND)
    focal /= np.sqrt(1 + np.maximum(clutter, 0))
    filtered = np.array([domain.smooth(local, _SMALL), focal, centre + shift / scale])
    spread = spread_of(centred)
    return filtered * _interior(cast(Hashable, domain)), z / spread, spread


@lru_cache(maxsize=2)
def _interior(domain: Domain) -> np.ndarray:
    """(voxels,) about the share of a kernel that lies in the domain: 1 inside, 0.5 at an edge.

    Renormalised smoothing would favour the rim, where it averages the fewest voxels. A kernel
    that an edge cuts in half has its centre of mass 0.8 sd away.
    """
    places = domain.unfolded.T
    moved = np.linalg.norm(domain.smooth(places, _SURROUND) - places, axis=0)
    return np.maximum(1 - 0.5 / 0.8 * moved * FWHM_PER_SD / _SURROUND, 0.25).astype(np.float32)
