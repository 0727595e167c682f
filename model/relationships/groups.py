"""Genetic groups: the origins of unknown parents, and each animal's share of genes from each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from remlbench.model.jet import Array
from remlbench.model.relationships.pedigree import Pedigree, kernels


@dataclass(frozen=True, eq=False)
class Groups:
    """`codes` has, for each of `ids`, the group of its unknown sire and dam, or −1.

    `column` is the column of the records whose animals' shares are fixed effects.
    """

    names: list[str]
    ids: Array
    codes: Array
    column: str = ""

    def of_parents(self, pedigree: Pedigree) -> Array:
        """Two rows of codes over the pedigree's animals; −1 also where a parent is known."""
        at = pd.Index(self.ids, dtype=object).get_indexer(pd.Index(pedigree.ids, dtype=object))
        codes = np.append(self.codes, [[-1], [-1]], axis=1)[:, at]
        return np.where(np.stack([pedigree.sire, pedigree.dam]) < 0, codes, -1)

    def shares(self, pedigree: Pedigree) -> Array:
        """Q, animals × groups. An unknown parent without a group adds to none of them."""
        shares = np.zeros((len(pedigree), len(self.names)))
        for codes in self.of_parents(pedigree):
            shares[codes >= 0, codes[codes >= 0]] += 0.5
        kernels().descend(pedigree.sire, pedigree.dam, np.ones(len(pedigree)), shares)
        return shares

    def of_rows(self, frame: pd.DataFrame, pedigree: Pedigree) -> Array:
        """Rows of the records × groups."""
        shares = np.vstack([self.shares(pedigree), np.zeros(len(self.names))])
        return shares[pedigree.positions(frame[self.column].array)]

    @property
    def effects(self) -> list[str]:
        """The names of the fixed effects. The first group is the reference, and has none."""
        return [f"group[{name}]".replace("`", "'") for name in self.names[1:]]
