"""The spatio-temporal model and its tests, written out literally."""

from itertools import pairwise

import numpy as np
from scipy import ndimage, optimize, stats
from scipy.sparse.csgraph import connected_components


def inverse_psi(rho, xi, sessions, voxels):
    """The matrix printed as equation 2 of Derado et al. (2010)."""
    others = (np.ones((voxels, voxels)) - np.eye(voxels)) / max(voxels - 1, 1)
    other_sessions = (np.ones((sessions, sessions)) - np.eye(sessions)) / max(sessions - 1, 1)
    within = np.kron(np.eye(sessions), np.eye(voxels) - rho * others)
    return within - xi * np.kron(other_sessions, np.eye(voxels))


def covariance(rho, xi, phi2, sessions, voxels):
    psi = np.linalg.inv(inverse_psi(rho, xi, sessions, voxels))
    return phi2 * psi @ psi


def draw(generator, subjects, sessions, voxels, rho=0.5, xi=0.2, phi2=1.8):
    """Maps from the model: equation 1 solved for the regional means, then for the rest."""
    noise = generator.normal(scale=np.sqrt(phi2), size=(subjects, sessions, voxels))
    across = inverse_psi(0, xi, sessions, 1)
    means = noise.mean(axis=2, keepdims=True)
    regional = np.linalg.inv(across - rho * np.eye(sessions)) @ means
    return regional + np.linalg.inv(across + rho / (voxels - 1) * np.eye(sessions)) @ (
        noise - means
    )


def dense_loglik(maps, rho, xi, phi2=None, design=None, reml=False):
    """Equation 5 for one group and region, and phi^2, which is profiled out unless given."""
    subjects, sessions, voxels = maps.shape
    design = np.ones((subjects, 1)) if design is None else design
    flat = maps.reshape(subjects, -1)
    residuals = flat - design @ np.linalg.lstsq(design, flat)[0]
    replicates = subjects - reml * np.linalg.matrix_rank(design)
    matrix = inverse_psi(rho, xi, sessions, voxels)
    squares = np.square(residuals @ matrix).sum()
    size = replicates * sessions * voxels
    phi2 = squares / size if phi2 is None else phi2
    determinant = replicates * np.linalg.slogdet(matrix)[1]
    return determinant - size / 2 * np.log(phi2) - squares / (2 * phi2), phi2


def dense_fit(maps, design=None, reml=False, tolerance=1e-7):
    """Rho, xi and phi^2 by a general optimiser, kept where every eigenvalue is positive."""
    _, sessions, voxels = maps.shape
    a = np.array([[1], [-1 / (voxels - 1)]])
    b = np.array([1, -1 / (sessions - 1)]) if sessions > 1 else 0

    def loss(point):
        if (1 - point[0] * a - point[1] * b).min() <= 0:
            return np.inf
        return -dense_loglik(maps, *point, design=design, reml=reml)[0]

    options = {"xatol": tolerance, "fatol": np.inf}
    rho, xi = optimize.minimize(loss, [0.7, 0.1], method="Nelder-Mead", options=options).x
    return rho, xi, dense_loglik(maps, rho, xi, design=design, reml=reml)[1]


def pooled(values, regions):
    """``regions`` are labels, or the (voxels, voxels) weights of a local mean."""
    if regions.ndim == 2:
        return regions @ values
    return np.array([values[regions == region].mean() for region in regions])


def shrunk(variances, regions, df, prior_df, subjects):
    """The sum of (parts, voxels) variances with their ``df``, each pulled towards its local mean.

    What they take of those means stays within the 99.99% confidence limit of the voxel's own.
    """
    weights = prior_df / (np.array(df) + prior_df)
    own, limit = weights @ variances, (subjects - 1) / stats.chi2.ppf(1e-4, subjects - 1)
    return (1 - weights) @ variances + np.minimum(pooled(own, regions), limit * own)


def group_statistic(values, regions, groups, weights, prior_df):
    """Welch's t from shrunk variances; without weights, the root of his between-groups sum."""
    parts = [values[groups == group] for group in np.unique(groups)]
    means = np.array([part.mean(axis=0) for part in parts])
    own = np.array([x.var(axis=0, ddof=1) / len(x) for x in parts])
    sizes = np.array([len(x) for x in parts])
    if weights is not None:
        own *= np.square(weights)[:, None]
        return weights @ means / np.sqrt(shrunk(own, regions, sizes - 1, prior_df, min(sizes)))
    errors = np.array(
        [
            shrunk(v[None], regions, [n - 1], prior_df, min(sizes))
            for v, n in zip(own, sizes, strict=True)
        ]
    )
    centre = np.average(means, axis=0, weights=1 / errors)
    return np.sqrt((np.square(means - centre) / errors).sum(axis=0))


def slope_variances(values, design):
    """The (1, voxels) HC3 variance of the last coefficient, and Bell and McCaffrey's df."""
    estimator = np.linalg.pinv(design)[-1]
    annihilator = np.eye(len(design)) - design @ np.linalg.pinv(design)
    weights = estimator**2 / np.diag(annihilator) ** 2 * (1 - 1 / len(design))
    form = annihilator * weights @ annihilator
    df = np.trace(form) ** 2 / np.trace(form @ form)
    return weights[None] @ np.square(annihilator @ values), df


def slope_statistic(values, regions, design, prior_df):
    variances, df = slope_variances(values, design)
    errors = np.sqrt(shrunk(variances, regions, [df], prior_df, len(values)))
    return np.linalg.pinv(design)[-1] @ values / errors


def unit_noise(values, design, members):
    """Each unit's mean share of the squares that a model leaves."""
    squares = np.square(members @ (values - design @ np.linalg.pinv(design) @ values))
    return (squares / squares.sum(axis=0)).mean(axis=1) / members.sum(axis=1)


def null_residuals(values, null_design, groups=None):
    """Those of weighted least squares, with the variance of the errors."""
    noise = unit_noise(values, null_design, np.eye(len(values)))
    noise /= 1 - np.diag(null_design @ np.linalg.pinv(null_design))
    weighted = null_design.T / np.maximum(noise / noise.mean(), 1)
    if groups is not None:
        own = unit_noise(values, np.eye(groups.max() + 1)[groups], np.eye(len(values)))
        weighted /= [max(own[groups == group].mean() / own.mean(), 1) for group in groups]
    hat = null_design @ np.linalg.solve(weighted @ null_design, weighted)
    return (values - hat @ values) / np.sqrt(1 - np.diag(hat))[:, None]


def skewness(errors, groups, regions):
    """The local skewness of (subjects, voxels) errors, scaled by group, with one winsorised."""
    spread = np.array([np.sqrt(np.square(errors[groups == g]).mean(axis=0)) for g in groups])
    found = []
    for cubes in np.transpose([pooled(row, regions) for row in (errors / spread) ** 3]):
        side = np.sign(cubes.sum())
        *rest, second, _ = sorted(side * cubes)
        found.append(side * max(np.mean([*rest, second, second]), 0))
    return np.array(found)


def corrected_for_skew(t, skewness, terms):
    """``terms`` are the subjects' weights in the estimate, times their standard deviations."""
    against = -np.sign(t) * 2 * skewness * np.sum(terms**3) / np.sum(terms**2) ** 1.5
    return np.where(against > 0, t / np.sqrt(1 + 2 * abs(against * t) / 3), t)


def cluster_masses(statistic, mask, threshold):
    masses = []
    for sign in (1, -1):
        excess = np.zeros(mask.shape)
        excess[mask] = sign * statistic - threshold
        labels, count = ndimage.label(excess > 0)
        masses += [excess[labels == label].sum() for label in range(1, count + 1)]
    return sorted(masses, reverse=True)


def tfce(values, adjacency, sizes, exponents):
    """The integral, with the components labelled afresh at every height that occurs."""
    total = np.zeros(len(values))
    for sign in (1, -1):
        heights = np.unique(np.append(np.maximum(sign * values, 0), 0)).astype(float)
        for low, high in pairwise(heights):
            inside = np.flatnonzero(sign * values >= high)
            labels = connected_components(adjacency[inside][:, inside])[1]
            extents = np.bincount(labels, sizes[inside])[labels]
            total[inside] += sign * extents ** exponents[inside] * (high**3 - low**3) / 3
    return total
