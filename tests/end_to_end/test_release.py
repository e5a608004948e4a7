"""Programs written against a release keep working, and what it stored still opens.

``tests/data/freeze.py`` made each list and archive, with the release itself.
"""

import json
import tarfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import bids_spatial as bs
from bids_spatial.cli import main
from tests.data import freeze
from tests.support.pages import text_of

pytestmark = pytest.mark.slow

DATA = Path(freeze.__file__).parent
# Columns, attributes and endings of file names that are gone. CHANGELOG.md has each upgrade step.
REMOVED = (
    "desc-moranAtlas_dseg.nii.gz",
    "desc-moranAtlas_dseg.tsv",
    "p_nearness",
    "p_replication",
    "p_shift",
)


@pytest.fixture(params=["release-1", "release-2"])
def release(request):
    return request.param


@pytest.fixture
def released(release):
    return json.loads((DATA / f"{release}.json").read_text())


@pytest.fixture
def frozen(release, tmp_path):
    with tarfile.open(DATA / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return freeze.outputs(freeze.write_tree(tmp_path_factory.mktemp("now"))[1])


def promised(names):
    return {name for name in names if not name.endswith(REMOVED)}


def accepts(now, then):
    """Whether every call that ``then`` allowed still binds to the same arguments."""
    positional = [name for name, by_position in then if by_position]
    same_order = [name for name, by_position in now if by_position][: len(positional)] == positional
    return same_order and {name for name, _ in then} <= {name for name, _ in now}


def test_flags_functions_and_exit_codes_remain(released):
    now = freeze.interface()
    for flag, choices in released["flags"].items():
        assert set(choices) <= set(now["flags"][flag] or choices), flag
    for name, arguments in released["functions"].items():
        assert accepts(now["functions"][name], arguments), name
    assert released["exit_codes"].items() <= now["exit_codes"].items()


@pytest.mark.filterwarnings("ignore::bids_spatial.errors.AnalysisWarning")
def test_results_keep_their_attributes_methods_and_columns(released):
    results = freeze.results()
    for kind, then in released["results"].items():
        result, now = results[kind], freeze.members(results[kind])
        for name in promised(then):
            details = then[name]
            assert name in now, (kind, name)
            if callable(getattr(result, name)):
                assert accepts(now[name], details), (kind, name)
            elif details:
                assert promised(details) <= set(now[name]), (kind, name)


def test_the_same_commands_write_every_file_and_column(released, outputs):
    names = promised(released["outputs"])
    assert names - outputs.keys() == set()
    for name in names:
        assert promised(released["outputs"][name]) <= set(outputs[name]), name


def test_a_stored_tree_rebuilds_its_reports(frozen):
    study, tree = frozen / "study", frozen / "tree"
    before = {path: path.read_bytes() for path in tree.glob("[sg]*/**/*.*")}
    only_one = ["--participant-label", "01"]
    assert main([study, tree, "participant", "--reports-only", *only_one]) == 0
    assert main([study, tree, "group", "--reports-only"]) == 0

    subject, group = text_of(tree / "sub-01.html"), text_of(tree / "group.html")
    assert "could not be shown" not in subject + group
    assert "CWAS" in subject and "resting volumes" in subject
    assert all(word in group for word in ("Moran", "BSPM", "age"))
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_stored_tree_feeds_the_group_level(frozen):
    study, tree = frozen / "study", frozen / "tree"
    (change,) = tree.glob("group/*_test-change_stat-effect_desc-st_statmap.nii.gz")
    (model,) = tree.glob("group/*_desc-bspm_model.npz")
    kept = model.rename(frozen / "kept.npz")
    before = nib.load(change).get_fdata()
    for record in tree.glob("group/log/*.json"):
        record.unlink()
    change.unlink()

    assert main([study, tree, "group", *freeze.GROUP]) == 0
    np.testing.assert_allclose(nib.load(change).get_fdata(), before, atol=1e-5)
    assert any(tree.glob("group/log/task-rest*_step-moran_record.json"))
    assert main([study, tree, "group", "--bspm-model", kept, "--nprocs", "1"]) == 0


@pytest.mark.parametrize("published", [False, True])
def test_a_stored_model_predicts_the_same_numbers(frozen, published):
    stored = np.load(frozen / "predictions.npz")
    with stored:
        model = bs.load_bspm(frozen / "model.npz")
        now = model.predict(stored["baseline"], {"age": stored["age"]}, published=published)
        expected = stored[f"published_{published}"]
    np.testing.assert_allclose([now.mean, now.lower, now.upper], expected, rtol=1e-6, atol=1e-6)
