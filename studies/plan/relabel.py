"""The labels of a model that fits only some of the simulated traits, in the study's own terms."""

import itertools
from collections.abc import Mapping

import numpy as np

from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.observations import point_names

# These describe a whole matrix, so with other traits they are other quantities than the truth's.
OF_WHOLE_MATRIX = (".eigenvalue[", ".K[", ".loading[", ".specific[")


class Relabeller:
    """To a model of the trait `late` alone, the study's `genetic[late,late]` is `genetic`."""

    def __init__(self, design: Design, simulated: list[str]) -> None:
        self._names: dict[str, str] = {}
        columns = {name: term.columns for name, term in design.terms.items()}
        for name, by in (columns | {"phenotypic": [""]}).items():
            for times in (None, design.report_times):
                self._add_matrix(name, _points(design, simulated, by, times))
        if len(design.traits) == 1:
            for label in design.labels:
                name, found, rest = label.partition(".variance[")
                if found and "," not in rest:
                    self._names[label] = f"{name}{found}{design.traits[0]},{rest}"

    def _add_matrix(self, name: str, points: list[tuple[int, str, str]]) -> None:
        for a, b in itertools.combinations_with_replacement(points, 2):
            own = f"[{a[1]},{b[1]}]" if a[1] else ""
            pair = f"[{min(a, b)[2]},{max(a, b)[2]}]"
            self._names[name + own] = name + pair
            self._names[f"{name}.cor{own}"] = f"{name}.cor{pair}"
        if name == "phenotypic":
            self._names |= {f"h2[{own}]" if own else "h2": f"h2[{new}]" for _, own, new in points}

    def to_study(self, values: Mapping[str, float]) -> dict[str, float]:
        return {self._names.get(k, k): v for k, v in values.items() if _carries_over(k)}

    def to_model(self, values: Mapping[str, float]) -> dict[str, float]:
        kept = {label: value for label, value in values.items() if _carries_over(label)}
        return kept | {own: values[new] for own, new in self._names.items() if new in values}


def _carries_over(label: str) -> bool:
    return not any(part in label for part in OF_WHOLE_MATRIX)


def _points(
    design: Design, simulated: list[str], columns: list[str], times: Array | None
) -> list[tuple[int, str, str]]:
    """Each point of a matrix: its place among the study's points, its own name, and theirs."""
    theirs = point_names(columns, simulated, times)
    places = np.arange(len(theirs)).reshape(len(columns), len(simulated), -1 if theirs else 0)
    chosen = places[:, [simulated.index(trait) for trait in design.traits]].ravel().tolist()
    own = design.point_names(columns, times)
    return [(place, name, theirs[place]) for place, name in zip(chosen, own, strict=True)]
