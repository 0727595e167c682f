"""One naming for fits, truths and results, and the values derived from covariance matrices.

Values travel as *stacks*: the value itself, then its derivative along each of some directions,
so that the delta method comes with every label.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
    traits: list[int] | None = None
    """The positions of its traits among the model's, if it does not act on all."""


def spread(part: Part, stack: Array, count: int) -> Array:
    """The term over all of `count` times."""
    if part.timed:
        return stack
    same_time = np.tile(np.eye(count), stack.shape[1:])
    stack = stack.repeat(count, axis=1).repeat(count, axis=2)
    return stack * same_time if part.by_row else stack


class Totals:
    """The sum of all the terms, and the heritabilities, over the traits and any `times`.

    `genetic` gives the multiple of one term's variance that is the additive variance. The totals of
    a class of records have its `name` as their last index, and only the traits in `recorded`.
    """

    def __init__(
        self,
        parts: list[Part],
        traits: list[str],
        times: Array | None,
        genetic: Mapping[str, float],
        name: str = "",
        recorded: Sequence[int] | None = None,
    ) -> None:
        self.parts, self.genetic, self.timed = parts, genetic, times is not None
        self.count = 1 if times is None else len(times)
        points = point_names([""], traits, times)
        self.size, trait = len(points), np.arange(len(traits)).repeat(self.count)
        self._at = [np.flatnonzero(np.isin(trait, p.traits or trait)) for p in parts]
        shown = np.isin(trait, trait if recorded is None else recorded)
        self._matrix = MatrixLabels("phenotypic", points, np.outer(shown, shown), False)
        own = [at for part, at in zip(parts, self._at, strict=True) if part.name in genetic]
        self._heritable = own[0][shown[own[0]]] if own else np.zeros(0, dtype=int)
        labels = [f"h2[{points[i]}]" if points[i] else "h2" for i in self._heritable]
        self.labels = [in_class(label, name) for label in self._matrix.labels + labels]

    def values(self, stacks: Sequence[Array]) -> list[Array]:
        total = np.zeros((len(stacks[0]), self.size, self.size))
        additive = np.zeros(total.shape[:2])
        for part, stack, at in zip(self.parts, stacks, self._at, strict=True):
            stack, size = spread(part, stack, self.count) if self.timed else stack, len(at)
            place: Any = ... if size == self.size else (slice(None), at[:, None], at)
            for a in range(0, stack.shape[1], size):
                for b in range(0, stack.shape[1], size):
                    share = 1.0 if a == b else part.kinship
                    total[place] += share * stack[:, a : a + size, b : b + size]
            if part.name in self.genetic:
                variances = stack.diagonal(axis1=1, axis2=2)[:, :size]
                additive[:, at] = self.genetic[part.name] * variances
        heritabilities = ratio(additive, total.diagonal(axis1=1, axis2=2))
        return [*self._matrix.values(total), heritabilities[:, self._heritable]]


def in_class(label: str, name: str) -> str:
    """`h2[North]` for `h2`, and `h2[bwt,North]` for `h2[bwt]`."""
    if not name:
        return label
    return f"{label[:-1]},{name}]" if label.endswith("]") else f"{label}[{name}]"


class Labeller:
    """Labels for some terms' matrices, their total and the heritabilities.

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
        self.parts = parts
        self.timed = len(times) > 0 and (full or any(part.timed for part in parts))
        self.count = len(times) if self.timed else 1
        same_time = np.tile(np.eye(self.count, dtype=bool), (len(traits),) * 2)
        self.own: dict[str, MatrixLabels] = {}
        self.spelt: dict[str, MatrixLabels] = {}
        self.labels: list[str] = []
        for part in parts:
            spell = full and self.timed and not part.timed
            shown = same_time if part.by_row and part.timed and not full else None
            points = point_names(part.columns, traits, times if part.timed else None, part.traits)
            self.own[part.name] = MatrixLabels(part.name, points, shown, not spell)
            self.labels += self.own[part.name].labels
            if spell:
                points = point_names(part.columns, traits, times, part.traits)
                self.spelt[part.name] = MatrixLabels(part.name, points, None, True)
                self.labels += self.spelt[part.name].labels
        self.totals = [
            Totals(parts, traits, at, genetic)
            for at in times_of_totals(parts, times, full) * totals
        ]
        self.labels += [label for own in self.totals for label in own.labels]

    def values(self, stacks: Sequence[Array]) -> Array:
        """A stack over `labels`, from one over each part's matrix."""
        columns = []
        with np.errstate(all="ignore"):
            for part, stack in zip(self.parts, stacks, strict=True):
                columns += self.own[part.name].values(stack)
                if part.name in self.spelt:
                    columns += self.spelt[part.name].values(spread(part, stack, self.count))
            for totals in self.totals:
                columns += totals.values(stacks)
        return np.concatenate(columns, axis=1) if columns else np.zeros((1, 0))


def times_of_totals(parts: list[Part], times: Array, full: bool) -> list[Array | None]:
    """A model that is constant over time keeps its plain totals when it is spelt out."""
    if any(part.timed for part in parts):
        return [times]
    return [None, times] if full and len(times) else [None]
