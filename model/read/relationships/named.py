"""The relationships of [data] that a model uses."""

from pathlib import Path

import numpy as np

from remlbench.model.data import Data
from remlbench.model.errors import InputError, suggest
from remlbench.model.read.relationships.labelled import as_ids, ids_of_file, once_each
from remlbench.model.read.relationships.markers import read_markers
from remlbench.model.read.relationships.matrices import read_matrix
from remlbench.model.relationships.named import Named
from remlbench.model.relationships.spec import GivenRelationship, with_bases
from remlbench.model.spec import ADDITIVE, DOMINANCE, Model


def read_named(data: Data, model: Model) -> dict[str, Named]:
    known, found = [ADDITIVE, DOMINANCE, *data.relationships], {}
    for term, spec in model.random.items():
        if spec.related is not None and spec.related not in known:
            raise InputError(
                f"the term '{term}': there is no relationship '{spec.related}' in "
                f"[data.relationships]. {suggest(spec.related, known)}"
            )
        for name in with_bases(spec.related or ADDITIVE, data.relationships):
            if name in data.relationships and name not in found:
                try:
                    found[name] = _read(data.relationships[name], data)
                except InputError as error:
                    raise InputError(f"the relationship '{name}': {error}") from None
    return found


def _read(spec: GivenRelationship, data: Data) -> Named:
    ids: np.ndarray | None = None
    if isinstance(spec.ids, Path):
        ids = ids_of_file(spec.ids, data)
    elif spec.ids is not None:
        ids = once_each(as_ids(spec.ids, "'ids'"), "'ids'")
    if spec.markers is not None:
        return Named.of_markers(read_markers(spec.markers, data, ids, spec.missing), spec)
    assert spec.matrix is not None
    return Named(read_matrix(spec.matrix, data, ids, spec.inverse), spec)
