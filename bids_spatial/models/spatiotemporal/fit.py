"""Fit the covariance of each group and region."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import orth

from bids_spatial.errors import BadDataError, require, warn
from bids_spatial.models.spatiotemporal.covariance import (
    Covariance,
    maximise,
    resampled_squares,
    stratum_dimensions,
    sums_of_squares,
)
from bids_spatial.models.spatiotemporal.covariates import (
    Term,
    encode,
    join_terms,
    subject_means,
    varies_within,
)
from bids_spatial.models.spatiotemporal.design import indicators
from bids_spatial.models.spatiotemporal.sample import Sample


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
        errors = np.full((len(names), len(sample.groups), len(sample.labels)), np.nan)
        for group in range(len(sample.groups)):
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
    _check_design(sample)
    squares = np.zeros((len(sample.groups), len(sample.labels), 2, 2))
    sizes, ranks = np.zeros((2, len(sample.groups), 1), dtype=int)
    for group, name in enumerate(sample.groups):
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
            "group": [name for name in sample.groups for _ in sample.labels],
            "region": np.tile(sample.labels, len(sample.groups)),
            **{key: np.where(large, value, np.nan).ravel() for key, value in estimates.items()},
            "voxels": np.tile(sample.sizes, len(sample.groups)),
            "subjects": np.repeat(sizes, len(sample.labels)),
        }
    )
    return Fit(parameters, estimator, sample, covariance, large)


def _check_design(sample: Sample) -> None:
    """Refuse a design that no test could use."""
    usable = sample.known
    if (unknown := np.flatnonzero((sample.present & ~usable).any(axis=1))).size:
        warn(
            f"The subjects in rows {unknown.tolist()} lack a group or a covariate, and are left "
            "out wherever it is needed."
        )
    subjects = np.flatnonzero(usable.any(axis=1))
    if len(subjects) < 2:
        raise BadDataError(f"Too few subjects: {len(subjects)}, where at least 2 are required.")
    sizes = np.bincount(sample.group_of[subjects], minlength=len(sample.groups))
    if sizes.min() < 2:
        raise BadDataError(
            f"Too few subjects in group {sample.groups[sizes.argmin()]!r}: {sizes.min()}, where "
            "at least 2 are required. Leave the group out, or merge it with another."
        )
    terms, used = [], usable[subjects]
    for name, values in sample.covariates.items():
        if not varies_within(values[subjects], used):
            columns = subject_means(encode(values[subjects], used), used)
            if not columns.any():
                raise BadDataError(
                    f"Covariate {name!r} has the same value for all {len(subjects)} subjects. "
                    "Leave it out."
                )
            terms.append(Term(name, "constant", columns))
    join_terms(indicators(sample.group_of[subjects]), terms)


def _group_design(sample: Sample, group: int) -> tuple[np.ndarray, np.ndarray]:
    """Give a group's complete subjects, and an orthonormal basis of their own design."""
    subjects = np.flatnonzero(sample.known.all(axis=1) & (sample.group_of == group))
    if not len(subjects):
        return subjects, np.empty((0, 0))
    used = sample.known[subjects]
    means = (subject_means(encode(v[subjects], used), used) for v in sample.covariates.values())
    matrix = np.hstack([np.ones((len(subjects), 1)), *means])
    lengths = np.linalg.norm(matrix, axis=0)
    return subjects, orth(matrix[:, lengths > 0] / lengths[lengths > 0], rcond=1e-7)
