"""Mendel's laws with Haldane's map: crossovers fall at random, and do not interfere."""

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.simulate.genes.genome import Genome

MOST_GENOTYPES = 1_000_000_000
CELLS_AT_ONCE = 4_000_000


class GeneDrop:
    """`haplotypes` holds the alleles from the sire and from the dam: 2 × animals × loci.

    A founder whose id is in `own_ids` takes the genotypes of the real individual of that id.
    """

    def __init__(
        self, genome: Genome, animals: int, rng: np.random.Generator, own_ids: np.ndarray | None
    ) -> None:
        loci = len(genome.morgans)
        if animals * loci > MOST_GENOTYPES:
            raise InputError(
                f"design.genome: {animals:,} animals by {loci:,} loci exceed the limit of "
                f"{MOST_GENOTYPES:,} genotypes. Use fewer markers or animals"
            )
        self.genome, self._rng = genome, rng
        self.haplotypes = np.zeros((2, animals, loci), np.int8)
        begins = np.append(True, genome.chromosome[1:] != genome.chromosome[:-1])
        self._starts = np.flatnonzero(begins)
        self._along = np.cumsum(np.where(begins, 0.0, np.diff(genome.morgans, prepend=0.0)))
        if (real := genome.real) is not None:
            self._real = real.read(real.columns)
            self._own = np.full(animals, -1)
            if own_ids is not None:
                self._own = pd.Index(real.ids, dtype=object).get_indexer(own_ids)
            self._unused = list(rng.permutation(len(real.ids)))

    def dosages(self, animals: np.ndarray | slice, loci: np.ndarray) -> np.ndarray:
        return self.haplotypes[0, animals][:, loci] + self.haplotypes[1, animals][:, loci]

    def inherit(self, pedigree: Pedigree, first: int = 0) -> None:
        """Give genes to the animals from position `first` on. Earlier ones have theirs."""
        generation, size = pedigree.generation[first:], CELLS_AT_ONCE // len(self._along) + 1
        if self.genome.real is not None:
            taken = set(self._own[first : len(pedigree)][generation == 0].tolist())
            self._unused = [i for i in self._unused if i not in taken]
        for g in np.unique(generation):
            born = first + np.flatnonzero(generation == g)
            for animals in np.split(born, range(size, len(born), size)):
                if g:
                    pair = [self._gametes(p[animals]) for p in (pedigree.sire, pedigree.dam)]
                else:
                    pair = list(self._founders(animals))
                if (doubled := pedigree.doubled[animals]).any():
                    # One parent gives the gamete itself, and two give the F1 that does.
                    sire, dam = pedigree.sire[animals], pedigree.dam[animals]
                    gamete = np.where((sire == dam)[:, None], pair[0], self._meiosis(*pair))
                    pair = [np.where(doubled[:, None], gamete, own) for own in pair]
                self.haplotypes[:, animals] = pair

    def _gametes(self, parents: np.ndarray) -> np.ndarray:
        gametes, known = np.empty((len(parents), len(self._along)), np.int8), parents >= 0
        gametes[known] = self._meiosis(*self.haplotypes[:, parents[known]])
        if not known.all():
            gametes[~known] = self._founders(parents[~known])[0]
        return gametes

    def _meiosis(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        rng, (count, loci) = self._rng, first.shape
        switches = np.zeros((count, loci), np.int8)
        row = np.repeat(np.arange(count), rng.poisson(self._along[-1], count))
        place = np.searchsorted(self._along, rng.uniform(0, self._along[-1], len(row)))
        np.bitwise_xor.at(switches, (row, place), 1)
        switches[:, self._starts] ^= rng.integers(2, size=(count, len(self._starts)), dtype=np.int8)
        return first ^ ((first ^ second) & np.bitwise_xor.accumulate(switches, axis=1))

    def _founders(self, animals: np.ndarray) -> np.ndarray:
        """Two haplotypes for each. An animal of −1 is an unknown parent."""
        rng, shape = self._rng, (2, len(animals), len(self._along))
        drawn = (rng.random(shape, np.float32) < self.genome.frequencies).astype(np.int8)
        if self.genome.real is None:
            return drawn
        rows = np.where(animals >= 0, self._own[animals], -1)
        if (needed := int((rows < 0).sum())) > len(self._unused):
            raise InputError(
                f"design.genome: the pedigree has more founders and unknown parents than the "
                f"{len(self._real):,} individuals of 'founders'. Make it smaller"
            )
        rows[rows < 0], self._unused = self._unused[:needed], self._unused[needed:]
        real = self._real[rows]
        # The phases are not known, and an expected dosage is rounded at random.
        whole = np.floor(real + rng.random(real.shape)) if real.dtype.kind == "f" else real
        first = np.where(whole == 1, rng.integers(2, size=real.shape, dtype=np.int8), whole == 2)
        return np.where(real >= 0, [first, whole - first], drawn).astype(np.int8)
