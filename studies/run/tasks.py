"""The work of one worker thread: tasks in, chunks out."""

import functools
import time
from dataclasses import dataclass

from remlbench.estimators import faults
from remlbench.estimators.catalogue import BUILT_IN
from remlbench.model.status import CONVERGED
from remlbench.studies.fit_record import FitRecord
from remlbench.studies.plan.estimators import StudyEstimator
from remlbench.studies.plan.fitter import ReplicateFitter
from remlbench.studies.plan.planner import Group
from remlbench.studies.run.isolation import IsolatedFitter
from remlbench.studies.run.variances import variances_of
from remlbench.studies.store.chunks import Chunk, Columns

# A task hands back what it has after this long, which bounds the work that a kill can lose.
PATIENCE = 3.0
DEATHS = 3  # of workers, before the task that they held is suspected
NOT_NEEDED = FitRecord("not needed")


@dataclass(frozen=True)
class Task:
    """Replicates to fit; or, with no estimators, the asymptotic variances of the setup."""

    setup: str
    estimators: tuple[str, ...] = ()
    start: int = 0
    stop: int = 0
    deaths: int = 0  # of workers that held it

    @property
    def isolated(self) -> bool:
        """Whether it seems to kill workers, so that all of it goes to a child process."""
        return self.deaths >= DEATHS


@dataclass(frozen=True)
class Done:
    result: Chunk | dict[str, float]
    seconds: float = 0.0
    lacking: str = ""  # why the variances are left to the next run


class TaskRunner:
    """With `debuggable`, a Python plug-in runs in this process, unless it has a time limit."""

    def __init__(self, groups: dict[str, Group], traced: bool, debuggable: bool = False) -> None:
        self._groups, self._traced, self._debuggable = groups, traced, debuggable
        # Scenarios are run in order, so two are all that a worker moves between.
        self._fitter = functools.lru_cache(2)(lambda key: ReplicateFitter(groups[key].setup))
        self._isolated = IsolatedFitter()
        self._cold = set(BUILT_IN)

    def do(self, task: Task) -> Done:
        """Raises MachineFault if the machine cannot make even the first replicate."""
        try:
            with faults.recognised():
                return self._fits(task) if task.estimators else self._asymptotic_variances(task)
        except faults.MachineFault as fault:
            self._fitter.cache_clear()  # an engine may have been left half way
            # The variances can need more memory than any fit, and must not keep the fits back.
            if not task.estimators and faults.is_about_memory(str(fault)):
                return Done({}, lacking=str(fault))
            raise

    def _fits(self, task: Task) -> Done:
        estimators = [self._groups[task.setup].estimators[key] for key in task.estimators]
        fitter = self._fitter(task.setup)
        for estimator in estimators:
            name = estimator.method.built_in
            if estimator.label and not task.isolated and name in self._cold:
                fitter.warm_up(estimator, task.start)
                self._cold.remove(name)
        records: list[FitRecord] = []  # a list for each replicate would keep the collector busy
        began = time.perf_counter()
        for number in range(task.start, task.stop):
            try:
                with faults.recognised():
                    records += self._replicate(fitter, estimators, number, task.isolated)
            except faults.MachineFault:
                if not records:
                    raise
                self._fitter.cache_clear()
                break  # what is finished is kept, and the rest comes back as a new task
            if time.perf_counter() - began > PATIENCE:
                break
        count = len(estimators)
        fits = {key: Columns.of(records[e::count]) for e, key in enumerate(task.estimators)}
        chunk = Chunk(task.setup, task.start, task.start + len(records) // count, fits)
        return Done(chunk, time.perf_counter() - began)

    def close(self) -> None:
        self._isolated.close()

    def _asymptotic_variances(self, task: Task) -> Done:
        if not task.isolated:
            return Done(variances_of(self._fitter(task.setup)))
        found = self._isolated.asymptotic_variances(self._groups[task.setup].setup)
        return Done({}, lacking=found) if isinstance(found, str) else Done(found)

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
