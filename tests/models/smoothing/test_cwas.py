import numpy as np
import pytest

import bids_spatial as bs
from bids_spatial.errors import AnalysisWarning, BadDataError, ConvergenceWarning
from bids_spatial.models.smoothing.fitting import smooth_values
from bids_spatial.models.smoothing.methods.cwas import CwasChain
from tests.oracles import cwas as oracle
from tests.support.mesh import Mesh
from tests.support.phantoms import ball_phantom


@pytest.fixture(scope="module")
def phantom():
    return ball_phantom(0, shape=(12, 12, 6))


def test_defaults_match_the_long_reference_run(shared):
    reference = np.load(shared / "reference" / "cwas_phantom.npz")
    mask = reference["mask"]
    fit = bs.smooth(reference["z"], mask)
    error = (fit.mean - reference["mean"])[mask] / reference["sd"][mask]
    assert np.sqrt(np.mean(error**2)) <= 0.05
    assert np.median(fit.sd[mask] / reference["sd"][mask]) == pytest.approx(1, abs=0.02)
    assert np.abs(fit.weight - reference["weight"])[mask].mean() < 0.02
    assert abs(fit.parameters["lambda2"] - reference["lambda2_mean"]) < reference["lambda2_sd"]
    assert fit.convergence.converged


def test_white_noise_shrinks_as_in_table_4_2():
    z = np.random.default_rng(0).normal(0, 3, (20, 20, 20))
    assert np.mean(bs.smooth(z, np.ones(z.shape)).mean ** 2) / 9 == pytest.approx(0.38, abs=0.02)


@pytest.mark.parametrize(("prior", "weight_sd"), [((2, 2), None), ((1, 3), None), ((2, 2), 0.2)])
def test_agrees_with_the_literal_sampler(phantom, prior, weight_sd):
    mask = phantom.mask
    graph = oracle.neighbour_lists(mask)
    shapes = map(float, prior)
    mean, sd, weight, lambda2 = oracle.sample(
        phantom.z[mask], *graph, 9000, 1000, 0, *shapes, weight_sd or 0.0
    )
    fit = bs.smooth(phantom.z, mask, prior=prior, weight_sd=weight_sd, sweeps=6000)
    assert np.sqrt(np.mean(((fit.mean[mask] - mean) / sd) ** 2)) < 0.06
    assert np.median(fit.sd[mask] / sd) == pytest.approx(1, abs=0.02)
    assert np.abs(fit.weight[mask] - weight).mean() < 0.015
    assert fit.parameters["lambda2"] == pytest.approx(lambda2, rel=0.25)


def test_agrees_with_the_literal_sampler_on_a_mesh():
    mesh = Mesh(200)
    assert mesh.graph().degree.max() > 6 and mesh.graph().colours.max() > 2
    z = 4 * (mesh.coordinates[:, 0] > 2) + np.random.default_rng(0).normal(size=mesh.size)
    graph = np.argsort(-mesh.adjacent, axis=1), mesh.adjacent.sum(axis=1).astype(int)
    mean, sd, weight, lambda2 = oracle.sample(z, *graph, 20_000, 1000, 0, 2.0, 2.0, 0.0)
    fit = smooth_values(z, mesh, sweeps=8000)
    assert np.sqrt(np.mean(((fit.mean - mean) / sd) ** 2)) < 0.05
    assert np.median(fit.sd / sd) == pytest.approx(1, abs=0.02)
    assert np.abs(fit.weight - weight).mean() < 0.015
    assert fit.parameters["lambda2"] == pytest.approx(lambda2, rel=0.15)


def test_the_running_roughness_stays_exact_through_many_stretches():
    graph, rng = Mesh(50).graph(), np.random.default_rng(4)
    chain = CwasChain(rng.standard_normal(graph.size, np.float32), graph, rng)
    chain.advance(20_000)
    field = chain._pairs[np.argsort(graph.sweep_order.elements), 1].astype(float)
    assert chain._roughness == pytest.approx(np.sum(np.diff(field[graph.edges]) ** 2), rel=1e-3)


def test_depends_on_the_seed_alone(phantom):
    fit = bs.smooth(phantom.z, phantom.mask)
    assert np.array_equal(fit.mean, bs.smooth(phantom.z, phantom.mask, threads=2).mean)
    assert not np.array_equal(fit.mean, bs.smooth(phantom.z, phantom.mask, seed=1).mean)


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**60])
def test_units_change_nothing_else(phantom, unit):
    fit, scaled = (bs.smooth(phantom.z * factor, phantom.mask) for factor in (1, unit))
    assert np.allclose(scaled.mean / unit, fit.mean)
    assert np.array_equal(bs.classify(scaled), bs.classify(fit))


@pytest.mark.filterwarnings("ignore::bids_spatial.errors.ConvergenceWarning")
def test_lone_voxels_flat_patches_and_spikes(phantom):
    z, mask = phantom.z.copy(), phantom.mask.copy()
    mask[0, 0, 0], z[0, 0, 0] = True, 2.5
    z[6:, 6:], z[3, 3, 3] = 0, 1e4
    fit = bs.smooth(z, mask, sweeps=1000)
    assert fit.mean[0, 0, 0] == 2.5
    assert np.isfinite(fit.score).all()
    assert fit.sd[mask].min() > 0
    assert np.abs(fit.mean[8:, 8:]).max() < 0.1


def test_missing_and_infinite_values_are_named(phantom):
    z = phantom.z.copy()
    z[5, 5, 3], z[6, 6, 3] = np.nan, np.inf
    with pytest.warns(AnalysisWarning) as caught:
        fit = bs.smooth(z, phantom.mask)
    assert ["NaN" in str(caught[0].message), "clipped" in str(caught[1].message)] == [True, True]
    assert not fit.mask[5, 5, 3]
    assert np.isfinite(fit.mean).all()


def test_too_short_a_run_warns(phantom):
    with pytest.warns(ConvergenceWarning):
        bs.smooth(phantom.z, phantom.mask, burn_in=0, sweeps=16)


@pytest.mark.parametrize(
    ("mask", "message"),
    [(np.zeros((4, 4, 4)), "empty"), (np.ones((4, 4)), "3-D"), (np.ones((4, 4, 5)), "shape")],
)
def test_bad_masks_are_refused(mask, message):
    with pytest.raises(BadDataError, match=message):
        bs.smooth(np.ones((4, 4, 4)), mask)
