"""Which designs the compiled route serves, and its answer for one set of records."""

from typing import NamedTuple

import numpy as np

from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.estimators.methods.auto.balanced import closed_form, has_two_matrices
from remlbench.estimators.starts.choice import has_values
from remlbench.estimators.starts.moments import SUBJECT_SHARE
from remlbench.model.design import Design
from remlbench.model.jet import Array

MOST_TRAITS = 12


class Peak(NamedTuple):
    """`stacks` has G and then E, each followed by changes whose squares sum to its variances."""

    stacks: Array
    ranks: tuple[int, int]
    trace: Array
    """A row for the start and for each iteration, of log L and the evaluations so far."""


class Route:
    def __init__(self, engine: SpectralEngine) -> None:
        from remlbench.estimators.methods.auto.rotated import newton  # numba is slow to import

        self.engine, self._climb, self._most = engine, newton.climb, newton.MOST_ITERATIONS
        i, j = np.tril_indices(engine.c)
        self._places = np.column_stack([np.arange(2).repeat(len(i)), np.tile(i, 2), np.tile(j, 2)])
        shares = np.array([1 - SUBJECT_SHARE, SUBJECT_SHARE])
        self._starts = np.tile(shares[:, None], len(engine.d)) / (
            shares @ engine.powers[:2] @ engine.counts
        )

    def peak(self, squares: Array) -> Peak | None:
        """None if the climb has not plainly finished, which leaves the fit to the general route."""
        engine, c = self.engine, self.engine.c
        if len(engine.d) == 2 and (exact := closed_form(engine, squares, c)):
            pair = np.array(exact[::-1])
        else:
            pair = self._starts.dot(squares.reshape(len(squares), -1)).reshape(2, c, c)
        trace, stacks = np.empty((self._most, 2)), np.empty((2, 1 + len(self._places), c, c))
        iterations, _, residual, genetic = self._climb(
            engine.d, engine.counts, squares, self._places, pair, trace, stacks
        )
        if iterations < 0:
            return None
        trace[:, 0] -= engine.constant / 2
        return Peak(stacks[::-1], (genetic, residual), trace[: iterations + 1])


def route_for(design: Design, engine: object) -> Route | None:
    if not isinstance(engine, SpectralEngine) or design.model.hold:
        return None

    def build() -> Route | None:
        plain = has_two_matrices(design, engine) and not has_values(design)
        plain = plain and not any(term.timed for term in design.terms.values())
        plain = plain and design.labels == design.report.labeller.labels
        whole = plain and all(
            b.rank == b.size for t in design.terms.values() for b in t.structure.matrices
        )
        return Route(engine) if whole and engine.c <= MOST_TRAITS else None

    return design.cached(("compiled route", id(engine)), build)
