"""The climb from one start to a point where the optimality conditions hold."""

from collections.abc import Sequence

import numpy as np

from remlbench.estimators.inference.edges import Edges, edges_at
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.bookkeeping import Search
from remlbench.estimators.search.optimality.curvature import Curvature
from remlbench.estimators.search.optimality.space import ROUNDING, Space
from remlbench.estimators.search.optimality.subproblem import RADIUS, Subproblem
from remlbench.model.jet import Array
from remlbench.model.structures.parameters import State

CONVERGED = 1e-9
"""The most that the quadratic model may still promise, anywhere in the parameter space. It is
zero exactly where the first-order conditions hold, edges included, and it has no units."""
SWIFT = 1e-6
"""The same, where gains are falling a thousandfold and the last step will leave next to nothing."""
ROUNDED = 1e-5
"""The same, once rounding error in log L hides any further gain."""
SAME = 0.02
"""The squared distance, in standard errors, within which a step has come to a known maximum."""
UNDETERMINED = 1.5
"""A standard error, in working units, that leaves open the whole range of a parameter."""
MOST_ITERATIONS = 150
RISING = "log L was still rising"


def _first_order_gain(model: Subproblem) -> float:
    """What the gradient alone promises. An inexact model can see a saddle in a true maximum."""
    stiff = Subproblem(model.space, model.origin, model.g, 100 * model.H, model.radius)
    return 100 * stiff.gain(stiff.solve())


class Ascent:
    """After `run`, `failure` is empty if `point` is a maximum, and otherwise says why it is not."""

    def __init__(self, search: Search, space: Space, start: Point, same: float = SAME) -> None:
        self.search, self.space = search, space
        self.radius, self.failure = RADIUS, "it was interrupted"
        self.model: Subproblem | None = None
        self.same, self.curvature = same, Curvature(space)
        self._move(start)

    def _move(self, point: Point) -> None:
        self.x, self.point = self.space.coordinates(point.state), point
        self._edges: Edges | None = None

    def run(
        self, known: Sequence["Ascent"], plain: bool = False, most: int = MOST_ITERATIONS
    ) -> None:
        """Give up on coming close to one of the `known` maxima, or after `most` iterations.

        With `plain`, every step is one of average information, with no correction or rescaling.
        """
        search = self.search
        if not plain and search.can_rescale and abs(np.log(self.point.best_scale)) > 0.2:
            self._move(
                search.evaluate(self.space.inside(search.rescaled(self.point))) or self.point
            )
        curvature, gained = self.curvature, np.inf
        for _ in range(most):
            if not self.space.size:
                break
            g, H, average = curvature.at(self.point, self.x, np.inf if plain else gained)
            if not (np.isfinite(H).all() and np.isfinite(g).all()):
                self.failure = "the derivatives are not finite"
                return
            self.model = model = Subproblem(self.space, self.x, g, H, max(self.radius, RADIUS))
            target = model.solve()
            promised, before = model.gain(target), self.point.loglik
            apart = [k.x - target for k in known if before + 0.8 * promised < k.point.loglik]
            if promised < 1 and any(d @ H @ d < self.same for d in apart):
                self.failure = "it led to a maximum that was already known"
                return
            if promised < max(CONVERGED + 1e-14 * abs(before), min(1e-3 * gained, SWIFT)):
                self._settle(target, promised)
            elif search.another() and self._step(model, target, average):
                gained = self.point.loglik - before
                continue
            if self._lower_floor(g):
                gained = np.inf
            elif promised > ROUNDED and _first_order_gain(model) > ROUNDED:
                self.failure = f"no step improves log L, though {promised:.2g} more is predicted"
                return
            else:
                break
        else:
            self.failure = f"{RISING} after {most} iterations"
            return
        self.failure = ""

    @property
    def sampling(self) -> Array:
        """The covariances of the coordinates. They are huge where the data say nothing."""
        assert self.model
        values, vectors = np.linalg.eigh(self.model.H)
        return (vectors / np.maximum(values, 1e-8)) @ vectors.T

    def is_undetermined(self, coordinates: slice | Array) -> bool:
        """Whether the data leave open the whole range of any of these parameters of functions."""
        return not self.model or self.sampling.diagonal()[coordinates].max() > UNDETERMINED**2

    def _try(self, x: Array) -> Point | None:
        return self.search.evaluate(self.space.state(x))

    def _attempt(self, model: Subproblem, target: Array) -> tuple[Point | None, float]:
        """The point that a step leads to, and the rise in log L.

        Where covariances are not linear in the parameters, a straight step leaves a curved ridge.
        If it disappoints, the model is solved again allowing for how the covariances bent.
        """
        point, space = self.point, self.space
        found = self._try(target)
        rise = found.loglik - point.loglik if found else -np.inf
        if found and space.functions.any() and rise < 0.5 * model.gain(target):
            g = model.g - point.information_on_bend(space.tangents, target - self.x, found)
            again = self._try(Subproblem(space, self.x, g, model.H, model.radius).solve())
            if again and again.loglik > found.loglik:
                return again, again.loglik - point.loglik
        return found, rise

    def _step(self, model: Subproblem, target: Array, plain: Array) -> bool:
        """Go to the model's maximum, or to that of a stiffer or softer one, if log L rises."""
        space, x, g, H = self.space, self.x, model.g, model.H
        stiffer, damping, failed = plain + 0.01 * np.diag(plain.diagonal()), 0.0, -1.0
        for _ in range(30):
            d, promised = target - x, model.gain(target)
            found, rise = self._attempt(model, target)
            moved = np.abs(d[space.functions]).max(initial=0.0)
            if found and rise > 1e-4 * promised > 0:
                break
            slope, bend = g @ d, d @ model.H @ d
            if not slope > 0 or (slope < 1e-3 * ROUNDED and damping):
                return False
            fraction = float(np.clip(slope / (2 * (slope - rise)), 0.2, 0.5)) if found else 0.4
            failed = damping
            damping += max(slope / fraction - bend, bend) / (d @ stiffer @ d)
            model = Subproblem(space, x, g, H + damping * stiffer, max(moved, 1e-3) * 0.6)
            target = model.solve()
        else:
            return False
        self.radius = min(2 * moved, 8.0) if moved > 0.99 * model.radius else RADIUS
        # Far below a variance's maximum, the average information can do no more than double it;
        # and a step that was cut back may have been cut too far.
        while promised > 1 and rise > (0.8 if damping else 1.2) * promised and damping / 2 > failed:
            H, damping = H if damping else H / 3, damping / 2.5
            model = Subproblem(space, x, g, H + damping * stiffer, model.radius)
            beyond, further = self._attempt(model, model.solve())
            if not beyond or further <= rise:
                break
            found, promised, rise = beyond, rise * (1.4 if damping else 1.0), further
        self._move(found)
        self.search.advance(found)
        return True

    def _edges_at(self, state: State) -> Edges:
        zero = [floor * 1.01 + 10 * ROUNDING for floor in self.space.floors]
        return edges_at(self.search.design, state, self.search.metrics, zero)

    def edges(self) -> Edges:
        self._edges = self._edges or self._edges_at(self.point.state)
        return self._edges

    def _settle(self, target: Array, promised: float) -> None:
        """Take the last step if it gains anything, or is the one that lands on an edge."""
        if np.abs(target - self.x).max() > ROUNDING:
            state = self.space.state(target)
            if promised > CONVERGED or self._edges_at(state) != self.edges():
                found = self.search.evaluate(state)
                if found and found.loglik > self.point.loglik - ROUNDED / 100:
                    self._move(found)
                    if self.search.iterations < self.search.limit:
                        self.search.advance(found)

    def _lower_floor(self, g: Array) -> bool:
        """A residual can be that small without being zero; then the floor holds log L well down."""
        space = self.space
        pairs = zip(space.slices, space.floors, strict=True)
        if space.floor < 1e-12 or sum(floor * np.abs(g[own]).sum() for own, floor in pairs) < 0.01:
            return False
        self.space = Space(space.design, self.search.metrics, space.floor / 100)
        self._edges = None
        return True
