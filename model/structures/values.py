"""From the values that a file or an estimator gives to the blocks of a structure."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array
from remlbench.model.spec import Term
from remlbench.model.structures.matrices import as_matrix, factor_parts
from remlbench.model.structures.parameters import State, truncated
from remlbench.model.structures.process import KEYS
from remlbench.model.structures.structure import Structure
from remlbench.model.structures.variances import Shape


@dataclass
class Given:
    """Whatever is known of one term."""

    matrix: Array | None = None
    """B; with `weights`, only its correlations count."""
    common: Array | None = None
    specific: Array | None = None
    weights: list[Array] | None = None
    """For each row of B, the weights of its whole variance function."""
    process: dict[str, Any] = field(default_factory=dict)


def read_given(spec: Term, rows: list[str], shapes: list[Shape], complete: bool) -> Given:
    """The values in a term's table. Only a `complete` matrix has to be semi-definite."""
    given = Given(process={k: getattr(spec, k) for k in KEYS if getattr(spec, k) is not None})
    if spec.covariance is not None:
        given.matrix = as_matrix(spec.covariance, rows, check=complete)
        if spec.structure == "diagonal" and np.triu(given.matrix, 1).any():
            raise InputError("the structure is diagonal, but 'covariance' is not")
    given.common, given.specific = factor_parts(spec, len(rows))
    coefficients = spec.variance and spec.variance.coefficients
    if coefficients:
        lists: list[Any]
        if isinstance(coefficients, dict):
            lists = _by_level(coefficients, rows, shapes)
        else:
            lists = (
                coefficients if isinstance(coefficients[0], list) else [coefficients] * len(rows)
            )
        if len(lists) != len(rows):
            raise InputError(f"'coefficients' needs one list, or one for each of {', '.join(rows)}")
        if given.common is not None and given.specific is not None:
            raise InputError(
                "give a factor structure over time no 'coefficients' beside 'loadings'"
            )
        sizes = np.ones(len(rows)) if given.matrix is None else given.matrix.diagonal()
        given.weights = [
            shape.weights(np.array(values), size)
            for shape, values, size in zip(shapes, lists, sizes, strict=True)
        ]
    return given


def _by_level(given: dict[str, Any], rows: list[str], shapes: list[Shape]) -> list[list[float]]:
    """A list of coefficients for each row, from a table of levels."""
    levels = [[shape.text_of(x) for x in shape.x] for shape in shapes]
    known = list(dict.fromkeys(level for own in levels for level in own))
    for level in given:
        if level not in known:
            raise InputError(
                f"'coefficients': there is no level '{level}'. {suggest(level, known)}"
            )
        if np.size(given[level]) not in (1, len(rows)):
            raise InputError(f"'coefficients': give '{level}' one value, or one for each trait")
    for level in (level for level in known if level not in given):
        raise InputError(f"'coefficients' has no value for the level '{level}'")
    return [
        [np.broadcast_to(given[level], len(rows))[row] for level in own]
        for row, own in enumerate(levels)
    ]


def held_coefficients(spec: Term, shapes: list[Shape]) -> list[Array]:
    """Which coefficients of each variance function are held; refuses what names no parameter."""
    items = [[f"variance[{name}]" for name in shape.names] for shape in shapes]
    known = ["covariance", *KEYS] if spec.correlation else ["covariance"]
    known += ["variance"] * bool(shapes) + list(dict.fromkeys(x for own in items for x in own))
    known += ["loadings", "specific"] * (spec.structure == "factor")
    for item in spec.hold:
        if item not in known and not re.fullmatch(r"(covariance|K)\[.+\]", item):
            raise InputError(f"cannot hold '{item}'. {suggest(item, known)}")
    return [np.isin(own, spec.hold) | ("variance" in spec.hold) for own in items]


def correlations(matrix: Array) -> Array:
    sd = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    result = matrix / sd / sd[:, None]
    np.fill_diagonal(result, 1.0)
    return result


def assign(structure: Structure, given: Given, fallback: State | None) -> State:
    """A value for every block. What is not given comes from `fallback`, or else is an error."""
    n = len(structure.matrices)
    matrix, shapes = given.matrix, []
    if given.weights is not None:
        sizes, shapes = map(
            list, zip(*map(Shape.split, structure.shapes, given.weights), strict=True)
        )
        if matrix is None:
            matrix = np.eye(structure.size) if fallback is None else structure.matrix(fallback)
        matrix = correlations(matrix) * np.sqrt(np.outer(sizes, sizes))
    elif fallback is not None:
        shapes = fallback[n : n + len(structure.shapes)]
    elif any(shape.count for shape in structure.shapes):
        raise InputError("the variance function needs 'coefficients'")
    else:
        shapes = [np.zeros(0) for _ in structure.shapes]
    values = _matrices(structure, matrix, given, fallback) + shapes
    if structure.process:
        values.append(structure.process.values(given.process, fallback[-1] if fallback else None))
    return values


def _matrices(
    structure: Structure, matrix: Array | None, given: Given, fallback: State | None
) -> State:
    blocks = structure.matrices
    parts: list[Array | None] = [None] * len(blocks)
    if len(blocks) > structure.size:  # a factor structure: the common part, then the specific ones
        common, specific = given.common, given.specific
        if matrix is not None and specific is None and fallback is not None:
            specific = matrix.diagonal() / 2
            metric = np.diag(np.maximum(matrix.diagonal(), 1e-300))
            common = truncated(matrix / 2, metric, blocks[0].rank) if common is None else common
        elif matrix is not None and specific is not None and common is None:
            common = matrix - np.diag(specific)
        parts = [common, *(parts[1:] if specific is None else specific[:, None, None])]
    elif matrix is not None:
        parts = [matrix[np.ix_(block.index, block.index)] for block in blocks]
    values = []
    for i, (block, part) in enumerate(zip(blocks, parts, strict=True)):
        if part is None and fallback is None and block.free.any():
            keys = "'loadings' and 'specific'" if len(blocks) > structure.size else "'covariance'"
            raise InputError(f"a value for {keys} is missing")
        if part is None:
            part = fallback[i] if fallback is not None else block.held
        part = np.where(block.free, part, block.held)
        if block.rank < block.size:
            # A matrix that already has this rank must survive whatever its traits' units are.
            metric = np.diag(np.where(part.diagonal() > 0, part.diagonal(), 1.0))
            kept = truncated(part, metric, block.rank)
            sd = np.sqrt(metric.diagonal())
            exact = np.abs((kept - part) / sd / sd[:, None]).max() < 1e-4
            part = kept if exact else truncated(part, np.eye(block.size), block.rank)
        values.append(part)
    return values
