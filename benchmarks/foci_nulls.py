"""The foci model's false findings and its power, in simulated and in real noise.

Real noise is the z map of a made-up block condition, fitted by nilearn beside a run's true
conditions, in a box of about 8,000 voxels. Arguments: maps of noise, and maps with foci, per row.
"""

import json
import sys
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import ndimage

import bids_spatial as bs
from benchmarks.common import print_table, rate, shared_folder

THRESHOLD = 0.2  # of the default losses
HEIGHTS = (3, 4, 5, 6)


def mixed_noise(rng):
    """70% white noise, and 30% smoothed by a sd of 0.8 voxels, in an ellipsoid."""
    shape = (28, 28, 20)
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape), 0.8)
    z = np.sqrt(0.7) * rng.standard_normal(shape) + np.sqrt(0.3) * smooth / smooth.std()
    centred = (np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape - 0.5
    return z, (centred**2).sum(axis=-1) <= 0.25, None


def real_noise(name):
    root = shared_folder() / "data" / name
    path, events, confounds, mask = (
        min(root.rglob(f"*{end}"))
        for end in ("bold.nii.gz", "events.tsv", "timeseries.tsv", "mask.nii.gz")
    )
    step = json.loads(path.with_suffix("").with_suffix(".json").read_text())["RepetitionTime"]
    series, brain = nib.load(path).get_fdata(dtype=np.float32), nib.load(mask).get_fdata() > 0
    events, motion = pd.read_csv(events, sep="\t"), pd.read_csv(confounds, sep="\t").fillna(0)
    times = step * np.arange(series.shape[-1])

    def draw(rng):
        corner = np.maximum(rng.choice(np.argwhere(brain)) - 11, 0)
        box = tuple(slice(low, low + 22) for low in corner)
        inside = brain[box] & (series[box].std(axis=-1) > 0)
        length = rng.uniform(12, 24)
        onsets = np.arange(rng.uniform(0, 2 * length), times[-1], 2 * length)
        made_up = pd.DataFrame({"onset": onsets, "duration": length, "trial_type": "null"})
        design = make_first_level_design_matrix(
            times, pd.concat([events, made_up]), add_regs=motion.filter(regex="^(trans|rot)_.$")
        )
        labels, fits = run_glm(series[box][inside].T.astype(float), design.to_numpy(), bins=20)
        z, residuals = np.zeros(inside.shape), np.empty((len(times), inside.sum()))
        z[inside] = compute_contrast(labels, fits, 1.0 * (design.columns == "null")).z_score()
        for label, fit in fits.items():
            residuals[:, labels == label] = fit.whitened_residuals / np.sqrt(fit.dispersion)
        return z, inside, residuals

    return draw


def planted(mask, rng):
    """Four Gaussian foci, with radii of 3 to 5 voxels, as far apart as chance finds them."""
    points = np.argwhere(ndimage.binary_erosion(mask, iterations=2))
    sets = points[rng.integers(len(points), size=(200, len(HEIGHTS)))]
    gaps = np.linalg.norm(sets[:, :, None] - sets[:, None], axis=-1) + 99 * np.eye(len(HEIGHTS))
    centres = sets[gaps.min(axis=(1, 2)).argmax()]
    distances = np.linalg.norm(
        np.moveaxis(np.indices(mask.shape), 0, -1)[..., None, :] - centres, axis=-1
    )
    return 0.05 ** ((distances / rng.uniform(3, 5, len(HEIGHTS))) ** 2) @ HEIGHTS, centres


def flagged(z, mask, residuals):
    return bs.smooth(z, mask, "foci", residuals=residuals, voxel_size=3).probability >= THRESHOLD


def main(nulls=10, actives=3):
    warnings.simplefilter("ignore")
    kinds = {
        "mixed": mixed_noise,
        "visual": real_noise("visual"),
        "auditory": real_noise("auditory"),
    }
    rows = []
    for name, draw in kinds.items():
        shares, found, false = [], [], []
        for seed in range(nulls):
            z, mask, residuals = draw(np.random.default_rng(seed))
            shares.append(flagged(z, mask, residuals)[mask].mean())
        for seed in range(actives):
            z, mask, residuals = draw(rng := np.random.default_rng(seed))
            truth, centres = planted(mask, rng)
            marks = flagged(z + truth, mask, residuals)
            found += list(marks[tuple(centres.T)])
            false.append(np.mean(truth[marks] < 0.01) if marks.any() else 0)
        any_flag = rate(np.array(shares) > 0)
        rows.append([name, any_flag, rate(shares), f"{max(shares):.1%}", rate(found), rate(false)])
    header = ["maps with a flag", "voxels flagged", "in the worst map"]
    print_table(["noise", *header, "planted foci found", "flags away from them"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
