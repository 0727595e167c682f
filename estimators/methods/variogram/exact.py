"""Sums of squares and products equated to their exact expectations.

Observations at points a and b have covariance A_ij G_ab, plus C_ab if they are of one subject,
plus R_ab if they are of one row. The sums T between families, within families and within subjects
are linear in θ = (G, C, R):

    E T = coefficients ∘ θ − loss(θ)

The first part holds element by element and depends on the pedigree and the gaps. The second is
what the pre-correction takes away. With Q an orthonormal basis of the fixed effects, the residuals
have covariance V − QU′ − UQ′, U = (I − ½QQ′)VQ, so it needs only products with V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from remlbench.estimators.methods.variogram.kernels import related_within
from remlbench.estimators.methods.variogram.layout import Components, Found, Layout
from remlbench.estimators.methods.variogram.nest import CHUNK, NOTHING, leave_one_out, ratio
from remlbench.estimators.protocol import Unsupported

MOST_FIXED_EFFECTS = 10_000
# Up to this much work (unknowns × effects × observations) the equations are inverted once.
AFFORDABLE = 100_000_000
MOST_UNKNOWNS = 250
CONFOUNDED = (
    "the fixed effects absorb the differences between families (or between subjects), "
    "so nothing is left to estimate the covariances from"
)


@dataclass(frozen=True)
class Source:
    """G or C: its effects, by level and point, enter the observations through Z."""

    z: sparse.csr_array
    relate: Callable[[np.ndarray], np.ndarray] = np.asarray

    def multiply(self, theta: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Z (A ⊗ θ) Z′ q."""
        gathered = (self.z.T @ q).reshape(-1, len(theta) * q.shape[1])
        related = self.relate(gathered).reshape(len(gathered), len(theta), -1)
        return self.z @ (theta @ related).reshape(-1, q.shape[1])


class Exact:
    """The expectations of one layout, and from them the estimates for any response."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.grouped = layout.families.term is not None
        if layout.design.fixed.matrix.shape[1] > MOST_FIXED_EFFECTS:
            raise Unsupported(
                f"exact expectations take at most {MOST_FIXED_EFFECTS:,} fixed effects"
            )
        self.weights, self._between = _weights(layout)
        self._finite_weights = np.nan_to_num(self.weights[:, :, 0])
        self._restore: Callable[[np.ndarray], np.ndarray] = np.asarray
        self._iterative = False
        if layout.correction.effects:
            self._sources = _sources(layout)
            self._restore = self._inverse_of_loss()

    def __call__(self, residuals: np.ndarray, hold: bool) -> Found:
        """With `hold`, the jackknife keeps the sums between families at their expectations."""
        layout = self.layout
        of_families, of_subjects = (d[:, 0] for d in self._deviations(residuals[:, None]))
        sums = [layout.subjects.cluster_products(of_families, of_families)]
        if self.grouped:
            sums.append(layout.subjects.products(of_subjects, of_subjects))
        if layout.rows is not None:
            sums.append(layout.repeat_products(residuals))
        totals = np.array([leave_one_out(s) for s in sums])
        theta = (self.weights * totals).sum(axis=1)
        if hold:
            expected = (self._between[:, 1:] * np.nan_to_num(theta[:, :1])).sum(axis=0)
            theta[:, 1:] += self.weights[:, 0, 1:] * (expected - totals[0, 1:])
        if layout.correction.effects:
            theta = np.where(np.isnan(theta), np.nan, self._restore(np.nan_to_num(theta)))
        between, gain = totals[0, 0], 1.0
        if self._iterative and between.trace() > 0:
            # Rather than iterate for each change, scale it up as the sums were on the whole.
            restored = np.nan_to_num(self._between[:, 0] * theta[:, 0]).sum(axis=0)
            gain = max(restored.trace() / between.trace(), 1.0)
        return Found(self._components(theta), between, totals[int(self.grouped), 0], gain)

    def respond(self, changes: np.ndarray) -> Components:
        """The changes of the estimates with these of the sums between and within families."""
        theta = self._finite_weights[:, 0, None] * changes[0]
        if self.grouped:
            theta += self._finite_weights[:, 1, None] * changes[1]
        return self._components(theta if self._iterative else self._restore(theta))

    def _components(self, theta: np.ndarray) -> Components:
        found = list(theta)
        additive = found.pop(0) if self.grouped else None
        return Components(additive, found[0], found[1] if self.layout.rows is not None else None)

    @cached_property
    def _row_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of observations in one row."""
        design = self.layout.design
        z = sparse.csr_array((np.ones(design.n), design.row, np.arange(design.n + 1)))
        return (z @ z.T).nonzero()

    def _deviations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        of_families, of_subjects = self.layout.deviations(values)
        return of_families * np.sqrt(self.layout.subjects.sizes)[:, None], of_subjects

    def _remaining(self, theta: np.ndarray) -> np.ndarray:
        """What the element-wise solution estimates after pre-correction, if θ is the truth."""
        layout, k = self.layout, self.layout.points
        loss = np.zeros_like(theta)
        if layout.rows is not None:
            one, other = self._row_pairs
            element = layout.point[one] * k + layout.point[other]
            entries = theta[-1].ravel()[element] * layout.scale[one] * layout.scale[other]
            errors = sparse.csr_array((entries, (one, other)))
        size = max(max(source.z.shape) for source in self._sources)
        for q in layout.correction.basis(max(CHUNK // size, 1)):
            vq = np.zeros_like(q) if layout.rows is None else errors @ q
            for source, matrix in zip(self._sources, theta, strict=False):
                if matrix.any():
                    vq += source.multiply(matrix, q)
            u = 0.5 * (vq + layout.correction.project(vq))
            left, right = self._deviations(q), self._deviations(u)
            for i in range(len(self._sources)):
                loss[i] += left[i].reshape(-1, k).T @ right[i].reshape(-1, k)
            if layout.rows is not None:
                products = np.einsum(
                    "ij,ij->i", layout.off_cells(q)[one], layout.off_cells(u)[other]
                )
                loss[-1] += np.bincount(element, products, k * k).reshape(k, k)
        return theta - (self._finite_weights * (loss + loss.swapaxes(1, 2))).sum(axis=1)

    def _inverse_of_loss(self) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of `_remaining`, for arrays (components, jackknife, K, K)."""
        layout, m, k = self.layout, len(self.weights), self.layout.points
        if len(layout.times) == 1:
            # Each trait has fixed effects of its own, so no element of θ leaks into another.
            probes = np.eye(m)[:, :, None, None] * np.ones((k, k))
            inverse = _invert(np.array([self._remaining(p) for p in probes]).transpose(2, 3, 1, 0))
            return lambda theta: np.einsum("abij,jgab->igab", inverse, theta)

        a, b = np.triu_indices(k)
        unknowns = m * len(a)

        def unpack(packed: np.ndarray) -> np.ndarray:
            theta = np.empty((*packed.shape[:-1], k, k))
            theta[..., a, b] = theta[..., b, a] = packed
            return theta

        def remaining(packed: np.ndarray) -> np.ndarray:
            return self._remaining(unpack(packed.reshape(m, -1)))[:, a, b].ravel()

        work = unknowns * layout.correction.effects * layout.design.n
        if unknowns <= MOST_UNKNOWNS and work <= AFFORDABLE:
            columns = np.array([remaining(probe) for probe in np.eye(unknowns)])
            whole = _invert(columns.T).reshape(m, len(a), m, len(a))
            return lambda theta: unpack(np.einsum("iejf,jgf->ige", whole, theta[..., a, b]))

        def iterate(theta: np.ndarray) -> np.ndarray:
            operator = LinearOperator((unknowns, unknowns), remaining, dtype=float)
            start = theta[:, 0, a, b].ravel()
            packed, failed = gmres(operator, start, start, rtol=1e-8, restart=50, maxiter=4)
            if failed:
                raise Unsupported(CONFOUNDED)
            # One solution a jackknife group would cost too much: the groups move with the whole.
            return theta + unpack((packed - start).reshape(m, 1, -1))

        self._iterative = True
        return iterate


def _invert(matrices: np.ndarray) -> np.ndarray:
    if np.linalg.svd(matrices, compute_uv=False).min() < NOTHING:
        raise Unsupported(CONFOUNDED)
    return np.linalg.inv(matrices)


def _weights(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the coefficients: (components, sums, jackknife, K, K), NaN if singular.

    With it come the coefficients of the sums between families: (components, jackknife, K, K).
    """
    subjects, rows = layout.subjects, layout.rows
    # Without repeated rows, C stands for C + R and carries the weights of the records.
    x = subjects.seen if rows is not None else layout.cells(layout.scale[:, None])[:, 0]
    between_c, within_c = _expected(layout, x, x, x, x)
    if layout.families.term is None:
        weights, between = np.array([[ratio(1.0, between_c)]]), [between_c]
    else:
        between_g, within_g = _expected(layout, *_relationships(layout))
        between = [between_g, between_c]
        per_det = ratio(1.0, between_g * within_c - between_c * within_g)
        weights = per_det * np.array([[within_c, -between_c], [-within_g, between_g]])
        apart = leave_one_out(subjects.pairs) < NOTHING
        weights[0, 0][apart], weights[0, 1][apart] = ratio(1.0, between_g[apart]), 0.0
    if rows is None:
        return weights, np.array(between)

    x = layout.by_row(layout.scale[:, None])[:, 0]
    per_freedom = ratio(1.0, leave_one_out(rows.expected_within(x, x, x)))
    per_freedom = np.where(layout.repeated, per_freedom, 0.0)
    x = x * rows.per_size[rows.cluster]
    m = len(weights)
    leak = np.array(_expected(layout, x, x, x, x, rows.cluster)[:m])
    wider = np.zeros((m + 1, m + 1, *per_freedom.shape))
    wider[:m, :m], wider[m, m] = weights, per_freedom
    wider[:m, m] = -(weights * leak).sum(axis=1) * per_freedom
    return wider, np.array([*between, leak[0]])


def _relationships(layout: Layout) -> tuple[np.ndarray, ...]:
    """The subjects' pattern x of records, diag(A) x, A x within families, and A x."""
    nest, pedigree, animal = layout.subjects, layout.families.pedigree, layout.animal
    parents = (pedigree.sire, pedigree.dam, pedigree.mendelian)
    if pedigree.allows_for_inbreeding:
        diagonal = 1.0 + pedigree.inbreeding[animal, None]
    else:
        alone = np.arange(len(animal) + 1)
        diagonal = related_within(*parents, animal, alone, np.ones((len(animal), 1)))
    gathered = np.zeros((len(pedigree), layout.points))
    np.add.at(gathered, animal, nest.seen)
    within = related_within(*parents, animal, nest.start, nest.seen)
    return nest.seen, diagonal * nest.seen, within, pedigree.multiply(gathered)[animal]


def _expected(
    layout: Layout,
    x: np.ndarray,
    own: np.ndarray,
    within: np.ndarray,
    related: np.ndarray,
    subject: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """One component's coefficients between and within families; see `Nest.expected_within`.

    The sum between families is Σ √(n_sa n_sb)(ȳ_sa − ȳ_a)(ȳ_sb − ȳ_b), and `related` is A x.
    """
    nest = layout.subjects
    family = nest.cluster if subject is None else nest.cluster[subject]
    per_root = np.sqrt(nest.per_size)[family]
    per_total = ratio(1.0, nest.sizes.sum(axis=0), 0.0)
    with_mean = nest.products(
        x * per_root, related * np.sqrt(nest.sizes)[family] * per_total, family
    )
    between = (
        nest.products(x * per_root, within * per_root, family)
        - with_mean
        - with_mean.swapaxes(1, 2)
        + layout.family_weights * ((x * per_total).T @ (related * per_total))
    )
    return leave_one_out(between), leave_one_out(nest.expected_within(x, own, within, subject))


def _sources(layout: Layout) -> list[Source]:
    """G and C over all observations, since subjects outside the families are corrected too."""
    design, families = layout.design, layout.families

    def incidence(level: np.ndarray, levels: int, scale: np.ndarray) -> sparse.csr_array:
        has = np.flatnonzero(level >= 0)
        columns = level[has].astype(np.int64) * layout.points + layout.point[has]
        return sparse.csr_array((scale[has], (has, columns)), (design.n, levels * layout.points))

    ones = np.ones(design.n)
    sources = []
    if families.term is not None:
        z = incidence(families.animal[design.subject], len(families.pedigree), ones)
        sources.append(Source(z, families.pedigree.multiply))
    scale = layout.scale if layout.rows is None else ones
    sources.append(Source(incidence(design.subject, len(families.family), scale)))
    return sources
