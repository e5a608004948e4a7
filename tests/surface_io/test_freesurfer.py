"""Surface data as FreeSurfer and fMRIPrep leave them: overlays, medial walls, labels and meshes."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage
from numpy.testing import assert_allclose, assert_array_equal

import bids_spatial as bs
from bids_spatial.api.maps import as_maps
from bids_spatial.cli import main
from bids_spatial.dataset.atlases import meshes, templates
from bids_spatial.dataset.io.files import SourceFile
from bids_spatial.dataset.io.images import read_header, read_volume
from bids_spatial.errors import BadDataError, MissingInputError
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.grid import Grid
from bids_spatial.report.figures import viewer
from tests.support import surfaces
from tests.support.group_studies import Maps
from tests.support.tiny_study import Study, write_table

N = meshes.FSAVERAGE5_VERTICES
VALUES = np.random.default_rng(0).normal(size=(6, 2, N)).astype("f4")
CORTEX = ~np.r_[meshes.fsaverage5_wall(0), meshes.fsaverage5_wall(1)]


def overlay(path, values, shape=(-1, 1, 1)):
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = nib.MGHImage if ".mg" in path.name else nib.Nifti1Image
    kind(values.reshape(shape, order="F"), np.eye(4)).to_filename(path)
    return path


def table(folder, paths, subjects=range(6)):
    cells = {"participant_id": subjects, "effect": paths}
    return "--maps-table", write_table(folder.root / "maps.tsv", cells)


@pytest.mark.parametrize(
    ("name", "shape"),
    [("{}.a.nii.gz", (-1, 1, 1)), ("{}.a.mgh", (-1, 1, 1)), ("a.{}/c/z.mgz", (-1, 1, 6))],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # nibabel leaves MGH files open
def test_overlays_are_surfaces(tmp_path, name, shape):
    folder = Maps(tmp_path, subjects=[])
    pairs = [
        [
            overlay(folder.root / f"{n}" / name.format(h), own[s], shape)
            for s, h in enumerate(["lh", "rh"])
        ]
        for n, own in enumerate(VALUES)
    ]
    expected = VALUES.reshape(6, -1)[:, CORTEX]
    study = folder.study(*table(folder, [pair[0] for pair in pairs]))
    assert study.entities["space"] == "fsaverage5"
    assert_array_equal(study.maps.values[:, 0], expected)
    rows = table(folder, [path for pair in pairs for path in pair], np.repeat(range(6), 2))
    assert_array_equal(folder.study(*rows).maps.values[:, 0], expected)
    for given in (pairs[0][1], pairs[0], list(map(nib.load, pairs[0]))):
        assert_array_equal(bs.detect_activation(given).z, expected[0])
    with pytest.raises(BadDataError, match=r"not the \(left, right\) pair"):
        bs.smooth(list(map(nib.load, pairs[0][::-1])))


def test_one_hemisphere_of_overlays_is_analysed_alone(tmp_path):
    folder = Maps(tmp_path, subjects=[])
    paths = [overlay(folder.root / f"rh.{n}.mgh", own[1]) for n, own in enumerate(VALUES)]
    study = folder.study(*table(folder, paths))
    assert_array_equal(study.maps.values[:, 0], VALUES[:, 1, CORTEX[N:]])
    with pytest.warns(bs.AnalysisWarning, match="left hemisphere is not analysed"):
        assert np.isnan(read_volume(paths[0])[0][:N]).all()
    with pytest.raises(BadDataError, match="does not name its hemisphere"):
        read_header(overlay(tmp_path / "thickness.nii", VALUES[0, 0]))


def test_the_viewer_of_a_long_thin_image_stays_small():
    corners = np.array([[0, 0, 0], [10_000, 1, 1]])
    assert np.prod(viewer._cubes(corners, Grid((1, 1, 1), np.eye(4))).shape) < 1e6


def test_a_table_may_have_a_row_for_each_gifti_hemisphere(tmp_path):
    folder = Maps(tmp_path, subjects=[])
    left = [
        surfaces.write_gifti(folder.root / f"{n}_hemi-L.func.gii", v.ravel())
        for n, v in enumerate(VALUES)
    ]
    both = [str(path).replace("hemi-L", side) for path in left for side in ("hemi-R", "hemi-L")]
    study = folder.study(*table(folder, both, np.repeat(range(6), 2)), "--space", "fsaverage5")
    assert_array_equal(study.maps.values[:, 0], VALUES.reshape(6, -1)[:, CORTEX])


def write_mesh(path, points, triangles):
    arrays = [
        GiftiDataArray(points.astype("f4"), "pointset"),
        GiftiDataArray(triangles, "triangle"),
    ]
    GiftiImage(darrays=arrays).to_filename(path)
    return path


@pytest.mark.parametrize("scale", [1, 1.3], ids=["the template's shape", "a subject's"])
def test_a_denser_fsaverage_loses_its_medial_wall(tmp_path, scale):
    paths, inner, outer = [], [], []
    for side in (0, 1):
        mesh, wall = meshes.fsaverage5(side), meshes.fsaverage5_wall(side)
        ends = np.r_[np.column_stack([np.arange(N)] * 2), mesh.graph.edges]
        paths.append(
            write_mesh(
                tmp_path / f"{side}.gii", scale * mesh.points[ends].mean(axis=1), mesh.triangles
            )
        )
        inner.append(wall[ends].all(axis=1))
        outer.append(~wall[ends].any(axis=1))
    grid = Brainordinates.of_hemispheres([40_962] * 2)
    wall = meshes.place_on_meshes(grid, "fsaverage6", paths)[0].medial_wall
    assert wall[np.concatenate(inner)].mean() > 0.99 and wall[np.concatenate(outer)].mean() < 0.001


def native(tmp_path, space="fsnative"):
    study = Study(tmp_path)
    z = np.random.default_rng(0).normal(size=2 * surfaces.VERTICES)
    z[: surfaces.VERTICES] += 8 * (surfaces.icosphere()[0][:, 1] > 0.8)
    name = f"sub-01_task-x_hemi-L_space-{space}_contrast-a_stat-z_statmap.func.gii"
    study.z = surfaces.write_gifti(study.path(name), z)
    return study


def clusters(study):
    return pd.read_csv(study.files("*activation_clusters.tsv")[0], sep="\t")


@pytest.mark.parametrize("ending", ["desc-cortex_mask.label.gii", "thickness.shape.gii"])
def test_a_subjects_own_surface_loses_its_medial_wall(tmp_path, ending):
    study, cortex = native(tmp_path), np.tile(surfaces.cortex(), 2)
    surfaces.write_gifti(study.path(f"sub-01_hemi-L_{ending}", datatype="anat"), cortex)
    assert study.run("--mesh", *surfaces.write_meshes(tmp_path)) == 0
    assert_array_equal(surfaces.read_map(study.files("*hemi-L*stat-z*.gii")[0]) != 0, cortex)


@pytest.mark.parametrize("tagged", [False, True])
def test_meshes_are_told_apart_by_their_coordinates(tmp_path, capsys, tagged):
    study, pair = native(tmp_path), surfaces.write_meshes(tmp_path)
    for side, path in enumerate(() if tagged else pair):
        write_mesh(path, surfaces.hemisphere(side).points, surfaces.hemisphere(side).triangles)
    assert study.run("--mesh", *pair[::-1]) == 0
    for found in (clusters(study), bs.detect_activation(study.z, mesh=pair[::-1]).clusters):
        assert found["structure"][0] == "cortex left" and found["x"][0] < -15
    misnamed = [
        shutil.copy(path, tmp_path / f"{h}.gii") for path, h in zip(pair, ["rh", "lh"], strict=True)
    ]
    for given, words in ((pair[:1] * 2, "lie in one place"), (misnamed, "against what its name")):
        assert study.run("--mesh", *given) == 65 and words in capsys.readouterr().err
        with pytest.raises(BadDataError, match=words):
            bs.detect_activation(study.z, mesh=given)


@pytest.mark.parametrize("names", [["unknown", "back", "front"], ["back", "front"]])
def test_minus_one_is_no_label(tmp_path, names):
    study, pair = native(tmp_path), surfaces.write_meshes(tmp_path)
    labels = np.where(surfaces.cortex(), len(names) - 1 - (surfaces.icosphere()[0][:, 1] < 0), -1)
    atlas = surfaces.write_gifti(
        tmp_path / "hemi-L.label.gii", np.tile(labels, 2), dict(enumerate(names))
    )
    assert study.run("--mesh", *pair, "--atlas", atlas) == 0
    regions = pd.read_csv(study.files("*regions*.tsv")[0], sep="\t").set_index("name")["voxels"]
    assert regions[["back_L", "front_R"]].tolist() == np.bincount(labels + 1)[-2:].tolist()
    assert bs.detect_activation(study.z, mesh=pair, atlas=atlas).clusters["name"][0] == "front_L"


@pytest.mark.parametrize("online", [True, False])
def test_a_subjects_own_mesh_takes_names_from_the_templates(tmp_path, monkeypatch, capsys, online):
    study, home = native(tmp_path, "fsLR"), tmp_path / "home/tpl-fsLR"
    home.mkdir(parents=True)
    for side, hemi in enumerate("LR"):
        name = f"hemi-{hemi}_space-fsLR_den-32k_midthickness.surf.gii"
        surfaces.write_mesh(study.path(f"sub-01_{name}", datatype="anat"), side, scale=5)
        (home / f"tpl-fsLR_{name.replace('space-fsLR_', '')}").touch()

    def fetch(path):
        if not online:
            raise MissingInputError("no network")
        surfaces.write_mesh(path, "hemi-R" in path.name)

    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(home.parent))
    monkeypatch.setitem(meshes._DENSITIES, surfaces.VERTICES, "32k")
    monkeypatch.setattr(templates, "fetch", fetch)
    assert study.run() == 0
    assert clusters(study)["name"].notna()[0] == online
    assert ("Without the template's mesh" in capsys.readouterr().err) != online


def test_170k_has_no_template_mesh(tmp_path, monkeypatch):
    (tmp_path / "tpl-fsLR").mkdir()
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    with pytest.raises(MissingInputError, match="no template mesh of that density"):
        meshes.place_on_meshes(Brainordinates.of_hemispheres([59_292] * 2), "fsLR", (), fetch=False)


@pytest.mark.slow
def test_real_pet_overlays_give_the_mean_of_their_files(shared, tmp_path):
    folder, left = Maps(tmp_path, subjects=[]), sorted(shared.glob("data/fdg/lh.*"))
    flags = (*table(folder, left, range(len(left))), "--analyses", "st", "--st-permutations", 19)
    assert main(folder.command(*flags)) == 0
    (path,) = folder.out.glob("group/*hemi-L*test-mean_stat-effect*.gii")
    expected = np.mean([nib.load(each).get_fdata().ravel() for each in left], axis=0)
    assert_allclose(nib.load(path).agg_data(), expected * CORTEX[:N], atol=1e-6)


@pytest.mark.parametrize("source", ["TemplateFlow", "subject"])
def test_a_label_gives_the_whole_medial_wall(tmp_path, monkeypatch, source):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    walls = [np.abs(meshes.fsaverage5(side).points[:, 0]) < 8 for side in (0, 1)]
    for folder in ("tpl-fsaverage", "sub-01/anat"):
        (tmp_path / folder).mkdir(parents=True)
    for hemi, wall in zip("LR", walls, strict=True):
        name = f"sub-01/anat/sub-01_hemi-{hemi}_space-fsaverage5_desc-cortex_mask"
        if source == "TemplateFlow":
            name = f"tpl-fsaverage/tpl-fsaverage_hemi-{hemi}_den-10k_atlas-Destrieux2009_dseg"
        labels = np.where(wall, 42 * (source == "TemplateFlow"), 1).astype("i4")
        image = GiftiImage(darrays=[GiftiDataArray(labels, "label")])
        for key, text in ((1, "G_cuneus"), (42, "Medial_wall")):
            image.labeltable.labels.append(label := nib.gifti.GiftiLabel(key))
            label.label = text
        image.to_filename(tmp_path / f"{name}.label.gii")
    scan = SourceFile(tmp_path / "bold", tmp_path, {"sub": "01", "space": "fsaverage5"})
    grid = Brainordinates.of_hemispheres([N] * 2)
    found = meshes.place_on_meshes(grid, "fsaverage5", (), scan)[0].medial_wall
    assert np.array_equal(found, np.concatenate(walls) | ~CORTEX)


def test_zeros_on_the_cortex_are_values_unless_they_reach_the_wall(tmp_path):
    maps, points = Maps(tmp_path, subjects=[]), meshes.fsaverage5(0).points
    values = (1 + np.random.default_rng(0).normal(size=(6, 2 * N))).astype("f4") * CORTEX
    island = np.flatnonzero(points[:, 0] < -55)
    rim = np.flatnonzero(meshes.fsaverage5(0).graph.adjacency @ ~CORTEX[:N] * CORTEX[:N])
    values[:3, island] = values[0, rim] = 0
    paths = [maps.root / f"lh.s{n}.func.gii" for n in range(6)]
    for path, own in zip(paths, values, strict=True):
        for side, half in zip(("lh", "rh"), np.split(own, 2), strict=True):
            image = GiftiImage(darrays=[GiftiDataArray(half)])
            image.to_filename(path.with_name(side + path.name[2:]))
    rows = {"participant_id": range(6), "space": ["fsaverage5"] * 6, "effect": paths}
    command = maps.study("--maps-table", write_table(maps.root / "m.tsv", rows)).maps
    for found in (command, as_maps(paths, mesh="fsaverage5")):
        first = found.place.domain.unmask(found.values[0, 0], np.nan)
        assert (first[island] == 0).all() and np.isnan(first[rim]).all()
