"""`remlbench fit`."""

import contextlib
import json
import os
import sys
import tomllib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from remlbench.model.errors import InputError, InputWarning

if TYPE_CHECKING:
    import pandas as pd

    from remlbench.estimators.fit import Fit
    from remlbench.model.data import ModelFile


def _output(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


def command(
    models: Annotated[list[Path], typer.Argument(metavar="MODEL", help="Model files (TOML).")],
    estimator: Annotated[
        str, typer.Option(metavar="NAME", help="One from `remlbench list`, or module:function.")
    ] = "auto",
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="An option of the estimator, such as rank=2 or start=poor. May be repeated.",
        ),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON: one object, or a list for several models.")
    ] = False,
    report: Annotated[Path | None, _output("Write an HTML report.")] = None,
    fixed_effects: Annotated[Path | None, _output("Write the fixed effects as CSV.")] = None,
    breeding_values: Annotated[Path | None, _output("Write the breeding values as CSV.")] = None,
    reliabilities: Annotated[
        bool,
        typer.Option("--reliabilities", help="Add standard errors and reliabilities to those."),
    ] = False,
    intervals: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="Give intervals: profile, wald, sampled or bootstrap."),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="Give intervals for this alone. May be repeated."),
    ] = None,
    level: Annotated[float, typer.Option(metavar="X", help="The level of the intervals.")] = 0.95,
    test: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL=VALUE", help="Test a value, such as genetic=0. May be repeated."
        ),
    ] = None,
    replicates: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            help="Draws or bootstrap fits for the intervals; or else simulate the tests.",
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes for those fits.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Make them on this Dask cluster instead.")
    ] = None,
    study: Annotated[Path | None, _output("Write a study whose truth is the fit.")] = None,
) -> None:
    """Fit records from files. Several models are compared by log L, AIC, BIC and tests.

    Exit status 1 means that a fit failed or gave no estimates, or that none could fill a CSV file.
    """
    from remlbench.commands.fit_questions import Questions
    from remlbench.commands.fit_text import comparison, describe
    from remlbench.estimators.driver import fit
    from remlbench.model.names import names_of_files
    from remlbench.model.read.model_files import load_model
    from remlbench.studies.from_fit.comparison import compare

    options = parse_settings(settings or [])
    questions = Questions(intervals, parameter, level, test or [], replicates, workers, scheduler)
    if study and len(models) > 1:
        raise InputError("--study takes the fit of one model. Give only that model.")
    if reliabilities and not breeding_values:
        raise InputError("--reliabilities goes with --breeding-values FILE.")
    loaded = [load_model(path) for path in models]
    _check_outputs([report, fixed_effects, breeding_values, study], _inputs(models, loaded))

    names, fits = names_of_files(models), []
    commentary = sys.stderr if as_json else sys.stdout
    for path, model in zip(models, loaded, strict=True):
        try:
            with contextlib.redirect_stdout(commentary):  # a plug-in may print
                fits.append(fit(model, estimator, **options))
            questions.ask(fits[-1])
        except InputError as error:
            raise InputError(f"{path}: {error}" if len(models) > 1 else str(error)) from None
        print(path, fits[-1].problem.design.records.describe(), sep="\n", file=commentary)
        if not as_json:
            print(f"\n{describe(fits[-1])}", end="\n\n" if len(models) > 1 else "\n", flush=True)
    if len(fits) > 1:
        compared = compare(
            dict(zip(names, fits, strict=True)), replicates=questions.of_tests, workers=workers
        )
        print(comparison(compared, names), file=commentary)
    if as_json:
        named = [{"model": str(p), **f.to_dict()} for p, f in zip(models, fits, strict=True)]
        print(json.dumps(named if len(fits) > 1 else fits[0].to_dict(), indent=2, allow_nan=False))

    by_name = dict(zip(names, fits, strict=True))
    if report:
        _write_report(by_name, report)
        print(f"Wrote {report}", file=sys.stderr)
    written = [
        _write_table(fixed_effects, by_name, lambda one: one.fixed_effects()),
        _write_table(
            breeding_values, by_name, lambda one: one.breeding_values(reliabilities=reliabilities)
        ),
    ]
    if study:
        fits[0].study(study)
        print(f"Wrote {study}", file=sys.stderr)
    if not all(written) or any(one.status == "failed" or not one.estimates for one in fits):
        raise typer.Exit(1)


def parse_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """Values are TOML, or else plain text. `start.genetic=2` sets one entry of a table."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set takes KEY=VALUE, such as rank=2, not '{assignment}'.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        # Only the first dot divides, because labels such as permanent.theta have their own.
        name, _, entry = key.partition(".")
        if name in ("model", "estimator", "method"):
            raise InputError(f"--set cannot give '{name}'. Use: fit MODEL --estimator NAME")
        table = settings.setdefault(name, {}) if entry else settings
        if not isinstance(table, dict) or (entry or name) in table:
            raise InputError(f"--set gives '{key}' twice.")
        table[entry or name] = value
    return settings


def _inputs(paths: Sequence[Path], models: Sequence["ModelFile"]) -> list[Path]:
    data = (source for model in models for _, source in model.data.sources())
    return [*paths, *(source for source in data if isinstance(source, Path))]


def _check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path]) -> None:
    """Refuse now what would otherwise be found out after a long fit, or never."""
    taken = {path.resolve(): "is one of the files to be read" for path in inputs}
    for path in filter(None, outputs):
        if path.is_dir():
            fault = "is a folder"
        elif not path.parent.is_dir():
            fault = "is in a folder that does not exist"
        elif not os.access(path.parent, os.W_OK):
            fault = "is in a folder that you cannot write in"
        else:
            fault = taken.get(path.resolve(), "")
        if fault:
            raise InputError(f"{path} {fault}. Name another file for the output.")
        taken[path.resolve()] = "is named for two outputs"


def _write_table(
    path: Path | None, fits: dict[str, "Fit"], table_of: Callable[["Fit"], "pd.DataFrame"]
) -> bool:
    """One table for all the fits that have one. False if it was asked for and none has."""
    import pandas as pd

    from remlbench.model.output import write_csv

    if path is None:
        return True
    tables = {}
    for name, fit in fits.items():
        try:
            tables[name] = table_of(fit)
        except InputError as reason:
            warnings.warn(f"Nothing for {path} from '{name}': {reason}", InputWarning, stacklevel=1)
    if tables:
        joined = pd.concat(tables, names=["model"])
        write_csv(joined.reset_index("model", drop=len(fits) == 1), path)
        print(f"Wrote {path}", file=sys.stderr)
    return bool(tables)


def _write_report(fits: "dict[str, Fit]", path: Path) -> None:
    """For `fit --report`, which has one estimator: the variogram joins it wherever it applies."""
    from remlbench.estimators.driver import estimate
    from remlbench.estimators.protocol import Problem
    from remlbench.estimators.settings import Settings
    from remlbench.reports import fit_report

    backdrop = None
    if not any(fit.covariances for fit in fits.values()):
        for problem in (fit.problem for fit in fits.values() if len(fit.problem.design.times) > 1):
            backdrop = estimate(Problem(problem.design, problem.y), Settings(method="variogram"))
            if backdrop.covariances:
                break
    fit_report(fits, variogram=backdrop).save(path)
