"""`remlbench simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from remlbench.model.errors import InputError


def command(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study file, or a name from `remlbench list`.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="DIR", help="Where to write.")
    ] = None,
    scenario: Annotated[int, typer.Option(metavar="I", help="Counted from 0.")] = 0,
    replicate: Annotated[int, typer.Option(metavar="I", help="Counted from 0.")] = 0,
    estimator: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="Also make and print the fit of this estimator."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print that fit as JSON.")] = False,
    coded: Annotated[
        bool, typer.Option("--coded", help="Add integer-coded files for WOMBAT and BLUPF90.")
    ] = False,
    full: Annotated[bool, typer.Option("--full", help="Apply the study's [full] table.")] = False,
) -> None:
    """Write one replicate of a study to files, or replay one of its fits.

    Writes records.csv, pedigree.csv, model.toml and truth.json. With --estimator, the fit has the
    model, start and options that it has in the study, and model.toml is that estimator's model.
    """
    from remlbench.commands.fit_text import describe
    from remlbench.simulate.files.export import write_replicate
    from remlbench.studies.plan.study import load_study
    from remlbench.studies.run.replay import find_estimator, open_scenario, refit

    if out is None and (estimator is None or coded):
        raise InputError(
            "Name a folder for the files with -o, or a fit to replay with --estimator."
        )
    if as_json and estimator is None:
        raise InputError("--json prints a fit, so it needs --estimator.")
    chosen, fitter = open_scenario(load_study(study, full=full), scenario, replicate)
    chosen_estimator = None if estimator is None else find_estimator(chosen, estimator)
    if out is not None:
        model = fitter.model(chosen_estimator.model if chosen_estimator else chosen.setup.model)
        drawn = fitter.replicate(replicate)
        write_replicate(out, drawn, model, fitter.population.truth, coded=coded)
        typer.echo(f"Wrote replicate {replicate} of scenario {scenario} to {out}", err=True)
    if chosen_estimator is not None:
        fit = refit(fitter, chosen_estimator, replicate)
        print(json.dumps(fit.to_dict(), indent=2, allow_nan=False) if as_json else describe(fit))
