"""`remlbench check`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study file, or a shipped study's name.")
    ],
    baseline: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The results of an earlier run, which every fit must match."
        ),
    ] = None,
    tolerance: Annotated[
        float, typer.Option(metavar="X", help="How far a fit may be from the baseline's.")
    ] = 1e-3,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    replicates: Annotated[
        int | None, typer.Option(metavar="N", help="In place of the study's number.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Check at the size in the study's [full] table.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes; by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Run a study and enforce its expectations, or compare it with a baseline.

    Exits with 0 if everything holds, and with 1 if not.
    """
    from remlbench.studies.gate.enforce import check
    from remlbench.studies.gate.verdict import GateFailure

    try:
        verdict = check(
            study,
            baseline,
            tolerance=tolerance,
            replicates=replicates,
            full=full,
            workers=workers,
            client=scheduler,
            junit=junit,
            progress=True,
        )
    except GateFailure as failure:
        typer.echo(failure.verdict)
        raise typer.Exit(1) from None
    typer.echo(verdict)
