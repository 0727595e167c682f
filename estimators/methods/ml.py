"""Full maximum likelihood, with the fixed effects profiled out.

At given covariances the profile is the density of r = y − Xb̂, which is the restricted likelihood of
r in a model with no fixed effects. Because b̂ is a maximum, that model's gradient is the profile's.
V⁻¹r = Py, so the average information is that of the restricted likelihood.
"""

from collections.abc import Sequence

from remlbench.estimators.inference.standard_errors import describe
from remlbench.estimators.likelihood.products import products_for
from remlbench.estimators.likelihood.sparse import SparseEvaluation
from remlbench.estimators.likelihood.surface import Likelihood, Point, engine_for
from remlbench.estimators.methods.auto.estimator import maximise, search_of
from remlbench.estimators.protocol import Answer, Problem
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State


def ml(problem: Problem) -> Answer:
    """It climbs as `auto` does. The fit's log L is the restricted one, and its claim the full."""
    found = search_of(problem, likelihood=FullLikelihood(problem)).run(maximise)
    answer = Answer(status=found.status, message=found.message)
    answer.iterations, answer.evaluations = found.iterations, found.evaluations
    if found.point is not None:
        described = describe(found.point, problem.moments.metrics)
        answer.estimates, answer.se = described.estimates, described.se
        answer.loglik = found.point.loglik
    return answer


class FullLikelihood(Likelihood):
    def __init__(self, problem: Problem) -> None:
        design = problem.design
        self._restricted, self._residuals = problem.likelihood, problem.least_squares[1]
        self._bare = design.cached("no fixed effects", lambda: _without_fixed_effects(design))
        self._fit = problem.fixed_fit
        self.design, self.freedom = design, design.n
        self.engine = engine_for(self._bare, problem.engine)
        self._products = products_for(design)

    def at(self, state: State, reduced: bool = True) -> "Point | None":
        restricted = self._restricted.at(state, reduced)
        if restricted is None:
            return None
        plain = Likelihood(self._bare, self._deviations(restricted), self.engine).at(state, reduced)
        return plain and _Profiled(self, plain, restricted)

    def _deviations(self, point: Point) -> Array:
        """y − Xb̂, which is VPy."""
        found, residuals = point.evaluation, self._residuals
        if isinstance(found, SparseEvaluation):
            place = found.equations.position[: self._fit.X.shape[1]]
            return residuals - self._fit.X @ found.solution[place]
        each = zip(self.design.terms.values(), self._products.pairs, strict=True)
        entries = [t.structure.at(t.values(point.state), pairs).entries for t, pairs in each]
        VPy = self._products.times(entries, found.project(residuals[:, None]))[:, 0]  # type: ignore[attr-defined]
        return residuals - self._fit.X @ self._fit(residuals - VPy)[0]


class _Profiled(Point):
    def __init__(self, likelihood: FullLikelihood, plain: Point, restricted: Point) -> None:
        super().__init__(likelihood, plain.state, plain.covariances, plain.evaluation)
        self._restricted = restricted

    def average_information(self, tangents: Sequence[Array]) -> Array:
        return self._restricted.average_information(tangents)


def _without_fixed_effects(design: Design) -> Design:
    return Design(design.records, design.model.model_copy(update={"fixed": "0", "groups": False}))
