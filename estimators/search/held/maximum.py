"""The maximum with held values: the way to them from any point, and the kinks on the way."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.estimators.likelihood.surface import Point
from remlbench.estimators.search.bookkeeping import Search, Stop
from remlbench.estimators.search.held.climb import HeldPeak, climb, metric_of
from remlbench.estimators.search.held.constraints import Constraints, Reading
from remlbench.estimators.search.held.factors import Factors, lifted
from remlbench.estimators.search.optimality.space import Space
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.ranges import in_words
from remlbench.model.structures.parameters import MatrixBlock, State

CONVERGED = 1e-8
FAR = 1.0
"""After a fall in log L of more than this, another peak may be higher than the nearest."""
VANISHED = 1e-7
"""The share of the phenotypic variance at which a variance is taken to be on its way to zero."""

Held = Mapping[str, float]


class Unreachable(InputError):
    """`nearest` holds the values that come closest, or is None if only log L was undefined."""

    def __init__(self, held: Held, nearest: Held | None) -> None:
        self.nearest, cause = nearest, "the covariance matrix of the records would be singular"
        if nearest is not None:
            cause = f"the nearest that this model allows is {in_words(nearest)}"
        super().__init__(f"cannot hold {in_words(held)}: {cause}")


class Holder:
    """Maximises one likelihood under one set of held values after another."""

    def __init__(self, search: Search, tolerance: float = CONVERGED) -> None:
        self.search, self.design, self.tolerance = search, search.design, tolerance
        floor = RESIDUAL_FLOOR if search.likelihood.engine.inverts_residual else 0.0
        self.space = Space(search.design, search.metrics, floor)

    def begin(self, point: Point) -> HeldPeak:
        """Any point, as one to set out from."""
        return HeldPeak(point, point.average_information(self.space.tangents), np.zeros(0))

    def highest(self, held: Held, start: HeldPeak) -> HeldPeak:
        """The best of the ascents from `start`, and from elsewhere if there may be other peaks."""
        peaks, space = [], self.space
        try:
            peaks.append(self.ascend(held, start))
        except Unreachable as error:
            refusal = error
        fall = min(
            (start.point.loglik - p.point.loglik for p in peaks if not p.failure), default=np.inf
        )
        if not peaks or ((space.cones or space.functions.any()) and fall > FAR):
            origins = [self.search.with_held(self.search.problem.moments.default)]
            origins += self._mirrored(held, start.point.state)
            for point in filter(None, map(self.search.evaluate, map(space.inside, origins))):
                peaks += _if_reachable(self.ascend, held, self.begin(point))
        if not peaks:
            raise refusal
        for other in self.vanishing(held, start.point.state, np.inf, (start.H, fall)):
            peaks += _if_reachable(self.ascend, other, start)
        return self._settled(max(peaks, key=_merit), held)

    def ascend(self, held: Held, start: HeldPeak) -> HeldPeak:
        """The peak that lies above the nearest point to `start` that has the held values."""
        peak = self._ascend(held, start)
        if not peak.failure:
            return peak
        state = peak.point.state
        for other in self.vanishing(held, state, within=1e-3):
            for found in _if_reachable(self._ascend, other, peak):
                found.slopes = np.zeros(len(held))
                peak = max(peak, found, key=_merit)
        for other, (k, side) in self._tied(held, state):
            for found in _if_reachable(self.ascend, other, peak):
                pull = found.slopes[len(held)]
                found.slopes[k] += pull
                # The neighbour presses against it, or else the two part again.
                parted = pull * side < 0 and _if_reachable(self._patiently, held, found)
                peak = max(peak, found, *(parted or []), key=_merit)
        return peak

    def _patiently(self, held: Held, start: HeldPeak) -> HeldPeak:
        return self._ascend(held, start, kinks=False)

    def nearest(self, held: Held, start: HeldPeak) -> tuple[Constraints, Reading, bool]:
        """The point that has the held values, or comes closest. It needs no likelihood."""
        space = self.space
        origin = space.coordinates(start.point.state)
        constraints, x = Constraints(space, held, origin), lifted(space, origin, False)
        if not constraints.calibrate(x):
            constraints.calibrate(x := lifted(space, origin, True))
        factors = Factors(space, x)
        zero = np.zeros(factors.size)
        there, met = constraints.restore(factors, zero, metric_of(factors.at(zero)[1], start.H))
        # The limits of a function, and the floor under the residual, stand for the ends of ranges.
        close = np.abs(there.values - constraints.targets) < 1e-5 * constraints.units
        close[: len(held)] |= [label in self.design.ranges.of_functions for label in held]
        if not met and (ends := constraints.at_ends & close).any():
            constraints.targets = np.where(ends, there.values, constraints.targets)
            there, met = constraints.restore(factors, there.theta, metric_of(there.J, start.H))
        return constraints, there, met

    def _ascend(
        self, held: Held, start: HeldPeak, halvings: int = 4, kinks: bool = True
    ) -> HeldPeak:
        constraints, there, met = self.nearest(held, start)
        point = self.search.evaluate(self.space.state(there.x)) if met else None
        if point is not None:
            peak = climb(
                self.search,
                constraints,
                point,
                self.tolerance,
                lambda at: (
                    kinks
                    and any(
                        [*self.vanishing(held, at.state, VANISHED), *self._tied(held, at.state)]
                    )
                ),
            )
            # If that last hair's breadth matters, log L runs off to minus infinity at the value.
            if np.nansum(np.abs(peak.slopes * (constraints.targets - constraints.wanted))) > 0.1:
                raise Unreachable(held, None)
            return peak
        if not met:
            raise Unreachable(held, dict(zip(held, there.values.tolist(), strict=False)))
        if halvings:  # the direct way ended where log L is not defined
            now = self.design.quantities(start.point.state)
            half = {label: (np.nan_to_num(now[label]) + v) / 2 for label, v in held.items()}
            return self._ascend(held, self._ascend(half, start, 0), halvings - 1)
        raise Unreachable(held, None)

    def vanishing(
        self, held: Held, state: State, within: float, budget: tuple[Array, float] | None = None
    ) -> Iterator[Held]:
        """A variance of zero goes with any correlation, so that may be held in its place.

        These are the ones whose share of the phenotypic variance is `within` that of zero. A
        `budget` of the information and a fall in log L leaves out those that would cost far more.
        """
        pairs = self.design.ranges.variances_of
        if not (correlations := [label for label in held if label in pairs]):
            return
        stack = self.design.report.values(state, self.space.tangents)
        for variance in dict.fromkeys(v for label in correlations for v in pairs[label]):
            column = stack[:, self.design.labels.index(variance)]
            if budget is not None:
                spread = column[1:] @ np.linalg.pinv(budget[0], hermitian=True) @ column[1:]
                # log L falls faster towards a variance of zero than its curvature says.
                if column[0] > (np.sqrt(2 * max(budget[1], 0.0)) + 1) * np.sqrt(spread):
                    continue
            if variance not in held and not column[0] > within * np.linalg.norm(column[1:]):
                rest = {k: v for k, v in held.items() if variance not in pairs.get(k, ())}
                yield rest | {variance: 0.0}

    def _tied(self, held: Held, state: State) -> Iterator[tuple[Held, tuple[int, int]]]:
        """An eigenvalue that meets its neighbour has a kink there, and takes it along.

        With each come its place among the held, and 1 if the neighbour is the smaller or else −1.
        """
        for k, (label, value) in enumerate(held.items()):
            head, found, number = label.rpartition(".eigenvalue[")
            now = self.design.quantities(state) if found else {}
            for side in (-1, 1) if found else ():
                other = f"{head}{found}{int(number[:-1]) + side}]"
                if other not in held and abs(now.get(other, np.inf) - value) < 0.05 * value:
                    yield {**held, other: value * (1 - side * 1e-5)}, (k, side)

    def _mirrored(self, held: Held, state: State) -> list[State]:
        """With the sign of each row turned, where a matrix of rank 1 must change a sign."""
        starts = []
        for term in filter(None, dict.fromkeys(map(self.design.ranges.term_of, held))):
            b, block = term.place.start, term.structure.matrices[0]
            for signs in 1 - 2 * np.eye(block.size) if block.rank == 1 < block.size else ():
                starts.append([*state[:b], state[b] * np.outer(signs, signs), *state[b + 1 :]])
        return starts

    def _settled(self, peak: HeldPeak, held: Held) -> HeldPeak:
        """Exactly on the edges that it has all but reached."""
        state = list(peak.point.state)
        for b, (block, floor) in enumerate(zip(self.design.blocks, self.space.floors, strict=True)):
            if isinstance(block, MatrixBlock) and not block.partly_held and not floor:
                state[b] = _without_specks(state[b], self.search.metrics[b])
        if all(map(np.array_equal, state, peak.point.state)):
            return peak
        point = self.search.evaluate(state)
        if (
            point
            and abs(point.loglik - peak.point.loglik) < 1e-3
            and self.design.holds(state, held)
        ):
            peak.point = point
        return peak


def _if_reachable(
    ascend: Callable[[Held, HeldPeak], HeldPeak], held: Held, start: HeldPeak
) -> list[HeldPeak]:
    try:
        return [ascend(held, start)]
    except Unreachable:
        return []


def _without_specks(matrix: Array, metric: Array) -> Array:
    sd = np.sqrt(metric.diagonal())
    kept = matrix.diagonal() > 1e-8 * sd**2
    values, vectors = np.linalg.eigh(matrix * np.outer(kept / sd, kept / sd))
    if values[0] > 1e-8:
        return matrix
    return (vectors * values * (values > 1e-8)) @ vectors.T * np.outer(sd * kept, sd * kept)


def _merit(peak: HeldPeak) -> float:
    """Of two that are level, one that has met the optimality conditions is the better."""
    return peak.point.loglik - 1e-4 * bool(peak.failure)


def maximise_held(search: Search, start: Point) -> None:
    """End the search at the maximum with the values that its model holds."""
    holder, search.edges = Holder(search), None
    search.stand_at(start)
    peak = holder.highest(search.design.model.hold, holder.begin(start))
    search.point = peak.point
    if peak.failure:
        raise Stop("stalled", peak.failure)
