"""Formulas, Stats Models, the choice of tests and regions of interest, through the command."""

import json
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import bids_spatial as bs
from bids_spatial.cli import main
from bids_spatial.derivatives.formats import load_image, load_table
from tests.support.group_studies import AFFINE, BRAIN, SHAPE, Maps
from tests.support.pages import text_of

LABELS = [f"{index:02}" for index in range(14)]
ARMS = np.array(list("xy" * 7))
AGES = np.array([31, 24, 45, 52, 28, 39, 61, 33, 47, 26, 55, 42, 36, 58.0])
BLOB = np.pad(np.ones((3, 3, 3), bool), [(2, 5), (2, 6), (2, 4)])


def dataset(folder, contrasts="ab", effect=lambda row, session, contrast: 0):
    maps, random = Maps(folder, LABELS, contrasts=contrasts), np.random.default_rng(1)
    maps.participants(LABELS, arm=ARMS, age=AGES, dose=list("pqr" * 5)[:14])
    for key in maps.values:
        volume = random.normal(size=SHAPE) + BLOB * effect(int(key[0]), *key[1:])
        maps.values[key] = (volume * BRAIN).astype(np.float32)
        maps.save(maps.values[key], *key)
    return maps


def run(maps, *flags, flips=199):
    quick = ("--analyses", "st", "--st-permutations", flips, "--st-bootstrap", 2)
    return main(maps.command(*quick, *flags))


def stacked(maps, contrast):
    return np.array([[maps.values[s, t, contrast][BRAIN] for t in "12"] for s in LABELS], float)


def image(maps, name):
    (path,) = maps.out.glob(f"group/*{name}_desc-st_statmap.nii.gz")
    return load_image(path)[0][BRAIN]


def table(maps, name):
    (path,) = maps.out.glob(f"group/*{name}.tsv")
    return load_table(path)


def gap(values):
    return values[ARMS == "y"].mean(axis=0) - values[ARMS == "x"].mean(axis=0)


def test_three_factors_in_one_command(tmp_path, capsys):
    maps = dataset(tmp_path, effect=lambda row, ses, con: 9 * (row % 2 and ses + con == "2b"))
    flags = "--formula", "arm * session * contrast", "--tests", "armBySessionByContrast", "contrast"
    assert run(maps, *flags, "--dry-run") == 0
    said = capsys.readouterr().out
    assert "arm (y minus x) by session (2 minus 1) by contrast (b minus a); 14 subjects" in said
    assert run(maps, *flags) == 0
    expected = gap(np.diff(stacked(maps, "b") - stacked(maps, "a"), axis=1)[:, 0])
    found = image(maps, "Asym_test-armBySessionByContrast_stat-effect")
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert table(maps, "desc-st_tests").test.tolist() == ["armBySessionByContrast", "contrast"]
    page = text_of(maps.out / "group.html")
    assert "could not be shown" not in page
    assert "contrast (b minus a) is significant" in page


def test_a_table_of_factors_and_tasks_as_a_factor(tmp_path):
    maps = dataset(tmp_path, "abcde")
    factors = tmp_path / "factors.csv"
    factors.write_text("contrast,work load,side\na,1,l\nb,1,r\nc,2,l\nd,2,r\n")
    formula = "--formula", "work load * side", "--factors-table", factors
    assert run(maps, *formula, "--tests", "work load:side", flips=19) == 0
    a, b, c, d = (stacked(maps, name).mean(axis=(0, 1)) for name in "abcd")
    found = image(maps, "test-workLoadBySide_stat-effect")
    np.testing.assert_allclose(found, d - c - b + a, atol=1e-5)
    for key in maps.values:
        path = maps.path(*key)
        if key[2] == "b":
            path.rename(path.with_name(path.name.replace("task-t", "task-u")))
        elif key[2] != "a":
            path.unlink()
    assert run(maps, "--formula", "session * task", "--tests", "task", flips=19) == 0
    np.testing.assert_allclose(image(maps, "test-task_stat-effect"), b - a, atol=1e-5)


def test_a_table_of_maps_may_hold_the_factors(tmp_path):
    maps = dataset(tmp_path)
    rows = ["effect\tparticipant_id\tcontrast\tdrug"]
    for subject, name in product(LABELS, "ab"):
        drug = "on" if (int(subject) < 5) == (name == "a") else "off"
        rows.append(f"{maps.path(subject, '1', name)}\t{subject}\t{name}\t{drug}")
    (tmp_path / "maps.tsv").write_text("\n".join(rows))
    flags = "--maps-table", tmp_path / "maps.tsv", "--formula", "drug + contrast", "--tests", "drug"
    assert run(maps, *flags, flips=19) == 0
    difference = (stacked(maps, "a") - stacked(maps, "b"))[:, 0]
    expected = (difference[:5].mean(axis=0) - difference[5:].mean(axis=0)) / 2
    np.testing.assert_allclose(image(maps, "test-drug_stat-effect"), expected, atol=1e-5)


def test_tests_are_corrected_across_contrasts_also_when_steps_are_skipped(tmp_path, capsys):
    maps = dataset(tmp_path, effect=lambda row, ses, con: 4 * (con == "a"))
    for _ in range(2):
        assert run(maps, "--adjust", "age") == 0
        rows = table(maps, "desc-st_tests")
        assert (rows.contrast + rows.test).tolist() == ["amean", "achange", "bmean", "bchange"]
        assert rows.p[0] == pytest.approx(image(maps, "a_test-mean_stat-ptfce").min())
        np.testing.assert_allclose(rows.p_adjusted, multipletests(rows.p, method="holm")[1], 1e-4)
        said = capsys.readouterr()
        assert "p = 0.02 after correction across 4 tests" in said.out + said.err
    assert run(maps, "--adjust", "age", flips=39) == 0
    said = "".join(capsys.readouterr())
    assert "Test mean: not significant (p = 0.1 " in said
    assert "no test can pass" in said
    assert "mean passes only when taken alone" in text_of(maps.out / "group.html")


def test_a_rerun_of_one_contrast_announces_no_more_of_another(tmp_path):
    maps = dataset(tmp_path, effect=lambda row, ses, con: 4 * (con == "a"))
    for flags in ((), ("--contrast", "b")):
        assert run(maps, *flags, flips=39) == 0
        assert "mean passes only when taken alone" in text_of(maps.out / "group.html")
    assert table(maps, "desc-st_tests").contrast.tolist() == ["b", "b"]
    assert "adjusted across all tests of the same command by" in text_of(maps.out / "group.html")


def test_pairs_follow_an_omnibus_test_that_finds_something(tmp_path):
    maps = dataset(tmp_path, "abc", lambda row, ses, con: 4 * (con == "c"))
    assert run(maps, "--formula", "contrast + dose - 1") == 0
    rows = table(maps, "desc-st_tests").set_index("test")
    pairs = ["contrastBVsA", "contrastCVsA", "contrastCVsB"]
    assert rows.index.tolist() == ["contrast", *pairs, "dose"]
    assert (rows.p_adjusted <= 0.05).tolist() == [True, False, True, True, False]
    assert rows.p_adjusted["contrast"] == pytest.approx(2 * rows.p["contrast"])


def test_a_conjunction_takes_the_larger_p(tmp_path):
    maps = dataset(tmp_path, effect=lambda *_: 3)
    flags = "--formula", "contrast", "--tests", "both", "--conjunction", "both=a,b"
    assert run(maps, *flags) == 0
    a, b, both = (image(maps, f"test-{name}_stat-ptfce") for name in ("onlyA", "onlyB", "both"))
    np.testing.assert_array_equal(both, np.maximum(a, b))
    assert table(maps, "test-both_desc-tfce_clusters").voxels.sum() == (both <= 0.05).sum() >= 27
    assert table(maps, "desc-st_tests").test.tolist() == ["onlyA", "onlyB", "both"]
    assert "could not be shown" not in text_of(maps.out / "group.html")


def test_imported_maps_can_be_contrasted(tmp_path):
    maps = dataset(tmp_path, "abc")
    assert run(maps, "--contrast", "rest=(a + b)/2 - c", "--tests", "mean", flips=19) == 0
    a, b, c = (stacked(maps, name).mean(axis=(0, 1)) for name in "abc")
    found = image(maps, "contrast-rest_test-mean_stat-effect")
    np.testing.assert_allclose(found, (a + b) / 2 - c, atol=1e-5)


@pytest.mark.filterwarnings("ignore:No region has 20 voxels")
def test_regions_of_interest_of_any_size(tmp_path):
    maps = dataset(tmp_path, "a", lambda row, ses, con: 1.0 * (ses == "2"))
    nib.save(nib.Nifti1Image(BLOB.astype(np.uint8), AFFINE), tmp_path / "blob.nii.gz")
    regions = f"blob={tmp_path / 'blob.nii.gz'}", "dot=-6,-9,0,0", "ball=-6,-9,0,3"
    assert run(maps, "--roi", *regions, "--group-column", "arm", "--adjust", "arm") == 0
    values, rows = table(maps, "desc-roi_values"), table(maps, "desc-roi_tests")
    assert values.groupby("roi").voxels.max().to_dict() == {"blob": 27, "dot": 1, "ball": 7}
    blob = stacked(maps, "a")[..., BLOB[BRAIN]].mean(axis=2)
    np.testing.assert_allclose(values.value[:28], blob.ravel(), atol=1e-5)
    assert values.arm[:4].tolist() == list("xxyy")
    assert values.value[28] == pytest.approx(maps.values["00", "1", "a"][3, 3, 3], abs=1e-5)
    assert rows.p.notna().all() and len(rows) == 6
    assert "Regions of interest" in text_of(maps.out / "group.html")

    files = [[maps.path(s, t) for t in "12"] for s in LABELS]
    fit = bs.fit_st(files)
    row = fit.roi({"blob": tmp_path / "blob.nii.gz"}).test("change", 199).iloc[0]
    assert row.p == pytest.approx(stats.ttest_rel(*blob.T).pvalue, rel=1e-4)
    assert row.p_svc == fit.test("change", 199, mask=tmp_path / "blob.nii.gz").p
    assert row.effect == pytest.approx(rows.query("test == 'change'").effect.iloc[0], abs=1e-5)


def test_python_corrects_across_tests_as_the_command_does(tmp_path):
    maps = dataset(tmp_path, "a", lambda row, ses, con: 3 * (ses == "2"))
    assert run(maps, "--formula", "arm * session") == 0
    files = [[maps.path(s, t) for t in "12"] for s in LABELS]
    fit = bs.fit_st(files, covariates={"arm": ARMS}, formula="arm * session")
    ours, theirs = fit.test_all(n_permutations=199).table, table(maps, "desc-st_tests")
    assert ours.test.tolist() == theirs.test.tolist()
    np.testing.assert_allclose(ours.p_adjusted, theirs.p_adjusted, rtol=1e-4)


def contrast(name, conditions, weights):
    return {"Name": name, "ConditionList": conditions, "Weights": weights}


def model(folder, *nodes, **more):
    (folder / "model.json").write_text(json.dumps({"Name": "m", "Nodes": nodes, **more}))
    return "--model", folder / "model.json"


def test_a_stats_model_and_a_formula_give_the_same_maps(tmp_path):
    maps = dataset(tmp_path, "a")
    assert run(maps, "--formula", "arm * session", "--tests", "armBySession") == 0
    kinds = ("effect", "se", "z", "ptfce", "ppublished")
    written = [image(maps, f"test-armBySession_stat-{kind}") for kind in kinds]
    subject = {
        "Level": "Subject",
        "Name": "visits",
        "GroupBy": ["subject", "contrast"],
        "Transformations": {"Instructions": [{"Name": "Factor", "Input": ["session"]}]},
        "Model": {"X": ["session.*"]},
        "Contrasts": [contrast("later", ["session.2", "session.1"], [1, -1])],
    }
    group = {
        "Level": "Dataset",
        "Name": "arms",
        "GroupBy": ["contrast"],
        "Model": {"X": [1, "arm"], "Formula": "0 + C(arm)"},
        "Contrasts": [contrast("y_gt_x", ["C(arm)[T.y]", "C(arm)[T.x]"], [1, -1])],
    }
    assert run(maps, *model(tmp_path, subject, group)) == 0
    for kind, own in zip(kinds, written, strict=True):
        found = image(maps, f"contrast-aLater_test-yGtX_stat-{kind}")
        np.testing.assert_allclose(found, own, atol=1e-5)


def test_a_models_edges_filters_and_f_tests(tmp_path):
    maps = dataset(tmp_path)
    means = {"Level": "Subject", "Name": "means", "Model": {"X": [1]}, "DummyContrasts": {}}
    slope = {"Level": "Dataset", "Name": "slope", "Model": {"X": [1, "age"]}, "DummyContrasts": {}}
    either = {"Level": "Dataset", "Name": "either", "GroupBy": [], "Model": {"X": ["a", "b"]}}
    either["Contrasts"] = [contrast("any", ["a", "b"], [[1, 0], [0, 1]])]
    edges = [
        {"Source": "means", "Destination": "slope", "Filter": {"contrast": ["b"]}},
        {"Source": "means", "Destination": "either"},
    ]
    assert run(maps, *model(tmp_path, slope, means, either, Edges=edges), flips=99) == 0
    rows = table(maps, "desc-st_tests")
    assert sorted(rows.contrast + rows.test) == ["bage", "bmean", "eitherany"]
    a, b = (stacked(maps, name).mean(axis=1) for name in "ab")
    for name, expected in zip(("age", "mean"), np.polyfit(AGES, b, 1), strict=True):
        np.testing.assert_allclose(image(maps, f"test-{name}_stat-effect"), expected, atol=1e-5)
    spread = np.ptp([a.mean(axis=0), b.mean(axis=0), 0 * a[0]], axis=0)
    np.testing.assert_allclose(image(maps, "test-any_stat-effect"), spread, atol=1e-5)


def test_a_draft_of_the_standard_is_read(tmp_path):
    maps = dataset(tmp_path, "a")
    later = {"Name": "later", "ConditionList": ["a.2", "a.1"], "weights": [1, -1], "type": "T"}
    steps = [
        {"Level": "subject", "Model": {"X": ["a.1", "a.2"]}, "Contrasts": [later]},
        {"Level": "dataset", "AutoContrasts": ["later"]},
    ]
    (tmp_path / "model.json").write_text(json.dumps({"Steps": steps}))
    assert run(maps, "--model", tmp_path / "model.json", flips=19) == 0
    expected = np.diff(stacked(maps, "a").mean(axis=0), axis=0)[0]
    np.testing.assert_allclose(image(maps, "test-mean_stat-effect"), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--tests", "chnage"], "Did you mean 'change'"),
        (["--conjunction", "x=mean,none"], "Unknown test 'none'"),
        (["--conjunction", "x=mean"], "two or more"),
        (["--roi", "far=90,90,90,4"], "holds none of the voxels"),
        (["--roi", "x=1,2,3"], "four numbers"),
        (["--roi", "x=nowhere"], "Unknown region 'nowhere'"),
        (["--formula", "arm * sesion"], "no column sesion"),
        (["--formula", "task"], "'task' has the same value"),
    ],
)
def test_what_cannot_be_done_is_refused_before_anything_is_written(
    tmp_path, capsys, flags, message
):
    maps = dataset(tmp_path, "a")
    assert run(maps, *flags) != 0
    assert message in capsys.readouterr().err
    assert not list(maps.out.glob("group/*.nii.gz"))
