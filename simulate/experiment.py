"""One layout with its gaps and its truth, from which any number of replicates are drawn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from remlbench.model.design import Design
from remlbench.model.errors import InputError, suggest
from remlbench.model.records import Records
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import Model
from remlbench.simulate.effects import means_of_groups, true_means
from remlbench.simulate.gaps import Culler, kept_at_random
from remlbench.simulate.kinship import Kinship
from remlbench.simulate.layout import Layout, labelled
from remlbench.simulate.parentage import as_read, as_recorded, parent_column
from remlbench.simulate.sampler import sampler
from remlbench.simulate.selection import Breeder, depends_on_parents
from remlbench.simulate.spec import DesignSpec, Truth


@dataclass(frozen=True)
class Replicate:
    """What the analyst has. `records` only marks the gaps; the responses are in `values`."""

    records: Records
    values: np.ndarray
    traits: list[str]
    genetic: Callable[[], np.ndarray] | None = None
    """Gives the true breeding value behind each response. No estimator is shown it."""

    def responses(self, model: Model, values: np.ndarray | None = None) -> np.ndarray:
        """Rows × the traits of `model`, which may leave some out; of `values` if any are given."""
        values = self.values if values is None else values
        if model.traits == self.traits:
            return values
        for trait in (trait for trait in model.traits if trait not in self.traits):
            raise InputError(f"the trait '{trait}' is not simulated. {suggest(trait, self.traits)}")
        return values[:, [self.traits.index(trait) for trait in model.traits]]


class Experiment:
    """Every record of the layout is drawn, and then those that are lost are hidden."""

    def __init__(
        self,
        spec: DesignSpec,
        layout: Layout,
        truth: Truth,
        model: Model,
        rng: np.random.Generator,
        founders: Markers | None = None,
    ) -> None:
        kinship = Kinship(spec, layout, truth, founders, rng)
        layout = replace(layout, records=kinship.seen)
        self.spec, self.layout, self.traits = spec, layout, model.traits
        self._kept: list[Callable[[], np.ndarray]] = []
        self._truth = truth
        try:
            self.design = design = Design(kinship.true, kinship.true_model(model))
            self.state, self.breeder = design.given(), None
            if spec.selection:
                self.breeder = Breeder(spec, layout, design, self.state, kinship.genotypes)
            self.samplers = [
                sampler(
                    term,
                    self.state,
                    spec.residuals,
                    self._kept.append if term.name == design.model.genetic else None,
                )
                for term in design.terms.values()
                if not (self.breeder and depends_on_parents(term))
            ]
        except InputError as error:
            raise InputError(f"truth: {error}") from None
        self.means = true_means(truth, layout.records, len(self.traits), rng)
        self.cells = design.row * len(self.traits) + design.trait
        recorded = design.recorded_values()
        self.present, self._blank = ~np.isnan(recorded), not recorded.any()
        self.present &= kept_at_random(spec, self.traits, layout.subject, rng)
        self.culler = spec.culling and Culler(
            spec.culling, self.traits, layout.subject, layout.cohort
        )
        self.pedigree = as_recorded(layout.records.pedigree, spec, rng)
        self.records, self.rows = self._as_seen(self.present, self.pedigree)
        self.offsets = np.where(self.present, self.means, np.nan)

    def draw(self, rng: np.random.Generator) -> Replicate:
        y = self.samplers[-1](rng)
        for draw in self.samplers[:-1]:
            y += draw(rng)
        deviations = np.zeros(self.means.shape)
        deviations.reshape(-1)[self.cells] = y
        if not (self.breeder or self.culler):
            values = (deviations + self.offsets)[self.rows]
            return Replicate(self.records, values, self.traits, self._genetic(self.rows))
        pedigree, named = self.pedigree, self.layout.records.named
        if self.breeder:
            bred, named = self.breeder.breed(deviations, self._observed, rng, self._kept.append)
            pedigree = as_recorded(bred, self.spec, rng)
        observed = self._observed(deviations)
        records, rows = self._as_seen(observed, pedigree)
        values = np.where(observed, deviations + self.means, np.nan)
        return Replicate(
            replace(records, named=named), values[rows], self.traits, self._genetic(rows)
        )

    def _genetic(self, rows: np.ndarray | slice) -> Callable[[], np.ndarray] | None:
        """A way to the breeding values of the latest draw, with the effects of any groups."""
        if not self._kept:
            return None
        direct = self._kept.pop()

        def values() -> np.ndarray:
            table = np.zeros(self.means.shape)
            table.reshape(-1)[self.cells] = direct()
            if self._truth.groups:
                table += means_of_groups(self._truth, self.layout.records, len(self.traits))
            return table[rows]

        return values

    @cached_property
    def _columns(self) -> dict[str, Any]:
        return {str(name): column.array for name, column in self.layout.records.frame.items()}

    def _observed(self, deviations: np.ndarray) -> np.ndarray:
        return self.culler.kept(deviations, self.present) if self.culler else self.present

    def _as_seen(
        self, observed: np.ndarray, pedigree: Pedigree | None
    ) -> tuple[Records, np.ndarray | slice]:
        """The rows with a record, as a file of them would be read, and which rows those are."""
        complete = self.layout.records
        some = observed.any(1)
        if not some.any():
            raise InputError("the design loses every record; lower 'missing' or enlarge it")
        rows = slice(None) if some.all() else np.flatnonzero(some)
        changed = pedigree is not complete.pedigree
        reordered = pedigree is not None and (changed or (np.diff(pedigree.generation) < 0).any())
        if observed.all() and self._blank and not reordered:
            return complete, rows
        columns = {name: column[rows] for name, column in self._columns.items()}
        columns |= dict(zip(self.traits, np.where(observed, 0.0, np.nan)[rows].T, strict=True))
        for name, column in columns.items():
            if isinstance(column, pd.Categorical) and not some.all():
                columns[name] = labelled(column.codes, column.categories.to_numpy())
        if pedigree is not None and reordered:
            if (animal := self.layout.animal) is not None:
                for name, role in self.layout.parents.items():
                    columns[name] = parent_column(pedigree, role, animal[rows])
            pedigree = as_read(pedigree)
        return replace(complete, frame=pd.DataFrame(columns), pedigree=pedigree), rows
