import pickle

import nibabel as nib
import numpy as np
import pytest
from scipy.sparse import csgraph

from bids_spatial.dataset.atlases.meshes import fsaverage5, fsaverage5_wall
from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.geometry.surface import Surface
from bids_spatial.inference.clusters import describe_clusters, label_clusters
from bids_spatial.inference.tfce import Tfce
from bids_spatial.surface_io.files import open_surface, surface_bytes
from bids_spatial.surface_io.gifti import mesh_bytes
from tests.support import surfaces
from tests.support.surfaces import needs_workbench, workbench


def on_one_mesh(mesh):
    grid = Brainordinates.of_hemispheres([len(mesh.points)] * 2).with_meshes([mesh, mesh])
    return Surface(grid.part == 0, grid)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    axis = surfaces.grayordinates()
    path = tmp_path_factory.mktemp("mixed") / "x.dscalar.nii"
    grid = open_surface(surfaces.write_cifti(path, np.zeros(len(axis)), axis)).grid
    return Surface(np.ones(grid.shape, bool), grid.with_meshes(map(surfaces.hemisphere, (0, 1))))


@pytest.mark.parametrize("fwhm", [5.0, 20.0])
def test_the_kernel_is_a_gaussian_of_great_circle_distance(fwhm):
    points, triangles = surfaces.icosphere(4)
    domain = on_one_mesh(Mesh(30 * points, triangles))
    distances = 30 * np.arccos(np.clip(points @ points.T, -1, 1))
    weights = 0.5 ** ((2 * distances / fwhm) ** 2) * domain.element_sizes
    values = np.random.default_rng(0).standard_normal((20, domain.size))
    expected, found = values @ weights.T / weights.sum(axis=1), domain.smooth(values, fwhm)
    assert np.corrcoef(expected.ravel(), found.ravel())[0, 1] > 0.99
    assert found.std() == pytest.approx(expected.std(), rel=0.05)
    assert domain.element_sizes.sum() == pytest.approx(4 * np.pi * 30**2, rel=0.005)


@pytest.mark.parametrize("fwhm", [6.0, 20.0])
def test_gains_are_those_of_the_smoothing_matrix(mixed, fwhm):
    matrix = mixed.smooth(np.eye(mixed.size), fwhm).T
    own, noise = mixed.kernel_gains(fwhm)
    np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(own, np.diag(matrix), rtol=1e-4)
    np.testing.assert_allclose(noise, np.linalg.norm(matrix, axis=1), rtol=1e-4)
    names = mixed.structure_names
    assert not matrix[names[:, None] != names].any()


def test_neighbours_keep_to_their_structure_and_label(mixed):
    graph = mixed.graph(26)
    assert graph.components.max() == 3
    assert len(set(zip(graph.components, mixed.structure_names, strict=True))) == 4
    assert (graph.adjacency != graph.adjacency.T).nnz == 0
    assert np.ptp(graph.colours[graph.edges], axis=1).all()
    labels = (mixed.coordinates[:, 1] > 0) * 7
    kept = graph.edges[np.ptp(labels[graph.edges], axis=1) == 0]
    assert set(map(tuple, mixed.graph(26, labels).edges)) == set(map(tuple, kept))


def test_parcels_are_connected_and_keep_to_a_structure(mixed):
    labels = mixed.parcellate(np.ones(mixed.size, bool))
    assert np.bincount(labels)[1:].min() >= 40 and labels.min() == 1 and labels.max() > 20
    assert mixed.graph(6, labels).components.max() + 1 == labels.max()


def test_clusters_have_an_area_or_a_volume(mixed):
    values = np.isin(mixed.structure_names, ["cortex right", "thalamus left"]) * 1.0
    table = describe_clusters(label_clusters(values, mixed.graph()), values, mixed)
    assert table["structure"].tolist() == ["cortex right", "thalamus left"]
    area = surfaces.hemisphere(1).areas[surfaces.cortex()].sum()
    np.testing.assert_allclose(table[["area_mm2", "volume_mm3"]], [[area, np.nan], [np.nan, 2700]])


def test_the_sphere_is_recovered_from_the_folded_mesh():
    from nilearn.datasets import load_fsaverage

    true = load_fsaverage()["sphere"].parts["left"].coordinates / 100
    left, _, right = np.linalg.svd(fsaverage5(0).sphere.T @ true)
    cosines = np.sum(fsaverage5(0).sphere @ left @ right * true, axis=1)
    assert np.degrees(np.arccos(cosines.min())) < 4


def test_the_medial_wall_is_one_patch_that_faces_the_midline():
    for side in (0, 1):
        wall, mesh = fsaverage5_wall(side), fsaverage5(side)
        assert 400 < wall.sum() < 900 and np.median(np.abs(mesh.points[wall, 0])) < 15
        assert csgraph.connected_components(mesh.graph.adjacency[~wall][:, ~wall])[0] == 1


def test_kernels_are_not_sent_to_workers():
    mesh = surfaces.hemisphere(0)
    mesh.kernel(8.0)
    assert len(pickle.dumps(mesh)) < 1.2 * (mesh.points.nbytes + mesh.triangles.nbytes)


@needs_workbench
def test_workbench_agrees_on_a_real_mesh(tmp_path):
    domain, mesh, out = on_one_mesh(fsaverage5(0)), tmp_path / "L.surf.gii", tmp_path / "o.func.gii"
    mesh.write_bytes(mesh_bytes(fsaverage5(0), 0))

    def run(command, values, *words):
        path = tmp_path / "x.func.gii"
        path.write_bytes(surface_bytes(domain.unmask(values), domain.grid, "x")[0])
        workbench(command, mesh, path, *words, out)
        return nib.load(out).agg_data()

    noise = np.random.default_rng(0).standard_normal(domain.size).astype(np.float32)
    z = domain.smooth(noise, 8)
    assert np.corrcoef(z, run("-metric-smoothing", noise, 8 / 2.3548))[0, 1] > 0.99
    z /= z.std()
    np.testing.assert_allclose(Tfce.on(domain).transform(z), run("-metric-tfce", z), 1e-3, 1e-3)
    ours, theirs = label_clusters(z > 1.5, domain.graph()), run("-metric-find-clusters", z, 1.5, 0)
    assert len(set(zip(ours, theirs, strict=True))) == ours.max() + 1 == theirs.max() + 1
