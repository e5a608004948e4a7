"""The spatial null in a volume: labels that are rotated, reflected and shifted as a whole.

This is all that the test knows of where elements lie. On a surface, `spins` take its place.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from bids_spatial.jit import compiled
from bids_spatial.models.networks.pairs import MAX_TRIES, N_CENTRES, MatchedPairs

SHIFT = 0.5
"""The largest shift, in standard deviations of the coordinates. Most labels stay in the mask."""

MAX_CELLS = 256  # along an axis of the look-up table, which bounds its memory
DEPTH_WIDTHS = 0.125, 0.4  # kernel sds in radii: 7 and 22 mm, for parcels and for networks
MIN_SIDE = 0.1  # With less of the mask on one side of x = 0, that is not its midline.


class Hemispheres:
    """A volume's elements, in an order and a frame that do not depend on how they were stored.

    Attributes
    ----------
    order : (elements,) the domain's element at each position here
    points : (elements, 3) coordinates, from zero, with the left side mirrored onto the right
    side : (elements,) 0 for left, 1 for right
    spacing : the usual distance between neighbours
    radius : a hemisphere's RMS radius: about 55 mm in a whole brain
    nearest : (2, x, y, z) each side's nearest position, in cells of width ``step`` from the origin
    """

    def __init__(self, coordinates: np.ndarray, labels: np.ndarray) -> None:
        """Fold at x = 0, or else in the middle; not at all if the two sides are the networks."""
        self._coordinates, rounded = coordinates, np.round(coordinates, 4)
        self.order = np.lexsort(rounded.T)
        points, labels = rounded[self.order], labels[self.order]
        tree = KDTree(points, balanced_tree=False)
        self.spacing = float(np.median(tree.query(points[:: 1 + len(points) // 500], 2)[0][:, 1]))
        x = points[:, 0]
        if min(np.mean(x < 0), np.mean(x > 0)) < MIN_SIDE:
            x -= (x.min() + x.max()) / 2
        self.side = (x >= 0).astype(np.intp)
        if all(len(np.unique(labels[self.side == each])) < 2 for each in (0, 1)):
            self.side[:] = 0
        else:
            np.abs(x, out=x)
        self.points = points - points.min(axis=0)
        self.radius = float(np.sqrt(self.points.var(axis=0).sum()))
        self.step = max(self.spacing, self.points.max() / MAX_CELLS)
        cells = self._cells(self.points)
        self.nearest = np.full((2, *(cells.max(axis=1) + 1)), -1, np.int32)
        self.nearest[self.side, *cells] = np.arange(len(points))
        for table in self.nearest[: self.side.max() + 1]:
            table[:] = table[*ndimage.distance_transform_edt(table < 0, None, False, True)]

    def draw(self, rng: np.random.Generator, reach: float | None = None) -> MatchedPairs:
        """Spread distances evenly up to ``reach``: by default the hemisphere's radius."""
        points, spacing, drawn = self.points, self.spacing, []
        reach = reach or max(self.radius, 2 * spacing)
        # Small masks have few distinct triples.
        distances = rng.uniform(spacing, reach, min(N_CENTRES, 20 * len(points)))
        for _ in range(MAX_TRIES):
            # Aiming at another element keeps the directions within a slab.
            centres, others = rng.integers(len(points), size=(2, len(distances)))
            own, sides = points[centres], self.side[centres]
            towards = points[others] - own
            scale = distances / np.maximum(np.linalg.norm(towards, axis=1), spacing)
            first, first_miss = self._locate(sides, own + scale[:, None] * towards)
            second, second_miss = self._locate(sides, 2 * own - points[first])
            found = (first_miss <= 2 * spacing) & (second_miss < spacing / 2)
            found &= (first != centres) & (second != centres)
            drawn.append(np.column_stack([centres, first, second])[found])
            if not len(distances := distances[~found]):
                break
        triples = np.vstack(drawn)
        triples = triples[np.argsort(triples[:, 0], kind="stable")]
        offsets = points[triples[:, 1]] - points[triples[:, 0]]
        return MatchedPairs(self.order[triples].astype(np.uint32), np.linalg.norm(offsets, axis=1))

    def imbalance(self, triples: np.ndarray) -> np.ndarray:
        """(centres, covariates) how much deeper in the mask the first partner is than the other."""
        offsets = self._coordinates - self._coordinates.mean(axis=0)
        outward = np.sum(offsets**2, axis=1) / self.radius**2
        places = np.column_stack([self._depths(), outward])
        return places[triples[:, 1]] - places[triples[:, 2]]

    def move(
        self, labels: np.ndarray, wanted: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield ``count`` times the moved (elements,) labels at the ``wanted`` elements.

        Each hemisphere moves within itself, as the other's mirror image, so symmetric labels stay
        symmetric. A place that no label is moved to takes the nearest one.
        """
        centre, step = self.points.mean(axis=0), self.step
        table = labels[self.order].astype(np.int32)[self.nearest]
        wanted = np.argsort(self.order)[wanted]
        variances, axes = np.linalg.eigh(np.cov(self.points.T))
        spread = axes * np.sqrt(np.maximum(variances, 0))
        points = ((self.points[wanted] - centre) / step).astype(np.float32).T.copy()
        sides = self.side[wanted].astype(np.int32)
        turns = _nearest_orthogonal(rng.standard_normal((count, 3, 3)))
        # The rigid motion nearest to turning the mask's ellipsoid within itself: a slab turns
        # in its own plane, and a ball in any way.
        rotations = _nearest_orthogonal(spread @ turns @ spread.T).astype(np.float32)
        shifts = (centre + rng.uniform(-SHIFT, SHIFT, (count, 3)) @ spread.T) / step + 0.5
        for rotation, shift in zip(rotations, shifts.astype(np.float32), strict=True):
            cells = sides.copy()
            for axis, coordinates in enumerate(rotation @ points):
                _index_axis(cells, coordinates, shift[axis], np.int32(table.shape[axis + 1]))
            yield table.take(cells)

    def _cells(self, places: np.ndarray) -> np.ndarray:
        """Give the (3, count) cells of the look-up table that (count, 3) places lie in."""
        return np.rint(places / self.step).astype(int).T

    def _locate(self, sides: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the positions nearest to (count, 3) places, and how far they lie from them."""
        cells = np.ravel_multi_index((sides, *self._cells(places)), self.nearest.shape, "clip")
        found = self.nearest.take(cells)
        return found, np.linalg.norm(self.points[found] - places, axis=1)

    def _depths(self) -> np.ndarray:
        """(elements, widths) how much of each of the domain's elements' surroundings is in it."""
        cells = self.side, *self._cells(self.points)
        filled = np.zeros(self.nearest.shape, np.float32)
        filled[cells] = 1
        sds = np.multiply(DEPTH_WIDTHS, self.radius / self.step)
        shares = [
            ndimage.gaussian_filter(filled, sd, mode="constant", axes=(1, 2, 3)) for sd in sds
        ]
        return np.column_stack([share[cells] for share in shares])[np.argsort(self.order)]


def _nearest_orthogonal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


@compiled
def _index_axis(cells: np.ndarray, coordinates: np.ndarray, shift: float, size: int) -> None:
    """Extend flat indices by an axis. Beyond its ends it is reflected, which keeps patch sizes."""
    for point in range(len(cells)):
        cell = np.int32(abs(coordinates[point] + shift))
        cell = cell if cell < size else np.int32(2 * size - 1 - cell)
        cells[point] = cells[point] * size + (cell if cell > 0 else 0)
