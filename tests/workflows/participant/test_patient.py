"""Names, the underlay, the lesion, laterality and agreement between runs, through the command."""

import json
import re
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.distance import cdist

from bids_spatial.cli import main
from tests.support import tiny_study as tiny
from tests.support.pages import text_of

SHAPE, GRID = (29, 20, 14), from_matvec(5 * np.eye(3), [-70, -70, -15])
PLACES = apply_affine(GRID, np.moveaxis(np.indices(SHAPE), 0, -1))
TILT = from_matvec(nib.eulerangles.euler2mat(0.35, -0.2, 0.1), [12, -7, 30])
MNI = "_space-MNI152NLin6Asym"


def ball(centre, radius):
    return np.linalg.norm(PLACES - centre, axis=-1) <= radius


def save(path, values, affine=GRID):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values.astype(np.float32), affine).to_filename(path)
    return path


def study(folder, space=MNI, affine=GRID, subjects=("01",), runs=("",), flip=False):
    """z maps with a large patch in the left auditory cortex and a small one in the right."""
    rng, root = np.random.default_rng(0), folder / "in"
    for subject in subjects:
        for run in runs:
            z = 6 * (ball([-55, -20, 10], 12) | ball([55, -20, 10], 8)) + rng.normal(size=SHAPE)
            name = f"sub-{subject}_task-x{run}{space}_contrast-a_stat-z_statmap.nii.gz"
            save(root / f"sub-{subject}/func/{name}", z[::-1] if flip else z, affine)
    about = {"Name": "maps", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(
        json.dumps(about | {"GeneratedBy": [{"Name": "x"}]})
    )
    return root


def run(folder, *flags):
    return main(
        [
            folder / "in",
            folder / "out",
            "participant",
            "--smoother",
            "none",
            "--nprocs",
            "1",
            *flags,
        ]
    )


def table(folder, ending):
    (path,) = folder.glob(f"out/sub-01/func/*_desc-{ending}.tsv")
    return pd.read_csv(path, sep="\t")


def test_mni_clusters_get_names_and_a_mirror_image_the_opposite_index(tmp_path):
    for name in ("own", "mirrored"):
        study(tmp_path / name, flip=name == "mirrored")
        assert run(tmp_path / name) == 0
    clusters = table(tmp_path / "own", "activation_clusters")
    assert clusters["regions"].str.split().str[0][:2].tolist() == [
        "Temporal_Sup_L",
        "Temporal_Sup_R",
    ]
    own, mirrored = (table(tmp_path / name, "laterality_regions") for name in ("own", "mirrored"))
    assert own.loc[0, "region"] == "hemispheres" and 0 < own.loc[0, "lower"] < own.loc[0, "li"]
    np.testing.assert_allclose(mirrored["li"], -own["li"], atol=0.02)
    text = text_of(tmp_path / "own/out/sub-01.html")
    assert all(
        words in text for words in ("stronger on the left", "Tzourio-Mazoyer", "MNI template")
    )


def test_a_tilted_native_head_takes_names_and_midline_from_its_segmentation(tmp_path):
    anat = study(tmp_path, "_space-T1w", TILT @ GRID) / "sub-01/anat"
    labels = 1030 * ball([-55, -20, 10], 15) + 2030 * ball([55, -20, 10], 15)
    save(anat / "sub-01_desc-aparcaseg_dseg.nii.gz", labels, TILT @ GRID)
    save(anat / "sub-01_desc-preproc_T1w.nii.gz", 100 + PLACES[..., 0], TILT @ GRID)
    save(anat / f"sub-01{MNI}_desc-preproc_T1w.nii.gz", np.ones(SHAPE))
    lesion_grid = TILT @ from_matvec(np.diag([-1.0, 2, 1.5]), [-20, -30, 0])
    inside = np.zeros((20, 12, 12))
    inside[3:9, 2:5, 4:8] = 1
    lesion = save(tmp_path / "01_lesion.nii.gz", inside, lesion_grid)
    assert run(tmp_path, "--lesion-mask", tmp_path / "{subject}_lesion.nii.gz") == 0

    clusters, func = table(tmp_path, "activation_clusters"), tmp_path / "out/sub-01/func"
    assert clusters["name"][:2].tolist() == ["ctx-lh-superiortemporal", "ctx-rh-superiortemporal"]
    assert table(tmp_path, "laterality_regions").set_index("region").loc["temporal", "lower"] > 0
    classes = nib.load(next(func.glob("*_desc-activation_dseg.nii.gz")))
    active = apply_affine(classes.affine, np.argwhere(classes.get_fdata()))
    nearest = cdist(active, apply_affine(lesion_grid, np.argwhere(inside))).min()
    assert clusters["lesion_distance_mm"].min() == pytest.approx(nearest, abs=1e-3)
    sources = json.loads(next(func.glob("*_stat-anatomy_statmap.json")).read_text())["Sources"]
    assert sources[0].endswith("sub-01_desc-preproc_T1w.nii.gz")
    text = text_of(tmp_path / "out/sub-01.html")
    assert f"within {nearest:.1f} mm of the lesion" in text and "subject's anatomical image" in text

    assert run(tmp_path, "--anat", lesion) == 0
    assert not any(func.glob("*_desc-lesion_mask.*"))
    assert table(tmp_path, "activation_clusters")["lesion_distance_mm"].isna().all()
    assert lesion.name in next(func.glob("*_stat-anatomy_statmap.json")).read_text()


@pytest.mark.parametrize("withdrawn", [False, True])
def test_old_distances_are_kept_but_never_shown_beside_a_new_lesion(tmp_path, capsys, withdrawn):
    (first,) = study(tmp_path).glob("sub-01/func/*")
    shutil.copy(first, first.with_name(first.name.replace("contrast-a", "contrast-b")))
    lesion = ["--lesion-mask", save(tmp_path / "lesion.nii.gz", ball([-20, -20, 10], 6))]
    smoother = ["--smoother", "gaussian"]
    command = [tmp_path / "in", tmp_path / "out", "participant", "--nprocs", "1", *smoother]
    assert main([*command, *lesion]) == 0
    page, func = tmp_path / "out/sub-01.html", tmp_path / "out/sub-01/func"
    tables = {path: path.read_bytes() for path in func.glob("*contrast-b*_clusters.tsv")}
    assert len(tables) == 2 and "out of date" not in text_of(page)
    assert text_of(page).count("From lesion") == 5  # two tables for each map, and the overview
    (old,) = set(re.findall(r"within [\d.]+ mm of the lesion", text_of(page)))

    save(lesion[1], ball([-35, -20, 10], 6))
    lesion = [] if withdrawn else lesion
    capsys.readouterr()
    assert main([*command, "--contrast", "a", *lesion]) == 0
    text = text_of(page)
    assert old not in text and "out of date" in text and "out of date" in capsys.readouterr().err
    assert text.count("From lesion") == (0 if withdrawn else 3)
    assert all(path.read_bytes() == content for path, content in tables.items())

    assert main([*command, *lesion]) == 0
    assert "out of date" not in text_of(page)
    assert text_of(page).count("From lesion") == (0 if withdrawn else 5)


def test_without_a_midline_the_report_says_why_and_runs_are_compared(tmp_path):
    study(tmp_path, "_space-T1w", runs=("_run-1", "_run-2", "_run-3"))
    (last,) = tmp_path.glob("in/sub-01/func/*run-3*")
    save(last, np.random.default_rng(1).normal(size=SHAPE))
    assert run(tmp_path) == 0
    assert not any(tmp_path.glob("out/sub-01/func/*laterality*"))
    assert "left out, since the midline is unknown" in text_of(tmp_path / "out/sub-01.html")
    runs = table(tmp_path, "runs_agreement").set_index("run")
    assert runs["same_sign"][["run-1", "run-2"]].min() > 0.95 > 0.7 > runs["same_sign"]["run-3"]
    assert runs["mean_active"].idxmin() == "run-3"


@pytest.mark.parametrize(
    ("name", "values", "shift", "subjects", "code", "words"),
    [
        ("lesion", 1, 0, ("01", "02"), 2, "write {subject} in the path"),
        ("sub-02_mask", 1, 0, ("01",), 2, "would serve sub-01"),
        ("sub-01_space-T1w_mask", 1, 0, ("01",), 65, "is in T1w"),
        ("lesion", 0, 0, ("01",), 65, "marks no voxel"),
        ("lesion", 1, 900, ("01",), 65, "does not overlap"),
    ],
)
def test_a_lesion_that_cannot_be_the_subjects_is_refused(
    tmp_path, capsys, name, values, shift, subjects, code, words
):
    study(tmp_path, subjects=subjects)
    moved = from_matvec(np.eye(3), [shift, 0, 0]) @ GRID
    path = save(tmp_path / f"{name}.nii.gz", values * ball([0, 0, 0], 9), moved)
    assert run(tmp_path, "--lesion-mask", path) == code
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_failed_subjects_report_names_the_failure_until_it_is_mended(tmp_path):
    (path,) = study(tmp_path, subjects=("01", "02")).glob("sub-02/func/*")
    whole = path.read_bytes()
    path.write_bytes(whole[:500])
    assert run(tmp_path) == 65
    text = text_of(tmp_path / "out/sub-02.html")
    assert "The analysis of this subject failed" in text and path.name in text
    path.write_bytes(whole)
    assert run(tmp_path) == 0
    assert "failed" not in text_of(tmp_path / "out/sub-02.html")


def test_f_contrasts_alone_bring_the_lesion_that_they_are_measured_from(tmp_path):
    scan = tiny.Study(tmp_path, "sub-01_task-x")
    node = {"Level": "Run", "Model": {"X": ["trial_type.a", "trial_type.b", 1]}}
    node["Model"]["HRF"] = {"Variables": ["trial_type.a", "trial_type.b"], "Model": "spm"}
    node["DummyContrasts"] = {"Contrasts": ["trial_type.a"], "Test": "F"}
    model = tiny.write_json(tmp_path / "model.json", {"Nodes": [node]})
    lesion = tiny.write_image(tmp_path / "lesion.nii.gz", np.indices(tiny.SHAPE).sum(axis=0) < 2)
    flags = ["--model", model, "--lesion-mask", lesion, "--nprocs", "1"]
    assert main([scan.root, scan.out, "participant", *flags]) == 0
    assert scan.files("*_desc-lesion_mask.nii.gz") and not scan.files("*_desc-activation_dseg.*")
    text = text_of(scan.out / "sub-01.html")
    assert "From lesion" in text and "out of date" not in text
