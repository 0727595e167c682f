"""Fits to one data set, as plots and tables read them.

A fit is a `remlbench.Fit`, known here by its attributes, since this layer imports no estimator.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.names import names_of_models
from remlbench.studies.measures.intervals import WALD

Fit: TypeAlias = Any
Fits: TypeAlias = "Fit | Sequence[Fit] | Mapping[str, Fit]"


def named(fits: Fits) -> dict[str, Fit]:
    """Fits without names take their estimators', or else their models', or else a number too."""
    if isinstance(fits, Mapping):
        names, fits = [str(name) for name in fits], list(fits.values())
    else:
        fits = list(fits) if isinstance(fits, list | tuple) else [fits]
        names = []
    if not fits or not all(hasattr(fit, "problem") for fit in fits):
        raise InputError("Give what `remlbench.fit` returns, or a list or a dict of such fits.")
    if not names:
        given = [str(fit.estimator) for fit in fits]
        models = names_of_models([fit.problem.model for fit in fits], [fit.source for fit in fits])
        if len(set(given)) < len(fits) == len(set(models)):
            given = models
        names = [f"{n} {k + 1}" if given.count(n) > 1 else n for k, n in enumerate(given)]
    return dict(zip(names, fits, strict=True))


def with_intervals(fit: Fit, labels: Sequence[str]) -> np.ndarray:
    """Two rows: the estimates, and half the width of their 95% intervals."""
    return np.array(
        [[fit.estimates.get(k, np.nan), WALD * fit.se.get(k, np.nan)] for k in labels]
    ).T


def comparable(fits: Sequence[Fit]) -> bool:
    """Restricted likelihoods are so only for the same records and the same fixed effects."""
    first, *others = (fit.problem for fit in fits)
    return all(map(first.same_contrasts, others))
