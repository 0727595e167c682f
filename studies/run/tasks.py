"""The work of one worker thread: tasks in, chunks out."""

import functools
import time
from dataclasses import dataclass

from remlbench.estimators.catalogue import BUILT_IN
from remlbench.model.status import CONVERGED
from remlbench.studies.fit_record import FitRecord
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.planner import Group
from remlbench.studies.run.isolation import IsolatedFitter
from remlbench.studies.store.chunks import Chunk, Columns

# A task hands back what it has after this long, which bounds the work that a kill can lose.
PATIENCE = 3.0
NOT_NEEDED = FitRecord("not needed")


@dataclass(frozen=True)
class Task:
    """Replicates to fit; or, with no estimators, the asymptotic variances of the setup."""

    setup: str
    estimators: tuple[str, ...] = ()
    start: int = 0
    stop: int = 0
    isolated: bool = False  # it has killed workers, so every fit goes to a child process


@dataclass(frozen=True)
class Done:
    result: Chunk | dict[str, float]
    seconds: float = 0.0


class TaskRunner:
    """With `debuggable`, a Python plug-in runs in this process, unless it has a time limit."""

    def __init__(self, groups: dict[str, Group], traced: bool, debuggable: bool = False) -> None:
        self._groups, self._traced, self._debuggable = groups, traced, debuggable
        # Scenarios are run in order, so two are all that a worker moves between.
        self._fitter = functools.lru_cache(2)(lambda key: ReplicateFitter(groups[key].setup))
        self._isolated = IsolatedFitter()
        self._cold = set(BUILT_IN)

    def do(self, task: Task) -> Done:
        if not task.estimators:
            return Done({} if task.isolated else self._asymptotic_variances(task.setup))
        estimators = [self._groups[task.setup].estimators[key] for key in task.estimators]
        fitter = self._fitter(task.setup)
        for estimator in estimators:
            name = estimator.method.built_in
            if estimator.label and not task.isolated and name in self._cold:
                self._cold.remove(name)
                fitter.warm_up(estimator, task.start)
        rows = []
        began = time.perf_counter()
        for number in range(task.start, task.stop):
            rows.append(self._replicate(fitter, estimators, number, task.isolated))
            if time.perf_counter() - began > PATIENCE:
                break
        columns = [Columns.of(list(outcomes)) for outcomes in zip(*rows, strict=True)]
        fits = dict(zip(task.estimators, columns, strict=True))
        chunk = Chunk(task.setup, task.start, task.start + len(rows), fits)
        return Done(chunk, time.perf_counter() - began)

    def close(self) -> None:
        self._isolated.close()

    def _asymptotic_variances(self, setup: str) -> dict[str, float]:
        fitter = self._fitter(setup)
        try:
            return fitter.asymptotic_variances()
        except Exception:  # the fits matter more, and a truth may be beyond the engines' limits
            return {}

    def _replicate(
        self, fitter: ReplicateFitter, estimators: list[StudyEstimator], number: int, isolated: bool
    ) -> list[FitRecord]:
        row = []
        maximised = set()
        for estimator in estimators:
            if not estimator.label and estimator.model_id in maximised:
                outcome = NOT_NEEDED
            elif isolated or (estimator.method.python_plugin and self._needs_isolation(estimator)):
                outcome = self._isolated.outcome(fitter.setup, estimator, number, self._traced)
            else:
                outcome = fitter.outcome(estimator, number, self._traced)
            if estimator.as_good_as_reference and outcome.status in CONVERGED:
                maximised.add(estimator.model_id)
            row.append(outcome)
        return row

    def _needs_isolation(self, estimator: StudyEstimator) -> bool:
        return not self._debuggable or estimator.method.settings.time_limit is not None
