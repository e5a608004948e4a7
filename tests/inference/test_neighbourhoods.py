import numpy as np
import pytest

from bids_spatial.geometry.brainordinates import Brainordinates
from bids_spatial.geometry.mesh import Mesh
from bids_spatial.geometry.surface import Surface
from bids_spatial.geometry.volume import Volume
from bids_spatial.inference.activation import detect
from bids_spatial.inference.neighbourhoods import Neighbourhoods


def folded_sheet(length=60, width=20):
    """A sulcus with vertices 2 mm apart, whose banks are 1 mm apart. Gives each one's row too."""
    row, column = np.indices((length, width)).reshape(2, -1)
    along = row - (length - 1) / 2
    points = np.column_stack([np.sign(along) / 2, 2.0 * column, 2 * np.abs(along)])
    corner = np.flatnonzero((row < length - 1) & (column < width - 1))[:, None]
    triangles = np.vstack(
        [corner + np.array(each) for each in ([0, 1, width], [1, width + 1, width])]
    )
    mesh = Mesh(points.astype(np.float32), triangles.astype(np.int32))
    grid = Brainordinates.of_hemispheres([len(row)] * 2).with_meshes([mesh, mesh])
    return Surface(np.arange(2 * len(row)) < len(row), grid), row


@pytest.mark.parametrize("size", [1.5, 2, 3, (2, 2, 2.5)])
def test_both_scales_reach_as_far_at_any_voxel_size(size):
    domain = Volume.from_mask(np.ones((41, 41, 41)), voxel_size=size)
    around, offsets = Neighbourhoods.of(domain), (domain.indices - 20) * size
    impulse = np.all(offsets == 0, axis=1).astype(np.float32)[:, None]
    near, wide = (np.sqrt(mean(impulse).T @ offsets**2) for mean in (around.near, around.wide))
    assert near == pytest.approx(2.1, rel=0.15) and wide == pytest.approx(16 / 2.355, rel=0.05)


def test_the_other_bank_of_a_sulcus_stays_clear():
    (domain, row), rng = folded_sheet(), np.random.default_rng(0)
    z = rng.normal(size=domain.size) + 2.2 * (row < 15)
    found = detect(z, rng.normal(size=(domain.size, 39)), domain).signs() != 0
    assert found[row < 15].mean() > 0.8 and found[row >= 45].mean() < 0.02
