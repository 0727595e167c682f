"""`remlbench run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from remlbench.model.runtime.collector import importing

INTERRUPTED = 130


def command(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study file, or a name from `remlbench list`.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="DIR", help="Where to write.  [default: STUDY-results]"
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Local processes; 1 runs in this one.  [default: one for each core]"
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="In place of the study's own number.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Run at the size in the study's [full] table.")
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Predict the time and the standard errors, and write nothing."
        ),
    ] = False,
) -> None:
    """Simulate, fit and summarise a study. Run again, it resumes.

    Writes results.nc, summary.csv and report.html. A study that names a plug-in runs its code.
    """
    with importing():
        from remlbench.api import run
        from remlbench.commands.run_text import describe_forecast, describe_results
        from remlbench.studies.plan.study import load_study
        from remlbench.studies.run.forecast import forecast
        from remlbench.studies.run.runner import check_workers, cores

    check_workers(workers, scheduler)
    loaded = load_study(study, replicates=replicates, full=full)
    out = out or Path(f"{Path(study).stem}{'-full' * full}-results")
    if dry_run:
        print(describe_forecast(forecast(loaded, out), None if scheduler else workers or cores()))
        return
    try:
        dataset = run(loaded, out, workers=workers, client=scheduler, progress=True)
    except KeyboardInterrupt:
        print(
            f"Interrupted. Finished fits are in {out}; the same command resumes.", file=sys.stderr
        )
        raise typer.Exit(INTERRUPTED) from None
    print(describe_results(dataset))
    written = [
        name for name in ("report.html", "summary.csv", "results.nc") if (out / name).exists()
    ]
    print(f"\nWrote {', '.join(str(out / name) for name in written)}")
