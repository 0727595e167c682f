"""Conditioning that keeps X sparse: Gram-Schmidt among the columns that share a cell.

That centres covariates, takes the straight line out of a square, and does the same for slopes
within each level of a factor. Only earlier columns are swept out of later ones, so the transform
is triangular, and a column is aliased afterwards exactly if it was before.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from remlbench.model.fixed.coding import Block, Cells

# What arithmetic, or writing with 15 digits, can leave of a column, relative to its length.
NOISE = 2e-14
# What rounding in a file can leave, relative to the column's spread. R uses the same number.
ROUNDING = 1e-7


@dataclass
class Basis:
    """`matrix` = X[:, kept] @ `transform`, with columns of unit length.

    `noise[j]` is the length of the error that column j of X[:, kept] may carry.
    """

    matrix: sparse.csr_array
    transform: sparse.csr_array
    logdet: float
    kept: np.ndarray
    noise: np.ndarray


@dataclass
class _Swept:
    """A block after the sweep; all but `values` have one entry for each cell."""

    cells: Cells
    column: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    # The weight of each earlier block of these cells, and last of this one, in the result.
    weights: np.ndarray


def sweep(blocks: list[Block], n: int, alive: np.ndarray) -> Basis:
    """Condition the columns marked `alive`, dropping those that their own cell explains."""
    groups: dict[int, list[_Swept]] = {}
    done = []
    wanted = np.append(alive, False)
    for block in blocks:
        earlier = groups.setdefault(id(block.cells), [])
        earlier.append(_sweep_block(block, wanted[block.column], earlier))
        done.append((earlier[-1], earlier[:]))
    kept = np.sort(np.concatenate([s.column[s.column >= 0] for s, _ in done] or [np.zeros(0, int)]))
    p = len(kept)
    position = np.full(len(alive) + 1, -1, dtype=np.int32)
    position[kept] = np.arange(p)
    columns, values = np.empty((n, len(done)), np.int32), np.empty((n, len(done)))
    noise, logdet = np.empty(p), 0.0
    triplets = [(np.zeros(0), position[:0], position[:0])]
    for k, (swept, chain) in enumerate(done):
        here, live = position[swept.column], swept.column >= 0
        columns[:, k], values[:, k] = here[swept.cells.code], swept.values
        noise[here[live]] = swept.noise[live]
        logdet += 2 * float(np.log(swept.weights[-1][live]).sum())
        for weight, source in zip(swept.weights, chain, strict=True):
            used = live & (source.column >= 0)
            triplets.append((weight[used], position[source.column[used]], here[used]))
    stored = columns >= 0
    starts = np.append(0, np.cumsum(stored.sum(axis=1)))
    matrix = sparse.csr_array((values[stored], columns[stored], starts), shape=(n, p))
    entries, i, j = map(np.concatenate, zip(*triplets, strict=True))
    order = np.argsort(i, kind="stable")
    starts = np.searchsorted(i[order], np.arange(p + 1))
    transform = sparse.csr_array((entries[order], j[order], starts), shape=(p, p))
    return Basis(matrix, transform, logdet, kept, noise)


def _sweep_block(block: Block, wanted: np.ndarray, earlier: list[_Swept]) -> _Swept:
    code, size = block.cells.code, block.cells.size

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if size == 1:
            return np.array([a.astype(float, copy=False) @ b.astype(float, copy=False)])
        return np.bincount(code, (a * b).astype(float, copy=False), size)

    def spread(by_cell: np.ndarray) -> np.ndarray:
        return by_cell if size == 1 else by_cell[code]

    v = np.ones(len(code)) if block.values is None else block.values
    length = np.sqrt(dot(v, v))
    noise = NOISE * length
    if block.rounded:
        deviation = v - v.mean()
        noise += ROUNDING * np.sqrt(dot(deviation, deviation))
    weights = np.zeros((len(earlier) + 1, size))
    weights[-1] = 1.0
    # The second pass removes what rounding left in the first.
    for _ in range(2 if earlier else 0):
        for k, other in enumerate(earlier):
            share = dot(other.values, v)
            v = v - spread(share).astype(v.dtype) * other.values
            weights[: k + 1] -= share * other.weights
        length = np.sqrt(dot(v, v))
    error = np.linalg.norm(weights * [*(other.noise for other in earlier), noise], axis=0)
    live = wanted & (length > error)
    scale = np.divide(1.0, length, out=np.zeros(size), where=live)
    return _Swept(
        block.cells,
        np.where(live, block.column, -1),
        v * spread(scale),
        noise,
        weights * scale,
    )
