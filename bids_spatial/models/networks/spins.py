"""The spatial null on the cortex: labels spun on the sphere (Alexander-Bloch et al., 2018).

Pairs are matched on the sphere too, so none crosses a sulcus. Subcortical voxels take no part.
"""

from collections.abc import Iterator

import numpy as np
import scipy
from scipy.spatial import KDTree

from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.models.networks.pairs import MAX_TRIES, N_CENTRES, MatchedPairs

_REACH = 0.8  # radians: about 55 mm of cortex, as far as pairs reach in a volume
_CELLS_PER_SPACING = 1.5  # of the look-up table; labels move to within a third of an edge
_NEARNESS_MM = (3.0, 6.0, 12.0)
"""Widths of the blur that a volume has before it is sampled, which reaches across sulci."""


class Spheres:
    """The cortical elements on two unit spheres, the left mirrored onto the right.

    Attributes
    ----------
    order : the domain's elements that take part, which are its first ones
    scale : mm of cortex in a radian
    spacing : the usual distance between neighbours, in mm
    """

    def __init__(self, domain: Domain) -> None:
        if not all(each.mesh.is_closed for each in domain.cortices):
            raise BadDataError("a spin test needs meshes of whole hemispheres, without cuts")
        self._domain, self.order = domain, np.flatnonzero(domain.on_cortex)
        self._spheres = [
            (each.mesh.sphere * (2 * each.side - 1, 1, 1))[each.vertices]
            for each in domain.cortices
        ]
        self._points = np.vstack(self._spheres)
        self._side = np.repeat(range(len(self._spheres)), [len(each) for each in self._spheres])
        mesh = domain.cortices[0].mesh
        self.scale = mesh.radius
        self._edge = np.sqrt(8 * np.pi / np.sqrt(3) / len(mesh.points))
        self.spacing = float(self.scale * self._edge)
        self._rows = int(_CELLS_PER_SPACING * np.pi / self._edge) + 1
        down, around = (np.indices((self._rows, 2 * self._rows)) + 0.5) * np.pi / self._rows
        cells = np.dstack([-np.sin(down) * np.cos(around), -np.sin(down) * np.sin(around)])
        cells = np.dstack([cells, np.cos(down)])
        self._trees = [KDTree(each, balanced_tree=False) for each in self._spheres]
        pairs = zip(self._trees, domain.cortices, strict=True)
        self._nearest = np.ravel([t.query(cells)[1] + each.elements.start for t, each in pairs])

    def draw(self, rng: np.random.Generator, reach: float | None = None) -> MatchedPairs:
        """As `Hemispheres.draw`, with the partners on one great circle through their centre."""
        farthest = reach / self.scale if reach else max(_REACH, 2 * self._edge)
        angles = rng.uniform(
            self._edge, max(farthest, self._edge), min(N_CENTRES, 20 * len(self.order))
        )
        found = []
        for _ in range(MAX_TRIES):
            centres = rng.integers(len(self.order), size=len(angles))
            middle, side = self._points[centres], self._side[centres]
            heading = np.cross(middle, rng.standard_normal(middle.shape))
            heading /= np.linalg.norm(heading, axis=1, keepdims=True)
            aim = middle * np.cos(angles)[:, None] + heading * np.sin(angles)[:, None]
            first = self._locate(aim.T, side)
            near = self._points[first]
            opposite = 2 * np.sum(middle * near, axis=1, keepdims=True) * middle - near
            second = self._locate(opposite.T, side)
            kept = (first != centres) & (np.linalg.norm(near - aim, axis=1) < 2 * self._edge)
            kept &= np.linalg.norm(self._points[second] - opposite, axis=1) < self._edge / 2
            found.append(np.column_stack([centres, first, second])[kept])
            angles = angles[~kept]
        triples = np.vstack(found)
        triples = triples[np.argsort(triples[:, 0], kind="stable")]
        cosines = np.sum(self._points[triples[:, 0]] * self._points[triples[:, 1]], axis=1)
        return MatchedPairs(triples.astype(np.uint32), self.scale * np.arccos(cosines.clip(-1, 1)))

    def imbalance(self, triples: np.ndarray) -> np.ndarray:
        """(centres, covariates) how the first partner's place differs from the second's.

        Equal angles are not equal distances in the head, since the cortex is folded and stretched.
        """
        points, sizes = self._domain.coordinates[triples], self._domain.element_sizes[triples]
        gaps = np.maximum(np.linalg.norm(points[:, 1:] - points[:, :1], axis=2), 1e-3)
        columns = [np.exp(-0.5 * (gaps / width) ** 2) for width in _NEARNESS_MM]
        return np.column_stack(
            [c @ [1, -1] for c in (*columns, np.log(gaps), np.log(sizes[:, 1:]))]
        )

    def move(
        self, labels: np.ndarray, wanted: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield ``count`` times the spun (elements,) labels at the ``wanted`` cortical elements.

        The hemispheres turn as mirror images. Where the medial wall lands, the nearest label holds.
        """
        points, side = self._points[wanted].astype(np.float32).T.copy(), self._side[wanted]
        for turn in scipy.stats.ortho_group.rvs(3, count, rng).reshape(-1, 3, 3).astype(np.float32):
            yield labels[self._locate(turn @ points, side)]

    def _locate(self, places: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Give the element nearest to each of (3, points) places on its side's sphere."""
        x, y, z = places
        rows, per_radian = self._rows, np.float32(self._rows / np.pi)
        row = np.minimum((np.arccos(z.clip(-1, 1)) * per_radian).astype(np.int32), rows - 1)
        column = ((np.arctan2(y, x) + np.float32(np.pi)) * per_radian).astype(np.int32)
        return self._nearest[(side * rows + row) * 2 * rows + np.minimum(column, 2 * rows - 1)]
