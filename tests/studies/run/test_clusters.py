"""Real Dask processes, all on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from small_studies import (
    assert_same_fits,
    on_files,
    started,
    study,
    wait_for,
    with_tmpfs,
    write,
)

from remlbench.cli import main
from remlbench.model.errors import InputError
from remlbench.studies.run import cluster as dask_runs
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The driver's folder. Where we may mount disks, the workers see an empty one in its place."""
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def client(home, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    file = elsewhere / "scheduler.json"
    scheduler = [*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file]
    # The first death already makes Dask give a task up, as the fourth does by default.
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with started(scheduler, cwd=elsewhere, env=environment, **QUIET):
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        worker = [*DASK, "worker", address, *LOOPBACK, "--nthreads", "2"]
        worker = with_tmpfs(home, "1m", worker) or worker
        with (
            started(worker, cwd=elsewhere, **QUIET),
            Client(address, set_as_default=False) as client,
        ):
            client.wait_for_workers(1, timeout=120)
            yield client


@pytest.mark.slow
def test_data_and_plugins_reach_workers_that_lack_our_files(client, home):
    (home / "helper.py").write_text("def spread(y):\n    return y.var()\n")
    plugin = "import helper\ndef fit(p):\n    return {'genetic': 1, 'residual': helper.spread(p.y)}"
    (home / "program.py").write_text('print(\'{"estimates": {"residual": 2.5}}\')')
    estimators = {
        "plug": {"method": "plug:fit"},
        "program": {"command": [sys.executable, "program.py"]},
        "auto": {},
    }
    path = write(home, on_files(home) | {"estimators": estimators}, plugin)
    address = client.scheduler.address
    assert main(["run", str(path), "-o", str(home / "out"), "--scheduler", address]) == 0
    remote = open_results(home / "out")
    assert remote["estimate"].sel(parameter="residual").notnull().all()
    assert_same_fits(remote, run(path, workers=1))


@pytest.mark.slow
def test_a_callable_travels_and_the_client_is_left_as_it_was(client):
    factor = 3.0

    def local(problem):
        return {"residual": factor * problem.y.var()}

    table = study(estimators={"local": {"method": local}, "ai": {}}, replicates=40)
    assert_same_fits(run(table, client=client), run(table, workers=1))
    assert client.submit(sum, [1, 2]).result() == 3
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if "remlbench" in name]


@pytest.mark.slow
def test_no_more_than_two_tasks_a_thread_are_ever_outstanding(client, monkeypatch):
    steps = []

    def counting(function, step):
        def counted(*arguments, **options):
            steps.append(step)
            return function(*arguments, **options)

        return counted

    monkeypatch.setattr(client, "submit", counting(client.submit, 1))
    monkeypatch.setattr(dask_runs, "_result", counting(dask_runs._result, -1))
    run(study(grid={"seed": list(range(12))}, replicates=2), client=client)
    assert steps.count(1) >= 24
    assert np.cumsum(steps).max() == 4


@pytest.mark.parametrize("where", ["cluster", "local"])
@pytest.mark.slow
def test_a_killed_worker_costs_no_fit(where, client, tmp_path):
    mark = str(tmp_path / "killed")

    def assassin(problem):
        """Kills, once, the Dask worker whose child it runs in."""
        if problem.y[0] > 0 and not os.path.exists(mark):
            Path(mark).touch()
            os.kill(os.getppid(), signal.SIGKILL)
        return {"residual": problem.y.var()}

    table = study(estimators={"assassin": {"method": assassin}, "auto": {}}, replicates=12)
    dataset = run(table, **({"client": client} if where == "cluster" else {"workers": 2}))
    assert os.path.exists(mark)
    assert_same_fits(dataset, run(table, workers=1))


SCRIPT = """
import json, os, sys, psutil
from remlbench.studies.run.runner import run

print("began")
def addresses(problem):
    driver = psutil.Process(DRIVER)
    sockets = [s for p in [driver, *driver.children()] for s in p.net_connections()]
    listening = [s for s in sockets if s.status == "LISTEN"]
    return {
        "residual": 1.0,
        "listening": len(listening),
        "exposed": sum(s.laddr.ip != "127.0.0.1" for s in sockets),
    }

DRIVER = os.getpid()
table = json.loads(sys.argv[1]) | {"estimators": {"a": {"method": addresses}}}
estimates = run(table, workers=2)["estimate"]
print(*(int(estimates.sel(parameter=name).max()) for name in ("listening", "exposed")))
"""


@pytest.mark.slow
def test_a_script_with_no_main_guard_runs_once_on_a_cluster_that_only_this_machine_sees(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    arguments = [sys.executable, tmp_path / "script.py", json.dumps(study(replicates=2))]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=240)
    began, listening, exposed = done.stdout.split()
    assert (began, exposed, done.stderr) == ("began", "0", "")
    assert int(listening) >= 5


def test_an_absent_scheduler_is_a_plain_error():
    with socket.socket() as unheard, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            run(study(), client=f"tcp://127.0.0.1:{unheard.getsockname()[1]}")


@pytest.mark.parametrize("replicates", [2, pytest.param(None, marks=pytest.mark.long)])
@pytest.mark.slow
def test_holstein_study_gives_the_same_estimates_on_one_and_two_workers(replicates, shared):
    path = shared / "studies/holstein.toml"
    one, two = (run(path, workers=n, replicates=replicates) for n in (1, 2))
    assert np.isfinite(one["estimate"]).all()
    assert_same_fits(one, two)
