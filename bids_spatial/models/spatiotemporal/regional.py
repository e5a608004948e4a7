"""Tests of regional means, with degrees of freedom that count subjects."""

import numpy as np

from bids_spatial.models.spatiotemporal.design import ContrastDesign, indicators

# At this excess of the true variance over that of least squares, 5% errors become 6%.
_TOLERATED_EXCESS = 1.1


def wald(differences: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Give t for one difference, or the root of F for several; NaN without a usable variance.

    ``differences`` is (q, columns), and ``covariances`` (columns, q, q).
    """
    count = len(differences)
    if count == 1:
        variances = covariances[:, 0, 0]
        return differences[0] / np.sqrt(np.where(variances > 0, variances, np.nan))
    return np.sqrt(np.einsum("ic,cij,jc->c", differences, invert(covariances), differences) / count)


def invert(covariances: np.ndarray) -> np.ndarray:
    """Invert (columns, q, q) matrices, giving NaN for those that have no inverse."""
    usable = np.isfinite(covariances).all(axis=(1, 2))
    values = np.linalg.eigvalsh(covariances[usable])
    usable[usable] = values[:, 0] > 1e-13 * values[:, -1]
    inverses = np.full(covariances.shape, np.nan)
    inverses[usable] = np.linalg.inv(covariances[usable])
    return inverses


def needs_sandwich(design: ContrastDesign, noise: np.ndarray) -> bool:
    """Whether one common variance would mislead.

    It does between groups, with blocks, and where the subjects who weigh most in the estimate are
    noisier than the rest. Their (n,) ``noise`` is their share of the residuals of all voxels.
    """
    if design.welch or design.clustered:
        return True
    influence = np.square(design.influence[:, design.informative])
    variances = design.residual_df * noise[design.informative]
    variances /= 1 - design.leverage[design.informative]
    return bool((influence @ variances > _TOLERATED_EXCESS * influence.sum(axis=1)).any())


def least_squares_test(design: ContrastDesign, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give t or the root of F, and the df, for (n, regions) means with one common variance."""
    contrasts = design.differences @ design.estimators
    variances = np.square(design.residuals(means)).sum(axis=0) / design.residual_df
    statistic = wald(contrasts @ means, variances[:, None, None] * (contrasts @ contrasts.T))
    return statistic, np.full(len(statistic), float(design.residual_df))


def sandwich_test(design: ContrastDesign, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do the same with a variance for each subject or block.

    Johansen's (1980) approximation gives the df. Without covariates it is Welch's t test for two
    groups, and Welch's analysis of variance for more. In one cell it is Hotelling's test.
    """
    contrasts = design.differences @ design.estimators
    count = len(contrasts)
    cells = indicators(design.cells).T * design.test_weights
    cells *= len(design.differences) / len(design.estimators) if design.centred else 1
    residuals = design.residuals(means)
    terms = np.array([design.by_unit(row[:, None] * residuals) for row in contrasts])
    parts = np.einsum("kn,inr,jnr->rkij", cells, terms, terms)
    covariances = parts.sum(axis=1)
    sizes = cells @ design.by_unit(np.square(contrasts).T)
    each = np.array([[design.degrees_of_freedom(row, own) for row in contrasts] for own in cells])
    cell_df = np.array(
        [1 / np.average(1 / df, weights=w + 1e-300) for df, w in zip(each, sizes, strict=True)]
    )
    if len(cells) == 1:
        df = max(cell_df[0] - count + 1, 1)
        statistic = wald(contrasts @ means, covariances) * np.sqrt(df / cell_df[0])
        return statistic, np.full(len(statistic), df)
    shares = invert(covariances)[:, None] @ parts
    spread = np.einsum("rkij,rkji->rk", shares, shares) + np.einsum("rkii->rk", shares) ** 2
    uncertainty = spread @ (1 / cell_df) / 2
    correction = 1 + 2 * uncertainty * (count - 1) / (count * (count + 2))
    statistic = wald(contrasts @ means, covariances) / np.sqrt(correction)
    return statistic, count * (count + 2) / (3 * uncertainty)
