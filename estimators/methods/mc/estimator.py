"""`mc`: average information on the simulated gradient, until the steps are below its noise."""

from typing import Annotated

import numpy as np
from pydantic import Field

from remlbench.estimators import progress
from remlbench.estimators.inference.edges import edges_at
from remlbench.estimators.inference.standard_errors import describe
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.methods.mc.noise import inflation
from remlbench.estimators.methods.mc.scores import Simulated
from remlbench.estimators.methods.mc.solver import NotSolved
from remlbench.estimators.protocol import Answer, Problem, StateAnswer
from remlbench.estimators.search.bookkeeping import OUT_OF_TIME, Stop
from remlbench.estimators.search.optimality.curvature import Curvature
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.search.optimality.subproblem import RADIUS, Subproblem
from remlbench.estimators.starts.choice import starting_state
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.runtime import clock

LIMIT = 200
SETTLED = 0.2
"""It stops at a step of this share of its Monte Carlo error."""
MOST_GROWTH = 16
"""Of the default number of samples, where log L is flat."""
SCORED_UP_TO = 50_000
"""Effects, beyond which the exact log L would cost more than the fit."""


def mc(problem: Problem, *, samples: Annotated[int, Field(ge=2)] | None = None) -> Answer:
    """Its error is about 1/√samples of the standard error. Small designs can afford more."""
    design = problem.design
    chosen, samples = samples, samples or int(np.clip(40_000 // design.n, 24, 400))
    began = clock.now()
    allowed = problem.seconds_left()

    def check() -> None:
        if clock.now() - began > allowed:
            raise Stop("timeout", OUT_OF_TIME)

    iteration = _Iteration(problem, Simulated(problem, check))
    status, message = "converged", ""
    try:
        # One group of samples serves while the steps are long.
        for count in dict.fromkeys([min(samples, iteration.source.width), samples]):
            iteration.run(count, SETTLED if count == samples else 3.0)
        if (growth := iteration.measure_noise()) > 2 and not chosen:
            iteration.run(round(samples * min(growth, MOST_GROWTH)), SETTLED)
            iteration.measure_noise()
    except Stop as stop:
        status, message = stop.status, stop.message
    except NotSolved:
        status, message = "stalled", "conjugate gradients did not converge; is V singular?"
    answer = StateAnswer(status=status, message=message, iterations=iteration.count)
    if iteration.point is not None:
        iteration.source.check = lambda: None
        _report(answer, problem, iteration)
    return answer


class _Iteration:
    """`point` is where the gradient was last taken, and `x` is where its step led."""

    def __init__(self, problem: Problem, source: Simulated) -> None:
        self.problem, self.source = problem, source
        self.space = space = Space(problem.design, problem.moments.metrics, 0.0)
        self.x = space.coordinates(
            space.inside(starting_state(problem.moments, problem.start, problem.seed))
        )
        self.point: Point | None = None
        self.count = 0
        self.inflation: dict[str, float] = {}

    def measure_noise(self) -> float:
        """The factor on the samples that would bring every error down to what was intended."""
        assert self.point is not None
        self.inflation = inflation(self.point, self.space, self.problem.moments)
        return max(self.inflation.values(), default=1.0) ** 2

    def run(self, samples: int, settled: float) -> None:
        """With no log L to guard a step, it is shortened when the gradient turns against it."""
        space, limit = self.space, self.problem.max_iterations or LIMIT
        self.source.samples = samples
        stiffness, last = 1.0, None
        while True:
            if self.count == limit:
                raise Stop("max_iterations", f"not converged after {limit} iterations")
            point, x = self.source.at(space.state(self.x)), self.x
            g, H, _ = Curvature(space).at(point, x, np.inf)
            if not (np.isfinite(H).all() and np.isfinite(g).all()):
                raise Stop("failed", "the derivatives are not finite")
            seen = 1.0  # the curvature along the last step, as a share of the average information
            if last is not None:
                d, before = last
                seen, overshot = d @ (before - g) / (d @ H @ d), d @ g < -0.5 * d @ before
                stiffness = max(seen, 2 * stiffness) if overshot else max(stiffness / 1.3, 1.0)
            target = Subproblem(space, x, g, stiffness * H, RADIUS / stiffness).solve()
            self.point, self.count, d = point, self.count + 1, target - x
            progress.note({"iteration": self.count})
            length = d @ H @ d
            self.x = self._short_of_an_edge(x, target) if length > 0.5 else target
            # Where log L is flatter than the information says, many such steps remain.
            if length * samples <= (settled * np.clip(seen, 0.05, 1)) ** 2 * space.size:
                return
            last = self.x - x, g

    def _short_of_an_edge(self, x: Array, target: Array) -> Array:
        """A long step to an edge might leave V singular, so it goes nine tenths of the way."""
        space, problem = self.space, self.problem
        if not edges_at(problem.design, space.state(target), problem.moments.metrics).names:
            return target
        return space.coordinates(space.inside(space.state(x + 0.9 * (target - x))))


def _report(answer: StateAnswer, problem: Problem, iteration: _Iteration) -> None:
    """The errors are those at the last gradient, which is well within one of them."""
    design, metrics, point = problem.design, problem.moments.metrics, iteration.point
    assert point is not None
    state = iteration.space.state(iteration.x)
    answer.estimates, edges = design.quantities(state), edges_at(design, state, metrics)
    if answer.status == "converged":
        with clock.stopped():
            described = describe(point, metrics)
            answer.se, answer.unidentified = described.se, described.unidentified
        root = iteration.source.samples**0.5
        answer.mc_error = {
            k: se * iteration.inflation.get(k, 1) / root for k, se in answer.se.items()
        }
        if edges.names:
            answer.status, answer.message = "boundary", "; ".join(edges.names)
    if _is_large(design):
        answer.state = state


def _is_large(design: Design) -> bool:
    return (
        sum(t.n_levels * t.k for t in design.terms.values() if not t.within_subject) > SCORED_UP_TO
    )
