"""The layout of real data: their pedigree, with any rows and gaps, but not their responses."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.observations import Observations
from remlbench.model.read.records import read_pedigree, read_records
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import ADDITIVE, Model, Term, crossed_columns
from remlbench.simulate.layout import PARENTS, Layout, simulated_layout
from remlbench.simulate.models import true_formula
from remlbench.simulate.spec import SUBJECT, TIME, DesignSpec, Truth


def real_layout(data: Data, union: Model, true: Model) -> Layout:
    """The rows that a `union_of` models can use, and that the `true` one does not drop."""
    records = read_records(data, union, responses=False)
    if any(own.spec.drop_absent for own in records.named.values()):
        absent = Observations(records, true).absent.values()
        kept = ~np.any([np.zeros(len(records.frame), bool), *absent], axis=0)
        records = replace(records, frame=records.frame[kept].reset_index(drop=True))
    subject = pd.factorize(records.frame[records.subject])[0]
    layout = Layout(records, subject, np.zeros(len(subject), int))
    if (pedigree := records.pedigree) is None:
        return layout
    records = replace(records, pedigree=_truly_inbred(pedigree))
    ids = pd.Index(pedigree.ids, dtype=object)
    animal = ids.get_indexer(records.frame[records.subject].to_numpy(object))
    parents = _parent_columns(records, union, animal) if (animal >= 0).all() else {}
    return replace(layout, records=records, animal=animal, parents=parents)


class RealPedigree:
    """A pedigree without records, on which the design lays out its own."""

    def __init__(self, data: Data, design: DesignSpec, union: Model) -> None:
        if data.time is not None and design.times is None:
            raise InputError("data: 'time' needs 'records', or 'times' in [design]")
        self._read = read_pedigree(data, union)
        assert self._read.pedigree is not None
        self._pedigree, self._design = _truly_inbred(self._read.pedigree), design
        self._names = {SUBJECT: data.subject or SUBJECT, TIME: data.time or TIME}

    def layout(self, traits: list[str], rng: np.random.Generator) -> Layout:
        layout = simulated_layout(self._design, traits, rng, self._pedigree)
        frame = layout.records.frame.rename(columns=self._names)
        for name in frame.columns[frame.columns.duplicated()]:
            raise InputError(f"data: the name '{name}' is taken by another column of the design")
        time = layout.records.time and self._names[TIME]
        records = replace(
            self._read,
            frame=frame,
            subject=self._names[SUBJECT],
            time=time,
            pedigree=self._pedigree,
        )
        return replace(layout, records=records)


def _truly_inbred(pedigree: Pedigree) -> Pedigree:
    """Ignoring inbreeding is the analyst's choice; the animals are inbred all the same."""
    return pedigree if pedigree.allows_for_inbreeding else pedigree.replace(inbreeding=True)


def union_of(design: DesignSpec, truth: Truth, models: Sequence[Model]) -> Model:
    """A model that names every column that any of them needs. It is read for, never fitted."""
    first = models[0]
    true_terms = " + ".join(true_formula(truth).values())
    needed = {trait: _columns_as_terms(true_terms) for trait in first.traits}
    random: dict[str, Term] = {}
    for model in models:
        for trait, formula in zip(model.traits, formulas(model.fixed, model.traits), strict=True):
            if trait in needed:
                needed[trait] += _columns_as_terms(formula)
                needed[trait] += [f"I(`{model.weights}`)"] if model.weights else []
        for name, term in model.terms.items():
            if name == "residual":  # only the column of its variance function matters
                if not (term.variance and term.variance.over):
                    continue
                name, term = (
                    "variance of the residual",
                    Term(by=term.variance.over, variance=term.variance),
                )
            if term.related in design.genomic:  # its genes go down the pedigree
                term = term.model_copy(update={"relationship": ADDITIVE})
            if _needs(term) not in map(_needs, random.values()):
                random[f"{name} {len(random)}" if name in random else name] = term
    fixed = {trait: " + ".join(dict.fromkeys(["1", *terms])) for trait, terms in needed.items()}
    return first.model_copy(update={"fixed": fixed, "random": random})


def _needs(term: Term) -> tuple[object, ...]:
    """All that decides which columns are read for a term, and how."""
    over = term.variance and (term.variance.over, term.variance.by_level)
    return term.by, term.related, term.traits, term.effects, over


def _columns_as_terms(formula: str) -> list[str]:
    """One term for each column, which has it read as `formula` would: labels, numbers or either."""
    terms = []
    for variable in itertools.chain(*parse(formula)):
        form = (
            "I({})" if not isinstance(variable.value, str) else "C({})" if variable.factor else "{}"
        )
        terms += [form.format(f"`{name}`") for name in variable.columns]
    return terms


def _parent_columns(records: Records, model: Model, animal: np.ndarray) -> dict[str, str]:
    """The `by` columns that repeat the pedigree's sire or dam, and so share its errors."""
    assert records.pedigree is not None
    ids = pd.Index(records.pedigree.ids, dtype=object)
    found = {}
    listed = {by for term in model.random.values() for by in term.columns(records.subject)}
    for name in {c for by in listed for c in crossed_columns(by, records.frame.__contains__)}:
        named = ids.get_indexer(records.frame[name].to_numpy(object))
        for role in PARENTS:
            if (named >= 0).any() and (named == getattr(records.pedigree, role)[animal]).all():
                found[name] = role
    return found
