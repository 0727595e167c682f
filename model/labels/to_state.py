"""From labelled values back to a state: how starts are given and outside answers are scored."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.jet import Array
from remlbench.model.labels.covariances import MatrixLabels
from remlbench.model.labels.own import variance_labels
from remlbench.model.labels.quantities import Quantities
from remlbench.model.labels.views import TermView
from remlbench.model.structures.parameters import MatrixBlock, State, is_semidefinite
from remlbench.model.structures.values import Given, assign, correlations
from remlbench.model.terms.bound import BoundTerm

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
    for term in report.terms.values():
        if term.coefficients and not _has_form(term, labelled, state):
            return None
    return state


def _has_form(term: BoundTerm, labelled: Labelled, state: State) -> bool:
    """Whether the labelled K is that of the state, which has the model's rank and structure."""
    stated, ours = _coefficients(term, labelled, None), term.matrix(state)
    sd = np.sqrt(np.abs(ours.diagonal()))
    return stated is None or bool((np.abs(stated - ours) <= AGREEMENT * np.outer(sd, sd)).all())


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
            matrix = _completed(matrix, view.stack(fallback)[0])
        elif term.spec.structure == "diagonal" and not term.regression:
            matrix = np.where(absent & (np.eye(len(matrix)) == 0), 0.0, matrix)
    if term.is_process:
        _read_process(report, term, labelled, matrix, given)
    elif view is not None and matrix is not None and np.isfinite(matrix).all():
        if not term.timed:
            given.matrix = matrix
        elif (inverse := view.left_inverse) is not None:
            given.matrix = inverse @ matrix @ inverse.T
    if term.columns_of_k and given.matrix is None:
        given.matrix = _coefficients(term, labelled, fallback if term.coefficients else None)
    if len(structure.matrices) > structure.size:
        given.specific = _numbers(labelled, [f"{name}.specific[{row}]" for row in term.rows])
    return given


def _coefficients(term: BoundTerm, labelled: Labelled, fallback: State | None) -> Array | None:
    """The term's matrix from the labels of K; what they lack comes from `fallback`."""
    K = MatrixLabels(f"{term.name}.K", term.rows, None, spectrum=False).read(labelled)
    if term.spec.structure == "diagonal":
        K[np.isnan(K) & (np.eye(term.k) == 0)] = 0.0
    if fallback is not None and not np.isnan(K.diagonal()).all():
        base = term.to_user @ term.matrix(fallback) @ term.to_user.T
        K = _completed(K, base)
    return term.from_user(K) if np.isfinite(K).all() else None


def _completed(matrix: Array, base: Array) -> Array:
    """With the variances and correlations of `base` where it has NaN."""
    absent = np.isnan(matrix)
    sd = np.sqrt(np.abs(np.where(absent.diagonal(), base.diagonal(), matrix.diagonal())))
    return np.where(absent, correlations(base) * np.outer(sd, sd), matrix)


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
        labels = [f"{name}.{label}" for label in variance_labels(term, row)]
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
