"""Each group analysis gives the same numbers and names through Python and the command."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import bids_spatial as bs
from bids_spatial.cli import main
from bids_spatial.derivatives.formats import load_table
from bids_spatial.simulate import simulate_maps

pytestmark = pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Ten subjects in MNI space. One map lacks its top slices."""
    settings = {"size": "tiny", "subjects": 10, "conditions": ["left"], "stats": ["effect"]}
    truth = simulate_maps(tmp_path_factory.mktemp("study"), **settings)
    maps = [sorted(truth.folder.glob(f"sub-{s}/**/*effect_statmap.nii.gz")) for s in truth.subjects]
    image = nib.load(maps[2][1])
    values = image.get_fdata()
    values[:, :, -5:] = 0
    nib.Nifti1Image(values.astype("f4"), image.affine).to_filename(maps[2][1])
    return truth, maps


def run(truth, out, analysis, *flags):
    assert main([truth.folder, out, "group", "--nprocs", "1", "--analyses", analysis, *flags]) == 0


def written(out, ending):
    (path,) = out.rglob(f"*{ending}")
    return load_table(path) if path.suffix == ".tsv" else nib.load(path).get_fdata()


def as_text(column):
    return [None if pd.isna(cell) else cell for cell in column]


def assert_holds(ours, theirs, without=()):
    """Every column of the command's table is in Python's, with the same values."""
    theirs = theirs.drop(columns=list(without))
    assert len(theirs) == len(ours) > 0
    for name, column in theirs.items():
        if column.dtype.kind in "fi" and column.notna().any():
            np.testing.assert_allclose(ours[name].astype(float), column, 1e-5, 1e-7, err_msg=name)
        else:
            assert as_text(ours[name]) == as_text(column), name


def assert_same_map(result, name, theirs):
    np.testing.assert_allclose(result.to_image(name).get_fdata(), theirs, 1e-5, 1e-6)


@pytest.mark.parametrize("with_atlas", [False, True])
def test_group_tests(study, tmp_path, with_atlas):
    truth, maps = study
    atlas, people = truth.path("regions") if with_atlas else None, truth.participants
    flags = ["--group-column", "group", "--covariates", "age", "--st-permutations", "99"]
    run(truth, tmp_path, "st", *flags, *(["--atlas", atlas] if atlas else []))

    fit = bs.fit_st(maps, atlas, people["group"], people[["age"]])
    test = fit.test(n_permutations=99)
    for name, stat in (("effect", "effect"), ("z", "z"), ("p_tfce", "ptfce"), ("q_fdr", "qfdr")):
        assert_same_map(test, name, written(tmp_path, f"mean_stat-{stat}_desc-st_statmap.nii.gz"))
    assert_holds(test.tfce_clusters, written(tmp_path, "test-mean_desc-tfce_clusters.tsv"))
    assert_holds(test.clusters, written(tmp_path, "test-mean_desc-st_clusters.tsv"))
    assert_holds(
        test.regions, written(tmp_path, "st_regions.tsv").query("test == 'mean'"), ["test"]
    )
    assert_holds(fit.bootstrap(), written(tmp_path, "st_parameters.tsv"))
    assert_holds(test.cluster_values(), written(tmp_path, "mean_desc-tfce_values.tsv")[["value"]])
    names = test.tfce_clusters["name"].dropna()
    assert len(names) and not names.str.startswith("parcel").any()
    passed = written(tmp_path, "mean_stat-ptfce_desc-st_statmap.nii.gz") <= np.float32(0.05)
    assert np.array_equal(test.to_image("thresholded").get_fdata() != 0, passed)


@pytest.mark.parametrize("kind", ["image", "ward"])
def test_networks(study, tmp_path, kind):
    truth, maps = study
    labels = truth.path("networks") if kind == "image" else None
    flags = ["--network-image", labels] if labels else []
    run(truth, tmp_path, "moran", "--moran-shifts", "39", *flags)

    test = bs.validate_networks(maps, labels=labels, n_shifts=39)
    tests, networks = (
        written(tmp_path, f"moran_{name}.tsv").query(f"networks == '{kind}'")
        for name in ("tests", "networks")
    )
    assert_holds(test.tests, tests, ["networks", "condition", "session"])
    assert_holds(test.networks, networks.query("condition == 'pooled'")[list(test.networks)])
    assert_same_map(test, "labels", written(tmp_path, f"moran{kind.title()}_dseg.nii.gz"))


@pytest.mark.slow
def test_prediction(study, tmp_path):
    truth, maps = study
    image = nib.load(maps[0][1])
    values = image.get_fdata()
    values[2:4, 6:9, 4:7] += 9 * (values[2:4, 6:9, 4:7] != 0)
    changed = tmp_path / maps[0][1].name
    nib.Nifti1Image(values.astype("f4"), image.affine).to_filename(changed)
    maps = [[maps[0][0], changed], *maps[1:]]
    rows = [(f"{i:02}", j + 1, path) for i, own in enumerate(maps) for j, path in enumerate(own)]
    table = pd.DataFrame(rows, columns=["participant_id", "session", "effect"])
    table.assign(space="MNI152NLin2009cAsym").to_csv(tmp_path / "maps.tsv", sep="\t", index=False)
    out, flags = tmp_path / "out", ["--maps-table", tmp_path / "maps.tsv", "--bspm-folds", "3"]
    run(truth, out, "bspm", *flags)

    checked, model = bs.cross_validate_bspm(maps, folds=3), bs.fit_bspm(maps)
    assert_holds(checked.scores, written(out, "desc-bspm_scores.tsv"))
    subjects = written(out, "bspm_subjects.tsv")
    assert_holds(checked.subjects, subjects, ["participant_id", "group", "status", "reason"])
    assert_holds(checked.reliability, written(out, "bspm_reliability.tsv"), ["group"])
    assert_holds(model.parameters, written(out, "bspm_parameters.tsv"), ["group", *"xyz"])
    assert_same_map(checked, "rmse", written(out, "stat-rmse_desc-bspm_statmap.nii.gz"))
    own = out / "sub-00"
    assert_same_map(checked.predictions[0], "upper", written(own, "upper_desc-bspm_statmap.nii.gz"))
    assert_same_map(checked.changes[0], "p_fwe", written(own, "pfwe_desc-bspm_statmap.nii.gz"))
    assert_holds(checked.changes[0].clusters, written(own, "desc-bspm_clusters.tsv"))
    assert checked.changes[0].clusters["name"].notna().any()
