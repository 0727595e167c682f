"""How much a run has to do, how long it will take, and how precise theory says it will be."""

import contextlib
import dataclasses
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from remlbench.studies.plan.planner import make_plan
from remlbench.studies.plan.study import Study
from remlbench.studies.run.runner import as_a_worker
from remlbench.studies.run.schedule import Schedule
from remlbench.studies.run.tasks import Task, TaskRunner
from remlbench.studies.store.chunks import Chunk
from remlbench.studies.store.parts import Store

TRIAL_SECONDS = 5.0
SECONDS_A_SCENARIO = 0.5


class Errors(NamedTuple):
    """A scenario's true values, and the standard errors that large-sample theory gives them."""

    scenario: str
    truth: dict[str, float]
    se: dict[str, float]


@dataclass(frozen=True)
class Forecast:
    scenarios: int
    estimators: int
    fits: int
    stored: int
    seconds: float  # on one core
    tried: int  # replicates
    errors: list[Errors]
    headline: list[str]


def forecast(study: Study, out: str | os.PathLike[str] | None) -> Forecast:
    """Writes nothing. The scenarios tried are a random sample, if time does not allow all."""
    plan = make_plan(study)
    stored = [] if out is None else Store(Path(out), plan).resume()
    schedule = Schedule(plan, stored, set(plan.groups))
    left: dict[tuple[str, tuple[str, ...]], int] = {}
    for task in schedule.waiting:
        kind = task.setup, task.estimators
        left[kind] = left.get(kind, 0) + task.stop - task.start
    kinds = list(left.items())
    seconds, covered, tried = 0.0, 0, 0
    began = time.perf_counter()
    with as_a_worker(), contextlib.closing(TaskRunner(plan.groups, study.traces)) as task_runner:
        for k in np.random.default_rng(0).permutation(len(kinds)):
            (setup, keys), replicates = kinds[k]
            pace, count = _pace(task_runner, Task(setup, keys, 0, 1), replicates)
            seconds += pace * replicates
            covered, tried = covered + replicates, tried + count
            if time.perf_counter() - began > TRIAL_SECONDS:
                break
        variances = {key: task_runner.do(Task(key)).result for key in plan.groups}
    errors = []
    for scenario in plan.scenarios:
        found = variances[scenario.setup.key]
        assert isinstance(found, dict)
        se = {label: variance**0.5 for label, variance in found.items()}
        errors.append(Errors(scenario.name, plan.truths[scenario.setup.key], se))
    seconds *= sum(left.values()) / max(covered, 1)
    estimators = len(plan.scenarios[0].estimators)
    return Forecast(
        len(plan.scenarios),
        estimators,
        schedule.total,
        schedule.finished,
        seconds,
        tried,
        errors,
        study.headline,
    )


def _pace(task_runner: TaskRunner, task: Task, replicates: int) -> tuple[float, int]:
    """Seconds a replicate. The first loads kernels and builds engines, so it does not count."""
    task_runner.do(task)
    seconds, count = 0.0, 0
    while count < replicates and (seconds < SECONDS_A_SCENARIO or (count < 3 and seconds < 3)):
        done = task_runner.do(dataclasses.replace(task, start=count, stop=2 * count + 1))
        assert isinstance(done.result, Chunk)
        seconds, count = seconds + done.seconds, done.result.stop
    return seconds / count, count
