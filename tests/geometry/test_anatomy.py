import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from bids_spatial.geometry.anatomy import Anatomy, cluster_distances, in_mni_space, paired_labels
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.volume import Volume

OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.3, -0.2, 0.4) * [-2, 3, 4.5], [9, 4, 1]
)


def test_clusters_are_named_by_their_peak_or_the_nearest_region():
    line = Volume.from_mask(np.ones((30, 1, 1)), voxel_size=3)
    labels, clusters = np.zeros((2, 30), int)
    labels[:3], labels[3], labels[10:12] = 1, 2, 3
    clusters[:4], clusters[8:10], clusters[11:21], clusters[25:] = 1, 2, 3, 4
    anatomy = Anatomy(line, labels, {1: "a", 2: "b", 3: "c"}, "made")
    table = anatomy.name_clusters(clusters, pd.Series([3, 8, 20, 29], [1, 2, 3, 4]))
    assert table.astype(object).fillna("-").to_numpy().tolist() == [
        ["b", 0, "a 75%, b 25%"],
        ["c", 6, "-"],
        ["-", "-", "c 10%"],
        ["-", "-", "-"],
    ]
    assert anatomy.name_clusters(0 * clusters, pd.Series([], dtype=int)).empty


def test_regions_pair_by_the_usual_marks_of_their_side():
    names = ["Insula_L", "Insula_R", "ctx-rh-cuneus", "ctx-lh-cuneus", "Left Pallidum"]
    names += ["Right Pallidum", "7Networks_LH_Vis_1", "7Networks_RH_Vis_1", "Vermis_3", "Lone_L"]
    assert paired_labels(dict(enumerate(names, 1))) == {
        "Insula": (1, 2), "ctx-cuneus": (4, 3), "Pallidum": (5, 6), "7Networks_Vis_1": (7, 8),
    }  # fmt: skip


def test_distances_equal_brute_force_on_oblique_voxels():
    rng = np.random.default_rng(0)
    domain = Volume.from_mask(rng.random((9, 8, 7)) < 0.7, OBLIQUE)
    clusters = rng.choice(4, domain.size, p=[0.97, 0.01, 0.01, 0.01])
    lesion = rng.normal(size=(15, 3)) * 3
    places = nib.affines.apply_affine(OBLIQUE, np.argwhere(domain.mask))
    expected = [cdist(places[clusters == number], lesion).min() for number in (1, 2, 3)]
    np.testing.assert_allclose(cluster_distances(clusters, domain, lesion), expected)


@pytest.mark.parametrize(
    ("space", "shape", "size", "first", "expected"),
    [
        ("MNI152NLin6Asym", (4, 4, 4), 3, (0, 0, 0), True),
        ("MNIInfant", (91, 109, 91), 2, (90, -126, -72), False),
        ("T1w", (91, 109, 91), 2, (90, -126, -72), False),
        (None, (91, 109, 91), 2, (90, -126, -72), True),
        (None, (53, 63, 52), 3, (78, -112, -70), True),
        (None, (64, 64, 36), 3, (96, -96, -54), False),
    ],
)
def test_mni_space_is_known_by_name_or_by_its_field_of_view(space, shape, size, first, expected):
    affine = nib.affines.from_matvec(np.diag([-size, size, size]), first)
    assert in_mni_space(space, Grid(shape, affine)) is expected
    assert not in_mni_space(space, Grid(shape, affine, oriented=False))
