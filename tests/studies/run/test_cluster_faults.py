"""Real Dask processes that are paused, incomplete or killed, all on the loopback interface."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from distributed import Client
from small_studies import (
    LINGERER,
    alive,
    assert_same_fits,
    command,
    lingering,
    started,
    study,
    wait_for,
    write,
)
from threadpoolctl import threadpool_info

from remlbench.model.runtime.threads import ONE_THREAD
from remlbench.studies.run.runner import cores, run
from remlbench.studies.store.folder import open_results

pytestmark = pytest.mark.slow

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
PATIENCE = 300
WITHOUT_REMLBENCH = "import sys; sys.modules['remlbench'] = None"
ANSWER = """echo '{"estimates": {"residual": 2}}'"""
# Answers once the file named by its argument is there, and says beside that file that it waits.
GATED = f'touch "$0.waiting"; until [ -e "$0" ]; do sleep 0.1; done; {ANSWER}'


class Cluster:
    """A scheduler, to which a test adds workers and a run."""

    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack
        file = folder / "scheduler.json"
        self._start([*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file])
        wait_for(lambda: file.exists() and file.read_text().endswith("}"), PATIENCE)
        self.address = json.loads(file.read_text())["address"]
        self.client = stack.enter_context(Client(self.address, set_as_default=False))

    def worker(self, *options, **more):
        before = len(self.client.nthreads())
        arguments = [*DASK, "worker", self.address, *LOOPBACK, "--nthreads", "1", "--no-nanny"]
        process = self._start([*arguments, *options], **more)
        wait_for(lambda: len(self.client.nthreads()) > before, PATIENCE)
        return process

    def run(self, table):
        path, out = write(self.folder, table), self.folder / "out"
        log = self._stack.enter_context((self.folder / "log").open("w"))
        return self._start(command("run", path, "-o", out, "--scheduler", self.address), stderr=log)

    def hears(self, words):
        wait_for(lambda: words in (self.folder / "log").read_text(), PATIENCE)

    def statuses(self):
        return set(open_results(self.folder / "out")["status"].values.ravel())

    def _start(self, arguments, **options):
        return self._stack.enter_context(started(arguments, cwd=self.folder, **QUIET | options))


@pytest.fixture
def cluster(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path, stack)


def of_program(*words, replicates=8):
    estimators = {"program": {"command": [*map(str, words)]}}
    return study(estimators=estimators, replicates=replicates, reference_fit=False)


def test_a_paused_worker_is_named_and_its_tasks_go_to_another(cluster):
    def swell():
        sys.ballast = b"x" * 1_300_000_000

    gate = cluster.folder / "gate"
    cluster.worker("--memory-limit", "1.5GB")
    process = cluster.run(of_program("sh", "-c", GATED, gate))
    wait_for(gate.with_suffix(".waiting").exists, PATIENCE)
    cluster.client.run(swell)
    wait_for(lambda: "paused" in str(cluster.client.scheduler_info()["workers"]), PATIENCE)
    gate.touch()
    cluster.hears("Waiting for paused workers to resume: tcp://127.0.0.1")
    cluster.worker("--memory-limit", "0")
    assert process.wait(PATIENCE) == 0
    assert cluster.statuses() == {"converged"}


def test_a_late_worker_without_remlbench_is_named_and_left_out(cluster):
    gate = cluster.folder / "gate"
    cluster.worker()
    process = cluster.run(of_program("sh", "-c", GATED, gate))
    wait_for(gate.with_suffix(".waiting").exists, PATIENCE)
    cluster.worker("--preload", WITHOUT_REMLBENCH)
    cluster.hears("A worker cannot load remlbench")
    gate.touch()
    assert process.wait(PATIENCE) == 0
    assert cluster.statuses() == {"converged"}


def test_a_run_waits_aloud_for_workers_and_stops_if_none_has_remlbench(cluster):
    process = cluster.run(study())
    cluster.hears("Waiting for workers to join")
    cluster.worker("--preload", WITHOUT_REMLBENCH)
    assert process.wait(PATIENCE) == 2
    cluster.hears("Install it there")


def test_a_worker_that_lacks_the_program_is_left_out(cluster, monkeypatch):
    gate, program = cluster.folder / "gate", cluster.folder / "bin/only-here"
    program.parent.mkdir()
    program.symlink_to("/bin/sh")
    cluster.worker()
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")
    table = of_program(program.name, "-c", GATED, gate)
    assert cluster.run(table).wait(PATIENCE) == 2
    cluster.hears("fault of the machine: cannot run 'only-here'")
    cluster.worker()
    process = cluster.run(table)
    cluster.hears("Going on without the worker")
    gate.touch()
    assert process.wait(PATIENCE) == 0
    assert cluster.statuses() == {"converged"}


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_program_on_a_worker_outlives_neither_the_driver_nor_the_worker(how, cluster):
    worker = cluster.worker()
    for victim in ("driver", "worker"):
        log = cluster.folder / victim
        driver = cluster.run(of_program("sh", "-c", LINGERER, log))
        with lingering(log, 4) as family:
            (driver if victim == "driver" else worker).send_signal(how)
            wait_for(lambda: not any(map(alive, family)))


STARTER = """
import re, subprocess
def fit(problem, *, words):
    subprocess.Popen(words, start_new_session=True)
    re.match("(a+)+$", "a" * 99 + "b")  # in C, and holding the interpreter lock
"""


@pytest.mark.parametrize(
    ("workers", "limit", "how"),
    [(2, {}, signal.SIGKILL), (1, {"time_limit": 600}, signal.SIGTERM), (1, {}, signal.SIGKILL)],
)
def test_what_a_plugin_started_does_not_outlive_a_killed_run(workers, limit, how, tmp_path):
    plug = {"method": "plug:fit", "words": ["sh", "-c", LINGERER, str(tmp_path / "pids")], **limit}
    path = write(tmp_path, study(estimators={"plug": plug}, replicates=1), STARTER)
    with (
        started(command("run", path, "-o", tmp_path / "out", "--workers", workers)) as driver,
        lingering(tmp_path / "pids", 4) as family,
    ):
        family += psutil.Process(driver.pid).children(recursive=True)
        driver.send_signal(how)
        wait_for(lambda: not any(map(alive, family)))


KILLER = """
import os, sys
from remlbench.studies.plan.fitter import ReplicateFitter
ReplicateFitter.outcome = ReplicateFitter.asymptotic_variances = lambda *_: os._exit(1)
"""


def test_tasks_that_kill_every_worker_are_finished_in_a_child(cluster):
    cluster.worker("--nanny", "--preload", KILLER)
    table = study(replicates=1)
    assert_same_fits(run(table, client=cluster.client), run(table, workers=1))


RECURSING = """
from remlbench.studies.plan.fitter import ReplicateFitter
ReplicateFitter.outcome = lambda *arguments: ReplicateFitter.outcome(*arguments)
"""


def test_an_error_too_deep_to_be_pickled_still_reaches_the_driver(cluster):
    cluster.worker("--preload", RECURSING)
    assert cluster.run(study()).wait(PATIENCE) == 1
    cluster.hears("RecursionError")


def test_a_lost_scheduler_is_a_plain_error(cluster):
    process = cluster.run(study())
    cluster.hears("Waiting for workers to join")
    os.kill(cluster.client.run_on_scheduler(os.getpid), signal.SIGKILL)
    assert process.wait(PATIENCE) == 2
    cluster.hears("The connection to the Dask scheduler was lost")


SPY = """
from remlbench.studies.plan.fitter import ReplicateFitter
outcome = getattr(ReplicateFitter.outcome, "real", ReplicateFitter.outcome)  # Dask runs this twice
def spying(*arguments):
    from threadpoolctl import threadpool_info
    record = outcome(*arguments)
    return record._replace(message=str({pool["num_threads"] for pool in threadpool_info()}))
spying.real, ReplicateFitter.outcome = outcome, spying
"""


@pytest.mark.skipif(cores() < 2, reason="with one core, a BLAS has one thread anyway")
def test_a_worker_and_its_child_fit_on_one_thread_and_the_worker_gets_its_own_back(cluster):
    def in_a_child(problem):
        import scipy.linalg  # noqa: F401

        threads = {pool["num_threads"] for pool in threadpool_info()}
        return {"estimates": {"residual": 1.0}, "message": str(threads)}

    environment = {k: v for k, v in os.environ.items() if k not in ONE_THREAD}
    cluster.worker("--preload", SPY, env=environment | {"OMP_NUM_THREADS": "2"})
    table = study(estimators={"ai": {"engine": "sparse"}, "child": {"method": in_a_child}})
    assert set(run(table, client=cluster.client)["message"].values.ravel()) == {"{1}"}
    (pools,) = cluster.client.run(threadpool_info).values()
    assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {2}
