"""The two kinds of parameter block from which every structure is built.

A *state* is a list with one array for each block of a design. Algorithms choose their own
coordinates for the blocks; structures and engines see only the arrays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from remlbench.model.jet import Array, Jet

State = list[Array]


@dataclass(frozen=True, eq=False)
class MatrixBlock:
    """A positive semi-definite matrix of at most `rank`, over some of a term's effects."""

    name: str
    index: Array
    rank: int
    held: Array
    """The value of each held element, and NaN for the free ones."""
    informed: Array
    """False where no record bears on a covariance."""

    @property
    def size(self) -> int:
        return len(self.index)

    @cached_property
    def free(self) -> Array:
        return np.isnan(self.held)

    @cached_property
    def partly_held(self) -> bool:
        return not self.free.all()

    @cached_property
    def cliques(self) -> list[Array]:
        """Sets of rows whose covariances are all informed: the matrices that the data can judge."""
        if self.informed.all() or self.rank < self.size:
            return [np.arange(self.size)]
        found = set()
        for first in range(self.size):
            rows = [first]
            for row in range(self.size):
                if row != first and self.informed[row, rows].all():
                    rows.append(row)
            found.add(tuple(sorted(rows)))
        return [np.array(rows) for rows in sorted(found)]

    @cached_property
    def count(self) -> int:
        """The number of parameters that the data are asked to determine."""
        informed = int(np.triu(self.free & self.informed).sum())
        return min(informed, self.rank * (2 * self.size - self.rank + 1) // 2)


class VectorBlock:
    """The free parameters z of a function, in working units, with `rows @ z >= limits`."""

    count: int
    rows: Array
    limits: Array
    edges: list[str]
    """What it means to lie on each limit."""

    def natural(self, z: Jet) -> Jet:
        """The same parameters on the scale on which the papers estimate them."""
        return z

    def working(self, natural: Jet) -> Jet:
        return natural

    def slack(self, z: Array) -> Array:
        """How far z is inside each limit; `edges` has a name for each."""
        return self.rows @ z - self.limits

    def curved_limits(self, z: Array) -> tuple[Array, Array] | None:
        """The slack in any further limits, which are not linear, and its slopes."""
        return None


Block = MatrixBlock | VectorBlock


def is_semidefinite(matrix: Array, tolerance: float = 1e-9) -> bool:
    """Whether no eigenvalue is negative, judged on the scale of correlations."""
    if len(matrix) == 1:
        return bool(0 <= matrix[0, 0] < np.inf)
    variances = matrix.diagonal()
    if not np.isfinite(matrix).all() or variances.min() < 0 or matrix[variances == 0].any():
        return False
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    return bool(np.linalg.eigvalsh(matrix / sd / sd[:, None])[0] >= -tolerance)


def canonical(matrix: Array, metric: Array) -> tuple[Array, Array]:
    """Descending λ and T with matrix = T diag(λ) T′ and metric = T T′."""
    if len(matrix) == 1:
        return matrix[0] / metric[0], np.sqrt(metric)
    root = np.linalg.cholesky(metric)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.T)
    return values[::-1], root @ vectors[:, ::-1]


def truncated(matrix: Array, metric: Array, rank: int) -> Array:
    """The `rank` leading canonical components of `matrix`."""
    values, vectors = canonical(matrix, metric)
    factor = vectors[:, :rank] * np.sqrt(np.maximum(values[:rank], 0.0))
    return factor @ factor.T
