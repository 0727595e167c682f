"""The models of a study: the truth as a model, and what is fitted where the study is silent."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from remlbench.model.data import Data
from remlbench.model.errors import InputError, suggest
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.spec import Model, Term, crossed_columns
from remlbench.model.structures.coefficients import parse_effects
from remlbench.simulate.effects import variable_of
from remlbench.simulate.spec import SUBJECT, TIME, DesignSpec, Truth


def default_model(
    design: DesignSpec | None, data: Data | None, truth: Truth, model_table: Mapping[str, Any]
) -> Model:
    """A study's [model] table, completed with the truth's form but never its values.

    Random terms are matched by name: a table replaces the truth's term, and `false` drops it.
    """
    table: dict[str, Any] = {
        "fixed": _default_fixed(design, truth),
        "residual": truth.residual.form(),
    }
    if design is not None and design.traits:
        table["response"] = design.traits if len(design.traits) > 1 else design.traits[0]
    table |= model_table
    given = table.get("random", {})
    if isinstance(given, Mapping):
        for name in (name for name in given if given[name] is False and name not in truth.random):
            raise InputError(
                f"model.random: there is no term '{name}' to drop. {suggest(name, truth.random)}"
            )
        traits = Model.parse({"response": table.get("response", "y")}, "model").traits
        random = {name: term.among(traits) for name, term in truth.random.items()}
        random = {name: term for name, term in random.items() if term or name in given} | dict(
            given
        )
        table["random"] = {name: term for name, term in random.items() if term is not False}
    model = Model.parse(table, "model")
    simulated = {*model.traits, *((design and design.traits) or [])}
    for formula in [*formulas(model.fixed, model.traits), *truth.fixed]:
        for variable in itertools.chain(*parse(formula)):
            for name in simulated.intersection(variable.columns):
                raise InputError(f"'{name}' is a simulated trait, so it cannot be a fixed effect")
    for term in model.terms.values():
        for name in simulated.intersection(columns_used(term)):
            raise InputError(f"'{name}' is a simulated trait, so a random term cannot depend on it")
    return _fitted_to(design, model)


def columns_used(term: Term) -> set[str]:
    """The columns that a term names, other than as a whole item of `by`."""
    names = {term.variance.over} if term.variance and term.variance.over else set()
    if term.effects is not None:
        names |= {c for v in itertools.chain(*parse_effects(term.effects)) for c in v.columns}
    crossed = [crossed_columns(by, lambda _: False) for by in term.columns(SUBJECT)]
    return names.union(*(parts for parts in crossed if len(parts) > 1))


def true_model(design: DesignSpec | None, truth: Truth, model: Model) -> Model:
    """The truth's terms, with their values, on the model's traits and weights."""
    random = {name: term.without_qtl() for name, term in truth.random.items()}
    terms = {"random": random, "residual": truth.residual, "hold": {}}
    return _fitted_to(design, model.model_copy(update=terms))


def true_formula(truth: Truth) -> dict[str, str]:
    """For each key of [truth.fixed], the term of a formula that fits it."""
    terms = {}
    for key, effect in truth.fixed.items():
        if effect.coefficients is None:
            terms[key] = key if variable_of(key).factor else f"C({key})"
        else:
            degree = np.shape(effect.coefficients)[-1] - 1
            terms[key] = key if degree <= 1 else f"poly({key}, {degree})"
    return terms


def _default_fixed(design: DesignSpec | None, truth: Truth) -> str:
    """One mean for each time, and every effect that the truth has."""
    terms = true_formula(truth)
    times = None if design is None else design.scheduled_times()
    if design is not None and times is not None and len(times) > 1:
        if not design.jitter:
            terms = {TIME: f"C({TIME})"} | {k: term for k, term in terms.items() if k != TIME}
        elif TIME not in terms:
            terms = {"occasion": "C(occasion)"} | terms
    return " + ".join(terms.values()) or "1"


def _fitted_to(design: DesignSpec | None, model: Model) -> Model:
    """Settle what would otherwise depend on the records that one replicate happens to have."""
    if design is None:
        return model
    times = design.scheduled_times()

    def settled(term: Term) -> Term:
        if term.order and term.basis and term.span is None and times is not None and len(times) > 1:
            span = float(times[0] - design.jitter), float(times[-1] + design.jitter)
            term = term.model_copy(update={"span": span})
        if design.clones is not None and term.related:
            # The pedigree lists genotypes, of which the subjects are copies.
            by = ["clone" if name == SUBJECT else name for name in term.columns(SUBJECT)]
            term = term.model_copy(update={"by": by if len(by) > 1 else by[0]})
        return term

    random = {name: settled(term) for name, term in model.random.items()}
    return model.model_copy(update={"random": random, "residual": settled(model.residual)})
