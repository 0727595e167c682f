"""The layout of real data: their pedigree, rows and gaps, without their responses."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from remlbench.model.data import Data
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.read.records import read_records
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import Model
from remlbench.simulate.layout import PARENTS, Layout
from remlbench.simulate.models import true_formula
from remlbench.simulate.spec import Truth


def real_layout(data: Data, truth: Truth, models: Sequence[Model]) -> Layout:
    """The rows that the truth and every one of `models` can use."""
    union = _union(truth, models)
    records = read_records(data, union, responses=False)
    subject = pd.factorize(records.frame[records.subject])[0]
    layout = Layout(records, subject, np.zeros(len(subject), int))
    if (pedigree := records.pedigree) is None:
        return layout
    if not pedigree.allows_for_inbreeding:
        # Ignoring inbreeding is the analyst's choice; the animals are inbred all the same.
        records = replace(records, pedigree=Pedigree(pedigree.ids, pedigree.sire, pedigree.dam))
    ids = pd.Index(pedigree.ids, dtype=object)
    animal = ids.get_indexer(records.frame[records.subject].to_numpy(object))
    parents = _parent_columns(records, union, animal) if (animal >= 0).all() else {}
    return replace(layout, records=records, animal=animal, parents=parents)


def _union(truth: Truth, models: Sequence[Model]) -> Model:
    """A model that names every column that any of them needs. It is read for, never fitted."""
    first = models[0]
    true_terms = " + ".join(true_formula(truth).values())
    needed = {trait: _columns_as_terms(true_terms) for trait in first.traits}
    random = dict(first.random)
    for model in models:
        numbers = [term.variance.over for term in model.terms.values() if term.variance]
        for trait, formula in zip(model.traits, formulas(model.fixed, model.traits), strict=True):
            if trait in needed:
                needed[trait] += _columns_as_terms(formula)
                needed[trait] += [f"I(`{name}`)" for name in (*numbers, model.weights) if name]
        for name, term in model.random.items():
            if (term.by, term.pedigree) not in [(t.by, t.pedigree) for t in random.values()]:
                random[f"{name} {len(random)}" if name in random else name] = term
    fixed = {trait: " + ".join(dict.fromkeys(["1", *terms])) for trait, terms in needed.items()}
    return first.model_copy(update={"fixed": fixed, "random": random})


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
    for name in {name for term in model.random.values() for name in term.columns(records.subject)}:
        named = ids.get_indexer(records.frame[name].to_numpy(object))
        for role in PARENTS:
            if (named >= 0).any() and (named == getattr(records.pedigree, role)[animal]).all():
                found[name] = role
    return found
