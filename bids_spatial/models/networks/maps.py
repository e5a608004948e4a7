"""The test of networks on subjects' maps, fed one condition at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_spatial.errors import warn
from bids_spatial.models.networks.autocorrelation import MoranResult, MoranSums, centred, ratio
from bids_spatial.models.networks.excess import Evidence, Excess, NetworkTest

MAX_FLANK_SLOPE = 0.25
"""Of the step across a border. A Gaussian field exceeds it from a FWHM of two voxels."""


@dataclass(frozen=True, eq=False)
class NetworkTestResult:
    """The tests of one condition, or of all together.

    Attributes
    ----------
    moran : I of the tested data
    published : I as the thesis tests it: for learned labels, on the data that made them
    means, errors : (networks,) the mean of the tested maps, and its standard error
    """

    excess: Excess
    moran: MoranResult
    published: MoranResult
    subjects: int
    means: np.ndarray | float = np.nan
    errors: np.ndarray | float = np.nan

    @property
    def p(self) -> float:
        """The calibrated p; NaN where the data do not vary."""
        return float("nan") if np.isnan(self.moran.statistic) else self.excess.p


class MapsTest:
    """Tests whether subjects deviate from their mean by network, or that mean itself follows them.

    Learned labels come with ``training``, the (features, elements) mean map of the subjects that
    made them. Clusters of any smooth map recur in other subjects who share it. So where they were
    cut ``from_mean``, each subject's strength of that map is regressed out, unless the map has
    steps at their borders.
    """

    def __init__(
        self, test: NetworkTest, training: np.ndarray | None = None, from_mean: bool = False
    ) -> None:
        self._test, self._training, self._from_mean = test, training, from_mean
        if from_mean:
            rng = np.random.default_rng(0)
            self._adjacent = test.space.draw(rng, test.space.spacing).triples
        self._evidence: list[Evidence] = []
        self._mean_maps: list[np.ndarray] = []
        self._profiles: list[np.ndarray] = []

    def add(self, maps: Sequence[np.ndarray], columns: np.ndarray) -> None:
        """Take in one feature: each subject's map, of which ``columns`` are the test's elements.

        An absent map is NaN throughout. The maps are never stacked.
        """
        test, mean = self._test, np.zeros(len(columns))
        present = [row for row, values in enumerate(maps) if not np.isnan(values[columns[0]])]
        profiles = np.full((len(maps), len(test.partition.sizes)), np.nan)
        for subject in present:
            values = maps[subject][columns].astype(float)
            profiles[subject] = test.partition.means(values)
            mean += values / len(present)
        counts_mean, nuisance = self._role_of_mean(mean)
        floor = 1e-10 * np.abs(mean).max()  # What is left of identical maps is rounding.

        # Each element is regressed on how strongly the subjects show the training mean.
        scores, slopes = np.zeros(len(maps)), np.zeros(len(mean))
        for subject in present if nuisance.any() else ():
            row = maps[subject][columns] - mean
            scores[subject] = nuisance @ row
            slopes += scores[subject] * row
        slopes /= scores @ scores or 1

        def residuals() -> Iterator[tuple[int, np.ndarray]]:
            for subject in present:
                row = maps[subject][columns] - mean - scores[subject] * slopes
                row -= row.mean()
                if (spread := np.sqrt(row @ row / len(row))) > floor:
                    yield subject, row / spread

        squares, count, evidence = np.zeros(len(mean)), 0, test.start(len(maps))
        for _, row in residuals():
            squares, count = squares + row**2, count + 1
        scale = np.sqrt(np.nan_to_num(ratio(np.asarray(count), squares)))
        for subject, row in residuals():
            test.add(evidence, subject, (row * scale).astype(np.float32)[None])
        evidence.mean_products = test.pairs.products(_standardised(mean)[None] * counts_mean)
        evidence.patterns = mean[None, test.described]
        self._evidence.append(evidence)
        self._mean_maps.append(mean)
        self._profiles.append(profiles)

    def results(self) -> list[NetworkTestResult]:
        """Test all features pooled, and then each one if there are several."""
        partition, means = self._test.partition, np.array(self._mean_maps)
        seen = means if self._training is None else self._training
        profiles = np.array(self._profiles)
        present = ~np.isnan(profiles[:, :, 0])
        counts = present.sum(axis=1, keepdims=True)
        levels = ratio(np.nansum(profiles, axis=1), counts)
        scatter = np.nansum((profiles - levels[:, None]) ** 2, axis=1)
        errors = np.sqrt(ratio(scatter, counts * (counts - 1)))
        if counts.max() == 1:
            warn("Networks were tested on one subject, so only the mean map is evidence.")
        rows = [(slice(row, row + 1), levels[row], errors[row]) for row in range(len(means))]
        if len(rows) > 1:
            pooled = ratio(np.nansum(levels, axis=0), np.asarray(np.count_nonzero(counts)))
            rows.insert(0, (slice(None), pooled, np.nan))
        evidence = [Evidence.pool(self._evidence[chosen]) for chosen, _, _ in rows]
        return [
            NetworkTestResult(
                excess,
                MoranSums.of(means[chosen], partition).result(partition),
                MoranSums.of(seen[chosen], partition).result(partition),
                int(present[chosen].any(axis=0).sum()),
                level,
                error,
            )
            for excess, (chosen, level, error) in zip(
                self._test.run(evidence, regressors=1 + self._from_mean), rows, strict=True
            )
        ]

    def _role_of_mean(self, mean: np.ndarray) -> tuple[bool, np.ndarray]:
        """Say if the mean map counts, and give (elements,) weights of a score to regress out."""
        test, nothing = self._test, np.zeros(len(mean))
        if self._training is None or not self._from_mean:
            return self._training is None, nothing
        learned, triples = self._training[len(self._evidence)], self._adjacent
        clusters = test.partition.means(learned)[test.partition.index]
        # From each centre to its two neighbours: the steps that are expected, and those found.
        expected, found = (each[triples[:, 1:]] - each[triples[:, :1]] for each in (clusters, mean))
        step, flank = np.sum(expected * found), -np.sum(expected * found[:, ::-1])
        if abs(flank) < MAX_FLANK_SLOPE * step:
            return True, nothing
        # Scoring in the test's own metric cannot raise the excess, as a plain projection can.
        return False, test.gradient(_standardised(learned))


def _standardised(values: np.ndarray) -> np.ndarray:
    """Give (elements,) values zero mean and unit variance; constant ones become zero."""
    values = centred(values[None])[0]
    return values / (values.std() or 1)
