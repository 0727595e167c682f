"""One thread for every BLAS while fits are timed, also for one that has yet to be loaded."""

import contextlib
import os
import threading
from collections.abc import Iterable, Iterator

from threadpoolctl import ThreadpoolController

ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)

_lock = threading.Lock()
_users = 0
_undo = contextlib.ExitStack()


@contextlib.contextmanager
def one_thread() -> Iterator[ThreadpoolController]:
    """A library that is loaded takes a limit, and one that loads later reads the environment.

    Both belong to the whole process, so the last thread to leave puts them back. OpenMP alone keeps
    a limit for each thread; other threads can set theirs through what is yielded.
    """
    global _users
    with _lock:
        loaded = ThreadpoolController()
        if not _users:
            before = {pool.filepath: pool.num_threads for pool in loaded.lib_controllers}
            _undo.callback(_restore, before)
            _undo.enter_context(environment_restored(ONE_THREAD))
            os.environ.update(ONE_THREAD)
        loaded.limit(limits=1)
        _users += 1
    try:
        yield loaded
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()


@contextlib.contextmanager
def environment_restored(names: Iterable[str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _restore(before: dict[str, int]) -> None:
    for pool in ThreadpoolController().lib_controllers:
        pool.set_num_threads(before.get(pool.filepath) or _unlimited(pool.internal_api))


def _unlimited(library: str) -> int:
    """The number of threads that a library would have started with, but for us."""
    for name in (f"{library.upper()}_NUM_THREADS", "OMP_NUM_THREADS"):
        given = os.environ.get(name, "").partition(",")[0]
        if given.isdecimal() and int(given):
            return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
