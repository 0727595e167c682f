"""Products with P by preconditioned conjugate gradients, which need only products with V.

With M = I − X(X′X)⁻¹X′, P is the inverse of MVM among the error contrasts. Neither a relationship
nor the residual is inverted, so either may be singular.
"""

from collections.abc import Callable

import numpy as np

from remlbench.estimators.likelihood.products import products_for
from remlbench.estimators.likelihood.surface import least_squares_for
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State

MOST_ITERATIONS = 2000


class NotSolved(Exception):
    """V is singular, or too nearly so."""


class Solver:
    """`check` is called at each iteration, and may raise to end the work."""

    def __init__(self, design: Design, state: State, check: Callable[[], None]) -> None:
        self.products = products = products_for(design)
        self._check, self._fit = check, least_squares_for(design)
        terms = list(design.terms.values())
        each = zip(terms, products.pairs, strict=True)
        self.covariances = [term.structure.at(term.values(state), pairs) for term, pairs in each]
        self._times = products.operator([own.entries for own in self.covariances])
        diagonal = np.zeros(design.n)
        for term in terms:
            variances = term.structure.at(term.values(state), term.own_pairs).entries
            diagonal += (term.loadings**2 * variances[term.effects]).sum(axis=1)
        if not diagonal.min() > 0:
            raise NotSolved
        self._scale = None if np.ptp(diagonal) < 1e-9 * diagonal[0] else 1 / diagonal[:, None]

    def _contrasts(self, vectors: Array) -> Array:
        """M times them, in place."""
        vectors -= self._fit.weights(self._fit.X.T @ vectors)
        return vectors

    def _preconditioned(self, r: Array) -> Array:
        return r if self._scale is None else self._contrasts(r * self._scale)

    def __call__(self, right: Array, tolerance: float, start: Array | None = None) -> Array:
        """P times each column, until its residual is below that share of where zero would begin."""
        r = self._contrasts(np.array(right, order="C"))
        wanted = tolerance**2 * _dots(r, self._preconditioned(r))
        x = np.zeros(r.shape) if start is None else np.array(start, order="C")
        if start is not None:
            r -= self._contrasts(self._times(x))
        p = self._preconditioned(r).copy()
        size = _dots(r, p)
        for _ in range(MOST_ITERATIONS):
            if not (open_ := size > wanted).any():
                return x
            self._check()
            q = self._contrasts(self._times(p))
            if not ((bend := _dots(p, q))[open_] > 0).all():
                break
            step = np.divide(size, bend, out=np.zeros(len(size)), where=open_)
            r -= np.multiply(q, step, out=q)
            x += np.multiply(p, step, out=q)
            z, before = self._preconditioned(r), size
            size = _dots(r, z)
            p *= np.divide(size, before, out=np.zeros(len(size)), where=open_)
            p += z
        raise NotSolved


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
