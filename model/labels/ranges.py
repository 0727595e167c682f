"""The values that a label can take, whatever the records are."""

import re
from collections.abc import Iterable, Mapping
from math import inf

from remlbench.model.errors import InputError, suggest
from remlbench.model.labels.covariances import MatrixLabels
from remlbench.model.labels.own import variance_labels
from remlbench.model.labels.quantities import Quantities
from remlbench.model.terms.bound import BoundTerm


class Ranges:
    """A structure may allow less than these, as a correlation function that is never negative."""

    def __init__(self, report: Quantities) -> None:
        self.report, labeller = report, report.labeller
        matrices = [*labeller.own.values(), *labeller.spelt.values()]
        for name, term in report.terms.items():
            if term.columns_of_k:
                matrices.append(MatrixLabels(f"{name}.K", term.rows, None, spectrum=False))
        self.variances: set[str] = set()
        """Of the terms, and not of their sum."""
        self.variances_of: dict[str, tuple[str, str]] = {}
        """For each correlation of a term, its two variances."""
        for own in matrices:
            diagonal = {i: own.covariances[k] for k, i in enumerate(own.i) if i == own.j[k]}
            self.variances |= set(diagonal.values())
            for label, k in zip(own.labels[len(own.covariances) :], own.off, strict=False):
                self.variances_of[label] = diagonal[own.i[k]], diagonal[own.j[k]]
        self.of_functions: dict[str, tuple[float, float]] = {}
        for name, term in report.terms.items():
            self.of_functions |= {f"{name}.{label}": ends for label, ends in _of_functions(term)}
        self._known = set(report.labels)

    def __getitem__(self, label: str) -> tuple[float, float]:
        head, _, inside = label.partition("[")
        if label in self.of_functions:
            return self.of_functions[label]
        if head.endswith(".cor"):
            return -1.0, 1.0
        if head == "h2":
            # A negative covariance with a maternal effect lowers the phenotypic variance.
            several = any(term.slots > 1 for term in self.report.terms.values())
            return 0.0, inf if several else sum(self.report.genetic.values())
        twice = re.fullmatch(r"[^,]*|(.+),\1(,.*)?\]", inside)
        positive = head.endswith((".eigenvalue", ".specific")) or (head == "phenotypic" and twice)
        return 0.0 if positive or label in self.variances else -inf, inf

    def term_of(self, label: str) -> BoundTerm | None:
        """The term that a label describes. That of a heritability is the genetic one."""
        name = re.split(r"[.\[]", label)[0]
        return self.report.terms.get(next(iter(self.report.genetic), "") if name == "h2" else name)

    def require_known(self, labels: Iterable[str]) -> None:
        for label in labels:
            if label not in self._known:
                hint = suggest(label, self.report.labels)
                raise InputError(f"the model has no label '{label}'. {hint}")

    def require_possible(self, held: Mapping[str, float]) -> None:
        self.require_known(held)
        for label, value in held.items():
            low, high = self[label]
            if not low <= value <= high:
                allowed = f"lies from {low:g} to {high:g}" if high < inf else "is never negative"
                raise InputError(f"{label} cannot be held at {value:g}: it {allowed}")


def _of_functions(term: BoundTerm) -> Iterable[tuple[str, tuple[float, float]]]:
    if process := term.structure.process:
        for label, key in zip(process.labels, process.keys, strict=True):
            yield label, (0.0, 1.0) if key == "tau" else process.function.domain(key)
    if term.spec.variance and term.spec.variance.form == "step":
        for row in range(len(term.structure.shapes)):
            yield from ((label, (0.0, inf)) for label in variance_labels(term, row))


def in_words(held: Mapping[str, float]) -> str:
    return ", ".join(f"{label} = {value:g}" for label, value in held.items())
