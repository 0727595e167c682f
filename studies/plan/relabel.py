"""A model's labels in the terms of the truth, which may have other traits or other effects."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Self, TypedDict

from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.covariances import in_class
from remlbench.model.observations import point_names
from remlbench.model.read.column_names import DAM, SIRE, role_name
from remlbench.model.spec import Model, Term
from remlbench.model.structures.coefficients import parse_effects
from remlbench.model.terms.bound import BoundTerm

# These describe a whole matrix, so with other traits they are other quantities than the truth's.
OF_WHOLE_MATRIX = (".eigenvalue[", ".K[", ".K.cor[", ".loading[", ".specific[")


class Scope(TypedDict):
    """What a term acts on, whatever form its covariances have."""

    by: list[str]
    traits: list[str]
    effects: list[str]


Scopes = Mapping[str, Scope]


def scopes(model: Model, truth: Model, subject: str) -> tuple[Scopes, Scopes]:
    """Of the terms of a model and of its truth, as far as they act on the model's traits."""

    def of(terms: Mapping[str, Term]) -> Scopes:
        return {
            name: Scope(by=term.columns(subject), traits=traits, effects=_effects(term))
            for name, term in terms.items()
            if (traits := [trait for trait in model.traits if term.acts_on(trait)])
        }

    return of(model.terms), of(truth.terms)


def _effects(term: Term) -> list[str]:
    terms = () if term.effects is None else parse_effects(term.effects)
    return [":".join(variable.text for variable in own) for own in terms]


class Relabeller:
    """To a model of the trait `late` alone, the study's `genetic[late,late]` is `genetic`.

    A term may also have fewer or more `by` columns than the truth's of that name. What the two
    share then gets the truth's label as well: a direct effect's `genetic` is `genetic[id,id]` too.
    """

    def __init__(self, design: Design, truth: Design) -> None:
        simulated = truth.traits
        self._whole = design.traits == simulated
        self._names: dict[str, str] = {}
        self._also: dict[str, str] = {}
        columns = {name: term.columns for name, term in design.terms.items()}
        for name, by in (columns | {"phenotypic": [""]}).items():
            true = truth.terms[name].columns if name in truth.terms else by
            for times in (None, design.report_times):
                if not self._whole:
                    self._names |= _matrix(name, _points(design, simulated, by, by, times))
                if true != by:
                    self._also |= _matrix(name, _points(design, simulated, by, true, times))
        if not self._whole:
            totals = {k: v for k, v in self._names.items() if k.startswith(("phenotypic", "h2"))}
            for own in design.report.classes:
                self._names |= {
                    in_class(k, own.name): in_class(v, own.name) for k, v in totals.items()
                }
        if len(design.traits) == 1 and not self._whole:
            for label in design.labels:
                name, found, rest = label.partition(".variance[")
                if found and design.terms[name].slots == 1:
                    self._names[label] = f"{name}{found}{design.traits[0]},{rest}"

    @classmethod
    def if_needed(cls, design: Design, truth: Design) -> Self | None:
        pairs = [(term, truth.terms.get(name, term)) for name, term in design.terms.items()]
        for term, true in pairs:
            _require_same_coefficients(term, true)
        same = all(term.columns == true.columns for term, true in pairs)
        return None if same and design.traits == truth.traits else cls(design, truth)

    def to_study(self, values: Mapping[str, float]) -> dict[str, float]:
        own = {self._names.get(k, k): v for k, v in self._kept(values).items()}
        return own | {new: values[label] for label, new in self._also.items() if label in values}

    def to_model(self, values: Mapping[str, float]) -> dict[str, float]:
        names = (self._names | self._also).items()
        return self._kept(values) | {own: values[new] for own, new in names if new in values}

    def names(self, labels: Iterable[str]) -> dict[str, str]:
        """For each label that the study gives these, the model's own."""
        own = list(labels)
        return {k: own[int(i)] for k, i in self.to_study({k: i for i, k in enumerate(own)}).items()}

    def _kept(self, values: Mapping[str, float]) -> dict[str, float]:
        return {k: v for k, v in values.items() if self._whole or _carries_over(k)}


def _require_same_coefficients(term: BoundTerm, true: BoundTerm) -> None:
    """K is labelled by position, so a site that lost all its records would renumber the others."""
    ours, theirs = term.coefficients, true.coefficients
    alike = (
        term.spec.effects == true.spec.effects
        and term.observations.traits == true.observations.traits
    )
    if ours and theirs and alike and term.traits == true.traits and ours.names != theirs.names:
        odd = sorted(set(ours.names) ^ set(theirs.names))
        raise InputError(
            f"the term '{term.name}': the records do not have the columns of 'effects' that the "
            f"truth has, since they differ in {', '.join(odd[:5])}. Give each level more records"
        )


def unlike_labels(model: Scopes, truth: Scopes, labels: Iterable[str]) -> list[str]:
    """Those that name one quantity in the model and another in the truth.

    A residual takes up whatever the other terms leave, so it is the truth's only if they all are.
    """
    shared = model.keys() & truth.keys()
    by = {name: scope["by"] for name, scope in model.items()}
    terms = {name for name in shared if set(by[name]).isdisjoint(truth[name]["by"])}
    new, lost = terms | (model.keys() - shared), terms | (truth.keys() - shared)
    if lost and any(role_name(by[name][0]) in SIRE for name in new):
        # In a sire model the additive variance is shared out among the terms of the parents.
        terms |= {name for name in shared if role_name(by[name][0]) in (*SIRE, *DAM)}
    terms |= {"residual"} if model != truth else set()
    matrices = {name for name in shared if model[name] != truth[name]}
    return [
        label
        for label in labels
        if (name := re.split(r"[.\[]", label)[0]) in terms
        or (name in matrices and not _carries_over(label))
    ]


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
