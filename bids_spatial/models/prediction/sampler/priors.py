"""The priors of Derado et al. (2013, sections 3.1 and 4), for data in standard units."""

import numpy as np

from bids_spatial.models.prediction.sample import Summary

RHO_GRID = np.concatenate([np.arange(0, 80, 5), np.arange(80, 100)]) / 100
WISHART_DOF = 4  # c1 and c2
WISHART_SCALE = 0.01  # the diagonal of Omega1 and Omega2
WISHART_SCATTER = WISHART_DOF * WISHART_SCALE * np.eye(2)
LAMBDA_SHAPE = 0.1  # a_j
LAMBDA_RATE = np.array([0.005, 0.001])  # b_j
TAU_SHAPE = 1.0  # e0
TAU_RATE = 0.1  # f0

# The paper's w. It only has to make H_j invertible: the prior weighs as much as G subjects, so
# more would pull real correlations out of their credible intervals.
_SHRINKAGE = 0.05
_MIN_VARIANCE = 1e-6  # keeps H_j invertible where a region is constant


def offset_covariance(summary: Summary) -> np.ndarray:
    """H_j, (2, regions, regions): the covariance of regional means, shrunk to its diagonal.

    The means are first freed of the covariates, where that leaves two degrees of freedom.
    """
    matrices = []
    for session in range(2):
        offsets, design = summary.offsets[:, session], summary.design[:, session]
        dof = summary.n_subjects - 1
        if 0 < design.shape[1] <= dof - 2:
            effects, _, rank, _ = np.linalg.lstsq(design, offsets)
            offsets, dof = offsets - design @ effects, dof - rank
        covariance = offsets.T @ offsets / dof
        variance = covariance.diagonal() + _MIN_VARIANCE
        matrices.append((1 - _SHRINKAGE) * covariance)
        np.fill_diagonal(matrices[-1], variance)
    return np.array(matrices)
