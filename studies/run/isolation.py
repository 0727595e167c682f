"""Fits in a child process, so that a crash or a hang costs that one fit."""

import contextlib
import dataclasses
import pickle
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle

from remlbench.estimators import faults
from remlbench.estimators.plugins.processes import Family
from remlbench.estimators.plugins.programs import DEFAULT_SECONDS
from remlbench.model.data import ModelFile
from remlbench.model.errors import InputError
from remlbench.model.runtime.threads import ONE_THREAD
from remlbench.studies.fit_record import MAX_MESSAGE, NUMBERS, FitRecord, shortened
from remlbench.studies.plan.estimators import Method, StudyEstimator
from remlbench.studies.plan.setups import Setup

_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__}.child import serve; serve()"


class IsolatedFitter:
    """The parent's side. The child is started when first needed, and again after each death."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._family: Family | None = None
        self._setup = ""
        self._known: set[str] = set()

    def outcome(
        self, setup: Setup, estimator: StudyEstimator, number: int, traced: bool
    ) -> FitRecord:
        request = "fit", estimator.key, number, traced
        return self._fit(lambda: self._prepare(setup, estimator), request, estimator.method)

    def outcome_on(self, file: ModelFile, method: Method, seed: int) -> FitRecord:
        """For a fitter that serves one method, on records that belong to no study."""

        def prepare() -> None:
            if self._child is None:
                with self._loading(f"'{method.name}'"):
                    self._ask("load_method", method, _limit(method))

        return self._fit(prepare, ("fit_on", file, seed), method)

    def _fit(
        self, prepare: Callable[[], None], request: tuple[Any, ...], method: Method
    ) -> FitRecord:
        began = 0.0

        def fit() -> FitRecord:
            nonlocal began
            prepare()
            began = time.perf_counter()
            return self._ask(*request)

        try:
            return self._persist(fit)
        except _Died as death:
            return _post_mortem(death, _limit(method), time.perf_counter() - began)

    def asymptotic_variances(self, setup: Setup) -> dict[str, float] | str:
        """The variances, or how the child died of them."""

        def compute() -> dict[str, float]:
            self._prepare(setup, None)
            return self._ask("variances")

        try:
            return self._persist(compute)
        except _Died as death:
            return str(death)

    def close(self) -> int | None:
        """End the child and whatever it started; return its exit status."""
        child, family, self._setup = self._child, self._family, ""
        self._child = self._family = None
        if family is not None:
            family.end()
        if child is None:
            return None
        with contextlib.suppress(BrokenPipeError), child:
            child.kill()
        return child.wait()

    def _persist(self, work: Callable[[], Any]) -> Any:
        """A new child gets round a kill, and a shortage that the last child's leaks had caused."""
        tries = 0
        while True:
            if self._child is not None and self._child.poll() is not None:
                self.close()  # killed while idle, which is no fault of the next fit
            fresh, tries = self._child is None, tries + 1
            try:
                return work()
            except BaseException as error:
                self.close()
                killed = isinstance(error, _Died | _NotLoaded) and faults.was_killed(str(error))
                used_up = isinstance(error, faults.MachineFault) and not fresh
                if tries == faults.TRIES or not (killed or used_up):
                    raise

    def _prepare(self, setup: Setup, estimator: StudyEstimator | None) -> None:
        with self._loading(f"'{estimator.label}'" if estimator else "the study"):
            if setup.key != self._setup:
                self._ask("use", setup)
                self._setup, self._known = setup.key, set()
            if estimator is not None and estimator.key not in self._known:
                self._ask("load", estimator, _limit(estimator.method))
                self._known.add(estimator.key)

    @contextlib.contextmanager
    def _loading(self, what: str) -> Iterator[None]:
        """A failure here is the machine's and not the fit's, so no fit is charged with it."""
        if self._child is None:
            try:
                self._family = Family()
                self._child = self._family.start(
                    [sys.executable, "-c", _CHILD, *sys.path],
                    ONE_THREAD,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                )
            except OSError as error:
                raise faults.MachineFault(f"cannot start a process: {error.strerror}") from None
        try:
            yield
        except (_Died, InputError) as error:
            raise _NotLoaded(f"A worker could not load {what}: {error}") from None

    def _ask(self, *request: Any) -> Any:
        assert self._child is not None and self._child.stdin and self._child.stdout
        with contextlib.suppress(BrokenPipeError):
            self._child.stdin.write(pickle.dumps(cloudpickle.dumps(request)))
            self._child.stdin.flush()
        first = self._child.stdout.read(1)
        if first != b"\0":
            words = (first + self._child.stdout.read()).decode(errors="replace")
            raise _Died(words, self.close() or 0)
        try:
            reply = pickle.load(self._child.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise _Died("", self.close() or 0) from None
        if isinstance(reply, Exception):
            raise reply
        return reply


class _NotLoaded(InputError):
    """The child did not get as far as the fit."""


@dataclasses.dataclass
class _Died(Exception):
    words: str
    code: int

    def __str__(self) -> str:
        if self.code >= 0:
            return f"the process exited with status {self.code}"
        return f"the process was ended by signal {-self.code} ({signal.strsignal(-self.code)})"


def _limit(method: Method) -> float | None:
    given = method.settings.time_limit
    return DEFAULT_SECONDS if given is None and method.python_plugin else given


def _post_mortem(death: _Died, limit: float | None, seconds: float) -> FitRecord:
    status, message = "failed", f"The fit crashed: {death}."
    if death.words.startswith("Timeout"):
        status, message = "timeout", f"Stopped after {limit:g} s; time_limit sets this."
    # The frames above ours are the estimator's own, the innermost first.
    own = re.search(r'((?:  File .*\n)+?)  File ".*child.py", line \d+ in watched', death.words)
    if own:
        message += f" It was at:\n{own[1].rstrip()}"
    numbers = [seconds if name == "seconds" else None for name in NUMBERS]
    return FitRecord(status, shortened(message, MAX_MESSAGE), numbers=numbers)
