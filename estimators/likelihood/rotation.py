"""Whether a design can be rotated into independent rows, and the rotation if it can.

Let every subject have the same c records and the same fixed effects X₀, and let the subjects'
relationship be δI + FAF′. Projecting out X₀ and diagonalising that relationship leaves rows that
are independent N(0, d·G + E). Only F, a sparse map to the parents or groups, meets the data.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, eigh

from remlbench.model.blocks import Blocks
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.relationships.protocol import MOST_DENSE, Relationship
from remlbench.model.terms.bound import BoundTerm

MOST_FIXED = 2000
MOST_RECORDS_A_SUBJECT = 250


class NotSpectral(Exception):
    """The design cannot be rotated; the message says why."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise NotSpectral(reason)


class Rows:
    """Groups of rotated rows, with their `d` and their numbers `counts`.

    `fixed` is an orthonormal X₀, and each subject has c records. Any effect that links subjects
    has one `level` for each of them, and those levels are `related` or else independent.
    """

    def __init__(
        self,
        fixed: Array,
        c: int,
        level: Array | None,
        related: Relationship | None,
        most: int | None,
    ) -> None:
        """`most` bounds the order of the eigenproblem; None allows what repays its cost."""
        self.fixed, self.subjects, self.c = fixed, len(fixed), c
        self.turn: Array | None = None
        self.F: Any = None
        self.starts = np.zeros(1, dtype=int)
        d, counts, self.delta = np.zeros(0), np.zeros(0), 0.0
        if level is not None:
            most = most or int(min(250 * max(self.c, 1.6), 2000))
            if related is not None:
                # Any other engine would factorise a full matrix of this order at every step.
                most = max(most, 2 * related.dense_order)
            d, counts = self._diagonalise(level, related, most)
        rest = self.subjects - self.fixed.shape[1] - counts.sum()
        self.has_rest = rest > 0
        self.d = self.delta + np.append(d, [0.0] * int(self.has_rest))
        self.counts = np.append(counts, [rest] * int(self.has_rest))
        require(len(self.d), "the fixed effects leave no degrees of freedom")

    def _diagonalise(
        self, level: Array, related: Relationship | None, most: float
    ) -> tuple[Array, Array]:
        self.F, members = self._links(level, related)
        X, size = self.fixed, len(members)
        if not size:
            self.F = None
            return np.zeros(0), np.zeros(0)
        variances = np.ones(size) if related is None else related.independent(members)
        sizes, alone = np.diff(self.F.indptr), np.bincount(self.F.indices, None, self.subjects)
        squares = np.add.reduceat(self.F.data**2, self.F.indptr[:-1])
        balanced = X.shape[1] == 1 and np.ptp(X) < 1e-12 and np.ptp(self.F.data) == 0
        balanced = balanced and (alone == 1).all() and np.ptp(sizes) == 0 < size - 1
        if balanced and variances is not None and np.ptp(variances) == 0:
            self.F = self.F / np.sqrt(squares[0])
            return squares[:1] * variances[0], np.array([size - 1.0])
        require(size <= min(most, MOST_DENSE), "the relationship is too large to diagonalise")
        mean = self.F @ X
        if variances is not None:
            values, turn = _through_root(np.diag(np.sqrt(variances)), self._between(squares), mean)
        else:
            assert related is not None
            small = len(related) * size < 1e8 or len(related) <= 2 * related.dense_order
            require(small, "the pedigree is too large to diagonalise")
            if self.delta:
                root = np.linalg.cholesky(related.among(members))
                values, turn = _through_root(root, self._between(squares), mean)
            else:
                values, turn = _through_counts(related.among(members), squares, mean)
        if not len(values):
            self.F = None
            return values, values
        self.turn = turn
        self.starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-11 * values[-1])
        counts = np.diff(np.append(self.starts, len(values)))
        return np.add.reduceat(values, self.starts) / counts, counts

    def _between(self, diagonal: Array) -> Array:
        """F′F, which is just its diagonal if no subject has two links."""
        apart = np.bincount(self.F.indices).max() == 1
        return np.diag(diagonal) if apart else (self.F @ self.F.T).toarray()

    def _links(self, level: Array, related: Relationship | None) -> tuple[sparse.csr_array, Array]:
        """F′ and the levels that are its rows: the parents if that will do, else the levels."""
        subject, weight = np.arange(self.subjects), 1.0
        if related is not None and (halves := related.through_parents(level)):
            (subject, level, self.delta), weight = halves, 0.5
        order = np.argsort(level, kind="stable")
        starts = np.flatnonzero(np.diff(level[order], prepend=-1))
        parts = np.full(len(level), weight), subject[order], np.append(starts, len(level))
        links = sparse.csr_array(parts, (len(starts), self.subjects))
        links.sum_duplicates()  # of a parent that was selfed
        return links, level[order[starts]]

    def groups(self, count: int) -> Array:
        """The group of each of the first `count` rotated rows."""
        return np.searchsorted(self.starts, np.arange(count), "right") - 1

    @cached_property
    def constant(self) -> float:
        """The part of −2 log L that depends on neither the records nor the covariances."""
        return float(self.counts.sum() * self.c * np.log(2 * np.pi) + self.logdet_XX)

    @cached_property
    def logdet_XX(self) -> float:
        """That of a mean for each of the c records, unless a design says otherwise."""
        return self.c * float(np.log(self.subjects))

    def contrasts(self, y: Array) -> tuple[Array, Array]:
        """Subjects × c without the fixed effects, and the rotated rows with a d of their own."""
        Y = y.reshape(self.subjects, self.c)
        Y = Y - self.fixed @ (self.fixed.T @ Y)
        if self.F is None:
            return Y, Y[:0]
        return Y, self.F @ Y if self.turn is None else self.turn @ (self.F @ Y)

    def unturned(self, rows: Array) -> Array:
        """The contrasts among the subjects that have these rotated rows."""
        assert self.F is not None
        Y = self.F.T @ (rows if self.turn is None else self.turn.T @ rows)
        return Y - self.fixed @ (self.fixed.T @ Y)

    def squares(self, y: Array) -> Array:
        """The sums of squares and products of each group of rotated rows."""
        Y, rows = self.contrasts(y)
        groups = np.zeros((0, self.c, self.c))
        if self.F is not None:
            if len(self.starts) == 1:
                groups = (rows.T @ rows)[None]
            else:
                groups = np.add.reduceat(rows[:, :, None] * rows[:, None, :], self.starts)
        if not self.has_rest:
            return groups
        return np.concatenate([groups, (Y.T @ Y - groups.sum(axis=0))[None]])


class Rotation(Rows):
    """Those of a design, with its `term` that links subjects and the `blocks` of the others."""

    def __init__(self, design: Design, most: int | None) -> None:
        sizes = np.bincount(design.subject)
        self.subjects, self.c = len(sizes), int(sizes[0])
        require((sizes == self.c).all(), "subjects differ in their number of records")
        require(self.c <= MOST_RECORDS_A_SUBJECT, "subjects have too many records")
        linking = [term for term in design.terms.values() if not term.within_subject]
        require(len(linking) <= 1, "more than one term links subjects")
        self.term = term = linking[0] if linking else None
        for own in design.terms.values():
            alike = all(map(self._alike, (own.effects, own.loadings, own.acts)))
            require(alike, "subjects differ in their traits, times or weights")
        fixed, level = self._fixed_basis(design), self._levels(term) if term else None
        super().__init__(fixed, self.c, level, term.relationship if term else None, most)
        inner = [name for name, term in design.terms.items() if term.within_subject]
        self.blocks = Blocks([design.terms[name] for name in inner], by_subject=True)
        require(len(self.blocks.sizes) == 1, "subjects differ in their rows")

    def _alike(self, values: Array) -> bool:
        table = values.reshape(self.subjects, -1)
        return bool((table == table[0]).all())

    def _fixed_basis(self, design: Design) -> Array:
        """An orthonormal X₀ such that X spans the same space as X₀ ⊗ I."""
        X = design.fixed.matrix
        p, reason = X.shape[1], "the fixed effects differ between a subject's records"
        require(p % self.c == 0, reason)
        q = p // self.c
        require(p <= MOST_FIXED and q * q * self.subjects < 2e8, "there are too many fixed effects")
        if design.model.fixed == "1" and q == 1 and self.c == len(design.traits) < design.n:
            return mean_alone(self.subjects)
        # Any c·q generic vectors of that space span X₀, and more would reveal a wider space.
        probes = X @ np.random.default_rng(0).standard_normal((p, q // self.c + 4))
        basis, values, _ = np.linalg.svd(probes.reshape(self.subjects, -1), full_matrices=False)
        require(q < self.subjects and (values > 1e-10 * values[0]).sum() == q, reason)
        self.logdet_XX = np.linalg.slogdet((X.T @ X).toarray())[1] - design.fixed.logdet
        return basis[:, :q]

    def _levels(self, term: BoundTerm) -> Array:
        levels = term.levels.reshape(-1, self.c)[:, term.acts[: self.c]]
        one_level = term.slots == 1 and (levels == levels[:, :1]).all() and levels.min() >= 0
        require(one_level, f"a subject has not exactly one level of '{term.name}'")
        return levels[:, 0]


def mean_alone(subjects: int) -> Array:
    return np.full((subjects, 1), subjects**-0.5)


def _through_root(root: Array, between: Array, mean: Array) -> tuple[Array, Array]:
    """The eigenvalues above zero, and the map from F′Y to their rows, where A = root root′."""
    values, vectors = np.linalg.eigh(root.T @ (between - mean @ mean.T) @ root)
    keep = values > 1e-10 * between.max()
    return values[keep], (root @ vectors[:, keep] / np.sqrt(values[keep])).T.copy()


def _through_counts(A: Array, counts: Array, mean: Array) -> tuple[Array, Array]:
    """The same with no root of A, which may be singular, where F′F = N is diagonal.

    F′F less the fixed effects is SS′, with S = √N (I − UΦU′) for a few columns U. The eigenvalues
    are those of S′AS, and the map is its eigenvectors times the pseudo-inverse of S.
    """
    roots = np.sqrt(counts)
    U, overlap, _ = np.linalg.svd(mean / roots[:, None], full_matrices=False)
    left = np.sqrt(np.where(overlap**2 < 1 - 1e-10, 1 - overlap**2, 0.0))
    projected = A * roots
    projected *= roots[:, None]
    scale, shrunk = projected.diagonal().max(), U * (1 - left)
    half = projected @ U
    half -= shrunk @ (U.T @ half) / 2
    # Only the lower triangle is read from here on, and in place, for the matrix may be huge.
    projected = blas.dsyr2k(-1.0, half, shrunk, 1.0, projected.T, lower=1, overwrite_c=1)
    values, vectors = eigh(projected, driver="evd", overwrite_a=True, check_finite=False)
    first = np.searchsorted(values, 1e-10 * scale)
    turn = vectors[:, first:].T
    turn += (turn @ U * (np.divide(1, left, out=0 * left, where=left > 0) - 1)) @ U.T
    turn /= roots
    return values[first:], turn
