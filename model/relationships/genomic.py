"""The genomic relationship G = ZZ′ / 2Σp(1 − p) of VanRaden (2008).

Z holds the dosages less 2p, and zero where a dosage is missing.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.matrix import Matrix
from remlbench.model.relationships.protocol import COLUMNS_AT_ONCE, require_dense


class Genomic(Matrix):
    """Among some `members` of the markers' individuals, and formed only when it must be.

    The frequencies p are by default those among all the individuals.
    """

    def __init__(
        self, markers: Markers, frequencies: Array | None = None, members: Array | None = None
    ) -> None:
        super().__init__(markers.ids if members is None else markers.ids[members], None)
        self.markers, self._members = markers, members
        self.frequencies = markers.frequencies if frequencies is None else frequencies
        self.scale = 2 * float(self.frequencies @ (1 - self.frequencies))
        if not self.scale > 0:
            raise InputError("no marker that varies is left to make a relationship from")

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """The members' dosages, a block of markers at a time, and 2p."""
        for place, block in self.markers.blocks():
            own = block if self._members is None else block.T[:, self._members].T
            yield own, 2 * self.frequencies[place]

    @cached_property
    def values(self) -> Array:
        """Products of whole dosages are exact in single precision, which is twice as fast.

        With W the dosages less 1 and μ = 2p − 1, ZZ′ = WW′ − Wμ1′ − 1μ′W′ + μ′μ.
        """
        n = len(self)
        require_dense(n)
        total, whole = np.zeros((n, n), order="F"), np.zeros((n, n), np.float32, order="F")
        shifts = np.zeros(n)
        for block, twice in self._blocks():
            plain = np.full(len(twice), block.dtype.kind == "i") & (block.min(axis=0) >= 0)
            if not plain.all():
                Z = _centred(block[:, ~plain], twice[~plain])
                total = blas.dsyrk(1.0, Z, 1.0, total, lower=1, overwrite_c=1)
                block, twice = block[:, plain], twice[plain]
            if plain.any():
                W, means = np.asfortranarray(block - 1, np.float32), twice - 1
                whole = blas.ssyrk(1.0, W, 1.0, whole, lower=1, overwrite_c=1)
                shifts += np.einsum("ij,j->i", W, means) - means @ means / 2
        for first in range(0, n, COLUMNS_AT_ONCE):
            own, rest = slice(first, first + COLUMNS_AT_ONCE), slice(first, None)
            panel = total[rest, own]
            panel += whole[rest, own]
            panel -= shifts[rest, None] + shifts[own]
            panel /= self.scale
            square = np.tril(panel[:COLUMNS_AT_ONCE])
            panel[:COLUMNS_AT_ONCE] = square + np.tril(square, -1).T
            total[own, rest] = panel.T.copy()
        return total.T

    def multiply(self, matrix: Array) -> Array:
        """The whole of a large G is needed only once, for the values of everyone."""
        if self._members is not None or "values" in vars(self):
            return self.values @ matrix
        product = np.zeros(np.shape(matrix))
        for block, twice in self._blocks():
            Z = _centred(block, twice)
            product += Z @ (Z.T @ matrix)
        return product / self.scale

    @property
    def sources(self) -> int:
        return min(len(self), len(self.markers))

    def drop(self, deviates: Array) -> Array:
        """With few markers, the deviates are their effects."""
        return super().drop(deviates) if len(self) <= len(self.markers) else self._factor @ deviates

    @cached_property
    def _factor(self) -> Array:
        return np.hstack([_centred(*parts) for parts in self._blocks()]) / np.sqrt(self.scale)

    def _part(self, members: Array) -> "Genomic":
        own = members if self._members is None else self._members[members]
        return Genomic(self.markers, self.frequencies, own)


def _centred(block: Array, twice: Array) -> Array:
    return np.asfortranarray(np.where(block >= 0, block - twice, 0.0))
