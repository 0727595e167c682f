"""What parameter labels say: which make up a function of time, and which few to show first."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from remlbench.studies.measures.losses import TIMED

MOST_KEY_PARAMETERS = 5
_DIAGONAL = re.compile(r"([^.\[]+)(?:\[(.+),\2\])?", re.DOTALL)
_COEFFICIENT = re.compile(r"([^.\[]+)\.K\[(\d+),\2\]")


@dataclass(frozen=True)
class Axis:
    """The points along which covariances are drawn: the times of one trait, or the traits."""

    points: list[str]
    times: np.ndarray | None = None
    trait: str = ""

    @property
    def x(self) -> np.ndarray:
        return np.arange(len(self.points)) if self.times is None else self.times

    def title(self, time: str) -> str:
        """Traits are named one by one, and need none."""
        return "" if self.times is None else time + f" ({self.trait})" * bool(self.trait)


def variances(labels: Sequence[str]) -> dict[str, list[str]]:
    """For each term, the points at which it has a variance; "" where it has just one."""
    found: dict[str, list[str]] = {}
    for label in labels:
        if (match := _DIAGONAL.fullmatch(label)) and match[1] != "h2":
            found.setdefault(match[1], []).append(match[2] or "")
    return found


def coefficients(labels: Sequence[str]) -> dict[str, list[str]]:
    """Likewise for `NAME.K`, of the terms that have no variances but those of coefficients."""
    found: dict[str, list[str]] = {}
    plain = variances(labels)
    for label in labels:
        if (match := _COEFFICIENT.fullmatch(label)) and match[1] not in plain:
            found.setdefault(f"{match[1]}.K", []).append(match[2])
    return found


def element(name: str, *points: str) -> str:
    return f"{name}[{','.join(points)}]" if points[0] else name


def main_points(terms: Mapping[str, list[str]]) -> list[str]:
    """The traits and times themselves: the total has them with no `by` column in front."""
    return terms.get("phenotypic") or max(terms.values(), key=len, default=[])


def effects(terms: Mapping[str, list[str]]) -> list[tuple[str, str]]:
    """Each term with each of its `by` columns, or with "" if it has only one."""
    points = main_points(terms)
    plain = {"", *points, *(point.rpartition("@")[0] for point in points)}
    found = []
    for name, own in terms.items():
        columns = [point.partition(":")[0] for point in own if point not in plain]
        found += [(name, column) for column in dict.fromkeys(columns or [""])]
    return found


def within(column: str, point: str) -> str:
    return ":".join(filter(None, (column, point)))


def leading(terms: Sequence[str]) -> str:
    return next((name for name in terms if name in ("genetic", "genetic.K")), terms[0])


def axis_of(points: Sequence[str], trait: str | None = None) -> Axis:
    """Where the points are times of several traits, those of `trait`, by default the first."""
    curves: dict[str, dict[str, float]] = {}
    for point in points:
        if match := TIMED.fullmatch(point):
            curves.setdefault(match[1] or "", {})[point] = float(match[2])
    if trait is None and not curves:
        return Axis([point for point in points if point])
    trait = next(iter(curves)) if trait is None else trait
    if trait not in curves:
        return Axis([])
    ordered = sorted(curves[trait], key=curves[trait].__getitem__)
    return Axis(ordered, np.array([curves[trait][point] for point in ordered]), trait)


def key_parameters(support: Mapping[str, int]) -> list[str]:
    """A few labels that stand for all, from those given with the number of their estimators.

    They are the leading term's variances and correlation at both ends of the traits or times,
    then a heritability and a variance of each other term. Where no term is called genetic,
    the heritability comes first.
    """
    every = coefficients([*support]) | variances([*support])
    terms = {name: _ends(name, points, support) for name, points in every.items()}
    terms.pop("phenotypic", None)
    if not terms:
        return list(support)[:MOST_KEY_PARAMETERS]
    name = leading(list(terms))
    first, last = terms.pop(name)
    heritabilities = [label for label in support if label.partition("[")[0] == "h2"]
    best = max(heritabilities, key=support.__getitem__, default="")
    wanted = [element(name, first, first), element(name, last, last), f"{name}.cor[{first},{last}]"]
    wanted += [best, *(element(other, ends[0], ends[0]) for other, ends in terms.items())]
    found = [label for label in dict.fromkeys(wanted) if label in support][:MOST_KEY_PARAMETERS]
    return (
        found
        if name in ("genetic", "genetic.K")
        else sorted(found, key=lambda label: label != best)
    )


def leading_pair(labels: Sequence[str]) -> list[str]:
    """Of the key parameters, the two that a first table has room for."""
    heritabilities = [label for label in labels if label.partition("[")[0] == "h2"]
    return list(dict.fromkeys([*labels[:1], *heritabilities[:1]]))


def _ends(name: str, points: list[str], support: Mapping[str, int]) -> tuple[str, str]:
    """A term that is constant over time is also spelt out; its plain labels say it best."""
    groups = [[p for p in points if bool(TIMED.fullmatch(p)) == timed] for timed in (False, True)]
    best = max(filter(None, groups), key=lambda own: support[element(name, own[0], own[0])])
    return best[0], best[-1]
