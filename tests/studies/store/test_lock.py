"""Runs on a file system that has no locks."""

import errno
import fcntl
import json
import os
import sys

import pytest
from small_studies import assert_same_fits, started, study

from remlbench.model.errors import InputError
from remlbench.studies.run.runner import run
from remlbench.studies.store import lock
from remlbench.studies.store.folder import open_results

HOLDER = """
import sys, time
from pathlib import Path
from remlbench.studies.store import lock
with lock._claimed(Path(sys.argv[1])):
    print("held", flush=True)
    time.sleep(600)
"""


@pytest.fixture
def no_locks(monkeypatch, request):
    code = getattr(errno, getattr(request, "param", "ENOSYS"))

    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("no_locks", ["ENOSYS", "ENOLCK", "EOPNOTSUPP"], indirect=True)
def test_a_folder_is_claimed_without_locks(no_locks, tmp_path):
    with lock.locked(tmp_path), pytest.raises(lock.InUse), lock.locked(tmp_path):
        pass
    assert not list(tmp_path.glob("*.claim"))


@pytest.mark.slow
def test_a_second_run_is_refused_until_the_first_is_killed(no_locks, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "WATCH_SECONDS", None)  # on one machine there is no need to watch
    run(study(replicates=1), tmp_path, workers=1)
    with started([sys.executable, "-c", HOLDER, tmp_path / "store"]) as first:
        assert first.stdout.readline() == "held\n"
        with pytest.raises(InputError, match="in use by another run"):
            run(study(replicates=2), tmp_path, workers=1)
        first.kill()
    assert run(study(replicates=2), tmp_path, workers=1).sizes["replicate"] == 2


def test_a_run_on_another_machine_is_known_by_its_beat(no_locks, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    monkeypatch.setattr(lock, "WATCH_SECONDS", 120)
    places = iter(["there", "here", "here", "here", "here"])
    monkeypatch.setattr(lock, "_place", lambda: next(places))
    with lock.locked(tmp_path):
        (claim,) = tmp_path.glob("*.claim")
        with pytest.raises(lock.InUse), lock.locked(tmp_path):
            pass
    claim.write_text(json.dumps({"place": "there", "pid": os.getpid(), "began": 0}))
    monkeypatch.setattr(lock, "WATCH_SECONDS", 0.05)
    with lock.locked(tmp_path):
        assert not claim.exists()


@pytest.mark.slow
def test_results_open_while_hdf5_could_not_lock_them(tmp_path):
    results = run(study(replicates=1), tmp_path, workers=1)
    with (tmp_path / "results.nc").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert_same_fits(open_results(tmp_path), results)
