"""Correlation functions of the lag between two times.

Each works in coordinates z in which a change of the unit of time is a shift, so that a fit does
not depend on that unit; `natural` and `working` convert to and from the user's parameters.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from remlbench.model.jet import Array, Jet, join

NEARLY_ONE = 9.0
"""The inverse hyperbolic tangent of the largest correlation, 1 − 3e-8."""


@dataclass(frozen=True)
class Axis:
    """What a correlation function may know of the data and of its term."""

    times: Array
    """The distinct times, ascending."""
    together: int
    """The most times that one realisation of the process is seen at."""
    order: int = 1
    held: Collection[str] = ()

    @cached_property
    def shortest(self) -> float:
        return float(np.diff(self.times).min())

    @cached_property
    def longest(self) -> float:
        return float(self.times[-1] - self.times[0])


class Correlation:
    """A correlation c(s, t). Subclasses give `keys`, `box`, `starts` and `__call__`."""

    keys: list[str]
    """The file key of each coordinate; a key that takes a list is repeated."""
    takes_tau: ClassVar[bool] = True
    discrete: ClassVar[bool] = False
    """Defined only at the recorded times."""
    oscillates: ClassVar[bool] = False
    """As its one rate grows, so that its `starts` are a ladder to scan."""
    has_lobes: ClassVar[bool] = False
    """Whether it can rise again with the lag."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        raise NotImplementedError

    def box(self) -> list[tuple[float, float]]:
        """The lower and upper bound of each coordinate."""
        raise NotImplementedError

    def starts(self) -> list[list[float]]:
        """Points that span the plausible range; the first is the default start."""
        raise NotImplementedError

    def margins(self, z: Jet) -> Jet | None:
        """What must stay positive, where the box alone does not make the function valid."""
        return None

    def domain(self, key: str) -> tuple[float, float]:
        """The values that a user may give."""
        return {"theta": (0.0, np.inf), "rho": (-1.0, 1.0)}[key]

    def natural(self, z: Jet) -> Jet:
        return z

    def working(self, natural: Jet) -> Jet:
        return natural


def decay_ladder(axis: Axis, power: float = 1.0, step: float = 1.4) -> list[float]:
    """Log rates, per longest lag, from slow to a decay within the shortest lag."""
    fastest = power * np.log(min(axis.longest / axis.shortest, 100.0)) + 0.5
    return [0.0, *(z for z in np.arange(-2 * step, fastest + step / 2, step) if abs(z) > 1e-9)]


class Decay(Correlation):
    """c = shape(θ lᵖ), with z = log(θ Lᵖ) for the longest lag L."""

    power: ClassVar[float] = 1.0
    near: ClassVar[float] = 1e-8
    """Below this argument the correlation is 1, to 8 digits; above `far` it is 0."""
    far: ClassVar[float] = 18.0

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["theta"]

    def shape(self, x: Jet) -> Jet:
        raise NotImplementedError

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        return self.shape(z[0].exp() * (np.abs(s - t) / self.axis.longest) ** self.power)

    def box(self) -> list[tuple[float, float]]:
        spread = (self.axis.longest / self.axis.shortest) ** self.power
        return [(np.log(self.near), np.log(self.far * spread))]

    def starts(self) -> list[list[float]]:
        return [[z] for z in decay_ladder(self.axis, self.power, 0.35 if self.oscillates else 1.4)]

    def natural(self, z: Jet) -> Jet:
        return z.exp() / self.axis.longest**self.power

    def working(self, natural: Jet) -> Jet:
        return (natural * self.axis.longest**self.power).log()


class Exponential(Decay):
    """exp(−θl)"""

    def shape(self, x: Jet) -> Jet:
        return (-x).exp()


class Gaussian(Exponential):
    """exp(−θl²)"""

    power = 2.0


class Cauchy(Decay):
    """1/(1 + θl²)"""

    power, far = 2.0, 1e8

    def shape(self, x: Jet) -> Jet:
        return (1 + x) ** -1.0


class Sech(Decay):
    """1/cosh(πθl/2)"""

    near, far = 1e-4, 12.0

    def shape(self, x: Jet) -> Jet:
        fall = (x * (-np.pi / 2)).exp()
        return 2 * fall / (1 + fall * fall)


class Uniform(Decay):
    """sin(θl)/(θl)"""

    near, far, oscillates, has_lobes = 1e-4, 1e4, True, True

    def shape(self, x: Jet) -> Jet:
        return x.sinc()


class Triangular(Uniform):
    """2(1 − cos θl)/(θl)²"""

    def shape(self, x: Jet) -> Jet:
        half = (x / 2.0).sinc()
        return half * half


class Autoregressive(Exponential):
    """ρ^l"""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["rho"]

    def domain(self, key: str) -> tuple[float, float]:
        return 0.0, 1.0

    def natural(self, z: Jet) -> Jet:
        return (-super().natural(z)).exp()

    def working(self, natural: Jet) -> Jet:
        return super().working(-natural.log())


class Signed(Correlation):
    """Parameters that are correlations, worked with on Fisher's z scale."""

    def box(self) -> list[tuple[float, float]]:
        return [(-NEARLY_ONE, NEARLY_ONE)] * len(self.keys)

    def natural(self, z: Jet) -> Jet:
        return z.tanh()

    def working(self, natural: Jet) -> Jet:
        return natural.arctanh()


class SignedAutoregressive(Signed):
    """ρ^l for whole-number lags, some of them odd, where a negative ρ has a meaning."""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["rho"]

    @staticmethod
    def applies(times: Array) -> bool:
        lags = np.diff(times)
        whole = np.round(lags)
        return bool(np.abs(lags - whole).max() < 1e-9 and (whole % 2).any())

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        lag = np.abs(s - t)
        lag = np.where(np.abs(lag - np.round(lag)) < 1e-8, np.round(lag), lag)
        if z.value[0] >= 0:
            return z[0].tanh() ** lag
        # The same at whole lags, and still a correlation at reported times between them.
        return (-z[0].tanh()) ** lag * np.cos(np.pi * lag)

    def starts(self) -> list[list[float]]:
        rates = np.exp(decay_ladder(self.axis)) / self.axis.longest
        return [[z] for z in np.arctanh([*np.exp(-rates), -(0.5 ** (1 / self.axis.shortest))])]


class CompoundSymmetry(Signed):
    """ρ"""

    takes_tau = False

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["rho"]

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        return z[0].tanh() * (s != t) + (s == t)

    def domain(self, key: str) -> tuple[float, float]:
        return -1 / max(self.axis.together - 1, 1), 1.0

    def box(self) -> list[tuple[float, float]]:
        return [(np.arctanh(self.domain("rho")[0] * np.tanh(NEARLY_ONE)), NEARLY_ONE)]

    def starts(self) -> list[list[float]]:
        return [[0.6], [0.05], [0.3], [1.0], [1.5]]


class DampedExponential(Correlation):
    """exp(−θ l^κ)"""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["theta", "kappa"]
        # A held θ must stay put while κ moves, which it does only in the user's unit.
        self.unit = 1.0 if "theta" in axis.held else axis.longest

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        apart = s != t
        log_lag = np.log(np.where(apart, np.abs(s - t) / self.unit, 1.0))
        return (-(z[0] + z[1] * log_lag).exp() * apart).exp()

    def domain(self, key: str) -> tuple[float, float]:
        return (0.0, 2.0) if key == "kappa" else super().domain(key)

    def box(self) -> list[tuple[float, float]]:
        spread = self.axis.longest / self.axis.shortest
        return [(np.log(1e-8), np.log(18 * spread**2)), (0.0, 2.0)]

    def starts(self) -> list[list[float]]:
        return [[z, 1.0] for z in decay_ladder(self.axis)] + [[-1.0, 0.3], [1.0, 1.7]]

    def natural(self, z: Jet) -> Jet:
        return join([(z[0] - z[1] * np.log(self.unit)).exp(), z[1]])

    def working(self, natural: Jet) -> Jet:
        return join([natural[0].log() + natural[1] * np.log(self.unit), natural[1]])
