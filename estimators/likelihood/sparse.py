"""The general engine: the mixed-model equations, factorised and selectively inverted.

    −2 log L = (n − p) log 2π + log|R| + Σ m log|A| + log|C| + ê′R⁻¹ê + û′(A⁻¹ ⊗ I)û

With S = C⁻¹ on the pattern of C and r = R⁻¹ê = Py, the derivatives of −2 log L are

    for R:   R⁻¹ − R⁻¹ W S W′ R⁻¹ − rr′
    for K:   Θ − w′Aw,   w = Z′r,   where ΘQ is R⁻¹WS summed over each record's own level.
"""

import copy
from functools import cached_property

import numpy as np

from remlbench.estimators.likelihood import blockwise
from remlbench.estimators.likelihood.equations import Equations
from remlbench.estimators.likelihood.memory import require_memory
from remlbench.model.blocks import Blocks
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.terms.bound import BoundTerm

LARGEST_ABSORBED = 40
"""Up to this many records a subject, a permanent effect is cheaper in R than as equations."""
VANISHING = 1e-18
"""A zero eigenvalue of K enters Q as this share of the variance, which is below rounding error
in V. Its column of ΘQ is then tiny but has full relative precision, and so gives Θ."""


def absorbed_terms(design: Design) -> list[str]:
    """The terms that go into R: the residual, and independent effects of the subject."""
    small = np.bincount(design.subject).max() <= LARGEST_ABSORBED
    small = small or not design.terms["residual"].by_row
    return [
        name
        for name, term in design.terms.items()
        if term.is_residual or (term.within_subject and (small or term.is_process))
    ]


def model_rank(term: BoundTerm) -> int:
    structure = term.structure
    return structure.matrices[0].rank if structure.linear and len(structure.blocks) == 1 else term.k


class SparseEngine:
    name = "sparse"
    inverts_residual = True

    def __init__(self, design: Design, absorb: bool = True) -> None:
        self.design = design
        inner = absorbed_terms(design) if absorb else ["residual"]
        self.terms = [term for name, term in design.terms.items() if name not in inner]
        for term in self.terms:
            term.require_few_effects()
        self.blocks = Blocks([design.terms[name] for name in inner])
        self.pairs = [
            self.blocks.pairs[name] if name in inner else term.all_pairs
            for name, term in design.terms.items()
        ]
        names = list(design.terms)
        self.inner = [(names.index(name), self.blocks.maps[name]) for name in inner]
        self.back = [(t, mapping.T) for t, mapping in self.inner]
        self.outer = [names.index(term.name) for term in self.terms]
        self.reduced_blocks = [
            design.slices[t.name].start for t in self.terms if model_rank(t) < t.k
        ]
        self._equations: dict[tuple[int, ...], Equations] = {}
        self.equations(reduced=True)

    def equations(self, reduced: bool) -> Equations:
        ranks = tuple(model_rank(term) if reduced else term.k for term in self.terms)
        if ranks not in self._equations:
            self._equations[ranks] = Equations(self.design, self.blocks, self.terms, list(ranks))
        return self._equations[ranks]

    def bind(self, y: Array) -> tuple[Array, list[Array]]:
        """y, and for each effect the variance that would account for all of it."""
        design, scales = self.design, []
        variance = np.bincount(design.trait, y * y) / np.bincount(design.trait)
        for term in self.terms:
            effects = term.effects.ravel()
            top = np.bincount(
                effects, variance[design.trait].repeat(term.effects.shape[1]), term.width
            )
            bottom = np.bincount(effects, term.loadings.ravel() ** 2, term.width)
            scale = np.divide(
                top, bottom, out=np.full(term.width, variance.min()), where=bottom > 0
            )
            scales.append(np.tile(scale, term.slots))
        return y, scales

    def evaluate(
        self,
        data: tuple[Array, list[Array]],
        entries: list[Array],
        reduced: bool,
        floor: float = VANISHING,
    ) -> "SparseEvaluation | None":
        found = SparseEvaluation(self, self.equations(reduced), data, entries, floor)
        return found if np.isfinite(found.loglik) else None

    def work(self, reduced: bool) -> float:
        least = self.equations(reduced=True)
        growth = max((t.k / m for t, m in zip(self.terms, least.ranks, strict=True)), default=1.0)
        work = least.system.operations + 20.0 * len(least.layout.place) + 50.0 * self.design.n + 1e6
        return work if reduced else work * growth**2.5


class Factor:
    """K = QQ′ with Q = basis · diag(roots), its leading m eigenvectors once scaled to unit size."""

    def __init__(self, K: Array, scale: Array, m: int, floor: float) -> None:
        sd = np.sqrt(np.abs(K.diagonal()) + scale)
        values, vectors = np.linalg.eigh(K / sd / sd[:, None])
        self.roots = np.sqrt(np.maximum(values[::-1][:m], floor))
        self.basis = vectors[:, ::-1] * sd[:, None]
        self.inverse = vectors[:, ::-1].T / sd
        self.Q = self.basis[:, :m] * self.roots

    def matrix_from_product(self, product: Array) -> Array:
        """The symmetric Θ, from ΘQ; where m < k, the part that ΘQ does not show is zero."""
        m = len(self.roots)
        turned = np.zeros_like(self.basis)
        turned[:, :m] = self.basis.T @ product / self.roots
        turned[:m, m:] = turned[m:, :m].T
        return self.inverse.T @ (turned + turned.T) @ self.inverse / 2

    def changes(self, dK: Array) -> Array:
        """The smallest changes of a square Q that give each of the changes dK."""
        turned = self.inverse @ dK @ self.inverse.T
        return self.basis @ (turned * self.roots / (self.roots**2 + self.roots[:, None] ** 2))


class SparseEvaluation:
    def __init__(
        self,
        engine: SparseEngine,
        equations: Equations,
        data: tuple[Array, list[Array]],
        entries: list[Array],
        floor: float,
    ) -> None:
        self.engine, self.equations, self.data, self.entries = engine, equations, data, entries
        self.floor, self.loglik = floor, np.nan
        (y, scales), blocks = data, engine.blocks
        self.partial = any(m < t.k for t, m in zip(engine.terms, equations.ranks, strict=True))
        R = sum(mapping @ entries[t] for t, mapping in engine.inner)
        self.inverse, logdet_R = blockwise.invert_patterns(R, blocks.sizes, blocks.counts)
        if np.isnan(logdet_R):
            return
        self.factors = [
            Factor(entries[t].reshape(len(scale), -1), scale, m, floor)
            for t, scale, m in zip(engine.outer, scales, equations.ranks, strict=True)
        ]
        self.W, self.Wt = equations.design_matrix([factor.Q for factor in self.factors])
        logdet_C = self._factorise()
        if not np.isfinite(logdet_C):
            return
        self._respond(y)
        # This form of y′Py is stationary in the solutions, so their rounding errors vanish.
        prior = self.solution @ (equations.prior @ self.solution)
        self.quadratic = float(self.residuals @ self.Py + prior)
        constant = engine.design.freedom * np.log(2 * np.pi) - engine.design.fixed.logdet
        logdets = logdet_R + equations.logdet_prior + logdet_C
        self.loglik = -float(constant + logdets + self.quadratic) / 2

    def _respond(self, y: Array) -> None:
        self.solution = self.solve(self.Wt @ self.weigh(y))
        self.residuals = y - self.W @ self.solution
        self.Py = self.weigh(self.residuals)

    def of_other(self, y: Array) -> "SparseEvaluation":
        """The derivatives that other records would have, from the same factor and inverse."""
        _ = self._traces
        other = copy.copy(self)
        vars(other).pop("_spread", None)
        other._respond(y)
        return other

    def _factorise(self) -> float:
        C = self.equations.prior_values.copy()
        blockwise.assemble(self.equations.layout, self.inverse, self.W.data, C)
        self.equations.holder = self._token = object()
        return self.equations.system.factorise(C)

    def _own_factor(self) -> None:
        """Later evaluations refill the one factor in place; take it back if they have."""
        if self.equations.holder is not self._token:
            self._factorise()

    def solve(self, right: Array) -> Array:
        """C⁻¹ right."""
        self._own_factor()
        return self.equations.system.solve(right)

    def weigh(self, vectors: Array) -> Array:
        """R⁻¹ times a vector, or the columns of a matrix."""
        layout, p = self.equations.layout, vectors.size // len(vectors)
        flat = blockwise.weigh(layout.start, layout.offset, self.inverse, vectors.ravel(), p)
        return flat.reshape(vectors.shape)

    @cached_property
    def selected(self) -> Array:
        self._own_factor()
        return self.equations.system.selected_inverse()

    @cached_property
    def _spread(self) -> list[tuple[Array, Array]]:
        """w = Z′Py and Aw for each term with equations."""
        sums = [(t.gather @ self.Py).reshape(t.n_levels, t.k) for t in self.engine.terms]
        return [(w, term.related(w)) for term, w in zip(self.engine.terms, sums, strict=True)]

    @cached_property
    def pulled(self) -> tuple[Array, Array]:
        return blockwise.pull_back(self.equations.layout, self.inverse, self.W.data, self.selected)

    @cached_property
    def _traces(self) -> list[Array]:
        """Θ for each term with equations."""
        return [
            factor.matrix_from_product((back @ self.pulled[1]).reshape(factor.Q.shape))
            for factor, back in zip(self.factors, self.equations.back, strict=True)
        ]

    def residual_gradient(self, WSW: Array, weighed: Array) -> Array:
        """∂ log L / ∂R on the flat array of patterns."""
        blocks, layout = self.engine.blocks, self.equations.layout
        total = blockwise.outer_sums(layout.start, layout.offset, weighed, len(WSW))
        total += blockwise.sandwich(self.inverse, WSW, blocks.sizes)
        return (total - self.inverse * np.repeat(blocks.counts, blocks.sizes**2)) / 2

    def gradient(self) -> list[Array]:
        gradients = list(self.entries)
        flat = self.residual_gradient(self.pulled[0], self.Py)
        for t, back in self.engine.back:
            gradients[t] = back @ flat
        for t, trace, (w, Aw) in zip(self.engine.outer, self._traces, self._spread, strict=True):
            gradients[t] = (w.T @ Aw - trace).ravel() / 2
        return gradients

    def average_information(self, directions: list[Array]) -> Array:
        engine, columns = self.engine, _columns(directions)
        require_memory(24.0 * len(self.Py) * columns[-1].stop, "the average information")
        layout = self.equations.layout
        B = np.empty((len(self.Py), columns[-1].stop))
        for t, mapping in engine.inner:
            if len(directions[t]):
                changes = np.array([mapping @ direction for direction in directions[t]])
                blockwise.stretch(
                    layout.start, layout.offset, changes, self.Py, B, columns[t].start
                )
        for t, term, (_, Aw) in zip(engine.outer, engine.terms, self._spread, strict=True):
            effects = Aw @ directions[t].T.reshape(term.k, -1)
            B[:, columns[t]] = term.incidence @ effects.reshape(Aw.size, len(directions[t]))
        if not B.size:
            return np.zeros((0, 0))
        weighed = self.weigh(B)
        self._own_factor()
        information = B.T @ weighed - self.equations.system.quadratic(self.Wt @ weighed)
        return (information + information.T) / 4

    def second_order(self, dW: Array, dR: Array) -> tuple[Array, Array]:
        layout = self.equations.layout
        return blockwise.second_order(layout, self.inverse, self.W.data, self.selected, dW, dR)

    def expected_information(self, directions: list[Array]) -> Array:
        """From the second derivatives of log|R| + log|C| along straight lines in R and Q.

        They are −tr(P Vᵢ P Vⱼ) + 2 tr(Θ Q̇ᵢQ̇ⱼ′), because K is quadratic in Q.
        """
        engine, system, columns = self.engine, self.equations.system, _columns(directions)
        p = columns[-1].stop
        require_memory(8.0 * p * (3 * system.elements + len(self.W.data)), "the exact Hessian")
        dW, dR = np.zeros((len(self.W.data), p)), np.zeros((len(self.inverse), p))
        total = np.zeros((p, p))
        parts = zip(engine.outer, self.factors, self.equations.maps, self._traces, strict=True)
        for t, factor, mapping, trace in parts:
            dK = directions[t].reshape(-1, *trace.shape)
            dQ = factor.changes(dK)
            if self.floor == VANISHING and _cancels(factor, dK, dQ):
                lifted = engine.evaluate(self.data, self.entries, reduced=False, floor=1e-9)
                assert lifted is not None
                return lifted.expected_information(directions)
            flat = dQ.reshape(len(dQ), trace.size)
            dW[:, columns[t]] = mapping @ flat.T
            total[columns[t], columns[t]] = 2 * (trace @ dQ).reshape(flat.shape) @ flat.T
        for t, mapping in engine.inner:
            dR[:, columns[t]] = mapping @ directions[t].T
        sizes, counts = engine.blocks.sizes, engine.blocks.counts
        for t, _ in engine.inner:
            for d in range(columns[t].start, columns[t].stop):
                twice = blockwise.sandwich(self.inverse, np.ascontiguousarray(dR[:, d]), sizes)
                total[d] += (twice * np.repeat(counts, sizes**2)) @ dR
        changes, curved = self.second_order(dW, dR)
        self._own_factor()
        total += system.traces(np.ascontiguousarray(changes.T)) - 2 * curved
        return (total + total.T) / 4


def _columns(directions: list[Array]) -> list[slice]:
    ends = np.cumsum([len(stack) for stack in directions]).tolist()
    return [slice(end - len(stack), end) for stack, end in zip(directions, ends, strict=True)]


def _cancels(factor: Factor, dK: Array, dQ: Array) -> bool:
    """Whether a direction leaves a singular K so steeply that Q̇Q̇′ would swamp the answer."""
    size = np.abs(factor.inverse @ dK @ factor.inverse.T).max(axis=(1, 2), initial=0.0)
    return bool((np.abs(factor.inverse @ dQ).max(axis=(1, 2), initial=0.0) > 3e4 * size).any())
