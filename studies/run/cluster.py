"""Running a schedule on a Dask cluster, a bounded window of tasks at a time."""

import contextlib
import dataclasses
import logging
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from importlib.metadata import version

import cloudpickle
from distributed import Client, Future, KilledWorker, Worker, WorkerPlugin, as_completed, get_worker
from threadpoolctl import threadpool_limits

from remlbench.model.errors import InputError, InputWarning
from remlbench.studies.plan.planner import Plan
from remlbench.studies.run.schedule import Schedule
from remlbench.studies.run.tasks import Done, Task, TaskRunner

TASKS_A_THREAD = 2  # one running and one at hand
RECOUNT_SECONDS = 5.0
RESUME = "Finished fits are stored, and the same command resumes."


class StudyPlugin(WorkerPlugin):
    """The study, which Dask hands to every worker, also those that join later or are restarted."""

    def __init__(self, plan: Plan) -> None:
        self.name = f"remlbench-{uuid.uuid4().hex}"
        self._version = version("remlbench")
        self._traced = plan.study.traces
        try:
            self._groups = cloudpickle.dumps(plan.groups)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"An estimator cannot be sent to the workers: {error}. "
                "Put it in a module, or run with one worker."
            ) from None

    def setup(self, worker: Worker) -> None:
        self._task_runners: dict[int, TaskRunner] = {}

    def teardown(self, worker: Worker) -> None:
        for task_runner in self._task_runners.values():
            task_runner.close()

    def task_runner(self) -> TaskRunner:
        """One for each thread, since engines keep their working storage."""
        thread = threading.get_ident()
        if thread not in self._task_runners:
            if version("remlbench") != self._version:
                raise InputError(
                    f"A worker has remlbench {version('remlbench')} and this machine has "
                    f"{self._version}. Install the same version on both."
                )
            try:
                groups = pickle.loads(self._groups)
            except ImportError as error:
                raise InputError(f"A worker cannot load the study: {error}.") from None
            warnings.simplefilter("ignore", InputWarning)  # the driver has shown them
            threadpool_limits(1)
            self._task_runners[thread] = TaskRunner(groups, self._traced)
        return self._task_runners[thread]


def _work(study_plugin: str, task: Task) -> Done:
    plugin = get_worker().plugins[study_plugin]
    assert isinstance(plugin, StudyPlugin)
    return plugin.task_runner().do(task)


@contextlib.contextmanager
def connected(address: str) -> Iterator[Client]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    # We say in one line that the scheduler is gone; Dask would add a traceback.
    with silenced("distributed.client"), client:
        yield client


@contextlib.contextmanager
def silenced(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def run_on(
    client: Client,
    study_plugin: StudyPlugin,
    schedule: Schedule,
    collect: Callable[[Task, Done], None],
    say: Callable[[str], None],
) -> None:
    """Empty the schedule, calling `collect` with each result as it arrives."""
    running: dict[Future, Task] = {}
    finished = as_completed(loop=client.loop)
    if not client.nthreads():
        say("Waiting for workers to join the cluster.")
    try:
        _register(client, study_plugin)
        threads, counted = 1, -RECOUNT_SECONDS
        while schedule or running:
            if time.monotonic() > counted + RECOUNT_SECONDS:
                threads, counted = max(sum(client.nthreads().values()), 1), time.monotonic()
            while schedule and len(running) < TASKS_A_THREAD * threads:
                task = schedule.deal(threads)
                key = f"remlbench-{uuid.uuid4().hex}"
                future = client.submit(_work, study_plugin.name, task, key=key)
                running[future] = task
                finished.add(future)
            future = next(finished)
            task = running.pop(future)
            if done := _result(future, task, schedule):
                collect(task, done)
    finally:
        for future in running:
            future.release()
        if client.status == "running":
            with contextlib.suppress(Exception):  # nothing here may hide why we stopped
                client.unregister_worker_plugin(study_plugin.name)


def _register(client: Client, study_plugin: StudyPlugin) -> None:
    try:
        client.register_plugin(study_plugin)
    except ImportError as error:
        raise InputError(f"A worker cannot load remlbench: {error}. Install it there.") from None


def _result(future: Future, task: Task, schedule: Schedule) -> Done | None:
    """Dask itself moves the tasks of a dead worker; it gives up on one that keeps killing them."""
    try:
        return future.result()
    except KilledWorker:
        if task.isolated:
            raise ConnectionError(
                f"Workers keep dying, perhaps for lack of memory. {RESUME}"
            ) from None
        schedule.put_back(dataclasses.replace(task, isolated=True))
        return None
    except CancelledError:
        raise ConnectionError(f"The connection to the Dask scheduler was lost. {RESUME}") from None
    finally:
        future.release()
