"""Real runs with a made-up condition, whose map is null, and activation to plant in it."""

from dataclasses import dataclass
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.image import smooth_img
from scipy import ndimage, signal

from benchmarks.common import shared_folder
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.glm.design import RunDesign

REPETITION_TIMES = {"visual": 2.0, "auditory": 7.0, "haxby": 2.5, "fast": 0.7}


@dataclass(frozen=True, eq=False)
class Run:
    series: np.ndarray
    events: pd.DataFrame
    motion: pd.DataFrame | None
    repetition_time: float
    domain: Volume
    smoothed: np.ndarray
    """The series after nilearn's smoothing by 6 mm."""

    def design(self, extra=None):
        times = self.repetition_time * np.arange(len(self.series))
        events = pd.concat([self.events, extra])
        table = make_first_level_design_matrix(times, events, add_regs=self.motion)
        design = RunDesign(table.to_numpy(), tuple(table.columns), np.ones(len(times), bool))
        return design.with_responses(set(events["trial_type"]), self.repetition_time)

    def made_up(self, kind, rng):
        """The design with one more condition, ``fake``: blocks of 12 to 24 s, or brief events."""
        end = self.repetition_time * len(self.series) - 10
        if kind == "blocks":
            duration = rng.uniform(12, 24)
            onsets = np.arange(rng.uniform(0, 2 * duration), end, 2 * duration)
        else:
            duration, onsets = 1.0, np.cumsum(rng.uniform(4, 16, int(end)))
        extra = {"onset": onsets[onsets < end], "duration": duration, "trial_type": "fake"}
        return self.design(pd.DataFrame(extra))

    def blur(self, values):
        """Smooth (voxels,) values as the series were."""
        image = nib.Nifti1Image(self.domain.unmask(values), self.domain.grid.affine)
        return _inside(smooth_img(image, 6), self.domain)


def _inside(image, domain):
    return np.ascontiguousarray(np.asarray(image.dataobj, np.float32)[domain.mask].T)


def _run(image, mask, events, motion, repetition_time):
    domain = Volume.from_mask(mask, image.affine)
    series, smoothed = _inside(image, domain), _inside(smooth_img(image, 6), domain)
    return Run(series, events, motion, repetition_time, domain, smoothed)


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


def truth(domain, kind, rng, share=0.02):
    """Mark a share of the voxels: irregular ``patches``, or ``sheets`` about two voxels thick."""

    def relief(fwhm):
        sd = fwhm / 2.355 / np.array(domain.grid.voxel_size)
        return ndimage.gaussian_filter(rng.normal(size=domain.mask.shape), sd, mode="wrap")

    heights = relief(18)[domain.mask]
    if kind == "sheets":
        folds = relief(30)
        folds -= np.median(folds[domain.mask])
        slope = np.sqrt(
            sum(np.gradient(folds, axis=a) ** 2 for a in range(3) if folds.shape[a] > 1)
        )
        heights[(np.abs(folds) > slope)[domain.mask]] = -np.inf
    return heights > np.sort(heights)[int((1 - share) * domain.size)]
