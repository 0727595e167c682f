"""Which columns a model needs, and whether as numbers or as labels."""

import itertools
from dataclasses import dataclass, field

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.spec import Model


@dataclass
class Roles:
    """Columns by the names that the model gives them."""

    subject: str
    # What each column is for, in words, for the message that it is absent.
    purpose: dict[str, str] = field(default_factory=dict)
    numbers: set[str] = field(default_factory=set)
    # Alone in a formula: a covariate if it holds numbers, otherwise a factor.
    bare: set[str] = field(default_factory=set)
    factors: set[str] = field(default_factory=set)
    levels: set[str] = field(default_factory=set)
    related: list[str] = field(default_factory=list)
    # For each trait, the columns without which one of its records cannot be used.
    needed: list[list[str]] = field(default_factory=list)


def roles_of(data: Data, model: Model) -> Roles:
    roles = Roles(data.subject or "")
    common = {data.subject: "the subject", data.time: "the time", model.weights: "the weights"}
    for name, term in model.terms.items():
        if term.variance is not None and term.variance.over is not None:
            common.setdefault(term.variance.over, f"'over' in the term '{name}'")
    shared = {name: purpose for name, purpose in common.items() if name is not None}
    roles.purpose = dict.fromkeys(model.traits, "the response") | shared
    roles.numbers = {*model.traits, *shared} - {data.subject}  # type: ignore[assignment]
    for trait, formula in zip(model.traits, formulas(model.fixed, model.traits), strict=True):
        needed = dict.fromkeys(shared)
        for variable in itertools.chain(*parse(formula)):
            if not isinstance(variable.value, str):
                roles.numbers.update(variable.columns)
            else:
                (roles.factors if variable.factor else roles.bare).add(variable.value)
            needed |= dict.fromkeys(variable.columns)
        if trait in needed:
            raise InputError(
                f"'{trait}' is the response, so it cannot also be "
                f"{shared.get(trait, 'one of its own fixed effects')}."
            )
        roles.purpose = dict.fromkeys(needed, "in the fixed effects") | roles.purpose
        roles.needed.append(list(needed))
    for name, term in model.terms.items():
        random = name != "residual"
        on_subject = term.by is None and (random or term.correlation or term.basis)
        if on_subject and data.subject is None and (term.pedigree or not data.wide):
            raise InputError(
                f"the term '{name}' needs to know whose record each row is. Set 'subject' in "
                f"[data] to the column of ids{', or give the term a by' * random}."
            )
        for column in term.columns(roles.subject) if term.by or term.pedigree else []:
            if column in model.traits:
                raise InputError(f"'{column}' is the response, so it cannot be 'by' of '{name}'.")
            roles.purpose.setdefault(column, f"'by' in the term '{name}'")
            roles.levels.add(column)
            if term.pedigree and column not in roles.related:
                roles.related.append(column)
    if data.subject is None:
        roles.subject = "subject"
        while roles.subject in roles.purpose:
            roles.subject += "_"
    return roles
