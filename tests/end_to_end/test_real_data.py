"""The commands that a user would type, on public data."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_spatial.cli import main
from tests.support.pages import text_of

pytestmark = pytest.mark.slow


def only(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def test_the_cwas_peak_lies_in_auditory_cortex(shared, tmp_path):
    assert main([shared / "data" / "auditory", tmp_path, "participant"]) == 0
    clusters = pd.read_csv(only(tmp_path, "sub-01/func/*_desc-cwas_clusters.tsv"), sep="\t")
    mean = nib.load(only(tmp_path, "sub-01/func/*_stat-mean_desc-cwas_statmap.nii.gz"))
    values = mean.get_fdata()
    peak = nib.affines.apply_affine(mean.affine, np.unravel_index(values.argmax(), values.shape))
    spm = nib.load(shared / "reference" / "auditory_spm12_smoothed_t.nii.gz")
    index = nib.affines.apply_affine(np.linalg.inv(spm.affine), peak).round().astype(int)

    assert spm.get_fdata()[tuple(index)] > 6
    assert clusters.loc[clusters["peak"].idxmax(), ["x", "y", "z"]].tolist() == peak.tolist()
    assert set(clusters["name"][:2]) == {"Temporal_Sup_L", "Temporal_Sup_R"}
    text = text_of(tmp_path / "sub-01.html")
    assert all(f"peaks in the {side} superior temporal gyrus" in text for side in ("left", "right"))
    assert "No step raised a warning" in text
    assert (tmp_path / "sub-01.html").stat().st_size < 5e6


def test_all_group_analyses_of_pain(shared, tmp_path):
    data, atlas = shared / "data" / "pain", shared / "data" / "atlases" / "aal_dseg.nii.gz"
    assert main([data, tmp_path, "group", "--atlas", atlas, "--st-permutations", "199"]) == 0
    group = tmp_path / "group"
    first, second = (
        np.mean([nib.load(path).get_fdata() for path in data.glob(f"*/ses-{n}/*/*.gz")], axis=0)
        for n in (1, 2)
    )
    mask = nib.load(only(group, "*_desc-complete_mask.nii.gz")).get_fdata() > 0
    change = nib.load(only(group, "*_test-change_stat-effect_desc-st_statmap.nii.gz")).get_fdata()
    scores = pd.read_csv(only(group, "*_desc-bspm_scores.tsv"), sep="\t", index_col="predictor")
    moran = pd.read_csv(only(group, "*_desc-moran_tests.tsv"), sep="\t")

    assert mask.sum() > 20_000
    assert np.allclose(change[mask], (second - first)[mask], atol=1e-5)
    assert scores.loc["bspm", "rmse"] < 0.95 * scores.loc["mean", "rmse"]
    assert 0.93 < scores.loc["bspm", "coverage"] < 0.97
    assert set(moran["networks"]) == {"atlas", "ward"}
    assert (tmp_path / "group.html").stat().st_size < 15e6


def test_the_strong_voxels_of_haxby_are_found(shared, tmp_path):
    flags = ["--contrast", "faces=face - house"]
    assert main([shared / "data" / "haxby", tmp_path, "participant", *flags]) == 0
    z, classes = (
        nib.load(only(tmp_path, f"sub-1/func/*_{end}.nii.gz")).get_fdata()
        for end in ("stat-z_statmap", "desc-cwas_dseg")
    )
    strong = np.abs(z) > stats.norm.isf(0.025 / np.count_nonzero(z))
    assert strong.sum() >= 10 and np.mean(classes[strong] > 0) >= 0.95
    assert "No step raised a warning" in text_of(tmp_path / "sub-1.html")
