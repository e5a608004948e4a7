"""Ward's networks of task maps: from the mean map, or else from the subjects' own maps.

The choice looks at the training subjects alone, so it takes nothing from the level of the test.
"""

from collections.abc import Iterable

import numpy as np

from bids_spatial.models.networks.autocorrelation import centred
from bids_spatial.models.networks.ica import RunningBasis
from bids_spatial.models.networks.ward import MAX_CLUSTERS, WardClusters, ward_clusters

SAMPLE_SUBJECTS = 12
"""How many of the training subjects' own maps are looked at."""

MIN_SUBJECTS = 4  # With fewer, a shared pattern is easily missed.
_SHARING_ELEMENTS = 5000
_SHARING_DRAWS = 999
_SHARING_LEVEL = 0.01
_DISTINCT = 2  # A criterion above this is usually read as a sign of clusters (Sarle 1983).
_COMPONENTS = 30


def split_subjects(count: int, seed: int) -> np.ndarray:
    """(count,) bool: a random half to test on, the larger one if the count is odd."""
    return np.random.default_rng([seed, 0]).permutation(count) >= count // 2


class Training:
    """What is kept of the subjects that networks are learned on.

    Attributes
    ----------
    mean : (features, elements) their mean map; zero for a feature that all lack
    sample : (subjects, features, elements) the first few; an absent map is NaN throughout
    """

    def __init__(self, subjects: Iterable[np.ndarray], shape: tuple[int, ...]) -> None:
        total, counts, sample = np.zeros(shape), np.zeros(shape[0]), list[np.ndarray]()
        for maps in subjects:
            present = ~np.isnan(maps[:, 0])
            np.add(total, maps, out=total, where=present[:, None])
            counts += present
            if len(sample) < SAMPLE_SUBJECTS:
                sample.append(maps)
        self.mean = total / np.maximum(counts, 1)[:, None]
        self.sample = np.reshape(sample, (-1, *shape))

    def extend(self, other: "Training", own: np.ndarray, others: np.ndarray) -> None:
        """Append another contrast's features, keeping the ``own`` and the ``others`` elements.

        It has the same subjects in the same order, and perhaps more.
        """
        self.mean = np.vstack([self.mean[:, own], other.mean[:, others]])
        more = [(0, len(other.sample) - len(self.sample)), (0, 0), (0, 0)]
        padded = np.pad(self.sample[..., own], more, constant_values=np.nan)
        self.sample = np.concatenate([padded, other.sample[..., others]], axis=1)


def learn_networks(
    training: Training, n_clusters: int | None, max_clusters: int = MAX_CLUSTERS
) -> tuple[WardClusters, bool]:
    """Cluster the mean map, unless averaging cancels the networks; and say if it was the mean.

    It cancels them where each subject has the same networks, but profiles of their own.
    """
    sample = training.sample
    sample = sample[(sample.max(axis=2) > sample.min(axis=2)).any(axis=1)]
    if len(sample) >= MIN_SUBJECTS and _sharing_p(sample) > _SHARING_LEVEL:
        own = _cluster_stacked(sample, n_clusters, max_clusters)
        if own.criterion.max() > _DISTINCT:
            return own, False
    return ward_clusters(training.mean, n_clusters, max_clusters=max_clusters), True


def shared_pattern_p(rows: np.ndarray, draws: int, rng: np.random.Generator) -> float:
    """Test that (subjects, values) rows have a common mean, by rotations (Langsrud 2005).

    For independent Gaussian subjects of any spatial covariance, their mean is no larger than any
    other unit combination of them. Unlike sign flips, this can reject with few subjects.
    """
    observed = np.sum(rows.sum(axis=0) ** 2) / len(rows)
    eigenvalues = np.linalg.svd(rows, compute_uv=False) ** 2
    weights = rng.standard_normal((draws, len(rows))) ** 2
    rotated = weights[:, : len(eigenvalues)] @ eigenvalues / weights.sum(axis=1)
    return float((1 + np.sum(rotated >= observed)) / (1 + draws))


def _sharing_p(sample: np.ndarray) -> float:
    stride = -(-sample.shape[2] // _SHARING_ELEMENTS)
    rows = np.array([centred(np.nan_to_num(maps[:, ::stride])).ravel() for maps in sample])
    return shared_pattern_p(rows, _SHARING_DRAWS, np.random.default_rng(0))


def _cluster_stacked(sample: np.ndarray, n_clusters: int | None, max_clusters: int) -> WardClusters:
    basis = RunningBasis(sample.shape[2], _COMPONENTS)
    for maps in sample:
        basis.add(centred(np.nan_to_num(maps)))
    clusters = ward_clusters(basis.components, n_clusters, max_clusters=max_clusters)
    if n_clusters or clusters.labels.max() <= len(basis.components):
        return clusters
    # The criterion is cutting up smooth noise. G networks span G - 1 dimensions: keep only those.
    variances = np.sum(basis.components**2, axis=1, dtype=float)
    falls = (variances[:-1] / variances[1:])[: 2 * len(variances) // 3]
    count = 2 + int(np.argmax(falls[1:])) if len(falls) > 1 else len(variances)
    return ward_clusters(
        basis.components[:count], n_clusters, max_clusters=min(max_clusters, count + 1)
    )
