"""Large problems. Each function has a process to itself, and `share` scales its size."""

from unittest import mock

import remlbench
from benchmarks.measure import Load, Setting, converged, peak_memory, timed
from benchmarks.populations import (
    Table,
    beef_herd,
    livestock,
    unequal,
    write_files,
    write_genotyped,
)
from remlbench.studies.run import runner
from remlbench.studies.run.replay import open_scenario
from remlbench.studies.run.schedule import Schedule

WORKERS = 2


def pedigree(setting: Setting, share: float) -> Load:
    """Matings, inbreeding, A⁻¹, breeding values and records."""

    def work(animals: int) -> str:
        _, bench = open_scenario(remlbench.load_study(livestock(animals)), 0, 0)
        everyone = bench.replicate(0).records.pedigree
        everyone.inverse()
        return f"{len(everyone):,} animals, mean F {everyone.inbreeding.mean():.2g}"

    work(1000)
    seconds, note = timed(lambda: work(round(1_000_000 * share)))
    return Load(seconds, peak_memory(), note)


def _fit_from_files(
    setting: Setting, study: Table, **settings: object
) -> tuple[Load, remlbench.Fit]:
    small = write_files(livestock(1000), setting.scratch / "small")
    for estimator in ("auto", "nr"):  # between them they load every kernel
        remlbench.fit(small, estimator, engine="sparse")
    model = write_files(study, setting.scratch / "large")
    seconds, fit = timed(lambda: remlbench.fit(model, **settings))
    converged(fit)
    return Load(
        seconds, peak_memory(), f"{fit.records:,} records, {fit.iterations} iterations"
    ), fit


def one_trait(setting: Setting, share: float) -> Load:
    load, fit = _fit_from_files(setting, livestock(round(200_000 * share)))
    fixed = f"{len(fit.problem.design.fixed.names):,} fixed effects and {len(fit.aliased)} aliased"
    return Load(load.seconds, load.memory, f"{load.note}, {fixed}")


def monte_carlo(setting: Setting, share: float) -> Load:
    """The default start would flatter it, since that happens to be near the truth."""
    study, start = livestock(round(1_000_000 * share)), {"genetic": 0.5, "residual": 0.5}
    load, fit = _fit_from_files(setting, study, estimator="mc", start=start)
    errors = f"± {fit.se['h2']:.4f}, and a Monte Carlo error of {fit.mc_error['h2']:.4f}"
    return Load(load.seconds, load.memory, f"{load.note}, h² {fit.estimates['h2']:.3f} {errors}")


def markers(setting: Setting, share: float) -> Load:
    """From a .bed file to estimates. The share applies to the individuals and to the markers."""
    remlbench.fit(write_genotyped(setting.scratch, 100, 500))
    model = write_genotyped(setting.scratch, round(10_000 * share), round(50_000 * share))
    seconds, fit = timed(lambda: converged(remlbench.fit(model)))
    note = f"h² {fit.estimates['h2']:.2f} ± {fit.se['h2']:.2f}, where the truth is 0.5"
    return Load(seconds, peak_memory(), note)


def eight_traits(setting: Setting, share: float, rank: int) -> Load:
    # With fewer animals than this, some of the eight traits would have more groups than records.
    return _fit_from_files(setting, beef_herd(max(share, 0.03)), rank=rank)[0]


def many_fits(setting: Setting, share: float) -> Load:
    """The memory is the driver's. All the time that workers do not spend in tasks is overhead."""
    fits = round(1_000_000 * share)
    study = unequal(traits=1) | {"replicates": fits, "estimators": {"auto": {}}}
    busy, note = [], Schedule.note

    def counted(schedule: Schedule, task: object, done: object) -> None:
        busy.append(done.seconds)
        note(schedule, task, done)

    with mock.patch.object(Schedule, "note", counted):
        seconds, results = timed(lambda: runner.run(study, setting.scratch, workers=WORKERS))
    memory = peak_memory()
    if results.estimate.sel(parameter="genetic").count() != fits:
        raise RuntimeError("some fits gave no estimate")
    overhead = 1 - sum(busy) / (WORKERS * seconds)
    return Load(seconds, memory, f"{overhead:.1%} of the time outside simulating and fitting")
