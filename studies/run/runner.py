"""Running a study: plan it, fit what the folder lacks, and collect the results."""

import contextlib
import functools
import numbers
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING

import xarray as xr

from remlbench.estimators import faults
from remlbench.estimators.plugins.processes import Family
from remlbench.model.errors import InputError, InputWarning
from remlbench.model.output import write_csv
from remlbench.model.runtime.threads import environment_restored, one_thread
from remlbench.studies.measures.summary import summarise, summary_table
from remlbench.studies.plan.planner import Plan, make_plan
from remlbench.studies.plan.study import StudySource, load_study
from remlbench.studies.run.progress import progress_bar
from remlbench.studies.run.schedule import Schedule
from remlbench.studies.run.tasks import Done, Task, TaskRunner
from remlbench.studies.store.dataset import assemble
from remlbench.studies.store.parts import Store

if TYPE_CHECKING:
    from distributed import Client

MOST_DESCRIBED = 3
Collect = Callable[[Task, Done], None]


def run(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    client: "Client | str | None" = None,
    replicates: int | None = None,
    full: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate and fit a study, and return its results.

    With `out`, the results are written to that folder, and a later call computes only what it
    lacks. `workers` is the size of the local cluster, by default one for each core; 1 runs in the
    calling process. `client` is a Dask client, or a scheduler's address, to run on instead.
    """
    check_workers(workers, client)
    say = functools.partial(_say, progress)
    plan = make_plan(load_study(study, replicates=replicates, full=full), say)
    if progress and plan.read:
        print(*plan.read[:MOST_DESCRIBED], sep="\n", end="\n\n", flush=True)
    with _faults_explained(out), _folder(out) as folder, Store.claimed(folder, plan) as store:
        # An empty table of variances is what a fault of the machine leaves.
        with_variances = {setup for setup, found in store.variances().items() if found}
        schedule = Schedule(plan, store.resume(), with_variances)
        if doubted := store.begin(unfinished=bool(schedule)):
            say(
                f"Making {doubted:,} failed fit(s) again, since the machine may have been at fault."
            )
        _work_through(schedule, plan, store, workers, client, progress)
        dataset = assemble(plan, store.chunks(), store.variances())
        if out is not None:
            store.finish(dataset)
            write_csv(summary_table(summarise(dataset)), store.folder / "summary.csv")
    return dataset


def check_workers(workers: int | None, client: object) -> None:
    if workers is not None and client is not None:
        raise InputError("Give a number of local workers or a Dask cluster to run on, not both.")
    if not (client is None or isinstance(client, str) or hasattr(client, "register_plugin")):
        raise InputError(f"'client' is a Dask Client or an address, not a {type(client).__name__}.")
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise InputError(f"The number of workers must be 1 or more, not {workers!r}.")


def cores() -> int:
    from dask.system import CPU_COUNT  # it knows of affinity and of container limits

    return int(CPU_COUNT)


@contextlib.contextmanager
def as_a_worker() -> Iterator[None]:
    """One BLAS thread, so that rounding is as on a cluster, and no warning shown twice."""
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        yield


@contextlib.contextmanager
def _faults_explained(out: str | os.PathLike[str] | None) -> Iterator[None]:
    try:
        with faults.recognised():
            yield
    except faults.MachineFault as fault:
        message = (
            f"The run stopped at a fault of the machine: {str(fault).rstrip('.')}. "
            "No estimator is charged with it."
        )
        if out is not None:
            message += f" Finished fits are in {out}: mend it, and the same command resumes."
        explained = faults.MachineFault(message)
        explained.errno = getattr(fault.__cause__, "errno", None)
        raise explained from fault


@contextlib.contextmanager
def _offspring_watched() -> Iterator[None]:
    """Have what a plug-in starts from this process killed, should this process be."""
    family = Family()
    try:
        with environment_restored(family.mark):
            os.environ.update(family.mark)
            yield
    finally:
        family.end(search=False)


def _say(wanted: bool, text: str) -> None:
    if wanted:
        print(text, file=sys.stderr)


def _folder(out: str | os.PathLike[str] | None) -> contextlib.AbstractContextManager[str]:
    if out is None:
        return tempfile.TemporaryDirectory(prefix="remlbench-")
    return contextlib.nullcontext(os.fspath(out))


def _work_through(
    schedule: Schedule,
    plan: Plan,
    store: Store,
    workers: int | None,
    client: "Client | str | None",
    progress: bool,
) -> None:
    say = functools.partial(_say, progress)
    if schedule.finished:
        say(f"{schedule.finished:,} of {schedule.total:,} fits are already in {store.folder}.")
    if not schedule:
        return
    lacking: list[str] = []
    with progress_bar(schedule.finished, schedule.total, progress) as show:

        def collect(task: Task, done: Done) -> None:
            store.add(task.setup, done.result)
            if done.lacking:
                lacking.append(done.lacking)
            schedule.note(task, done)
            show(schedule.finished)

        if workers == 1:
            _run_here(plan, store, schedule, collect, say)
        else:
            _run_on_dask(plan, schedule, workers, client, collect, say)
    if lacking:
        warnings.warn(
            f"The asymptotic variances of {len(lacking):,} scenario(s) could not be computed here: "
            f"{lacking[0].rstrip('.')}. A run on the same folder tries them again.",
            InputWarning,
            stacklevel=3,
        )


def _run_here(
    plan: Plan, store: Store, schedule: Schedule, collect: Collect, say: Callable[[str], None]
) -> None:
    plugins = any(estimator.method.python_plugin for estimator in plan.scenarios[0].estimators)
    watched = _offspring_watched() if plugins else contextlib.nullcontext()
    with store.unguarded() as safe, as_a_worker(), watched:
        if plugins and not safe:
            say("An earlier run on this folder died, so plug-ins now run in a child process.")
        with contextlib.closing(TaskRunner(plan.groups, plan.study.traces, safe)) as task_runner:
            while schedule:
                task = schedule.deal(1)
                collect(task, task_runner.do(task))


def _run_on_dask(
    plan: Plan,
    schedule: Schedule,
    workers: int | None,
    client: "Client | str | None",
    collect: Collect,
    say: Callable[[str], None],
) -> None:
    from remlbench.studies.run import cluster, local_cluster, worker

    study_plugin = worker.StudyPlugin(plan)
    with contextlib.ExitStack() as stack:
        if client is None:
            useful = sum(max(task.stop - task.start, 1) for task in schedule.waiting)
            client = stack.enter_context(
                local_cluster.local_cluster(min(workers or cores(), useful))
            )
            if find_spec("bokeh"):
                say(f"Dashboard: {client.dashboard_link}")
        elif isinstance(client, str):
            client = stack.enter_context(cluster.connected(client))
        cluster.run_on(client, study_plugin, schedule, collect)
