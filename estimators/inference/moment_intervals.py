"""95% intervals for estimates that rest on a skewed sum of squares.

The distance to a limit has two parts, which add as squares: how far the label moves when the
expectation of that sum goes to its own limit, and a symmetric part for all other sampling error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from remlbench.estimators.inference.chi_squares import NORMAL, SumOfSquares
from remlbench.model.jet import Array


@dataclass(frozen=True)
class Skewed:
    """How each label depends on the skewed sums of squares and products."""

    law: SumOfSquares
    slope: Array
    """The label's derivative with respect to the logarithm of a factor on all those sums."""
    variance: Array
    """The sampling variance that they cause."""
    share: Array
    """Of the sums behind the label, the share that is signal."""
    dispersion: Array
    """One over their degrees of freedom."""


class MomentIntervals:
    """Heritabilities and correlations are ratios, and find their denominators by name."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = labels
        place = {label: i for i, label in enumerate(labels)}
        variances: dict[str, dict[str, int]] = {}
        for label, i in place.items():
            name, _, inside = label.partition("[")
            point = inside[: len(inside) // 2 - 1]
            if inside in ("", f"{point},{point}]"):
                variances.setdefault(name, {})[point] = i
        totals = {f"h2[{p}]" if p else "h2": i for p, i in variances.get("phenotypic", {}).items()}
        shares = [(place[label], i) for label, i in totals.items() if label in place]
        self._h2, self._total = np.array(shares, dtype=int).reshape(-1, 2).T
        correlations = [
            (place[label], own[a], own[b])
            for name, own in variances.items()
            for a, b in combinations(own, 2)
            if (label := f"{name}.cor[{a},{b}]") in place
        ]
        self._cor, self._one, self._other = np.array(correlations, dtype=int).reshape(-1, 3).T

    def __call__(
        self, values: Array, deviations: Array, skewed: Skewed, symmetric: Array
    ) -> dict[str, tuple[float, float]]:
        """`deviations` are rows whose products sum to the labels' sampling covariances.

        `symmetric` is half the width that the other sampling error would give alone.
        """
        with np.errstate(all="ignore"):
            down, up = np.hypot(self._distances(values, skewed), symmetric)
            lower, upper = values - down, values + up
            if len(self._cor):
                lower[self._cor], upper[self._cor] = self._fieller(values, deviations)
        return dict(zip(self.labels, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))

    def _distances(self, values: Array, skewed: Skewed) -> Array:
        """Down and up, with each label taken as one sum of squares less another.

        The slope and the variance fix the two. A variance needs only one, and an average over
        times is one with more degrees of freedom.
        """
        law, slope = skewed.law, skewed.slope
        squares = skewed.variance / (2 * skewed.dispersion)
        both = np.sqrt(np.maximum(2 * squares - slope**2, slope**2))
        plus, minus = (both + slope) / 2, (both - slope) / 2
        relative = skewed.dispersion / (law.even + np.maximum(skewed.share, 0.0) ** 2 * law.uneven)
        power = np.sqrt(relative * np.fmin(squares / slope**2, 1.0))
        moves = np.array(law.factors(skewed.share)) ** power - 1
        # The denominator of a heritability moves with the same sums.
        growth = np.clip(skewed.slope[self._total] / values[self._total], 0.0, 1.0)
        moves[:, self._h2] /= 1 + growth * moves[:, self._h2]
        return np.hypot(plus * moves, minus * moves[::-1])

    def _fieller(self, values: Array, deviations: Array) -> Array:
        """The correlations ρ at which covariance − ρ √(product of variances) could be zero."""
        own = deviations[:, self._cor]
        one, other = (deviations[:, i] / values[i] for i in (self._one, self._other))
        scale = (one + other) / 2
        a = 1 - NORMAL**2 * (scale * scale).sum(axis=0)
        b, c = NORMAL**2 * (own * scale).sum(axis=0), NORMAL**2 * (own * own).sum(axis=0)
        sides = np.array([[-1.0], [1.0]])
        ends = values[self._cor] + (sides * np.sqrt(b * b + a * c) - b) / a
        return np.where((a <= 0) & np.isfinite(c), sides, np.clip(ends, -1.0, 1.0))
