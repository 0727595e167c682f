"""The gradient of log L with its traces simulated (Matilainen et al. 2013).

    2 ∂ log L / ∂θ = y′P V̇ P y − tr(P V̇),    and    tr(P V̇) = E[ỹ′P V̇ P ỹ]  for ỹ ~ N(0, V)

The ỹ are made from the same deviates at every θ, so the gradient is a fixed function of θ.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from remlbench.estimators.likelihood.draws import draws
from remlbench.estimators.likelihood.surface import Likelihood, Point
from remlbench.estimators.methods.mc.solver import Solver
from remlbench.estimators.protocol import Problem
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State

NUMBERS_AT_ONCE = 8_000_000
"""In one array of the solver. A large design has its samples solved for in groups."""


class Simulated(Likelihood):
    """It keeps each group's last solutions, from which the next are found."""

    def __init__(self, problem: Problem, check: Callable[[], None]) -> None:
        self.design = design = problem.design
        self.freedom, self.check = design.freedom, check
        for term in design.terms.values():
            term.require_few_effects()
        self.residuals = problem.least_squares[1]
        self.seed = int(np.random.default_rng(problem.seed).integers(2**63))
        self.tolerance = float(np.clip(design.n * 2e-10, 1e-8, 1e-4))
        self.width = max(NUMBERS_AT_ONCE // design.n, 8)
        self.samples = 0
        self.solutions: dict[tuple[int, int], Array] = {}

    def at(self, state: State, reduced: bool = True) -> Point:
        evaluation = _Evaluation(self, state)
        return Point(self, state, evaluation.solve.covariances, evaluation)


class _Evaluation:
    """It has no log L, since that needs a determinant."""

    loglik = quadratic = np.nan
    partial = False

    def __init__(self, source: Simulated, state: State) -> None:
        self._source, self._state = source, state
        self.solve = Solver(source.design, state, source.check)
        self.Py = self._solved((-1, 1), source.residuals[:, None])

    def _solved(self, key: tuple[int, int], right: Array) -> Array:
        source = self._source
        source.solutions[key] = self.solve(right, source.tolerance, source.solutions.pop(key, None))
        return source.solutions[key]

    def _squares(self, solved: Array) -> list[Array]:
        """For each term, entries × columns: the derivatives of z′Vz / 2 for each column z."""
        products, found = self.solve.products, []
        for term in products.terms:
            if term.within_subject:
                size, mapping = products.blocks.offset[-1], products.blocks.maps[term.name]
                pairs = (z[products.rows] * z[products.columns] for z in solved.T)
                found.append(
                    np.array([np.bincount(products.place, w, size) @ mapping for w in pairs]).T / 2
                )
            else:
                sums = (term.gather @ solved).reshape(term.n_levels, -1)
                both = (x.reshape(term.n_levels, term.k, -1) for x in (sums, term.related(sums)))
                found.append(np.einsum("las,lbs->abs", *both).reshape(term.k**2, -1) / 2)
        return found

    @cached_property
    def _simulated(self) -> list[Array]:
        source, groups = self._source, []
        for first in range(0, source.samples, source.width):
            count = min(source.width, source.samples - first)
            records = draws(source.design, self._state, source.seed, first, count)
            solved = self._solved((first, count), records)
            groups.append(self._squares(solved))
        return [np.hstack(own) for own in zip(*groups, strict=True)]

    def gradient(self) -> list[Array]:
        pairs = zip(self._squares(self.Py), self._simulated, strict=True)
        return [observed[:, 0] - simulated.mean(axis=1) for observed, simulated in pairs]

    def average_information(self, directions: Sequence[Array]) -> Array:
        products, width = self.solve.products, self._source.width
        B = np.hstack([products.of_term(t, own, self.Py[:, 0]) for t, own in enumerate(directions)])
        # An error in the solutions leaves only its square in B′PB.
        tolerance = self._source.tolerance**0.5
        parts = [
            B.T @ self.solve(B[:, i : i + width], tolerance / 10)
            for i in range(0, B.shape[1], width)
        ]
        information = np.hstack([np.zeros((B.shape[1], 0)), *parts])
        return (information + information.T) / 4

    def expected_information(self, directions: Sequence[Array]) -> Array:
        """The covariance of the gradient over the samples."""
        scores = np.vstack([d @ own for d, own in zip(directions, self._simulated, strict=True)])
        return np.atleast_2d(np.cov(scores))
