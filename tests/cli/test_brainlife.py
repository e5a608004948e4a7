import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.cli.brainlife.__main__ import _flags
from bids_spatial.cli.brainlife.__main__ import main as adapter
from bids_spatial.cli.brainlife.tree import assemble
from bids_spatial.errors import BadDataError
from bids_spatial.simulate import simulate_study
from tests.support import surfaces
from tests.support.command import results
from tests.support.tiny_study import EVENTS, first_level, write_json, write_table

PROJECT = Path(__file__).parents[2]
SAMPLE = json.loads((PROJECT / "config.json.sample").read_text())


@pytest.fixture
def task(tmp_path, monkeypatch):
    """A folder in which the paths of the sample exist."""
    simulate_study(tmp_path / "demo" / "study", size="tiny", subjects=1)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def product(folder):
    return json.loads((folder / "product.json").read_text())["brainlife"]


@pytest.mark.slow
def test_main_runs_the_sample_and_equals_the_command_line(task):
    (task / "config.json").write_text(json.dumps(SAMPLE))
    subprocess.run([PROJECT / "main"], env={**os.environ, "PYTHON": sys.executable}, check=True)
    assert product(task)[0] == {"type": "success", "msg": "Reports in output/: 1"}
    flags = ["--session-label", "1", "--contrast", SAMPLE["contrast"]]
    assert main(["demo/study", "direct", "participant", *flags]) == 0
    # The sample gives no anatomical image.
    direct = {
        name: data for name, data in results(task / "direct").items() if "anatomy" not in name
    }
    assert results(task / "output") == direct


@pytest.mark.parametrize(
    ("change", "code", "message"),
    [
        ({"bold": "absent.nii.gz"}, 66, "absent.nii.gz"),
        ({"events": "absent.tsv"}, 66, "events"),
        ({"smoothr": "cwas"}, 2, "smoothr"),
        ({"loss_k1": -1}, 2, "--loss-k1 must be at least 0"),
        ({"bold": [SAMPLE["bold"]] * 2}, 65, "one path for each"),
    ],
)
def test_a_failure_reaches_the_product(task, change, code, message):
    (task / "config.json").write_text(json.dumps(SAMPLE | change))
    assert adapter() == code
    assert product(task)[0]["type"] == "error"
    assert message in product(task)[0]["msg"]


def test_several_inputs_are_placed_by_their_own_metadata(tmp_path):
    for name in ("a.nii", "b.nii", "a.tsv", "b.tsv"):
        (tmp_path / name).touch()
    config = {
        "bold": [str(tmp_path / "a.nii"), str(tmp_path / "b.nii")],
        "confounds": [str(tmp_path / "b.tsv"), str(tmp_path / "a.tsv")],
        "_inputs": [
            {"keys": [key], "meta": {"subject": subject, "task": "go no-go"}}
            for key, subject in [
                ("bold", "a"),
                ("confounds", "b"),
                ("bold", "b"),
                ("confounds", "a"),
            ]
        ],
    }
    assemble(config, tmp_path / "tree")
    links = {p.name: p.readlink().name for p in tmp_path.glob("tree/**/*") if p.is_symlink()}
    assert links == {
        "sub-a_task-goNoGo_desc-preproc_bold.nii": "a.nii",
        "sub-b_task-goNoGo_desc-preproc_bold.nii": "b.nii",
        "sub-a_task-goNoGo_desc-confounds_timeseries.tsv": "a.tsv",
        "sub-b_task-goNoGo_desc-confounds_timeseries.tsv": "b.tsv",
    }


def fmriprep_config(folder, **changes):
    """As the platform passes fMRIPrep's outputs: only the BOLD has a task, and a tag the space."""
    names = {"bold": "b.nii.gz", "confounds": "c.tsv", "mask": "m.nii.gz", "events": "e.tsv"}
    inputs = {key: {"keys": [key], "meta": {"subject": "01"}} for key in names}
    inputs["bold"] |= {"tags": ["space-T1w"], "meta": {"subject": "01", "task": "x", "run": 2}}
    for key, name in names.items():
        (folder / name).touch()
        inputs[key] |= changes.get(key, {})
    return {key: str(folder / name) for key, name in names.items()} | {
        "_inputs": [*inputs.values()]
    }


def test_companions_take_the_entities_of_their_image(tmp_path):
    assemble(fmriprep_config(tmp_path), tmp_path / "tree")
    assert {path.name for path in tmp_path.glob("tree/**/*") if path.is_symlink()} == {
        "sub-01_task-x_run-2_space-T1w_desc-preproc_bold.nii.gz",
        "sub-01_task-x_run-2_space-T1w_desc-brain_mask.nii.gz",
        "sub-01_task-x_run-2_desc-confounds_timeseries.tsv",
        "sub-01_task-x_run-2_events.tsv",
    }


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("mask", {"tags": ["MNI152NLin6Asym"]}),
        ("confounds", {"meta": {"subject": "02"}}),
        ("events", {"meta": {"task": "y"}}),
    ],
)
def test_a_file_that_pairs_with_nothing_is_an_error(tmp_path, key, change):
    with pytest.raises(BadDataError, match=f"under {key} .* pairs with 0 of the images"):
        assemble(fmriprep_config(tmp_path, **{key: change}), tmp_path / "tree")


@pytest.mark.parametrize("source", ["config", "file"])
def test_main_runs_the_image_that_is_named(tmp_path, source):
    image = "docker://lab/bids-spatial:1"
    (tmp_path / "singularity").write_text('#!/usr/bin/env bash\necho "$@"\n')
    (tmp_path / "singularity").chmod(0o755)
    (tmp_path / "container-image").write_text(f"{image}\n" if source == "file" else "other")
    config = {"container_image": image if source == "config" else ""}
    (tmp_path / "config.json").write_text(json.dumps(config, indent=1))
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    script = shutil.copy(PROJECT / "main", tmp_path)
    said = subprocess.check_output([script], cwd=tmp_path, env=environment, text=True)
    assert said.startswith("exec -e ") and f" {image} /opt/" in said


@pytest.mark.parametrize(
    ("config", "flags"),
    [
        ({"f_contrast": "any=go left; b"}, ["--f-contrast=any=go left; b"]),
        ({"f_contrast": "x=a; b; y=b; c;"}, ["--f-contrast=x=a; b", "--f-contrast=y=b; c"]),
        ({"gaussian_fwhm": 6, "cwas_prior": "2 2", "loss_k1": 5}, ["--loss-k1=5"]),  # defaults
    ],
)
def test_fields_of_the_form_become_flags(config, flags):
    assert _flags(config) == flags


def test_cifti_keeps_its_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    axis = surfaces.grayordinates()
    values = 1000 + np.random.default_rng(0).normal(size=(60, len(axis)))
    config = {
        "bold": str(surfaces.write_cifti(tmp_path / "bold.dtseries.nii", values, axis)),
        "events": str(write_table(tmp_path / "events.tsv", EVENTS)),
        "mesh": list(map(str, surfaces.write_meshes(tmp_path))),
        "smoother": "none",
    }
    write_json(tmp_path / "bold.json", {"RepetitionTime": 2})
    assemble(config, tmp_path / "input")
    assert first_level(tmp_path / "input", tmp_path / "out", *_flags(config), "--contrast=a") == 0
    assert list(tmp_path.glob("out/**/*stat-z_statmap.dscalar.nii"))
