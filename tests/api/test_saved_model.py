"""The model's file."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bids_spatial import fit_bspm, load_bspm, save_bspm
from bids_spatial.derivatives.formats import load_arrays
from bids_spatial.errors import AnalysisWarning, BadDataError, MissingInputError
from bids_spatial.geometry.regions import Partition


@pytest.fixture
def path(tmp_path, pet_model):
    save_bspm(pet_model, tmp_path / "model.npz", affine=np.eye(4), space="T1w")
    return tmp_path / "model.npz"


@pytest.mark.parametrize("published", [False, True])
def test_loading_changes_no_number(path, pet, pet_model, published):
    loaded = load_bspm(str(path))
    before, after = (
        model.predict(pet.maps[30:33, 0], pet.covariates[30:33], 0.9, published=published)
        for model in (pet_model, loaded)
    )
    np.testing.assert_equal(vars(after._estimate), vars(before._estimate))
    pd.testing.assert_frame_equal(loaded.correlations(), pet_model.correlations())


def test_loading_keeps_the_test_of_change(path, pet, pet_model):
    before, after = (
        model.detect_change(*pet.maps[30], pet.covariates[30:31])
        for model in (pet_model, load_bspm(path))
    )
    np.testing.assert_equal(vars(after._estimate), vars(before._estimate))


def test_version_1_cannot_test_change_even_if_saved_again(path, pet):
    new = ("changenull_", "affine", "predictor_neighbours", "predictor_patterns")
    old = {name: array for name, array in load_arrays(path).items() if not name.startswith(new)}
    np.savez(path, **old | {"format_version": 1})
    save_bspm(load_bspm(path), path)
    with pytest.raises(BadDataError, match="fit it again"):
        load_bspm(path).detect_change(*pet.maps[30], pet.covariates[30:31])


def test_it_holds_no_individuals_map(path, pet):
    departures = (pet.maps[:30] - pet.maps[:30].mean(axis=0)).reshape(60, -1)
    departures -= Partition.of(pet.regions).means(departures)[:, pet.regions - 1]
    arrays = load_arrays(path).values()
    assert not any(30 in array.shape for array in arrays)
    maps = np.vstack([array for array in arrays if array.shape[-1:] == pet.regions.shape])
    maps = maps[maps.any(axis=1)]
    assert np.abs(np.corrcoef(maps, departures)[: len(maps), len(maps) :]).max() < 0.5


def test_a_model_of_very_few_is_not_saved(tmp_path, pet_model):
    with pytest.raises(BadDataError, match="give away"):
        save_bspm(
            replace(pet_model, _estimate=replace(pet_model._estimate, n_subjects=4)),
            tmp_path / "model.npz",
        )
    assert not list(tmp_path.iterdir())


def test_a_subject_alone_in_a_category_is_warned_of(tmp_path, pet):
    model = fit_bspm(pet.maps[:8], pet.mask, pet.regions, {"site": list("abbbbbbb")}, voxel_size=3)
    with pytest.warns(AnalysisWarning, match="alone in a category of site"):
        save_bspm(model, tmp_path / "model.npz")


def test_version_2_keeps_its_names(path):
    parts = {
        "": "format format_version origin mask affine regions n_subjects categories",
        "posterior_": "mean level noise rho field_covariance effects effects_sd fisher_z "
        "fisher_z_sd rho_trace convergence",
        "reference_": "mean unit design_mean design_unit",
        "predictor_": "mean slope regional error knots dof change_covariance neighbours patterns",
        "changenull_": "baseline_sd mean sd subjects",
    }
    arrays = load_arrays(path)
    assert set(arrays) == {key + name for key, names in parts.items() for name in names.split()}
    assert arrays["format_version"] == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"format": "other"}, "holds other arrays"),
        ({"predictor_slope": None}, "lacks 'predictor_slope'"),
        ({"predictor_slope": np.zeros(3)}, "predictor_slope has shape"),
        ({"changenull_sd": None}, "lacks 'changenull_sd'"),
        ({"affine": np.zeros((4, 4))}, "invertible"),
        ({"reference_unit": [1, np.nan]}, "not finite"),
        ({"regions": np.array([{}], dtype=object)}, "is not a BSPM model"),
    ],
)
def test_other_contents_are_refused(path, changes, message):
    np.savez(path, **{k: v for k, v in (load_arrays(path) | changes).items() if v is not None})
    with pytest.raises(BadDataError, match=message):
        load_bspm(path)


def test_truncated_and_absent_files_are_named(path):
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(BadDataError, match=r"model\.npz is not"):
        load_bspm(path)
    with pytest.raises(MissingInputError, match=r"other\.npz"):
        load_bspm(path.with_name("other.npz"))
