"""Fit the covariance of each group and region."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bids_spatial.design.observations import check_design
from bids_spatial.errors import require, warn
from bids_spatial.models.spatiotemporal.covariance import (
    Covariance,
    maximise,
    resampled_squares,
    stratum_dimensions,
    sums_of_squares,
)
from bids_spatial.models.spatiotemporal.sample import Sample
from bids_spatial.models.spatiotemporal.variables import subject_means


@dataclass(frozen=True, eq=False)
class Fit:
    """The covariance of each group and region, as a table of ``parameters`` too.

    ``large`` marks the regions that have enough elements for results of their own.
    """

    parameters: pd.DataFrame
    estimator: str
    sample: Sample
    covariance: Covariance
    large: np.ndarray

    def bootstrap(self, n_resamples: int, seed: int) -> pd.DataFrame:
        """Give ``parameters`` with the correlations' sd over refits to resampled subjects."""
        require(n_resamples >= 2, "n_resamples must be at least 2", n_resamples)
        sample, generator = self.sample, np.random.default_rng(seed)
        names = ("spatial_corr", "temporal_corr")
        errors = np.full((len(names), len(sample.study.groups), len(sample.labels)), np.nan)
        for group in range(len(sample.study.groups)):
            subjects, basis = _group_design(sample, group)
            size = len(subjects)
            if size < basis.shape[1] + 2:  # every resample that can be fitted is the sample itself
                continue
            counts = generator.multinomial(size, np.full(size, 1 / size), n_resamples)
            squares, ranks = resampled_squares(sample, subjects, basis, counts.astype(float))
            replicates = size - ranks * (self.estimator == "reml")
            replicates[np.count_nonzero(counts, axis=1) <= ranks] = 0
            dimensions = self.covariance.dimensions[group]
            draws = maximise(squares, dimensions, replicates[:, None]).parameters()
            errors[:, group] = [pd.DataFrame(draws[name]).std().to_numpy() for name in names]
        errors[:, :, ~self.large] = np.nan
        columns = {f"{name}_se": error.ravel() for name, error in zip(names, errors, strict=True)}
        return self.parameters.assign(**columns)


def fit_model(sample: Sample, estimator: str, min_voxels: int) -> Fit:
    """Fit the model of Derado et al. (2010).

    Subjects who have every session give the parameters. Elements that every map covers give those
    and the regional tests.
    """
    require(estimator in ("reml", "ml"), "estimator must be 'reml' or 'ml'", estimator)
    check_design(sample.study)
    squares = np.zeros((len(sample.study.groups), len(sample.labels), 2, 2))
    sizes, ranks = np.zeros((2, len(sample.study.groups), 1), dtype=int)
    for group, name in enumerate(sample.study.groups):
        subjects, basis = _group_design(sample, group)
        sizes[group], ranks[group] = basis.shape
        if sizes[group] > ranks[group]:
            squares[group] = sums_of_squares(sample, subjects, basis)
        else:
            warn(
                f"Group {name!r} has too few subjects with every session ({len(subjects)}), so "
                "its parameters and the published p-values are n/a."
            )
    dimensions = stratum_dimensions(np.maximum(sample.sizes, 1), sample.present.shape[1])
    covariance = maximise(squares, dimensions, sizes - ranks * (estimator == "reml"))
    large = sample.sizes >= max(min_voxels, 1)
    if not large.any():
        warn(
            f"No region has {min_voxels} voxels, so all parameters and regional tests are n/a. "
            "Use larger regions (or, in Python, a smaller min_voxels)."
        )
    estimates = {**covariance.parameters(), "loglik": covariance.loglik}
    parameters = pd.DataFrame(
        {
            "group": [name for name in sample.study.groups for _ in sample.labels],
            "region": np.tile(sample.labels, len(sample.study.groups)),
            **{key: np.where(large, value, np.nan).ravel() for key, value in estimates.items()},
            "voxels": np.tile(sample.sizes, len(sample.study.groups)),
            "subjects": np.repeat(sizes, len(sample.labels)),
        }
    )
    return Fit(parameters, estimator, sample, covariance, large)


def _group_design(sample: Sample, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a group's complete subjects, and an orthonormal basis of their own design."""
    study = sample.study
    subjects = np.flatnonzero(study.known.all(axis=1) & (study.group_of == group))
    if not len(subjects):
        return subjects, np.empty((0, 0))
    used = study.known[subjects]
    codes = (study.codes[name][subjects] for name in study.covariates)
    means = (subject_means(own - own[0, 0], used) for own in codes)
    matrix = np.hstack([np.ones((len(subjects), 1)), *means])
    lengths = np.linalg.norm(matrix, axis=0)
    return subjects, orth(matrix[:, lengths > 0] / lengths[lengths > 0], rcond=1e-7)
