"""One naming for fits, truths and results, and the values derived from covariance matrices.

Values travel as *stacks*: the value itself, then its derivative along each of some directions,
so that the delta method comes with every label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.observations import point_names


def eigenvalues(stack: Array) -> Array:
    """Descending; what is rounding error about zero is zero."""
    if not np.isfinite(stack[0]).all():
        return np.full(stack.shape[:2], np.nan)
    # Largest variances first keeps the small eigenvalues accurate when traits differ in scale.
    order = np.argsort(-stack[0].diagonal())
    stack = stack[:, order[:, None], order]
    values, vectors = np.linalg.eigh(stack[0])
    noise = 1e-12 * (np.abs(vectors).T @ np.sqrt(np.abs(stack[0].diagonal()))) ** 2
    whole = np.vstack([values, ((stack[1:] @ vectors) * vectors).sum(axis=1)])
    return (whole * (np.abs(values) >= noise))[:, ::-1] + 0.0


def ratio(top: Array, bottom: Array) -> Array:
    quotient = top / bottom[0]
    quotient[1:] -= quotient[0] * bottom[1:] / bottom[0]
    return quotient


class MatrixLabels:
    """The covariances and correlations of one matrix, where `shown`, and its eigenvalues."""

    def __init__(self, name: str, points: list[str], shown: Array | None, spectrum: bool) -> None:
        i, j = np.triu_indices(len(points))
        keep = slice(None) if shown is None else shown[i, j]
        self.i, self.j = i[keep], j[keep]
        self.size = len(points)
        pairs = [f"[{points[a]},{points[b]}]" for a, b in zip(self.i, self.j, strict=True)]
        self.covariances = [name] if points == [""] else [name + pair for pair in pairs]
        self.off = np.flatnonzero(self.i != self.j)
        self.spectrum = spectrum and len(self.off) > 0
        self.labels = self.covariances + [f"{name}.cor{pairs[k]}" for k in self.off]
        self.labels += [f"{name}.eigenvalue[{k + 1}]" for k in range(self.size * self.spectrum)]

    def values(self, stack: Array) -> list[Array]:
        parts = [stack[:, self.i, self.j]]
        if len(self.off):
            variances = stack.diagonal(axis1=1, axis2=2)
            a, b = variances[:, self.i[self.off]], variances[:, self.j[self.off]]
            both = np.sqrt(a[0]) * np.sqrt(b[0]) * (a / a[0] + b / b[0]) / 2
            parts.append(ratio(parts[0][:, self.off], both))
        return parts + ([eigenvalues(stack)] if self.spectrum else [])

    def read(self, estimates: Mapping[str, float]) -> Array:
        """The matrix that labelled values describe, with NaN for what they lack."""
        matrix = np.zeros((self.size, self.size))
        found = [estimates.get(label, np.nan) for label in self.covariances]
        matrix[self.i, self.j] = matrix[self.j, self.i] = found
        return matrix


@dataclass(frozen=True)
class Part:
    """A term as the labels see it: over its `by` columns, the traits, and the times if `timed`."""

    name: str
    columns: list[str]
    timed: bool
    by_row: bool = False
    kinship: float = 0.0
    """The relationship between the levels that one record has in two columns."""


class Labeller:
    """Labels for some terms' matrices, their total and the heritabilities.

    `genetic` gives the multiple of one term's variance that is the additive variance.

    With `full`, a term that is constant over time is also spelt out at every pair of times, so
    that it can be compared with one that is not.
    """

    def __init__(
        self,
        parts: list[Part],
        traits: list[str],
        times: Array,
        genetic: Mapping[str, float],
        totals: bool = True,
        full: bool = False,
    ) -> None:
        self.parts, self.traits = parts, len(traits)
        self.timed = len(times) > 0 and (full or any(part.timed for part in parts))
        self.count = len(times) if self.timed else 1
        self.same_time = np.kron(np.ones((self.traits,) * 2), np.eye(self.count))
        self.own: dict[str, MatrixLabels] = {}
        self.spelt: dict[str, MatrixLabels] = {}
        self.labels: list[str] = []
        for part in parts:
            spell = full and self.timed and not part.timed
            shown = self.same_time > 0 if part.by_row and part.timed and not full else None
            points = point_names(part.columns, traits, times if part.timed else None)
            self.own[part.name] = MatrixLabels(part.name, points, shown, not spell)
            self.labels += self.own[part.name].labels
            if spell:
                points = point_names(part.columns, traits, times)
                self.spelt[part.name] = MatrixLabels(part.name, points, None, True)
                self.labels += self.spelt[part.name].labels
        # A model that is constant over time keeps its plain totals when it is spelt out.
        self.totals: list[tuple[bool, MatrixLabels]] = []
        self.genetic = genetic
        for timed in dict.fromkeys([any(part.timed for part in parts), self.timed] * totals):
            points = point_names([""], traits, times if timed else None)
            self.totals.append((timed, MatrixLabels("phenotypic", points, None, False)))
            self.labels += self.totals[-1][1].labels
            if genetic:
                self.labels += [f"h2[{point}]" if point else "h2" for point in points]

    def _spread(self, part: Part, stack: Array) -> Array:
        """The term over all times."""
        if part.timed:
            return stack
        stack = stack.repeat(self.count, axis=1).repeat(self.count, axis=2)
        return stack * self.same_time if part.by_row else stack

    def values(self, stacks: Sequence[Array]) -> Array:
        """A stack over `labels`, from one over each part's matrix."""
        columns = []
        with np.errstate(all="ignore"):
            for part, stack in zip(self.parts, stacks, strict=True):
                columns += self.own[part.name].values(stack)
                if part.name in self.spelt:
                    columns += self.spelt[part.name].values(self._spread(part, stack))
            for timed, labels in self.totals:
                size = labels.size
                total, genetic = np.zeros((len(stacks[0]), size, size)), None
                for part, stack in zip(self.parts, stacks, strict=True):
                    stack = self._spread(part, stack) if timed else stack
                    for a in range(0, stack.shape[1], size):
                        for b in range(0, stack.shape[1], size):
                            share = 1.0 if a == b else part.kinship
                            total += share * stack[:, a : a + size, b : b + size]
                    if part.name in self.genetic:
                        variances = stack.diagonal(axis1=1, axis2=2)[:, :size]
                        genetic = self.genetic[part.name] * variances
                columns += labels.values(total)
                if genetic is not None:
                    columns.append(ratio(genetic, total.diagonal(axis1=1, axis2=2)))
        return np.concatenate(columns, axis=1) if columns else np.zeros((1, 0))
