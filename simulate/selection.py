"""Selection on phenotype: records and pedigree grow together, a generation at a time."""

from collections.abc import Callable
from functools import partial

import numpy as np

from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import ADDITIVE
from remlbench.model.structures.parameters import State
from remlbench.model.terms.bound import BoundTerm
from remlbench.simulate.effects import variable_of
from remlbench.simulate.gaps import trait_index
from remlbench.simulate.genes.gene_drop import GeneDrop
from remlbench.simulate.genes.genotypes import Genotypes, Relationships
from remlbench.simulate.layout import PARENTS, Layout
from remlbench.simulate.models import columns_used
from remlbench.simulate.sampler import Keep, effects_root
from remlbench.simulate.spec import SUBJECT, DesignSpec, Truth


def depends_on_parents(term: BoundTerm) -> bool:
    return bool(term.spec.related or set(term.columns) & set(PARENTS))


def require_selectable(design: DesignSpec, truth: Truth) -> None:
    """Whatever is laid out before the parents are chosen cannot depend on who they are."""
    uses = {f"design.columns.{name}": {c.per, c.within} for name, c in design.columns.items()}
    uses |= {f"truth.fixed.{key}": {*variable_of(key).columns} for key in truth.fixed}
    uses |= {f"truth.random.{name}": {*columns_used(t)} for name, t in truth.random.items()}
    uses["truth.residual"] = {*columns_used(truth.residual)}
    for key, columns in uses.items():
        if columns & set(PARENTS):
            raise InputError(
                f"{key} cannot depend on sire or dam, who are not known until they are selected; "
                "use 'litter', or a random term by one of them"
            )
    if design.groups:
        raise InputError("design.groups cannot be simulated together with selection")
    for name, term in truth.random.items():
        if term.related not in (None, ADDITIVE) and not term.qtl:
            raise InputError(
                f"truth.random.{name}: with selection, a term is passed on through "
                "pedigree = true or through 'qtl', and cannot be drawn from another relationship"
            )
        by = set(term.columns(SUBJECT))
        if by & set(PARENTS) and not by <= {SUBJECT, "clone", *PARENTS}:
            raise InputError(f"truth.random.{name}: with selection, 'by' must list only animals")


class Breeder:
    """Adds the terms that depend on parentage to records, choosing each generation's parents."""

    def __init__(
        self,
        spec: DesignSpec,
        layout: Layout,
        design: Design,
        state: State,
        genotypes: Genotypes | None,
    ) -> None:
        assert spec.selection and layout.plan and layout.animal is not None
        self.plan, self.animal, self.design = layout.plan, layout.animal, design
        self.trait = trait_index(spec.selection.trait, design.traits, "design.pedigree.selection")
        self.sign = 1 if spec.selection.keep == "high" else -1
        self.terms = [term for term in design.terms.values() if depends_on_parents(term)]
        self.roots = [effects_root(term, state) for term in self.terms]
        self.owner, self.genotypes = self.animal[design.row], genotypes

    def breed(
        self,
        deviations: np.ndarray,
        observed: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
        keep: Keep,
    ) -> tuple[Pedigree, Relationships]:
        """Complete `deviations` (rows × traits) in place; only `observed` ones are selected on."""
        n, genes = len(self.plan.animals.sire), self.genotypes
        drop, at_loci = genes and GeneDrop(genes.genome, n, rng, None), {}
        for term, factor in zip(self.terms, self.roots, strict=True):
            if genes and term.name in genes.genome.qtl:
                shape = len(genes.genome.qtl[term.name]), term.k
                at_loci[term.name] = rng.standard_normal(shape) @ factor
        merit = np.full(n, -np.inf)
        # The extra row of zeros is the effect of an unknown parent.
        effects = [np.zeros((n + 1, term.k)) for term in self.terms]

        def best_first(candidates: np.ndarray) -> np.ndarray:
            shuffled = rng.permutation(candidates)
            return shuffled[np.argsort(-merit[shuffled], kind="stable")]

        for animals, born in self.plan.breed(best_first):
            pedigree = Pedigree(None, animals.sire[: born.stop], animals.dam[: born.stop])
            at = slice(*np.searchsorted(self.owner, [born.start, born.stop]))
            if drop:
                drop.inherit(pedigree, born.start)
            for term, factor, u in zip(self.terms, self.roots, effects, strict=True):
                if genes and drop and term.name in at_loci:
                    u[born] = genes.values(drop, term.name, born, at_loci[term.name])
                else:
                    u[born] = rng.standard_normal(u[born].shape) @ factor
                if term.spec.related == ADDITIVE:
                    u[born] *= np.sqrt(pedigree.mendelian[born, None])
                    u[born] += (u[animals.sire[born]] + u[animals.dam[born]]) / 2
                added = self._expressed(term, u, pedigree, at)
                deviations[self.design.row[at], self.design.trait[at]] += added
            rows = np.arange(*np.searchsorted(self.animal, [born.start, born.stop]))
            rows = rows[observed(deviations)[rows, self.trait]]
            counts = np.bincount(self.animal[rows], minlength=n)
            sums = np.bincount(self.animal[rows], deviations[rows, self.trait], n)
            np.divide(self.sign * sums, counts, out=merit, where=counts > 0)
        for term, u in zip(self.terms, effects, strict=True):
            if term.name == self.design.model.genetic:
                keep(partial(self._expressed, term, u, pedigree, slice(None), slots=1))
        return pedigree, genes.seen(drop, pedigree) if genes and drop else {}

    def _expressed(
        self,
        term: BoundTerm,
        effects: np.ndarray,
        pedigree: Pedigree,
        at: slice,
        slots: int | None = None,
    ) -> np.ndarray:
        """What the effects of each animal, or of its parents, add to these observations."""
        owner = self.owner[at]
        total = np.zeros(len(owner))
        for slot, column in enumerate(term.columns[:slots]):
            level = getattr(pedigree, column)[owner] if column in PARENTS else owner
            taken = effects[level[:, None], slot * term.width + term.effects[at]]
            total += (term.loadings[at] * taken).sum(1)
        return total
