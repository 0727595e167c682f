"""The relationships that genes give: those of the estimators, and those of the truth's QTL."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.relationships.genomic import Genomic
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.named import Named
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.relationships.spec import RelationshipSpec
from remlbench.model.spec import Term
from remlbench.simulate.genes.gene_drop import GeneDrop
from remlbench.simulate.genes.genome import Genome, choose_qtl
from remlbench.simulate.genes.spec import GenomeSpec, SimulatedRelationship

Relationships = dict[str, Named]


def of_qtl(term: str) -> str:
    """The name of the relationship that a term's QTL make, which no user's name can be."""
    return f"QTL of {term}"


def qtl_among_real_markers(
    named: Mapping[str, Named], causal: Mapping[str, Term], rng: np.random.Generator
) -> tuple[Relationships, Relationships]:
    """The relationships without the QTL that are off their panels, and those of the QTL."""
    seen, hidden = dict(named), {}
    for name, own in named.items():
        terms = {key: term for key, term in causal.items() if term.related == name}
        if terms and own.markers is not None:
            panel, chosen = choose_qtl(len(own.markers), terms, rng)
            for key, loci in chosen.items():
                hidden[of_qtl(key)] = Named(Genomic(own.markers.only(loci)), RelationshipSpec())
            if len(panel) < len(own.markers):
                seen[name] = Named.of_markers(own.markers.only(panel), own.spec)
    return seen, hidden


class Genotypes:
    """A genome, and who is genotyped. A smaller share of the animals is part of a larger one."""

    def __init__(
        self,
        spec: GenomeSpec,
        tables: Mapping[str, SimulatedRelationship],
        founders: Markers | None,
        causal: Mapping[str, Term],
        pedigree: Pedigree,
        generation: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.genome, self._tables = Genome(spec, founders, causal, rng), tables
        order, self._genotyped = rng.permutation(np.flatnonzero(pedigree.listed)), {}
        for name, table in tables.items():
            eligible = order[np.isin(generation[order], table.generations or generation)]
            self._genotyped[name] = np.sort(eligible[: round(table.genotyped * len(eligible))])
            if len(self._genotyped[name]) < 2:
                raise InputError(
                    f"design.relationships.{name} has fewer than two genotyped animals. The "
                    f"generations are 0 to {generation.max()}"
                )

    def seen(self, drop: GeneDrop, pedigree: Pedigree) -> Relationships:
        genome, panel, found = self.genome, self.genome.panel, {}
        for name, table in self._tables.items():
            animals = self._genotyped[name]
            markers = Markers.of(
                pedigree.ids[animals], genome.names[panel], drop.dosages(animals, panel)
            )
            markers = replace(
                markers, chromosome=genome.chromosome[panel], morgans=genome.morgans[panel]
            )
            try:
                found[name] = Named.of_markers(markers, table)
            except InputError as error:
                raise InputError(f"design.relationships.{name}: {error}") from None
        return found

    def hidden(self, drop: GeneDrop, pedigree: Pedigree) -> Relationships:
        """Centred and scaled by the founders' frequencies, so that they average to A."""
        genome, found = self.genome, {}
        for term, loci in genome.qtl.items():
            markers = Markers.of(pedigree.ids, genome.names[loci], drop.dosages(slice(None), loci))
            found[of_qtl(term)] = Named(
                Genomic(markers, genome.frequencies[loci]), RelationshipSpec()
            )
        return found

    def values(self, drop: GeneDrop, term: str, animals: slice, effects: np.ndarray) -> np.ndarray:
        """What a term's QTL, with these effects, give these animals, on the scale of `hidden`."""
        loci = self.genome.qtl[term]
        p = self.genome.frequencies[loci]
        return (drop.dosages(animals, loci) - 2 * p) @ effects / np.sqrt(2 * p @ (1 - p))
