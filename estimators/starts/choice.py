"""Starting values, from the data alone unless the caller gives some."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from remlbench.estimators.starts.moments import Moments
from remlbench.model.design import Design
from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array
from remlbench.model.labels.to_state import nearest_state
from remlbench.model.structures.parameters import MatrixBlock, State, canonical, is_semidefinite
from remlbench.model.structures.process import Process
from remlbench.model.structures.values import correlations

Start = Literal["default", "poor", "random", "truth"] | float | Mapping[str, float]


def has_values(design: Design) -> bool:
    """Whether the model's own tables give any start."""
    return design.cached(
        "has values", lambda: any(t != t.form() for t in design.model.terms.values())
    )


def starting_state(moments: Moments, start: Start, seed: Any) -> State:
    design, state = moments.design, moments.default
    if has_values(design):
        state = design.given(state)
    if start == "truth":
        raise InputError('start = "truth" needs a study, where there is a truth')
    if isinstance(start, Mapping):
        if start and not any(label in start for label in design.labels):
            first = next(iter(start))
            raise InputError(
                f"the start '{first}' is not in the model. {suggest(first, design.labels)}"
            )
        state = nearest_state(design.report, start, state)
    elif start != "default":
        rng = np.random.default_rng(seed)
        residual = design.slices["residual"].start
        pairs = enumerate(zip(design.blocks, state, strict=True))
        state = [_disturbed(block, value, start, i >= residual, rng) for i, (block, value) in pairs]
    return with_held(design, state)


def replaced(state: State, changes: dict[int, Array]) -> State:
    return [changes.get(b, value) for b, value in enumerate(state)]


def with_held(design: Design, state: State) -> State:
    return [
        _with_held(block, value) if isinstance(block, MatrixBlock) and block.partly_held else value
        for block, value in zip(design.blocks, state, strict=True)
    ]


def _disturbed(
    block: Any, value: Array, start: Any, residual: bool, rng: np.random.Generator
) -> Array:
    if isinstance(block, MatrixBlock):
        if start == "poor":
            if block.rank == block.size:
                value = (value + 3 * np.diag(value.diagonal())) / 4
            return value * (0.1 if residual else 3.0)
        if start == "random":
            sizes, vectors = canonical(
                value, np.diag(value.diagonal()) + 1e-300 * np.eye(block.size)
            )
            root = vectors * np.sqrt(np.maximum(sizes, 0.05 * (block.rank < block.size)).clip(0))
            columns = block.rank if block.rank < block.size else block.size + 2
            factor = root @ rng.standard_normal((block.size, columns))
            return factor @ factor.T / columns * 10 ** rng.uniform(-1, 1)
        return value * start
    if start == "poor":
        return block.fastest if isinstance(block, Process) else np.zeros_like(value)
    if start == "random":
        if isinstance(block, Process):
            return block.starts[rng.integers(len(block.starts))]
        return value * rng.uniform()
    return value


def _with_held(block: MatrixBlock, value: Array) -> Array:
    """Put in the held elements, and move the free ones until the matrix is valid again."""
    variances = np.where(block.free.diagonal(), value.diagonal(), block.held.diagonal())
    for step in range(60):
        sd = np.sqrt(variances * np.where(block.free.diagonal(), 1.5**step, 1.0))
        free = (correlations(value) - np.eye(block.size)) * 0.5**step + np.eye(block.size)
        merged = np.where(block.free, free * np.outer(sd, sd), block.held)
        if is_semidefinite(merged, -1e-4 if block.free.any() and step < 30 else 1e-9):
            return merged
    raise InputError(f"no start was found for '{block.name}' around its held values; give one")
