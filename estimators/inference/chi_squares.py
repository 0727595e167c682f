"""The distribution of a sum of squares whose terms are unequal, and limits for its expectation."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from remlbench.model.jet import Array

NORMAL = float(ndtri(0.975))
SHARES = np.linspace(0.0, 1.0, 21)


def quantiles(weights: Array, counts: Array) -> Array:
    """The 2.5% and 97.5% points of Σ weight · χ²(count), for each row of weights: (2, rows).

    They come from a saddlepoint series of second order, solved by secants in the logarithm of
    1 − 2s · the largest weight.
    """
    largest = weights.max(axis=1)
    w = weights / largest[:, None]
    target = np.array([[-NORMAL], [NORMAL]])

    def at(u: Array) -> tuple[Array, Array]:
        s = -np.expm1(-u) / 2
        room = 1 - 2 * s[..., None] * w
        x, second, third, fourth = (
            c * (w / room) ** k @ counts for k, c in enumerate((1, 2, 8, 48), 1)
        )
        r, v = np.sign(s) * np.sqrt(2 * s * x + np.log(room) @ counts), s * np.sqrt(second)
        skew, kurtosis = third / second**1.5, fourth / second**2
        series = 1 / r - r**-3 - (1 + kurtosis / 8 - 5 * skew**2 / 24) / v + skew / 2 / v**2 + v**-3
        return ndtri(ndtr(r) + np.exp(-r * r / 2) / np.sqrt(2 * np.pi) * series), x

    u = target * np.sqrt(2 / (w**2 @ counts))
    before, z_before = 0.8 * u, at(0.8 * u)[0]
    for _ in range(20):
        z, x = at(u)
        far = np.abs(target - z) > 1e-4
        if not far.any():
            break
        step = far * (target - z) * (u - before) / np.where(far, z - z_before, 1.0)
        before, z_before, u = u, z, u * np.clip(1 + step / u, 0.5, 2.0)
    return x * largest


class SumOfSquares:
    """Relative to its expectation, the sum is Σ (γ · signal + (1 − γ) · noise) χ²(count).

    γ is the share of the expectation that is signal, such as the effects of families.
    """

    def __init__(self, signal: Array, noise: Array, counts: Array) -> None:
        self.signal, self.noise = signal / (signal @ counts), noise / (noise @ counts)
        self.counts = counts
        #: 1/degrees of freedom is close to `even` + γ² `uneven`.
        self.even = float(self.noise**2 @ counts)
        self.uneven = max(float(self.signal**2 @ counts) - self.even, 0.0)

    def factors(self, share: Array) -> list[Array]:
        """What to multiply the sum by for the lower and upper 95% limits of its expectation.

        `share` is the estimate of γ. Each limit has the distribution of its own γ, since a larger
        expectation with the same noise has more signal, and so fewer degrees of freedom.
        """
        return [np.interp(share, 1 - (1 - SHARES) / q, 1 / q) for q in self._quantiles[::-1]]

    @cached_property
    def _quantiles(self) -> Array:
        weights = np.outer(SHARES, self.signal) + np.outer(1 - SHARES, self.noise)
        # Under inbreeding some of the signal is negative, but only a γ too high to occur shows it.
        return quantiles(np.maximum(weights, 0.0), self.counts)
