"""Draw the README's picture from one simulated subject: ``python -m docs.picture``."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from nilearn.glm import threshold_stats_img
from nilearn.glm.first_level import FirstLevelModel

from bids_spatial.cli import main
from bids_spatial.simulate import simulate_study

PATH = Path(__file__).with_name("activation.png")
SLICE_MM, LIMIT = 43, 8
_FLAT = 4.5  # the colour of a voxel that is found


def analyse(folder):
    """Give the truth, a mean image, and each panel's map."""
    settings = {"subjects": 1, "sessions": 0, "conditions": ["left"], "subject_sd": 0}
    truth = simulate_study(folder / "study", voxel_size=2, **settings)
    assert main([truth.folder, folder / "out", "participant", "--smoother", "none"]) == 0

    def find(ending):
        return min(folder.rglob(f"sub-01_task-*_{ending}"))

    z = nib.load(find("stat-z_statmap.nii.gz")).get_fdata()
    classes = np.asarray(nib.load(find("desc-activation_dseg.nii.gz")).dataobj)
    mask = nib.Nifti1Image(truth.mask.astype(np.uint8), truth.affine)
    motion = pd.read_csv(find("desc-confounds_timeseries.tsv"), sep="\t").filter(
        regex="^(trans|rot)_[xyz]$"
    )
    peer = FirstLevelModel(t_r=2, smoothing_fwhm=6, mask_img=mask)
    peer.fit(find("desc-preproc_bold.nii.gz"), find("events.tsv"), motion)
    usual = threshold_stats_img(peer.compute_contrast("left"), mask, 0.05, height_control="fdr")
    panels = {
        "Unsmoothed z": z,
        "nilearn: 6 mm, FDR 5%": _FLAT * np.sign(usual[0].get_fdata()),
        "bids-spatial: FDR 5%": _FLAT * np.array([0, 1, -1])[classes],
    }
    return truth, nib.load(find("stat-background_statmap.nii.gz")).get_fdata(), panels


def draw(truth, background, panels):
    index = round((SLICE_MM - truth.affine[2, 3]) / truth.affine[2, 2])
    inside = np.argwhere(truth.mask[:, :, index])
    box = (*map(slice, inside.min(axis=0) - 1, inside.max(axis=0) + 2), index)
    grey = np.ma.masked_where(~truth.mask, background)[box].T
    planted = np.kron(truth.activation[0][box].T != 0, np.ones((8, 8)))
    place = {"origin": "lower", "extent": (0, grey.shape[1], 0, grey.shape[0])}
    figure = Figure((8, 3.6), dpi=110, layout="constrained")
    for axes, (title, z) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(grey, cmap="gray", vmin=0, vmax=1.8 * grey.max(), **place)
        shown = np.ma.masked_equal(z[box].T, 0)
        axes.imshow(shown, cmap="RdBu_r", vmin=-LIMIT, vmax=LIMIT, **place)
        axes.contour(planted, [0.5], colors="black", linewidths=1, **place)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        draw(*analyse(Path(name))).savefig(PATH, bbox_inches="tight")
