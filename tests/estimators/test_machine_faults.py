"""What the machine does wrong is raised, and what an estimator does wrong is its status."""

import errno
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
from scipy import sparse
from small_herds import ANIMAL, problem_of, sibs
from small_studies import LINGERER, alive, lingering, started, study, wait_for, with_tmpfs

import remlbench
from remlbench.estimators import faults
from remlbench.estimators.driver import estimate
from remlbench.estimators.faults import MachineFault
from remlbench.estimators.likelihood import memory
from remlbench.estimators.likelihood.sparse_solver import cholesky, factorisers
from remlbench.estimators.methods import pooled
from remlbench.estimators.plugins import functions
from remlbench.estimators.settings import Settings

ANSWER = """echo '{"estimates": {"residual": 2}}'"""


@pytest.fixture(scope="module")
def problem():
    herd = sibs([4, 5, 6])
    design = herd.design(herd.frame(traits="y"), ANIMAL)
    return problem_of(design, np.random.default_rng(0).normal(size=design.n))


def raising(error):
    def estimator(problem):
        raise error

    return estimator


def wrapping(problem):
    try:
        raise OSError(errno.ENOSPC, "in another language")
    except OSError as error:
        raise RuntimeError("cannot save") from error


def shell(problem, script):
    return estimate(problem, Settings(command=["sh", "-c", script]))


ERRORS = ("ENOSPC", "EDQUOT", "EFBIG", "EMFILE", "ENFILE", "ENOMEM", "EIO")
OF_THE_MACHINE = {
    **{n: raising(OSError(code := getattr(errno, n), os.strerror(code))) for n in ERRORS},
    "memory": raising(MemoryError()),
    "an array": raising(MemoryError("Unable to allocate 80.0 MiB for an array")),
    "wrapped": wrapping,
    "returned": lambda _: {"status": "failed", "message": "write: No space left on device"},
    "its program": raising(subprocess.CalledProcessError(1, "fit", stderr=b"Disk quota exceeded")),
}
OF_THE_ESTIMATOR = {
    "FileNotFoundError": lambda _: open("/no/such/file").read(),  # noqa: SIM115
    "Unable to allocate": lambda _: np.ones((10**8, 10**8)),
    "MemoryError": lambda _: bytearray(10**17),
    "would need about": lambda _: cholesky.require_memory(1e17, "this"),
}


@pytest.mark.parametrize("name", OF_THE_MACHINE)
def test_a_fault_of_the_machine_is_raised(name, problem):
    with pytest.raises(MachineFault):
        estimate(problem, Settings(method=OF_THE_MACHINE[name]))


@pytest.mark.parametrize("message", OF_THE_ESTIMATOR)
def test_an_estimators_own_bug_is_its_failure(message, problem):
    fit = estimate(problem, Settings(method=OF_THE_ESTIMATOR[message]))
    assert fit.status == "failed"
    assert message in fit.message


def test_a_fit_made_while_handling_a_fault_has_its_own_failures(problem):
    try:
        estimate(problem, Settings(method=OF_THE_MACHINE["ENOSPC"]))
    except MachineFault:
        again = estimate(problem, Settings(method=OF_THE_ESTIMATOR["FileNotFoundError"]))
    assert again.status == "failed"


def test_a_process_that_is_allowed_little_memory_is_not_the_estimators_fault(problem, monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 1e8)
    with pytest.raises(MachineFault, match=r"0\.5 GB"):
        estimate(problem, Settings(method=lambda _: cholesky.require_memory(5e8, "this")))
    monkeypatch.setattr(faults, "_has_room", lambda: False)
    with pytest.raises(MachineFault):
        estimate(problem, Settings(method=OF_THE_ESTIMATOR["MemoryError"]))


def test_superlu_without_memory_does_not_call_the_matrix_singular(monkeypatch):
    def splu(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr("scipy.sparse.linalg.splu", splu)
    matrix = sparse.identity(2, format="csc")
    with pytest.raises(MemoryError):
        factorisers.SuperLU(matrix, 1).factorise(matrix)


def test_a_fault_in_one_pair_is_not_the_failure_of_pooling(monkeypatch):
    table = study({"design.traits": ["a", "b"]}, estimators={"pooled": {}})
    table["truth"] = {"residual": {"covariance": [[1, 0], [0, 1]]}}
    monkeypatch.setattr(pooled, "auto", OF_THE_MACHINE["EDQUOT"])
    with pytest.raises(MachineFault, match="quota"):
        remlbench.replay(table, estimator="pooled")


@pytest.mark.parametrize(
    "script",
    [
        "echo 'write error: No space left on device' >&2; exit 1",
        "echo 'Disk quota exceeded'; echo 'STOP 3' >&2; exit 3",
        "echo 'Error: cannot allocate vector of size 76.3 Mb' >&2; exit 1",
        "ulimit -f 1; exec head -c 9000 /dev/zero > big",
        "exec env no-such-interpreter",
    ],
)
def test_a_program_that_meets_a_fault_has_not_failed(script, problem):
    with pytest.raises(MachineFault):
        shell(problem, script)


def test_a_program_that_asks_for_too_much_has_failed(problem):
    script = "echo 'Error: cannot allocate vector of size 74505806.0 Gb' >&2; exit 1"
    assert shell(problem, script).status == "failed"


def test_a_program_that_a_worker_lacks_has_not_failed(problem, tmp_path):
    (tmp_path / "fit").write_bytes(b"\0 compiled, and so not carried")
    sent = functions.portable(Settings(command=[str(tmp_path / "fit")]))
    (tmp_path / "fit").unlink()
    with pytest.raises(MachineFault, match="cannot run 'fit'"):
        estimate(problem, sent)


def test_a_program_that_is_killed_once_is_run_again(problem, tmp_path):
    fit = shell(problem, f"mkdir {tmp_path}/once 2>/dev/null && kill -9 $$; {ANSWER}")
    assert (tmp_path / "once").exists()
    assert (fit.status, fit.estimates["residual"]) == ("converged", 2)


IN_A_PROCESS = """
import sys, remlbench
study = {"design": {"pedigree": {"kind": "half-sib", "sires": 3, "progeny": 3}}}
study["truth"] = {"residual": {"covariance": 1}}
study["estimators"] = {"program": {"command": ["sh", "-c", *sys.argv[1:]]}}
remlbench.replay(study, estimator="program")
"""


@pytest.mark.slow
def test_a_program_that_is_silenced_by_a_full_disk_has_not_failed(tmp_path):
    script = "cat /dev/zero > big 2>/dev/null; echo 'too late' >&2; exit 1"
    command = with_tmpfs(tmp_path, "200k", [sys.executable, "-c", IN_A_PROCESS, script])
    if command is None:
        pytest.skip("we may not mount a disk")
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "MachineFault: sh cannot write" in done.stderr


@pytest.mark.slow
def test_a_program_does_not_outlive_a_killed_fit(tmp_path):
    with (
        started([sys.executable, "-c", IN_A_PROCESS, LINGERER, tmp_path / "pids"]) as process,
        lingering(tmp_path / "pids", 4) as family,
    ):
        family += psutil.Process(process.pid).children()
        process.kill()
        wait_for(lambda: not any(map(alive, family)))
