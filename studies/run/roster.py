"""Which of a cluster's workers can take tasks, and what is being waited for when none can."""

import queue
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from distributed import Client

from remlbench.estimators.faults import MachineFault
from remlbench.model.errors import InputError
from remlbench.studies.run.worker import StudyPlugin, install, survey

# Seconds that are let pass in silence: for a worker to be restarted, and to import remlbench.
RESTARTING, LOADING = 10.0, 60.0
REMINDER_SECONDS = 600.0
MOST_NAMED = 5
PAUSED = (
    "Dask pauses a worker that nears its memory limit, and the memory of a study cannot be spilled "
    "to disk. Start workers with more memory, or with --memory-limit 0."
)


@dataclass
class Member:
    threads: int
    status: str = "running"
    idle_surveys: int = 0  # in a row, while Dask has it paused or is closing it
    loading: bool = False
    loaded: bool = False
    fault: Exception | None = None
    joined: float = field(default_factory=time.monotonic)

    @property
    def usable(self) -> bool:
        return self.loaded and self.status == "running" and self.fault is None

    @property
    def stalled(self) -> bool:
        """Whether its tasks are going nowhere. What the scheduler knows can be a heartbeat old."""
        return self.idle_surveys >= 3


class Roster:
    """We send the study to each worker ourselves, and so learn which of them cannot load it.

    A plug-in registered with the scheduler would break such a worker as it joins, in silence.
    """

    def __init__(self, client: Client, study_plugin: StudyPlugin, wake: Callable[[], None]) -> None:
        self._client, self._study_plugin, self._wake = client, study_plugin, wake
        self.members: dict[str, Member] = {}
        self._answers: queue.SimpleQueue[tuple[str, Exception | None]] = queue.SimpleQueue()
        self._last_loss = -LOADING - RESTARTING
        self._told: dict[str, float] = {}

    def usable(self) -> dict[str, int]:
        """The threads of each worker that can take tasks."""
        while not self._answers.empty():
            self._note_answer(*self._answers.get())
        return {address: m.threads for address, m in self.members.items() if m.usable}

    def refresh(self) -> None:
        present = self._client.run_on_scheduler(survey)
        for address in self.members.keys() - present.keys():
            if self.members.pop(address).fault is None:
                self._last_loss = time.monotonic()
        for address, (status, threads, computing) in present.items():
            member = self.members.setdefault(address, Member(threads))
            member.status = status
            member.idle_surveys = 0 if computing or status == "running" else member.idle_surveys + 1
            if not (member.loaded or member.loading or member.fault or status == "init"):
                member.loading = True
                threading.Thread(target=self._load, args=(address,), daemon=True).start()

    def set_aside(self, address: str, fault: Exception) -> None:
        """Give this worker no more tasks."""
        if address in self.members and self.members[address].fault is None:
            self.members[address].fault = fault

    def unload(self, address: str) -> None:
        """Note that this worker has dropped the study, as it does when it closes."""
        if address in self.members:
            self.members[address].loaded = False

    def account(self) -> None:
        """Say what holds the run up. If every worker is at fault, raise what the first one met."""
        now = time.monotonic()
        faults = {address: m.fault for address, m in self.members.items() if m.fault}
        if faults and len(faults) == len(self.members) and now > self._last_loss + LOADING:
            address, fault = next(iter(faults.items()))
            kind = MachineFault if isinstance(fault, MachineFault) else InputError
            raise kind(f"{str(fault).rstrip('.')} (worker {address}).")
        paused = [a for a, m in self.members.items() if m.status == "paused" and m.stalled]
        loading = [a for a, m in self.members.items() if not (m.loaded or m.fault)]
        if self.usable():
            for address, fault in faults.items():
                self._tell(f"Going on without the worker {address}. {_sentence(fault)}")
            for address in paused:
                self._tell(f"Going on without the worker {address}, while it is paused. {PAUSED}")
        elif paused:
            self._tell(f"Waiting for paused workers to resume: {_some(paused)}. {PAUSED}", True)
        elif loading:
            if all(now > self.members[address].joined + LOADING for address in loading):
                self._tell(f"Waiting for workers to load the study: {_some(loading)}.", True)
        elif len(faults) == len(self.members) and now > self._last_loss + RESTARTING:
            why = "".join(f" {_sentence(fault)}" for fault in list(faults.values())[:1])
            self._tell(f"Waiting for workers to join the cluster.{why}", True)

    def _load(self, address: str) -> None:
        try:
            self._client.run(install, self._study_plugin, workers=[address])
        except Exception as error:
            self._answers.put((address, error))
        else:
            self._answers.put((address, None))
        self._wake()

    def _note_answer(self, address: str, error: Exception | None) -> None:
        if (member := self.members.get(address)) is None:
            return
        member.loading, member.loaded = False, error is None
        # After a broken connection the next survey either misses the worker or asks it again.
        if error is not None and not isinstance(error, OSError):
            fault = InputError(f"A worker cannot load remlbench: {error}. Install it there.")
            self.set_aside(address, fault)

    def _tell(self, text: str, remind: bool = False) -> None:
        """Whether or not progress is shown: a run that waits in silence looks like one at work."""
        now = time.monotonic()
        if text not in self._told or (remind and now > self._told[text] + REMINDER_SECONDS):
            self._told[text] = now
            print(text, file=sys.stderr, flush=True)


def _sentence(fault: Exception) -> str:
    opening = "It met a fault of its machine: " * isinstance(fault, MachineFault)
    return f"{opening}{str(fault).rstrip('.')}."


def _some(addresses: list[str]) -> str:
    return ", ".join(addresses[:MOST_NAMED]) + " and others" * (len(addresses) > MOST_NAMED)
