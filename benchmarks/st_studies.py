"""What the studies of the group tests share: real maps, and pools of noise made of them."""

from dataclasses import dataclass
from functools import cache, cached_property

import nibabel as nib
import numpy as np
from scipy import ndimage

import bids_spatial as bs
from benchmarks.common import shared_folder
from bids_spatial.geometry.volume import Volume

LEVEL = 0.05
FILES = {
    "pain": ("pain/sub-*/*/func/*.nii.gz", 2),
    "emotion": ("emotion/sub-*/func/*.nii.gz", 1),
    "faces": ("faces/*/*.img", 1),
    "fingerseq": ("retest/sub-*/*/func/*fingerseq*.nii.gz", 2),
    "nback": ("retest/sub-*/*/func/*nback*.nii.gz", 2),
    "fdg": ("fdg/sub-*.nii.gz", 1),
}
COMPACT_VOXELS = 800


@dataclass(frozen=True)
class Maps:
    """(subjects, sessions, voxels) values on a domain."""

    values: np.ndarray
    domain: Volume

    @cached_property
    def regions(self):
        """Eight octants."""
        places = self.domain.coordinates
        return (places > np.median(places, axis=0)) @ [1, 2, 4]

    @cached_property
    def skewed(self):
        """The same subjects with a skewness of 1 to 1.5, and again a mean of zero."""
        values = np.logaddexp(0, 2 * self.values)
        return Maps(values - values.mean(axis=0), self.domain)

    def draw(self, generator, subjects):
        """Independent draws of whole subjects, with their skew and tails: no sign is flipped."""
        return self.values[generator.integers(len(self.values), size=subjects)].astype(float)

    def fit(self, maps, *arguments, **keywords):
        return bs.fit_st(maps, self.regions, *arguments, **keywords)


@cache
def load(name):
    """A dataset's maps, where all of them have data."""
    pattern, sessions = FILES[name]
    paths = sorted((shared_folder() / "data").glob(pattern))
    volumes = np.array([np.squeeze(nib.load(path).get_fdata(dtype="f4")) for path in paths])
    mask = (np.isfinite(volumes) & (volumes != 0)).all(axis=0)
    values = np.ascontiguousarray(volumes[:, mask]).reshape(-1, sessions, mask.sum())
    return Maps(values, Volume.from_mask(mask, nib.load(paths[0]).affine))


@cache
def noise(name):
    """A ball of a dataset's voxels, less each session's mean. ``retest`` pools two contrasts.

    Where there is one session, the second is the first mixed with another subject's, in every way.
    """
    if name == "simulated":
        white = np.random.default_rng(0).normal(size=(500, 2, 8, 8, 6))
        values = ndimage.gaussian_filter(white, 1, axes=(2, 3, 4), mode="wrap").reshape(500, 2, -1)
        values /= values.std()
        return Maps(values - values.mean(axis=0), Volume.from_mask(np.ones((8, 8, 6))))
    parts = [load(part) for part in (("fingerseq", "nback") if name == "retest" else (name,))]
    domain, places = parts[0].domain, parts[0].domain.coordinates
    centre = np.median(places, axis=0) + np.array([25, 0, 0])
    keep = np.linalg.norm(places - centre, axis=1).argsort().argsort() < COMPACT_VOXELS
    values = [part.values[:, :, keep] - part.values[:, :, keep].mean(axis=0) for part in parts]
    values = np.concatenate([part / part.std() for part in values])
    if values.shape[1] == 1:
        own, other = values[np.array(np.nonzero(1 - np.eye(len(values))))]
        values = np.concatenate([own, (own + other) / 2**0.5], axis=1)
    return Maps(values, domain.subset(keep))
