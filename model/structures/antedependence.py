"""Correlations in which a record depends on a few of its predecessors alone."""

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.jet import Array, Jet, join
from remlbench.model.structures.correlations import Axis, Correlation, Signed, decay_ladder
from remlbench.model.structures.parameters import is_semidefinite

LONGEST_AR2 = 2000
LONGEST_AD = 60


def positions(times: Array, at: Array) -> Array:
    """The nearest of `times` to each of `at`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, at)


class SecondOrder(Signed):
    """second-order autoregression; rho lists the correlations at one and two steps"""

    discrete = has_lobes = True

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        self.keys = ["rho", "rho"]
        for parts in range(1, 13):
            self.step = axis.shortest / parts
            steps = (axis.times - axis.times[0]) / self.step
            if np.abs(steps - np.round(steps)).max() < 1e-6 and steps[-1] <= LONGEST_AR2:
                return
        raise InputError(
            f"'ar2' needs times on an even grid of at most {LONGEST_AR2} steps; "
            "use 'dex' or 'sad' for irregular times"
        )

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        """The Yule-Walker recursion, from the two partial autocorrelations."""
        steps = np.round(np.abs(s - t) / self.step).astype(int)
        z = z.tanh()
        one, two = z[0] * (1 - z[1]), z[1]
        series = [z.constant(1.0), z[0]]
        for _ in range(steps.max() - 1):
            series.append(one * series[-1] + two * series[-2])
        return join(series)[steps]

    def starts(self) -> list[list[float]]:
        return [[0.7, 0.1], [1.1, 0.1], [1.6, 0.1], [0.2, 0.1], [-0.5, 0.1], [0.7, -0.5]]

    def natural(self, z: Jet) -> Jet:
        z = z.tanh()
        square = z[0] * z[0]
        return join([z[0], square + z[1] * (1 - square)])

    def working(self, natural: Jet) -> Jet:
        square = natural[0] * natural[0]
        return join([natural[0], (natural[1] - square) / (1 - square)]).arctanh()


class Antedependence(Signed):
    """unstructured ante-dependence; rho lists the first `order` subdiagonals in turn"""

    discrete, takes_tau = True, False

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        size = len(axis.times)
        if not axis.order < size <= LONGEST_AD:
            raise InputError(
                f"'ad' of order {axis.order} needs {axis.order + 1} to {LONGEST_AD} distinct "
                f"times, and there are {size}; bin the times or use 'sad'"
            )
        self.band = [(j - k, j) for k in range(1, axis.order + 1) for j in range(k, size)]
        self.keys = ["rho"] * len(self.band)

    def _matrix(self, z: Jet) -> Jet:
        """Correlations from partial correlations, which are free to lie anywhere in a box.

        Each time is a unit vector, made by rotating a fresh innovation towards the
        orthonormal backward prediction errors of the times before it.
        """
        size = len(self.axis.times)
        where = {pair: i for i, pair in enumerate(self.band)}
        z = z.tanh()
        cosines = (1 - z * z) ** 0.5
        rows: list[Jet] = []
        backward: list[Jet] = []
        for j in range(size):
            forward, turned = z.constant(np.eye(size)[j]), []
            for k in range(min(j, self.axis.order), 0, -1):
                sine, cosine = z[where[j - k, j]], cosines[where[j - k, j]]
                turned.append(cosine * backward[k - 1] - sine * forward)
                forward = cosine * forward + sine * backward[k - 1]
            backward = [forward, *reversed(turned)]
            rows.append(forward[None])
        vectors = join(rows, axis=-2)
        return vectors @ vectors.T

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        return self._matrix(z)[positions(self.axis.times, s), positions(self.axis.times, t)]

    def starts(self) -> list[list[float]]:
        return [[z * (j - i == 1) for i, j in self.band] for z in (0.7, 1.1, 1.6, 0.2)]

    def natural(self, z: Jet) -> Jet:
        return self._matrix(z)[tuple(np.transpose(self.band))]

    def working(self, natural: Jet) -> Jet:
        banded = _banded(natural, self.band, len(self.axis.times))
        partials = []
        for i, j in self.band:
            ends, between = np.array([i, j]), np.arange(i + 1, j)
            pair = banded[np.ix_(ends, ends)]
            if len(between):
                link = banded[np.ix_(ends, between)]
                pair = pair - link @ banded[np.ix_(between, between)].inverse() @ link.T
            partials.append(pair[0, 1] * (pair[0, 0] * pair[1, 1]) ** -0.5)
        return join(partials).arctanh()


def _banded(values: Jet, band: list[tuple[int, int]], size: int) -> Jet:
    """The symmetric matrix with a unit diagonal, `values` on the band and zeros elsewhere."""
    index = np.eye(size, dtype=int)
    i, j = np.transpose(band)
    index[i, j] = index[j, i] = np.arange(len(band)) + 2
    return join([values.constant([0.0, 1.0]), values])[index]


class Structured(Correlation):
    """ρ^|f(t) − f(s)|, f the Box-Cox transform with power κ; a ρ and κ for each order"""

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        if axis.times[0] <= 0:
            raise InputError(
                f"'sad' needs times above zero, and the first is {axis.times[0]:g}; "
                "add a constant to the times or use 'exp'"
            )
        self.keys = ["rho"] * axis.order + ["kappa"] * axis.order
        # A held ρ must stay put while κ moves, which it does only in the user's unit.
        self.unit = 1.0 if "rho" in axis.held else float(np.sqrt(axis.times[0] * axis.times[-1]))
        self.log_range = float(np.log(axis.times[-1] / axis.times[0]))

    def _serial(self, z: Jet, k: int, s: Array, t: Array) -> Jet:
        """ρₖ^|f(t) − f(s)|, with zₖ = log(−log ρₖ) + κₖ log(unit)."""
        kappa = z[self.axis.order + k]
        low, gap = np.log(np.minimum(s, t) / self.unit), np.abs(np.log(s / t))
        return (-(z[k] + kappa * low).exp() * (kappa * gap).exprel() * gap).exp()

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        return self._serial(z, 0, s, t)

    def domain(self, key: str) -> tuple[float, float]:
        return (0.0, 1.0) if key == "rho" else (-np.inf, np.inf)

    def box(self) -> list[tuple[float, float]]:
        rate = (np.log(1e-10 / self.log_range), np.log(1e4 * self.unit / self.axis.shortest))
        power = (-25 / self.log_range, 25 / self.log_range)
        return [rate] * self.axis.order + [power] * self.axis.order

    def starts(self) -> list[list[float]]:
        shift = np.log(self.unit / self.axis.longest)
        order = self.axis.order
        return [[z + shift] * order + [1.0] * order for z in decay_ladder(self.axis)]

    def natural(self, z: Jet) -> Jet:
        rate, kappa = z[: self.axis.order], z[self.axis.order :]
        return join([(-(rate - kappa * np.log(self.unit)).exp()).exp(), kappa])

    def working(self, natural: Jet) -> Jet:
        rho, kappa = natural[: self.axis.order], natural[self.axis.order :]
        return join([(-rho.log()).log() + kappa * np.log(self.unit), kappa])


class HigherStructured(Structured):
    """Order two and above: the band is given, and ante-dependence fills in the rest."""

    discrete = has_lobes = True

    def __init__(self, axis: Axis) -> None:
        super().__init__(axis)
        if len(axis.times) <= axis.order:
            raise InputError(f"'sad' of order {axis.order} needs more distinct times than that")

    def _band(self, z: Jet) -> Jet:
        times, order = self.axis.times, self.axis.order
        band = [(j - k, j) for k in range(1, order + 1) for j in range(k, len(times))]
        values = join([self._serial(z, k - 1, times[:-k], times[k:]) for k in range(1, order + 1)])
        return _banded(values, band, len(times))

    def margins(self, z: Jet) -> Jet:
        """The variance of each time from the third on, given those that it depends on."""
        banded, left = self._band(z), []
        for j in range(2, len(self.axis.times)):
            past = slice(max(j - self.axis.order, 0), j)
            link = banded[j : j + 1, past]
            given = banded[past, past] + 1e-13 * np.eye(link.value.size)  # singular if a ρ is 1
            left.append(1 - (link @ given.inverse() @ link.T)[0, 0])
        return join(left)

    def __call__(self, z: Jet, s: Array, t: Array) -> Jet:
        times, order, banded = self.axis.times, self.axis.order, self._band(z)
        matrix = banded[:order, :order]
        for j in range(order, len(times)):
            past = slice(j - order, j)
            if not is_semidefinite(banded.value[j - order : j + 1, j - order : j + 1], -1e-14):
                return z.constant(np.full(s.shape, np.nan))  # no process has these correlations
            row = banded[j : j + 1, past] @ banded[past, past].inverse() @ matrix[past]
            corner = z.constant([[1.0]])
            matrix = join([join([matrix, row.T]), join([row, corner])], axis=-2)
        return matrix[positions(times, s), positions(times, t)]
