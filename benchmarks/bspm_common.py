"""What the studies of BSPM share."""

import nibabel as nib
import numpy as np

from benchmarks.common import print_table
from bids_spatial.dataset.atlases.atlas import load_regions
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.fitting import fit_folds
from bids_spatial.models.prediction.sample import Sample
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.scores import Scoreboard
from bids_spatial.models.prediction.visits import training_design

# Z_g in Table 1 of Derado et al. (2013): the two variances, then the covariance.
_TABLE_1 = [
    (323.26, 120.75, -41.95),
    (160.61, 45.30, -33.70),
    (11.46, 37.22, 16.32),
    (3.44, 10.45, 4.08),
    (3.57, 3.38, 2.40),
]
TABLE_1 = np.array([[[a, c], [c, b]] for a, b, c in _TABLE_1])


def real_pairs(shared, name):
    """The (subjects, 2, voxels) maps of pain or of a retest contrast, their domain and parcels."""
    pattern = "pain/sub-*/*/func/*" if name == "pain" else f"retest/sub-*/*/func/*-{name}_*"
    images = [nib.load(path) for path in sorted(shared.glob(f"data/{pattern}.nii.gz"))]
    volumes = np.array([image.get_fdata(dtype=np.float32) for image in images])
    domain = Volume.from_mask((np.isfinite(volumes) & (volumes != 0)).all(axis=0), images[0].affine)
    maps = volumes[:, domain.mask].reshape(len(images) // 2, 2, -1)
    return maps, domain, load_regions(None, domain, None).labels


def score(maps, mask, regions, left_out, covariates=None):
    """Predict each set of subjects from all others, and give the scores."""
    (coding, design), board = training_design(covariates, len(maps)), Scoreboard()
    sample = Sample(maps, np.arange(len(maps)), design)
    for fold in fit_folds(
        sample, Layout.build(Volume.from_mask(mask, voxel_size=3), regions), coding, left_out
    ):
        for row in fold.left_out:
            board.add(maps[row, 1], fold.predict(maps[row, 0], sample.design[row]))
    return board


def print_scores(table):
    """Print a table of scores, without the columns that do not apply."""
    table = table.dropna(axis="columns")
    rows = [[name, *(f"{x:.4f}" for x in values)] for name, *values in table.to_numpy()]
    print_table(table.columns, rows)
