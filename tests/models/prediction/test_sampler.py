"""The hierarchy's posterior, against the literal sampler, dense algebra and known truth."""

import numpy as np
import pytest

from benchmarks.bspm_common import TABLE_1
from bids_spatial import fit_bspm
from bids_spatial.errors import ConvergenceWarning
from bids_spatial.geometry.regions import Partition
from bids_spatial.geometry.volume import Volume
from bids_spatial.models.prediction.posterior import solve_posterior
from bids_spatial.models.prediction.sample import Sample, summarise
from bids_spatial.models.prediction.sampler import draws, kernels, spreads
from bids_spatial.models.prediction.sampler.layout import Layout
from bids_spatial.models.prediction.sampler.priors import RHO_GRID
from tests.oracles import prediction as oracle
from tests.support.paired_studies import compact_regions, from_bspm


@pytest.mark.parametrize(("subjects", "cross_borders"), [(12, False), (6, True)])
def test_agrees_with_the_literal_sampler(subjects, cross_borders):
    problem = oracle.tiny_problem(subjects)
    literal, blocked = oracle.compare_with_chain(*problem, cross_borders, sweeps=1600)
    for name, (mean, sd, error) in literal.items():
        other_mean, other_sd, other_error = blocked[name]
        assert (np.abs(other_mean - mean) < 4.5 * np.hypot(error, other_error)).all(), name
        if name in ("Z", "gamma", "Gamma", "level"):
            np.testing.assert_allclose(other_sd, sd, rtol=0.2, err_msg=name)


# Sigma and lambda trade off and mix slowly, which the estimates below do not feel.
@pytest.mark.filterwarnings("ignore:BSPM did not converge in [0-9,]+ sweeps. Sigma has R-hat")
def test_recovers_table_1_of_the_paper():
    mask, regions = compact_regions((22, 22, 22), 5)
    study = from_bspm(mask, regions, TABLE_1)
    fit = fit_bspm(study.maps, mask, regions, study.covariates, voxel_size=3).posterior
    np.testing.assert_allclose(fit.noise, TABLE_1, rtol=0.1)
    assert fit.rho == pytest.approx(0.9, abs=0.06)
    means = Partition.of(regions).means(study.maps).reshape(15, -1)
    slopes = np.linalg.lstsq(np.c_[study.covariates, np.ones(15)], means)[0][:2]
    assert np.abs((fit.effects - slopes.reshape(2, 2, 5).swapaxes(0, 1)) / fit.effects_sd).max() < 1
    assert np.corrcoef(fit.effects.ravel(), study.effects.ravel())[0, 1] > 0.8
    assert max(fit.convergence["Rhat"][name] for name in ("Z", "rho", "gamma")) < 1.05


@pytest.mark.parametrize(("cross_borders", "tolerance"), [(False, 1e-8), (True, 0.02)])
def test_log_determinants_match_dense_ones(cross_borders, tolerance):
    mask, regions = compact_regions((10, 10, 9), 5)
    mask[0, 0, 0], regions = True, np.append(1, regions)  # a voxel without a neighbour
    dense = oracle.dense_log_determinants(
        oracle.adjacency(mask, None if cross_borders else regions)
    )
    found = Layout.build(Volume.from_mask(mask), regions, cross_borders).log_determinants
    np.testing.assert_allclose(RHO_GRID, oracle.RHOS)
    np.testing.assert_allclose(found, dense, rtol=tolerance, atol=1e-9)


def test_rescaling_the_residuals_costs_what_the_dense_prior_says():
    rng = np.random.default_rng(0)
    mask, regions = compact_regions((5, 5, 4), 1)
    layout, weights = (
        Layout.build(Volume.from_mask(mask), regions),
        oracle.adjacency(mask).toarray(),
    )
    field, residual = np.pad(rng.standard_normal((2, len(regions), 2)), ((0, 0), (0, 1), (0, 0)))
    prior, share = np.array([[2, 0.5], [0.5, 1]]), np.array([[0.3, 0], [-0.2, 0.1]])
    precision = np.pad(np.diag(weights.sum(1)) - 0.8 * weights, (0, 1))

    def energy():
        return np.trace(prior @ field.T @ precision @ field) / 2

    common = (field, residual, layout.bounds, layout.degree)
    before, forms = energy(), np.empty((1, 2, 4))
    kernels.residual_forms(*common, layout.earlier, layout.later, 0.8, forms)
    kernels.absorb(*common, share[None])
    cost = spreads._field_energy(0.3, -0.2, 0.1, prior, forms, 0)
    assert cost == pytest.approx(energy() - before)


def test_a_folds_solve_is_close_to_the_sampled_posterior(pet, pet_model):
    layout, sampled = Layout.build(pet_model._estimate.domain, pet.regions), pet_model.posterior
    sample = Sample(pet.maps, np.arange(30), np.stack([pet.covariates[:30]] * 2, axis=1))
    summary = summarise(sample, layout.partition)
    solved = solve_posterior(summary, layout, seed=0)
    shrinkage = np.std(sampled.mean - summary.mean)
    assert np.std(solved.mean - sampled.mean) < 0.25 * shrinkage
    np.testing.assert_allclose(solved.noise, sampled.noise, atol=0.02 * sampled.noise.max())
    assert np.abs((solved.effects - sampled.effects) / sampled.effects_sd).max() < 0.3
    np.testing.assert_allclose(solved.level, sampled.level, atol=0.003)


def test_wishart_draws_have_their_known_means():
    rng, scatter = np.random.default_rng(0), np.array([[2, 0.8], [0.8, 1]])
    many = draws.inverse_wishart_2x2(rng, np.tile(scatter, (20_000, 1, 1)), np.full(20_000, 12))
    np.testing.assert_allclose(many.mean(axis=0), scatter / 9, rtol=0.02)
    single = [draws.one_inverse_wishart_2x2(rng, scatter, 12) for _ in range(20_000)]
    np.testing.assert_allclose(np.mean(single, axis=0), scatter / 9, rtol=0.02)
    covariance, precision = np.mean(
        [draws.inverse_wishart(rng, scatter, 12) for _ in range(3000)], 0
    )
    np.testing.assert_allclose(covariance, scatter / 9, rtol=0.05)
    np.testing.assert_allclose(precision, 12 * np.linalg.inv(scatter), rtol=0.05)


def test_recovers_planted_correlations(pet, pet_model):
    pairs = pet_model.correlations()
    truth = pet.correlation[pairs["region_a"] - 1, pairs["region_b"] - 1]
    linked = truth > 0.5
    assert pairs["correlation"][linked].mean() == pytest.approx(0.7, abs=0.15)
    assert pairs["correlation"][~linked].mean() == pytest.approx(0.1, abs=0.2)
    assert np.mean((pairs["lower"] < truth) & (truth < pairs["upper"])) > 0.8


def test_warns_when_stopped_early(pet):
    with pytest.warns(ConvergenceWarning, match="BSPM did not converge"):
        model = fit_bspm(pet.maps[:10], pet.mask, pet.regions, max_sweeps=1, voxel_size=3)
    assert not model.posterior.convergence["Converged"]
