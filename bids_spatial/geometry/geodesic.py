"""Gaussian kernels of distance along a triangulated surface."""

import numpy as np
from scipy import sparse

from bids_spatial.geometry.gaussian import FWHM_PER_SD
from bids_spatial.jit import compiled

_REACH = 3.0  # sd, as in Connectome Workbench
_MAX_SUPPORT = 60
"""Vertices under a kernel. A wider one is quicker in two steps, whose cost does not grow."""
_BLOCK = 32  # maps smoothed at once, so that a vertex's neighbours stay in the cache


class GeodesicKernel:
    """A symmetric (vertices, vertices) matrix of Gaussian weights, up to a factor.

    A wide Gaussian is two narrower ones in a row: onto centres about one of their sd apart, and
    back again.
    """

    def __init__(
        self, points: np.ndarray, triangles: np.ndarray, areas: np.ndarray, fwhm: float
    ) -> None:
        sd = fwhm / FWHM_PER_SD
        self._is_direct = np.pi * (_REACH * sd) ** 2 <= _MAX_SUPPORT * areas.mean()
        sd = sd if self._is_direct else sd / np.sqrt(2)
        paths = _paths(points.astype(float), triangles)
        starts, columns, distances = _neighbourhoods(
            paths.indptr, paths.indices, paths.data, _REACH * sd, 0.0 if self._is_direct else sd
        )
        weights = np.exp(np.square(distances / np.float32(sd)) / -2)
        self._gather = sparse.csr_array((weights, columns, starts), (len(starts) - 1, len(points)))
        if not self._is_direct:
            # Centres are uneven, so each counts by the area that it stands for.
            shares = self._gather @ (areas / self._gather.sum(axis=0))
            self._spread = (self._gather.T * shares.astype(np.float32)).tocsr()

    def apply(self, values: np.ndarray, vertices: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """Give the weighted sums of (maps, vertices) values times ``areas``, at those vertices."""
        result, areas = np.empty(values.shape, values.dtype), areas.astype(values.dtype)
        for start in range(0, len(values), _BLOCK):
            block = values[start : start + _BLOCK]
            whole = np.zeros((self._gather.shape[1], len(block)), values.dtype)
            whole[vertices] = (block * areas).T
            for matrix in (self._gather,) if self._is_direct else (self._gather, self._spread):
                whole = _multiply(matrix.indptr, matrix.indices, matrix.data, whole)
            result[start : start + _BLOCK] = whole[vertices].T
        return result

    def moments(self, vertices: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each vertex's own weight in `apply`, and the sum of its squared weights."""
        gather = self._gather[:, vertices].astype(float)
        if self._is_direct:
            return areas, gather.power(2)[vertices] @ areas**2
        spread = self._spread[vertices].astype(float)
        own = (spread * gather.T).sum(axis=1) * areas
        return own, ((spread @ ((gather * areas**2) @ gather.T)) * spread).sum(axis=1)


def _paths(points: np.ndarray, triangles: np.ndarray) -> sparse.csr_array:
    """Give the lengths of the edges, and of straight paths across two unfolded triangles.

    Along edges alone, distances would come out up to 15% too long.
    """
    size = len(points)
    sides = triangles.astype(np.int64)[:, [0, 1, 2, 1, 2, 0, 2, 0, 1]].reshape(-1, 3)
    sides[:, :2].sort(axis=1)
    sides = sides[np.argsort(sides[:, 0] * size + sides[:, 1], kind="stable")]
    shared = np.flatnonzero((sides[1:, :2] == sides[:-1, :2]).all(axis=1))
    start, end, near = sides[shared].T
    far, edge = sides[shared + 1, 2], points[end] - points[start]
    length = np.maximum(np.linalg.norm(edge, axis=1), 1e-9)
    offsets = points[np.stack([near, far])] - points[start]
    along = np.sum(offsets * edge, axis=2) / length
    height = np.linalg.norm(np.cross(offsets, edge), axis=2) / length
    crossing = np.sum(along * height[::-1], axis=0) / np.maximum(height.sum(axis=0), 1e-9)
    through = (crossing > 0) & (crossing < length)
    first, second = np.r_[sides[:, 0], near[through]], np.r_[sides[:, 1], far[through]]
    lengths = np.r_[
        np.linalg.norm(points[sides[:, 0]] - points[sides[:, 1]], axis=1),
        np.hypot(along[0] - along[1], height.sum(axis=0))[through],
    ]
    codes, kept = np.unique(np.r_[first * size + second, second * size + first], return_index=True)
    rows, columns = np.divmod(codes, size)
    starts = np.searchsorted(rows, np.arange(size + 1))
    arrays = np.tile(lengths, 2)[kept], columns.astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(arrays, (size, size))


@compiled
def _neighbourhoods(
    starts: np.ndarray, others: np.ndarray, lengths: np.ndarray, reach: float, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the rows of a sparse matrix of the distances up to ``reach`` from centres.

    A vertex is a centre unless an earlier centre is nearer than ``spacing``.
    """
    size = len(starts) - 1
    covered, queued = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    distance, queue = np.full(size, np.inf), np.empty(size + 1, np.int32)
    rows, count, used = np.zeros(size + 1, np.int32), 0, 0
    columns, found = np.empty(64 * size, np.int32), np.empty(64 * size, np.float32)
    for centre in range(size):
        if covered[centre]:
            continue
        if used + size > len(columns):
            columns, found = np.concatenate((columns, columns)), np.concatenate((found, found))
        # Edges are of like length, so a plain queue seldom revisits a vertex, and beats a heap.
        distance[centre], queue[0], columns[used] = 0.0, centre, centre
        head, tail, end = 0, 1, used + 1
        while head != tail:
            vertex, head = queue[head], (head + 1) * (head < size)
            queued[vertex] = False
            for slot in range(starts[vertex], starts[vertex + 1]):
                other, total = others[slot], distance[vertex] + lengths[slot]
                if total <= reach and total < distance[other]:
                    if distance[other] > reach:
                        columns[end], end = other, end + 1
                    distance[other] = total
                    if not queued[other]:
                        queue[tail], queued[other], tail = other, True, (tail + 1) * (tail < size)
        for slot in range(used, end):
            found[slot], distance[columns[slot]] = distance[columns[slot]], np.inf
            covered[columns[slot]] |= found[slot] < spacing
        count, used = count + 1, end
        rows[count] = used
    return rows[: count + 1], columns[:used].copy(), found[:used].copy()


@compiled
def _multiply(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Multiply a sparse matrix by (columns, maps) values, with wider instructions than scipy's."""
    result = np.zeros((len(starts) - 1, values.shape[1]), values.dtype)
    for row in range(len(result)):
        if values.shape[1] == 1:
            total = result[row, 0]
            for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
                total += weights[slot] * values[np.uint32(columns[slot]), 0]
            result[row, 0] = total
            continue
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            weight, column = weights[slot], np.uint32(columns[slot])
            for each in range(values.shape[1]):
                result[row, each] += weight * values[column, each]
    return result
