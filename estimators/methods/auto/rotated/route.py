"""Which designs the compiled route serves, and its answer for one set of records."""

import functools
from typing import NamedTuple

import numpy as np

from remlbench.estimators.likelihood.rotation import Rows
from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.estimators.likelihood.surface import engine_for
from remlbench.estimators.methods.auto.balanced import closed_form, has_two_matrices
from remlbench.estimators.starts.choice import has_values
from remlbench.estimators.starts.moments import SUBJECT_SHARE
from remlbench.model.design import Design
from remlbench.model.jet import Array

MOST_TRAITS = 12
SMALL = 50_000
"""Elements of a rotation, above which BLAS applies it faster than a loop."""


class Peak(NamedTuple):
    """`stacks` has G and then E, each followed by changes whose squares sum to its variances."""

    stacks: Array
    ranks: tuple[int, int]
    trace: Array
    """A row for the start and for each iteration, of log L and the evaluations so far."""


class Route:
    def __init__(self, rows: Rows) -> None:
        from remlbench.estimators.methods.auto.rotated import newton, squares  # they load numba

        self.rows, self._climb, self._most = rows, newton.climb, newton.MOST_ITERATIONS
        self._places = _places(rows.c)
        shares = np.array([1 - SUBJECT_SHARE, SUBJECT_SHARE])
        total = (shares[0] + shares[1] * rows.d) @ rows.counts
        self._starts = np.outer(shares / total, np.ones(len(rows.d)))
        self._squares = None
        if rows.turn is not None and rows.turn.size <= SMALL:
            F, group = rows.F, rows.groups(len(rows.turn))
            links = F.indptr.astype(np.int64), F.indices.astype(np.int64), F.data
            parts = rows.fixed.T.copy(), *links, np.ascontiguousarray(rows.turn), group
            self._squares = lambda y, out: squares.squares(y, *parts, out)

    def peak(self, y: Array) -> Peak | None:
        """None if the climb has not plainly finished, which leaves the fit to the general route."""
        rows, c = self.rows, self.rows.c
        if self._squares:
            self._squares(y, squares := np.zeros((len(rows.d), c, c)))
        else:
            squares = rows.squares(y)
        if len(rows.d) == 2 and (exact := closed_form(rows, squares, c)):
            pair = np.array(exact[::-1])
        else:
            pair = self._starts.dot(squares.reshape(len(squares), -1)).reshape(2, c, c)
        trace, stacks = np.empty((self._most, 2)), np.empty((2, 1 + len(self._places), c, c))
        iterations, residual, genetic = self._climb(
            rows.d, rows.counts, squares, self._places, rows.constant, pair, trace, stacks
        )
        if iterations < 0:
            return None
        return Peak(stacks[::-1], (genetic, residual), trace[: iterations + 1])


@functools.cache
def _places(c: int) -> Array:
    """The matrix, the row and the column of each coordinate."""
    i, j = np.tril_indices(c)
    return np.column_stack([np.arange(2).repeat(len(i)), np.tile(i, 2), np.tile(j, 2)])


def route_for(design: Design, engine_name: str) -> Route | None:
    if design.model.hold:
        return None
    return design.cached(("compiled route", engine_name), lambda: _build(design, engine_name))


def _build(design: Design, engine_name: str) -> Route | None:
    terms = design.terms.values()
    if engine_name not in ("auto", "spectral") or len(terms) != 2 or has_values(design):
        return None
    engine = engine_for(design, engine_name)
    if not (isinstance(engine, SpectralEngine) and has_two_matrices(design, engine)):
        return None
    if len(engine.d) == 2 and not any(term.relationship for term in terms):
        return None  # the closed form is quick, and nothing else here needs numba
    plain = all(not t.timed and t.structure.matrices[0].rank == engine.c for t in terms)
    plain = plain and engine.c <= MOST_TRAITS and design.labels == design.report.labeller.labels
    return Route(engine.rotation) if plain else None
