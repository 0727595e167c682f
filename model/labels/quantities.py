"""Everything that is reported of a state, with derivatives for the delta method."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.jet import Array, Jet
from remlbench.model.labels.covariances import Labeller, MatrixLabels, Part, eigenvalues
from remlbench.model.observations import Observations
from remlbench.model.read.column_names import DAM, SIRE, role_name
from remlbench.model.structures.antedependence import positions
from remlbench.model.structures.parameters import State
from remlbench.model.structures.structure import Pairs, Points
from remlbench.model.term import BoundTerm


def has_covariances(term: BoundTerm) -> bool:
    """A variance that depends on a column other than time has no value to report by time."""
    return not term.over or term.over == term.observations.records.time


class TermView:
    """A term's covariances on the scale of the observations: basis · entries · basis′."""

    def __init__(self, term: BoundTerm, times: Array | None) -> None:
        if not has_covariances(term):
            raise InputError(f"the variance of '{term.name}' depends on '{term.over}', not on time")
        self.term, observations = term, term.observations
        groups = np.eye(term.slots * len(observations.traits))
        at = np.zeros(1) if times is None else times
        points = term.points
        if term.is_process:
            spread = np.tile(at, len(groups))
            points = Points(np.arange(len(groups)).repeat(len(at)), spread, spread)
            over_time = np.eye(len(at))
        elif term.regression:
            over_time = term.regression(at)
        elif term.spec.basis:
            over_time = np.eye(len(observations.times))[positions(observations.times, at)]
        else:
            over_time = np.ones((len(at), 1))
        self.basis = np.kron(groups, over_time)
        self.pairs = Pairs.all(points)
        self.same_time = np.kron(np.ones_like(groups), np.eye(len(at))) if term.by_row else 1.0
        informed = np.ones((term.structure.size,) * 2, dtype=bool)
        for block in term.structure.matrices:
            if block.rank == block.size and term.spec.structure == "unstructured":
                informed[np.ix_(block.index, block.index)] = block.informed
        self.informed = informed[self.pairs.rows]

    @cached_property
    def left_inverse(self) -> Array | None:
        """What recovers the effects from their values at these times, if anything does."""
        norms = np.linalg.norm(self.basis, axis=0)
        if norms.min() == 0 or np.linalg.matrix_rank(self.basis / norms) < len(norms):
            return None
        return np.linalg.pinv(self.basis / norms) / norms[:, None]

    def stack(self, state: State, tangents: Sequence[Array] | None = None) -> Array:
        """The matrix, then its change along each of this term's own `tangents`."""
        found = self.term.structure.at(self.term.values(state), self.pairs)
        entries = found.entries[None]
        if tangents is not None:
            entries = np.concatenate([entries, found.push(tangents)])
        size = len(self.pairs.points)
        stack = (entries * self.informed).reshape(-1, size, size)
        return self.basis @ stack @ self.basis.T * self.same_time


class Quantities:
    """The labels of a model: covariances, totals, and each structure's own parameters."""

    def __init__(
        self, observations: Observations, terms: Mapping[str, BoundTerm], times: Array
    ) -> None:
        self.terms, self.times = terms, times
        shown = [term for term in terms.values() if has_covariances(term)]
        self.views = {term.name: TermView(term, times if term.timed else None) for term in shown}
        self.labeller = Labeller(
            [part_of(term) for term in shown],
            observations.traits,
            times,
            heritable(observations, terms),
            totals=len(shown) == len(terms),
            full=observations.model.report_at is not None,
        )
        self.own = {name: own_labels(term) for name, term in terms.items()}
        self.labels = self.labeller.labels + [x for labels in self.own.values() for x in labels]

    def values(self, state: State, tangents: Sequence[Array] | None = None) -> Array:
        """A stack over `labels`; `tangents` holds a stack of changes for each block."""
        if tangents is None:
            tangents = [np.zeros((0, *value.shape)) for value in state]
        depth = 1 + sum(len(tangent) for tangent in tangents)
        stacks, own, first = [], [], 1

        def padded(stack: Array) -> Array:
            whole = np.zeros((depth, *stack.shape[1:]))
            whole[0], whole[first : first + len(stack) - 1] = stack[0], stack[1:]
            return whole

        for name, term in self.terms.items():
            mine = tangents[term.place]
            if name in self.views:
                stacks.append(padded(self.views[name].stack(state, mine)))
            if self.own[name]:
                with np.errstate(all="ignore"):
                    own.append(padded(own_values(term, term.values(state), mine)))
            first += sum(len(tangent) for tangent in mine)
        return np.concatenate([self.labeller.values(stacks), *own] if stacks else own, axis=1)


def heritable(observations: Observations, terms: Mapping[str, BoundTerm]) -> dict[str, float]:
    """The term behind the heritability, if any, and the additive variance as a multiple of it.

    A sire passes on half of his breeding value, so a sire model has a quarter of that variance.
    """
    name, subject = observations.model.genetic, observations.records.subject
    if name is None:
        return {}
    first = terms[name].columns[0]
    if first == subject and terms[name].spec.pedigree:
        return {name: 1.0}
    if name == "genetic" and role_name(first) not in (*SIRE, *DAM):
        return {name: 1.0}
    if any(term.spec.pedigree and subject in term.columns for term in terms.values()):
        return {}
    single = [term for term in terms.values() if term.slots == 1 and term.columns != [subject]]
    sires = [term.name for term in single if role_name(term.columns[0]) in ("sire", "father")]
    return {sires[0]: 4.0} if len(sires) == 1 else {}


def part_of(term: BoundTerm) -> Part:
    kinship = 0.0
    if term.slots > 1 and term.pedigree is not None:
        pair = term.levels[:2, (term.levels[:2] >= 0).all(axis=0)]
        dams, sires = term.pedigree.dam[pair], term.pedigree.sire[pair]
        is_parent = ((dams == pair[::-1]) | (sires == pair[::-1])).any(axis=0)
        kinship = 0.5 if 2 * is_parent.sum() > len(is_parent) else 0.0
    return Part(term.name, term.columns, term.timed, term.by_row, kinship)


def own_labels(term: BoundTerm) -> list[str]:
    structure, rows = term.structure, term.rows
    labels = []
    if term.regression:
        labels += [f"K[{i + 1},{j + 1}]" for i, j in zip(*np.triu_indices(term.k), strict=True)]
        labels += [f"K.eigenvalue[{i + 1}]" for i in range(term.k)]
    if term.spec.structure == "factor":
        labels += [f"specific[{row}]" for row in rows]
        labels += [f"loading[{row},{f + 1}]" for row in rows for f in range(term.spec.rank or 0)]
    if not has_covariances(term):
        labels += [f"cor[{a},{b}]" for a, b in combinations(rows, 2)]
    for row, shape in zip(rows, structure.shapes, strict=False):
        prefix = f"{row}," if len(rows) > 1 else ""
        labels += [f"variance[{prefix}{i}]" for i in range(shape.size)]
    if structure.process:
        labels += structure.process.labels
    return [f"{term.name}.{label}" for label in labels]


def own_values(term: BoundTerm, values: State, tangents: Sequence[Array]) -> Array:
    """A stack over `own_labels`, along the term's own tangents."""
    structure = term.structure
    ends = np.cumsum([len(tangent) for tangent in tangents])
    stacks = []
    for value, tangent, end in zip(values, tangents, ends, strict=True):
        stacks.append(np.zeros((1 + ends[-1], *value.shape)))
        stacks[-1][0], stacks[-1][1 + end - len(tangent) : 1 + end] = value, tangent
    matrix = np.zeros((1 + ends[-1], structure.size, structure.size))
    for block, stack in zip(structure.matrices, stacks, strict=False):
        matrix[:, block.index[:, None], block.index] += stack
    parts = []
    if term.regression:
        i, j = np.triu_indices(term.k)
        root = term.root_gram
        parts += [(term.to_user @ matrix @ term.to_user.T)[:, i, j]]
        parts += [eigenvalues(root @ matrix @ root.T)]
    if term.spec.structure == "factor":
        parts += [stack[:, 0] for stack in stacks[1 : len(structure.matrices)]]
        parts += [_loadings(stacks[0], structure.matrices[0].rank)]
    if not has_covariances(term) and structure.size > 1:
        parts.append(MatrixLabels(term.name, term.rows, None, spectrum=False).values(matrix)[1])
    functions = [Jet(stack[0], stack[1:]) for stack in stacks[len(structure.matrices) :]]
    reports = [
        shape.report(functions[row], Jet(matrix[0, row, row], matrix[1:, row, row]))
        for row, shape in enumerate(structure.shapes)
    ]
    if structure.process:
        reports.append(structure.process.report(functions[-1]))
    return np.hstack(parts + [np.vstack([jet.value, jet.first]) for jet in reports])  # type: ignore[list-item]


def _loadings(stack: Array, rank: int) -> Array:
    """The lower-triangular loadings of a common matrix, as Smith et al. constrain them."""
    rest = Jet(stack[0], stack[1:])
    loadings = np.zeros((len(stack), stack.shape[1], rank))
    for f in range(rank):
        if rest.value[f, f] > 1e-12 * stack[0, f, f]:
            column = rest[:, f : f + 1] * rest[f, f] ** -0.5
            loadings[0, f:, f] = column.value[f:, 0]
            loadings[1:, f:, f] = column.first[:, f:, 0]  # type: ignore[index]
            rest = rest - column @ column.T
    return loadings.reshape(len(stack), -1)
