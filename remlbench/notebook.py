"""Joins objects to their display in a notebook. Reports are slow to import, so each waits."""

import functools
from typing import Any

from remlbench.model.runtime import upstairs


def _fit(fit: Any) -> str:
    from remlbench.reports.pages.fit import fit_html

    return fit_html(fit)


upstairs.calls["fit_html"] = _fit


@functools.cache
def show_results() -> None:
    """Have a study's results open with their summary, and every other Dataset as it did.

    A subclass would do this too, but xarray holds two Datasets of different classes to be unequal.
    """
    import xarray as xr

    usual = xr.Dataset._repr_html_

    def with_summary(dataset: xr.Dataset) -> str:
        if "format_version" not in dataset.attrs or "estimate" not in dataset:
            return usual(dataset)
        from remlbench.reports.pages.study import results_html

        try:
            summary = results_html(dataset)
        except Exception:  # a selection or a sum of results need not be results any more
            return usual(dataset)
        return f"{summary}<details><summary>The Dataset</summary>{usual(dataset)}</details>"

    xr.Dataset._repr_html_ = with_summary  # type: ignore[method-assign, assignment]
