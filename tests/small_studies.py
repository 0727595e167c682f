"""Studies that run in a moment, and real processes to run them in."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import tomli_w
import xarray as xr

from remlbench.studies.keys import changed

# Sums of the data as the estimates, so that any change in a replicate shows. It logs its calls.
PLUGIN = """
import os, time
from pathlib import Path

def fit(problem, *, pause=0.0):
    with Path(__file__).with_name("calls").open("a") as log:
        print(os.getpid(), problem.seed, file=log)
    time.sleep(pause)
    return {"genetic": float(abs(problem.y[0])), "residual": float(problem.y.var())}
"""

# A program that never ends, with three children: one plain, one with no environment, and one that
# is orphaned in a session of its own. The file named by its argument gets all four numbers.
LINGERER = f"""
sleep 600 & echo $! >> "$0"
env -i sleep 600 & echo $! >> "$0"
("{sys.executable}" -S -c 'import os, time; os.setsid(); print(os.getpid(), flush=True); \
time.sleep(600)' >> "$0" &)
echo $$ >> "$0"
wait
"""


def study(changes=None, **keys):
    """A small half-sib study, with dotted `changes` and top-level `keys`."""
    table = {
        "seed": 3,
        "replicates": 6,
        "design": {"pedigree": {"kind": "half-sib", "sires": 15, "progeny": 6}},
        "truth": {
            "random": {"genetic": {"pedigree": True, "covariance": 0.4}},
            "residual": {"covariance": 0.6},
        },
        "estimators": {"auto": {}},
    }
    return changed(table | keys, changes or {})


def write(folder, table, plugin=None):
    """The study as a file, with `plugin` as plug.py beside it."""
    folder.mkdir(exist_ok=True)
    if plugin:
        (folder / "plug.py").write_text(plugin)
    (folder / "study.toml").write_text(tomli_w.dumps(table))
    return folder / "study.toml"


def on_files(folder):
    """The small study on a layout in files: twelve families, with a covariate that has a gap."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    rows = [f"a{i},s{i % 12},0,h{i % 5},{rng.normal() if i else 'NA'}" for i in range(72)]
    (folder / "records.csv").write_text("\n".join(["id,sire,dam,herd,age", *rows, ""]))
    table = study(data={"records": "records.csv", "pedigree": "records.csv", "subject": "id"})
    del table["design"]
    return table


def calls(folder):
    """The process and the seed of each call that PLUGIN has logged."""
    log = folder / "calls"
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def assert_same_fits(a, b):
    """Bit for bit, but for the clock."""
    xr.testing.assert_equal(a.drop_vars("seconds"), b.drop_vars("seconds"))


def command(*arguments):
    return [sys.executable, "-m", "remlbench", *map(str, arguments)]


@contextlib.contextmanager
def started(arguments, **options):
    """A process in a group of its own, as under a terminal; the group is killed on leaving."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(arguments, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def lingering(log, count):
    """The processes whose numbers come to be in the file `log`; killed on leaving, if need be."""
    wait_for(lambda: log.exists() and log.read_text().count("\n") >= count)
    processes = [psutil.Process(int(pid)) for pid in log.read_text().split()]
    try:
        yield processes
    finally:
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def stored_chunks(out):
    return list(Path(out).glob("store/*.npz"))


def with_tmpfs(folder, size, arguments):
    """`arguments` run where `folder` is a new, empty disk of that size; None if not allowed."""
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    prefix = ["unshare", "--mount", "sh", "-c", script, str(folder)]
    with contextlib.suppress(FileNotFoundError):
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return [*prefix, *map(str, arguments)]
    return None
