"""The analysis ``bspm`` on studies that are built by hand, and through the command line."""

import json

import nibabel as nib
import numpy as np
import pytest

from bids_spatial import fit_bspm, load_bspm
from bids_spatial.cli import main
from bids_spatial.derivatives import read_records
from bids_spatial.derivatives.formats import load_image, load_table
from bids_spatial.errors import BadDataError, ConvergenceWarning, UsageError
from bids_spatial.geometry.grid import Grid
from bids_spatial.geometry.regions import Regions
from bids_spatial.geometry.volume import Volume, to_volume
from bids_spatial.options import Options
from bids_spatial.options.execution import Execution
from bids_spatial.options.prediction import PredictionOptions
from bids_spatial.workflows.group.prediction import analysis as prediction
from bids_spatial.workflows.group.prediction.saved import with_model_design
from bids_spatial.workflows.runtime.context import Context
from tests.support.group_studies import build_study

ENTITIES = {"task": "rest", "space": "MNI152NLin6Asym", "contrast": "uptake"}
AFFINE = np.diag([3.0, 3, 3, 1])


def make_study(folder, pet, maps, sessions=("pre", "post"), domain=None, **changes):
    domain = domain or Volume.from_mask(pet.mask, AFFINE)
    labels = np.resize(pet.regions, domain.size)
    names = {label: f"area {label}" for label in np.unique(labels).tolist()}
    usual = {"entities": ENTITIES, "settings": {"group_fwhm": 0.0, "group_column": "arm"}}
    regions = Regions(labels, names, np.ones(domain.size, bool), "made")
    return build_study(maps, domain, regions, sessions, folder=folder, **usual | changes)


def make_newcomer(folder, pet, values=None, **changes):
    values = pet.maps[50:51, :1] if values is None else values
    return make_study(
        folder, pet, values, ("pre",), **{"covariates": {"age": np.array([[0.5]])}} | changes
    )


def context_for(folder, **settings):
    options = Options(
        folder / "in", folder / "out", "group",
        prediction=PredictionOptions(**settings), execution=Execution(nprocs=1),
    )  # fmt: skip
    return Context.from_options(options)


def only(folder, pattern):
    (path,) = (folder / "out").glob(pattern)
    return path


def predicted(folder, subject, stat="mean", desc="bspm"):
    return load_image(only(folder, f"sub-{subject}/*/*/*stat-{stat}_desc-{desc}_*.nii.gz"))[0]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, pet):
    """Two groups of 10 and one of 2. Subject 1 lacks the follow-up, and subject 2 the baseline."""
    folder = tmp_path_factory.mktemp("fitted")
    maps = np.insert(pet.maps[:22], 2, 0.5, axis=1)
    maps[10:20, 1] -= 0.5
    maps[0, 1] = maps[1, 0] = np.nan
    maps[2, 1, :20] += 1
    ages = np.repeat(pet.covariates[:22, :1], 3, axis=1)
    study = make_study(
        folder, pet, maps, ("pre", "post", "late"), covariates={"age": ages},
        groups=np.repeat(["well", "ill", "rare"], [10, 10, 2]),
    )  # fmt: skip
    context = context_for(folder, bspm_sessions=("pre", "post"), bspm_folds=2)
    assert prediction.skip_reason(study, context.options) is None
    prediction.run(study, context)
    return folder, study, context


def test_scores_are_those_of_the_written_maps(fitted):
    folder, study, _ = fitted
    scores = load_table(only(folder, "group/*desc-bspm_scores.tsv")).set_index("predictor")
    observed = study.maps.values[2:20, 1]
    for name, desc in (("bspm", "bspm"), ("bspm_published", "bspmPublished")):
        mean, lower, upper = (
            np.array(
                [
                    predicted(folder, s, stat, desc)[study.domain.mask]
                    for s in study.design.subjects[2:20]
                ]
            )
            for stat in ("mean", "lower", "upper")
        )
        errors = (mean - observed) ** 2
        expected = {
            "rmse": np.sqrt(errors.mean()),
            "stpmse": np.mean(np.sqrt(errors.mean(axis=0)) / observed.mean(axis=0)),
            "coverage": np.mean((lower <= observed) & (observed <= upper)),
        }
        assert scores.loc[name, list(expected)].to_dict() == pytest.approx(expected, rel=1e-3)
    carried = np.sqrt(np.mean((study.maps.values[2:20, 0] - observed) ** 2))
    assert scores.loc["baseline", "rmse"] == pytest.approx(carried, rel=1e-5)
    assert scores.loc["bspm", "relative_rmse"] < scores.loc["mean", "relative_rmse"] == 1


def test_a_follow_up_outside_its_interval_is_mapped(fitted):
    folder, study, _ = fitted
    side = predicted(folder, "03", "outside")[study.domain.mask]
    assert (side[:20] == 1).all()
    assert np.abs(side[20:]).mean() < 0.3


def test_unexpected_change_is_mapped_and_listed(tmp_path, pet):
    folder, maps = tmp_path, pet.maps[:16].copy()
    maps[2, 1, :20] += 1
    maps[0, 1] = np.nan
    study = make_study(folder, pet, maps)
    prediction.run(study, context_for(folder))
    p = predicted(folder, "03", "pfwe")
    assert (p[~study.domain.mask] == 1).all()
    assert (p[study.domain.mask][:20] <= 0.05).mean() > 0.5
    clusters = load_table(only(folder, "sub-03/*/*/*desc-bspm_clusters.tsv"))
    assert clusters["voxels"].sum() == (p <= 0.05).sum()
    assert clusters["direction"][0] == "higher"
    row = load_table(only(folder, "group/*desc-bspm_subjects.tsv")).iloc[2]
    assert row["p_fwe"] == pytest.approx(p.min(), rel=1e-4)
    assert row["reference_subjects"] == 12  # the other four folds of 15
    assert not list(folder.glob("out/sub-01/*/*/*pfwe*"))


def test_reliability_is_that_of_each_groups_maps(fitted):
    folder, study, _ = fitted
    first, second = study.maps.values[10:20, :2].astype(float).swapaxes(0, 1)

    def icc(a, b):
        return 1 - (a - b).var(axis=0) / (a.var(axis=0) + b.var(axis=0))

    found = load_image(only(folder, "group/*group-ill_stat-icc_*.gz"))[0][study.domain.mask]
    np.testing.assert_allclose(found, icc(first, second), atol=1e-5)
    row = load_table(only(folder, "group/*_reliability.tsv")).query("group == 'ill'").iloc[0]
    inside = study.regions.labels == row["region"]
    expected = icc(first[:, inside].mean(axis=1), second[:, inside].mean(axis=1))
    assert row["agreement"] < row["lower"] < row["icc"] == pytest.approx(expected, abs=1e-4)


def test_each_subject_is_accounted_for(fitted):
    folder, _, context = fitted
    table = load_table(only(folder, "group/*desc-bspm_subjects.tsv"))
    expected = ["predicted", "left out", *["cross-validated"] * 18, "left out", "left out"]
    assert table["status"].tolist() == expected
    (record,) = read_records(context.tree)
    assert any("sub-21, sub-22" in text and "group rare" in text for text in record.warnings)


def test_a_baseline_alone_is_predicted_by_its_groups_saved_model(fitted):
    folder, study, _ = fitted
    model = load_bspm(only(folder, "group/*group-well_desc-bspm_model.npz"))
    expected = model.predict(
        study.maps.values[:1, 0], {"age": study.design.covariates["age"][:1, 0]}
    )
    np.testing.assert_allclose(
        predicted(folder, "01")[study.domain.mask], expected.mean[0], rtol=1e-6
    )
    sidecar = only(folder, "sub-01/ses-post/func/*stat-mean_desc-bspm_statmap.json")
    assert json.loads(sidecar.read_text())["Sources"][1].endswith("well_desc-bspm_model.npz")


def test_correlations_are_listed_for_each_group_session_and_pair(fitted):
    table = load_table(only(fitted[0], "group/*desc-bspm_correlations.tsv"))
    assert table.groupby(["group", "session"]).size().to_dict() == {
        (group, session): 15 for group in ("ill", "well") for session in ("pre", "post")
    }
    assert ((table["lower"] < table["correlation"]) & (table["correlation"] < table["upper"])).all()


def test_a_rerun_fits_nothing(fitted, monkeypatch):
    _, study, context = fitted
    monkeypatch.setattr(prediction, "Training", lambda *_, **__: pytest.fail("fitted again"))
    prediction.run(study, context)


@pytest.fixture
def newcomer(fitted, tmp_path, pet):
    """One baseline, and a context with the model of the group that is well."""
    study = make_newcomer(tmp_path, pet)
    return study, context_for(tmp_path, bspm_model=(only(fitted[0], "group/*well*.npz"),))


def test_a_saved_model_is_aligned_by_affine(newcomer, tmp_path, pet):
    study, context = newcomer
    model = load_bspm(context.options.prediction.bspm_model[0])
    expected = to_volume(model.predict(study.maps.values[:, 0], [0.5]).mean[0], study.domain.mask)

    def turn(volume):
        return np.pad(volume[::-1].transpose(0, 2, 1), ((2, 0), (0, 0), (0, 0)))

    mask, values = (
        turn(study.domain.mask),
        turn(to_volume(study.maps.values[0, 0], study.domain.mask)),
    )
    mask[0, 0, 0] = True  # a voxel that the model does not have
    steps = np.array([[-1, 0, 0, len(mask) - 1], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    grid = Grid(mask.shape, AFFINE @ steps)
    prediction.run(
        make_newcomer(tmp_path, pet, values[mask][None, None], domain=Volume(mask, grid)), context
    )
    np.testing.assert_allclose(predicted(tmp_path, "01"), turn(expected), rtol=1e-6)


@pytest.mark.parametrize(("slices", "refused"), [(2, False), (8, True)])
def test_partial_coverage(newcomer, tmp_path, pet, slices, refused):
    study, context = newcomer
    mask = study.domain.mask.copy()
    mask[:slices] = False
    cut = make_newcomer(
        tmp_path,
        pet,
        study.maps.values[..., mask[study.domain.mask]],
        domain=Volume(mask, study.domain.grid),
    )
    if refused:
        with pytest.raises(BadDataError, match="% of the mask"):
            prediction.run(cut, context)
        return
    prediction.run(cut, context)
    whole = load_bspm(context.options.prediction.bspm_model[0]).predict(
        study.maps.values[0, 0], [0.5]
    )
    expected = to_volume(whole.mean, study.domain.mask) * mask
    np.testing.assert_allclose(predicted(tmp_path, "01"), expected, atol=0.01)
    assert "Only that part" in read_records(context.tree)[0].warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"entities": ENTITIES | {"space": "T1w"}}, "MNI152NLin6Asym, but the maps are in T1w"),
        ({"domain": Volume.from_mask(np.ones((12, 12, 10)), voxel_size=6)}, "grid of 12 x 12 x 10"),
        ({"domain": Volume.from_mask(np.ones((12, 12, 10)), AFFINE + np.eye(4, k=3))}, "Resample"),
        ({"settings": {"group_fwhm": 6}}, "--group-fwhm 0, not 6"),
        ({"covariates": {}}, "needs the covariates age"),
        ({"groups": np.array(["ill"])}, "for the groups well"),
    ],
)
def test_a_saved_model_refuses_other_data_by_name(newcomer, tmp_path, pet, changes, message):
    study = make_newcomer(tmp_path, pet, **changes)
    assert message in prediction.skip_reason(study, newcomer[1].options)


def test_saved_models_go_to_their_groups_and_are_scored(fitted, tmp_path, pet):
    maps = pet.maps[60:64].copy()
    maps[2:, 1] -= 0.5
    maps[0] *= [[1000], [np.nan]]
    ages = np.repeat(pet.covariates[60:64, :1], 2, axis=1)
    groups = np.repeat(["well", "ill"], 2)
    study = make_study(tmp_path, pet, maps, covariates={"age": ages}, groups=groups)
    context = context_for(tmp_path, bspm_model=tuple((fitted[0] / "out").glob("group/*.npz")))
    prediction.run(study, context)
    (record,) = read_records(context.tree)
    assert record.summary["scored"] == record.summary["tested"] == 3
    model = load_bspm(only(fitted[0], "group/*group-well*.npz"))
    expected = model.detect_change(*maps[1], {"age": ages[1:2]}).p_fwe
    np.testing.assert_allclose(predicted(tmp_path, "02", "pfwe")[pet.mask], expected, rtol=1e-5)
    assert record.summary["scores"]["bspm"]["rmse"] < 0.1
    assert ["sub-01" in text and "units" in text for text in record.warnings] == [True]
    design = with_model_design(context.options).group
    assert (design.covariates, design.group_column) == (("age",), "arm")


@pytest.mark.parametrize(
    ("subjects", "sessions", "chosen", "message"),
    [
        (8, 1, (), "--bspm-model"),
        (4, 2, (), "at least 5 subjects with both pre and post, and there are 4"),
        (8, 2, ("pre", "m6"), "names m6, but the data have pre, post"),
    ],
)
def test_skip_reasons(tmp_path, pet, subjects, sessions, chosen, message):
    study = make_study(tmp_path, pet, pet.maps[:subjects, :sessions], ("pre", "post")[:sessions])
    options = context_for(tmp_path, bspm_sessions=chosen).options
    assert message in prediction.skip_reason(study, options)


@pytest.mark.parametrize("sessions", [("1",), ("1", "1"), ("1", "2", "3")])
def test_sessions_come_in_pairs(sessions):
    with pytest.raises(UsageError, match="--bspm-sessions"):
        PredictionOptions(bspm_sessions=sessions)


def test_a_predicted_contrast_is_named_as_that_contrast(tmp_path, pet):
    by_contrast = {
        "entities": {"task": "rest", "space": ENTITIES["space"]},
        "settings": {"repeated_measure": "contrast"},
    }
    training = make_study(tmp_path, pet, pet.maps[:5], ("low", "high"), **by_contrast)
    prediction.run(training, context_for(tmp_path))
    model = (only(tmp_path, "group/*_model.npz"),)
    new = make_study(tmp_path, pet, pet.maps[5:6, :1], ("low",), **by_contrast)
    prediction.run(new, context_for(tmp_path / "new", bspm_model=model))
    assert "_contrast-high_" in only(tmp_path / "new", "sub-01/*/*/*mean_desc-bspm_*.gz").name
    by_session = make_study(tmp_path, pet, pet.maps[5:6, :1], ("pre",))
    prediction.run(by_session, context_for(tmp_path / "other", bspm_model=model))
    records = "".join(path.read_text() for path in tmp_path.glob("other/out/**/*.json"))
    assert "predicts contrast-high from contrast-low" in records


def test_the_level_the_borders_and_the_sweeps_reach_the_model(tmp_path, pet):
    study = make_study(tmp_path, pet, pet.maps[:8])
    settings = {"bspm_level": 0.5, "bspm_cross_borders": True, "bspm_max_sweeps": 1}
    context = context_for(tmp_path, bspm_folds=2, **settings)
    prediction.run(study, context)
    (record,) = read_records(context.tree)
    assert record.summary["scores"]["bspm"]["coverage"] == pytest.approx(0.5, abs=0.15)
    assert record.summary["models"][0]["folds"] == 2
    assert any("did not converge" in text for text in record.warnings)
    with pytest.warns(ConvergenceWarning):
        expected = fit_bspm(
            pet.maps[:8], pet.mask, pet.regions, cross_borders=True, max_sweeps=1, voxel_size=3
        )
    saved = load_bspm(only(tmp_path, "group/*_model.npz"))
    np.testing.assert_allclose(saved.posterior.mean, expected.posterior.mean)


def write_dataset(folder, pet, maps):
    folder.mkdir()
    description = {"Name": "made", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (folder / "dataset_description.json").write_text(json.dumps(description))
    rows = "".join(f"sub-{i + 1}\t{'FM'[i % 2]}\n" for i in range(len(maps)))
    (folder / "participants.tsv").write_text("participant_id\tsex\n" + rows)
    for i, j in np.ndindex(maps.shape[:2]):
        name = f"sub-{i + 1}_ses-{j + 1}_task-a_space-MNI152NLin6Asym_contrast-b_stat-effect"
        path = folder / f"sub-{i + 1}/ses-{j + 1}/func/{name}_statmap.nii.gz"
        path.parent.mkdir(parents=True)
        nib.Nifti1Image(to_volume(maps[i, j], pet.mask), AFFINE).to_filename(path)


def test_fit_and_apply_from_the_command_line(tmp_path, pet):
    write_dataset(tmp_path / "old", pet, pet.maps[:6])
    write_dataset(tmp_path / "new", pet, pet.maps[6:7, :1])
    shared = ["group", "--covariates", "sex", "--nprocs", "1"]
    fit = [str(tmp_path / "old"), str(tmp_path / "fit"), *shared, "--analyses", "bspm"]
    assert main([*fit, "--bspm-folds", "2"]) == 0
    page = (tmp_path / "fit/group.html").read_text()
    assert page.index("BSPM beside simpler predictors") < page.index("<h4>Unexpected change")
    (path,) = tmp_path.glob("fit/group/*_desc-bspm_model.npz")
    use = [str(tmp_path / "new"), str(tmp_path / "out"), *shared, "--bspm-model"]
    assert main([*use, str(tmp_path / "absent.npz")]) == 66
    assert main([*use, str(path), "--group-fwhm", "6"]) == 65
    write_dataset(other := tmp_path / "other", pet, pet.maps[6:7, :1])
    for image in list(other.rglob("*task-a_*")):
        image.rename(image.with_name(image.name.replace("task-a", "task-rest")))
    assert main([str(other), *use[1:], str(path)]) == 65
    assert main([*use, str(path)]) == 0
    expected = load_bspm(path).predict(pet.maps[6, 0], {"sex": ["F"]})
    np.testing.assert_allclose(predicted(tmp_path, "1", "upper")[pet.mask], expected.upper, 1e-6)
