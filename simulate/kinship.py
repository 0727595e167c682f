"""All that makes a layout's animals alike beyond its pedigree: groups, markers and QTL."""

from dataclasses import replace

import numpy as np

from remlbench.model.errors import InputError
from remlbench.model.records import Records
from remlbench.model.relationships.groups import Groups
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.named import Named
from remlbench.model.spec import Model
from remlbench.simulate.counts import apportion
from remlbench.simulate.genes.gene_drop import GeneDrop
from remlbench.simulate.genes.genotypes import Genotypes, of_qtl, qtl_among_real_markers
from remlbench.simulate.layout import Layout
from remlbench.simulate.spec import DesignSpec, Truth


class Kinship:
    """`seen` are the complete records as an estimator may have them, and `true` have the QTL too.

    It draws no random numbers for a study that has none of these things.
    """

    def __init__(
        self,
        spec: DesignSpec,
        layout: Layout,
        truth: Truth,
        founders: Markers | None,
        rng: np.random.Generator,
    ) -> None:
        records = _with_groups(layout.records, spec, rng)
        self._causal = {name: term for name, term in truth.random.items() if term.qtl}
        seen, hidden = qtl_among_real_markers(records.named, self._causal, rng)
        dropped = {name: term for name, term in self._causal.items() if of_qtl(name) not in hidden}
        self.genotypes = None
        if spec.genome is not None:
            if (pedigree := records.pedigree) is None:
                raise InputError("design.genome needs a pedigree to drop its genes down")
            generation = pedigree.generation if layout.born is None else layout.born
            self.genotypes = Genotypes(
                spec.genome, spec.genomic, founders, dropped, pedigree, generation, rng
            )
            own_ids = pedigree.ids if spec.pedigree is None else None
            drop = GeneDrop(self.genotypes.genome, len(pedigree), rng, own_ids)
            drop.inherit(pedigree)
            seen |= self.genotypes.seen(drop, pedigree)
            hidden |= self.genotypes.hidden(drop, pedigree)
        elif dropped:
            raise InputError(
                f"truth.random.{next(iter(dropped))}: 'qtl' need a [design.genome], or a "
                "relationship that has markers"
            )
        self.seen = replace(records, named=seen)
        # Every record is simulated, so the truth can leave nobody out.
        self.true = replace(records, named={k: _for_all(own) for k, own in seen.items()} | hidden)

    def true_model(self, model: Model) -> Model:
        """With each term that is made of QTL on the relationship that they give."""
        random = dict(model.random)
        for name in self._causal:
            update = {"pedigree": False, "relationship": of_qtl(name)}
            random[name] = random[name].model_copy(update=update)
        return model.model_copy(update={"random": random})


def _for_all(own: Named) -> Named:
    if not own.spec.drop_absent:
        return own
    return replace(own, spec=own.spec.model_copy(update={"drop_absent": False}))


def _with_groups(records: Records, spec: DesignSpec, rng: np.random.Generator) -> Records:
    """A founder has both its parents from one group, and any other unknown parent has its own."""
    groups, pedigree = records.groups, records.pedigree
    if spec.groups and (groups is not None or pedigree is None):
        raise InputError("design.groups needs a pedigree that has no groups of its own")
    if spec.groups and pedigree is not None:
        unknown = np.stack([pedigree.sire, pedigree.dam]) < 0
        dealt = np.full(len(pedigree), -1)
        for among in (unknown.all(axis=0), unknown.any(axis=0) & ~unknown.all(axis=0)):
            counts = apportion(int(among.sum()), np.array(list(spec.groups.values())))
            dealt[among] = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        for name in np.delete(list(spec.groups), np.unique(dealt[dealt >= 0])):
            raise InputError(f"design.groups: the share of '{name}' is too small to get a founder")
        groups = Groups(list(spec.groups), pedigree.ids, np.where(unknown, dealt, -1))
    if groups is None or groups.column:
        return records
    column = records.subject if spec.clones is None else "clone"
    return replace(records, groups=replace(groups, column=column))
