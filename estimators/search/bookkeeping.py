"""The bookkeeping that all likelihood algorithms share: counts, limits, the trace, the answer."""

from collections.abc import Callable

import numpy as np

from remlbench.estimators import progress
from remlbench.estimators.inference.edges import Edges, edges_at
from remlbench.estimators.likelihood.scales import Chart, Scale, chart_on
from remlbench.estimators.likelihood.surface import Likelihood, Point
from remlbench.estimators.protocol import PointAnswer, Problem
from remlbench.estimators.starts.choice import starting_state, with_held
from remlbench.model.jet import Array
from remlbench.model.runtime import clock
from remlbench.model.structures.parameters import MatrixBlock, State

OUT_OF_TIME = "the time limit was reached"


class Stop(Exception):
    def __init__(self, status: str, message: str = "") -> None:
        self.status, self.message = status, message


class Search:
    """`point` is the algorithm's current estimate, and its answer whenever it stops."""

    point: Point

    def __init__(
        self,
        problem: Problem,
        limit: int,
        reduced: bool = True,
        likelihood: Likelihood | None = None,
    ) -> None:
        self.problem, self.design = problem, problem.design
        self.likelihood, self.metrics = likelihood or problem.likelihood, problem.moments.metrics
        self.limit, self.reduced = problem.max_iterations or limit, reduced
        self.iterations = self.evaluations = 0
        self.trace: list[dict[str, float]] = []
        self.edges: Edges | None = None
        self.remark = ""
        self._began = clock.now()
        self._allowed = problem.seconds_left()

    def run(self, algorithm: Callable[["Search"], None]) -> PointAnswer:
        """An algorithm returns when it has converged, and raises Stop for any other end."""
        status, message = "converged", ""
        try:
            with np.errstate(all="ignore"):
                algorithm(self)
        except Stop as stop:
            status, message = stop.status, stop.message
        point = getattr(self, "point", None)
        edges = point and (self.edges or self.near_edges())
        if status == "converged" and edges and edges.names:
            status, message = "boundary", "; ".join(edges.names)
        return PointAnswer(
            status=status,
            message="; ".join(filter(None, [message, self.remark])),
            iterations=self.iterations,
            evaluations=self.evaluations,
            trace=self.trace,
            point=point,
            edges=edges,
        )

    def near_edges(self) -> Edges:
        return edges_at(self.design, self.point.state, self.metrics)

    def start(self) -> State:
        return starting_state(self.problem.moments, self.problem.start, self.problem.seed)

    def with_held(self, state: State) -> State:
        return with_held(self.design, state)

    def chart(self, scale: Scale, state: State) -> Chart:
        return chart_on(scale, self.design, state, self.metrics)

    def evaluate(self, state: State | None) -> Point | None:
        if state is None:
            return None
        if self.evaluations and clock.now() - self._began > self._allowed:
            raise Stop("timeout", OUT_OF_TIME)
        self.evaluations += 1
        return self.likelihood.at(state, self.reduced)

    def begin(self, state: State | None) -> Point:
        point = self.evaluate(state)
        if point is None:
            raise Stop("failed", "the likelihood is not defined at the start")
        self.stand_at(point)
        return point

    def stand_at(self, point: Point) -> None:
        self.point = point
        if not self.trace:
            self._record()

    def rescaled(self, point: Point) -> State:
        """Its state with every covariance multiplied by the best common factor."""
        scale, pairs = point.best_scale, zip(self.design.blocks, point.state, strict=True)
        return [value * scale if isinstance(b, MatrixBlock) else value for b, value in pairs]

    @property
    def can_rescale(self) -> bool:
        """Whether no held variance or covariance fixes the overall scale."""

        def find() -> bool:
            matrices = [block for block in self.design.blocks if isinstance(block, MatrixBlock)]
            return not any(np.nan_to_num(block.held).any() for block in matrices)

        return self.design.cached("can rescale", find)

    def another(self) -> bool:
        """True, or else the iteration limit stops the search."""
        if self.iterations >= self.limit:
            raise Stop("max_iterations", f"not converged after {self.limit} iterations")
        return True

    def advance(self, point: Point, loglik: float | None = None) -> None:
        """End an iteration."""
        self.point = point
        self.iterations += 1
        self._record(loglik)

    def _record(self, loglik: float | None = None) -> None:
        self.trace.append(
            {
                "iteration": self.iterations,
                "loglik": self.point.loglik if loglik is None else loglik,
                "evaluations": self.evaluations,
                "seconds": clock.now() - self._began,
            }
        )
        progress.note(self.trace[-1])


def solve(information: Array, gradient: Array) -> Array:
    """The Newton step, with no movement in directions about which there is no information."""
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        raise Stop("failed", "the derivatives are not finite")
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale < 1e-150] = np.inf
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    known = np.abs(values) > 1e-13
    vectors = vectors[:, known] / scale[:, None]
    return vectors @ (gradient @ vectors / values[known])
