"""The pattern of the mixed-model equations, which depends on the design alone.

With K = QQ′ for each term that has equations, W = [X, Z(I ⊗ Q)] and C = W′R⁻¹W + A⁻¹ ⊗ I.
K is never inverted, so full rank, reduced rank and singular K are one case. Where A is singular,
its `Precision` has fewer unknowns than there are levels, and Z maps them to the records.
"""

import copy

import numpy as np
from scipy import sparse

from remlbench.estimators.likelihood import blockwise
from remlbench.estimators.likelihood.memory import require_memory
from remlbench.estimators.likelihood.sparse_solver.cholesky import SparseSystem
from remlbench.model.blocks import Blocks
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.terms.bound import BoundTerm


class Equations:
    """`ranks` are the columns of each term's Q. W's values are `fixed_values + Σ maps[t] @ Q`."""

    def __init__(
        self, design: Design, blocks: Blocks, terms: list[BoundTerm], ranks: list[int]
    ) -> None:
        self.ranks = ranks
        X = design.fixed.matrix
        priors = [term.precision for term in terms]
        sizes = [X.shape[1], *(prior.size * m for prior, m in zip(priors, ranks, strict=True))]
        self.first = np.cumsum([0, *sizes])
        # One equation that stands apart keeps the system from being empty.
        self.size = max(int(self.first[-1]), 1)
        indptr, columns = self._lay_out_rows(design, terms)
        local, width, equations = blockwise.localise(blocks.start, indptr, columns, self.size)
        inverses = [None if t.relationship is None else t.precision.inverse for t in terms]
        linked = sum(A.nnz * m * m for A, m in zip(inverses, ranks, strict=True) if A is not None)
        needed = 40.0 * linked + 10.0 * (width.astype(float) ** 2).sum()
        require_memory(needed, "setting up the equations")
        rows, cols, values = self._prior([prior.inverse for prior in priors])
        self.system = SparseSystem(self._pattern(width, equations, inverses))
        self.position = np.argsort(self.system.order).astype(np.int32)
        rows, cols = self.position[rows], self.position[cols]
        self.prior = sparse.csr_array((values, (rows, cols)), shape=(self.size,) * 2)
        stored = self.system.indptr, self.system.indices
        self.prior_values = np.zeros(len(self.system.indices))
        self.prior_values[blockwise.locate(*stored, rows, cols)] = values
        place = blockwise.locate(*stored, *blockwise.triangles(width, self.position[equations]))
        self.offset = blocks.offset[blocks.pattern]
        self.layout = blockwise.Layout(blocks.start, self.offset, indptr, local, width, place)
        W = self.fixed_values, self.position[columns], indptr.astype(np.int32)
        self._W = sparse.csr_array(W, shape=(design.n, self.size))
        self._Wt, self.back = self._W.T, [mapping.T for mapping in self.maps]
        self.logdet_prior = sum(m * prior.logdet for prior, m in zip(priors, ranks, strict=True))
        self.holder: object = None
        """The evaluation whose factor the system holds."""

    def _lay_out_rows(self, design: Design, terms: list[BoundTerm]) -> tuple[Array, Array]:
        X = design.fixed.matrix
        lengths = np.diff(X.indptr).astype(np.int64)
        free = lengths.copy()
        unknowns = [[unknowns_of(term, levels) for levels in term.levels] for term in terms]
        for own, m in zip(unknowns, self.ranks, strict=True):
            lengths += m * sum(np.diff(taken.indptr) for taken in own)
        indptr = np.append(0, np.cumsum(lengths))
        require_memory(40.0 * indptr[-1], "setting up the equations")
        columns, self.fixed_values = np.empty(indptr[-1], np.int32), np.zeros(indptr[-1])
        at = np.arange(X.nnz) + np.repeat(indptr[:-1] - X.indptr[:-1], free)
        columns[at], self.fixed_values[at] = X.indices, X.data
        free += indptr[:-1]
        self.maps = []
        for term, own, m, first in zip(terms, unknowns, self.ranks, self.first[1:], strict=False):
            where, element, loading = [], [], []
            for slot, taken in enumerate(own):
                counts = np.diff(taken.indptr)
                obs = np.repeat(np.arange(design.n), counts)
                at = (free[obs] + m * (np.arange(len(obs)) - taken.indptr[obs]))[:, None]
                at = at + np.arange(m)
                free += m * counts
                columns[at] = first + taken.indices[:, None] * m + np.arange(m)
                effects = term.effects[obs, None, :] + slot * term.width
                element.append((effects * m + np.arange(m)[:, None]).ravel())
                where.append(np.repeat(at.ravel(), effects.shape[2]))
                weights = term.loadings[obs] * taken.data[:, None]
                loading.append(np.repeat(weights, m, axis=0).ravel())
            index = np.concatenate(where), np.concatenate(element)
            shape = len(columns), term.k * m
            self.maps.append(sparse.csc_array((np.concatenate(loading), index), shape=shape))
        return indptr, columns

    def _prior(self, inverses: list[sparse.coo_array]) -> tuple[Array, Array, Array]:
        spare = np.arange(self.first[-1], self.size)
        rows, cols, values = [spare], [spare], [np.ones(len(spare))]
        for A, m, first in zip(inverses, self.ranks, self.first[1:], strict=False):
            rows.append((first + A.row[:, None] * m + np.arange(m)).ravel())
            cols.append((first + A.col[:, None] * m + np.arange(m)).ravel())
            values.append(np.repeat(A.data, m))
        return np.concatenate(rows), np.concatenate(cols), np.concatenate(values)

    def _pattern(
        self, width: Array, equations: Array, inverses: list[sparse.coo_array | None]
    ) -> sparse.csc_matrix:
        """Relatives are linked in all their m × m pairs, so that an animal stays one supernode."""
        touched = sparse.csr_matrix(
            (np.ones(len(equations), np.float32), equations, np.append(0, np.cumsum(width))),
            shape=(len(width), self.size),
        )
        rows, cols = [np.arange(self.size)], [np.arange(self.size)]
        for A, m, first in zip(inverses, self.ranks, self.first[1:], strict=False):
            if A is not None:
                i, j = np.divmod(np.arange(m * m), m)
                rows.append((first + A.row[:, None] * m + i).ravel())
                cols.append((first + A.col[:, None] * m + j).ravel())
        index = np.concatenate(rows), np.concatenate(cols)
        related = sparse.csc_matrix((np.ones(len(index[0])), index), shape=(self.size,) * 2)
        pattern = (touched.T @ touched + related).tocsc()
        pattern.sort_indices()
        return pattern

    def design_matrix(self, factors: list[Array]) -> tuple[sparse.csr_array, sparse.csc_array]:
        """W and W′."""
        values = self.fixed_values.copy()
        for mapping, Q in zip(self.maps, factors, strict=True):
            values += mapping @ Q.ravel()
        W, Wt = copy.copy(self._W), copy.copy(self._Wt)
        W.data = Wt.data = values
        return W, Wt


def unknowns_of(term: BoundTerm, levels: Array) -> sparse.csr_array:
    """Observations × a term's unknowns: the weight of each in the level of an observation."""
    known = levels >= 0
    own = sparse.csr_array(
        (np.ones(known.sum()), levels[known], np.append(0, np.cumsum(known))),
        shape=(len(levels), term.n_levels),
    )
    return own if term.precision.mixing is None else own @ term.precision.mixing
