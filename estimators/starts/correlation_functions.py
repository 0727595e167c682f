"""Starts for correlation functions, from the products of standardised residuals."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from remlbench.model.design import Design
from remlbench.model.jet import Array, Jet
from remlbench.model.structures.process import Process
from remlbench.model.terms.bound import BoundTerm

MOST_PAIRS = 5000


class CorrelationStarts:
    """Terms that link subjects take the correlations between them; the others take what is left."""

    def __init__(self, design: Design, residuals: Array, variances: Array) -> None:
        self.design, self.residuals, self.variances = design, residuals, variances
        self._taken: list[tuple[float, Array]] = []

    @cached_property
    def _scores(self) -> Array:
        design = self.design
        cell = design.trait * len(design.times) + design.occasion
        pooled = np.bincount(cell, self.residuals**2)[cell] + 2 * self.variances[design.trait]
        return self.residuals / np.sqrt(pooled / (np.bincount(cell)[cell] + 2))

    @cached_property
    def _within(self) -> tuple[Array, Array, Array, Array]:
        """Pairs of occasions, the correlation within subjects at each, and its weight."""
        design, count = self.design, len(self.design.times)
        order = np.lexsort((design.occasion, design.trait, design.subject))
        a = np.concatenate([order[:-lag] for lag in (1, 2, 3, 5)])
        b = np.concatenate([order[lag:] for lag in (1, 2, 3, 5)])
        keep = (design.subject[a] == design.subject[b]) & (design.trait[a] == design.trait[b])
        a, b = a[keep], b[keep]
        pairs, which = np.unique(design.occasion[a] * count + design.occasion[b], False, True)
        counts = np.bincount(which)
        seen = np.bincount(which, self._scores[a] * self._scores[b]) / counts
        some = slice(None, None, len(pairs) // MOST_PAIRS + 1)
        return *np.divmod(pairs[some], count), seen[some], counts[some] / counts[some].sum()

    def _between(self, term: BoundTerm) -> Array:
        """The same correlations between relatives, drawn towards those within subjects."""
        design, count = self.design, len(self.design.times)
        s, t, within, _ = self._within
        sums = np.zeros((2, count, count))
        for trait in range(len(design.traits)):
            mine = (design.trait == trait) & (term.levels[0] >= 0)
            for total, values in zip(sums, (self._scores[mine], np.ones(mine.sum())), strict=True):
                tables = [
                    sparse.coo_array((values, (unit[mine], design.occasion[mine])), (size, count))
                    for unit, size in ((term.levels[0], term.n_levels), (design.subject, design.n))
                ]
                levels = tables[0].toarray()
                total += levels.T @ term.related(levels) - (tables[1].T @ tables[1]).toarray()
        products, links = sums
        variance = products.trace() / max(links.trace(), 1.0)
        if variance <= 0:
            return within
        # The number of links at which the two sources are equally precise.
        prior = 5 / variance**2
        return (products[s, t] / variance + prior * within) / (np.maximum(links[s, t], 0) + prior)

    def start(self, term: BoundTerm, share: float) -> Array:
        process, (s, t, seen, weights) = term.structure.process, self._within
        assert process
        if not len(seen) or not process.count:
            return process.starts[0]
        s, t = self.design.times[s], self.design.times[t]
        if not term.within_subject:
            z = _nearest_curve(process, s, t, self._between(term), weights)
            self._taken.append((share, process(Jet(z), s, t).value))
            return z
        seen = seen - sum(part * curve for part, curve in self._taken)
        z = _nearest_curve(process, s, t, seen / (1 - sum(p for p, _ in self._taken)), weights)
        return self._invertible(process, z) if term.is_residual else z

    def _invertible(self, process: Process, z: Array) -> Array:
        """A smooth function that fits well can be all but singular, which a residual may not be."""
        design = self.design
        times = np.unique(
            design.times[design.occasion[design.subject == np.bincount(design.subject).argmax()]]
        )
        s, t = np.meshgrid(times[:60], times[:60])
        for _ in range(12):
            if (
                np.linalg.eigvalsh(process(Jet(z), s.ravel(), t.ravel()).value.reshape(s.shape))[0]
                > 0.01
            ):
                break
            z = z + (process.fastest - z) / 4
        return z


def _nearest_curve(process: Process, s: Array, t: Array, seen: Array, weights: Array) -> Array:
    """The best of the process's starts, then a few Gauss-Newton steps that stay close to it."""

    def loss(z: Array) -> float:
        value = weights @ (process(Jet(z), s, t).value - np.clip(seen, -0.9, 0.97)) ** 2
        return value if np.isfinite(value) and process.slack(z).min() > 0.05 else np.inf

    with np.errstate(all="ignore"):
        z = min(process.starts, key=loss)
        for _ in range(3):
            curve: Any = process(Jet.variables(z, 1), s, t)
            slopes = curve.first * weights
            normal = slopes @ curve.first.T + 1e-3 * np.eye(len(z))
            step = np.linalg.solve(normal, slopes @ (seen - curve.value))
            z = min(z, z + step * min(1, 0.4 / np.abs(step).max()), key=loss)
    return z
