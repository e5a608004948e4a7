"""A real scheduler and two workers, on this machine's loopback address."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from bids_spatial.cli import main
from bids_spatial.workflows.runtime import dask
from tests.support.command import APP, results

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

DASK = [sys.executable, "-m", "dask"]
GROUP = ["group", "--analyses", "st", "bspm", "--bspm-folds", "2"]


@pytest.fixture
def cluster(tmp_path):
    card = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with ExitStack() as stack:

        def start(*arguments):
            process = subprocess.Popen([*DASK, *arguments, *common], env=environment)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", card)
        while not (card.exists() and card.read_text().strip().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(card.read_text())["address"]
        workers = [start("worker", address, "--nthreads", "2", "--no-nanny") for _ in range(2)]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, workers, client


def test_results_equal_local_ones_when_a_worker_is_killed(maps, one_job, cluster, tmp_path):
    address, workers, client = cluster
    local, remote = shutil.copytree(one_job, tmp_path / "local"), tmp_path / "remote"
    with subprocess.Popen([*APP, maps, remote, "participant", "--scheduler", address]) as job:
        while not (any(remote.glob("sub-*/log")) and all(client.processing().values())):
            assert job.poll() is None, "both workers should have been busy at once"
            time.sleep(0.01)
        workers[0].kill()
        assert job.wait(600) == 0
    assert results(remote) == results(local)

    def tasks_so_far():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_so_far()
    assert main([maps, remote, *GROUP, "--scheduler", address]) == 0
    assert tasks_so_far() > before + 4
    assert main([maps, local, *GROUP]) == 0
    assert results(remote) == results(local)


def test_the_run_says_so_when_the_last_worker_dies(cluster, caplog, monkeypatch):
    address, workers, _ = cluster
    monkeypatch.setattr(dask, "_PATIENCE_SECONDS", 0.1)
    caplog.set_level("INFO", "bids_spatial")
    for worker in workers:
        worker.kill()
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(list, dask.map_on_cluster(address, abs, [-1]))
        for _ in range(600):
            if "has no worker" in caplog.text or waiting.done():
                break
            time.sleep(0.1)
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with subprocess.Popen([*DASK, "worker", address, "--no-nanny", *local]) as worker:
            try:
                assert waiting.result(120) == [1]
            finally:
                worker.kill()
    assert caplog.text.count("has no worker") == 1
