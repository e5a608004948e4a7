"""First-level maps as other programs name and write them."""

import json

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bids_spatial.cli import main
from bids_spatial.dataset.io.images import read_header
from bids_spatial.report.figures.slices import Brain
from tests.support.tiny_study import AFFINE, Study, write_image, write_json

Z = np.random.default_rng(0).normal(size=(8, 8, 8)) + 4 * (np.indices((8, 8, 8))[0] < 2)


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


def add(study, stem="sub-01_task-x_contrast-a", stat="z", values=Z, root=None):
    return write_image(study.path(f"{stem}_stat-{stat}_statmap.nii.gz", root), values)


@pytest.mark.parametrize("stat", ["z", "t"])
@pytest.mark.parametrize(
    "values",
    [np.where(np.abs(Z) > 2.3, Z, 0), np.where(Z > 1.65, Z, np.nan), np.maximum(Z, 0)],
    ids=["two-sided", "NaN", "at zero"],
)
def test_a_thresholded_map_is_refused(study, capsys, stat, values):
    path = add(study, stat=stat, values=values)
    write_json(path.with_name(path.name.replace(".nii.gz", ".json")), {"DegreesOfFreedom": 90})
    assert study.run() == 65
    assert "looks thresholded" in capsys.readouterr().err


def test_a_region_that_is_active_throughout_passes_with_its_mask(study, tmp_path):
    add(study, values=np.where(Z > 3, Z, 0))
    assert_allclose(
        study.fit("--mask", write_image(tmp_path / "roi.nii", Z > 3)), Z * (Z > 3), 1e-6
    )


def test_t_becomes_z_by_the_degrees_of_freedom_in_its_sidecar(study, capsys):
    path = add(study, stat="t")
    assert study.run() == 65
    assert "needs its degrees of freedom" in capsys.readouterr().err
    write_json(path.with_name(path.name.replace(".nii.gz", ".json")), {"DegreesOfFreedom": 12})
    assert_allclose(study.fit(), stats.norm.isf(stats.t.sf(Z, 12)), atol=1e-5)
    add(study, values=-Z)
    assert_allclose(study.fit(), -Z, 1e-6)


def test_an_f_contrast_is_passed_over(study, capsys):
    add(study)
    for stat, values in {"F": Z**2, "z": Z, "effect": np.stack([Z, Z], -1)}.items():
        add(study, "sub-01_task-x_contrast-any", stat, values)
    assert_allclose(study.fit(), Z, 1e-6)
    assert "passed over: any" in capsys.readouterr().err and not study.files("*-any_*")


@pytest.mark.parametrize("run", ["", "_run-1"])
@pytest.mark.parametrize("upper", ["sub-01", "sub-01_task-x_space-MNI"])
def test_fitlins_subject_node_goes_before_its_run_node(study, run, upper):
    add(study, f"sub-01_task-x{run}_space-MNI_contrast-a", root=study.prep / "node-runLevel")
    add(study, f"{upper}_contrast-a", values=2 * Z, root=study.prep / "node-subjectLevel")
    assert_allclose(study.fit(start="sub-01_task-x_space-MNI_"), 2 * Z, 1e-6)
    assert len(study.files("*stat-z*.gz")) == 1


def test_halfpipes_taskcontrast_is_the_contrast(study):
    stem = "sub-01_task-x{}_feature-glm_taskcontrast-{}"
    add(study, stem.format("_run-1", "faces"))
    add(study, stem.format("", "faces_model-aggregate_contrast-intercept"), values=2 * Z)
    add(study, stem.format("", "shapes"))
    assert_allclose(study.fit("--contrast", "faces", contrast="faces"), 2 * Z, 1e-6)
    assert len(study.files("*stat-z*.gz")) == 1


@pytest.mark.parametrize("fault", ["no form", "mirrored forms"])
def test_an_unknown_orientation_reaches_headers_sidecars_and_reports(study, fault):
    path = add(study, "sub-01_task-x_space-T1w_contrast-a")
    image = nib.Nifti1Image(Z.astype(np.float32), None)
    if fault == "mirrored forms":
        image.header.set_sform(AFFINE, 1)
        image.header.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, 1)
    nib.save(image, path)
    assert main([study.root, study.out, "participant", "--smoother=gaussian", "--nprocs=1"]) == 0
    for written in study.files("*.nii.gz"):
        header = nib.load(written).header
        assert (header["sform_code"], header["qform_code"]) == (0, 0)
        assert read_header(written).grid.matches(read_header(path).grid)
    for sidecar in (*study.files("*stat-z*.json"), *study.files("*clusters.json")):
        assert json.loads(sidecar.read_text())["OrientationKnown"] is False
    assert "Left and right are unknown" in (study.out / "sub-01.html").read_text()
    assert not Brain.load(study.files("*_mask.nii.gz")[0]).oriented


def test_outputs_in_t1w_space_name_their_reference(study):
    add(study, "sub-01_task-x_space-T1w_contrast-a")
    write_image(study.path("sub-01_desc-preproc_T1w.nii.gz", datatype="anat"), Z)
    assert study.run() == 0
    sidecar = json.loads(study.files("*_mask.json")[0].read_text())
    assert sidecar["SpatialReference"] == "bids:prep:sub-01/anat/sub-01_desc-preproc_T1w.nii.gz"
