"""The part of a chain that concerns the mean maps: beta, phi, lambda, Sigma and rho."""

import numpy as np

from bids_spatial.models.mcmc.lanes.functions import fill_normals, new_state
from bids_spatial.models.mcmc.lanes.loops import padded
from bids_spatial.models.prediction.sample import Summary
from bids_spatial.models.prediction.sampler import draws, kernels, priors, spreads
from bids_spatial.models.prediction.sampler.layout import Layout

_IDENTITY = np.eye(2)
_TOLERANCE = 0.003  # of a voxel mean's standard error; the sampler's own error is 20 times that
_MAX_ITERATIONS, _SWEEPS_PER_ITERATION = 40, 4


class MeanField:
    """Explains each voxel's mean over subjects, less its region's (beta_0).

    Every step integrates beta out, since it and phi can stand in for each other. It is drawn
    again only where Z_g needs it, in `settle`.

    Attributes
    ----------
    level : (regions, 2) the average of alpha over subjects
    spread : (regions, 2) lambda^2
    covariance : (2, 2) Sigma
    """

    def __init__(self, summary: Summary, layout: Layout, rng: np.random.Generator) -> None:
        self._rng, self._layout = rng, layout
        self._state, self._normals = new_state(rng), padded(np.zeros_like(summary.mean, np.float32))
        partition = summary.partition
        self._sizes = 1.0 * partition.sizes
        target = summary.mean - partition.means(summary.mean)[:, partition.index]
        self._target = target = np.ascontiguousarray(target.T[layout.order] / summary.unit)
        self._target_scatter = layout.sums(target[:, :, None] * target[:, None])
        isolated = layout.degree == 0
        self._isolated_count = layout.sums(1.0 * isolated)
        self._isolated_total = layout.sums(target * isolated[:, None])
        self._isolated_scatter = layout.sums(
            target[:, :, None] * (target * isolated[:, None])[:, None]
        )
        self._graph = (layout.bounds, layout.degree, layout.earlier, layout.later)
        self._field, self._spare = np.zeros((2, len(target) + 1, 2))
        # Chains start apart, so that their agreement means something.
        size = target.var() + priors.WISHART_SCALE
        self._field[:-1] = target * ~isolated[:, None] * rng.uniform(0.6, 1)
        self.level = np.zeros((len(self._sizes), 2))
        self.spread = np.full_like(self.level, 0.01 * size * rng.lognormal())
        self.covariance = size * rng.lognormal(1, 0.5) * _IDENTITY
        self.rho = rng.uniform(0.7, 0.99)

    def update(self, noise: np.ndarray) -> None:
        """Draw phi, rho, Sigma and lambda^2, given the (regions, 2, 2) covariance Z_g / n."""
        weight = self._weight(noise)
        fill_normals(self._state, self._normals)
        forms, sums = self._sweep(weight)
        self._draw_dependence(*forms)
        squares, cross = sums[..., :2], sums[..., 2:]
        stretch = self._stretch(weight, squares, cross)
        cross = stretch @ (cross - squares @ stretch.T / 2)
        levels = self._sizes[:, None, None] * self.level[:, :, None] * self.level[:, None]
        scatter = self._target_scatter + levels - cross - cross.mT
        spreads.walk(self._rng, self.spread, noise, self._sizes, (self._sizes, scatter))

    def settle(self, noise: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draw the regional levels, whose (2, regions, regions) precision is ``prior``, then beta.

        Returns the (2, voxels) expectation of what the model leaves of each voxel's mean, in the
        layout's order, and the (regions, 2, 2) sums of products of a draw of it.
        """
        if not self._layout.cross_borders:
            self._rescale_residuals(noise)
        fill_normals(self._state, self._normals)
        return self._move_levels(noise, prior, self._rng.standard_normal((2, self.level.size)))

    def solve(self, noise: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """Move phi and the levels to their conditional mean, and give `settle`'s expectation.

        Without their random numbers, the Gibbs steps are a block Gauss-Seidel iteration.
        """
        self._normals[:] = 0
        weight, misfit = self._weight(noise), np.full(self._target.T.shape, np.inf)
        tolerance = _TOLERANCE**2 * noise.diagonal(axis1=1, axis2=2).mean()
        for _ in range(_MAX_ITERATIONS):
            for _ in range(_SWEEPS_PER_ITERATION):
                self._sweep(weight)
            before, misfit = misfit, self._move_levels(noise, prior, np.zeros(2))[0]
            if np.mean((misfit - before) ** 2) < tolerance:
                break
        return misfit

    def _sweep(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, prior = np.empty((len(weight), 2, 4)), draws.invert_2x2(self.covariance)
        given = (self.rho, prior, weight, self.level, self._normals)
        forms = kernels.sweep_field(self._field, self._target, *self._graph, *given, sums)
        return np.reshape(forms, (2, 2, 2)), sums

    def _weight(self, noise: np.ndarray) -> np.ndarray:
        return draws.invert_2x2(noise + self.spread[:, :, None] * _IDENTITY)

    def _draw_dependence(self, by_degree: np.ndarray, by_edge: np.ndarray) -> None:
        """Draw rho with Sigma integrated out, and then Sigma."""
        rng, dof = self._rng, priors.WISHART_DOF + self._layout.n_connected
        scatter = priors.WISHART_SCATTER + by_degree - priors.RHO_GRID[:, None, None] * by_edge
        log_weights = rng.gumbel(self._layout.log_determinants)
        chosen = (log_weights - dof / 2 * np.log(draws.determinant_2x2(scatter))).argmax()
        self.rho = float(priors.RHO_GRID[chosen])
        self.covariance = draws.one_inverse_wishart_2x2(rng, scatter[chosen], dof)

    def _stretch(self, weight: np.ndarray, squares: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """Propose A phi with A Sigma A', which frees Sigma where the data say little of phi.

        The prior of phi cancels with its Jacobian, so A is proposed from the likelihood and
        accepted on the prior of Sigma. Returns the (2, 2) matrix that was applied.
        """
        if not self._layout.n_connected:
            return _IDENTITY
        products = weight.reshape(-1, 4).T @ squares.reshape(-1, 4)
        precision = products.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
        linear = weight.reshape(-1, 2).T @ cross.mT.reshape(-1, 2)
        white = self._rng.standard_normal(4)
        stretch = draws.gaussian(precision, linear.ravel(), white).reshape(2, 2)
        proposed = stretch @ self.covariance @ stretch.T
        after, before = draws.invert_2x2(np.array([proposed, self.covariance]))
        cost = (priors.WISHART_DOF + 2) * np.log(abs(draws.determinant_2x2(stretch)))
        cost += np.vdot(priors.WISHART_SCATTER, after - before) / 2
        if not cost < self._rng.standard_exponential():
            return _IDENTITY
        self._field, self._spare = np.dot(self._field, stretch.T.copy(), self._spare), self._field
        self.covariance = proposed
        return stretch

    def _rescale_residuals(self, noise: np.ndarray) -> None:
        """Move lambda^2 together with the residuals. Regions must be independent for this."""
        residual, level, count = self._spare, self.level, self._isolated_count
        np.subtract(self._target, self._field[:-1], out=residual[:-1])
        residual[:-1] -= level.repeat(self._layout.partition.sizes, axis=0)
        forms = np.empty((len(level), 2, 4))
        kernels.residual_forms(self._field, residual, *self._graph, self.rho, forms)
        cross = (self._isolated_total - count[:, None] * level / 2)[:, :, None] * level[:, None]
        held = (count, self._isolated_scatter - cross - cross.mT)
        rescaled = (draws.invert_2x2(self.covariance), forms)
        shares = spreads.walk(self._rng, self.spread, noise, self._sizes, held, rescaled)
        kernels.absorb(self._field, residual, *self._graph[:2], shares)

    def _move_levels(
        self, noise: np.ndarray, prior: np.ndarray, white: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Trade each region's level against phi, then draw it, and then beta."""
        layout, field, count = self._layout, self._field[:-1], self._isolated_count[:, None]
        weight, inverse = self._weight(noise), draws.invert_2x2(self.covariance)
        by_degree = by_edge = layout.region_edges @ field
        if layout.cross_borders:
            by_degree = layout.sums(field * layout.degree[:, None])
        linear = (prior @ self.level.T[:, :, None])[..., 0]
        linear -= inverse @ (by_degree - self.rho * by_edge).T
        linear -= np.einsum("gjk,gk->jg", weight, self._isolated_total - count * self.level)
        precision = draws.by_session(prior, weight * count[:, None])
        precision += draws.kronecker(inverse, layout.region_precision(self.rho))
        shift = draws.gaussian(precision, linear.ravel(), white[0]).reshape(2, -1).T.copy()
        total = layout.sums(field) + shift * (self._sizes[:, None] - count)
        precision = draws.by_session(prior, weight * self._sizes[:, None, None])
        linear = -np.einsum("gjk,gk->jg", weight, total)
        self.level = draws.gaussian(precision, linear.ravel(), white[1]).reshape(2, -1).T.copy()
        gain = noise @ weight
        given = (shift, self.level, gain, draws.cholesky_2x2(gain * self.spread[:, None]))
        results = np.empty(field.T.shape), np.empty(noise.shape)
        kernels.draw_mean_errors(
            self._field, self._target, *self._graph[:2], *given, self._normals, *results
        )
        return results
