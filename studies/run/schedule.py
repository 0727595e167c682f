"""What remains to be fitted, dealt out in tasks of about a second."""

import dataclasses
import itertools
from collections import deque

import numpy as np

from remlbench.studies.plan.planner import Plan
from remlbench.studies.run.tasks import Done, Task
from remlbench.studies.store.chunks import Chunk

SECONDS_A_TASK = 1.0
SHORTEST_TASK = 0.15
GROWTH = 16


class Schedule:
    """Holds ranges of replicates, not tasks, so its size does not grow with the study's."""

    def __init__(self, plan: Plan, stored: list[Chunk], with_variances: set[str]) -> None:
        self._plan = plan
        self._waiting: deque[Task] = deque()
        self._pace: dict[str, tuple[float, int]] = {}  # seconds a replicate, and from how many
        self._latest: tuple[float, int] | None = None
        by_setup: dict[str, list[Chunk]] = {key: [] for key in plan.groups}
        for chunk in stored:
            by_setup[chunk.setup].append(chunk)
        self.total = 0
        for key, group in plan.groups.items():
            if key not in with_variances:
                self._waiting.append(Task(key))
            self._waiting += _missing(key, list(group.estimators), by_setup[key], plan)
            self.total += self.fits(Task(key, tuple(group.estimators), 0, plan.study.replicates))
        self._undealt = sum(task.stop - task.start for task in self._waiting)
        self.finished = self.total - sum(map(self.fits, self._waiting))

    @property
    def waiting(self) -> list[Task]:
        return list(self._waiting)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def outlasts(self, threads: int) -> bool:
        """Whether there is more left to deal than one replicate for each thread."""
        return self._undealt > threads

    def fits(self, task: Task) -> int:
        """How many of the study's own fits are in a task: reference fits do not count."""
        estimators = self._plan.groups[task.setup].estimators
        return sum(bool(estimators[key].label) for key in task.estimators) * (
            task.stop - task.start
        )

    def deal(self, threads: int) -> Task:
        """The next task. They shrink towards the end, so that the workers finish together."""
        task = self._waiting.popleft()
        size = 1
        if known := self._pace.get(task.setup, self._latest):
            pace, seen = known
            share = max(self._undealt / (3 * threads), SHORTEST_TASK / pace)
            size = max(int(min(SECONDS_A_TASK / pace, share, GROWTH * seen)), 1)
        if task.start + size < task.stop:
            self._waiting.appendleft(dataclasses.replace(task, start=task.start + size))
            task = dataclasses.replace(task, stop=task.start + size)
        self._undealt -= task.stop - task.start
        return task

    def put_back(self, task: Task) -> None:
        self._waiting.appendleft(task)
        self._undealt += task.stop - task.start

    def note(self, task: Task, done: Done) -> None:
        if not isinstance(done.result, Chunk):
            return
        stop = done.result.stop
        if stop < task.stop:
            self.put_back(dataclasses.replace(task, start=stop))
        count = stop - task.start
        self._pace[task.setup] = self._latest = max(done.seconds, 1e-6) / count, count
        self.finished += self.fits(dataclasses.replace(task, stop=stop))


def _missing(setup: str, estimators: list[str], stored: list[Chunk], plan: Plan) -> list[Task]:
    """A task for each run of replicates that lack the same estimators."""
    replicates = plan.study.replicates
    lacking = np.ones((len(estimators), replicates), bool)
    for chunk in stored:
        for key in chunk.fits:
            lacking[estimators.index(key), chunk.start : chunk.stop] = False
    changes = 1 + np.flatnonzero((lacking[:, 1:] != lacking[:, :-1]).any(axis=0))
    edges = [0, *changes.tolist(), replicates]
    return [
        Task(setup, tuple(estimators[i] for i in np.flatnonzero(lacking[:, start])), start, stop)
        for start, stop in itertools.pairwise(edges)
        if lacking[:, start].any()
    ]
