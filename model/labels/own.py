"""The labels and values of a structure's own parameters, such as K, loadings and rates."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from remlbench.model.jet import Array, Jet
from remlbench.model.labels.covariances import MatrixLabels, eigenvalues
from remlbench.model.labels.views import has_covariances
from remlbench.model.structures.parameters import State
from remlbench.model.terms.bound import BoundTerm


def own_labels(term: BoundTerm) -> list[str]:
    structure, rows = term.structure, term.rows
    labels = []
    if term.columns_of_k:
        labels += [f"K[{i + 1},{j + 1}]" for i, j in zip(*np.triu_indices(term.k), strict=True)]
        if term.coefficients:
            labels += [f"K.cor[{a},{b}]" for a, b in combinations(rows, 2)]
        labels += [f"K.eigenvalue[{i + 1}]" for i in range(term.k)]
    if term.spec.structure == "factor":
        labels += [f"specific[{row}]" for row in rows]
        labels += [f"loading[{row},{f + 1}]" for row in rows for f in range(term.spec.rank or 0)]
    if term.is_process and not has_covariances(term):
        labels += [f"cor[{a},{b}]" for a, b in combinations(rows, 2)]
    for row in range(len(structure.shapes)):
        labels += variance_labels(term, row)
    if structure.process:
        labels += structure.process.labels
    return [f"{term.name}.{label}" for label in labels]


def variance_labels(term: BoundTerm, row: int) -> list[str]:
    """Of the coefficients of one row's variance function, without the name of the term."""
    prefix = term.rows[row] and f"{term.rows[row]},"
    return [f"variance[{prefix}{name}]" for name in term.structure.shapes[row].names]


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
    matrix[:, term.fixed_at_zero] = 0.0
    parts = []
    if term.columns_of_k:
        root, K = term.root_gram, term.to_user @ matrix @ term.to_user.T
        with_correlations = MatrixLabels("K", term.rows, None, spectrum=False).values(K)
        parts += with_correlations[: 2 if term.coefficients else 1]
        parts += [eigenvalues(root @ matrix @ root.T)]
    if term.spec.structure == "factor":
        parts += [stack[:, 0] for stack in stacks[1 : len(structure.matrices)]]
        parts += [_loadings(stacks[0], structure.matrices[0].rank)]
    if term.is_process and not has_covariances(term) and structure.size > 1:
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
