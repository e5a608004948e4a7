"""Time and peak memory of the group level on two sessions of 2 mm maps, by number of subjects.

Usage: python -m benchmarks.group_scale [--subjects 10 100] [--analyses st moran bspm]

Subjects draw their maps from a pool, as hard links, to spare the disk. Permutations, folds and
sweeps are few, since they add time but not memory.
"""

import argparse
import json
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.common import command_cost, print_table, shared_folder

POOL = 41
QUICK = {"st": ["--st-permutations=19"], "bspm": ["--bspm-folds=2", "--bspm-max-sweeps=20"]}


def write_pool(folder, mask_image):
    mask = np.asarray(mask_image.dataobj) > 0
    rng = np.random.default_rng(0)
    for number in range(POOL):
        noise = ndimage.gaussian_filter(rng.standard_normal(mask.shape, np.float32), 1.5)
        nib.save(nib.Nifti1Image(noise * mask, mask_image.affine), folder / f"{number}.nii.gz")
    return int(mask.sum())


def write_dataset(root, pool, subjects):
    rng = np.random.default_rng(1)
    for subject in range(subjects):
        for session, drawn in enumerate(rng.choice(POOL, 2, replace=False), start=1):
            folder = root / f"sub-{subject}" / f"ses-{session}" / "func"
            folder.mkdir(parents=True)
            name = f"sub-{subject}_ses-{session}_task-t_space-MNI152NLin2009cAsym_contrast-c"
            (folder / f"{name}_stat-effect_statmap.nii.gz").hardlink_to(pool / f"{drawn}.nii.gz")
    description = {"Name": "scale", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--analyses", nargs="+", default=["st", "moran", "bspm"])
    arguments = parser.parse_args()
    mask_image = nib.load(shared_folder() / "data" / "atlases" / "mni2009c_2mm_mask.nii.gz")
    quick = [flag for name in arguments.analyses for flag in QUICK.get(name, ())]
    rows, flags = [], ["--analyses", *arguments.analyses, *quick]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        voxels = write_pool(folder, mask_image)
        for subjects in arguments.subjects:
            write_dataset(data := folder / f"data{subjects}", folder, subjects)
            figures = command_cost(data, folder / f"out{subjects}", "group", *flags)
            rows.append([subjects, *(f"{x:,.0f}" for x in (subjects * voxels * 8e-6, *figures))])
    print_table(["subjects", "maps, MB", "CPU, s", "peak memory, MB"], rows)


if __name__ == "__main__":
    main()
