"""Connected clusters of a thresholded map, on any graph."""

import numpy as np
import pandas as pd

from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.graph import Graph
from bids_spatial.inference.pvalues import orient_by_tail
from bids_spatial.jit import compiled


def label_clusters(signs: np.ndarray, graph: Graph) -> np.ndarray:
    """Number the clusters of (elements,) values from 1, the positive ones first; 0 elsewhere."""
    labels = np.zeros(len(signs), np.int32)
    for inside in (signs > 0, signs < 0):
        if inside.any():
            labels[inside] = labels.max() + 1 + _components(inside, graph)
    return labels


def _components(inside: np.ndarray, graph: Graph) -> np.ndarray:
    """Number the connected parts of the elements ``inside`` from 0, by their first elements."""
    count = np.count_nonzero(inside)
    positions = np.append(np.where(inside, np.cumsum(inside) - 1, count), count)
    return Graph(positions[graph.neighbours[inside]]).components


def cluster_masses(
    statistic: np.ndarray, threshold: float, side: int, graph: Graph, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give (elements,) cluster labels, and each cluster's summed excess over the threshold.

    Elements of unequal size count by their (elements,) ``weights``.
    """
    oriented = orient_by_tail(statistic, side)
    labels = label_clusters(np.where(oriented > threshold, statistic, 0), graph)
    return labels, np.bincount(labels, (oriented.astype(float) - threshold) * weights)[1:]


def largest_masses(
    maps: np.ndarray, threshold: float, side: int, graph: Graph, weights: np.ndarray
) -> np.ndarray:
    """Give the largest of `cluster_masses` in each of (draws, elements) maps; 0 for none."""
    largest, seen = np.zeros(len(maps)), np.zeros(graph.size, np.int32)
    _largest_masses(maps, threshold, side, graph.neighbours, weights, seen, seen.copy(), largest)
    return largest


@compiled
def _largest_masses(
    maps: np.ndarray,
    threshold: float,
    side: int,
    neighbours: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray,
    stack: np.ndarray,
    largest: np.ndarray,
) -> None:
    draws, elements = maps.shape
    limit = np.float32(threshold)
    for draw in range(draws):
        for seed in range(elements):
            if not abs(maps[draw, seed]) > limit or seen[seed] > draw:
                continue
            sign = 1 if maps[draw, seed] > 0 else -1
            seen[seed], stack[0], depth, mass = draw + 1, seed, 0 if sign == -side else 1, 0.0
            while depth:
                depth -= 1
                element = stack[depth]
                mass += weights[element] * (abs(maps[draw, element]) - threshold)
                for slot in range(neighbours.shape[1]):
                    other = neighbours[element, slot]
                    if (
                        other < elements
                        and sign * maps[draw, other] > limit
                        and seen[other] <= draw
                    ):
                        seen[other], stack[depth] = draw + 1, other
                        depth += 1
            if mass > largest[draw]:
                largest[draw] = mass


def describe_clusters(labels: np.ndarray, values: np.ndarray, domain: Domain) -> pd.DataFrame:
    """Tabulate clusters, the largest first.

    Parameters
    ----------
    labels : (elements,) from `label_clusters`
    values : (elements,) the map whose largest absolute value is a cluster's peak

    Returns
    -------
    One row for each cluster, indexed by its label: ``cluster`` (the rank), ``voxels``,
    the ``peak``, its ``element``, and the columns of `Domain.peak_columns`.
    """
    inside = np.flatnonzero(labels)
    order = inside[np.argsort(-np.abs(values[inside]), kind="stable")]
    found, first, sizes = np.unique(labels[order], return_index=True, return_counts=True)
    ranks = np.lexsort((-np.abs(values[order[first]]), -sizes))
    found, peaks = found[ranks], order[first[ranks]]
    extents = np.bincount(labels, domain.element_sizes)[found]
    columns = {"cluster": np.arange(1, len(found) + 1), "voxels": sizes[ranks]}
    places = domain.peak_columns(peaks, extents)
    columns |= {"volume_mm3": places.pop("volume_mm3"), "peak": values[peaks], "element": peaks}
    return pd.DataFrame(columns | places, index=found)
