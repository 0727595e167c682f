"""Which estimates lie on the edge of the parameter space."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from remlbench.estimators.likelihood.engine import RESIDUAL_FLOOR
from remlbench.model.design import Design
from remlbench.model.structures.parameters import MatrixBlock, State, canonical

NEAR_ZERO = 1e-5
"""Most algorithms approach an edge without reaching it; this share of the variance is there."""


@dataclass
class Edges:
    """What lies on the edge of the parameter space, and the rank of each term's matrix."""

    names: list[str] = field(default_factory=list)
    ranks: dict[str, int] = field(default_factory=dict)


def fallen(block: MatrixBlock, rank: int) -> str:
    return f"{block.name} has rank {rank} of {block.rank}" if rank else f"{block.name} is zero"


def edges_at(
    design: Design, state: State, metrics: Sequence[Any], zero: Sequence[float] = ()
) -> Edges:
    """`zero` is, for each block, the share of the phenotypic variance that counts as none."""
    edges, zero = Edges(), zero or [NEAR_ZERO] * len(state)
    for name, own in design.slices.items():
        size, found = design.terms[name].structure.size, 0
        each = zip(design.blocks[own], state[own], metrics[own], zero[own], strict=True)
        for block, value, metric, small in each:
            if isinstance(block, MatrixBlock):
                parts = [(rows[:, None], rows) for rows in block.cliques]
                lost = max(int((canonical(value[p], metric[p])[0] <= small).sum()) for p in parts)
                rank = min(block.size - lost, block.rank)
                found += rank
                if rank < block.rank and block.count:
                    edges.names.append(fallen(block, rank))
            elif found and len(block.limits) and (slack := block.slack(value)).min() < small:
                touched = np.flatnonzero(slack < small)
                edges.names += dict.fromkeys(block.edges[i] for i in touched[:5])
        edges.ranks[name] = min(found, size)
    return edges


def off_the_floor(design: Design, state: State, metrics: Sequence[Any]) -> State:
    """With a singular residual raised by the least that the mixed-model equations can take."""
    lifted, first = list(state), design.slices["residual"].start
    for b, block in enumerate(design.terms["residual"].structure.matrices, first):
        if block.informed.all() and canonical(state[b], metrics[b])[0][-1] < 1e-14:
            lifted[b] = state[b] + RESIDUAL_FLOOR * metrics[b]
    return lifted
