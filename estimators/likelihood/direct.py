"""The engine that factorises V itself, for relationships that leave the equations no zeros.

Neither a relationship nor the residual is inverted, so either may be singular. log L costs one
Cholesky factorisation, and its gradient one inversion.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from remlbench.estimators.likelihood.memory import require_memory
from remlbench.estimators.likelihood.products import products_for
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.terms.bound import BoundTerm

MOST_RECORDS = 20_000
ROWS_AT_ONCE = 256


class Links:
    """A term's part of V is Σ A[levels of s, levels of t] ∘ Lₛ K Lₜ′, over its slots s and t."""

    def __init__(self, term: BoundTerm) -> None:
        n, width = term.effects.shape
        known = term.levels >= 0
        used = np.unique(term.levels[known])
        self.levels, self.k = np.searchsorted(used, term.levels), term.k
        self.A = None if term.relationship is None else term.relationship.among(used)
        self.loadings = [
            sparse.csr_array(
                (
                    (term.loadings * known[slot, :, None]).ravel(),
                    (np.arange(n).repeat(width), (term.effects + slot * term.width).ravel()),
                ),
                shape=(n, term.k),
            )
            for slot in range(term.slots)
        ]

    def _panels(self) -> Iterator[tuple[slice, int, int, Array]]:
        for first in range(0, self.levels.shape[1], ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            for s, t in np.ndindex(len(self.levels), len(self.levels)):
                ours, theirs = self.levels[s, rows], self.levels[t]
                panel = ours[:, None] == theirs if self.A is None else self.A[ours][:, theirs]
                yield rows, s, t, panel

    def add(self, V: Array, entries: Array) -> None:
        right = [(L @ entries.reshape(self.k, -1).T).T.copy() for L in self.loadings]
        for rows, s, t, panel in self._panels():
            V[rows] += panel * (self.loadings[s][rows] @ right[t])

    def pull(self, M: Array) -> Array:
        """The derivative of Σ M ∘ V with respect to K."""
        total = np.zeros((self.k, self.k))
        for rows, s, t, panel in self._panels():
            total += self.loadings[s][rows].T @ (panel * M[rows]) @ self.loadings[t]
        return total.ravel()


class DirectEngine:
    name = "direct"
    inverts_residual = False

    def __init__(self, design: Design) -> None:
        if design.n > MOST_RECORDS:
            raise InputError(f"the direct engine takes at most {MOST_RECORDS:,} records")
        require_memory(48.0 * design.n**2, "factorising the covariances of all the records")
        self.design, self.products = design, products_for(design)
        self.pairs, self.X = self.products.pairs, design.fixed.matrix.toarray()
        self.links = [None if term.within_subject else Links(term) for term in self.products.terms]

    def add(self, V: Array, t: int, entries: Array) -> None:
        if links := self.links[t]:
            links.add(V, entries)
        else:
            V[self.products.rows, self.products.columns] += self.products.within(t, entries)

    def bind(self, y: Array) -> Array:
        return y

    def evaluate(
        self, data: Array, entries: list[Array], reduced: bool
    ) -> "DirectEvaluation | None":
        V = np.zeros((self.design.n,) * 2)
        for t, own in enumerate(entries):
            self.add(V, t, own)
        variances = V.diagonal().copy()
        factor, failed = lapack.dpotrf(V.T, lower=1, overwrite_a=1)
        if failed or (factor.diagonal() ** 2 < 1e-13 * variances).any():
            return None
        return DirectEvaluation(self, factor, data)

    def work(self, reduced: bool) -> float:
        return float(self.design.n) ** 3 + 1e6


class DirectEvaluation:
    """With V = LL′ and L⁻¹X = QR, P = L⁻ᵀ(I − QQ′)L⁻¹."""

    partial = False

    def __init__(self, engine: DirectEngine, factor: Array, y: Array) -> None:
        self.engine, self.factor, design = engine, factor, engine.design
        self.Q, R = np.linalg.qr(self._solve(engine.X))
        self.whitened = self._whiten(y)
        self.quadratic = float(self.whitened @ self.whitened)
        logdet = 2 * np.log(np.abs(np.append(factor.diagonal(), R.diagonal()))).sum()
        constant = design.freedom * np.log(2 * np.pi) - design.fixed.logdet
        self.loglik = -float(constant + logdet + self.quadratic) / 2

    def _solve(self, right: Array, trans: str = "N") -> Array:
        return solve_triangular(self.factor, right, trans, lower=True, check_finite=False)

    def _whiten(self, vectors: Array) -> Array:
        solved = self._solve(vectors)
        return solved - self.Q @ (self.Q.T @ solved)

    def project(self, vectors: Array) -> Array:
        return self._solve(self._whiten(vectors), "T")

    @cached_property
    def Py(self) -> Array:
        return self._solve(self.whitened, "T")

    def _projection(self) -> Array:
        """P. It is not kept, since a search holds on to several evaluations."""
        P = lapack.dpotri(self.factor, lower=1)[0].T
        fixed = self._solve(self.Q, "T")
        for first in range(0, len(P), ROWS_AT_ONCE):
            own, rest = slice(first, first + ROWS_AT_ONCE), slice(first, None)
            panel = P[own, rest]
            panel[:, :ROWS_AT_ONCE] += np.triu(panel[:, :ROWS_AT_ONCE], 1).T
            panel -= fixed[own] @ fixed[rest].T
            P[rest, own] = panel.T.copy()
        return P

    def gradient(self) -> list[Array]:
        products, M = self.engine.products, self._projection()
        for first in range(0, len(M), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            M[rows] = (np.outer(self.Py[rows], self.Py) - M[rows]) / 2
        size = products.blocks.offset[-1]
        flat = np.bincount(products.place, M[products.rows, products.columns], size)
        return [
            links.pull(M) if links else flat @ products.blocks.maps[term.name]
            for term, links in zip(products.terms, self.engine.links, strict=True)
        ]

    def average_information(self, directions: list[Array]) -> Array:
        products = self.engine.products
        B = np.hstack([products.of_term(t, stack, self.Py) for t, stack in enumerate(directions)])
        whitened = self._whiten(B) if B.size else B
        return whitened.T @ whitened / 2

    def expected_information(self, directions: list[Array]) -> Array:
        changes = [(t, entries) for t, stack in enumerate(directions) for entries in stack]
        n = len(self.factor)
        require_memory(8.0 * (len(changes) + 5) * n * n, "the exact Hessian")
        P, products = self._projection(), []
        for t, entries in changes:
            change = np.zeros((n, n))
            self.engine.add(change, t, entries)
            if not self.engine.links[t]:
                change = sparse.csr_array(change)
            products.append(change @ P)
        total = np.zeros((len(changes),) * 2)
        for i, product in enumerate(products):
            turned = product.T.copy()
            total[i, i:] = total[i:, i] = [np.vdot(turned, other) for other in products[i:]]
        return total / 2
