"""Each sampler beside its oracle, on a small lattice. Tests run this briefly, benchmarks longer."""

from typing import NamedTuple

import numpy as np

import bids_spatial as bs
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.smoothing.fitting import smooth_values
from bids_spatial.models.smoothing.problem import MAD_TO_SD, Problem
from bids_spatial.smoothers import SMOOTHERS
from tests.oracles import gaussian_smoothers as exact
from tests.oracles import product_edges
from tests.oracles import smoothers as literal
from tests.oracles.cwas import neighbour_lists
from tests.support.mesh import Mesh

LITERAL = {
    "laplace": ("laplace", {}),
    "laplace, Huber": ("laplace", {"potential": "huber", "strength": 0.4, "width": 0.7}),
    "laplace, Geman": ("laplace", {"potential": "geman", "strength": 2.0}),
    "laplace, atomic": ("laplace", {"null_share": 0.3, "strength": 0.4}),
    "bn": ("bn", {}),
    "mcar": ("mcar", {}),
    "samcar1": ("samcar1", {}),
    "samcar2": ("samcar2", {}),
}


class Agreement(NamedTuple):
    """RMS error of the mean in the oracle's sd, median ratio of sd, and one more quantity."""

    error: float
    sd_ratio: float
    ours: np.ndarray | float = 0.0
    theirs: np.ndarray | float = 0.0


def noise_scale(values, domain):
    return Problem("", values, domain, domain.graph()).noise_scale


def small_problem(method, mask, maps=2, step=3.0, slope=0.7):
    """A step on a slope, in units that make the priors those of the thesis."""
    rng = np.random.default_rng(4)
    truth = step * (np.indices(mask.shape)[0] > 1) + slope * np.indices(mask.shape)[1]
    z = truth + rng.standard_normal((maps, *mask.shape))
    takes = SMOOTHERS[method].takes
    z = z[0] if takes == "map" else z
    measured = z[1] if takes == "resolutions" else z
    z = z / noise_scale(measured[..., mask], Volume.from_mask(mask))
    if takes == "resolutions":
        z[0] /= MAD_TO_SD * np.median(np.abs(z[0][mask]))
    return z


def compare(fit, mean, sd, *extras):
    ours = fit.mean.ravel(), fit.sd.ravel()
    error = np.sqrt(np.mean(((ours[0] - mean.ravel()) / sd.ravel()) ** 2))
    return Agreement(error, np.median(ours[1] / sd.ravel()), *extras)


def awkward_mask():
    """Two components of unequal size, one with a tail."""
    mask = np.ones((5, 4, 2), bool)
    mask[3], mask[0, 1:, 1], mask[0, 1, 0] = False, False, False
    return mask


def at_fixed_variances(method, sweeps):
    mask = awkward_mask()
    z = small_problem(method, mask, maps=2 if method == "svc" else 3) * 3 + 1
    field = np.array([[4, 2, -1], [2, 6, 0.5], [-1, 0.5, 3]]) if method == "mcar" else 0.5
    fit = bs.smooth(z, mask, method, noise_variance=7, field_variance=field, sweeps=sweeps)
    return compare(fit._estimate, *exact.at_fixed_variances(method, z[..., mask], mask, 7, field))


def at_free_variances(method, sweeps):
    mask = awkward_mask()
    z = small_problem(method, mask)
    fit = bs.smooth(z, mask, method, sweeps=sweeps)
    mean, sd, logs = exact.by_quadrature(method, z[..., mask], mask)
    ours = [np.log(fit.traces[name]).mean() for name in ("noise_variance", "field_variance")]
    return compare(fit._estimate, mean, sd, np.array(ours), logs)


def with_literal_sampler(case, sweeps, oracle_sweeps, on_mesh=False):
    method, settings = LITERAL[case]
    if on_mesh:
        domain = Mesh(18)
        layout, (x, y, _) = domain.adjacent, domain.coordinates.T
        z = 3 * (x > 2) + 0.7 * y + np.random.default_rng(4).standard_normal((2, 18))
        z = z[0] if SMOOTHERS[method].takes == "map" else z
        z /= noise_scale(z, domain)
    else:
        layout = np.ones((3, 3, 2), bool)
        domain, z = Volume.from_mask(layout), small_problem(method, layout)[..., layout]
    fit = smooth_values(z, domain, method, sweeps=sweeps, **settings)
    extras = {"raw": smooth_values(z, domain, "car").mean} if method == "bn" else settings
    mean, sd, theirs = getattr(literal, method.capitalize())(z, layout, **extras).run(oracle_sweeps)
    return compare(fit, mean, sd, _extra(fit, "null_share" in settings), theirs)


def with_compiled_sampler(method, sweeps, oracle_sweeps):
    mask = np.ones((8, 5, 5), bool)
    z = small_problem(method, mask, step=10.0, slope=0)
    fit = bs.smooth(z, mask, method, sweeps=sweeps)
    values = np.atleast_2d(z[..., mask]).T.copy()
    draws, noises = product_edges.sample(values, *neighbour_lists(mask), oracle_sweeps, 0.1)
    draws, noises = draws[oracle_sweeps // 8 :], noises[oracle_sweeps // 8 :]
    return compare(
        fit._estimate, draws.mean(axis=0).T, draws.std(axis=0).T, _extra(fit), noises.mean()
    )


def _extra(fit, atomic=False):
    if fit.method == "laplace":
        return fit.probability if atomic else fit.sd
    if fit.method == "mcar":
        return fit.parameters["correlation"]
    if fit.method == "samcar2":
        return fit.maps["correlation"]
    return np.log(fit.traces["noise_variance"]).mean()
