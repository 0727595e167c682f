"""The parameter space in fixed, linear coordinates that do not depend on the units of the data.

A matrix block is T X T′, where TT′ is its phenotypic matrix; its coordinates are those of X on an
orthonormal basis. A single variance, like the parameters of a function, has only linear limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from remlbench.estimators.inference.standard_errors import symmetric_basis
from remlbench.model.design import Design
from remlbench.model.jet import Array, diagonal_blocks
from remlbench.model.structures.parameters import MatrixBlock, State, VectorBlock

ROUNDING = 1e-11
"""A share of the phenotypic variance that is taken to be zero."""


@dataclass
class Cone:
    """The matrices X with X − floor·I positive semi-definite and of at most `rank`."""

    block: int
    where: slice
    size: int
    rank: int
    floor: float

    def __post_init__(self) -> None:
        self.basis = symmetric_basis(self.size)
        self.flat = self.basis.reshape(len(self.basis), -1)
        self.freedom = self.rank * (2 * self.size - self.rank + 1) // 2

    def matrix(self, x: Array) -> Array:
        return (x[self.where] @ self.flat).reshape(self.size, self.size)

    def spectrum(self, x: Array) -> tuple[Array, Array]:
        """Descending eigenvalues above the floor, and their vectors."""
        # NumPy's call of the same routine takes twice as long.
        values, vectors, failed = lapack.dsyevd(self.matrix(-x), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the eigenvalues did not converge")
        return -values - self.floor, np.ascontiguousarray(vectors)

    def project(self, x: Array) -> bool:
        """Move x to the nearest point of the cone; true if it was inside already."""
        values, vectors = self.spectrum(x)
        if self.rank == self.size and values[-1] > ROUNDING:
            return True
        values[self.rank :] = 0.0
        values[values < ROUNDING] = 0.0
        x[self.where] = self.flat @ ((vectors * (values + self.floor)) @ vectors.T).ravel()
        return False


class Space:
    def __init__(self, design: Design, metrics: Sequence[Any], floor: float) -> None:
        """`floor` is the least share of the phenotypic variance that the residual keeps."""
        self.design, self.floor = design, floor
        self.tangents: list[Array] = []
        self.cones: list[Cone] = []
        self.floors, self.slices = [], []
        self._duals: list[Array] = []
        rows, limits, held, functions, used = [], [], [], [], 0
        residual = design.slices["residual"].start
        for b, (block, metric) in enumerate(zip(design.blocks, metrics, strict=True)):
            is_matrix = isinstance(block, MatrixBlock)
            self.floors.append(0.0)
            if not isinstance(block, MatrixBlock):
                tangents = duals = np.eye(block.count)
                rows.append(block.rows)
                limits.append(block.limits)
            else:
                self.floors[-1] = floor * (b >= residual and block.rank == block.size)
                tangents, duals = _matrix_coordinates(block, metric)
                single = int(len(tangents) == 1)
                rows.append(np.ones((single, len(tangents))))
                limits.append(np.full(single, self.floors[-1]))
                if len(tangents) > 1:
                    where = slice(used, used + len(tangents))
                    self.cones.append(Cone(b, where, block.size, block.rank, self.floors[-1]))
                    if block.partly_held:
                        held += list(
                            used + np.flatnonzero(~block.free[np.triu_indices(block.size)])
                        )
            functions += [not is_matrix] * len(tangents)
            self.tangents.append(tangents)
            self._duals.append(duals.reshape(len(duals), tangents[:1].size))
            self.slices.append(slice(used, used + len(tangents)))
            used += len(tangents)
        self.size = used
        in_cones = [i for cone in self.cones for i in range(used)[cone.where]]
        self.linear = np.delete(np.arange(used), in_cones)
        self.rows, self.limits = diagonal_blocks(rows), np.concatenate(limits)
        self.held, self.functions = np.array(held, dtype=int), np.array(functions, dtype=bool)

    def limits_near(self, x: Array) -> tuple[Array, Array]:
        """rows @ x ≥ limits, with curved limits replaced by their tangents at x."""
        rows, limits = self.rows, self.limits
        for block, own in zip(self.design.blocks, self.slices, strict=True):
            if isinstance(block, VectorBlock) and (curved := block.curved_limits(x[own])):
                tangents = np.zeros((len(curved[0]), self.size))
                tangents[:, own] = curved[1]
                rows, limits = (
                    np.vstack([rows, tangents]),
                    np.append(limits, tangents @ x - curved[0]),
                )
        return rows, limits

    def coordinates(self, state: State) -> Array:
        pairs = zip(self._duals, state, strict=True)
        return np.concatenate([d @ v.ravel() if len(d) else np.zeros(0) for d, v in pairs])

    def inside(self, state: State) -> State:
        """The nearest state that keeps to the ranks and the floor."""
        if not self.floor and not self.cones:
            return state
        x = self.coordinates(state)
        for cone in self.cones:
            if not self.design.blocks[cone.block].partly_held:  # type: ignore[union-attr]
                cone.project(x)
        return self.state(x)

    def state(self, x: Array) -> State:
        state = []
        each = zip(self.design.blocks, self.tangents, self.slices, self.floors, strict=True)
        for block, tangents, own, floor in each:
            if not isinstance(block, MatrixBlock):
                state.append(_within_curved_limits(block, x[own]))
            elif not len(tangents):
                state.append(block.held)
            elif block.size == 1:
                state.append(tangents[0] * (x[own][0] if x[own][0] > floor + ROUNDING else floor))
            else:
                value = (x[own] @ tangents.reshape(len(tangents), -1)).reshape(block.size, -1)
                value = (value + value.T) / 2
                state.append(
                    np.where(block.free, value, block.held) if block.partly_held else value
                )
        return state


def _matrix_coordinates(block: MatrixBlock, metric: Array) -> tuple[Array, Array]:
    """The change of the block along each coordinate, and the map back."""
    if not block.free.any():
        return (np.zeros((0, block.size, block.size)),) * 2
    if block.size == 1:
        return metric[None], 1 / metric[None]
    # Held elements must stay coordinates of their own.
    T = np.diag(np.sqrt(metric.diagonal())) if block.partly_held else np.linalg.cholesky(metric)
    basis, inverse = symmetric_basis(block.size), np.linalg.inv(T)
    return T @ basis @ T.T, inverse.T @ basis @ inverse


def _within_curved_limits(block: VectorBlock, z: Array) -> Array:
    """A step along a tangent leaves a curved limit; Newton's method brings it back."""
    for _ in range(12):
        curved = block.curved_limits(z)
        if curved is None or not curved[0].min() < -1e-13 or not np.isfinite(curved[1]).all():
            break
        rows = np.vstack([block.rows, curved[1]])
        slack = np.append(block.rows @ z - block.limits, curved[0])
        z = z - np.linalg.lstsq(rows[slack < 1e-13], slack[slack < 1e-13], rcond=None)[0]
    return z if (block.rows @ z - block.limits).min(initial=0.0) > -1e-9 else z * np.nan
