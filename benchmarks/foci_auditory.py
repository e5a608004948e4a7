"""The foci of the auditory data: where they are, whether the chains agree, and the time."""

import tempfile
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_spatial as bs
from benchmarks.common import print_table, shared_folder
from bids_spatial.cli import main as command
from bids_spatial.errors import AnalysisWarning

# Heschl's gyrus and the planum temporale lie within 20 mm of these points.
CORTICES = {"left": (-54, -22, 8), "right": (56, -20, 8)}


def first_level(out):
    """Give the z image, the mask and the residuals. The short fit also compiles the samplers."""
    flags = "--smoother cwas foci --smoother-burn-in 0 --smoother-sweeps 16 --nprocs 1"
    command([str(shared_folder() / "data" / "auditory"), str(out), "participant", *flags.split()])
    z, mask, residuals = (
        next(out.rglob(f"*{end}")) for end in ("-z_statmap.nii.gz", "mask.nii.gz", "residuals.npz")
    )
    image = nib.load(z)
    inside = nib.load(mask).get_fdata() > 0
    return image.get_fdata(), image.affine, inside, np.load(residuals)["residuals"]


def timed(*arguments, **settings):
    start = time.perf_counter(), time.process_time()
    fit = bs.smooth(*arguments, threads=2, **settings)
    return fit, np.subtract((time.perf_counter(), time.process_time()), start)


def main():
    warnings.simplefilter("ignore", AnalysisWarning)
    with tempfile.TemporaryDirectory() as folder:
        z, affine, mask, residuals = first_level(Path(folder))
    _, cwas = timed(z, mask, "cwas")
    fit, ours = timed(z, mask, "foci", voxel_size=3, residuals=residuals)
    print_table(
        ["seconds", "foci", "CWAS", "ratio"],
        [
            [clock, f"{a:.1f}", f"{b:.1f}", f"{a / b:.1f}x"]
            for clock, a, b in zip(("elapsed, 2 threads", "CPU"), ours, cwas, strict=True)
        ],
    )
    figures = fit.convergence
    print(f"Converged: {figures.converged}, in {figures.sweeps:,} sweeps.", *figures.problems)
    print_table(
        ["quantity", "R-hat", "worst voxel", "Monte Carlo error (sd)"],
        [
            [
                name,
                *(
                    f"{by[name]:.2f}"
                    for by in (figures.rhat, figures.rhat_max, figures.relative_error)
                ),
            ]
            for name in ("mean", "count", "log_likelihood")
        ],
    )
    likely = fit.foci[(fit.foci["probability"] > 0.9) & (fit.foci["height"] > 0)]
    places = nib.affines.apply_affine(affine, likely[["i", "j", "k"]].to_numpy())
    rows = []
    for side, centre in CORTICES.items():
        near = np.linalg.norm(places - centre, axis=1) < 20
        top = np.argmax(likely["height"] * near)
        rows.append([side, near.sum(), places[top].round(), f"{likely['height'].iloc[top]:.1f}"])
    print_table(["auditory cortex", "foci with probability > 0.9", "highest (mm)", "its z"], rows)
    means = fit.traces["count"].mean(axis=1).round(1)
    print(
        f"Each chain's mean count: {means}. Foci with probability > 0.9 and z > 0: {len(likely)}."
    )


if __name__ == "__main__":
    main()
