"""A plug-in that crashes the interpreter, or hangs, costs that one fit."""

import signal
import subprocess

import numpy as np
import pytest
from small_studies import command, study, write

from remlbench.studies.run import isolation
from remlbench.studies.run.replay import replay
from remlbench.studies.run.runner import run
from remlbench.studies.store.folder import open_results

NASTY = """
import ctypes, os, re

def fit(problem, *, segfault=0, exit=0, hang=0):
    print("plug-ins may print")
    if problem.seed == segfault:
        ctypes.string_at(0)
    if problem.seed == exit:
        os._exit(7)
    if problem.seed == hang:
        re.match("(a+)+$", "a" * 99 + "b")  # in C, and holding the interpreter lock
    return {"genetic": 0.5, "residual": problem.y.var()}
"""


def nasty(folder, faults, **settings):
    """A study whose plug-in has each fault in the given replicate."""
    seeds = {
        fault: replay(study(), replicate=replicate, estimator="auto").problem.seed
        for fault, replicate in faults.items()
    }
    estimators = {"plug": {"method": "plug:fit", **seeds, **settings}, "auto": {}}
    return write(folder, study(estimators=estimators), NASTY)


def fits(dataset, name):
    return dataset[name].sel(scenario=0, estimator="plug").values.tolist()


@pytest.mark.slow
def test_crashes_and_hangs_on_a_cluster(tmp_path):
    path = nasty(tmp_path, {"segfault": 1, "exit": 2, "hang": 4}, time_limit=1)
    dataset = run(path, workers=2)
    good = "converged"
    assert fits(dataset, "status") == [good, "failed", "failed", good, "timeout", good]
    messages = fits(dataset, "message")
    assert "Segmentation fault" in messages[1]
    assert 'plug.py", line 7' in messages[1]
    assert "status 7" in messages[2]
    assert 'plug.py", line 11' in messages[4]
    undisturbed = run(study(), workers=1)["estimate"].sel(estimator="auto")
    np.testing.assert_array_equal(dataset["estimate"].sel(estimator="auto"), undisturbed)


@pytest.mark.slow
def test_with_one_worker_a_crash_ends_the_run_and_the_next_gets_past_it(tmp_path, monkeypatch):
    path, out = nasty(tmp_path, {"segfault": 3, "hang": 5}), tmp_path / "out"
    first = subprocess.run(command("run", path, "-o", out, "--workers", 1), capture_output=True)
    assert first.returncode == -signal.SIGSEGV
    monkeypatch.setattr(isolation, "DEFAULT_SECONDS", 1.0)
    run(path, out, workers=1)
    assert fits(open_results(out), "status")[2:] == ["converged", "failed", "converged", "timeout"]
