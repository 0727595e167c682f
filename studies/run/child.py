"""The child process in which isolated fits are made.

It answers each request with a zero byte and a pickle. Python's fault handler writes to the same
pipe, so anything else is the traceback of a crash, or of the place where time ran out. Its
watchdog is a C thread, which also stops code that never lets go of the interpreter lock.
"""

import contextlib
import dataclasses
import faulthandler
import functools
import inspect
import os
import pickle
import signal
import sys
import traceback
import warnings
from typing import IO, Any

from remlbench.estimators import faults
from remlbench.estimators.registry import resolve
from remlbench.model.data import ModelFile
from remlbench.model.errors import InputError, InputWarning
from remlbench.studies.fit_record import FitRecord
from remlbench.studies.plan.estimators import Method, StudyEstimator
from remlbench.studies.plan.file_fits import fit_file
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.setups import Setup
from remlbench.studies.run.variances import variances_of

GRACE = 1.0  # for an estimator that watches its deadline to return by itself


class _Child:
    """The requests that a child serves."""

    def __init__(self, replies: IO[bytes]) -> None:
        self._replies = replies
        self._warm: set[str] = set()

    def use(self, setup: Setup) -> None:
        self._fitter = ReplicateFitter(setup)
        self._estimators: dict[str, StudyEstimator] = {}

    def load(self, estimator: StudyEstimator, limit: float | None) -> None:
        method = self._watched(estimator.method, limit)
        self._estimators[estimator.key] = dataclasses.replace(estimator, method=method)

    def load_method(self, method: Method, limit: float | None) -> None:
        self._method = self._watched(method, limit)

    def _watched(self, method: Method, limit: float | None) -> Method:
        if limit is None or not method.python_plugin:
            return method
        function = resolve(method.settings)
        inspect.unwrap(function)  # imports the plug-in now, and not on the clock

        # Only the estimator is watched: simulating and scoring are off the clock.
        @functools.wraps(function)
        def watched(*args: Any, **options: Any) -> Any:
            faulthandler.dump_traceback_later(limit + GRACE, exit=True, file=self._replies)
            try:
                return function(*args, **options)
            finally:
                faulthandler.cancel_dump_traceback_later()

        settings = method.settings.model_copy(update={"method": watched})
        return dataclasses.replace(method, settings=settings)

    def fit_on(self, file: ModelFile, seed: int) -> FitRecord:
        return fit_file(file, self._method.settings, seed)

    def fit(self, key: str, number: int, traced: bool) -> FitRecord:
        estimator = self._estimators[key]
        if (name := estimator.method.built_in) and name not in self._warm:
            self._fitter.warm_up(estimator, number)
            self._warm.add(name)
        return self._fitter.outcome(estimator, number, traced)

    def variances(self) -> dict[str, float]:
        return variances_of(self._fitter)


def serve() -> None:
    """The child's main loop."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)  # what a plug-in prints goes to standard error
    if sys.platform != "win32":  # a forked helper must not hold the pipe open after a crash
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, replies.fileno()))
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # or printing to a terminal may stop us
    faulthandler.enable(replies)
    warnings.simplefilter("ignore", InputWarning)
    child = _Child(replies)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            request = pickle.load(requests)
            try:
                name, *arguments = pickle.loads(request)
                reply = getattr(child, name)(*arguments)
            except Exception as error:
                words = "".join(traceback.format_exception_only(error)).strip()
                reply = faults.fault_behind(error) or InputError(words)
            with contextlib.suppress(OSError):  # the log may be on a full disk
                sys.stdout.flush()
            replies.write(b"\0" + pickle.dumps(reply))
            replies.flush()
