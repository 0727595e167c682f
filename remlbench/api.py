"""`run`, which joins the layer that computes a study to the one that reports it."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from remlbench.studies.plan.study import StudySource
from remlbench.studies.run import runner

if TYPE_CHECKING:
    from distributed import Client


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
    """Simulate and fit a study, and return every fit's results.

    Args:
        study: A study file, the name of a shipped study, a dict of the same shape, or a `Study`.
        out: A folder that is new, empty or made by remlbench. It gets results.nc, summary.csv and
            report.html, and a later call computes only what it lacks. Without it nothing is kept.
        workers: The number of local processes, by default one for each core. 1 runs in this one.
        client: A Dask client, or a scheduler's address, to run on in place of local processes.
        replicates: In place of the study's own number.
        full: Run at the size in the study's [full] table.
        progress: Show progress on standard error.

    Returns:
        The Dataset of results.nc, over scenario, estimator, replicate and parameter. `summarise`
        reduces it to measures, and `remlbench.reports` draws it. A fit that fails is among them.

    Raises:
        InputError: If the study is not valid, or `out` holds anything but this study's results.
        OSError: If a fault of the machine, such as a full disk, stops the run. No fit is stored as
            failed because of it, and a later call with the same `out` goes on from there.
    """
    results = runner.run(
        study,
        out,
        workers=workers,
        client=client,
        replicates=replicates,
        full=full,
        progress=progress,
    )
    if out is not None:
        from remlbench.reports import study_report  # matplotlib takes half a second to import

        if progress:
            print("Drawing the report.", file=sys.stderr)
        path = Path(out) / "report.html"
        # If this one is interrupted, an earlier report must not pass for that of these results.
        path.unlink(missing_ok=True)
        try:
            study_report(results).save(path)
        except Exception as error:
            error.add_note(f"Only the report is missing: the results are complete in {out}.")
            raise
    return results
