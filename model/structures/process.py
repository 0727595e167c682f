"""A term's correlation function as a block of parameters: tau, held values and bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array, Jet, join
from remlbench.model.spec import Term
from remlbench.model.structures import antedependence, correlations
from remlbench.model.structures.correlations import NEARLY_ONE, Axis, Correlation
from remlbench.model.structures.parameters import VectorBlock

CORRELATIONS: dict[str, type[Correlation]] = {
    "cs": correlations.CompoundSymmetry,
    "ar1": correlations.Autoregressive,
    "exp": correlations.Exponential,
    "gau": correlations.Gaussian,
    "cauchy": correlations.Cauchy,
    "sech": correlations.Sech,
    "uniform": correlations.Uniform,
    "triangular": correlations.Triangular,
    "dex": correlations.DampedExponential,
    "ar2": antedependence.SecondOrder,
    "ad": antedependence.Antedependence,
    "sad": antedependence.Structured,
}
KEYS = ("theta", "rho", "kappa", "tau")


def choose(name: str, axis: Axis) -> Correlation:
    if name not in CORRELATIONS:
        raise InputError(f"unknown correlation '{name}'. {suggest(name, CORRELATIONS)}")
    if len(axis.times) < 2:
        raise InputError("a correlation function needs at least two distinct times")
    if name == "ar1" and correlations.SignedAutoregressive.applies(axis.times):
        return correlations.SignedAutoregressive(axis)
    if name == "sad" and axis.order > 1:
        return antedependence.HigherStructured(axis)
    return CORRELATIONS[name](axis)


class Process(VectorBlock):
    """τ + (1 − τ) c(s, t), or c alone where the term gives no `tau`.

    The coordinate for τ is −log(1 − τ), in which its ridge with a slow decay is straight.
    """

    def __init__(self, name: str, spec: Term, axis: Axis) -> None:
        self.function = choose(str(spec.correlation), axis)
        self.own = len(self.function.keys)
        self.has_tau = spec.tau is not None
        self.keys = self.function.keys + ["tau"] * self.has_tau
        for key in KEYS:
            allowed = self.function.takes_tau if key == "tau" else key in self.keys
            if not allowed and (getattr(spec, key) is not None or key in spec.hold):
                raise InputError(f"the correlation '{spec.correlation}' has no '{key}'")
            if key in spec.hold and getattr(spec, key) is None:
                raise InputError(f"'{key}' is held, so it needs a value")
        self.labels = [
            key if self.keys.count(key) == 1 else f"{key}[{self.keys[: i + 1].count(key)}]"
            for i, key in enumerate(self.keys)
        ]
        self.free = np.flatnonzero([key not in spec.hold for key in self.keys])
        self.count = len(self.free)
        self.lower, self.upper = np.transpose(
            self.function.box() + [(0, 2 * NEARLY_ONE)] * self.has_tau
        )
        starts = np.array([start + [0.25] * self.has_tau for start in self.function.starts()])
        self.starts = list(starts[:, self.free])
        ends = axis.times[:2, None]
        with np.errstate(all="ignore"):
            neighbours = [self.function(Jet(z[: self.own]), *ends).value[0] for z in starts]
        self.slowest = self.starts[np.nanargmax(neighbours)]
        self.fastest = self.starts[np.nanargmin(np.abs(neighbours))]
        self.given = {key: getattr(spec, key) for key in KEYS if getattr(spec, key) is not None}
        self._fixed = starts[0]
        self._fixed_natural = self._natural(Jet(self._fixed)).value
        self._fixed_natural = self._merged(self.given, self._fixed_natural)
        self._fixed = self._coordinates(self._fixed_natural)
        identity = np.eye(self.count)
        self.rows = np.vstack([identity, -identity])
        self.limits = np.concatenate([self.lower[self.free], -self.upper[self.free]])
        self.edges = [f"{name}.{self.labels[i]} is at its limit" for i in self.free] * 2
        if (curved := self.curved_limits(self.starts[0])) is not None:
            self.edges += [f"{name} has a singular correlation matrix"] * len(curved[0])

    def curved_limits(self, z: Array) -> tuple[Array, Array] | None:
        if not self.function.discrete or not self.count:
            return None
        margins = self.function.margins(self._whole(Jet.variables(z, 1), self._fixed)[: self.own])
        return None if margins is None else (margins.value - 1e-9, np.transpose(margins.first))  # type: ignore[arg-type]

    def slack(self, z: Array) -> Array:
        linear = super().slack(z)
        curved = self.curved_limits(z) if linear.min(initial=0.0) > -1e-6 else None
        return linear if curved is None else np.append(linear, curved[0])

    def _natural(self, z: Jet) -> Jet:
        if not self.has_tau:
            return join([self.function.natural(z)])
        return join([self.function.natural(z[: self.own]), 1 - (-z[self.own :]).exp()])

    def _working(self, natural: Jet) -> Jet:
        if not self.has_tau:
            return join([self.function.working(natural)])
        return join([self.function.working(natural[: self.own]), -(1 - natural[self.own :]).log()])

    def _whole(self, free: Jet, fixed: Array) -> Jet:
        if self.count == len(self.keys):
            return free
        index = np.arange(len(fixed))
        index[self.free] = len(fixed) + np.arange(self.count)
        return join([free.constant(fixed), free])[index]

    def _merged(self, given: Mapping[str, Any], natural: Array) -> Array:
        natural = natural.copy()
        for key, value in given.items():
            where = np.flatnonzero([k == key for k in self.keys])
            values = np.atleast_1d(np.asarray(value, dtype=float))
            if len(values) != len(where):
                raise InputError(f"'{key}' needs {len(where)} value(s), not {len(values)}")
            low, high = (0.0, 1.0) if key == "tau" else self.function.domain(key)
            if values.min() < low or values.max() > high:
                raise InputError(f"'{key}' must lie between {low:g} and {high:g}, not at {value}")
            natural[where] = values
        return natural

    def _coordinates(self, natural: Array) -> Array:
        with np.errstate(all="ignore"):
            z = self._working(Jet(natural)).value
        # A rate of 0 or infinity is a limit of the function, and its bound stands for it.
        z = np.where(np.isinf(z), np.clip(z, self.lower, self.upper), z)
        times = self.function.axis.times
        if np.isnan(z).any() or np.isnan(
            self.function(Jet(z[: self.own]), times[:1], times[-1:]).value
        ):
            raise InputError("no process has these correlations: they are not positive definite")
        return z

    def values(self, given: Mapping[str, Any], fallback: Array | None) -> Array:
        """The free coordinates for the given values; the others as in `fallback`."""
        given = {key: given[key] for key in dict.fromkeys(self.keys) if key in given}
        missing = [self.keys[i] for i in self.free if self.keys[i] not in given]
        if fallback is None and missing:
            raise InputError(f"a value for '{missing[0]}' is missing")
        if fallback is not None and len(missing) == self.count:
            return fallback
        base = self._fixed_natural if fallback is None else self.report(Jet(fallback)).value
        held = {key: self.given[key] for key in self.given if key not in self.free_keys}
        return self._coordinates(self._merged(given | held, base))[self.free]

    @property
    def free_keys(self) -> set[str]:
        return {self.keys[i] for i in self.free}

    def report(self, z: Jet) -> Jet:
        """Every parameter, held ones too, in the user's units and in the order of `labels`."""
        return self._whole(self.natural(z), self._fixed_natural)

    def natural(self, z: Jet) -> Jet:
        return self._natural(self._whole(z, self._fixed))[self.free]

    def working(self, natural: Jet) -> Jet:
        return self._working(self._whole(natural, self._fixed_natural))[self.free]

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        z = self._whole(z, self._fixed)
        if not self.has_tau:
            return self.function(z, s, t)
        return 1 - (-z[self.own]).exp() * (1 - self.function(z[: self.own], s, t))
