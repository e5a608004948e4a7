"""Test sets of networks on a task's maps. Each contrast in each session is one feature."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bids_spatial.api.maps import Maps
from bids_spatial.api.masker import Masker
from bids_spatial.api.network_sets import NetworkSet, from_ward
from bids_spatial.api.results import Held, ImageResult
from bids_spatial.errors import BadDataError
from bids_spatial.models.networks.excess import NetworkTest
from bids_spatial.models.networks.learning import Training, learn_networks, split_subjects
from bids_spatial.models.networks.maps import MapsTest, NetworkTestResult
from bids_spatial.models.networks.ward import MAX_CLUSTERS


@dataclass(frozen=True, eq=False, repr=False)
class NetworkValidation(ImageResult):
    """The result of `validate_networks`, pooled over sessions or conditions.

    Attributes
    ----------
    statistic : Moran's I of the tested subjects' mean maps
    p : calibrated and one-sided: ``excess`` and ``excess_of_mean`` against the spatial null
    p_published : from the thesis's test; for learned labels, on the subjects that made them
    labels : (voxels,) as given, or learned
    contributions : (networks,) parts of I, in increasing order of label
    explained : the share of the mean maps' variance that lies between networks
    null : (n_shifts,) that share under the spatial null
    tested : (subjects,) bool, false for those that the labels were learned on
    excess, lower, upper : correlation over subjects within networks, less that between networks at
        the same distance, with 95% limits
    excess_null : (n_shifts,) the excess under the spatial null
    excess_of_mean : the same contrast in the mean maps; NaN where they are no evidence
    networks : for each label: excess, lower, upper, p, q
    curve : for each distance: within, between, pairs
    tests : the command's table, with a row for the pooled test and then one for each feature
    """

    _set: NetworkSet
    _results: Sequence[NetworkTestResult]
    _tested: Mapping[Any, bool]

    statistic = Held[float]("moran.statistic")
    p = Held[float]()
    p_published = Held[float]("published.p_published")
    contributions = Held[np.ndarray]("moran.contributions")
    explained = Held[float]("excess.explained")
    null = Held[np.ndarray]("excess.null_explained")
    excess_null = Held[np.ndarray]("excess.null")
    excess_of_mean = Held[float]("excess.of_mean")
    curve = Held[pd.DataFrame]("excess.curve")

    @property
    def _estimate(self) -> NetworkTestResult:
        return self._results[0]

    @property
    def labels(self) -> np.ndarray:
        return self._set.labels[self._set.inside]

    @property
    def tested(self) -> np.ndarray:
        return np.array(list(self._tested.values()))

    @property
    def excess(self) -> float:
        return float(self._estimate.excess.estimate[0])

    @property
    def lower(self) -> float:
        return float(self._estimate.excess.lower[0])

    @property
    def upper(self) -> float:
        return float(self._estimate.excess.upper[0])

    @property
    def networks(self) -> pd.DataFrame:
        labels = pd.Index(self._estimate.moran.networks, name="label")
        names = {"name": labels.map(self._names)} if self._names else {}
        return pd.DataFrame(names | self._estimate.excess.by_network(), labels)

    @property
    def tests(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "statistic": each.moran.statistic,
                "p": each.p,
                "p_published": each.published.p_published,
                "z_published": each.published.z,
                "statistic_published": each.published.statistic,
                "explained": each.excess.explained,
                "explained_null": each.excess.null_explained.mean(),
                "n_networks": len(each.moran.networks),
                "voxels": len(self.labels),
                "subjects": each.subjects,
                "excess": each.excess.estimate[0],
                "lower": each.excess.lower[0],
                "upper": each.excess.upper[0],
                "excess_of_mean": each.excess.of_mean,
            }
            for each in self._results
        )

    def _maps(self) -> Mapping[str, Any]:
        columns = {name: self.networks[name].to_numpy() for name in ("excess", "p", "q")}
        return painted(self.labels, **columns, contributions=self.contributions)

    def _summary(self) -> str:
        return f"{len(self.networks)} networks, excess {self.excess:.3f}, p = {self.p:.3g}"


@dataclass(frozen=True, eq=False)
class Prepared:
    """A set of networks with its spatial null, on the elements that are in a network."""

    networks: NetworkSet
    masker: Masker
    test: NetworkTest

    @classmethod
    def of(cls, networks: NetworkSet, masker: Masker, n_shifts: int, seed: int) -> "Prepared":
        """Draw the null, or raise a `BadDataError` that says why the networks cannot be tested."""
        masker, labels = masker.subset(networks.inside), networks.labels[networks.inside]
        return cls(networks, masker, NetworkTest(masker.domain, labels, n_shifts, seed))

    def validation(
        self, results: Sequence[NetworkTestResult], tested: Mapping[Any, bool]
    ) -> NetworkValidation:
        """Wrap the pooled result, which those of the features may follow."""
        own = self.networks
        return NetworkValidation(own, results, tested, _masker=self.masker, _names=own.names)


class TaskMaps:
    """The maps of a task's contrasts. They are read twice, one contrast at a time.

    Attributes
    ----------
    masker : the elements that every map covers
    held_out : for each subject, whether learned networks are tested on it
    """

    def __init__(self, contrasts: Sequence[Maps], seed: int) -> None:
        self._contrasts = contrasts
        self.held_out: dict[Any, bool] = {}
        self.masker, self._training = self._summarise(contrasts[0], seed)
        for position in range(1, len(contrasts)):
            masker, training = self._summarise(contrasts[position], seed)
            columns = self.masker.domain.positions_in(masker.domain)
            if not (keep := columns >= 0).any():
                raise BadDataError("The task's contrasts have no voxel in common.")
            self._training.extend(training, keep, columns[keep])
            self.masker = self.masker.subset(keep)

    def learn(self, count: int | None, most: int = MAX_CLUSTERS) -> NetworkSet:
        """Cluster the maps of the subjects who are not held out, by Ward's method."""
        return from_ward(*learn_networks(self._training, count, most))

    def test(self, sets: Sequence[Prepared]) -> list[NetworkValidation]:
        """Test each set on the features, pooled and one by one."""
        mean = self._training.mean
        tests = {
            each: MapsTest(
                each.test, mean if each.networks.learned else None, each.networks.from_mean
            )
            for each in sets
        }
        for position in range(len(self._contrasts)):
            self._feed(self._contrasts[position], tests)
        return [
            each.validation(test.results(), each.networks.tests_on(self.held_out))
            for each, test in tests.items()
        ]

    def _summarise(self, maps: Maps, seed: int) -> tuple[Masker, Training]:
        new = [subject for subject in maps.subjects if subject not in self.held_out]
        self.held_out.update(zip(new, split_subjects(len(new), seed).tolist(), strict=True))
        learners = _of_subjects(maps, [who for who, held in self.held_out.items() if not held])
        masker = maps.place.subset(maps.complete)
        complete = (own.compress(maps.complete, axis=1) for own in learners)
        return masker, Training(complete, (len(maps.sessions), masker.domain.size))

    def _feed(self, maps: Maps, tests: Mapping[Prepared, MapsTest]) -> None:
        for each, test in tests.items():
            roles = each.networks.tests_on(self.held_out)
            tested = _of_subjects(maps, [who for who in roles if roles[who]])
            columns = each.masker.domain.positions_in(maps.place.domain)
            for session in range(len(maps.sessions)):
                test.add([own[session] for own in tested], columns)


def painted(labels: np.ndarray, **columns: np.ndarray) -> dict[str, np.ndarray]:
    """Give each voxel its network's values. Networks named by text are numbered from 1."""
    index = np.unique(labels, return_inverse=True)[1]
    numbers = labels.astype(int) if labels.dtype.kind in "biuf" else index + 1
    return {"labels": numbers, **{name: values[index] for name, values in columns.items()}}


def _of_subjects(maps: Maps, subjects: Sequence[Any]) -> list[np.ndarray]:
    """List views of each subject's (sessions, elements) maps; NaN for one who has none."""
    own = dict(zip(maps.subjects, maps.values, strict=True))
    absent = np.full(maps.values.shape[1:], np.nan, dtype=np.float32)
    return [own.get(subject, absent) for subject in subjects]
