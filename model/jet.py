"""Arrays that carry their first and second derivatives through arithmetic.

A correlation or variance function is written once, as an expression in jets, and its exact
derivatives follow by the chain rule.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
ALL = slice(None)


class Jet:
    """`value` of any shape S, `first` of shape (p, *S) and `second` of shape (p, p, *S).

    Derivatives that were not asked for are None.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # makes `array * jet` come here and not loop over the array

    def __init__(self, value: Any, first: Array | None = None, second: Array | None = None):
        self.value = np.asarray(value)
        self.first = first
        self.second = second

    @classmethod
    def variables(cls, values: Array, order: int) -> "Jet":
        """A vector of independent variables, differentiated `order` times."""
        p = len(values)
        return cls(
            values, np.eye(p) if order > 0 else None, np.zeros((p, p, p)) if order > 1 else None
        )

    def linear(self, f: Callable[[Array, int], Array]) -> "Jet":
        """Apply a linear map; `f` is also told how many leading axes index derivatives."""
        return Jet(
            f(self.value, 0),
            None if self.first is None else f(self.first, 1),
            None if self.second is None else f(self.second, 2),
        )

    def constant(self, value: Any) -> "Jet":
        """A jet in the same variables that does not depend on them."""
        value = np.asarray(value, dtype=float)
        return self.linear(
            lambda a, lead: np.zeros(a.shape[:lead] + value.shape) if lead else value
        )

    def chain(self, f: Array, slopes: Callable[[], tuple[Any, Any]]) -> "Jet":
        """An elementwise function, from its values and its first and second derivatives."""
        if self.first is None:
            return Jet(f)
        f1, f2 = slopes()
        if self.second is None:
            return Jet(f, f1 * self.first)
        return Jet(f, f1 * self.first, f1 * self.second + f2 * self.first[:, None] * self.first)

    def _spread(self, shape: tuple[int, ...]) -> "Jet":
        if self.value.shape == shape:
            return self
        padded = (1,) * (len(shape) - self.value.ndim) + self.value.shape

        def spread(a: Array, lead: int) -> Array:
            whole = np.empty(a.shape[:lead] + shape)  # which is quicker than `broadcast_to`
            whole[...] = a.reshape(a.shape[:lead] + padded)
            return whole

        return self.linear(spread)

    def _aligned(self, other: Any) -> tuple["Jet", Any]:
        if self.first is None or isinstance(other, int | float):
            return self, other
        shape = other.value.shape if isinstance(other, Jet) else np.shape(other)
        if shape == self.value.shape:
            return self, other
        if shape and self.value.ndim:
            shape = np.broadcast_shapes(shape, self.value.shape)
        shape = shape or self.value.shape
        return self._spread(shape), other._spread(shape) if isinstance(other, Jet) else other

    def _product(self, other: "Jet", times: Callable[[Any, Any], Array]) -> "Jet":
        value = times(self.value, other.value)
        if self.first is None or other.first is None:
            return Jet(value)
        first = times(self.first, other.value) + times(self.value, other.first)
        if self.second is None:
            return Jet(value, first)
        cross = times(self.first[:, None], other.first)
        second = times(self.second, other.value) + times(self.value, other.second)
        return Jet(value, first, second + cross + cross.swapaxes(0, 1))

    def __getitem__(self, index: Any) -> "Jet":
        if self.first is None:
            return Jet(self.value[index])
        index = (ALL, *index) if isinstance(index, tuple) else (ALL, index)
        second = None if self.second is None else self.second[(ALL, *index)]
        return Jet(self.value[index[1:]], self.first[index], second)

    def __add__(self, other: Any) -> "Jet":
        if self.first is None:
            return Jet(self.value + (other.value if isinstance(other, Jet) else other))
        a, b = self._aligned(other)
        if not isinstance(b, Jet):
            return Jet(a.value + b, a.first, a.second)
        parts = (b.value, b.first, b.second)
        return a.linear(lambda x, lead: x + parts[lead])

    def __mul__(self, other: Any) -> "Jet":
        if self.first is None:
            return Jet(self.value * (other.value if isinstance(other, Jet) else other))
        a, b = self._aligned(other)
        return a._product(b, np.multiply) if isinstance(b, Jet) else a.linear(lambda x, _: x * b)

    def __matmul__(self, other: Any) -> "Jet":
        """The matrix product; both sides are matrices, unless `other` is a constant."""
        if isinstance(other, Jet):
            return self._product(other, np.matmul)
        return self.linear(lambda a, _: a @ other)

    def __pow__(self, power: Any) -> "Jet":
        base = self._aligned(power)[0]
        x = base.value

        def term(factor: Any, exponent: Any) -> Array:
            # A vanishing factor must silence 0 to a negative power.
            return factor * x ** np.where(factor == 0, 0.0, exponent)

        return base.chain(
            x**power, lambda: (term(power, power - 1), term(power * (power - 1), power - 2))
        )

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __truediv__(self, other: Any) -> "Jet":
        return self * other**-1.0

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def T(self) -> "Jet":
        return self.linear(lambda a, _: a.swapaxes(-1, -2))

    def exp(self) -> "Jet":
        f = np.exp(self.value)
        return self.chain(f, lambda: (f, f))

    def log(self) -> "Jet":
        x = self.value
        return self.chain(np.log(x), lambda: (1 / x, -1 / x**2))

    def tanh(self) -> "Jet":
        f = np.tanh(self.value)
        return self.chain(f, lambda: (1 - f * f, -2 * f * (1 - f * f)))

    def arctanh(self) -> "Jet":
        x = self.value
        return self.chain(np.arctanh(x), lambda: (1 / (1 - x * x), 2 * x / (1 - x * x) ** 2))

    def sinc(self) -> "Jet":
        """sin(x) / x."""
        return self._removable(
            [1, 0, -1 / 6, 0, 1 / 120, 0, -1 / 5040, 0, 1 / 362880],
            lambda x: (np.sin(x), np.cos(x), -np.sin(x)),
        )

    def exprel(self) -> "Jet":
        """(exp(x) − 1) / x."""
        series = 1 / np.cumprod(np.arange(1.0, 10.0))
        return self._removable(list(series), lambda x: (np.expm1(x), np.exp(x), np.exp(x)))

    def _removable(self, series: list[float], top: Callable[[Array], tuple[Array, ...]]) -> "Jet":
        """top(x) / x, by its power series near zero, where the quotient loses its digits."""
        small = np.abs(self.value) < 0.05
        x = np.where(small, 1.0, self.value)
        g, g1, g2 = top(x)
        f = g / x

        def near(derivative: int, far: Array) -> Array:
            coefficients = np.array(series)
            for _ in range(derivative):
                coefficients = coefficients[1:] * np.arange(1, len(coefficients))
            return np.where(small, np.polyval(coefficients[::-1], self.value), far)

        f1 = (g1 - f) / x
        return self.chain(near(0, f), lambda: (near(1, f1), near(2, (g2 - 2 * f1) / x)))

    def inverse(self) -> "Jet":
        """The matrix inverse."""
        w = np.linalg.inv(self.value)
        if self.first is None:
            return Jet(w)
        first = -w @ self.first @ w
        if self.second is None:
            return Jet(w, first)
        cross = -first[:, None] @ self.first @ w
        return Jet(w, first, cross + cross.swapaxes(0, 1) - w @ self.second @ w)


def join(jets: Sequence[Jet], axis: int = -1) -> Jet:
    """Concatenate along an axis counted from the end; scalars count as vectors of one."""
    jets = [jet if jet.value.ndim else jet[None] for jet in jets]
    if len(jets) == 1:
        return jets[0]
    parts = [(jet.value, jet.first, jet.second) for jet in jets]
    return jets[0].linear(lambda _, n: np.concatenate([part[n] for part in parts], axis=axis))


def diagonal_blocks(blocks: Sequence[Array]) -> Array:
    """Like SciPy's `block_diag`, at a tenth of the overhead."""
    whole = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return whole
