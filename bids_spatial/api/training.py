"""The subjects that a prediction model is fitted to, and its cross-validation on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from bids_spatial.api.bspm import BspmModel
from bids_spatial.api.forecasts import Change, Forecast, Prediction
from bids_spatial.api.labels import anatomy_of, with_names
from bids_spatial.api.maps import Maps
from bids_spatial.api.masker import Masker
from bids_spatial.api.results import ImageResult
from bids_spatial.design.coding import Design
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.anatomy import Anatomy
from bids_spatial.geometry.regions import Regions
from bids_spatial.models.prediction.fitting import MAX_REGIONS, fit_folds, fit_model, split
from bids_spatial.models.prediction.reliability import Icc, regional_icc, voxel_icc
from bids_spatial.models.prediction.sample import Sample, summarise
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.scores import Scoreboard
from bids_spatial.models.prediction.visits import Covariates, training_design
from bids_spatial.tasks import Mapper


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(ImageResult):
    """The result of `cross_validate_bspm`. Each subject was predicted by the other folds.

    Attributes
    ----------
    scores : for BSPM and each simpler ``predictor``, its ``rmse``, its ``relative_rmse`` beside
        the group mean's, its ``stpmse`` and the ``coverage`` of its intervals
    subjects : for each one, the ``fold``, the ``rmse``, the shares of voxels ``below`` and
        ``above`` the interval, and the test of change: its lowest ``p_fwe`` and its ``clusters``
    predictions, changes : each subject's `Prediction` and `Change`
    reliability : each region's intraclass correlations between the two sessions, with limits
    """

    scores: pd.DataFrame
    subjects: pd.DataFrame
    predictions: tuple[Prediction, ...]
    changes: tuple[Change, ...]
    reliability: pd.DataFrame
    _values: Mapping[str, np.ndarray]

    def _maps(self) -> Mapping[str, Any]:
        return self._values

    def _summary(self) -> str:
        own = self.scores.set_index("predictor").loc["bspm"]
        error = f"RMSE {own['relative_rmse']:.2f} of the mean's"
        return f"{len(self.subjects)} subjects, {error}, coverage {own['coverage']:.1%}"


@dataclass(frozen=True, eq=False)
class Training:
    """Some subjects' baselines and follow-ups, on the elements that every map covers."""

    sample: Sample
    coding: Design
    layout: Layout
    masker: Masker
    regions: Regions

    @classmethod
    def of(
        cls,
        maps: Maps,
        regions: Regions,
        covariates: Covariates,
        rows: np.ndarray,
        pair: tuple[int, int],
        cross_borders: bool,
    ) -> "Training":
        """Take the ``rows`` of some subjects with their covariates, and a ``pair`` of sessions."""
        keep = maps.complete
        masker, regions = maps.place.subset(keep), regions.subset(keep)
        check_region_count(regions)
        coding, design = training_design(covariates, len(rows))
        columns = None if keep.all() else keep
        layout = Layout.build(masker.domain, regions.labels, cross_borders)
        return cls(
            Sample(maps.values, rows, design, pair, columns), coding, layout, masker, regions
        )

    @cached_property
    def anatomy(self) -> Anatomy:
        """The names for its clusters."""
        return anatomy_of(self.regions, self.masker)

    def fit(self, seed: int, max_sweeps: int) -> BspmModel:
        """Fit the model to all the subjects."""
        # The matrices are too small to gain from threads, and one thread adds in one order.
        with threadpool_limits(1):
            fitted = fit_model(
                self.sample, self.layout, self.coding, seed=seed, max_sweeps=max_sweeps
            )
        return BspmModel(fitted, self.regions, _masker=self.masker, _names=self.regions.names)

    def forecasts(
        self, folds: int, level: float, seed: int, mapper: Mapper = map
    ) -> Iterator[tuple[int, Forecast]]:
        """Yield each subject's row with its forecast by the other folds, one at a time."""
        sample, parts = self.sample, split(len(self.sample), folds, seed)
        settings: dict[str, Any] = {"level": level, "seed": seed, "mapper": mapper}
        with threadpool_limits(1):
            fitted = fit_folds(sample, self.layout, self.coding, parts, **settings)
            for number, fold in enumerate(fitted, 1):
                for row, design in zip(
                    sample.rows[fold.left_out], sample.design[fold.left_out], strict=True
                ):
                    baseline, observed = sample.read(row)
                    predictions = fold.predict(baseline, design)
                    test = fold.detect_change(baseline, observed - predictions["bspm"].mean, design)
                    change = Change(test, self.anatomy, 1 - level, _masker=self.masker)
                    yield row, Forecast(predictions, observed, change, number)

    def reliability(self, level: float) -> tuple[Icc, pd.DataFrame]:
        """Give the intraclass correlation of each element, and a table of the regions'."""
        partition = self.layout.partition
        summary = summarise(self.sample, partition)
        voxels, (consistency, agreement) = voxel_icc(summary, level), regional_icc(summary, level)
        columns = {
            "region": partition.labels,
            "voxels": partition.sizes,
            **consistency._asdict(),
            "agreement": agreement.icc,
            "agreement_lower": agreement.lower,
            "agreement_upper": agreement.upper,
            "median_voxel_icc": pd.Series(voxels.icc).groupby(partition.index).median(),
        }
        return voxels, with_names(pd.DataFrame(columns), self.regions.names)

    def cross_validate(self, folds: int, level: float, seed: int) -> CrossValidation:
        """Keep all the `forecasts`, which the command writes and drops as they come."""
        board, kept = Scoreboard(), {}
        for row, each in self.forecasts(folds, level, seed):
            assert each.observed is not None and each.change
            board.add(each.observed, each.predictions)
            own = Prediction(each.predictions["bspm"], _masker=self.masker)
            kept[row] = each.figures(), own, each.change
        figures, predictions, changes = zip(*(kept[row] for row in self.sample.rows), strict=True)
        icc, table = self.reliability(level)
        maps = {"rmse": board.rmse()["bspm"], "coverage": board.coverage()["bspm"], "icc": icc.icc}
        subjects = pd.DataFrame(figures)
        return CrossValidation(
            board.table(), subjects, predictions, changes, table, maps, _masker=self.masker
        )


def check_region_count(regions: Regions) -> None:
    """Refuse more regions than the sampler can hold."""
    if (count := len(np.unique(regions.labels))) > MAX_REGIONS:
        raise BadDataError(f"BSPM takes at most {MAX_REGIONS} regions, not {count}")
