"""A fitted model: its estimates, and its predictions for new subjects."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bids_spatial.design.coding import Design
from bids_spatial.errors import BadDataError
from bids_spatial.geometry.domain import Domain
from bids_spatial.geometry.regions import Partition
from bids_spatial.models.prediction.change import Change, ChangeNull
from bids_spatial.models.prediction.posterior import Posterior, PosteriorMeans
from bids_spatial.models.prediction.predictor import Predictor
from bids_spatial.models.prediction.sample import Reference
from bids_spatial.models.prediction.visits import Covariates, new_regressors


@dataclass(frozen=True, eq=False)
class Prediction:
    """The expected follow-up, and the limits of its interval, each shaped like the baseline."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class PredictiveModel:
    """All that predictions need. It holds no individual's data.

    Attributes
    ----------
    domain : where its maps live; voxels are in the order of ``volume[model.mask]``
    n_subjects : how many it was fitted to
    posterior : the estimates of the published hierarchy
    """

    domain: Domain
    n_subjects: int
    posterior: PosteriorMeans
    _partition: Partition
    _design: Design
    _reference: Reference
    _predictor: Predictor
    _null: ChangeNull | None

    @property
    def mask(self) -> np.ndarray:
        """(x, y, z) bool."""
        return self.domain.unmask(np.ones(self.domain.size, bool))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates that `predict` needs."""
        return tuple(self._design.categories)

    @property
    def calibration_subjects(self) -> int:
        """How many left-out subjects `detect_change` compares with; 0 for a version 1 file."""
        return self._null.subjects if self._null else 0

    @property
    def regions(self) -> np.ndarray:
        """(voxels,) the region labels."""
        return self._partition.labels[self._partition.index]

    @property
    def group_mean(self) -> np.ndarray:
        """(2, voxels) the training subjects' plain means, at baseline and at follow-up."""
        return self._reference.mean

    @property
    def baseline_spread(self) -> float:
        """The root mean square distance of the training baselines from their mean."""
        return float(self._reference.unit[0])

    def predict(
        self,
        baseline: np.ndarray,
        covariates: Covariates = None,
        level: float = 0.95,
        *,
        published: bool = False,
        covered: np.ndarray | None = None,
    ) -> Prediction:
        """Predict from (subjects, voxels) or (voxels,) baselines. See `bids_spatial.BspmModel`."""
        given = np.asarray(baseline)
        voxels = self.domain.size
        if given.ndim not in (1, 2) or given.shape[-1] != voxels:
            raise BadDataError(
                f"baseline must have shape (subjects, {voxels}), but has {given.shape}."
            )
        design = new_regressors(self._design, covariates, len(np.atleast_2d(given)))
        return self._predict(given, design, _as_level(level), published, covered)

    def detect_change(
        self,
        baseline: np.ndarray,
        follow_up: np.ndarray,
        covariates: Covariates = None,
        *,
        covered: np.ndarray | None = None,
    ) -> Change:
        """Test where one subject's (voxels,) follow-up differs from its prediction."""
        maps, shape = (np.asarray(baseline), np.asarray(follow_up)), (self.domain.size,)
        if any(values.shape != shape for values in maps):
            raise BadDataError(
                f"baseline and follow_up must each have shape {shape}, for one subject, but have "
                f"{maps[0].shape} and {maps[1].shape}."
            )
        design = new_regressors(self._design, covariates, 1)
        expected = self._predict(maps[0], design, 0.5, covered=covered).mean
        return self._detect_change(maps[0], maps[1] - expected, design[0], covered)

    def _detect_change(
        self,
        baseline: np.ndarray,
        error: np.ndarray,
        design: np.ndarray,
        covered: np.ndarray | None = None,
    ) -> Change:
        """Test a subject's (voxels,) observed less predicted values."""
        if self._null is None:
            raise BadDataError(
                "This model was saved in format version 1, without a calibration for change. "
                "It still predicts; fit it again to test change."
            )
        sd = self._widened(self._predictor.error, np.isnan(design[1]))
        used = (sd > 0) & (True if covered is None else covered)
        if not np.isfinite(error[used]).all():
            raise BadDataError(
                "The follow-up holds NaN or infinite values. Say which voxels it has with covered=."
            )
        z = np.divide(error, sd, out=np.zeros(len(sd)), where=used)
        deviation = self._deviation(baseline, covered) / self._reference.unit[0]
        return self._null.test(self.domain, z, deviation)

    def _predict(
        self,
        baseline: np.ndarray,
        design: np.ndarray,
        level: float,
        published: bool = False,
        covered: np.ndarray | None = None,
    ) -> Prediction:
        """Predict from covariates that are already a (subjects, 2, columns) design."""
        rows, centred = np.atleast_2d(baseline), design - self._reference.design_mean
        expect = self._expect_as_published if published else self._expect
        unknown = np.isnan(centred[:, 1])
        centred[:, 1] = np.where(unknown, centred[:, 0], centred[:, 1])
        mean, half_width = np.empty(rows.shape), np.empty(rows.shape)
        for subject, row in enumerate(rows):
            mean[subject] = expect(self._deviation(row, covered), centred[subject])
            half_width[subject] = self._half_width(level, published, unknown[subject])
        if covered is not None:
            mean[:, ~covered] = np.nan
        mean, half_width = mean.reshape(baseline.shape), half_width.reshape(baseline.shape)
        return Prediction(mean, mean - half_width, mean + half_width)

    def _deviation(self, baseline: np.ndarray, covered: np.ndarray | None) -> np.ndarray:
        """The baseline less the training mean. A gap takes the average of its region."""
        deviation = baseline - self._reference.mean[0]
        if not np.isfinite(deviation if covered is None else deviation[covered]).all():
            raise BadDataError(
                "A baseline map holds NaN or infinite values. If it lacks part of the mask, "
                "say which voxels it has with covered=."
            )
        if covered is None:
            return deviation
        total, count = self._partition.sums(np.array([np.where(covered, deviation, 0), covered]))
        fill = np.where(count > 0, total / np.maximum(count, 1), total.sum() / count.sum())
        return np.where(covered, deviation, fill[self._partition.index])

    def _expect(self, deviation: np.ndarray, design: np.ndarray) -> np.ndarray:
        reference = self._reference
        expected = self._predictor.expect(
            self.domain,
            self._partition,
            deviation / reference.unit[0],
            design / reference.design_unit,
        )
        return reference.mean[1] + reference.unit[1] * expected

    def _expect_as_published(self, deviation: np.ndarray, design: np.ndarray) -> np.ndarray:
        posterior, index = self.posterior, self._partition.index
        offset = np.einsum("jq,jqg->jg", design, posterior.effects) - posterior.level
        first, second = posterior.mean + offset.take(index, axis=1)
        slope = (posterior.noise[:, 0, 1] / posterior.noise[:, 0, 0])[index]
        return second + slope * (self._reference.mean[0] + deviation - first)

    def _widened(self, spread: np.ndarray, unknown: np.ndarray, factor: float = 1) -> np.ndarray:
        """Put a spread in the data's units, with ``factor`` sd more for ``unknown`` covariates."""
        if unknown.any():
            spread = np.hypot(spread, factor * self._predictor.further_sd(self._partition, unknown))
        return self._reference.unit[1] * spread

    def _half_width(self, level: float, published: bool, unknown: np.ndarray) -> np.ndarray:
        if not published:
            factor = special.stdtrit(self._predictor.dof, 0.5 + level / 2)
            return self._widened(self._predictor.half_width(level), unknown, factor)
        noise = self.posterior.noise
        variance = noise[:, 1, 1] - noise[:, 0, 1] ** 2 / noise[:, 0, 0]
        return (special.ndtri(0.5 + level / 2) * np.sqrt(variance))[self._partition.index]


@dataclass(frozen=True, eq=False)
class BspmModel(PredictiveModel):
    """What `fit_bspm` returns: a `PredictiveModel` with the whole sampled ``posterior``."""

    posterior: Posterior

    @property
    def parameters(self) -> pd.DataFrame:
        """For each region, Z_g and the slope of its follow-up offset on its baseline offset."""
        noise, unit = self.posterior.noise, self._reference.unit
        slope = self._predictor.regional[:, 0] + self._partition.means(self._predictor.slope)
        slope += self._predictor.neighbours[:, 1].sum()
        return pd.DataFrame(
            {
                "region": self._partition.labels,
                "voxels": self._partition.sizes,
                "baseline_variance": noise[:, 0, 0],
                "follow_up_variance": noise[:, 1, 1],
                "covariance": noise[:, 0, 1],
                "temporal_corr": noise[:, 0, 1] / np.sqrt(noise[:, 0, 0] * noise[:, 1, 1]),
                "persistence": slope * unit[1] / unit[0],
            }
        )

    @property
    def effects(self) -> pd.DataFrame:
        """The covariates' effects (the paper's gamma), by session (0, 1) and region."""
        index = pd.MultiIndex.from_product(
            [[0, 1], self._design.columns, self._partition.labels],
            names=["session", "covariate", "region"],
        )
        values = {"effect": self.posterior.effects.ravel(), "sd": self.posterior.effects_sd.ravel()}
        return pd.DataFrame(values, index).reset_index()

    def correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Give the correlations in Gamma_j, by session (0, 1) and pair of regions.

        The estimate and its credible limits treat the posterior of Fisher's z as normal.
        """
        z, labels = self.posterior.fisher_z, self._partition.labels
        half_width = special.ndtri(0.5 + _as_level(level) / 2) * self.posterior.fisher_z_sd
        first, second = np.triu_indices(len(labels), 1)
        return pd.DataFrame(
            {
                "session": np.repeat([0, 1], len(first)),
                "region_a": np.tile(labels[first], 2),
                "region_b": np.tile(labels[second], 2),
                "correlation": np.tanh(z).ravel(),
                "lower": np.tanh(z - half_width).ravel(),
                "upper": np.tanh(z + half_width).ravel(),
            }
        )


def _as_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
    return level
