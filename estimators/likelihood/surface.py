"""The likelihood as algorithms see it: a function of the blocks of parameters."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from remlbench.estimators.likelihood.direct import MOST_RECORDS, DirectEngine
from remlbench.estimators.likelihood.draws import draws
from remlbench.estimators.likelihood.engine import Engine, Evaluation
from remlbench.estimators.likelihood.rotation import NotSpectral
from remlbench.estimators.likelihood.spectral import SpectralEngine
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array, diagonal_blocks
from remlbench.model.structures.parameters import State
from remlbench.model.structures.structure import Covariances
from remlbench.model.terms.bound import MOST_EFFECTS

LARGEST_SPECTRAL = 6000
MOST_PARAMETERS = 2000


def engine_for(design: Design, name: str) -> Engine:
    """The engine of that name, built once for each design and thread."""
    return design.cached(("engine", name, threading.get_ident()), lambda: _build(design, name))


def _build(design: Design, name: str) -> Engine:
    for term in design.terms.values():
        if not term.within_subject:
            term.require_few_effects()
    if design.parameter_count > MOST_PARAMETERS:
        raise InputError(
            f"the model has {design.parameter_count:,} covariance parameters, and the limit is "
            f"{MOST_PARAMETERS:,}. Use a regression 'basis' or a 'correlation', or bin the times"
        )
    if design.parameter_count > design.freedom:
        raise InputError(_too_many(design))
    if name in ("auto", "spectral"):
        try:
            return SpectralEngine(design, LARGEST_SPECTRAL if name == "spectral" else None)
        except NotSpectral as reason:
            if name == "spectral":
                raise InputError(f"the spectral engine does not apply: {reason}") from None
            return engine_for(design, "direct" if _is_dense(design) else "sparse")
    if name == "direct":
        return DirectEngine(design)
    if name == "dense":
        from remlbench.estimators.likelihood.dense import DenseEngine

        return DenseEngine(design)
    # Numba is slow to import, and some fits never need it.
    from remlbench.estimators.likelihood.sparse import SparseEngine

    return SparseEngine(design, absorb=name == "sparse")


def _is_dense(design: Design) -> bool:
    """Whether it is cheaper to factorise V than equations with such full blocks."""
    terms = [t for t in design.terms.values() if t.relationship and t.relationship.dense_order]
    if not terms or design.n > MOST_RECORDS:
        return False
    order = sum(t.relationship.dense_order * t.k for t in terms if t.relationship)
    if design.n <= 1.5 * order:
        return True
    # A level that is a combination of the others makes a full row of the equations' design.
    squares = 0.0
    for term in terms:
        if (mixing := term.precision.mixing) is not None:
            widths = np.diff(mixing.indptr)[term.levels[term.levels >= 0]] * float(term.k)
            squares += widths @ widths / len(term.traits)
    return 300 * squares > float(design.n) ** 3 + 1e8


def _too_many(design: Design) -> str:
    term = max(design.terms.values(), key=lambda t: sum(b.count for b in t.structure.blocks))
    cure = "Fit fewer terms, or give the largest a 'rank' or a diagonal 'structure'"
    if term.spec.basis == "times":
        cure = (
            f"'{term.name}' has a variance at each of {len(design.times):,} times, with their "
            "covariances. Give it a 'correlation' or a regression 'basis', or bin the times"
        )
    return (
        f"the model has {design.parameter_count:,} covariance parameters, which is more than "
        f"{design.n:,} records can determine: the fixed effects leave {design.freedom:,} degrees "
        f"of freedom. {cure}"
    )


def least_squares_for(design: Design) -> "LeastSquares":
    return design.cached("least squares", lambda: LeastSquares(design))


class LeastSquares:
    """Ordinary least squares on the fixed effects.

    The restricted likelihood is the same for y and for its residuals, and the residuals keep
    their digits however large the means are.
    """

    def __init__(self, design: Design) -> None:
        X = design.fixed.matrix
        if X.shape[0] * X.shape[1] <= 40_000:
            self.X = X.toarray()
            inverse = np.linalg.inv(self.X.T @ self.X)
            self._solve = lambda right: inverse @ right
            logdet = -np.linalg.slogdet(inverse)[1]
        else:
            from scipy.sparse.linalg import splu

            self.X = X
            normal = sparse.csc_matrix(X.T @ X)
            lu = splu(normal, diag_pivot_thresh=0.0)
            self._solve, logdet = lu.solve, np.log(np.abs(lu.U.diagonal())).sum()
        self.logdet = float(logdet) - design.fixed.logdet
        """log|X′X|."""

    def weights(self, contrasts: Array) -> Array:
        """On the records, in the estimate of each column of contrasts among the coefficients."""
        return self.X @ self._solve(contrasts)

    def __call__(self, y: Array) -> tuple[Array, Array]:
        """The coefficients and the residuals, refined once."""
        first = self._solve(y @ self.X)
        residuals = y - self.X @ first
        second = self._solve(residuals @ self.X)
        return first + second, residuals - self.X @ second


class Likelihood:
    """One response on one engine."""

    def __init__(self, design: Design, residuals: Array, engine: Engine) -> None:
        self.design, self.engine = design, engine
        self.data = engine.bind(residuals)
        self.freedom = design.freedom
        self._terms = [(t.structure, design.slices[n]) for n, t in design.terms.items()]

    def at(self, state: State, reduced: bool = True) -> "Point | None":
        """None where the likelihood is not defined."""
        covariances = [
            structure.at(state[own], pairs)
            for (structure, own), pairs in zip(self._terms, self.engine.pairs, strict=True)
        ]
        entries = [found.entries for found in covariances]
        if not np.abs(np.concatenate(entries)).max() < 1e150:
            return None
        evaluation = self.engine.evaluate(self.data, entries, reduced)
        return None if evaluation is None else Point(self, state, covariances, evaluation)


class Point:
    """log L at a state. `tangents` hold, for each block, its change along each coordinate."""

    def __init__(
        self,
        likelihood: Likelihood,
        state: State,
        covariances: list[Covariances],
        evaluation: Evaluation,
    ) -> None:
        self.likelihood, self.state = likelihood, state
        self.covariances, self.evaluation = covariances, evaluation
        self.loglik = evaluation.loglik
        self._slices = list(likelihood.design.slices.values())

    @cached_property
    def complete(self) -> "Point":
        """The same point on equations of full rank."""
        return (self.evaluation.partial and self.likelihood.at(self.state, reduced=False)) or self

    @property
    def can_simulate(self) -> bool:
        few = all(term.k <= MOST_EFFECTS for term in self.likelihood.design.terms.values())
        return few and type(self.likelihood) is Likelihood and hasattr(self.evaluation, "of_other")

    def simulated(self, count: int) -> list["Point"]:
        """The derivatives of records that are drawn at this state, always from the same seed."""
        records = draws(self.likelihood.design, self.state, 0, 0, count).T.copy()
        others = map(self.evaluation.of_other, records)  # type: ignore[attr-defined]
        return [Point(self.likelihood, self.state, self.covariances, other) for other in others]

    @property
    def best_scale(self) -> float:
        """The factor on all covariances that would maximise log L."""
        return self.evaluation.quadratic / self.likelihood.freedom

    @property
    def scaled_loglik(self) -> float:
        """log L after that scaling."""
        scale = self.best_scale
        return self.loglik + self.likelihood.freedom * (scale - 1 - float(np.log(scale))) / 2

    @cached_property
    def weights(self) -> list[Array]:
        return self.evaluation.gradient()

    @cached_property
    def gradients(self) -> list[Array]:
        """∂ log L / ∂ each block's value."""
        pairs = zip(self.covariances, self.weights, strict=True)
        return [gradient for found, weights in pairs for gradient in found.pull(weights)]

    def gradient(self, tangents: Sequence[Array]) -> Array:
        pairs = zip(tangents, self.gradients, strict=True)
        return np.concatenate([t.reshape(len(t), g.size) @ g.ravel() for t, g in pairs])

    def directions(self, tangents: Sequence[Array]) -> list[Array]:
        return [
            c.push(tangents[own]) for c, own in zip(self.covariances, self._slices, strict=True)
        ]

    def average_information(self, tangents: Sequence[Array]) -> Array:
        return self.evaluation.average_information(self.directions(tangents))

    def expected_information(self, tangents: Sequence[Array]) -> Array:
        return self.complete.evaluation.expected_information(self.directions(tangents))

    def information_on_bend(self, tangents: Sequence[Array], step: Array, end: "Point") -> Array:
        """The average information between each coordinate and the part of the change in the
        covariances, from here to `end`, that is not linear in the `step` that leads there."""
        stacks, extra, used = [], [], 0
        each = zip(self.directions(tangents), self.covariances, end.covariances, strict=True)
        for own, here, there in each:
            bend = there.entries - here.entries - step[used : used + len(own)] @ own
            stacks.append(np.vstack([own, bend]))
            extra += [False] * len(own) + [True]
            used += len(own)
        is_bend = np.array(extra)
        return self.evaluation.average_information(stacks)[~is_bend][:, is_bend].sum(axis=1)

    def curvature(self, tangents: Sequence[Array]) -> Array:
        """The part of the Hessian that comes from covariances that are not linear in the blocks."""
        parts = zip(self.covariances, self.weights, self._slices, strict=True)
        return diagonal_blocks([c.curvature(weights, tangents[own]) for c, weights, own in parts])

    def observed_information(self, tangents: Sequence[Array]) -> Array:
        """Minus the exact Hessian, along straight lines in the blocks' values."""
        point = self.complete
        average = point.average_information(tangents)
        return 2 * average - point.expected_information(tangents) - point.curvature(tangents)
