"""A sparse symmetric system that is ordered and analysed once, and refilled many times."""

from functools import cached_property

import numpy as np
from scipy import sparse

from remlbench.estimators.likelihood.memory import BYTES_AN_ELEMENT, require_memory
from remlbench.estimators.likelihood.sparse_solver import factorisers, frontal, symbolic, takahashi
from remlbench.model.jet import Array

OURS_UP_TO = 700
"""Operations for each element of the factor, up to which our own factorisation was measured
to be at least as fast as CHOLMOD's. Denser ones go to a library."""


class SparseSystem:
    """Equations are renumbered by `order`; values lie on the lower triangle `indptr`, `indices`."""

    def __init__(self, pattern: sparse.csc_matrix) -> None:
        self.size = pattern.shape[0]
        kind = factorisers.factoriser()
        order = kind.ordering(pattern).astype(np.int64)
        self.order, self._tree = symbolic.postordered(pattern.indptr, pattern.indices, order)
        self.indptr, self.indices = symbolic.lower_triangle(
            pattern.indptr, pattern.indices, self.order
        )
        self._counts = symbolic.column_counts(self.indptr, self.indices, self._tree)
        self.elements = float(self._counts.sum())
        self.operations = float((self._counts.astype(float) ** 2).sum())
        needed = BYTES_AN_ELEMENT * self.elements + 24.0 * self._counts.max() ** 2
        require_memory(needed, f"factorising {self.size:,} equations")
        self.matrix = sparse.csc_matrix(
            (np.ones(len(self.indices)), self.indices, self.indptr), shape=pattern.shape
        )
        density = self.operations / self.elements
        self.factoriser = kind(self.matrix, density) if density > OURS_UP_TO else None

    @cached_property
    def _fronts(self) -> symbolic.Fronts:
        return symbolic.fronts(self.indptr, self.indices, self._tree, self._counts)

    def factorise(self, values: Array) -> float:
        """log|C|, or NaN if it is not positive definite."""
        self.matrix.data = values
        self._panels: Array | None = None
        if self.factoriser:
            return self.factoriser.factorise(self.matrix)
        self._panels = np.empty(self._fronts.panel[-1])
        return frontal.factorise(self._fronts, values, self._panels)

    def solve(self, right: Array) -> Array:
        if self.factoriser:
            return self.factoriser.solve(right)
        flat, p = np.array(right, float, order="C").ravel(), right.size // len(right)
        if p == 1:
            frontal.solve(self._fronts, self._factor(), flat)
        elif p:
            half = takahashi.forward(self._fronts, self._factor(), flat, p)
            flat = frontal.backward(self._fronts, self._factor(), half.ravel(), p)
        return flat.reshape(right.shape)

    def quadratic(self, right: Array) -> Array:
        """right′ C⁻¹ right; `right` may be overwritten."""
        if self._panels is None and right.shape[1] <= 8:  # too few to repay making the panels
            return right.T @ self.solve(right)
        half = takahashi.forward(self._fronts, self._factor(), right.ravel(), right.shape[1])
        return half.T @ half

    def _factor(self) -> Array:
        if self._panels is None:
            assert self.factoriser
            lower = self.factoriser.lower()
            self._panels = takahashi.panels(self._fronts, lower.indptr, lower.indices, lower.data)
        return self._panels

    def selected_inverse(self) -> Array:
        """C⁻¹ on the pattern of C."""
        return takahashi.invert(self._fronts, self._factor(), np.zeros(0), 0)[0]

    def traces(self, changes: Array) -> Array:
        """tr(C⁻¹ Ċᵢ C⁻¹ Ċⱼ) for the rows of `changes`."""
        tangents = takahashi.tangent(self._fronts, self._factor(), changes)
        return takahashi.invert(self._fronts, self._factor(), tangents, len(changes))[1]
