"""Products with V, and with its changes, that never form it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from remlbench.model.blocks import Blocks
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.structure import Pairs


class Products:
    """Entries of the terms within subjects are the `pairs` of their blocks, and else all of K."""

    def __init__(self, design: Design) -> None:
        self.terms, self.n = list(design.terms.values()), design.n
        self.blocks = blocks = Blocks([term for term in self.terms if term.within_subject])
        self.pairs: list[Pairs] = [
            blocks.pairs[term.name] if term.within_subject else term.all_pairs
            for term in self.terms
        ]
        sizes = np.diff(blocks.start)
        block = np.repeat(np.arange(len(sizes)), sizes**2)
        inside = np.arange(len(block)) - np.repeat(np.cumsum(sizes**2) - sizes**2, sizes**2)
        self.rows, self.columns = blocks.start[block] + np.divmod(inside, sizes[block])
        self.place = blocks.offset[blocks.pattern][block] + inside
        """Of each element within a block, in the flat array of patterns."""

    def within(self, t: int, entries: Array) -> Array:
        """What term t adds to V at `rows` and `columns`."""
        return (self.blocks.maps[self.terms[t].name] @ entries)[self.place]

    def of_term(self, t: int, stack: Array, vector: Array) -> Array:
        """Observations × the stack: the term's part of V times `vector`, for each row of it."""
        term, found = self.terms[t], np.zeros((self.n, len(stack)))
        if not term.within_subject:
            spread = term.related((term.gather @ vector).reshape(term.n_levels, term.k))
        for i, entries in enumerate(stack):
            if term.within_subject:
                weights = self.within(t, entries) * vector[self.columns]
                found[:, i] = np.bincount(self.rows, weights, self.n)
            else:
                found[:, i] = term.incidence @ (spread @ entries.reshape(term.k, -1)).ravel()
        return found

    def times(self, entries: list[Array], matrix: Array) -> Array:
        """V @ matrix."""
        return self.operator(entries)(matrix)

    def operator(self, entries: list[Array]) -> Callable[[Array], Array]:
        """The same as a function of the matrix, for many products with one V."""
        each = list(enumerate(zip(self.terms, entries, strict=True)))
        inner = sum(self.within(t, own) for t, (term, own) in each if term.within_subject)
        blocks = sparse.csr_array((inner, (self.rows, self.columns)), (self.n,) * 2)
        linking = [
            (term, term.incidence * own[0]) if term.k == 1 else (term, own.reshape(term.k, -1))
            for _, (term, own) in each
            if not term.within_subject
        ]

        def times(matrix: Array) -> Array:
            total = blocks @ matrix
            for term, K in linking:
                spread = term.related((term.gather @ matrix).reshape(term.n_levels, -1))
                if term.k == 1:  # K has been multiplied into Z
                    total += K @ spread
                else:
                    effects = K @ spread.reshape(term.n_levels, term.k, -1)
                    total += term.incidence @ effects.reshape(term.n_levels * term.k, -1)
            return total

        return times


def products_for(design: Design) -> Products:
    return design.cached("products", lambda: Products(design))
