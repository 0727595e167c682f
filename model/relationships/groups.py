"""Genetic groups: the origins of unknown parents, and each animal's share of genes from each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from remlbench.model.jet import Array
from remlbench.model.relationships.pedigree import Pedigree, kernels


@dataclass(frozen=True, eq=False)
class Groups:
    """`codes` has, for each of `ids`, the group of its unknown sire and dam, or −1."""

    names: list[str]
    ids: Array
    codes: Array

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
