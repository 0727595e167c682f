"""A relationship that is given by its sparse inverse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.relationships.protocol import Precision, Relationship


class Inverse(Relationship):
    """A = Q⁻¹. With Q = P′LDL′P, a draw is Q⁻¹P′L√D z."""

    def __init__(self, ids: Array, inverse: sparse.csr_array) -> None:
        self.ids, self.inverse = ids, inverse
        try:
            self._lu = splu(
                sparse.csc_matrix(inverse),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
            pivots = self._lu.U.diagonal()
            definite = (self._lu.perm_r == self._lu.perm_c).all() and pivots.min() > 0
        except RuntimeError:  # it is exactly singular
            definite = False
        if not definite:
            raise InputError("it is not positive definite, as an inverse must be")
        self._pivots = pivots

    def multiply(self, matrix: Array) -> Array:
        return self._lu.solve(np.asarray(matrix, dtype=float))

    def drop(self, deviates: Array) -> Array:
        scaled = (deviates.T * np.sqrt(self._pivots)).T
        return self.multiply((self._lu.L @ scaled)[self._lu.perm_r])

    def precision(self) -> Precision:
        return Precision(self.inverse.tocoo(), -float(np.log(self._pivots).sum()))
