"""Real runs with a made-up condition, whose map is null, and activation to plant in it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.image import smooth_img
from scipy import ndimage, signal

from benchmarks.common import shared_folder
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.design import RunDesign

REPETITION_TIMES = {"visual": 2.0, "auditory": 7.0, "haxby": 2.5, "objects": 2.0, "fast": 0.7}
DESIGNS = {
    "blocks": ["blocks"],
    "events": ["events"],
    "few events": ["few events"],
    "long blocks": ["long blocks"],
    "short": ["blocks"],
    "F": ["blocks", "blocks", "events"],
    "F, all runs": ["blocks", "blocks", "events"],
}
"""The made-up conditions of each design. A short run has 60 volumes."""


@dataclass(frozen=True, eq=False)
class Run:
    series: np.ndarray
    events: pd.DataFrame
    motion: pd.DataFrame | None
    repetition_time: float
    domain: Volume

    @cached_property
    def smoothed(self):
        """The series after nilearn's smoothing by 6 mm."""
        return np.array([self.blur(volume) for volume in self.series])

    def part(self, start, stop):
        """Some of its volumes, with the events that show in them."""
        step = self.repetition_time
        events = self.events.assign(onset=self.events["onset"] - start * step)
        shown = events["onset"].between(-events["duration"], (stop - start) * step - 8)
        motion = None if self.motion is None else self.motion[start:stop]
        return replace(self, series=self.series[start:stop], events=events[shown], motion=motion)

    def design(self, extra=None):
        times = self.repetition_time * np.arange(len(self.series))
        events = pd.concat([self.events, extra])
        table = make_first_level_design_matrix(times, events, add_regs=self.motion)
        design = RunDesign(table.to_numpy(), tuple(table.columns), np.ones(len(times), bool))
        return design.with_responses(set(events["trial_type"]), self.repetition_time)

    def made_up(self, kinds, rng):
        """The design with further conditions, ``fake0`` and so on."""
        extra = [
            self._events(kind, rng).assign(trial_type=f"fake{n}") for n, kind in enumerate(kinds)
        ]
        return self.design(pd.concat(extra))

    def _events(self, kind, rng):
        """Blocks of 12 to 24 s, or long ones of 35 to 50 s; brief events, or just one to three."""
        end, duration = self.repetition_time * len(self.series) - 10, 1.0
        if kind.endswith("blocks"):
            duration = rng.uniform(12, 24) if kind == "blocks" else rng.uniform(35, 50)
            onsets = np.arange(rng.uniform(0, 2 * duration), end, 2 * duration)
        elif kind == "events":
            onsets = np.cumsum(rng.uniform(4, 16, int(end)))
        else:
            onsets = rng.uniform(0, end, rng.integers(1, 4))
        return pd.DataFrame({"onset": onsets[onsets < end], "duration": duration})

    def blur(self, values):
        """Smooth (voxels,) values by 6 mm, as nilearn does."""
        image = nib.Nifti1Image(self.domain.unmask(values), self.domain.grid.affine)
        return _inside(smooth_img(image, 6), self.domain)


def _inside(image, domain):
    return np.ascontiguousarray(np.asarray(image.dataobj, np.float32)[domain.mask].T)


def _run(image, mask, events, motion, repetition_time):
    domain = Volume.from_mask(mask, image.affine)
    return Run(_inside(image, domain), events, motion, repetition_time, domain)


@cache
def load(name):
    """The runs of a real dataset, or ten simulated ones for ``fast``."""
    if name == "fast":
        return [_fast_run(seed) for seed in range(10)]
    root = shared_folder() / "data" / name
    paths, events, motion, masks = (
        sorted(root.rglob(f"*_{end}"))
        for end in ("bold.nii.gz", "events.tsv", "timeseries.tsv", "mask.nii.gz")
    )
    images = [nib.load(path) for path in paths]
    images = [nib.Nifti1Image(each.get_fdata(dtype=np.float32), each.affine) for each in images]
    mask = np.all([each.dataobj.min(axis=3) > 0 for each in images], axis=0)
    mask &= np.all([np.ptp(each.dataobj, axis=3) > 0 for each in images], axis=0)
    mask &= nib.load(masks[0]).get_fdata() > 0 if masks else True
    tables = ([pd.read_csv(path, sep="\t") for path in each] for each in (events, motion))
    rows = zip(images, *tables, strict=True)
    return [_run(image, mask, *others, REPETITION_TIMES[name]) for image, *others in rows]


def _fast_run(seed, shape=(20, 20, 12), volumes=430):
    """Five minutes at 0.7 s: white, slow and respiratory noise, each of uneven strength."""
    rng, step = np.random.default_rng(seed), REPETITION_TIMES["fast"]

    def field(sd, *more):
        white = rng.standard_normal((*shape, *more), np.float32)
        values = ndimage.gaussian_filter(white, sd, axes=(0, 1, 2), mode="wrap")
        return values / values.std()

    breath = [1, -2 * 0.95 * np.cos(2 * np.pi * 0.3 * step), 0.95**2]
    noise = field(0.4, volumes)
    for poles, sd, size in (([1, -np.exp(-step / 8)], 1.0, 0.8), (breath, 2.0, 0.6)):
        part = signal.lfilter([1], poles, field(sd, volumes + 60))[..., 60:]
        noise += size * np.exp(field(2.0, 1) / 2) * part / part.std()
    image = nib.Nifti1Image(1000 + 10 * noise, np.diag([3.0, 3, 3, 1]))
    events = pd.DataFrame({"onset": np.arange(10, 280, 55), "duration": 20, "trial_type": "task"})
    return _run(image, np.ones(shape, bool), events, None, step)


def _relief(domain, fwhm, rng):
    sd = fwhm / 2.355 / np.array(domain.grid.voxel_size)
    return ndimage.gaussian_filter(rng.normal(size=domain.mask.shape), sd, mode="wrap")


def bells(domain, rng, share=0.12, height=1.5):
    """Give broad hills of a mean ``height``, which fall to zero at their rims."""
    heights = _relief(domain, 24, rng)[domain.mask]
    heights = (heights - np.quantile(heights, 1 - share)).clip(0)
    return height * heights / heights[heights > 0].mean()


def truth(domain, kind, rng, share=0.02):
    """Mark a share of the voxels: irregular ``patches``, or ``sheets`` about two voxels thick."""

    heights = _relief(domain, 18, rng)[domain.mask]
    if kind == "sheets":
        folds = _relief(domain, 30, rng)
        folds -= np.median(folds[domain.mask])
        slope = np.sqrt(
            sum(np.gradient(folds, axis=a) ** 2 for a in range(3) if folds.shape[a] > 1)
        )
        heights[(np.abs(folds) > slope)[domain.mask]] = -np.inf
    return heights > np.sort(heights)[int((1 - share) * domain.size)]
