import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel

from tests.support.tiny_study import first_level

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "repetition_time", "contrast", "runs"),
    [("auditory", 7, "listening", 1), ("haxby", 2.5, "face - house", 12)],
)
def test_z_equals_nilearns(shared, tmp_path, name, repetition_time, contrast, runs):
    root = shared / "data" / name
    as_nilearn = "--noise-model=ar1", "--response-delay=0"
    assert first_level(root, tmp_path, "--contrast", f"c={contrast}", *as_nilearn) == 0
    (path,), (mask,) = (list(tmp_path.rglob(f"*{end}.nii.gz")) for end in ("-z_statmap", "mask"))
    images, events, confounds = (
        sorted(root.rglob(f"*_{end}")) for end in ("bold.nii.gz", "events.tsv", "timeseries.tsv")
    )
    model = FirstLevelModel(repetition_time, mask_img=mask, reports=False)
    model.fit(images, events, [pd.read_csv(table, sep="\t") for table in confounds])
    inside = nib.load(mask).get_fdata() > 0
    ours, theirs = (
        z.get_fdata()[inside] for z in (nib.load(path), model.compute_contrast(contrast))
    )
    assert len(list(tmp_path.rglob("*_design.tsv"))) == runs
    assert np.corrcoef(ours, theirs)[0, 1] > (
        0.99999 if runs == 1 else 0.95
    )  # nilearn weights runs equally
    assert runs > 1 or np.abs(ours - theirs).max() < 0.1
