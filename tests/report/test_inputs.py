"""Reports of data that lack something: classes, a z map, a design, a third dimension."""

import sys
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_spatial.cli import main
from bids_spatial.derivatives import Output, Step, Tree
from bids_spatial.derivatives.outputs import first_level, smoothing
from bids_spatial.report.blocks import Text
from bids_spatial.report.subject import smoothers
from bids_spatial.report.writing import write_subject_report
from bids_spatial.simulate import simulate_maps, simulate_study
from tests.support.pages import pictures_of, text_of, write_volume


def run(folder, level, *more):
    assert main([folder / "study", folder / "out", level, "--nprocs", "1", *more]) == 0
    return folder / "out" / ("group.html" if level == "group" else "sub-01.html")


def test_effect_maps_of_one_session(tmp_path):
    settings = {"subjects": 4, "sessions": 0, "conditions": ["left"], "stats": ["effect"]}
    simulate_maps(tmp_path / "study", size="tiny", **settings)
    text = text_of(run(tmp_path, "group", "--st-permutations=99", "--moran-shifts=39"))
    assert "Prediction. This analysis was skipped:" in text
    assert "The participant level writes them" in text
    assert "BSPM" not in text.partition("yours to copy")[2]

    one = ["--participant-label", "01", "--smoother"]
    report = run(tmp_path, "participant", *one, "none")
    assert "error rates are approximate" in text_of(report)
    assert list(pictures_of(report))[-1] == "Slices: Effect"
    run(tmp_path, "participant", *one, "cwas", "gaussian", "--gaussian-fwhm", "20")
    assert "the effect map was smoothed in its place" in text_of(report)
    titles = [f"Slices: {title}" for title in ("First level", "Gaussian, 20 mm", "CWAS")]
    assert [title for title in pictures_of(report) if title in titles] == titles


def test_pet_and_resting_state(tmp_path):
    settings = {"subjects": 3, "sessions": 0, "conditions": [], "rest": True, "pet": "static"}
    simulate_study(tmp_path / "study", size="tiny", **settings)
    text = text_of(run(tmp_path, "participant", "--smoother", "gaussian"))
    assert "PET has no null at zero" in text
    assert "resting volumes were cleaned" in text
    assert "Calibrated" not in text
    report = run(tmp_path, "group", "--moran-shifts=39", "--analyses", "moran")
    assert "Independent components" in text_of(report)
    assert "Over time" in pictures_of(report)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_single_tilted_slice_in_native_space(tmp_path, axis):
    tree, entities = Tree(tmp_path), {"sub": "01", "task": "a", "contrast": "b", "datatype": "func"}
    values = np.expand_dims(np.random.default_rng(0).normal(size=(9, 12)), axis)
    tilt = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.2, 0.1, 0.3) * [-3, 2, 4])
    with Step(tree, "import", entities) as step:
        step.summary["voxels"] = values.size
        write_volume(step, first_level.Z, values, tilt)
        write_volume(step, first_level.MASK, values != 0, tilt)
    report = write_subject_report(tree, "01")
    assert not report.failures
    assert "native space" in text_of(report.path)
    labels = list(pictures_of(report.path)["Slices: z score"].itertext())
    assert [label[0] for label in labels if label.endswith(" mm")] == ["xyz"[axis]]
    assert set("PA" if axis == 0 else "LR") <= set(labels)


def test_a_smoother_that_the_report_does_not_know(copy, monkeypatch):
    tree = Tree(copy)
    z = tree.find(first_level.Z, sub="01", ses="1")[0]
    image = nib.load(z.path)
    with Step(tree, "novel", z.entities) as step:
        step.summary["parameters"] = {"tau": 0.25}
        write_volume(step, smoothing.MEAN.with_desc("novel"), image.get_fdata() / 2, image.affine)
        spots = Output("spots", ".tsv", "Where the spots are.", desc="novel")
        step.write_table(spots, pd.DataFrame({"height": [7.5]}))
    Step(tree, "gaussian", z.entities).skip("it is too wide")
    path = write_subject_report(tree, "01").path
    assert "Gaussian was skipped: it is too wide." in text_of(path)
    assert "Slices: novel" in pictures_of(path)
    assert "Estimated tau 0.25 Spots height 7.5 Where the spots are." in text_of(path)

    own = SimpleNamespace(blocks=lambda smoothed: [Text(f"Own words of {smoothed.method}.")])
    own.__spec__ = object()
    monkeypatch.setitem(sys.modules, f"{smoothers.__name__}.novel", own)
    text = text_of(write_subject_report(tree, "01", force=True).path)
    assert "Own words of novel." in text
    assert "Where the spots are" not in text


@pytest.mark.parametrize(("peak", "cautions"), [(7.5, True), (3.0, False)])
def test_no_flagged_voxel_beside_a_strong_peak_gets_a_caution(tmp_path, peak, cautions):
    tree, entities = Tree(tmp_path), {"sub": "01", "contrast": "b", "datatype": "func"}
    z, affine = np.ones((6, 6, 6)), np.diag([3.0, 3, 3, 1])
    z[1, 2, 3] = peak
    with Step(tree, "import", entities) as step:
        step.summary["voxels"] = z.size
        write_volume(step, first_level.Z, z, affine)
        write_volume(step, first_level.MASK, z > 0, affine)
    errors = ("false_discovery_rate", "false_negative_rate", "expected_misses")
    decision = {"threshold": 0.2, **dict.fromkeys(("activated", "deactivated", *errors), 0)}
    with Step(tree, "novel", entities) as step:
        write_volume(step, smoothing.MEAN.with_desc("novel"), z, affine)
        labels = smoothing.classes("novel", "calibrated")
        write_volume(step, labels, 0 * z, affine)
        step.summary["rules"] = {"calibrated": decision}
    text = text_of(write_subject_report(tree, "01").path)
    assert "flags no voxel" in text
    assert ("1 voxel passed a Bonferroni threshold" in text) == cautions
    assert ("at (3, 6, 9) mm" in text) == cautions
