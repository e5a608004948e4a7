"""The excess correlation within networks at equal distance, and its test against moved labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bids_spatial.errors import warn
from bids_spatial.geometry.domain import Domain
from bids_spatial.inference.pvalues import false_discovery_q
from bids_spatial.jit import compiled
from bids_spatial.models.networks.autocorrelation import centred, check_labels, ratio
from bids_spatial.models.networks.moves import Hemispheres
from bids_spatial.models.networks.pairs import element_blocks
from bids_spatial.models.networks.spins import Spheres

N_MOVES = 999
MAX_DISTANCE_BINS = 12
MAX_EXPLAINED_ELEMENTS = 4000  # The share of variance is only descriptive, so a sample will do.


@dataclass(eq=False)
class Evidence:
    """Sums over rows, which are maps or time points with unit variance at each element.

    Attributes
    ----------
    products : (centres, 2) from `MatchedPairs.products`
    smoothness : (elements,) products with the mean of the neighbours
    contrasts : (subjects, segments, networks) products within less those between, by the
        centre's network. Segments are consecutive parts of each run; maps have just one.
    rows : (subjects, segments) how many each gave
    mean_products : (centres, 2) those of the standardised mean map; zero if it is no evidence
    patterns : (rows, `NetworkTest.described`) values whose explained variance is reported
    """

    products: np.ndarray
    smoothness: np.ndarray
    contrasts: np.ndarray
    rows: np.ndarray
    mean_products: np.ndarray
    patterns: np.ndarray

    @classmethod
    def pool(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Join conditions of the same subjects."""
        counted = max(sum(part.mean_products.any() for part in parts), 1)
        return cls(
            np.sum([part.products for part in parts], axis=0),
            np.sum([part.smoothness for part in parts], axis=0),
            np.sum([part.contrasts for part in parts], axis=0),
            np.sum([part.rows for part in parts], axis=0),
            np.sum([part.mean_products for part in parts], axis=0) / counted,
            np.vstack([part.patterns for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Excess:
    """Correlation within networks, less that between networks at the same distance.

    Attributes
    ----------
    estimate, lower, upper : (1 + networks,) for the whole and then for each network, with 95%
        limits over subjects. NaN where there are too few subjects or no matched pairs.
    of_mean : the same contrast in the mean map; NaN where that is no evidence
    p : one-sided, of the larger of the two in standard deviations of their nulls
    network_p : (networks,) one-sided, of each network's ``estimate``
    null, null_of_mean : (moves,) the whole's ``estimate``, and ``of_mean``, under moved labels,
        spread no less widely than its standard error
    explained, null_explained : the share of variance between networks, and (moves,) its null
    curve : for each ``distance``, the correlation ``within`` and ``between``, and the ``pairs``
    """

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    of_mean: float
    p: float
    network_p: np.ndarray
    null: np.ndarray
    null_of_mean: np.ndarray
    explained: float
    null_explained: np.ndarray
    curve: pd.DataFrame

    def by_network(self) -> dict[str, np.ndarray]:
        """Give the columns of a table of the networks."""
        limits = {"excess": self.estimate[1:], "lower": self.lower[1:], "upper": self.upper[1:]}
        return limits | {"p": self.network_p, "q": false_discovery_q(self.network_p)}


class NetworkTest:
    """Networks in a domain, ready to be tested on data that did not make them.

    Attributes
    ----------
    described : the elements that the share of variance is taken from
    """

    def __init__(self, domain: Domain, labels: np.ndarray, n_moves: int, seed: int) -> None:
        self.partition, self._n_moves, self._seed = check_labels(labels, domain.size), n_moves, seed
        self.space: Spheres | Hemispheres = (
            Spheres(domain)
            if domain.cortices
            else Hemispheres(domain.coordinates, self.partition.index)
        )
        self.pairs = self.space.draw(np.random.default_rng([seed, 1]))
        self.described = self.space.order[:: 1 + domain.size // MAX_EXPLAINED_ELEMENTS]
        graph = domain.graph()
        self._adjacency, self._degree = graph.adjacency.astype(np.float32), graph.degree
        distances = self.pairs.distances
        width = max(distances.max(initial=0) / MAX_DISTANCE_BINS, self.space.spacing)
        # The longest twentieth share a bin: a sliver would make the curve's end leap about.
        longest = np.quantile(distances, 0.95) if distances.size else 0
        self._bins = np.unique(np.rint(np.minimum(distances, longest) / width), False, True)[1]
        self._depths = self.space.imbalance(self.pairs.triples)
        self._networks, *partners = self.partition.index[self.pairs.triples].T
        # 1 where only the first partner is in the centre's network, -1 where only the second is.
        self._signs = (partners[0] == self._networks) * 1.0 - (partners[1] == self._networks)
        if not self._signs.any():
            warn("The networks are too small to compare pairs at equal distance, so p is 1.")

    def start(self, subjects: int, segments: int = 1) -> Evidence:
        """Give evidence without any rows."""
        products, mean_products = np.zeros((2, len(self.pairs.triples), 2))
        smoothness, rows = np.zeros(len(self.partition.index)), np.zeros((subjects, segments))
        contrasts = np.zeros((*rows.shape, len(self.partition.sizes)))
        patterns = np.zeros((1, len(self.described)))
        return Evidence(products, smoothness, contrasts, rows, mean_products, patterns)

    def add(self, evidence: Evidence, subject: int, rows: np.ndarray) -> None:
        """Add a subject's (rows, elements) float32 values to the evidence."""
        for block in element_blocks(rows):
            around = np.einsum("er,er->e", block, self._adjacency @ block)
            evidence.smoothness += around / np.maximum(self._degree, 1)
        for segment, part in enumerate(np.array_split(rows, evidence.rows.shape[1])):
            products = self.pairs.products(part)
            differences = self._signs * (products[:, 0] - products[:, 1])
            evidence.products += products
            evidence.contrasts[subject, segment] += np.bincount(
                self._networks, differences, len(self.partition.sizes)
            )
            evidence.rows[subject, segment] += len(part)

    def gradient(self, pattern: np.ndarray) -> np.ndarray:
        """(elements,) how a map's contrast changes with each value, where it equals ``pattern``."""
        centre, first, second = pattern[self.pairs.triples].T * self._signs
        changes = np.column_stack([first - second, centre, -centre])
        return np.bincount(self.pairs.triples.ravel(), changes.ravel(), len(pattern))

    def run(self, evidence: Sequence[Evidence], *, regressors: int) -> list[Excess]:
        """Test each piece of evidence against the same moves.

        ``regressors``, such as the mean, were fitted across subjects and taken from their rows.
        """
        columns = [self._correlations(each) for each in evidence]
        columns += [self._adjust(each.mean_products, self._depths) for each in evidence]
        differences = np.column_stack([column[:, 0] - column[:, 1] for column in columns])
        patterns = np.vstack([each.patterns for each in evidence])
        patterns = np.ascontiguousarray(centred(patterns).T)
        starts = np.cumsum([0, *(len(each.patterns) for each in evidence[:-1])])
        total = np.add.reduceat(np.sum(patterns**2, axis=0), starts)
        networks = len(self.partition.sizes)

        # Only the elements that take part are moved.
        wanted, places = np.unique(np.r_[self.described, self.pairs.triples.flat], False, True)
        described, triples = np.split(places.astype(np.uint32), [len(self.described)])

        def measure(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            excess = _excess(labels, triples.reshape(-1, 3), differences, networks)
            between = _between_squares(labels[described], patterns, networks)
            return excess, ratio(np.add.reduceat(between, starts), total)

        labels, rng = self.partition.index.astype(np.int32), np.random.default_rng([self._seed, 2])
        observed, explained = measure(labels[wanted])
        excesses, shares = [], []
        for moved in self.space.move(labels, wanted, self._n_moves, rng):
            excess, share = measure(moved)
            excesses.append(excess)
            shares.append(share)
        results = []
        for number, each in enumerate(evidence):
            estimate, of_mean = observed[:, number], observed[0, len(evidence) + number]
            error, _ = self._standard_error(each.contrasts, each.rows, regressors)
            null = _widen(np.array([draw[:, number] for draw in excesses]), error)
            # The mean map is a single map, so its contrast is as uncertain as one subject's.
            null_of_mean = _widen(
                np.array([draw[0, len(evidence) + number] for draw in excesses]),
                error[0] * np.sqrt(np.count_nonzero(each.rows)),
            )
            draws = np.column_stack([np.r_[estimate[0], null[:, 0]], np.r_[of_mean, null_of_mean]])
            ranks = (1 + np.sum(null >= estimate, axis=0)) / (1 + np.isfinite(null).sum(axis=0))
            by_subject = each.contrasts.sum(axis=1), each.rows.sum(axis=1)
            error, df = self._standard_error(*by_subject, regressors)
            margin = special.stdtrit(df, 0.975) * error
            results.append(
                Excess(
                    estimate=estimate,
                    lower=estimate - margin,
                    upper=estimate + margin,
                    of_mean=float(of_mean),
                    p=_max_statistic_p(draws),
                    network_p=np.where(np.isnan(estimate), np.nan, ranks)[1:],
                    null=draws[1:, 0],
                    null_of_mean=null_of_mean,
                    explained=float(explained[number]),
                    null_explained=np.array(shares)[:, number],
                    curve=self._curve(columns[number]),
                )
            )
        return results

    def _correlations(self, evidence: Evidence) -> np.ndarray:
        """(centres, 2) correlations, adjusted for the partners' depth and smoothness.

        A smoother element is more correlated with everything near it, and learned labels gather
        such elements. Moved labels meet the mask's edge otherwise than those that were made in it.
        """
        rows = max(evidence.rows.sum(), 1)
        centre, first, second = evidence.smoothness[self.pairs.triples].T / rows
        design = np.column_stack([self._depths, first - second, centre * (first - second)])
        return self._adjust(evidence.products / rows, design)

    def _adjust(self, products: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Regress the two partners' difference on ``design`` in each bin, whatever the labels."""
        if not products.any():
            return np.full_like(products, np.nan)
        adjusted = products.copy()
        for number in np.unique(self._bins):
            own = self._bins == number
            slopes = np.linalg.lstsq(design[own], products[own] @ [1, -1], rcond=1e-6)[0]
            adjusted[own] -= np.outer(design[own] @ slopes, [0.5, -0.5])
        return adjusted

    def _standard_error(
        self, contrasts: np.ndarray, rows: np.ndarray, regressors: int
    ) -> tuple[np.ndarray, int]:
        """(1 + networks,) errors of the excess from (..., networks) replicates, and their df."""
        contrasts, rows = contrasts[rows > 0], rows[rows > 0]
        pairs = np.bincount(self._networks, np.abs(self._signs), contrasts.shape[1])
        sums = ratio(np.column_stack([contrasts.sum(axis=1), contrasts]), np.r_[pairs.sum(), pairs])
        # Residuals of a common fit are correlated, which costs its degrees of freedom.
        df = len(rows) - 1 - regressors
        if df < 1:
            return np.full(sums.shape[1], np.nan), df
        residuals = sums - np.outer(rows, sums.sum(axis=0) / rows.sum())
        return np.sqrt(np.sum(residuals**2, axis=0) * len(rows) / df) / rows.sum(), df

    def _curve(self, correlations: np.ndarray) -> pd.DataFrame:
        used = self._signs != 0
        distances, (first, second) = self.pairs.distances[used], correlations[used].T
        bins = np.unique(self._bins[used], return_inverse=True)[1]
        within, between = np.where(self._signs[used] > 0, [first, second], [second, first])
        counts = np.bincount(bins)
        columns = {"distance": distances, "within": within, "between": between}
        means = {name: np.bincount(bins, column) / counts for name, column in columns.items()}
        return pd.DataFrame(means | {"pairs": counts})


def _widen(null: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Stretch (moves, ...) draws about their mean, until their sd is at least ``error``.

    Labels that follow the noise's own grain, as slices and learned labels do, have a noisier excess
    than the same labels once moved. A NaN ``error`` changes nothing.
    """
    draws = np.ma.masked_invalid(null)
    centre, spread = (np.ma.filled(each, np.nan) for each in (draws.mean(0), draws.std(0)))
    return null + (null - centre) * np.fmax(error / np.maximum(spread, 1e-12) - 1, 0)


def _max_statistic_p(draws: np.ndarray) -> float:
    """Rank the first of (1 + moves, statistics) draws by its largest standardised statistic."""
    draws = draws[:, np.isfinite(draws[0])]
    draws = draws[np.isfinite(draws).all(axis=1)]
    if not draws.size:
        return 1.0
    z = (draws - draws.mean(axis=0)) / np.maximum(draws.std(axis=0), 1e-12)
    return float(np.mean(z.max(axis=1) >= z[0].max() - 1e-9))


def _excess(
    labels: np.ndarray, triples: np.ndarray, differences: np.ndarray, networks: int
) -> np.ndarray:
    """(1 + networks, columns) means over centres with just one partner in their own network."""
    sums, counts = np.zeros((networks, differences.shape[1])), np.zeros(networks)
    _add_differences(labels, triples, differences, np.empty(len(triples), np.uint32), sums, counts)
    return ratio(np.vstack([sums.sum(axis=0), sums]), np.append(counts.sum(), counts)[:, None])


@compiled
def _add_differences(
    labels: np.ndarray,
    triples: np.ndarray,
    differences: np.ndarray,
    listed: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    found = 0
    # Listing the centres that count spares a branch that cannot be predicted.
    for number in range(len(triples)):
        own, listed[found] = labels[triples[number, 0]], number
        found += (labels[triples[number, 1]] == own) != (labels[triples[number, 2]] == own)
    for entry in range(found):
        number = listed[entry]
        own = labels[triples[number, 0]]
        sign = 2.0 * (labels[triples[number, 1]] == own) - 1
        counts[own] += 1
        for column in range(differences.shape[1]):
            sums[own, column] += sign * differences[number, column]


def _between_squares(labels: np.ndarray, patterns: np.ndarray, networks: int) -> np.ndarray:
    """(rows,) sums of squares between networks, of centred (elements, rows) values."""
    sums, counts = np.zeros((networks, patterns.shape[1])), np.zeros(networks)
    _add_by_label(labels, patterns, sums, counts)
    return 1 / np.maximum(counts, 1) @ sums**2


@compiled
def _add_by_label(
    labels: np.ndarray, values: np.ndarray, sums: np.ndarray, counts: np.ndarray
) -> None:
    for element in range(len(labels)):
        label = labels[element]
        counts[label] += 1
        for column in range(values.shape[1]):
            sums[label, column] += values[element, column]
