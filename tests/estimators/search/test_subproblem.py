"""The best point of a quadratic model, against optimisers, differences and closed forms."""

import numpy as np
import pytest
from fitting import HERD, simulated
from populations import animal_model
from scipy.optimize import minimize, nnls

from remlbench.estimators.search.optimality import quadratic
from remlbench.estimators.search.optimality.quartic import Quartic
from remlbench.estimators.search.optimality.space import Space
from remlbench.estimators.search.optimality.subproblem import RADIUS, Subproblem


@pytest.mark.parametrize("seed", range(10))
def test_the_quadratic_programme_agrees_with_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    root, g, rows = (
        rng.standard_normal((7, 5)),
        3 * rng.standard_normal(5),
        rng.standard_normal((9, 5)),
    )
    H, slack = root.T @ root, rng.uniform(0, 1, 9) * (rng.random(9) < 0.7)
    wanted = minimize(
        lambda d: g @ d + d @ H @ d / 2,
        np.zeros(5),
        constraints={"type": "ineq", "fun": lambda d: rows @ d + slack},
        tol=1e-13,
    )
    np.testing.assert_allclose(quadratic.minimise(H, g, rows, slack), wanted.x, atol=1e-5)


def test_it_meets_the_optimality_conditions_with_flat_directions_and_repeated_limits():
    for seed in range(300):
        rng = np.random.default_rng(seed)
        n = rng.integers(1, 25)
        turn, units = np.linalg.qr(rng.standard_normal((n, n)))[0], 10 ** rng.uniform(-3, 3, n)
        H, g = turn * 10 ** rng.uniform(-13, 0, n) @ turn.T, rng.standard_normal(n)
        some = rng.standard_normal((n, n))
        rows = np.vstack([np.eye(n), -np.eye(n), some, some[:2], some[:1] + some[-1:]])
        slack = np.append(np.ones(2 * n), rng.random(len(rows) - 2 * n) < 0.5)
        d = units * quadratic.minimise(H * units * units[:, None], g * units, rows * units, slack)
        left = rows @ d + slack
        assert left.min() > -1e-7
        assert nnls((rows * (left < 1e-7)[:, None]).T, g + H @ d)[1] < 1e-7


def test_a_programme_without_a_minimum_has_no_answer():
    for H in ([[1.0, 2.0], [2.0, 1.0]], [[1.0, np.nan], [np.nan, 1.0]]):
        d = quadratic.minimise(np.array(H), np.ones(2), np.zeros((0, 2)), np.zeros(0))
        assert np.isnan(d).all()


@pytest.fixture(scope="module")
def space():
    """A genetic matrix of rank 2, single variances, and a full residual, for four traits."""
    random = {
        "genetic": {"pedigree": True, "rank": 2},
        "dam": {"by": "dam", "structure": "diagonal"},
    }
    design = {"pedigree": HERD, "traits": list("abcd")}
    problem, _ = simulated(design, animal_model(0.3, 0.7), random=random)
    return Space(problem.design, problem.moments.metrics, 0.0)


def inside(space, rng):
    x = rng.uniform(0.5, 1, space.size)
    for cone in space.cones:
        root = rng.standard_normal((cone.size, cone.rank))
        x[cone.where] = cone.flat @ (root @ root.T).ravel()
    return x


def test_the_quartic_has_the_derivatives_of_the_model_in_the_factors(space):
    rng = np.random.default_rng(1)
    x, slope, root = inside(space, rng), rng.standard_normal(space.size), rng.random((40, 24))
    H = root.T @ root

    def moved(step):
        y, used = x.copy(), 0
        for cone in space.cones:
            values, U = cone.spectrum(x)
            Q = np.eye(cone.size, cone.rank) * np.sqrt(values[: cone.rank])
            Q.T[np.triu_indices(cone.rank, m=cone.size)] += step[used : used + cone.freedom]
            y[cone.where], used = cone.flat @ (U @ Q @ Q.T @ U.T).ravel(), used + cone.freedom
        y[space.linear] += step[used:]
        return y - x

    def value(step):
        return slope @ moved(step) + moved(step) @ H @ moved(step) / 2

    model = Quartic(space, x, slope, H)
    assert model.jacobian.shape == (24, 21)
    for step in 1e-4 * rng.standard_normal((5, 21)):
        np.testing.assert_allclose(model.jacobian @ step, (moved(step) - moved(-step)) / 2, 1e-6)
        assert step @ model.hessian @ step == pytest.approx(value(step) + value(-step), rel=1e-5)
    down = -slope @ model.jacobian
    fall, move = model.along(down, np.zeros((0, 24)), np.zeros(0))
    t = move[space.linear[0]] / down[model.curved]
    np.testing.assert_allclose(move, moved(t * down), atol=1e-12)
    assert fall == pytest.approx(value(t * down))
    assert fall < min(value(t * down * 1.3), value(t * down / 1.3))


@pytest.mark.parametrize("seed", range(5))
def test_with_a_round_model_the_best_point_is_the_nearest_one(space, seed):
    rng = np.random.default_rng(seed)
    origin, g = inside(space, rng), 3 * rng.standard_normal(space.size)
    nearest = origin + g
    nearest[space.linear] = np.maximum(nearest[space.linear], 0)
    for cone in space.cones:
        values, vectors = np.linalg.eigh(cone.matrix(nearest))
        kept = np.maximum(values, 0) * (np.arange(cone.size) >= cone.size - cone.rank)
        nearest[cone.where] = cone.flat @ (vectors * kept @ vectors.T).ravel()
    found = Subproblem(space, origin, g, np.eye(space.size), RADIUS).solve()
    np.testing.assert_allclose(found, nearest, atol=1e-3)
