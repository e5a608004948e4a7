"""Fit BSPM to all subjects, and to the folds of a cross-validation."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from bids_spatial.design.coding import Design
from bids_spatial.models.prediction.change import Change
from bids_spatial.models.prediction.comparators import Comparator, fit_comparators
from bids_spatial.models.prediction.model import BspmModel, Prediction, PredictiveModel
from bids_spatial.models.prediction.posterior import (
    PosteriorMeans,
    sample_posterior,
    solve_posterior,
)
from bids_spatial.models.prediction.predictor import calibrate
from bids_spatial.models.prediction.sample import (
    MIN_SUBJECTS,
    Reference,
    Sample,
    Summary,
    summarise,
)
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.tasks import Mapper

# Each sweep factorises matrices of twice this size.
MAX_REGIONS = 1200
_Model = TypeVar("_Model", bound=PredictiveModel)


def fit_model(
    sample: Sample, layout: Layout, coding: Design, *, seed: int, max_sweeps: int
) -> BspmModel:
    """Sample the posterior, and calibrate the predictor."""
    summary = summarise(sample, layout.partition)
    posterior = sample_posterior(summary, layout, seed=seed, max_sweeps=max_sweeps)
    return _assemble(BspmModel, layout, coding, sample, summary, posterior)


@dataclass(frozen=True, eq=False)
class Fold:
    """A model and its comparators, with the positions in the sample of those ``left_out``."""

    model: PredictiveModel
    comparators: Mapping[str, Comparator]
    left_out: np.ndarray
    level: float

    def predict(self, baseline: np.ndarray, design: np.ndarray) -> dict[str, Prediction]:
        """Give every predictor's result for a (voxels,) baseline and (2, columns) covariates."""
        return {
            "bspm": self.model._predict(baseline, design[None], self.level),
            "bspm_published": self.model._predict(baseline, design[None], self.level, True),
            **{name: x.predict(baseline, design) for name, x in self.comparators.items()},
        }

    def detect_change(self, baseline: np.ndarray, error: np.ndarray, design: np.ndarray) -> Change:
        """Test a left-out subject's (voxels,) observed less predicted values."""
        return self.model._detect_change(baseline, error, design)


def split(subjects: int, folds: int, seed: int) -> list[np.ndarray]:
    """Share subjects out at random, among more ``folds`` if each fit would have too few."""
    needed = math.ceil(subjects / max(subjects - MIN_SUBJECTS, 1))
    order = np.random.default_rng(seed).permutation(subjects)
    return [np.sort(part) for part in np.array_split(order, min(max(folds, needed), subjects))]


def fit_folds(
    sample: Sample,
    layout: Layout,
    coding: Design,
    left_out: list[np.ndarray],
    *,
    level: float = 0.95,
    seed: int = 0,
    mapper: Mapper = map,
) -> Iterator[Fold]:
    """Fit a model without each set of subjects in turn, by `solve_posterior`.

    Only summaries go through ``mapper``; the maps stay where they are.
    """
    samples = [sample.subset(np.delete(np.arange(len(sample)), part)) for part in left_out]
    summaries = [summarise(training, layout.partition) for training in samples]
    posteriors = mapper(partial(solve_posterior, layout=layout, seed=seed), summaries)
    for posterior, part, training, summary in zip(
        posteriors, left_out, samples, summaries, strict=True
    ):
        model = _assemble(PredictiveModel, layout, coding, training, summary, posterior)
        yield Fold(model, fit_comparators(training, summary, posterior, level), part, level)


def _assemble(
    kind: type[_Model],
    layout: Layout,
    coding: Design,
    sample: Sample,
    summary: Summary,
    posterior: PosteriorMeans,
) -> _Model:
    """Calibrate the predictor, and keep only what belongs to no individual."""
    reference = Reference(summary.mean, summary.unit, summary.design_mean, summary.design_unit)
    fitted = calibrate(sample, summary, layout.domain)
    return kind(layout.domain, len(sample), posterior, layout.partition, coding, reference, *fitted)
