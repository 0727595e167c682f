"""Two ways to Py and the fixed effects at given covariances, and to other products with P."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from remlbench.estimators.inference.edges import off_the_floor
from remlbench.estimators.likelihood.direct import DirectEvaluation
from remlbench.estimators.likelihood.products import products_for
from remlbench.estimators.likelihood.sparse import SparseEvaluation
from remlbench.estimators.likelihood.spectral import SpectralEvaluation
from remlbench.estimators.likelihood.surface import Likelihood, engine_for, least_squares_for
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State


class ThroughEquations:
    """From the solutions of the mixed-model equations."""

    def __init__(
        self, design: Design, residuals: Array, metrics: Sequence[Any], state: State, engine: str
    ) -> None:
        lifted = off_the_floor(design, state, metrics)
        point = Likelihood(design, residuals, engine_for(design, engine)).at(lifted)
        if point is None:
            raise InputError("the mixed-model equations cannot be solved at these estimates")
        assert isinstance(point.evaluation, SparseEvaluation)
        self.evaluation = self._found = point.evaluation
        self._place = self._found.equations.position[: len(design.fixed.names)]
        self.Py, self.fixed = self._found.Py, self._found.solution[self._place]

    def _solved(self, contrasts: Array) -> Array:
        right = np.zeros((self._found.equations.size, contrasts.shape[1]))
        right[self._place] = contrasts
        return self._found.solve(right)

    def covariances(self, contrasts: Array) -> Array:
        """Among the estimates of these columns of contrasts of the fixed effects."""
        return contrasts.T @ self._solved(contrasts)[self._place]

    def weights(self, contrasts: Array) -> Array:
        """On the records, in each of those estimates."""
        return self._found.weigh(self._found.W @ self._solved(contrasts))

    def project(self, vectors: Array) -> Array:
        found = self._found
        return found.weigh(vectors - found.W @ found.solve(found.Wt @ found.weigh(vectors)))


class ThroughProjections:
    """From products with P, since Xb̂ = y − VPy. A full relationship then needs no equations."""

    def __init__(self, design: Design, residuals: Array, state: State) -> None:
        point = Likelihood(design, residuals, engine_for(design, "auto")).at(state)
        if point is None:
            raise InputError("the covariances of the records are singular at these estimates")
        assert isinstance(point.evaluation, DirectEvaluation | SpectralEvaluation)
        self._found = point.evaluation
        self._products, self._fit = products_for(design), least_squares_for(design)
        each = zip(design.terms.values(), self._products.pairs, strict=True)
        self._entries = [t.structure.at(t.values(state), pairs).entries for t, pairs in each]
        Py = self._found.project(residuals[:, None])
        self.Py = Py[:, 0]
        self.fixed = self._fit(residuals - self._products.times(self._entries, Py)[:, 0])[0]

    def covariances(self, contrasts: Array) -> Array:
        spread = self._products.times(self._entries, self._fit.weights(contrasts))
        return spread.T @ self.weights(contrasts)

    def weights(self, contrasts: Array) -> Array:
        plain = self._fit.weights(contrasts)
        return plain - self.project(self._products.times(self._entries, plain))

    def project(self, vectors: Array) -> Array:
        return self._found.project(vectors)


def solutions_at(
    design: Design, residuals: Array, metrics: Sequence[Any], state: State
) -> ThroughEquations | ThroughProjections:
    """By the way that the design's default engine offers."""
    if engine_for(design, "auto").name == "sparse":
        return ThroughEquations(design, residuals, metrics, state, "sparse")
    return ThroughProjections(design, residuals, state)
