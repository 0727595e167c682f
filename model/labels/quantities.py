"""Everything that is reported of a state, with derivatives for the delta method."""

from collections.abc import Mapping, Sequence

import numpy as np

from remlbench.model.jet import Array
from remlbench.model.labels.classes import find_classes
from remlbench.model.labels.covariances import (
    Labeller,
    Part,
    Totals,
    times_of_totals,
)
from remlbench.model.labels.own import own_labels, own_values
from remlbench.model.labels.views import TermView, has_covariances
from remlbench.model.observations import Observations
from remlbench.model.read.column_names import DAM, SIRE, role_name
from remlbench.model.spec import DOMINANCE
from remlbench.model.structures.parameters import State
from remlbench.model.terms.bound import BoundTerm


class Quantities:
    """The labels of a model: covariances, totals, and each structure's own parameters."""

    def __init__(
        self, observations: Observations, terms: Mapping[str, BoundTerm], times: Array
    ) -> None:
        self.terms, self.times = terms, times
        traits, genetic = observations.traits, heritable(observations, terms)
        self.genetic = genetic
        full = observations.model.report_at is not None
        parts = [part_of(term) for term in terms.values()]
        self.views = {
            name: TermView(term, times if term.timed else None)
            for name, term in terms.items()
            if has_covariances(term)
        }
        shown = [part for part in parts if part.name in self.views]
        self.labeller = Labeller(shown, traits, times, genetic, len(shown) == len(terms), full)
        self.own = {name: own_labels(term) for name, term in terms.items()}
        self.labels = self.labeller.labels + [x for labels in self.own.values() for x in labels]
        self.classes = find_classes(observations, terms.values())
        self._by_class: list[tuple[dict[str, TermView], list[Totals]]] = []
        for own in self.classes:
            views = {
                name: TermView(terms[name], times if terms[name].timed else None, like)
                for name, like in own.examples.items()
            }
            totals = [
                Totals(parts, traits, at, genetic, own.name, own.traits)
                for at in times_of_totals(parts, times, full)
            ]
            self._by_class.append((views, totals))
            self.labels += [label for each in totals for label in each.labels]

    def values(self, state: State, tangents: Sequence[Array] | None = None) -> Array:
        """A stack over `labels`; `tangents` holds a stack of changes for each block."""
        changes = tangents or [np.zeros((0, *value.shape)) for value in state]
        first = np.cumsum([1, *map(len, changes)]).tolist()

        def padded(term: BoundTerm, stack: Array) -> Array:
            whole, start = np.zeros((first[-1], *stack.shape[1:])), first[term.place.start]
            whole[0], whole[start : start + len(stack) - 1] = stack[0], stack[1:]
            return whole

        def stacks_of(views: Mapping[str, TermView]) -> dict[str, Array]:
            return {
                name: padded(view.term, view.stack(state, changes[view.term.place]))
                for name, view in views.items()
            }

        stacks = stacks_of(self.views)
        columns = [self.labeller.values(list(stacks.values()))] if stacks else []
        with np.errstate(all="ignore"):
            for name, term in self.terms.items():
                if self.own[name]:
                    own = own_values(term, term.values(state), changes[term.place])
                    columns.append(padded(term, own))
            for views, totals in self._by_class:
                every = stacks | stacks_of(views)
                for each in totals:
                    columns += each.values([every[name] for name in self.terms])
        return np.concatenate(columns, axis=1)


def heritable(observations: Observations, terms: Mapping[str, BoundTerm]) -> dict[str, float]:
    """The term behind the heritability, if any, and the additive variance as a multiple of it.

    A sire passes on half of his breeding value, so a sire model has a quarter of that variance.
    """
    name, subject = observations.model.genetic, observations.records.subject
    if name is None:
        return {}
    first = terms[name].columns[0]
    if terms[name].spec.related == DOMINANCE:
        return {}
    if first == subject and terms[name].spec.related:
        return {name: 1.0}
    if name == "genetic" and role_name(first) not in (*SIRE, *DAM):
        return {name: 1.0}
    if any(term.spec.related and subject in term.columns for term in terms.values()):
        return {}
    single = [term for term in terms.values() if term.slots == 1 and term.columns != [subject]]
    sires = [term.name for term in single if role_name(term.columns[0]) in ("sire", "father")]
    return {sires[0]: 4.0} if len(sires) == 1 else {}


def part_of(term: BoundTerm) -> Part:
    kinship = 0.0
    if term.slots > 1 and term.relationship is not None:
        kinship = term.relationship.kinship(*term.levels[:2, (term.levels[:2] >= 0).all(axis=0)])
    return Part(term.name, term.columns, term.timed, term.by_row, kinship, term.traits)
