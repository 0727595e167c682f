"""A term's covariances on the scale of the observations, from those of its effects."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.structures.antedependence import positions
from remlbench.model.structures.parameters import State
from remlbench.model.structures.structure import Pairs, Points
from remlbench.model.terms.bound import BoundTerm


def has_covariances(term: BoundTerm) -> bool:
    """A variance that depends on a column other than time has no value to report by time."""
    by_time = not term.over or term.over == term.observations.records.time
    return by_time and not term.coefficients


def depends_on(term: BoundTerm) -> str:
    """In words, why a term has no covariances."""
    column = f"effects = {term.spec.effects!r}" if term.coefficients else f"'{term.over}'"
    return f"the variance of '{term.name}' depends on {column}"


class TermView:
    """basis · entries · basis′, by `by` column, trait and time.

    If the term depends on other columns, these have the values of the observation `like`.
    """

    def __init__(self, term: BoundTerm, times: Array | None, like: int | None = None) -> None:
        if like is None and not has_covariances(term):
            raise InputError(f"{depends_on(term)}, not on time")
        self.term, observations = term, term.observations
        groups = np.eye(term.slots * len(term.traits))
        at = np.zeros(1) if times is None else times
        points = term.points
        if term.is_process:
            time = over = np.tile(at, len(groups))
            if like is not None:
                over = np.full(len(time), term.points.over[term.effects[like, 0]])
            points = Points(np.arange(len(groups)).repeat(len(at)), time, over)
            over_time = np.eye(len(at))
        elif term.regression:
            over_time = term.regression(at)
        elif term.coefficients:
            over_time = term.coefficients.dense(np.array([term.acts[:like].sum()]))
        elif term.spec.basis:
            over_time = np.eye(len(observations.times))[positions(observations.times, at)]
        else:
            over_time = np.ones((len(at), 1))
        self.basis = np.kron(groups, over_time)
        self.pairs = Pairs.all(points)
        self.same_time = np.kron(np.ones_like(groups), np.eye(len(at))) if term.by_row else 1.0
        self.informed = ~term.fixed_at_zero[self.pairs.rows]

    @cached_property
    def left_inverse(self) -> Array | None:
        """What recovers the effects from their values at these times, if anything does."""
        norms = np.linalg.norm(self.basis, axis=0)
        if norms.min() == 0 or np.linalg.matrix_rank(self.basis / norms) < len(norms):
            return None
        return np.linalg.pinv(self.basis / norms) / norms[:, None]

    def stack(self, state: State, tangents: Sequence[Array] | None = None) -> Array:
        """The matrix, then its change along each of this term's own `tangents`."""
        found = self.term.structure.at(self.term.values(state), self.pairs)
        entries = found.entries[None]
        if tangents is not None:
            entries = np.concatenate([entries, found.push(tangents)])
        size = len(self.pairs.points)
        stack = (entries * self.informed).reshape(-1, size, size)
        return self.basis @ stack @ self.basis.T * self.same_time
