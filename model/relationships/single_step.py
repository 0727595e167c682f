"""The single-step relationship H, which puts the genotyped individuals' G into a base A.

    H⁻¹ = A⁻¹ + S (G⁻¹ − A₂₂⁻¹) S′        H = A + A S A₂₂⁻¹ (G − A₂₂) A₂₂⁻¹ S′ A

S picks the genotyped, A₂₂ = S′AS, and G has been blended with A₂₂ (Legarra et al. 2009). The second
form holds for a singular G too.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.relationships.matrix import ROUNDING, Matrix, part_of
from remlbench.model.relationships.protocol import (
    COLUMNS_AT_ONCE,
    Precision,
    Relationship,
    positions_of,
)


class Genotyped:
    """The two matrices among the genotyped, which no pruning of the base changes."""

    def __init__(self, base: Relationship, own: Relationship, blend: float) -> None:
        self.ids, at = own.ids, base.find(own.ids)
        if (at < 0).any():
            absent = own.ids[at < 0]
            raise InputError(
                f"its base lacks {len(absent):,} of its {len(own):,} individuals, such as "
                f"{', '.join(map(repr, absent[:5]))}. Add them to the base, or leave them out"
            )
        self.base = part_of(base, at)
        values = (1 - blend) * part_of(own, np.arange(len(own))) + blend * self.base
        self.blended = Matrix(own.ids, values)
        try:
            self.factor = cho_factor(self.base, lower=True, check_finite=False)
            singular = self.factor[0].diagonal().min() ** 2 < ROUNDING * self.base.max()
        except np.linalg.LinAlgError:
            singular = True
        if singular:
            raise InputError("its base is singular among the genotyped, as if some were copies")

    def solve(self, matrix: Array) -> Array:
        return cho_solve(self.factor, matrix, check_finite=False)


class SingleStep(Relationship):
    def __init__(self, base: Relationship, genotyped: Genotyped) -> None:
        self.base, self.genotyped = base, genotyped
        self.ids, self.at = base.ids, base.find(genotyped.ids)
        self.dense_order = max(len(self.at), base.dense_order)

    @cached_property
    def listed(self) -> Array:
        return self.base.listed

    def _spread(self, change: Array) -> Array:
        """What a change in the values of the genotyped is expected to add to everyone's."""
        placed = np.zeros((len(self), *change.shape[1:]))
        placed[self.at] = self.genotyped.solve(change)
        return self.base.multiply(placed)

    def multiply(self, matrix: Array) -> Array:
        product = self.base.multiply(matrix)
        weighed = self.genotyped.solve(product[self.at])
        return product + self._spread(self.genotyped.blended.multiply(weighed) - product[self.at])

    def diagonal(self) -> Array:
        genotyped, found = self.genotyped, self.base.diagonal().copy()
        change = genotyped.solve(genotyped.blended.values - genotyped.base).T
        for first in range(0, len(self.at), COLUMNS_AT_ONCE):
            some = slice(first, first + COLUMNS_AT_ONCE)
            found += (self._spread(change[:, some]) * self.base.columns(self.at[some])).sum(axis=1)
        return found

    @property
    def sources(self) -> int:
        return self.base.sources + len(self.at)

    def drop(self, deviates: Array) -> Array:
        values = self.base.drop(deviates[: self.base.sources])
        own = self.genotyped.blended.drop(deviates[self.base.sources :])
        return values + self._spread(own - values[self.at])

    def pruned(self, keep: Array) -> tuple[Relationship, Array]:
        if self.base.dense_order:  # there are no zeros to keep
            members = np.flatnonzero(keep)
            return Matrix(self.ids[members], self.among(members)), positions_of(keep)
        needed = keep.copy()
        needed[self.at] = True
        base, position = self.base.pruned(needed)
        return SingleStep(base, self.genotyped), position

    def precision(self) -> Precision:
        """The others given the genotyped are as in the base, and the genotyped are as in G."""
        base, own = self.base.precision(), self.genotyped.blended.precision()
        assert base.mixing is None
        order = np.append(np.delete(np.arange(len(self)), self.at), self.at)
        others = len(self) - len(self.at)
        inverse = base.inverse.tocsr()[order][:, order]
        block = inverse[others:, others:].toarray() - self.genotyped.solve(np.eye(len(self.at)))
        links = inverse[:others, others:]
        mixing = sparse.eye_array(own.size) if own.mixing is None else own.mixing
        if own.mixing is not None:
            block, links = mixing.T @ (mixing.T @ block).T, links @ mixing
        block = sparse.csr_array((block + block.T) / 2 + own.inverse.toarray())
        whole = sparse.block_array([[inverse[:others, :others], links], [links.T, block]])
        logdet_base = 2 * float(np.log(self.genotyped.factor[0].diagonal()).sum())
        mixing = sparse.block_diag([sparse.eye_array(others), mixing], format="csr")
        return Precision(
            sparse.coo_array(whole),
            base.logdet - logdet_base + own.logdet,
            sparse.csr_array(mixing[np.argsort(order)]),
        )
