"""Fitted timing for a nilearn model."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm.first_level import FirstLevelModel

import bids_spatial as bs
from bids_spatial.errors import BadDataError
from tests.support.tiny_study import AFFINE, SHAPE, TR, motion, series
from tests.workflows.participant.test_verdict import UNEVEN, late_study, moved

pytestmark = pytest.mark.filterwarnings("ignore:.*Generation of a mask")

BOLD = nib.Nifti1Image(series(events=moved(UNEVEN, 5)).astype(np.float32), AFFINE)
MASK = nib.Nifti1Image(np.ones(SHAPE, np.uint8), AFFINE)


@pytest.fixture(scope="module")
def model():
    return FirstLevelModel(t_r=TR, mask_img=MASK).fit(BOLD, UNEVEN, motion())


def test_a_model_of_events_gets_the_commands_timing(model, study):
    found = bs.detect_activation(model, "a", BOLD)
    assert (found.to_image("delay").get_fdata() == 5).all()
    assert found.to_image("z").get_fdata() == pytest.approx(late_study(study, 5).fit(), rel=0.02)
    assert bs.detect_activation(model, "a", BOLD, response_delay=5).z == pytest.approx(found.z)
    stated = bs.detect_activation(model, "a", BOLD, response_delay=0)
    assert stated.delay is None and stated.z.mean() < found.z.mean() / 2


def test_a_design_matrix_is_taken_as_written_unless_its_conditions_are_named(model):
    written = FirstLevelModel(mask_img=MASK).fit(BOLD, design_matrices=model.design_matrices_)
    assert bs.detect_activation(written, "a", BOLD).delay is None
    assert (bs.detect_activation(written, "a", BOLD, conditions=["a", "b"]).delay == 5).all()
    for wrong in ({"response_delay": 2}, {"response_delay": "soon"}, {"conditions": ["c"]}):
        with pytest.raises(BadDataError, match=r"response_delay|no columns c"):
            bs.detect_activation(written, "a", BOLD, **wrong)
