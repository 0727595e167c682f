"""An R process that stays alive between fits. Its side of the talk is in r_session.R."""

import collections
import contextlib
import functools
import json
import os
import queue
import shutil
import subprocess
import tempfile
import threading
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy import sparse

from remlbench.estimators.faults import MachineFault, ending
from remlbench.estimators.plugins.processes import Family
from remlbench.estimators.plugins.programs import DEFAULT_SECONDS
from remlbench.estimators.protocol import Problem
from remlbench.model.errors import InputError
from remlbench.model.runtime.threads import ONE_THREAD

SERVER = Path(__file__).with_suffix(".R")
MARK = b"remlbench-reply "
STARTING = 300.0
Control = dict[str, bool | float | str | list[float]]
"""Settings that go to the program under its own names."""
_local = threading.local()


class RPackage:
    """`script` defines the R function `fit(request)`, which returns the answer as a list."""

    def __init__(self, name: str, script: Path, debian: str = "") -> None:
        self.name, self.script, self._debian = name, script, debian

    def version(self) -> str:
        """Raises InputError, with the cure, if R or the package is missing."""
        cure = f'install.packages("{self.name}") in R'
        cure += f", or on Debian: apt-get install {self._debian}" if self._debian else ""
        if (rscript := shutil.which("Rscript")) is None:
            raise InputError(
                f"{self.name} needs R, and Rscript is not on the PATH. Install R, then {cure}"
            )
        try:
            return _installed(rscript, self.name, os.environ.get("R_LIBS", ""))
        except LookupError:
            raise InputError(f"R has no package {self.name}. Run {cure}") from None

    def fit(self, request: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
        """The time that R takes to start counts neither in `seconds` nor towards the deadline."""
        allowed = problem.seconds_left(DEFAULT_SECONDS)
        sessions = vars(_local).setdefault("sessions", {})
        key = os.getpid(), self.script
        session = sessions.pop(key, None)
        if session is None or not session.alive:
            session = _Session(self)
        try:
            answer = session.ask(request, allowed)
        except BaseException:
            session.close()
            raise
        sessions[key] = session
        return answer | {"version": self.version()}


@functools.cache
def _installed(rscript: str, package: str, libraries: str) -> str:
    code = f'cat(packageDescription("{package}")$Version, "on R", format(getRversion()))'
    done = subprocess.run(
        [rscript, "--default-packages=utils", "-e", code],
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise LookupError(package)
    return " ".join(done.stdout.split()[-4:])


class _Session:
    """It belongs to one thread, and ends with it."""

    def __init__(self, package: RPackage) -> None:
        self._name, family = package.name, Family()
        command = ["Rscript", str(SERVER), package.name, str(package.script)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        # R's own temporary folder goes in here too, since a killed R leaves it behind.
        self._folder = Path(tempfile.mkdtemp(prefix="remlbench-"))
        started: list[subprocess.Popen[bytes]] = []
        self.close = weakref.finalize(self, _end, os.getpid(), family, started, self._folder)
        try:
            started.append(
                family.start(command, ONE_THREAD | {"TMPDIR": str(self._folder)}, **pipes)
            )
        except OSError as error:
            raise MachineFault(f"cannot run 'Rscript': {error.strerror}") from None
        (self._process,) = started
        self._replies: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._printed: collections.deque[bytes] = collections.deque(maxlen=20)
        sinks = self._process.stdout, self._replies, self._printed
        threading.Thread(target=_listen, args=sinks, daemon=True).start()
        if (greeting := self._wait(STARTING)).get("status") != "ready":
            self.close()
            raise MachineFault(f"R could not load {package.name}: {greeting['message']}")

    @property
    def alive(self) -> bool:
        return self.close.alive and self._process.poll() is None

    def ask(self, request: Mapping[str, Any], seconds: float) -> dict[str, Any]:
        assert self._process.stdin
        self._printed.clear()
        self._folder.mkdir(mode=0o700, exist_ok=True)  # the system may have cleaned it away
        with (self._folder / "numbers").open("wb") as numbers:
            (self._folder / "request.R").write_text(_in_r(request, numbers), "ascii")
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(os.fsencode(self._folder) + b"\n")
            self._process.stdin.flush()
        answer = self._wait(seconds)
        return self._wait(seconds) if answer["status"] == "again" else answer

    def _wait(self, seconds: float) -> dict[str, Any]:
        try:
            reply = self._replies.get(timeout=max(seconds, 0))
        except queue.Empty:
            self.close()
            return {"status": "timeout", "message": f"{self._name} ran out of time"}
        if reply is not None:
            return json.loads(reply.decode(errors="replace"), strict=False)
        code = self._process.wait()
        self.close()
        printed = b"".join(self._printed).decode(errors="replace").strip()
        return {"status": "failed", "message": f"R {ending(code)}\n{printed[-2000:]}".strip()}


def _listen(stream: IO[bytes], replies: Any, printed: Any) -> None:
    with stream:
        for line in stream:
            if line.startswith(MARK):
                replies.put(line.removeprefix(MARK))
            else:
                printed.append(line)
    replies.put(None)


def _end(owner: int, family: Family, started: list[Any], folder: Path) -> None:
    if os.getpid() != owner:  # a forked copy, which did not start it
        return
    family.end(search=False)
    for process in started:
        process.kill()
        process.wait()
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()
    shutil.rmtree(folder, ignore_errors=True)


def _in_r(value: Any, numbers: IO[bytes]) -> str:
    """R code that makes the value. Arrays are written to `numbers`, so that no digit is lost."""
    if isinstance(value, Mapping):
        items = (f"{json.dumps(key)} = {_in_r(item, numbers)}" for key, item in value.items())
        return f"list({', '.join(items)})"
    if isinstance(value, list) and value and all(isinstance(item, float) for item in value):
        return _in_r(np.array(value), numbers)
    if isinstance(value, list | tuple):
        return f"list({', '.join(_in_r(item, numbers) for item in value)})"
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        parts = entries.row + 1, entries.col + 1, entries.data, np.array(entries.shape)
        i, j, x, dims = (_in_r(part, numbers) for part in parts)
        return f"Matrix::sparseMatrix(i = {i}, j = {j}, x = {x}, dims = {dims})"
    if isinstance(value, np.ndarray):
        vector = f"numbers[{numbers.tell() // 8} + seq_len({value.size})]"
        numbers.write(value.astype(float).tobytes("F"))
        return vector if value.ndim == 1 else f"matrix({vector}, {len(value)})"
    if value is None or isinstance(value, bool):
        return {None: "NULL", True: "TRUE", False: "FALSE"}[value]
    return _in_r(np.array([value]), numbers) if isinstance(value, float) else json.dumps(value)
