"""Joins objects to their display in a notebook. Reports are slow to import, so each waits."""

from typing import Any

from remlbench.model.runtime import display


def _fit(fit: Any) -> str:
    from remlbench.reports.pages.fit import fit_html

    return fit_html(fit)


display.html["fit"] = _fit
