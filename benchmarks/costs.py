"""The cost of one part of remlbench in terms of another."""

import itertools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import remlbench
from benchmarks.measure import Absent, Setting, Speed, converged, median_seconds, timed
from benchmarks.populations import selected, unequal
from remlbench.estimators.driver import estimate
from remlbench.estimators.likelihood.scales import chart_on
from remlbench.estimators.likelihood.sparse_solver import factorisers
from remlbench.estimators.likelihood.sparse_solver.cholesky import SparseSystem
from remlbench.estimators.likelihood.surface import engine_for
from remlbench.estimators.settings import Settings


def ai_iteration(setting: Setting) -> Speed:
    """Against the numerical factorisation alone, in whichever of CHOLMOD's modes is faster."""
    model = setting.case("blupf90-four-traits")
    if factorisers.available()[0] is not factorisers.Cholmod04:
        raise Absent("scikit-sparse 0.4 absent")
    from sksparse import cholmod

    fit = remlbench.fit(model, "ai", engine="sparse", max_iterations=3 if setting.quick else 8)
    iteration = statistics.median(np.diff([step["seconds"] for step in fit.trace]))
    matrix = engine_for(fit.problem.design, "sparse").equations(reduced=True).system.matrix
    factors = [
        cholmod.analyze(matrix, mode=mode, ordering_method="natural")  # it is already ordered
        for mode in ("simplicial", "supernodal")
    ]
    factorisation = min(
        median_seconds(lambda f=factor: f.cholesky_inplace(matrix), setting.repeats(5))
        for factor in factors
    )
    return Speed(iteration, factorisation)


def hessian(setting: Setting) -> Speed:
    """log L, its gradient and its exact Hessian, against log L alone, at the maximum."""
    fit = converged(remlbench.fit(setting.case("holstein-repeatability"), engine="sparse"))
    problem = fit.problem
    chart = chart_on("covariance", problem.design, fit.state, problem.moments.metrics)

    def derivatives() -> None:
        point = problem.likelihood.at(fit.state)
        point.gradient(chart.tangents(chart.start))
        chart.information("observed", chart.start, point)

    repeats = setting.repeats(51)
    evaluation = median_seconds(lambda: problem.likelihood.at(fit.state), repeats)
    return Speed(median_seconds(derivatives, repeats), evaluation)


def factorising_share(setting: Setting) -> Speed:
    """The fits of a study with gaps, against their own factorisations and selected inversions."""
    spent = []

    def clocked(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            try:
                return method(*arguments)
            finally:
                spent.append(time.perf_counter() - began)

        return call

    study, count = (
        unequal(5, missing=0.1) | {"estimators": {"auto": {}}},
        2 if setting.quick else 40,
    )
    problems = [
        remlbench.replay(study, replicate=r, estimator="auto").problem for r in range(count)
    ]
    both = {
        name: clocked(getattr(SparseSystem, name)) for name in ("factorise", "selected_inverse")
    }
    with mock.patch.multiple(SparseSystem, **both):
        fits = [estimate(remlbench.Problem(p.design, p.y), Settings()) for p in problems]
    return Speed(sum(converged(fit).seconds for fit in fits) / count, sum(spent) / count)


def under_selection(setting: Setting) -> Speed:
    """A replicate, against the part of it that is on the fit's clock."""
    study, count = selected() | {"estimators": {"auto": {}}}, 2 if setting.quick else 200
    remlbench.run(study | {"replicates": 2}, workers=1)
    seconds, results = timed(lambda: remlbench.run(study | {"replicates": count}, workers=1))
    return Speed(seconds / count, float(results.seconds.mean()))


def two_workers(setting: Setting) -> Speed:
    """One run of each, from planning to the results in memory. Starting Dask is counted."""
    study = unequal(traits=1) | {"estimators": {"auto": {}}}

    def run(replicates: int, workers: int) -> tuple[float, np.ndarray]:
        seconds, results = timed(
            lambda: remlbench.run(study | {"replicates": replicates}, workers=workers)
        )
        return seconds, results.loglik.values

    replicates = 20 if setting.quick else 1_000_000
    run(20, workers=1)
    (one, expected), (two, found) = run(replicates, workers=1), run(replicates, workers=2)
    return Speed(two, one, float(np.abs(found - expected).max()))


def demo(setting: Setting) -> Speed:
    """What `make demo` runs, in a new process and a new folder each time."""
    folders = (setting.scratch / str(number) for number in itertools.count())
    command = [sys.executable, "-m", "remlbench", "run", "demo"]
    command += ["--replicates", "2"] * setting.quick

    def work() -> None:
        subprocess.run([*command, "-o", next(folders)], check=True, capture_output=True)

    return Speed(median_seconds(work, setting.repeats(3)))


def from_the_shell(setting: Setting, case: str | None) -> Speed:
    """A new process each time, with the kernels already on disk."""
    arguments = ["--help"] if case is None else ["fit", setting.case(case)]
    command = [sys.executable, "-m", "remlbench", *arguments]
    return Speed(
        median_seconds(
            lambda: subprocess.run(command, check=True, capture_output=True), setting.repeats(5)
        )
    )


def profile(setting: Setting, case: str, label: str) -> Speed:
    """One profile interval, beside one more fit of a design that is set up."""
    fit = converged(remlbench.fit(setting.file("more-cases", case, "model.toml")))
    design, y, repeats = fit.problem.design, fit.problem.y, setting.repeats(11)
    once = median_seconds(lambda: estimate(remlbench.Problem(design, y), Settings()), repeats)
    return Speed(median_seconds(lambda: fit.intervals(label), repeats), once)
