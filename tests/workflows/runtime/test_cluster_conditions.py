import errno
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

from bids_spatial.cli import main
from bids_spatial.cli.parser import parse
from bids_spatial.derivatives.atomic import scratch_folder
from bids_spatial.errors import UsageError
from bids_spatial.workflows.runtime.parallel import Workers

CACHES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "TEMPLATEFLOW_HOME")
SHOW_ENVIRONMENT = """
import json, os, sys
from bids_spatial.cli import environment, parser
environment.prepare(parser.parse(sys.argv[1:]))
print(json.dumps(dict(os.environ)))
"""


def caches(arguments, **variables):
    command = [sys.executable, "-c", SHOW_ENVIRONMENT, *arguments]
    printed = subprocess.run(command, env=variables, capture_output=True, check=True).stdout
    return {key: Path(value) for key, value in json.loads(printed).items() if key in CACHES}


def test_usual_places_are_kept_where_they_can_be_written(tmp_path):
    assert caches([tmp_path, tmp_path / "out", "group"], HOME=str(tmp_path)) == {}


def test_without_a_home_caches_go_to_the_work_folder(tmp_path):
    found = caches(
        [tmp_path, tmp_path / "out", "group", f"--work-dir={tmp_path}/work"], HOME="/absent"
    )
    assert {found[key].parent for key in CACHES[1:]} == {tmp_path / "work" / "cache"}


def test_a_container_keeps_its_caches_in_the_output(tmp_path):
    contained = {"HOME": str(tmp_path), "BIDS_SPATIAL_CONTAINED": "1"}
    found = caches([tmp_path, tmp_path / "out", "group"], **contained)
    assert [found[key].parent for key in CACHES] == [tmp_path / "out" / ".cache"] * 3
    for arguments in ([tmp_path, "group"], [tmp_path / "out", "group", "--dry-run"]):
        found = caches([tmp_path, *arguments], **contained)
        assert not found["NUMBA_CACHE_DIR"].is_relative_to(tmp_path)


def test_memory_limits_how_many_jobs_run():
    workers = Workers(cpus=8, megabytes=3000)
    assert [workers.at_once(5, size) for size in (100, 1000, 2000)] == [5, 3, 1]
    with pytest.raises(UsageError, match="4,000 MB"):
        workers.map_jobs(print, [1], 4000, print)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_only_the_granted_cpus_are_used():
    granted = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(granted)})
    try:
        assert Workers.from_options(parse(["a", "b", "group"]).execution).cpus == 1
    finally:
        os.sched_setaffinity(0, granted)


def test_verbose_says_how_the_work_is_spread(study, capsys):
    for flags in ((), ("--verbose",)):
        assert main([study.root, study.out, "participant", "--smoother=none", *flags]) == 0
        said = capsys.readouterr().err
        assert ("Jobs: 1, 1 at once" in said) == ("regions: " in said) == bool(flags)


@pytest.mark.parametrize("is_named", [False, True])
def test_each_kind_of_cpu_has_its_own_kernels(tmp_path, is_named):
    (tmp_path / "kernel.py").write_text(
        "from bids_spatial.jit import compiled\nprint(compiled(lambda: 1).stats.cache_path)"
    )
    named = {"NUMBA_CACHE_DIR": str(tmp_path / "shared")} if is_named else {}
    usual = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    command = [sys.executable, tmp_path / "kernel.py"]
    own, other = (
        Path(subprocess.check_output(command, env=usual | named | cpu, text=True).strip())
        for cpu in ({}, {"NUMBA_CPU_NAME": "generic"})
    )
    assert own.parent != other.parent
    assert own.parents[1] == tmp_path / ("shared" if is_named else "__pycache__")


def test_a_full_temporary_folder_is_named(study, capsys, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "save", refuse)
    assert study.run() == 73
    said = capsys.readouterr().err
    assert "set TMPDIR" in said and "output folder" not in said


def test_what_a_killed_job_left_is_removed_and_a_running_ones_is_kept(study, tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    job = "import os; from bids_spatial.derivatives.atomic import scratch_folder as make"
    killed = [sys.executable, "-c", f"{job}; own = make(); os._exit(9)"]
    subprocess.run(killed, env=os.environ | {"TMPDIR": str(folder)}, check=False)
    (left,) = folder.iterdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with scratch_folder() as running:
        assert study.run() == 0
        assert list(folder.iterdir()) == [Path(running)] != [left]
