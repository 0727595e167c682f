"""Variance functions: estimated on an orthonormal basis, reported in the user's units."""

from collections.abc import Callable
from math import comb

import numpy as np
from scipy.linalg import block_diag, null_space

from remlbench.model.errors import InputError
from remlbench.model.jet import Array, Jet, join
from remlbench.model.spec import Variance, implied_degree
from remlbench.model.structures.parameters import VectorBlock

Basis = tuple[Callable[[Array], Array], Array]
"""Well-scaled functions of x, and the matrix that turns their weights into the user's."""


def _degree(spec: Variance, default: int) -> int:
    degree = implied_degree(spec)
    return default if degree is None else degree


def _polynomial(spec: Variance, x: Array, default: int = 1) -> Basis:
    """c₀ + c₁x + c₂x² + ..."""
    centre, half = (x[-1] + x[0]) / 2, (x[-1] - x[0]) / 2 or 1.0
    powers = range(_degree(spec, default) + 1)
    expand = [[comb(j, i) * (-centre) ** max(j - i, 0) / half**j for j in powers] for i in powers]
    return lambda at: ((at - centre) / half)[:, None] ** np.array(powers), np.array(expand)


def _spline(spec: Variance, x: Array) -> Basis:
    """a polynomial, plus c(x − b)^degree above each of the breaks b"""
    powers, expand = _polynomial(spec, x, default=3)
    degree, width = len(expand) - 1, x[-1] - x[0]
    if not spec.breaks:
        raise InputError("a spline variance function needs 'breaks'")
    knots = np.array(spec.breaks)

    def functions(at: Array) -> Array:
        beyond = (at[:, None] - knots) / width
        return np.hstack([powers(at), beyond**degree * (beyond >= 0)])

    return functions, block_diag(expand, np.eye(len(knots)) / width**degree)


def _step(spec: Variance, x: Array) -> Basis:
    """one value for each class; a break begins a new class"""
    breaks = x[1:] if spec.breaks is None else np.array(spec.breaks)
    identity = np.eye(len(breaks) + 1)
    return lambda at: identity[np.searchsorted(breaks, at, side="right")], identity


def _trigonometric(spec: Variance, x: Array) -> Basis:
    """c₀ + c₁cos(2πx/period) + c₂sin(2πx/period) + ..., with `degree` harmonics"""
    period = spec.period or (x[-1] - x[0] + np.median(np.diff(x)) if len(x) > 1 else 1.0)
    frequencies = 2 * np.pi / period * np.arange(1, _degree(spec, 1) + 1)

    def functions(at: Array) -> Array:
        angle = at[:, None] * frequencies
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=-1).reshape(len(at), -1)
        return np.hstack([np.ones((len(at), 1)), waves])

    return functions, np.eye(2 * len(frequencies) + 1)


def _log_polynomial(spec: Variance, x: Array) -> Basis:
    """exp(c₀ + c₁x + c₂x² + ...)"""
    return _polynomial(spec, x)


FORMS: dict[str, Callable[[Variance, Array], Basis]] = {
    "polynomial": _polynomial,
    "log-polynomial": _log_polynomial,
    "step": _step,
    "spline": _spline,
    "trigonometric": _trigonometric,
}
MOST_COEFFICIENTS = 300


class Shape(VectorBlock):
    """The variance of one trait is b·v(x): b from the term's matrix, and v from this block.

    v, its root or its logarithm is Σ wⱼ Pⱼ(x), where P₀ = 1 and the Pⱼ are orthonormal over the
    recorded x. As in Meyer (2001, eq. 7), w₀ is fixed and b carries the size. Where some of
    the user's coefficients are held, `hold` frees w₀ and the caller holds b at 1.
    """

    def __init__(
        self, name: str, spec: Variance, x: Array, margin: float, levels: list[str] | None = None
    ) -> None:
        """`levels` are the words for which x = 0, 1, ... stand, if its column holds text."""
        if levels and len(x) > MOST_COEFFICIENTS:
            raise InputError(f"it has {len(x):,} variances, and the limit is {MOST_COEFFICIENTS}")
        if spec.by_level and len(x) > MOST_COEFFICIENTS:
            raise InputError(f"a step function over {len(x)} distinct values needs 'breaks'")
        if max(spec.degree or 0, len(spec.breaks or [])) > MOST_COEFFICIENTS:
            raise InputError(f"a variance function has at most {MOST_COEFFICIENTS} coefficients")
        self._functions, expand = FORMS[spec.form](spec, x)
        self.size, self.x, self._levels = len(expand), x, levels
        self.names = [self.text_of(at) for at in x] if levels else [*map(str, range(self.size))]
        """Of the coefficients, as labels and `hold` spell them."""
        self.logarithmic = spec.form == "log-polynomial"
        self.power = 2.0 if spec.of == "sd" else 1.0
        q, r = np.linalg.qr(self._functions(x) / np.sqrt(len(x)))
        if len(x) < self.size or np.abs(r.diagonal()).min() < 1e-10:
            raise InputError(
                f"the {len(x)} distinct values of its column cannot determine the {self.size} "
                "coefficients of this variance function; lower 'degree' or move the 'breaks'"
            )
        constant = q.sum(axis=0) / np.sqrt(len(x))
        self._rotation = np.linalg.solve(r, np.column_stack([constant, null_space(constant[None])]))
        self._expand = expand
        self._name, self._margin = name, margin ** (1 / self.power)
        self.normalised = True
        self._span(np.eye(self.size)[0] * (not self.logarithmic), np.eye(self.size)[:, 1:])

    def _span(self, offset: Array, directions: Array) -> None:
        """Let the weights be offset + directions @ z."""
        self._offset, self._directions, self.count = offset, directions, directions.shape[1]
        x = self.x if self.count else self.x[:0]
        if len(x):  # a step function needs one limit for each class
            x = x[np.append(True, np.diff(self._functions(x), axis=0).any(axis=1))]
        basis = self.basis(x) if len(x) else np.zeros((0, self.size))
        # A log-polynomial reaches zero only as its coefficients run away; e⁻²⁰ stands for that.
        least = offset[0] - 20 / self.power if self.logarithmic else self._margin * self.unit
        self.rows, self.limits = basis @ directions, least - basis @ offset
        self.edges = [f"{self._name} is zero at {self.text_of(value)}" for value in x]

    unit = 1.0

    def text_of(self, x: float) -> str:
        return self._levels[int(x)] if self._levels else f"{x:g}"

    def hold(self, weights: Array, held: Array) -> None:
        """Keep the user's coefficients where `held` is true at what `weights` make them."""
        rows = (self._expand @ self._rotation)[held]
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self.normalised = False
        self.unit = 1.0 if self.logarithmic else abs(weights[0]) or 1.0
        self._span(weights, self.unit * (null_space(rows) if len(rows) else np.eye(self.size)))

    def basis(self, x: Array) -> Array:
        return self._functions(x) @ self._rotation

    def step_of(self, x: Array) -> Array:
        """The class of a step function in which each x lies."""
        return self._functions(x).argmax(axis=1)

    def sd(self, z: Jet, basis: Array) -> Jet:
        """√v at the points whose `basis` this is."""
        level = (z @ self._directions.T + self._offset) @ basis.T
        if self.logarithmic:
            return (level * (self.power / 2)).exp()
        level = level * (level.value > 0)  # between the recorded x it may dip below zero
        return level if self.power == 2 else level**0.5

    def weights(self, coefficients: Array, size: float = 1.0) -> Array:
        """The weights w of `size` times the function with these coefficients."""
        if len(coefficients) != self.size:
            raise InputError(
                f"this variance function has {self.size} coefficients, not {len(coefficients)}"
            )
        weights = np.linalg.solve(self._rotation, np.linalg.solve(self._expand, coefficients))
        if self.logarithmic:
            return weights + np.eye(self.size)[0] * np.log(max(size, 1e-300)) / self.power
        level = self.basis(self.x) @ weights
        if level.min() < -1e-7 * np.abs(level).max():
            raise InputError(
                f"the variance function is negative at {self.text_of(self.x[level.argmin()])}, "
                "so the covariance is not positive semi-definite"
            )
        return weights * size ** (1 / self.power)

    def fitted(self, x: Array, variances: Array) -> Array | None:
        """The weights that best give these variances, if they determine a positive function."""
        with np.errstate(all="ignore"):
            level = (
                np.log(variances) / self.power
                if self.logarithmic
                else variances ** (1 / self.power)
            )
        if not np.isfinite(level).all():
            return None
        # Errors in a variance are in proportion to it.
        scale = 1 + 0 * level if self.logarithmic else level + 1e-3 * level.max() + 1e-300
        weights, _, rank, _ = np.linalg.lstsq(
            self.basis(x) / scale[:, None], level / scale, rcond=None
        )
        level = self.basis(self.x) @ weights
        valid = self.logarithmic or level.min() >= -1e-7 * np.abs(level).max()
        return weights if rank == self.size and valid else None

    def split(self, weights: Array) -> tuple[float, Array]:
        """The size b and the coordinates z that give these weights."""
        if not self.normalised:
            return 1.0, self._directions.T @ (weights - self._offset) / self.unit**2
        if self.logarithmic:
            return float(np.exp(weights[0] * self.power)), weights[1:]
        if weights[0] <= 0:
            return 0.0, np.zeros(self.count)
        return float(weights[0] ** self.power), weights[1:] / weights[0]

    def report(self, z: Jet, size: Jet) -> Jet:
        """The user's coefficients of b·v."""
        weights = z @ self._directions.T + self._offset
        if self.logarithmic:
            weights = join([weights[0] + size.log() / self.power, weights[1:]])
        else:
            weights = weights * size ** (1 / self.power)
        return weights @ self._rotation.T @ self._expand.T
