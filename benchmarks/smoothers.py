"""The scoreboard: every smoother on the thesis's phantoms, on smooth blobs and on real data.

Masks are smaller than the thesis's by default; ``--scale 1`` gives its sizes. Times are CPU seconds
for both chains. A dagger marks a fit that warned of not having converged.
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.common import print_table, shared_folder
from benchmarks.smoother_entries import (
    DEFAULTS,
    ENTRIES,
    compile_kernels,
    marked,
    on_two_runs,
    rmse,
    run,
    takes,
)
from bids_spatial.cli import main as command
from tests.support import thesis_phantoms as phantoms
from tests.support.phantoms import ellipsoid
from tests.support.split_runs import split_auditory

SCORES = ["RMSE", "boundary RMSE", "roughness", "seconds"]


def scores(trial, truth, active, mask):
    """Boundary voxels flank the edge of the active set. Roughness is relative to the input."""
    boundary = mask & ndimage.binary_dilation(active) & ~ndimage.binary_erosion(active)
    quiet = mask & ~ndimage.binary_dilation(active, iterations=2)
    steps = [np.diff(np.where(quiet, v, np.nan), axis=0) for v in (trial.fit.mean, trial.fit.data)]
    return [
        rmse(trial.estimate, truth, mask),
        rmse(trial.estimate, truth, boundary),
        np.nanstd(steps[0]) / np.nanstd(steps[1]),
        trial.seconds,
    ]


def score_row(name, trials, truth, active, mask):
    first, *rest, seconds = np.mean([scores(t, truth, active, mask) for t in trials], axis=0)
    return [name, marked(first, trials), *(f"{value:.3f}" for value in rest), f"{seconds:.1f}"]


def single_signal(options):
    truths = {
        f"Table 2.1, SNR {snr}": phantoms.six_spheres(snr, options.scale) for snr in (1, 2, 3)
    }
    for title, truth in (truths | {"Smooth blobs": phantoms.smooth_blobs(options.scale)}).items():
        mask = ellipsoid(truth.shape)
        active = mask & (np.abs(truth) > (1 if title == "Smooth blobs" else 0))
        generators = map(np.random.default_rng, range(options.repeats))
        noises = [[phantoms.thesis_noise(truth.shape, rng) for _ in "ab"] for rng in generators]
        studies = truth / np.sqrt(2) + np.array(noises)
        before = np.mean([rmse(runs.sum(axis=0) / np.sqrt(2), truth, mask) for runs in studies])
        print(f"{title}: {mask.sum():,} voxels, {active.sum()} active; input RMSE {before:.3f}\n")
        rows = []
        for name in options.entries:
            trials = [on_two_runs(name, runs, mask, seed) for seed, runs in enumerate(studies)]
            rows.append(score_row(name, trials, truth, active, mask))
        print_table(["smoother", *SCORES], rows)


def correlated_maps(options):
    print("Section 3.3.2: MSE of the first map, by noise variance and correlation\n")
    settings = list(product((0.5, 1.0), (0.25, 0.5, 0.75)))
    pairs = [phantoms.correlated_pair(seed, r, v) for seed, (v, r) in enumerate(settings)]
    rows = []
    for name in (name for name in options.plain if takes(name) != "resolutions"):
        joint = takes(name) == "maps"
        trials = [run(name, pair.z if joint else pair.z[0], pair.mask) for pair in pairs]
        errors, misses = [], []
        for trial, pair in zip(trials, pairs, strict=True):
            estimate = trial.estimate[0] if joint else trial.estimate
            errors.append(marked(rmse(estimate, pair.truth[0], pair.mask) ** 2, [trial]))
            if joint:
                true = np.corrcoef(pair.truth[:, pair.mask])[0, 1]
                misses.append(abs(trial.fit.correlation[0, 1] - true))
        seconds = np.mean([trial.seconds for trial in trials])
        rows.append([name, *errors, f"{np.mean(misses):.3f}" if joint else "", f"{seconds:.1f}"])
    header = [f"{variance:g}, {r:g}" for variance, r in settings]
    print_table(["smoother", *header, "error of the correlation", "seconds"], rows)


def two_resolutions(options):
    rows = []
    for variance, scale in [(2, 1.0), *((variance, options.scale) for variance in (2, 4, 9, 25))]:
        pair = phantoms.two_resolutions(0, 2, variance, scale)
        ours, cwas = run("svc", pair.z, pair.mask), run("cwas", pair.z[1], pair.mask, sweeps=400)
        errors = [rmse(trial.estimate, pair.truth, pair.mask) ** 2 for trial in (ours, cwas)]
        figures = marked(errors[0], [ours]), f"{errors[1]:.3f}", f"{errors[0] / errors[1]:.3f}"
        rows.append([f"{pair.mask.sum():,}", variance, *figures])
    print("Table 4.2, SNR 2: MSE\n")
    print_table(["voxels", "noise variance", "svc", "cwas", "ratio"], rows)
    pair = phantoms.two_resolutions(0, 2, 4, 0.7 * options.scale)
    active = pair.mask & (np.abs(pair.truth) > 1)
    print(
        f"Section 4.3, SNR 2, noise variance 4: {pair.mask.sum():,} voxels; active is |mean| > 1\n"
    )
    rows = []
    for name in options.plain:
        trial = run(name, pair.z[1] if takes(name) == "map" else pair.z * _units(name), pair.mask)
        if takes(name) == "maps":
            trial.fit, trial.estimate = trial.fit.single(1), trial.estimate[1]
        rows.append(score_row(name, [trial], pair.truth, active, pair.mask))
    print_table(["smoother", *SCORES], rows)


def _units(name):
    """Joint models share one noise variance, so the coarse map is scaled to the fine one's."""
    return np.reshape([2.0 if takes(name) == "maps" else 1.0, 1.0], (2, 1, 1, 1))


def run_maps(dataset, output, *flags):
    """The z map of each run, as the command line writes them for a joint smoother."""
    quick = ["--smoother", "mixed", "--nprocs", "1", *flags]
    if command([str(dataset), str(output), "participant", *quick]):
        raise SystemExit(f"The first level failed on {dataset}.")
    paths = sorted(output.glob("sub-*/func/*_stat-z_desc-run_statmap.nii.gz"))
    size = nib.load(paths[0]).header.get_zooms()
    return np.array([nib.load(path).get_fdata() for path in paths]), size


def real_data(options):
    shared = shared_folder()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        contrast = ["--contrast", "faces=face - house"]
        haxby, haxby_size = run_maps(shared / "data" / "haxby", folder / "haxby", *contrast)
        parts = {"run-1": (0, 21, 1), "run-2": (21, 42, 1), "run-3": (42, 84, 1)}
        auditory, size = run_maps(split_auditory(shared, folder / "split", parts), folder / "out")
    pairs = ([first, first + 6] for first in (0, 2, 4))
    held_out = [
        (haxby[pair], np.delete(haxby, pair, 0).mean(axis=0) * np.sqrt(2)) for pair in pairs
    ]
    studies = [(held_out, haxby_size), ([(auditory[:2], auditory[2])], size)]
    print("Real data: error in predicting the unsmoothed rest, relative to no smoothing\n")
    rows = [[n, *(c for study in studies for c in _predict(n, *study))] for n in options.entries]
    print_table(["smoother", "haxby RMSE", "r", "auditory RMSE", "r"], rows)


def _predict(name, splits, voxel_size):
    ratios, correlations, trials = [], [], []
    for runs, rest in splits:
        mask = rest != 0
        trials.append(on_two_runs(name, runs, mask, voxel_size=voxel_size))
        estimate = trials[-1].estimate
        ratios.append(rmse(estimate, rest, mask) / rmse(runs.sum(axis=0) / np.sqrt(2), rest, mask))
        correlations.append(np.corrcoef(estimate[mask], rest[mask])[0, 1])
    return marked(np.mean(ratios), trials), f"{np.mean(correlations):.2f}"


PARTS = {
    "signal": single_signal,
    "pairs": correlated_maps,
    "svc": two_resolutions,
    "real": real_data,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=0.55, help="of the phantoms' masks")
    parser.add_argument("--repeats", type=int, default=1, help="of each single-signal phantom")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--entries", nargs="+", choices=ENTRIES, default=list(ENTRIES))
    options = parser.parse_args()
    options.plain = [name for name in options.entries if name in DEFAULTS or "gaussian" in name]
    compile_kernels(options.entries)
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
