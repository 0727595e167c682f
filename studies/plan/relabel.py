"""A model's labels in the terms of the truth, which may have other traits or other effects."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Self

from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.observations import point_names
from remlbench.model.read.column_names import DAM, SIRE, role_name

# These describe a whole matrix, so with other traits they are other quantities than the truth's.
OF_WHOLE_MATRIX = (".eigenvalue[", ".K[", ".loading[", ".specific[")
Columns = Mapping[str, list[str]]
"""The `by` columns of each term."""


class Relabeller:
    """To a model of the trait `late` alone, the study's `genetic[late,late]` is `genetic`.

    A term may also have fewer or more `by` columns than the truth's of that name. What the two
    share then gets the truth's label as well: a direct effect's `genetic` is `genetic[id,id]` too.
    """

    def __init__(self, design: Design, simulated: list[str], true_columns: Columns) -> None:
        self._whole = design.traits == simulated
        self._names: dict[str, str] = {}
        self._also: dict[str, str] = {}
        for name, by in {**_columns(design), "phenotypic": [""]}.items():
            for times in (None, design.report_times):
                if not self._whole:
                    self._names |= _matrix(name, _points(design, simulated, by, by, times))
                if (true := true_columns.get(name, by)) != by:
                    self._also |= _matrix(name, _points(design, simulated, by, true, times))
        if len(design.traits) == 1 and not self._whole:
            for label in design.labels:
                name, found, rest = label.partition(".variance[")
                if found and "," not in rest:
                    self._names[label] = f"{name}{found}{design.traits[0]},{rest}"

    @classmethod
    def if_needed(cls, design: Design, simulated: list[str], true_columns: Columns) -> Self | None:
        same = all(true_columns.get(name, by) == by for name, by in _columns(design).items())
        return None if same and design.traits == simulated else cls(design, simulated, true_columns)

    def to_study(self, values: Mapping[str, float]) -> dict[str, float]:
        own = {self._names.get(k, k): v for k, v in self._kept(values).items()}
        return own | {new: values[label] for label, new in self._also.items() if label in values}

    def to_model(self, values: Mapping[str, float]) -> dict[str, float]:
        names = (self._names | self._also).items()
        return self._kept(values) | {own: values[new] for own, new in names if new in values}

    def _kept(self, values: Mapping[str, float]) -> dict[str, float]:
        return {k: v for k, v in values.items() if self._whole or _carries_over(k)}


def unlike_labels(model: Columns, truth: Columns, labels: Iterable[str]) -> list[str]:
    """Those that name one quantity in the model and another in the truth.

    A residual takes up whatever the other terms leave, so it is the truth's only if they all are.
    """
    shared = model.keys() & truth.keys()
    terms = {name for name in shared if set(model[name]).isdisjoint(truth[name])}
    new, lost = terms | (model.keys() - shared), terms | (truth.keys() - shared)
    if lost and any(role_name(model[name][0]) in SIRE for name in new):
        # In a sire model the additive variance is shared out among the terms of the parents.
        terms |= {name for name in shared if role_name(model[name][0]) in (*SIRE, *DAM)}
    terms |= {"residual"} if model != truth else set()
    matrices = {name for name in shared if model[name] != truth[name]}
    return [
        label
        for label in labels
        if (name := re.split(r"[.\[]", label)[0]) in terms
        or (name in matrices and not _carries_over(label))
    ]


def _columns(design: Design) -> Columns:
    return {name: term.columns for name, term in design.terms.items()}


def _matrix(name: str, points: list[tuple[int, str, str]]) -> dict[str, str]:
    names = {}
    for a, b in itertools.combinations_with_replacement(points, 2):
        first, second = min(a, b)[2], max(a, b)[2]
        own, pair = f"[{a[1]},{b[1]}]" if a[1] else "", f"[{first},{second}]" if first else ""
        names[name + own] = name + pair
        names[f"{name}.cor{own}"] = f"{name}.cor{pair}"
    if name == "phenotypic":
        names |= {f"h2[{own}]" if own else "h2": f"h2[{new}]" for _, own, new in points}
    return names


def _carries_over(label: str) -> bool:
    return not any(part in label for part in OF_WHOLE_MATRIX)


def _points(
    design: Design, simulated: list[str], columns: list[str], true: list[str], times: Array | None
) -> list[tuple[int, str, str]]:
    """Each point that both matrices have: its place among the truth's, its own name, and theirs."""
    each = range(1 if times is None else len(times))
    theirs = point_names(true, simulated, times)
    places = {key: i for i, key in enumerate(itertools.product(true, simulated, each))}
    keys = itertools.product(columns, design.traits, each)
    own = zip(keys, design.point_names(columns, times), strict=True)
    return [(places[key], name, theirs[places[key]]) for key, name in own if key in places]
