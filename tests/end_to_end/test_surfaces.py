"""Both levels on CIFTI and GIFTI that nibabel wrote."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_spatial.cli import main
from bids_spatial.simulate import simulate_surface_study
from tests.support import surfaces
from tests.support.surfaces import VERTICES, read_map, write_cifti, write_gifti

pytestmark = pytest.mark.slow

QUICK = [
    "--nprocs",
    "1",
    "--st-permutations",
    "200",
    "--st-bootstrap",
    "20",
    "--moran-shifts",
    "99",
]
STEM = "sub-01_task-x"


def one(folder, pattern):
    (path,) = folder.glob(f"**/*{pattern}")
    return path


def table(folder, pattern):
    return pd.read_csv(one(folder, pattern), sep="\t")


def patch():
    """(2 * vertices,) bool, on the lateral left hemisphere."""
    return np.r_[surfaces.icosphere()[0][:, 0] > 0.85, np.zeros(VERTICES, bool)]


def in_cifti(values, deep=0.0):
    axis = surfaces.grayordinates()
    return np.r_[values[np.tile(surfaces.cortex(), 2)], np.full(axis.volume_mask.sum(), deep)]


def dice(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


def assert_whole(out):
    assert list(out.glob("*.html")) and not list(out.glob("logs/crash*"))
    assert not list(out.glob("**/*.nii.gz"))


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr("bids_spatial.workflows.reports.run", lambda options: 0)


@pytest.fixture
def gifti_study(tmp_path):
    root = surfaces.start_dataset(tmp_path / "in")
    series = surfaces.block_run(root, STEM, 2.0 * patch(), np.random.default_rng(0))
    path = root / "sub-01/func" / f"{STEM}_hemi-L_space-fsnative_bold.func.gii"
    write_gifti(path, series * np.tile(surfaces.cortex(), 2))
    for side, name in enumerate("LR"):
        surfaces.write_mesh(root / f"sub-01/anat/sub-01_hemi-{name}_midthickness.surf.gii", side)
    return root


def test_gifti_runs_on_the_subjects_own_mesh(gifti_study, tmp_path):
    names = {0: "unknown", 1: "front", 2: "back"}
    labels = np.tile(surfaces.cortex() * (1 + (surfaces.icosphere()[0][:, 1] < 0)), 2)
    atlas = write_gifti(tmp_path / "hemi-L_dseg.label.gii", labels, names)
    out = tmp_path / "out"
    flags = ["--atlas", atlas, "--smoother", "cwas", "gaussian", "car", *QUICK]
    assert main([gifti_study, out, "participant", *flags]) == 0
    assert_whole(out)
    classes = read_map(one(out, "hemi-L_*desc-activation_dseg.label.gii"))
    assert dice(classes == 1, patch()) > 0.85
    mean = read_map(one(out, "hemi-L_*stat-mean_desc-cwas_statmap.func.gii"))
    assert mean[patch()].mean() > 3 and not mean[~np.tile(surfaces.cortex(), 2)].any()
    largest = table(out, "desc-activation_clusters.tsv").iloc[0]
    assert largest["structure"] == "cortex left" and largest["name"] in ("front_L", "back_L")
    area = surfaces.hemisphere(0).areas[patch()[:VERTICES]].sum()
    assert largest["area_mm2"] == pytest.approx(area, rel=0.2)
    regions = table(out, "desc-firstlevel_regions.tsv")
    assert regions["name"].tolist() == ["front_L", "back_L", "front_R", "back_R"]


@pytest.mark.usefixtures("no_reports")
def test_a_new_mesh_makes_results_stale(gifti_study, tmp_path):
    out, areas = tmp_path / "out", []
    meshes = [surfaces.write_mesh(tmp_path / f"{n}.surf.gii", n, scale=2) for n in (0, 1)]
    for flags in ([], ["--mesh", *meshes]):
        command = [
            gifti_study,
            out,
            "participant",
            "--smoother",
            "gaussian",
        ]
        assert main([*command, *flags, *QUICK]) == 0
        areas.append(table(out, "desc-activation_clusters.tsv")["area_mm2"][0])
    assert areas[1] == pytest.approx(4 * areas[0], rel=0.1)


def test_what_cannot_work_is_refused_by_name(gifti_study, tmp_path, capsys):
    def refusal(code, *flags):
        assert main([gifti_study, tmp_path / "out", "participant", *flags, *QUICK]) == code
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err

    left, right = surfaces.write_meshes(tmp_path)
    nib.Nifti1Image(np.ones((4, 4, 4), "u1"), np.eye(4)).to_filename(volume := tmp_path / "v.nii")
    assert "--smoother foci needs NIfTI volumes" in refusal(2, "--smoother", "foci")
    assert "lie in one place" in refusal(65, "--mesh", right, right)
    assert "cannot be placed on a surface" in refusal(65, "--mask", volume)
    assert "cannot be placed on a surface" in refusal(65, "--atlas", volume)
    assert "cannot be read as a GIFTI mesh" in refusal(65, "--mesh", volume, volume)
    shutil.rmtree(gifti_study / "sub-01/anat")
    assert "--mesh LEFT RIGHT" in refusal(66)
    write_gifti(one(gifti_study, "hemi-L*.func.gii"), np.random.default_rng(0).random((60, 200)))
    assert "has 642 vertices, but the data's left" in refusal(65, "--mesh", left, right)


def test_volumes_stay_the_default(gifti_study, tmp_path, capsys):
    image = nib.Nifti1Image(np.ones((4, 4, 4, 60), "f4"), np.eye(4))
    image.to_filename(gifti_study / "sub-01/func" / f"{STEM}_desc-preproc_bold.nii")
    for flags, name in (([], "preproc_bold.nii"), (["--space", "fsnative"], "bold.func.gii")):
        assert main([gifti_study, tmp_path / "out", "participant", "--dry-run", *flags]) == 0
        assert name in capsys.readouterr().out


@pytest.mark.usefixtures("no_reports")
def test_a_template_mesh_comes_from_templateflow(gifti_study, tmp_path, monkeypatch, capsys):
    from bids_spatial.dataset.atlases import meshes

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "home"))
    monkeypatch.setitem(meshes._DENSITIES, VERTICES, "1k")
    for path in list(gifti_study.glob("**/*.func.gii")):
        path.rename(path.with_name(path.name.replace("fsnative", "fsLR")))
    home = tmp_path / "home/tpl-fsLR"
    for side, name in enumerate("LR"):
        surfaces.write_mesh(home / f"tpl-fsLR_den-1k_hemi-{name}_midthickness.surf.gii", side)
    wall = home / "tpl-fsLR_hemi-L_den-1k_desc-nomedialwall_dparc.label.gii"
    write_gifti(wall, ~patch(), {0: "wall", 1: "cortex"})
    command = [gifti_study, tmp_path / "out", "participant", "--smoother", "gaussian", *QUICK]
    assert main(command) == 0
    mask = read_map(one(tmp_path / "out", "hemi-L*_mask.func.gii"))
    np.testing.assert_array_equal(mask, np.tile(surfaces.cortex(), 2) & ~patch())


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    """Eight subjects' dscalar maps of two visits, given by a table."""
    root, rng = tmp_path_factory.mktemp("group"), np.random.default_rng(1)
    axis, rows = surfaces.grayordinates(), []
    networks = in_cifti(np.tile(1 + (np.sin(4 * surfaces.icosphere()[0][:, 1]) > 0), 2)).astype(int)
    for subject in range(8):
        lasting = rng.standard_normal(len(axis)) + rng.normal(0, 0.7, 3)[networks]
        for visit in (0, 1):
            values = (
                lasting + 0.5 * rng.standard_normal(len(axis)) + visit * in_cifti(2.0 * patch())
            )
            path = write_cifti(root / f"s{subject}v{visit}.dscalar.nii", values, axis)
            rows.append((f"sub-{subject}", visit + 1, "fsLR", path.name))
    columns = ["participant_id", "session", "space", "effect"]
    pd.DataFrame(rows, columns=columns).to_csv(root / "maps.tsv", sep="\t", index=False)
    atlas = write_cifti(root / "a.dlabel.nii", networks, axis, {0: "???", 1: "A", 2: "B"})
    flags = ["--maps-table", root / "maps.tsv", "--mesh", *surfaces.write_meshes(root), *QUICK]
    assert main([root, root / "out", "group", "--atlas", atlas, *flags]) == 0
    return root, flags


def test_every_group_analysis_runs_on_grayordinates(group):
    root, out = group[0], group[0] / "out"
    assert_whole(out)
    assert set(table(out, "_analyses.tsv")["status"]) == {"done"}
    test = next(
        path
        for path in out.glob("group/*stat-effect*")
        if "test-change" in path.name and path.suffix == ".nii"
    )
    maps = np.array([[read_map(root / f"s{s}v{v}.dscalar.nii") for v in (0, 1)] for s in range(8)])
    np.testing.assert_allclose(read_map(test), np.diff(maps, axis=1).mean(axis=(0, 1)), atol=1e-4)
    assert nib.load(test).header.get_axis(1) == surfaces.grayordinates()
    p = read_map(test.with_name(test.name.replace("stat-effect", "stat-ptfce")))
    assert dice(p <= 0.05, in_cifti(patch()) > 0) > 0.85
    tests = table(out, "desc-moran_tests.tsv")
    assert tests.loc[tests["networks"] == "atlas", "excess"].iloc[0] > 0.1
    names = nib.load(one(out, "desc-regions_dseg.dlabel.nii")).header.get_axis(0).label[0]
    assert [names[key][0] for key in (1, 2)] == ["A", "B"]


def test_a_formula_a_conjunction_and_a_region_on_grayordinates(group, tmp_path):
    root, flags = group
    inside = in_cifti(patch()) > 0
    write_cifti(tmp_path / "patch.dscalar.nii", inside[None] * 1.0, surfaces.grayordinates())
    asked = ["--formula", "session", "--conjunction", "both=mean,session", "--analyses", "st"]
    asked += ["--roi", f"patch={tmp_path / 'patch.dscalar.nii'}"]
    at = flags.index("--moran-shifts")
    assert main([root, tmp_path / "out", "group", *flags[:at], *flags[at + 2 :], *asked]) == 0
    assert_whole(tmp_path / "out")
    maps = np.array([[read_map(root / f"s{s}v{v}.dscalar.nii") for v in (0, 1)] for s in range(8)])
    values = table(tmp_path, "desc-roi_values.tsv")["value"]
    np.testing.assert_allclose(values, maps[..., inside].mean(axis=2).ravel(), atol=1e-4)
    assert table(tmp_path, "desc-roi_tests.tsv").set_index("test")["p_svc"]["session"] <= 0.05
    p = read_map(one(tmp_path, "test-both_stat-ptfce_desc-st_statmap.dscalar.nii"))
    assert dice(p <= 0.05, inside) > 0.5


@pytest.mark.usefixtures("no_reports")
def test_a_saved_model_needs_no_mesh_of_its_own(group, tmp_path):
    from bids_spatial import load_bspm

    root, flags = group
    path = one(root / "out", "_model.npz")
    assert main([root, tmp_path, "group", "--bspm-model", path, *flags[: -len(QUICK)]]) == 0
    model, baseline = load_bspm(path), read_map(root / "s0v0.dscalar.nii")
    rows = model._place.grid.rows
    written = read_map(one(tmp_path / "sub-0", "stat-mean_desc-bspm_statmap.dscalar.nii"))
    np.testing.assert_allclose(written[rows], model.predict(baseline[rows]).mean, atol=1e-4)


@surfaces.needs_workbench
def test_workbench_opens_each_kind_of_cifti(group):
    for pattern in (
        "_mask.dscalar.nii",
        "regions_dseg.dlabel.nii",
        "hemi-R*_midthickness.surf.gii",
    ):
        assert "CortexRight" in surfaces.workbench(
            "-file-information", next((group[0] / "out/group").glob(f"*{pattern}"))
        )


@pytest.mark.usefixtures("no_reports")
def test_cifti_of_voxels_equals_its_nifti_twin(tmp_path):
    mask = np.zeros((9, 10, 8), bool)
    mask[1:8, 1:9, 1:7] = True
    mask[1:3, 1:4] = False
    axis, outs = surfaces.voxel_axis(mask), [tmp_path / "nifti-out", tmp_path / "cifti-out"]
    for kind, out in zip(("nifti", "cifti"), outs, strict=True):
        root, rng = surfaces.start_dataset(tmp_path / kind), np.random.default_rng(2)
        for subject in range(4):
            stem = f"sub-{subject}_task-x"
            series = surfaces.block_run(root, stem, 1.5 * (axis.voxel.sum(axis=1) < 9), rng)
            path = root / f"sub-{subject}/func/{stem}_space-X_desc-preproc_bold.nii"
            if kind == "cifti":
                write_cifti(path.with_suffix(".dtseries.nii"), series, axis)
                continue
            volumes = np.zeros((*mask.shape, len(series)), np.float32)
            volumes[tuple(axis.voxel.T)] = series.T
            nib.Nifti1Image(volumes, surfaces.AFFINE).to_filename(path)
        for level in ("participant", "group"):
            assert main([root, out, level, *QUICK]) == 0
    volumes, tables = list(outs[0].glob("**/*.nii.gz")), list(outs[0].glob("**/*.tsv"))
    assert len(volumes) > 50 and len(tables) > 20
    # The underlay of the figures is scaled by its mean over the whole file.
    for path in (path for path in volumes if "background_desc-group" not in path.name):
        ending = ".dlabel.nii" if "dseg" in path.name else ".dscalar.nii"
        twin = outs[1] / str(path.relative_to(outs[0])).replace(".nii.gz", ending)
        expected = nib.load(path).get_fdata()[tuple(axis.voxel.T)]
        np.testing.assert_allclose(read_map(twin), expected, 1e-5, 1e-6, err_msg=path.name)
    for path in tables:
        twins = [pd.read_csv(out / path.relative_to(outs[0]), sep="\t") for out in outs]
        pd.testing.assert_frame_equal(*twins, obj=path.name)


@pytest.mark.usefixtures("no_reports")
def test_the_simulated_resting_study_has_its_networks(tmp_path):
    settings = {"subjects": 3, "sessions": 0, "volumes": 20, "conditions": (), "rest": True}
    truth = simulate_surface_study(tmp_path / "in", surface="cifti", **settings)
    atlas, out = truth.folder / "sourcedata/truth/networks.dlabel.nii", tmp_path / "out"
    flags = ["--atlas", atlas, "--networks", "atlas", "ica", "--nprocs=1", "--moran-shifts=99"]
    for level in ("participant", "group"):
        assert main([truth.folder, out, level, *flags]) == 0
    assert (table(out, "desc-moran_tests.tsv")["p"] <= 0.05).all()
    written = one(out, "desc-moranAtlas_dseg.dlabel.nii")
    np.testing.assert_array_equal(read_map(written), truth.networks)
    assert len(json.loads(one(out, "moranAtlas_dseg.json").read_text())["Meshes"]) == 2
