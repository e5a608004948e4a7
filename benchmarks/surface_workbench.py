"""Smoothing, TFCE and clusters beside Connectome Workbench's, on 91k grayordinates.

Each folder that is given is searched for outputs, and Workbench must accept every one.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import print_table
from benchmarks.surface_data import fslr_meshes, grayordinates
from bids_spatial.geometry.gaussian import FWHM_PER_SD
from bids_spatial.inference.clusters import label_clusters
from bids_spatial.inference.tfce import Tfce
from bids_spatial.surface_io.files import surface_bytes


def workbench(*words):
    done = subprocess.run(["wb_command", *map(str, words)], capture_output=True, text=True)
    if done.returncode or done.stderr.strip():
        raise SystemExit(f"{words}: {done.stderr}")


def compare(folder):
    domain, (left, right) = grayordinates(), fslr_meshes()
    grid, given, out = domain.grid, folder / "in.dscalar.nii", folder / "out.dscalar.nii"

    def on_cifti(command, values, *words):
        given.write_bytes(surface_bytes(values, grid, "x")[0])
        workbench(
            command, given, *words, "COLUMN", out, "-left-surface", left, "-right-surface", right
        )
        return nib.load(out).get_fdata()[0, grid.rows]

    noise, rows = np.random.default_rng(0).standard_normal(domain.size).astype(np.float32), []
    for fwhm in (3, 6, 12):
        pair = np.array(
            [
                domain.smooth(noise, fwhm),
                on_cifti("-cifti-smoothing", noise, *[fwhm / FWHM_PER_SD] * 2),
            ]
        )
        cortex, deep = (np.corrcoef(pair[:, domain.on_cortex == on])[0, 1] for on in (True, False))
        rows.append((f"white noise smoothed by {fwhm} mm", f"r = {cortex:.4f}; voxels {deep:.4f}"))
    z = domain.smooth(noise, 6)
    z /= z.std()
    ours = label_clusters(z > 2, domain.graph())
    theirs = on_cifti("-cifti-find-clusters", z, 2, 0, 2, 0)
    shared = len(set(zip(ours, theirs, strict=True))) - 1
    rows.append(("clusters", f"{ours.max()} here, {theirs.max():.0f} there, {shared} overlaps"))
    enhanced = Tfce.on(domain).transform(z)
    given.write_bytes(surface_bytes(z, grid, "x")[0])
    metric, roi, result = (folder / f"{name}.func.gii" for name in ("z", "roi", "tfce"))
    for side, mesh in enumerate((left, right)):
        name = grid.structures[side].name
        workbench("-cifti-separate", given, "COLUMN", "-metric", name, metric, "-roi", roi)
        workbench("-metric-tfce", mesh, metric, result, "-roi", roi)
        theirs = nib.load(result).agg_data()
        error = np.abs(grid.to_hemisphere(enhanced, side) - theirs).max() / np.abs(theirs).max()
        rows.append((f"TFCE, {name}", f"largest difference {error:.1e} of the peak"))
    volume, result = folder / "z.nii", folder / "tfce.nii"
    workbench("-cifti-separate", given, "COLUMN", "-volume", "BRAIN_STEM", volume)
    workbench("-volume-tfce", volume, result)
    theirs = nib.load(result).get_fdata()
    ours = grid.to_volume(enhanced * (domain.structure_names == "brain stem"))
    error = np.abs(ours - theirs).max() / np.abs(theirs).max()
    rows.append(("TFCE, BRAIN_STEM", f"largest difference {error:.1e} of the peak"))
    print_table(("comparison", "result"), rows)


def open_outputs(folders):
    paths = [path for folder in folders for path in Path(folder).rglob("*.[gn]ii")]
    kinds = {re.sub(r"(sub|ses|test|contrast)-[^_]+_", "", path.name): path for path in paths}
    for path in kinds.values():
        workbench("-file-information", path)
    print(f"Workbench opened {len(kinds)} kinds of output without a warning.")


if __name__ == "__main__":
    if sys.argv[1:]:
        open_outputs(sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            compare(Path(scratch))
