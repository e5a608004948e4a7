"""The test of one subject's change, and the intraclass correlations."""

import numpy as np
import pytest

from benchmarks.bspm_common import real_pairs
from bids_spatial.design.coding import Design
from bids_spatial.errors import BadDataError
from bids_spatial.models.prediction import reliability
from bids_spatial.models.prediction.fitting import fit_folds, split
from bids_spatial.models.prediction.sample import Sample
from bids_spatial.models.prediction.sampler.layout import Layout


def detect(pet, model, row, added=0, **extras):
    baseline, follow_up = pet.maps[row]
    return model.detect_change(baseline, follow_up + added, pet.covariates[row, None], **extras)


def test_few_ordinary_subjects_are_flagged_however_noisy(pet, pet_model):
    errors = pet.maps[30:, 1] - pet_model.predict(pet.maps[30:, 0], pet.covariates[30:]).mean
    plain, noisy = (
        [detect(pet, pet_model, row, extra * error) for row, error in enumerate(errors, 30)]
        for extra in (0, 2)
    )
    p = np.array([change.p_fwe.min() for change in plain])
    assert np.mean(p <= 0.05) <= 0.1 and np.mean(p <= 0.5) > 0.2
    np.testing.assert_allclose([change.p_fwe.min() for change in noisy], p, rtol=1e-3)
    assert np.median([change.noise_ratio for change in noisy]) == pytest.approx(3, rel=0.15)
    assert np.mean([x.p_noise < 0.05 for x in plain]) < 0.15 < min(1 - x.p_noise for x in noisy)


def test_a_loss_is_found_where_it_is_and_nowhere_else(pet, pet_model):
    places = pet_model._estimate.domain.coordinates
    ball = np.linalg.norm(places - places.mean(axis=0) - 4, axis=1) < 8
    changes = [detect(pet, pet_model, row, -0.35 * ball) for row in range(30, 50)]
    flagged = np.array([change.p_fwe <= 0.05 for change in changes])
    assert flagged[:, ball].any(axis=1).mean() >= 0.9
    assert flagged[:, ~ball].sum() < 0.05 * flagged.sum()


def test_a_loss_everywhere_is_found(pet, pet_model):
    assert np.mean(detect(pet, pet_model, 40, -0.5).p_fwe <= 0.05) > 0.5


def test_gaps_are_untested_and_bad_maps_refused(pet, pet_model):
    covered = np.arange(len(pet.regions)) >= 100
    gap = np.where(covered, 0, np.nan)
    assert (detect(pet, pet_model, 40, gap, covered=covered).p_fwe[:100] == 1).all()
    with pytest.raises(BadDataError, match="follow-up holds NaN"):
        detect(pet, pet_model, 40, gap)
    with pytest.raises(BadDataError, match="for one subject"):
        pet_model.detect_change(pet.maps[:2, 0], pet.maps[:2, 1], pet.covariates[:2])


@pytest.mark.parametrize("contrast", ["fingerseq", "nback"])
def test_on_real_second_visits(shared, contrast):
    maps, domain, regions = real_pairs(shared, contrast)
    sample = Sample(maps, np.arange(24), np.empty((24, 2, 0)))
    places, outcomes, squares = domain.coordinates, [], 0
    for fold in fit_folds(
        sample, Layout.build(domain, regions), Design.additive({}), split(24, 5, 0)
    ):
        for row in fold.left_out:
            (baseline, observed), design = maps[row], sample.design[row]
            found = fold.predict(baseline, design)
            errors = observed - [found["bspm"].mean, found["regression"].mean]
            squares += (errors**2).sum(axis=1)
            ball = np.linalg.norm(places - places[200 * row + 100], axis=1) <= 12
            loss = 4 * ball * errors[0] / fold.detect_change(baseline, errors[0], design).z
            tests = (fold.detect_change(baseline, errors[0] - x, design) for x in (0, loss))
            outcomes.append([change.p_fwe.min() <= 0.05 for change in tests])
    false, true = np.mean(outcomes, axis=0)
    assert false <= 0.1 and true >= 0.8
    assert np.sqrt(squares[0] / squares[1]) < 0.985


def test_iccs_equal_pingouins():
    first = np.array([9.0, 6, 8, 7, 10, 6, 3, 5.5])
    second = np.array([8.0, 2, 8, 6, 9, 7, 1, 3.5])
    scatter = 7 * np.cov(first, second)
    # intraclass_corr of pingouin 0.7.0, without its rounding of the limits.
    expected = [
        [0.8413307742, 0.3981945701, 0.9660816405],
        [0.7703573521, 0.1468623135, 0.9509292903],
    ]
    found = (
        reliability.consistency(scatter, 8, 0.95),
        reliability.agreement(scatter, np.mean(second - first), 8, 0.95),
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)
