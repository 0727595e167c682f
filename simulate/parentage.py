"""The pedigree as the analyst has it: some parents wrong, some unknown."""

import numpy as np
import pandas as pd
import pyarrow as pa

from remlbench.model.errors import InputError
from remlbench.model.read.levels import Levels
from remlbench.model.read.pedigree.lineage import Lineage
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.simulate.layout import labelled
from remlbench.simulate.spec import DesignSpec, Parents


def as_recorded(
    true: Pedigree | None, design: DesignSpec, rng: np.random.Generator
) -> Pedigree | None:
    """`true` with the design's errors; the same object if there are none."""
    errors = design.wrong_parents or design.unknown_parents
    if true is None and errors:
        raise InputError("design: wrong or unknown parents need a pedigree in [data]")
    if true is None or (design.inbreeding and not errors):
        return true
    parents = {"sire": true.sire.copy(), "dam": true.dam.copy()}
    listed, grandsires = true.listed, not true.listed.all()
    if grandsires:
        # What is recorded in place of a dam, and can be wrong, is the sire of an unlisted one.
        parents = {"sire": np.where(listed, true.sire, -1), "dam": np.where(listed, -1, true.sire)}
    for role, parent in parents.items():
        if rate := _rate(design.wrong_parents, role):
            _misassign(parent, true.generation.astype(np.int64), rate, rng)
        if rate := _rate(design.unknown_parents, role):
            parent[rng.random(len(parent)) < rate] = -1
    sire, dam = parents["sire"], parents["dam"]
    if grandsires:
        sire, dam = np.where(listed, sire, dam), true.dam
    # The one parent of a doubled haploid is recorded once, and counts as its dam.
    sire = np.where(true.doubled & (true.sire == true.dam), dam, sire)
    return true.replace(sire=sire, dam=dam, inbreeding=design.inbreeding)


def as_read(pedigree: Pedigree) -> Pedigree:
    """In the order that reading it from a file gives, so that a fit repeats to the last digit."""
    plain = pedigree.is_numbered and pedigree.listed.all() and not pedigree.doubled.any()
    if plain and (np.diff(pedigree.generation) >= 0).all():
        return pedigree
    return Lineage.of(pedigree).pedigree(pedigree.allows_for_inbreeding)


def parent_column(pedigree: Pedigree, role: str, animal: np.ndarray) -> pd.Categorical:
    """The sires or the dams of these animals, likewise as they would be read."""
    if pedigree.is_numbered:
        return labelled(getattr(pedigree, role)[animal], pedigree.ids)
    return Levels(getattr(pedigree, role), _names(pedigree)).take(animal).sorted().categorical()


def _names(pedigree: Pedigree) -> pa.Array:
    return pa.array(pedigree.ids, pa.large_string())


def _rate(rates: float | Parents, role: str) -> float:
    return getattr(rates, role) if isinstance(rates, Parents) else rates


def _misassign(
    parent: np.ndarray, depth: np.ndarray, rate: float, rng: np.random.Generator
) -> None:
    """Swap in another animal that is such a parent in the same generation, where there is one.

    Only animals that precede the offspring qualify, so the pedigree stays ordered and loop-free.
    """
    n = len(parent)
    known = parent >= 0
    pool = np.unique(depth[known] * n + parent[known])
    animal = np.flatnonzero(known & (rng.random(n) < rate))
    first, own, end = np.searchsorted(
        pool, depth[animal] * n + [0 * animal, parent[animal], animal]
    )
    others = end - first - 1
    choice = first + (rng.random(len(animal)) * others).astype(np.int64)
    choice += choice >= own
    parent[animal[others > 0]] = pool[choice[others > 0]] % n
