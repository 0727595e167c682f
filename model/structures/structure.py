"""The one covariance structure, of which all the others are cases:

    cov(effect i, effect j) = B[aᵢ, aⱼ] · √v(aᵢ, xᵢ) · √v(aⱼ, xⱼ) · c(tᵢ, tⱼ)

B is a matrix over traits or coefficients, v a variance function and c a correlation function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from remlbench.model.jet import Array, Jet, diagonal_blocks, join
from remlbench.model.structures.parameters import Block, MatrixBlock, State, VectorBlock
from remlbench.model.structures.process import Process
from remlbench.model.structures.variances import Shape


@dataclass(frozen=True)
class Points:
    """For each effect, its row of B, its time and the argument of its variance function."""

    row: Array
    time: Array
    over: Array

    def __len__(self) -> int:
        return len(self.row)


@dataclass(frozen=True)
class Pairs:
    """The pairs of effects whose covariances are wanted. These are a term's *entries*."""

    points: Points
    i: Array
    j: Array

    @classmethod
    def all(cls, points: Points) -> "Pairs":
        """Every pair, so that the entries are the whole matrix, row by row."""
        return cls(points, *np.divmod(np.arange(len(points) ** 2), len(points)))

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        return self.points.row[self.i], self.points.row[self.j]

    def on(self, structure: "Structure") -> tuple[list[Array], Array, Array]:
        """Each variance function's basis at its own points, and i and j among those, end to end."""
        if structure not in self._bases:
            shapes, points = structure.shapes, self.points
            where = [np.flatnonzero(points.row == row) for row in range(len(shapes))]
            back = np.argsort(np.concatenate(where))
            bases = [own.basis(points.over[at]) for own, at in zip(shapes, where, strict=True)]
            self._bases[structure] = bases, back[self.i], back[self.j]
        return self._bases[structure]

    @cached_property
    def _bases(self) -> dict["Structure", tuple[list[Array], Array, Array]]:
        return {}

    @cached_property
    def times(self) -> tuple[Array, Array]:
        return self.points.time[self.i], self.points.time[self.j]


class Structure:
    """Its blocks are the summands of B, then a shape for each row of B, then the process."""

    def __init__(
        self,
        size: int,
        matrices: list[MatrixBlock],
        shapes: list[Shape],
        process: Process | None,
    ) -> None:
        self.size, self.matrices, self.shapes, self.process = size, matrices, shapes, process
        self.vectors: list[VectorBlock] = [*shapes, *([process] if process else [])]
        self.blocks: list[Block] = [*matrices, *self.vectors]
        self._whole = len(matrices) == 1

    @property
    def linear(self) -> bool:
        """Whether the covariances are those of B itself."""
        return not self.vectors

    def matrix(self, values: State) -> Array:
        """B."""
        if self._whole:
            return values[0]
        total = np.zeros((self.size, self.size))
        for block, value in zip(self.matrices, values, strict=False):
            total[block.index[:, None], block.index] += value
        return total

    def matrix_tangents(self, tangents: Sequence[Array]) -> Array:
        """The changes of B, stacked, for stacks of changes of its blocks."""
        if self._whole:
            return tangents[0]
        parts = []
        for block, tangent in zip(self.matrices, tangents, strict=False):
            parts.append(np.zeros((len(tangent), self.size, self.size)))
            parts[-1][:, block.index[:, None], block.index] = tangent
        return np.concatenate(parts)

    def modulation(self, values: State, pairs: Pairs, order: int) -> Jet:
        """√v √v c, as a function of all the vector blocks' parameters."""
        z = Jet.variables(np.concatenate(values[len(self.matrices) :]), order)
        used = 0
        product = None
        with np.errstate(all="ignore"):
            if self.shapes:
                bases, i, j = pairs.on(self)
                pieces = []
                for shape, basis in zip(self.shapes, bases, strict=True):
                    pieces.append(shape.sd(z[used : used + shape.count], basis))
                    used += shape.count
                sd = join(pieces) if len(pieces) > 1 else pieces[0]
                product = sd[i] * sd[j]
            if self.process:
                correlation = self.process(z[used:], *pairs.times)
                product = correlation if product is None else product * correlation
        assert product is not None
        return product

    def at(self, values: State, pairs: Pairs) -> "Covariances":
        return Covariances(self, values, pairs)


class Covariances:
    """A structure's entries at given values, and their derivatives on demand.

    `tangents` are, for each block, a stack of changes of its value: one for each coordinate of
    the algorithm. `weights` are the derivatives of some function with respect to the entries.
    """

    def __init__(self, structure: Structure, values: State, pairs: Pairs) -> None:
        self.structure, self.values, self.pairs = structure, values, pairs
        self._base = structure.matrix(values)[pairs.rows]
        self._scale = 1.0 if structure.linear else structure.modulation(values, pairs, 0).value
        self.entries: Array = self._base * self._scale

    @cached_property
    def _slopes(self) -> Array:
        return _finite(self.structure.modulation(self.values, self.pairs, 1).first)

    def _split(self, tangents: Sequence[Array]) -> tuple[Array, Array]:
        """The changes of the gathered B, and of all vector parameters together."""
        i, j = self.pairs.rows
        return self.structure.matrix_tangents(tangents)[:, i, j], diagonal_blocks(
            tangents[len(self.structure.matrices) :]
        )

    def push(self, tangents: Sequence[Array]) -> Array:
        """The changes of the entries, one row for each coordinate."""
        base, vectors = self._split(tangents)
        if self.structure.linear:
            return base
        return np.concatenate([base * self._scale, (vectors @ self._slopes) * self._base])

    def pull_matrices(self, weights: Array) -> list[Array]:
        size = self.structure.size
        i, j = self.pairs.rows
        total = np.bincount(i * size + j, weights * self._scale, size * size).reshape(size, size)
        total = (total + total.T) / 2
        return [total[b.index[:, None], b.index] for b in self.structure.matrices]

    def pull(self, weights: Array) -> list[Array]:
        """The gradient with respect to each block's value; symmetric for the matrices."""
        gradients = self.pull_matrices(weights)
        if not self.structure.linear:
            slopes = self._slopes @ (weights * self._base)
            for block in self.structure.vectors:
                gradients.append(slopes[: block.count])
                slopes = slopes[block.count :]
        return gradients

    def curvature(self, weights: Array, tangents: Sequence[Array]) -> Array:
        """Σ weights · ∂²entries, along straight lines in the blocks' values."""
        base, vectors = self._split(tangents)
        n = len(base)
        total = np.zeros((n + len(vectors),) * 2)
        if len(vectors):
            second = _finite(self.structure.modulation(self.values, self.pairs, 2).second)
            total[n:, n:] = vectors @ (second @ (weights * self._base)) @ vectors.T
            total[:n, n:] = (base * weights) @ (vectors @ self._slopes).T
            total[n:, :n] = total[:n, n:].T
        return total


def _finite(derivatives: Array | None) -> Array:
    """√v has no derivative where v is exactly zero."""
    assert derivatives is not None
    return np.where(np.isfinite(derivatives), derivatives, 0.0)
