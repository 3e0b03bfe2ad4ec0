"""Prequalification on a real Dask scheduler and two workers."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from distributed import Client

from common.errors import AgentError
from simulator.prequalify import remote
from tests.support.processes import free_port, listening, osb, wait_for

pytestmark = pytest.mark.cluster

POOL = (
    "[test]\nruns = 1\navailability = [1, 0.5]\nnoise_k = [0.1]\n[[homes]]\ncount = 2\nbattery_wh = 10000\n"
)
ON_LOOPBACK = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"


class Dask:
    def __init__(self, folder, cleanup):
        self._folder, self._cleanup, port = folder, cleanup, free_port()
        self.address, self.scheduler = f"tcp://127.0.0.1:{port}", self._start("scheduler", f"--port={port}")
        wait_for(lambda: listening(port), "the scheduler")
        self.client = Client(self.address, set_as_default=False)
        cleanup(self.client.close)

    def _start(self, *arguments):
        command = [Path(sys.executable).with_name("dask"), *arguments, *ON_LOOPBACK]
        settings = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        process = subprocess.Popen(command, cwd=self._folder, env=settings, stderr=subprocess.DEVNULL)
        self._cleanup(process.wait)
        self._cleanup(process.kill)
        return process

    def add_workers(self, many, *options):
        wanted = len(self.client.nthreads()) + many
        added = [
            self._start("worker", self.address, "--no-nanny", "--nthreads=1", *options) for _ in range(many)
        ]
        wait_for(lambda: len(self.client.nthreads()) == wanted, "the workers")
        return added


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with ExitStack() as stack:
        dask = Dask(tmp_path_factory.mktemp("dask"), stack.callback)
        dask.add_workers(2)
        yield dask


def refusal(*arguments):
    done = osb("prequalify", *arguments, "--json")
    assert done.returncode
    (line,) = done.stderr.splitlines()
    return line


def test_a_pool_gets_the_same_figures_as_on_one_machine(dask, tmp_path):
    (file := tmp_path / "pool.toml").write_text(POOL)
    here = osb("prequalify", "pool", file, "--json")
    there = osb("prequalify", "pool", file, "--json", "--scheduler", dask.address)
    assert (there.returncode, there.stderr) == (0, ""), there.stderr
    assert len(json.loads(here.stdout)["cells"]) == 2
    assert there.stdout == here.stdout
    done = dask.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(done.values()) > 0
    assert sum(done.values()) >= 4


def test_a_worker_gets_its_own_copy_of_a_file_and_results_keep_their_order(dask, tmp_path):
    def job(number, file):
        return number, file.read_bytes()[:6], file.stat().st_size, tmp_path in file.parents

    (file := tmp_path / "houses").write_bytes(b"houses" * 2_000_000)
    with remote.on_scheduler(dask.address) as each:
        results = each(job, [(number, file) for number in range(6)], "runs")
    assert results == [(number, b"houses", 12_000_000, False) for number in range(6)]


def test_what_keeps_the_runs_from_starting_or_ending_is_told(tmp_path, cleanup, monkeypatch):
    monkeypatch.setattr(remote, "PATIENCE_S", 1)
    monkeypatch.setattr(remote, "DESERTED_S", 1)
    dask = Dask(tmp_path, cleanup)
    with pytest.raises(AgentError, match="has no workers"), remote.on_scheduler(dask.address):
        pass

    (worker,) = dask.add_workers(1)
    with remote.on_scheduler(dask.address) as each:
        dask.client.run(lambda: setattr(__import__("local_control"), "__version__", "0.0.1"))
        assert "has osb 0.0.1; install osb" in refusal("published", "--scheduler", dask.address)
        with pytest.raises(AgentError, match=r"a worker has osb 0\.0\.1"):
            each(abs, [[-1]], "runs")
        worker.kill()
        with pytest.raises(AgentError, match="has had no workers"):
            each(abs, [[-1]], "runs")
        dask.client.close()
        dask.scheduler.kill()
        with pytest.raises(AgentError, match="the scheduler was lost"):
            each(abs, [[-1]], "runs")


def test_a_wrong_address_is_told_in_one_line():
    assert "no Dask scheduler answers" in refusal("pool", "--scheduler", f"127.0.0.1:{free_port()}")
    assert "cannot use" in refusal("pool", "--scheduler", "nonsense://127.0.0.1:1")
    assert "names no certificates" in refusal("pool", "--scheduler", "tls://127.0.0.1:1")
    assert "must be an address" in refusal("pool", "--scheduler", "")


def test_a_missing_extra_is_told_in_one_line():
    program = "import sys; sys.modules['distributed'] = None; from agent.cli import main; main()"
    command = [sys.executable, "-c", program, "prequalify", "pool", "--json", "--scheduler=127.0.0.1:1"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert ["needs the cluster extra" in line for line in done.stderr.splitlines()] == [True]
