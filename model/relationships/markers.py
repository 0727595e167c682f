"""The dosages of some individuals at some markers, read a block of markers at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from remlbench.model.jet import Array

BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Markers:
    """`read` gives individuals × the markers at some positions of the source.

    Dosages are small integers that are negative where missing, or else floats with NaN.
    """

    ids: Array
    names: Array
    read: Callable[[Array], Array]
    columns: Array
    """The positions in the source of the markers that are used."""
    chromosome: Array | None = None
    morgans: Array | None = None
    """With `chromosome`, the map of the source's markers, if it has one."""

    @classmethod
    def of(cls, ids: Array, names: Array, dosages: Array) -> "Markers":
        dosages = np.asfortranarray(dosages)
        return cls(ids, names, lambda columns: dosages.T[columns].T, np.arange(len(names)))

    def __len__(self) -> int:
        return len(self.columns)

    def only(self, kept: Array) -> "Markers":
        """With these of its markers, by flags or positions."""
        chosen = replace(self, columns=self.columns[kept])
        if "frequencies" in vars(self):
            vars(chosen)["frequencies"] = self.frequencies[kept]
        return chosen

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(self), BLOCK):
            place = slice(first, first + BLOCK)
            yield place, self.read(self.columns[place])

    def dosages(self) -> Array:
        """All of them, as floats with NaN where missing."""
        whole = np.empty((len(self.ids), len(self)), order="F")
        for place, block in self.blocks():
            whole[:, place] = np.where(block >= 0, block, np.nan)
        return whole

    @cached_property
    def frequencies(self) -> Array:
        """Of the allele that is counted, among all the individuals. NaN if none has a dosage."""
        found = np.empty(len(self))
        for place, block in self.blocks():
            total = np.float64 if block.dtype.kind == "f" else np.int32
            if block.min() >= 0:
                found[place] = block.sum(axis=0, dtype=total) / (2 * len(block))
                continue
            known = block >= 0
            with np.errstate(invalid="ignore"):
                sums = np.where(known, block, 0).sum(axis=0, dtype=total)
                found[place] = sums / (2 * known.sum(axis=0))
        return found

    def common(self, least: float) -> "Markers":
        """Without the markers that do not vary, or whose rarer allele has a lower frequency."""
        rarer = np.minimum(self.frequencies, 1 - self.frequencies)
        return self.only((rarer > 0) & (rarer >= least - 1e-12))
