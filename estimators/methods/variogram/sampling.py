"""The sampling errors of the estimates, as deviations whose products sum to their covariances.

A jackknife over families fails for the sums between them, unless they are many and independent.
Those sums T then take their covariances from normal theory. If B is the families' part of T,

    cov(T_ab, T_cd) = even · (T_ac T_bd + T_ad T_bc) + uneven · (B_ac B_bd + B_ad B_bc)

where the two constants come from the design. The jackknife is left with the sums within families.
"""

from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from remlbench.estimators.inference.chi_squares import NORMAL, SumOfSquares
from remlbench.estimators.inference.moment_intervals import Skewed
from remlbench.estimators.methods.variogram.layout import Layout
from remlbench.estimators.methods.variogram.nest import NOTHING, ratio
from remlbench.estimators.methods.variogram.spectrum import Spectrum, spectrum

# The jackknife serves for all the sums from so many degrees of freedom between families, if their
# dependence adds no more than this share to the variance.
MANY, NEGLIGIBLE = 100, 0.05
# The changes of T that tell each label's slope, share and dispersion: see `Sampling.changes`.
MARKERS = 4
# Up to so many points T changes along a complete basis, and beyond along random combinations.
MOST_EXACT = 14


class Sampling:
    """A stack of errors has the jackknife's rows, then the markers, then normal theory's rows."""

    def __init__(self, layout: Layout) -> None:
        self.layout, nest, n = layout, layout.subjects, layout.n_families
        grouped = layout.families.term is not None
        alike = Spectrum(np.ones(1), np.ones(1), np.array([n - 1.0]), 0.0)
        signal, noise, counts, crossed = spectrum(layout) if grouped else alike
        kept = noise @ counts / n  # of the noise between families, by the fixed effects
        self.possible = n > 2 and min(kept, signal @ counts) > NOTHING
        self.jackknife_only = True
        if not self.possible:
            return
        self.law = law = SumOfSquares(signal, noise, counts)
        self._crossed = max(crossed, 0.0) / (signal @ counts) ** 2
        # The points differ from the pooled design as they would if the families were independent.
        even, uneven = _if_independent(nest.sizes)
        pooled_even, pooled_uneven = _if_independent(nest.sizes.mean(axis=1))
        self.even = np.minimum(law.even * even / pooled_even, 1.0)
        self.uneven = np.clip(law.uneven + uneven - pooled_uneven, 0.0, 1 - self.even)
        limit = min(1 / MANY, (1 + NEGLIGIBLE) * (pooled_even + pooled_uneven))
        self.jackknife_only = not grouped or bool(law.even + law.uneven <= limit)

        if self.jackknife_only:
            freedom = nest.groups - 1.0
        else:
            within = np.bincount(nest.group, np.maximum(nest.sizes - 1, 0).sum(axis=1))
            self._leverage = h = within / max(within.sum(), 1.0)
            odds = ratio(h * h, 1 - h, 0.0)
            freedom = 1 / max(h @ h + odds.sum() ** 2 - odds @ odds, NOTHING)
        self._quantile = float(stdtrit(freedom, 0.975))
        self._noise = np.zeros((layout.points,) * 2)
        if grouped:
            per_freedom = ratio(layout.overlap.sum(axis=0), nest.freedom.sum(axis=0), 0.0)
            self._noise = per_freedom * kept

    def jackknife(self, values: np.ndarray) -> np.ndarray:
        """Deviations, from the estimate followed by the estimates without each group.

        The overall means are not recomputed without each group. The factor (S − 1)/(S − 2) makes up
        for that, exactly so for the mean square between S balanced families. Within families the
        groups are weighted so that their sizes do not bias the variance.
        """
        if not self.jackknife_only:
            return (values[1:] - values[0]) * np.sqrt(1 - self._leverage)[:, None, None]
        groups, families = len(values) - 1, self.layout.n_families
        factor = np.sqrt((groups - 1) / groups * (families - 1) / max(families - 2, 1))
        return factor * (values[1:] - values[1:].sum(axis=0) / groups)

    def changes(self, between: np.ndarray, within: np.ndarray) -> np.ndarray:
        """Changes of T, and those of the sums within families that go with them on average.

        The first marker is T itself. The ratios of a label's derivatives along the third and the
        fourth to that along the second are the share and the dispersion at its own points.
        """
        noise, sd = self._noise * within, np.sqrt(between.diagonal())
        per_sd = 1 / np.where(sd > 0, sd, np.inf)
        share = 1 - noise.diagonal() * per_sd**2
        signal = np.clip(share, 0.0, 1.0)
        marks = np.array([np.ones_like(sd), share, self.even + signal**2 * self.uneven])
        scale = sd[:, None] * sd
        markers = scale * (marks[:, :, None] + marks[:, None]) / 2
        unit = per_sd[:, None] * per_sd
        theory = scale * self._theory(between * unit, noise * unit, signal)
        along = signal * np.sqrt(self._crossed / marks[2])
        stack = np.concatenate([between[None], markers, theory])
        return np.array([stack, stack * (along[:, None] * along)])

    def _theory(self, total: np.ndarray, noise: np.ndarray, signal: np.ndarray) -> np.ndarray:
        """The errors of T, where its diagonal is 1 and that of B is `signal`."""
        if len(total) == 1:
            return np.sqrt(2 * (self.even + signal**2 * self.uneven))[None, None]
        errors = self._wishart(total, noise)
        # Each element is brought to its own variance, which takes out the noise of random changes.
        most = signal[:, None] * signal
        wanted = np.sqrt(self.even[:, None] * self.even) * (1 + total**2)
        wanted += np.sqrt(self.uneven[:, None] * self.uneven) * (
            most + np.minimum((total - noise) ** 2, most)
        )
        return errors * np.sqrt(wanted / np.maximum((errors**2).sum(axis=0), 1e-300))

    def read(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, Skewed, np.ndarray]:
        """From the labels' stack of errors: their standard errors, and what intervals need."""
        groups = self.layout.subjects.groups
        slope, unit, share, dispersion = errors[groups : groups + MARKERS]
        jackknife, theory = errors[:groups], errors[groups + MARKERS :]
        with np.errstate(all="ignore"):
            share = np.fmin(share / unit, 1.0)
            most = (self.even + self.uneven).max()
            dispersion = np.fmax(np.fmin(dispersion / unit, most), self.even.min())
        rest, variance = (jackknife**2).sum(axis=0), (theory**2).sum(axis=0)
        if self.jackknife_only:
            # The intervals still take their shape from normal theory.
            se, rest, deviations = np.sqrt(rest), np.maximum(rest - variance, 0.0), jackknife
        else:
            # The square of a sum of squares overstates that of its expectation by this factor.
            se = np.sqrt(rest + variance / (1 + 2 * dispersion))
            deviations = np.concatenate([jackknife, theory])
        skewed = Skewed(self.law, slope, variance, share, dispersion)
        # As in Welch's test, the jackknife's few degrees of freedom count by its squared share.
        weight = (rest / np.maximum(rest + variance, 1e-300)) ** 2
        return se, deviations, skewed, (NORMAL + weight * (self._quantile - NORMAL)) * np.sqrt(rest)

    def _wishart(self, total: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Where T is I and B is diagonal, the elements of T are uncorrelated."""
        values, vectors = np.linalg.eigh(total)
        kept = values > NOTHING
        vectors, roots = vectors[:, kept], np.sqrt(values[kept])
        values, rotation = np.linalg.eigh((vectors / roots).T @ noise @ (vectors / roots))
        shares, colour = np.clip(1 - values, 0.0, 1.0), (vectors * roots) @ rotation
        sd = np.sqrt(self.even.mean() + self.uneven.mean() * shares[:, None] * shares)
        rows = 0 if len(total) <= MOST_EXACT else self.layout.most_groups
        return colour @ (_symmetric_changes(len(shares), rows) * sd) @ colour.T


def _if_independent(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`even` and `uneven` for unrelated families of these sizes, with only a mean fitted."""
    even = 1 / np.maximum((sizes > 0).sum(axis=0) - 1, 1)
    p = sizes / np.maximum(sizes.sum(axis=0), NOTHING)
    second, third = (p**2).sum(axis=0), (p**3).sum(axis=0)
    return even, ratio(second - 2 * third + second**2, (1 - second) ** 2, 1.0) - even


@lru_cache(maxsize=4)
def _symmetric_changes(size: int, rows: int) -> np.ndarray:
    """Matrices whose squares sum to 1, or 2 on the diagonal: a basis, or so many random ones."""
    if rows:
        half = np.random.default_rng(0).normal(size=(rows, size, size)) / np.sqrt(2 * rows)
    else:
        a, b = np.triu_indices(size)
        half = np.zeros((len(a), size, size))
        half[np.arange(len(a)), a, b] = np.where(a == b, 0.5**0.5, 1.0)
    return half + half.swapaxes(1, 2)
