"""Whether the animals that have records are in the pedigree."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.levels import plain_key
from remlbench.model.read.pedigree.lineage import Lineage

# With fewer of the recorded animals than this in it, it is the wrong pedigree or the wrong column.
LEAST_MATCHED = 0.1


def absent_animals(
    recorded: pa.Array, lineage: Lineage, column: str, source: str, subject: bool
) -> pa.Array:
    """The recorded animals that the pedigree lacks; an error if that is nearly all of them."""
    position = pc.index_in(recorded, lineage.names)
    absent, found = recorded.filter(position.is_null()), position.drop_null().to_numpy()
    parent = np.maximum(lineage.sire, lineage.dam) >= 0
    if subject and len(found) > 1 and parent.any() and not parent[found].any():
        warn(
            f"no animal in '{column}' of {source} has a known parent in {lineage.source}. Check "
            "the order of its columns: animal, sire, dam."
        )
    if not len(absent):
        return absent
    twin = pc.index_in(plain_key(absent), plain_key(lineage.names))
    hint = ""
    if twin.null_count < len(twin):
        ours, theirs = absent.filter(twin.is_valid())[0], lineage.names[twin.drop_null()[0].as_py()]
        hint = (
            f" '{ours}' in the records and '{theirs}' in the pedigree might be one animal: ids are "
            "text, so leading zeros and case count."
        )
    matched = len(recorded) - len(absent)
    if matched < LEAST_MATCHED * len(recorded):
        raise InputError(
            f"only {matched:,} of the {len(recorded):,} animals in '{column}' of {source} are in "
            f"{lineage.source}. The records have {_some(absent)}; the pedigree has "
            f"{_some(lineage.names)}.{hint} Check that both use the same ids."
        )
    warn(
        f"{len(absent):,} of the {len(recorded):,} animals in '{column}' of {source} are not in "
        f"the pedigree and were added as founders: {_some(absent)}.{hint}"
    )
    return absent


def _some(names: pa.Array) -> str:
    return ", ".join(repr(n[:40]) for n in names[:5].to_pylist()) + ", ..." * (len(names) > 5)
