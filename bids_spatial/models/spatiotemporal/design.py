"""The linear model of one test, and the weights that its sandwich variances need."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

TOLERANCE = 1e-7
"""A relative size below which a column or a residual is rounding."""
_LEAST_KEPT = 1e-6  # of a variance, by a fit; less would blow up the rounding of float32


@dataclass(frozen=True, eq=False)
class ContrastDesign:
    """A linear model of weighted sums of sessions, and what is asked of it.

    A row is one such sum of one subject. Units are independent, and are resampled whole: a unit is
    a subject with all their rows, or a block of related subjects.

    Attributes
    ----------
    sessions : (rows, sessions) weights
    subjects, units : (rows,) indices; units count from 0
    basis : (rows, rank) orthonormal basis of the design matrix
    estimators : (1, rows) weights that give the effect; or (levels, rows) weights that give the
        adjusted means, in an omnibus test of any difference among three or more levels
    cells : (units,) index of the group or level, each of which has a variance of its own
    welch : whether regional tests must keep those variances apart
    centred : whether the levels' estimates are deviations from their mean, and so are dependent
    reported : (levels, levels) from the estimators to the levels whose range is the effect, where
        those are not the same
    """

    sessions: np.ndarray
    subjects: np.ndarray
    units: np.ndarray
    basis: np.ndarray
    estimators: np.ndarray
    cells: np.ndarray
    welch: bool
    centred: bool
    reported: np.ndarray | None = None

    @property
    def omnibus(self) -> bool:
        """Whether the test is of several differences at once, and so has no sign."""
        return len(self.estimators) > 1

    @property
    def clustered(self) -> bool:
        """Whether some unit has several rows. If none has, unit i is row i."""
        return len(self.cells) < len(self.units)

    @property
    def residual_df(self) -> int:
        """Rows less columns."""
        return self.basis.shape[0] - self.basis.shape[1]

    @cached_property
    def differences(self) -> np.ndarray:
        """(count, estimators) the independent quantities that the null sets to 0."""
        if not self.omnibus:
            return np.ones((1, 1))
        gaps = np.diff(np.eye(len(self.estimators)), axis=0)
        left, sizes, _ = np.linalg.svd(gaps @ self.estimators, full_matrices=False)
        return left[:, sizes > TOLERANCE * sizes[0]].T @ gaps

    @cached_property
    def tested(self) -> np.ndarray:
        """(rows, count) orthonormal basis of what the null model lacks."""
        return np.linalg.qr((self.differences @ self.estimators).T)[0]

    @cached_property
    def influence(self) -> np.ndarray:
        """(estimators, rows) weights in the effect, or in each level against the others."""
        return self.estimators - self.estimators.mean(axis=0) * self.omnibus

    @cached_property
    def _membership(self) -> sparse.csr_array:
        rows = np.arange(len(self.units))
        return sparse.csr_array((np.ones(len(rows), np.float32), (self.units, rows)))

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Add up (rows, ...) values within units."""
        return self._membership @ values if self.clustered else values

    @cached_property
    def unit_influence(self) -> np.ndarray:
        """(estimators, units) summed squares of the weights."""
        return self.by_unit(np.square(self.estimators).T).T

    def _leverage(self, basis: np.ndarray) -> np.ndarray:
        """(units,) the share that fitting takes of the variance of each term in the estimate."""
        if not self.clustered:
            return np.square(basis).sum(axis=1)
        taken = sum(np.square(self.by_unit(row[:, None] * basis)) for row in self.estimators)
        own = self.unit_influence.sum(axis=0)
        return np.sum(taken, axis=1) / np.maximum(own, TOLERANCE**2 * own.max())

    @cached_property
    def leverage(self) -> np.ndarray:
        """(units,) for single rows, the diagonal of the hat matrix."""
        return self._leverage(self.basis)

    @cached_property
    def informative(self) -> np.ndarray:
        """(units,) bool, false for a unit that the model fits exactly."""
        return self.leverage < 1 - TOLERANCE

    @property
    def testable(self) -> bool:
        """Whether most of each estimate comes from units that leave a residual.

        A block that leaves none counts as if its members were copies of each other.
        """
        members = np.bincount(self.units[np.unique(self.subjects, return_index=True)[1]])
        own = self.unit_influence
        return bool((own @ self.informative >= own @ (members * ~self.informative)).all())

    @cached_property
    def unbiased_weights(self) -> np.ndarray:
        """(units,) HC2 factors, which turn the squared terms of residuals into variances."""
        own = self.unit_influence.sum(axis=0)
        weights = self.informative / np.maximum(1 - self.leverage, TOLERANCE)
        scale = len(self.estimators) / len(self.differences) if self.centred else 1
        return scale * weights * own.sum() / own[self.informative].sum()

    @cached_property
    def test_weights(self) -> np.ndarray:
        """(units,) the same for a test: Welch's for the cells, and HC3 for further leverage."""
        within_cell = 1 - 1 / np.bincount(self.cells)[self.cells]
        return self.unbiased_weights * within_cell / np.maximum(1 - self.leverage, TOLERANCE)

    def parts(self, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Split a variance by cell, or by level: (rows,) loadings and (units,) weights of each."""
        if self.omnibus:
            return [(row, weights) for row in self.estimators]
        return [(self.estimators[0], weights * cell) for cell in indicators(self.cells).T]

    def variances(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give the (parts, columns) variances of the estimates, from (rows, columns) residuals."""
        parts = self.parts(weights)
        if not self.clustered:
            return np.array([own * row**2 for row, own in parts]) @ np.square(residuals)
        return np.array([own @ self.by_unit(row[:, None] * residuals) ** 2 for row, own in parts])

    def degrees_of_freedom(self, loadings: np.ndarray, weights: np.ndarray) -> float:
        """Give the Satterthwaite df of one part, as in Bell and McCaffrey (2002)."""
        loadings = loadings / np.abs(loadings).max()
        own = weights * self.by_unit(np.square(loadings))
        fitted = np.sqrt(weights)[:, None] * self.by_unit(loadings[:, None] * self.basis)
        taken = np.square(fitted).sum(axis=1)
        spread = own @ (own - 2 * taken) + np.square(fitted.T @ fitted).sum()
        return float(max((own - taken).sum() ** 2 / max(spread, np.finfo(float).tiny), 1))

    def variance_df(self) -> float:
        """Give the degrees of freedom of a column's own variance in a test."""
        loadings = self.estimators[0]
        if self.omnibus and not self.clustered:
            loadings = np.linalg.norm(self.estimators, axis=0)
        return self.degrees_of_freedom(loadings, self.test_weights)

    @cached_property
    def nuisance(self) -> np.ndarray:
        """(rows, rank - count) orthonormal basis of the null model."""
        return self.basis @ null_space(self.tested.T @ self.basis)

    def null_fit(
        self, null_noise: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fit the null model with weights, so that noisy units do not leak into the others.

        Noisier units weigh less, and those of a noisier cell less again. Whatever the fit takes of
        a small, noisy group's mean is missing from its flips, which then fall short of the data.

        Parameters
        ----------
        null_noise : (units,) mean squares of the null model's unweighted residuals, in any unit
        noise : (units,) the same for the full model, which no true effect inflates

        Returns
        -------
        left, right : the fit to (rows, columns) values is ``left @ (right @ values)``
        rescaling : (rows,) factors that give its residuals the variance of the errors
        """
        of_unit = null_noise / np.maximum(1 - self._leverage(self.nuisance), _LEAST_KEPT)
        of_cell = (np.bincount(self.cells, noise) / np.bincount(self.cells))[self.cells]
        excess = np.fmax(of_unit / of_unit.mean(), 1) * np.fmax(of_cell / noise.mean(), 1)
        spread = np.sqrt(excess)[self.units, None]
        basis = np.linalg.qr(self.nuisance / spread)[0]
        kept = np.maximum(1 - self._leverage(basis), _LEAST_KEPT)
        return basis * spread, (basis / spread).T, kept[self.units] ** -0.5

    def whitened(self) -> "ContrastDesign":
        """Ask the same question with centred levels that are equally precise, and equally related.

        The omnibus statistic needs that. Contrasts in different units would swamp each other, and
        correlated ones would hide what they show together.
        """
        left, sizes, right = np.linalg.svd(self.estimators, full_matrices=False)
        rank = len(self.differences)
        left, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
        return replace(self, estimators=left @ right, reported=left * sizes @ left.T)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Take the fitted model out of (rows, columns) values."""
        return values - self.basis @ (self.basis.T @ values)

    def restricted(self, rows: np.ndarray) -> "ContrastDesign | None":
        """Ask the same question of the (rows,) bool ``rows``, or give None if they cannot tell."""
        left, sizes, right = np.linalg.svd(self.basis[rows], full_matrices=False)
        rank = np.count_nonzero(sizes > TOLERANCE)
        left, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
        wanted = self.estimators @ self.basis
        if np.abs(wanted - wanted @ right.T @ right).max() > 1e-6 * np.abs(wanted).max():
            return None
        units, cells = number_units(self.units[rows]), np.zeros(len(self.units), int)
        cells[units] = self.cells[self.units[rows]]
        design = replace(
            self,
            sessions=self.sessions[rows],
            subjects=self.subjects[rows],
            units=units,
            basis=left,
            estimators=wanted @ right.T / sizes @ left.T,
            cells=cells[: units.max() + 1],
        )
        return design if design.testable else None


def indicators(codes: np.ndarray) -> np.ndarray:
    """Give one (n, distinct codes) column for each code."""
    return (codes[:, None] == np.unique(codes)).astype(float)


def number_units(labels: np.ndarray) -> np.ndarray:
    """Count (rows,) labels from 0, in the order in which they first occur."""
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]
