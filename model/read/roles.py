"""Which columns a model needs, and whether as numbers or as labels."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.fixed.formula import Terms, formulas, parse
from remlbench.model.relationships.spec import with_bases
from remlbench.model.spec import ADDITIVE, DOMINANCE, Model, Term, crossed_columns
from remlbench.model.structures.coefficients import parse_effects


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
    # Each value has a variance of its own: numbers if it holds numbers, otherwise labels.
    classes: set[str] = field(default_factory=set)
    levels: set[str] = field(default_factory=set)
    # The columns of animals in the pedigree.
    related: list[str] = field(default_factory=list)
    # The columns of individuals in some other relationship, with its name.
    matched: dict[str, str] = field(default_factory=dict)
    # The column whose animals' shares in the genetic groups are fixed effects.
    grouped: str = ""
    # For each trait, the columns without which one of its records cannot be used.
    needed: list[list[str]] = field(default_factory=list)


def roles_of(data: Data, model: Model, exists: Callable[[str], bool] = lambda _: False) -> Roles:
    """`exists` says whether the records have a column, once their header is known."""
    roles = Roles(data.subject or "")
    common = {data.subject: "the subject", data.time: "the time", model.weights: "the weights"}
    shared = {name: purpose for name, purpose in common.items() if name is not None}
    roles.purpose = dict.fromkeys(model.traits, "the response") | shared
    roles.numbers = {*model.traits, *shared} - {data.subject}  # type: ignore[assignment]
    for trait, formula in zip(model.traits, formulas(model.fixed, model.traits), strict=True):
        needed = dict(shared)
        for name, term in model.terms.items():
            if term.acts_on(trait):
                needed = needed | _covariates_of(name, term, roles) | needed
        fixed = dict.fromkeys(_columns_of(parse(formula), roles), "in the fixed effects")
        if trait in needed or trait in fixed:
            raise InputError(
                f"'{trait}' is the response, so it cannot also be "
                f"{needed.get(trait, 'one of its own fixed effects')}."
            )
        known = roles.purpose | needed | roles.purpose
        roles.purpose = needed | fixed | known
        roles.needed.append(list(needed | fixed))
    for name, term in model.terms.items():
        random = name != "residual"
        on_subject = term.by is None and (random or term.correlation or term.basis)
        if on_subject and data.subject is None and (term.related or not data.wide):
            raise InputError(
                f"the term '{name}' needs to know whose record each row is. Set 'subject' in "
                f"[data] to the column of ids{', or give the term a by' * random}."
            )
        for by in term.columns(roles.subject) if term.by or term.related else []:
            columns = crossed_columns(by, exists) if term.by else [by]
            for column in columns:
                if column in model.traits:
                    raise InputError(
                        f"'{column}' is the response, so it cannot be 'by' of '{name}'."
                    )
                roles.purpose.setdefault(column, f"'by' in the term '{name}'")
                roles.levels.add(column)
            if term.related and len(columns) == 1:
                root = with_bases(term.related, data.relationships)[-1]
                if root not in (ADDITIVE, DOMINANCE):
                    roles.matched[by] = root
                elif by not in roles.related:
                    roles.related.append(by)
    if data.groups:
        if not roles.related and data.subject is None:
            raise InputError("'groups' in [data] needs 'subject', or a term with pedigree = true.")
        roles.related = roles.related or [roles.subject]
        roles.grouped = roles.subject if roles.subject in roles.related else roles.related[0]
    if data.subject is None:
        roles.subject = "subject"
        while roles.subject in roles.purpose:
            roles.subject += "_"
    return roles


def _covariates_of(name: str, term: Term, roles: Roles) -> dict[str, str]:
    """The columns on which a term's variance depends, and what each is for."""
    if term.effects is not None:
        columns = _columns_of(parse_effects(term.effects), roles)
        return dict.fromkeys(columns, f"in 'effects' of the term '{name}'")
    if term.variance is None or term.variance.over is None:
        return {}
    (roles.classes if term.variance.by_level else roles.numbers).add(term.variance.over)
    return {term.variance.over: f"'over' in the term '{name}'"}


def _columns_of(terms: Terms, roles: Roles) -> list[str]:
    """The columns of a formula, each noted in `roles` as the formula would have it read."""
    columns: list[str] = []
    for variable in itertools.chain(*terms):
        if not isinstance(variable.value, str):
            roles.numbers.update(variable.columns)
        else:
            (roles.factors if variable.factor else roles.bare).add(variable.value)
        columns += variable.columns
    return columns
