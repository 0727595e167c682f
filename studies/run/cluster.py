"""Running a schedule on a Dask cluster, a bounded window of tasks at a time."""

import contextlib
import dataclasses
import logging
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError

from remlbench.estimators.faults import MachineFault
from remlbench.model.errors import InputError
from remlbench.studies.run.roster import Roster
from remlbench.studies.run.schedule import Schedule
from remlbench.studies.run.tasks import DEATHS, Done, Task
from remlbench.studies.run.worker import DriverWatch, StudyPlugin, uninstall, work

TASKS_A_THREAD = 2  # one running and one at hand
SURVEY_SECONDS = 1.0
ANSWER_SECONDS = 10.0
RESUME = "Finished fits are stored, and the same command resumes."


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
) -> None:
    """Empty the schedule, calling `collect` with each result as it arrives."""
    window = _Window(client, study_plugin, schedule)
    try:
        with _scheduler_needed(client):
            client.register_plugin(DriverWatch(study_plugin.name, client.id))
        while schedule or window.running:
            with _scheduler_needed(client):
                arrived = window.advance()
            if arrived:
                collect(*arrived)
    finally:
        window.close()


class _Window:
    """The tasks that are out. Each is bound to one worker, known to have the study loaded."""

    def __init__(self, client: Client, study_plugin: StudyPlugin, schedule: Schedule) -> None:
        self._client, self._name, self._schedule = client, study_plugin.name, schedule
        self.running: dict[Future, tuple[Task, str]] = {}
        self._finished: queue.SimpleQueue[Future | None] = queue.SimpleQueue()
        self._roster = Roster(client, study_plugin, lambda: self._finished.put(None))
        self._surveyed = -SURVEY_SECONDS
        self._patience = ANSWER_SECONDS

    def advance(self) -> tuple[Task, Done] | None:
        """Deal what there is room for, and wait a moment for a result."""
        if time.monotonic() > self._surveyed + SURVEY_SECONDS:
            self._roster.refresh()
            self._take_back()
            self._roster.account()
            self._surveyed = time.monotonic()
        self._deal()
        try:
            future = self._finished.get(timeout=SURVEY_SECONDS)
        except queue.Empty:
            return None
        return self._receive(future) if future is not None and future in self.running else None

    def close(self) -> None:
        for future in self.running:
            future.release()
        if self._client.status != "running":
            return
        holders = [address for address, m in self._roster.members.items() if m.loaded or m.loading]
        with contextlib.suppress(Exception):  # nothing here may hide why we stopped
            if holders:
                self._client.run(
                    uninstall,
                    self._name,
                    workers=holders,
                    on_error="ignore",
                    callback_timeout=ANSWER_SECONDS,
                )
        with contextlib.suppress(Exception):
            self._client.unregister_scheduler_plugin(self._name)

    def _deal(self) -> None:
        usable = self._roster.usable()
        threads = sum(usable.values())
        held = Counter(address for _, address in self.running.values())
        for depth in range(1, TASKS_A_THREAD + 1):
            for address, own in usable.items():
                for _ in range(depth * own - held[address]):
                    # The last tasks go to whichever thread is free first.
                    if not self._schedule or (depth > 1 and not self._schedule.outlasts(threads)):
                        return
                    self._submit(self._schedule.deal(threads), address)
                    held[address] += 1

    def _submit(self, task: Task, address: str) -> None:
        key = f"remlbench-{uuid.uuid4().hex}"
        future = self._client.submit(work, self._name, task, key=key, workers=[address])
        self.running[future] = task, address
        future.add_done_callback(self._finished.put)

    def _take_back(self) -> None:
        """The tasks of workers that are gone, and of paused ones if others can have them."""
        for future, (_, address) in list(self.running.items()):
            member = self._roster.members.get(address)
            if member is None:
                self._put_back(future, died=True)
            elif member.stalled and not future.done() and self._roster.usable():
                self._put_back(future)

    def _receive(self, future: Future) -> tuple[Task, Done] | None:
        task, address = self.running[future]
        try:
            done = _result(future, self._patience)
        except KilledWorker:
            self._surveyed = -SURVEY_SECONDS
            self._put_back(future, died=True)
        except (MachineFault, InputError) as fault:
            self._roster.set_aside(address, fault)
            self._put_back(future)
        except TimeoutError:
            # The result is slow to come, or has died with its worker: the next survey will tell.
            self._patience *= 2
            self._finished.put(future)
        else:
            if done is not None:
                del self.running[future]
                future.release()
                return task, done
            self._roster.unload(address)
            self._put_back(future)
        return None

    def _put_back(self, future: Future, died: bool = False) -> None:
        task, _ = self.running.pop(future)
        future.release()
        if task.deaths + died >= 2 * DEATHS:
            raise ConnectionError(f"Workers keep dying, perhaps for lack of memory. {RESUME}")
        self._schedule.put_back(dataclasses.replace(task, deaths=task.deaths + died))


def _result(future: Future, seconds: float) -> Done | None:
    result = future.result(seconds)
    if isinstance(result, Exception):
        raise result
    return result


@contextlib.contextmanager
def _scheduler_needed(client: Client) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
            lost = f"The connection to the Dask scheduler was lost. {RESUME}"
            raise ConnectionError(lost) from None
        raise
