"""The part of a run that lives in Dask's own processes: on each worker, and on the scheduler."""

import contextlib
import pickle
import threading
import traceback
import uuid
import warnings
from importlib.metadata import version

import cloudpickle
from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin, get_worker

from remlbench.estimators.faults import MachineFault
from remlbench.estimators.plugins.processes import Abandoned, Leash
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.runtime.threads import one_thread
from remlbench.studies.plan.planner import Plan
from remlbench.studies.run.tasks import Done, Task, TaskRunner


class StudyPlugin(WorkerPlugin):
    """The study, as a worker holds it for the length of a run."""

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
        self._idle: dict[int, TaskRunner] = {}
        self._leash = Leash()
        self._lock = threading.Lock()
        self._limits = contextlib.ExitStack()
        self._openmp = self._limits.enter_context(one_thread()).select(user_api="openmp")

    def teardown(self, worker: Worker) -> None:
        with self._limits:
            self._leash.cut()
            self._close_idle()

    def do(self, task: Task) -> Done | None:
        """None if the run, or this worker, came to an end meanwhile."""
        # One for each thread, since engines keep their working storage.
        thread = threading.get_ident()
        with self._lock:
            task_runner = self._idle.pop(thread, None)
        task_runner = task_runner or self._task_runner()
        try:
            with self._leash.held(), self._openmp.limit(limits=1):
                done = task_runner.do(task)
        except (Abandoned, Exception):
            if not self._leash.is_cut:
                raise
        finally:
            with self._lock:
                self._idle[thread] = task_runner
        if self._leash.is_cut:
            self._close_idle()
            return None
        return done

    def _task_runner(self) -> TaskRunner:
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
        return TaskRunner(groups, self._traced)

    def _close_idle(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.popitem()[1].close()


async def install(study_plugin: StudyPlugin, dask_worker: Worker) -> None:
    if study_plugin.name not in dask_worker.plugins:
        await dask_worker.plugin_add(plugin=study_plugin, name=study_plugin.name)


async def uninstall(name: str, dask_worker: Worker) -> None:
    if name in dask_worker.plugins:
        await dask_worker.plugin_remove(name=name)


def work(name: str, task: Task) -> Done | Exception | None:
    """An error comes back as its words alone: Dask hangs on one that the driver cannot unpickle."""
    plugin = get_worker().plugins.get(name)
    try:
        return plugin.do(task) if isinstance(plugin, StudyPlugin) else None
    except MachineFault as fault:
        return MachineFault(str(fault))
    except InputError as error:
        return InputError(str(error))
    except Exception:
        return RuntimeError(f"A worker met an error:\n{traceback.format_exc()}")


def survey(dask_scheduler: Scheduler) -> dict[str, tuple[str, int, bool]]:
    """Each worker's status and threads, and whether it is computing anything."""
    return {
        address: (worker.status.name, worker.nthreads, bool(worker.executing))
        for address, worker in dask_scheduler.workers.items()
    }


class DriverWatch(SchedulerPlugin):
    """Takes the study off the workers, which ends its programs, if the driver is killed."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self.name)
            message = {"op": "plugin-remove", "name": self.name}
            scheduler.loop.add_callback(scheduler.broadcast, msg=message, on_error="ignore")
