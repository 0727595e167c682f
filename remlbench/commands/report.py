"""`remlbench report`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from remlbench.model.errors import InputError


class Format(StrEnum):
    csv = "csv"
    md = "md"
    tex = "tex"


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    scenarios: Annotated[
        list[int] | None,
        typer.Option(
            "--scenario", metavar="I", help="Show this scenario in detail. May be repeated."
        ),
    ] = None,
    parameters: Annotated[
        list[str] | None,
        typer.Option(
            "--parameter", metavar="LABEL", help="In place of the key ones. May be repeated."
        ),
    ] = None,
    tables: Annotated[
        list[Format] | None,
        typer.Option(
            metavar="csv|md|tex", help="Also write the tables to DIR/tables. May be repeated."
        ),
    ] = None,
) -> None:
    """Rebuild summary.csv and report.html from stored results. No fit is made again.

    Of a run that is unfinished, or still going, they show what there is, marked as partial.
    """
    from remlbench.model.output import MARKER, write_csv
    from remlbench.reports.pages.study import study_report, study_tables
    from remlbench.studies.measures.summary import summarise, summary_table
    from remlbench.studies.store.folder import open_results
    from remlbench.studies.store.parts import RESULTS

    before = _modified(folder / RESULTS)
    results = open_results(folder, partial=True)
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the folder that holds results.nc.")
    partial = bool(results.attrs.get("partial"))
    made = int((results["status"] != "").sum())
    if partial and not made:
        raise InputError(f"The run in {folder} has stored no fit yet.")
    written = [folder / "report.html", folder / "summary.csv"]
    exports = folder / "tables"
    # results.nc stands alone, so it may have been copied among someone's own files.
    if not (folder / MARKER).is_file() and not _is_our_report(written[0]):
        for path in filter(Path.exists, written + [exports] * bool(tables)):
            raise InputError(
                f"{folder} was not made by remlbench, so {path.name} there may be yours. "
                "Remove or rename it."
            )
    page = study_report(results, scenarios=scenarios or None, parameters=parameters or None)
    summary = summary_table(summarise(results))
    if partial and _modified(folder / RESULTS) != before:
        # The run has finished meanwhile, and its whole report must not give way to a part.
        return command(folder, scenarios, parameters, tables)
    page.save(written[0])
    write_csv(summary, written[1])
    if tables:
        exports.mkdir(exist_ok=True)
        for name, table in study_tables(results, parameters or None).items():
            for suffix in dict.fromkeys(tables):
                written.append(exports / f"{name}.{suffix}")
                table.save(written[-1])
    if partial:
        count = f"{made:,} of {results['status'].size:,} fits"
        print(f"Partial: the run is unfinished, with {count}. {results.attrs['unknown']}".strip())
    print(f"Wrote {', '.join(map(str, written))}")


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None


def _is_our_report(path: Path) -> bool:
    return path.is_file() and b'<meta name="generator" content="remlbench">' in path.read_bytes()
