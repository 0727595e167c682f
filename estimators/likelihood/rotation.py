"""Whether a design can be rotated into independent rows, and the rotation if it can.

Let every subject have the same c records and the same fixed effects X₀, and let the subjects'
relationship be δI + FAF′. Projecting out X₀ and diagonalising that relationship leaves rows that
are independent N(0, d·G + E). Only F, a sparse map to the parents or groups, meets the data.
"""

import numpy as np
from scipy import sparse

from remlbench.model.blocks import Blocks
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.terms.bound import BoundTerm

MOST_FIXED = 2000
MOST_RECORDS_A_SUBJECT = 250


class NotSpectral(Exception):
    """The design cannot be rotated; the message says why."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise NotSpectral(reason)


class Rotation:
    """Groups of rotated rows, with their `d` and their numbers `counts`."""

    def __init__(self, design: Design, most: int | None) -> None:
        """`most` bounds the order of the eigenproblem; None allows what repays its cost."""
        sizes = np.bincount(design.subject)
        self.subjects, self.c = len(sizes), int(sizes[0])
        require((sizes == self.c).all(), "subjects differ in their number of records")
        require(self.c <= MOST_RECORDS_A_SUBJECT, "subjects have too many records")
        linking = [term for term in design.terms.values() if not term.within_subject]
        require(len(linking) <= 1, "more than one term links subjects")
        self.term = linking[0] if linking else None
        for term in design.terms.values():
            alike = all(map(self._alike, (term.effects, term.loadings, term.acts)))
            require(alike, "subjects differ in their traits, times or weights")
        self.fixed = self._fixed_basis(design)
        self.F, self.turn, self.starts = None, None, np.zeros(1, dtype=int)
        d, counts, self.delta = np.zeros(0), np.zeros(0), 0.0
        if self.term is not None:
            d, counts = self._diagonalise(self.term, most or min(250 * max(self.c, 1.6), 2000))
        rest = self.subjects - self.fixed.shape[1] - counts.sum()
        self.has_rest = rest > 0
        self.d = self.delta + np.append(d, [0.0] * int(self.has_rest))
        self.counts = np.append(counts, [rest] * int(self.has_rest))
        require(len(self.d), "the fixed effects leave no degrees of freedom")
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
        # Any c·q generic vectors of that space span X₀, and more would reveal a wider space.
        probes = X @ np.random.default_rng(0).standard_normal((p, q // self.c + 4))
        basis, values, _ = np.linalg.svd(probes.reshape(self.subjects, -1), full_matrices=False)
        require(q < self.subjects and (values > 1e-10 * values[0]).sum() == q, reason)
        self.logdet_XX = np.linalg.slogdet((X.T @ X).toarray())[1] - design.fixed.logdet
        return basis[:, :q]

    def _diagonalise(self, term: BoundTerm, most: float) -> tuple[Array, Array]:
        levels = term.levels.reshape(-1, self.c)
        levels = levels[:, term.acts[: self.c]]
        one_level = term.slots == 1 and (levels == levels[:, :1]).all() and levels.min() >= 0
        require(one_level, f"a subject has not exactly one level of '{term.name}'")
        F, members = self._links(term, levels[:, 0])
        pedigree, X, size = term.pedigree, self.fixed, len(members)
        self.F = F.T.tocsr()
        if not size:
            self.F = None
            return np.zeros(0), np.zeros(0)
        variances = np.ones(size) if pedigree is None else pedigree.mendelian[members]
        unrelated = (
            pedigree is None or (pedigree.generation[members] == pedigree.generation.min()).all()
        )
        between, mean = (self.F @ F).tocoo(), self.F @ X
        balanced = X.shape[1] == 1 and np.ptp(X) < 1e-12 and np.ptp(F.data) == 0
        balanced = balanced and between.nnz == size and np.ptp(between.data) == 0 < size - 1
        if balanced and unrelated and np.ptp(variances) == 0 and F.nnz == self.subjects:
            self.F = self.F / np.sqrt(between.data[0])
            return between.data[:1] * variances[0], np.array([size - 1.0])
        require(size <= most, "the relationship is too large to diagonalise")
        root = np.diag(np.sqrt(variances))
        if pedigree is not None and not unrelated:
            require(len(pedigree) * size < 1e8, "the pedigree is too large to diagonalise")
            picks = np.zeros((len(pedigree), size))
            picks[members, np.arange(size)] = 1.0
            root = np.linalg.cholesky(pedigree.multiply(picks)[members])
        projected = root.T @ (between.toarray() - mean @ mean.T) @ root
        values, vectors = np.linalg.eigh(projected)
        keep = values > 1e-10 * between.data.max()
        values = values[keep]
        if not len(values):
            self.F = None
            return values, values
        self.turn = (root @ vectors[:, keep] / np.sqrt(values)).T.copy()
        self.starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-11 * values[-1])
        counts = np.diff(np.append(self.starts, len(values)))
        return np.add.reduceat(values, self.starts) / counts, counts

    def _links(self, term: BoundTerm, level: Array) -> tuple[sparse.csr_array, Array]:
        """F and the levels that are its columns: the parents if that will do, else the levels."""
        pedigree, subject, weight = term.pedigree, np.arange(self.subjects), 1.0
        if pedigree is not None:
            childless = np.ones(len(pedigree) + 1, dtype=bool)
            childless[pedigree.sire] = childless[pedigree.dam] = False
            own = pedigree.mendelian[level]
            if childless[level].all() and np.ptp(own) == 0 and np.bincount(level).max() == 1:
                parents = np.concatenate([pedigree.sire[level], pedigree.dam[level]])
                self.delta, weight = float(own[0]), 0.5
                subject, level = np.tile(subject, 2)[parents >= 0], parents[parents >= 0]
        members, column = np.unique(level, return_inverse=True)
        shape = self.subjects, len(members)
        return sparse.csr_array((np.full(len(level), weight), (subject, column)), shape), members

    def squares(self, y: Array) -> Array:
        """The sums of squares and products of each group of rotated rows."""
        Y = y.reshape(self.subjects, self.c)
        Y = Y - self.fixed @ (self.fixed.T @ Y)
        groups = np.zeros((0, self.c, self.c))
        if self.F is not None:
            rows = self.F @ Y if self.turn is None else self.turn @ (self.F @ Y)
            if len(self.starts) == 1:
                groups = (rows.T @ rows)[None]
            else:
                groups = np.add.reduceat(rows[:, :, None] * rows[:, None, :], self.starts)
        if not self.has_rest:
            return groups
        return np.concatenate([groups, (Y.T @ Y - groups.sum(axis=0))[None]])
