"""The clock that times fits. It stands still for work that is not the estimator's own.

That is loading and compiling kernels, whatever depends on the design alone, and scoring an answer.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_local = threading.local()
_listening = False


def lost() -> float:
    """The seconds that this thread has spent off the clock."""
    if not _listening and "numba" in sys.modules:
        stop_for_compiling()
    return getattr(_local, "lost", 0.0)


def now() -> float:
    return time.monotonic() - lost()


@contextlib.contextmanager
def stopped() -> Iterator[None]:
    _stop()
    try:
        yield
    finally:
        _start()


def _stop() -> None:
    _local.depth = getattr(_local, "depth", 0) + 1
    if _local.depth == 1:
        _local.began = time.monotonic()


def _start() -> None:
    _local.depth = getattr(_local, "depth", 1) - 1
    if _local.depth == 0:
        _local.lost = lost() + time.monotonic() - _local.began


def stop_for_compiling() -> None:
    """From now on, stand still whenever numba compiles or loads a kernel, or waits to do so."""
    global _listening
    if _listening:
        return
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            _stop()

        def on_end(self, _: Any) -> None:
            _start()

    _listening = True
    event.register("numba:compiler_lock", Listener())
