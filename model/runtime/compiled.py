"""Numba kernels, compiled once and then loaded from disk by every process."""

import contextlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from remlbench.model.runtime import clock, notice
from remlbench.model.runtime.kernel_cache import KernelCache

_kernels: set[Callable[..., Any]] = set()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` without the GIL and with a cache on disk; use it bare or with options."""
    if function is None:
        return lambda f: kernel(f, **options)
    dispatcher = numba.njit(**{"nogil": True, **options})(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return dispatcher
    _kernels.add(function)
    if _enable_cache(dispatcher):
        _compile_in_turn(dispatcher, Path(dispatcher.stats.cache_path, f"{function.__name__}.lock"))
    return dispatcher


def _enable_cache(dispatcher: Any) -> bool:
    """Numba tries the package's folder, then the home folder; we add the temporary one."""
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = KernelCache(dispatcher.py_func)
        return True
    config: Any = numba.config
    configured = config.CACHE_DIR
    try:
        config.CACHE_DIR = str(_private_folder())
        dispatcher._cache = KernelCache(dispatcher.py_func)
    except (RuntimeError, OSError):
        return False
    finally:
        config.CACHE_DIR = configured
    return True


def _private_folder() -> Path:
    """A folder that no other user can write to, since a cache holds code that we will run."""
    user = os.getuid() if sys.platform != "win32" else 0
    folder = Path(tempfile.gettempdir(), f"remlbench-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    shared = found.st_uid != user or found.st_mode & 0o022
    if not stat.S_ISDIR(found.st_mode) or (shared and sys.platform != "win32"):
        raise PermissionError(folder)
    return folder


def _compile_in_turn(dispatcher: Any, lock: Path) -> None:
    """Let one of several workers compile while the others wait, and then load its result."""
    compile_or_load = dispatcher.compile

    def locked(signature: Any) -> Any:
        # A kernel compiled for another kernel takes no second lock, so nothing can deadlock.
        if global_compiler_lock.is_locked():
            return compile_or_load(signature)
        with global_compiler_lock, _holding(lock):
            return compile_or_load(signature)

    dispatcher.compile = locked


@contextlib.contextmanager
def _holding(lock: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Where files cannot be locked the only loss is a repeated compilation.
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        yield


class _Announcer(event.Listener):
    """Explains the pause, the first time that a kernel is not found in the cache."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func in _kernels:
            self.said = True
            with contextlib.suppress(OSError):  # the log may be on the disk that is full
                if notice.is_first():
                    print("Compiling numerical kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
clock.stop_for_compiling()  # this module may be first imported in the middle of a fit
