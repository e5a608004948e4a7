import errno
import json
import os
import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_spatial.derivatives import Output, Step, Tree, read_records
from bids_spatial.derivatives.formats import load_table
from bids_spatial.derivatives.freshness import Audit
from bids_spatial.derivatives.names import statmap
from bids_spatial.errors import AnalysisWarning, OutputError
from bids_spatial.geometry.volume import Volume

CUBE = Volume.from_mask(np.ones((2, 2, 2)))
MEAN, SD = statmap("mean", "A mean.", desc="toy"), statmap("sd", "An sd.", desc="toy")
ENTITIES = {"contrast": "a", "task": "t", "sub": "01", "ses": "1", "datatype": "func"}


@pytest.fixture
def source(tmp_path):
    path = tmp_path / "raw" / "sub-01" / "sub-01_events.tsv"
    path.parent.mkdir(parents=True)
    path.write_text("first")
    return path


@pytest.fixture
def tree(tmp_path):
    return Tree(tmp_path / "out [1]", raw=tmp_path / "raw")


def step_for(tree, source, **settings):
    return Step(tree, "toy", ENTITIES, sources=[source], settings=settings, seed=3)


def write(step, *outputs, value=1):
    with step:
        return [step.write_map(kind, np.full(8, value), CUBE) for kind in outputs]


def contents(tree):
    return {path: path.read_bytes() for path in tree.root.rglob("*") if path.is_file()}


def test_a_map_gets_its_name_and_sidecar(tree, source):
    (path,) = write(step_for(tree, source, width=2), MEAN)
    name = "sub-01/ses-1/func/sub-01_ses-1_task-t_contrast-a_stat-mean_desc-toy_statmap.nii.gz"
    assert path == tree.root / name
    assert nib.load(path).get_data_dtype() == np.float32
    (found,) = tree.find(MEAN, sub="01")
    assert found.entities == ENTITIES
    assert found.sidecar()["Sources"] == ["bids:raw:sub-01/sub-01_events.tsv"]
    assert (found.sidecar()["Settings"], found.sidecar()["RandomSeed"]) == ({"width": 2}, 3)
    assert tree.description()["DatasetLinks"] == {"raw": tree.raw.as_uri()}
    assert tree.find(SD) == tree.find(MEAN, contrast="b") == []


def test_a_step_is_current_until_anything_changes(tree, source):
    assert not step_for(tree, source).is_current()
    (path,) = write(step_for(tree, source), MEAN)
    assert step_for(tree, source).is_current()
    assert not step_for(tree, source, width=1).is_current()
    source.write_text("other")
    assert not step_for(tree, source).is_current()
    source.write_text("first")
    path.write_bytes(path.read_bytes()[:-5])
    assert not step_for(tree, source).is_current()


def test_a_rerun_removes_what_it_no_longer_writes(tree, source):
    mean, sd = write(step_for(tree, source), MEAN, SD)
    write(step_for(tree, source), MEAN)
    assert mean.exists()
    assert not sd.exists()


def test_a_full_disk_leaves_the_earlier_result(tree, source, monkeypatch):
    write(step_for(tree, source), MEAN, SD)
    before, room = contents(tree), iter([True, True, False])

    def sync(_):
        if not next(room):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OutputError, match="No space left"):
        write(step_for(tree, source, width=5), MEAN, SD, value=2)
    assert contents(tree) == before


def test_a_skip_keeps_finished_results(tree, source):
    write(step_for(tree, source), MEAN)
    before = contents(tree)
    step_for(tree, source).skip("too few")
    assert contents(tree) == before


def test_a_step_never_replaces_its_own_input(tree, source):
    (path,) = write(step_for(tree, source), MEAN)
    with pytest.raises(OutputError, match="another output folder"):
        write(step_for(tree, path), SD)
    assert path.exists()


def test_two_jobs_may_write_one_step(tree, source):
    with step_for(tree, source) as slower:
        path = slower.write_map(MEAN, np.ones(8), CUBE)
        write(step_for(tree, source), MEAN)
    assert nib.load(path).get_fdata().sum() == 8
    assert step_for(tree, source).is_current()


def test_a_result_is_outdated_once_its_source_changes(tree, source):
    (path,) = write(step_for(tree, source), MEAN)
    write(Step(tree, "later", ENTITIES, sources=[path]), SD)
    later = read_records(tree, "01")[0]
    for value, outdated in ((1, False), (2, True)):
        write(step_for(tree, source), MEAN, value=value)
        assert bool(Audit(tree).fault(later)) is outdated


def test_warnings_reach_the_record(tree, source):
    with step_for(tree, source):
        warnings.warn("mind this", AnalysisWarning, stacklevel=1)
    assert read_records(tree, "01")[0].warnings == ("mind this",)


def test_text_stays_text_in_tables(tree, source):
    table = pd.DataFrame({"name": ["=1+1", "01", "NA", "'@x"], "value": [-1.5, np.nan, 2, 3]})
    with step_for(tree, source) as step:
        path = step.write_table(Output("regions", ".tsv", "Regions."), table)
    assert path.read_text().splitlines()[1:3] == ["'=1+1\t-1.5", "01\tn/a"]
    pd.testing.assert_frame_equal(load_table(path), table)


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"GeneratedBy": [{"Name": "fMRIPrep"}]}, "did not write"),
        ({"GeneratedBy": [{"Name": "bids-spatial"}], "FormatVersion": 99}, "later"),
    ],
)
def test_another_dataset_is_not_overwritten(tree, source, description, message):
    tree.root.mkdir()
    (tree.root / "dataset_description.json").write_text(json.dumps(description))
    before = contents(tree)
    with pytest.raises(OutputError, match=message):
        write(step_for(tree, source), MEAN)
    assert contents(tree) == before


def test_only_maps_of_p_and_q_are_kept_at_or_below_a_level(tree, source):
    outputs = [statmap(stat, "") for stat in ("p", "pfwe", "qfdr", "probability")]
    paths = write(step_for(tree, source), *outputs, value=0.05)
    assert [nib.load(path).get_fdata().max() <= 0.05 for path in paths] == [True] * 3 + [False]
