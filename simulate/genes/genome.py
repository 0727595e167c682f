"""The loci of a simulated genome: where they lie, their frequencies, and what each is for."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.relationships.markers import Markers
from remlbench.model.spec import Term
from remlbench.simulate.genes.spec import FrequencyRange, GenomeSpec

MOST_LOCI = 5_000_000


class Genome:
    """Loci are in order along the chromosomes. `panel` and `qtl` hold positions among them.

    `real` has the genotypes of real founders at these loci, if there are any.
    """

    def __init__(
        self,
        spec: GenomeSpec,
        founders: Markers | None,
        causal: Mapping[str, Term],
        rng: np.random.Generator,
    ) -> None:
        hidden = sum(term.qtl or 0 for term in causal.values() if not term.on_panel)
        count = len(founders) if founders and not spec.markers else (spec.markers or 0) + hidden
        if count > min(MOST_LOCI, len(founders) if founders else count):
            most = f"the founders have {len(founders):,} that vary" if founders else ""
            raise InputError(
                f"design.genome needs {count:,} loci, and {most or f'the limit is {MOST_LOCI:,}'}"
            )
        self.real = None
        if founders is not None:
            self.real = founders.only(np.sort(rng.permutation(len(founders))[:count]))
        self._lay_out(spec, count, rng)
        self.panel, self.qtl = choose_qtl(count, causal, rng)
        if self.real is not None:
            self.frequencies, self.names = self.real.frequencies, self.real.names[self.real.columns]
            return
        self.names = np.char.add("m", np.arange(1, count + 1).astype(str)).astype(object)
        given = spec.frequencies
        if isinstance(given, FrequencyRange):
            self.frequencies = rng.uniform(given.min, given.max, count)
        else:
            self.frequencies = rng.choice(np.atleast_1d(given), count)
            self.frequencies[self.panel] = given

    def _lay_out(self, spec: GenomeSpec, count: int, rng: np.random.Generator) -> None:
        real = self.real
        if real is not None and real.chromosome is not None and real.morgans is not None:
            chromosome, morgans = real.chromosome[real.columns], real.morgans[real.columns]
            codes, labels = pd.factorize(chromosome)
            if np.ptp(morgans) > 0:  # or the file has no map
                order = np.lexsort((morgans, codes))
                self.real = real.only(order)
                self.chromosome, self.morgans = labels[codes[order]], morgans[order]
                return
        codes = np.arange(count) * spec.chromosomes // count
        places = rng.uniform(0, spec.length, count)
        self.chromosome, self.morgans = codes + 1, places[np.lexsort((places, codes))]


def choose_qtl(
    count: int, causal: Mapping[str, Term], rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Of `count` loci, those that are left for the panel, and those of each term."""
    if not causal:
        return np.arange(count), {}
    panel, chosen = rng.permutation(count), {}
    for name, term in sorted(causal.items(), key=lambda item: item[1].on_panel):
        assert term.qtl
        if term.qtl > len(panel) - (not term.on_panel):
            raise InputError(
                f"truth.random.{name}: {len(panel):,} markers are too few for {term.qtl:,} 'qtl'"
            )
        if term.on_panel:
            chosen[name] = np.sort(rng.permutation(panel)[: term.qtl])
        else:
            chosen[name], panel = np.sort(panel[: term.qtl]), panel[term.qtl :]
    return np.sort(panel), chosen
