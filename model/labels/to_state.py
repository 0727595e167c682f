"""From labelled values back to a state: how starts are given and outside answers are scored."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.quantities import Quantities, TermView
from remlbench.model.structures.parameters import MatrixBlock, State, is_semidefinite
from remlbench.model.structures.values import Given, assign, correlations
from remlbench.model.term import BoundTerm

Labelled = Mapping[str, float]
AGREEMENT = 1e-4
"""How closely, in correlations, labelled covariances must fit the model's form; others round."""


def nearest_state(report: Quantities, labelled: Labelled, fallback: State | None) -> State:
    """The state that comes closest to the values; what they lack comes from `fallback`."""
    state = []
    for term in report.terms.values():
        with term.named_errors():
            given = _read(report, term, labelled, fallback)
            state += assign(term.structure, given, fallback and term.values(fallback))
    return state


def exact_state(report: Quantities, labelled: Labelled) -> State | None:
    """The point of the model that the values describe, if they describe one."""
    try:
        state = nearest_state(report, labelled, None)
    except InputError:
        return None
    blocks = [block for term in report.terms.values() for block in term.structure.blocks]
    for block, value in zip(blocks, state, strict=True):
        if (
            isinstance(block, MatrixBlock)
            and block.informed.all()
            and not is_semidefinite(value, 1e-7)
        ):
            return None
    for name, view in report.views.items():
        stated = _covariances(report, report.terms[name], labelled)
        ours = view.stack(state)[0]
        sd = np.sqrt(np.abs(ours.diagonal()))
        if (np.abs(stated - ours) > AGREEMENT * np.outer(sd, sd)).any():
            return None
        if name in report.labeller.spelt:
            stated = report.labeller.spelt[name].read(labelled)
            ours = TermView(view.term, report.times).stack(state)[0]
            if (np.abs(stated - ours) > AGREEMENT * np.abs(ours).max()).any():
                return None
    return state


def _covariances(report: Quantities, term: BoundTerm, labelled: Labelled) -> Array:
    """The term's reported matrix, with NaN for what is not given."""
    labeller = report.labeller
    matrix = labeller.own[term.name].read(labelled)
    if np.isnan(matrix).all() and term.name in labeller.spelt:
        matrix = _same_time(labeller.spelt[term.name].read(labelled), len(matrix)).mean(axis=2)
    return matrix


def _same_time(matrix: Array, size: int) -> Array:
    """size × size × times."""
    times = len(matrix) // size
    return matrix.reshape(size, times, size, times).diagonal(axis1=1, axis2=3)


def _numbers(labelled: Labelled, labels: list[str]) -> Array | None:
    values = np.array([labelled.get(label, np.nan) for label in labels], dtype=float)
    return values if np.isfinite(values).all() else None


def _read(report: Quantities, term: BoundTerm, labelled: Labelled, fallback: State | None) -> Given:
    name, structure, given = term.name, term.structure, Given()
    view = report.views.get(name)
    matrix = None
    if view is not None:
        matrix = _covariances(report, term, labelled)
        absent = np.isnan(matrix)
        if absent.all():
            matrix = None
        elif fallback is not None:
            base = view.stack(fallback)[0]
            variances = np.where(absent.diagonal(), base.diagonal(), matrix.diagonal())
            sd = np.sqrt(np.abs(variances))
            matrix = np.where(absent, correlations(base) * np.outer(sd, sd), matrix)
        elif term.spec.structure == "diagonal" and not term.regression:
            matrix = np.where(absent & (np.eye(len(matrix)) == 0), 0.0, matrix)
    if term.is_process:
        _read_process(report, term, labelled, matrix, given)
    elif view is not None and matrix is not None and np.isfinite(matrix).all():
        if not term.timed:
            given.matrix = matrix
        elif (inverse := view.left_inverse) is not None:
            given.matrix = inverse @ matrix @ inverse.T
    if term.regression and given.matrix is None:
        i, j = np.triu_indices(term.k)
        values = _numbers(
            labelled, [f"{name}.K[{a + 1},{b + 1}]" for a, b in zip(i, j, strict=True)]
        )
        if values is not None:
            K = np.zeros((term.k, term.k))
            K[i, j] = K[j, i] = values
            given.matrix = term.from_user(K)
    if len(structure.matrices) > structure.size:
        given.specific = _numbers(labelled, [f"{name}.specific[{row}]" for row in term.rows])
    return given


def _read_process(
    report: Quantities, term: BoundTerm, labelled: Labelled, matrix: Array | None, given: Given
) -> None:
    name, structure = term.name, term.structure
    same = None if matrix is None else _same_time(matrix, structure.size)
    if same is not None and np.isfinite(same).all():
        given.matrix = same.mean(axis=2)
        if structure.shapes:
            sd = np.sqrt(np.abs(same.diagonal().T))
            shared = (sd[:, None] * sd).mean(axis=2)
            given.matrix = np.divide(given.matrix, shared, out=np.eye(len(sd)), where=shared > 0)
    if matrix is None and structure.size > 1:
        found = _numbers(labelled, [f"{name}.cor[{a},{b}]" for a, b in combinations(term.rows, 2)])
        if found is not None:
            given.matrix = np.eye(structure.size)
            i, j = np.triu_indices(structure.size, 1)
            given.matrix[i, j] = given.matrix[j, i] = found
    weights = []
    for row, shape in enumerate(structure.shapes):
        found = None if same is None else shape.fitted(report.times, same[row, row])
        prefix = f"{term.rows[row]}," if structure.size > 1 else ""
        labels = [f"{name}.variance[{prefix}{i}]" for i in range(shape.size)]
        if found is None and (coefficients := _numbers(labelled, labels)) is not None:
            found = shape.weights(coefficients)
        weights.append(found)
    if weights and all(found is not None for found in weights):
        given.weights = [found for found in weights if found is not None]
    elif weights or matrix is None:
        given.matrix = None
    if process := structure.process:
        for key in process.keys:
            pairs = zip(process.labels, process.keys, strict=True)
            values = _numbers(labelled, [f"{name}.{label}" for label, k in pairs if k == key])
            if values is not None:
                given.process[key] = values
