"""A Dask cluster on this machine, listening on the loopback interface only."""

import contextlib
import logging
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from multiprocessing import resource_tracker

import dask.config
from distributed import Client, LocalCluster, Status

from remlbench.estimators.plugins.processes import kill_with_descendants
from remlbench.model.runtime import notice
from remlbench.model.runtime.threads import ONE_THREAD, environment_restored
from remlbench.studies.run.cluster import silenced

LOOPBACK = "127.0.0.1"
SETTINGS = {
    # Dask's own table also makes malloc return memory eagerly, which slows NumPy down.
    "distributed.nanny.pre-spawn-environ": ONE_THREAD,
    # The monitors would take their time from the cores that are fitting.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # A long factorisation holds the interpreter lock, and with it the worker's heartbeat.
    "distributed.scheduler.worker-ttl": None,
    # The scratch folder is ours alone, and may be on a file system that has no locks.
    "distributed.worker.use-file-locking": False,
}
# Ctrl-C reaches the whole process group; the driver alone should act on it.
IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
IMPORTS = """
from remlbench.model.runtime.collector import importing

with importing():
    import remlbench.estimators.methods.auto.estimator
    import remlbench.studies.run.worker
"""


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """One process with one thread for each worker."""
    with (
        silenced("distributed"),  # `silence_logs` ends before the last connections are closed
        # Dask sets the workers' variables in this process, and leaves them there.
        environment_restored([*ONE_THREAD, "PYTHONHASHSEED"]),
        _main_not_imported_again(),
        notice.shared(),
        dask.config.set(SETTINGS),
        tempfile.TemporaryDirectory(prefix="remlbench-", ignore_cleanup_errors=True) as scratch,
        contextlib.ExitStack() as stack,
    ):
        with _interrupts_deferred():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                # Unless told, older versions of Dask open each worker's web page to the network.
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
                memory_limit=0,  # Dask would pause a worker for memory that it can never free
                local_directory=scratch,
                preload=[IGNORE_INTERRUPTS, IMPORTS],
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
            stack.callback(_kill_workers, cluster)
        yield client


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Ctrl-C waits until there is a whole cluster to close. Starting workers inherit the mask."""
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # which would lift the mask, if it started later
    arrived: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: arrived.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)
    if arrived:
        signal.raise_signal(signal.SIGINT)


def _kill_workers(cluster: LocalCluster) -> None:
    """They hold nothing that we need. Dask would wait for running fits, and for a tidy exit."""
    for nanny in cluster.workers.values():
        nanny.status = Status.closing_gracefully  # or it would start another worker
        if nanny.pid is not None:
            kill_with_descendants(nanny.pid)  # programs and plug-ins too


@contextlib.contextmanager
def _main_not_imported_again() -> Iterator[None]:
    """Let a script with no `if __name__ == "__main__"` work.

    A spawned process imports the main script afresh, unless its module spec is named __main__.
    Workers have no need of it: its functions reach them by value.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
