"""Kernels are compiled once, wherever the package and the home folder are read-only."""

import os
import subprocess
import sys

import pytest

from remlbench.model.runtime import notice

SCRIPT = """
from remlbench.model.runtime.compiled import kernel

@kernel
def double(x):
    return 2 * x

@kernel(fastmath=True)
def quadruple(x):
    return double(double(x))

print(quadruple(3))
"""


@pytest.mark.slow
def test_one_of_two_workers_compiles_even_when_nothing_but_tmp_is_writable(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "tmp").mkdir()
    # Permissions do not stop root, but a file where a folder should be stops anybody.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    environment |= {"TMPDIR": str(tmp_path / "tmp")}
    workers = [
        subprocess.Popen(
            [sys.executable, tmp_path / "script.py"],
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for _ in range(2)
    ]
    printed, said = zip(*(worker.communicate() for worker in workers), strict=True)
    assert printed == ("12\n", "12\n")
    assert "".join(said).count("Compiling") == 1
    assert list((tmp_path / "tmp").rglob("*.nbi"))


def test_only_one_of_the_processes_of_a_run_announces_compiling(monkeypatch):
    monkeypatch.setattr(notice, "_said", False)
    ask = [sys.executable, "-c", f"import {notice.__name__} as n; print(n.is_first())"]
    with notice.shared():
        assert [subprocess.check_output(ask, text=True) for _ in range(2)] == ["True\n", "False\n"]
        assert not notice.is_first()
    with notice.shared():  # this process has now had its turn
        assert subprocess.check_output(ask, text=True) == "False\n"
    assert notice.VARIABLE not in os.environ


def kernels_in_two_files(folder, factor):
    (folder / "two").mkdir(exist_ok=True)
    head = "from remlbench.model.runtime.compiled import kernel\n"
    (folder / "two/inner.py").write_text(f"{head}@kernel\ndef scale(x): return {factor} * x")
    if not (folder / "two/outer.py").exists():
        outer = "from two.inner import scale\n@kernel\ndef twice(x): return scale(scale(x))"
        (folder / "two/outer.py").write_text(head + outer)


def twice_of_one(folder, before=""):
    code = f"{before}\nfrom two.outer import twice; print(twice(1))"
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "Compiling" in done.stderr


@pytest.mark.slow
def test_a_stale_or_damaged_cache_mends_itself(tmp_path):
    kernels_in_two_files(tmp_path, 2)
    assert twice_of_one(tmp_path) == (4, True)
    kernels_in_two_files(tmp_path, 3)
    assert twice_of_one(tmp_path) == (9, True)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert twice_of_one(tmp_path) == (9, True)
    assert twice_of_one(tmp_path) == (9, False)


@pytest.mark.slow
def test_a_cache_that_cannot_be_saved_neither_fails_nor_serves_older_code(tmp_path):
    kernels_in_two_files(tmp_path, 2)
    assert twice_of_one(tmp_path) == (4, True)
    kernels_in_two_files(tmp_path, 30)
    # There is room for an index, and none for the compiled code.
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    assert twice_of_one(tmp_path, quota) == (900, True)
    assert twice_of_one(tmp_path) == (900, True)
