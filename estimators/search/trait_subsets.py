"""A design for some of the traits, as univariate and bivariate fits need."""

from remlbench.model.design import Design
from remlbench.model.spec import Term


def of_traits(design: Design, chosen: list[int]) -> Design:
    """A rank or factors give way to an unstructured matrix, and terms of other traits go."""
    return design.cached(("traits", *chosen), lambda: _build(design, chosen))


def _build(design: Design, chosen: list[int]) -> Design:
    model, traits = design.model, [design.traits[i] for i in chosen]
    terms = {
        name: Term(
            by=term.by,
            pedigree=term.pedigree,
            relationship=term.relationship,
            traits=term.traits and [trait for trait in traits if term.acts_on(trait)],
            structure="diagonal" if term.structure == "diagonal" else "unstructured",
        )
        for name, term in model.terms.items()
        if any(map(term.acts_on, traits))
    }
    fixed = model.fixed
    if isinstance(fixed, dict):
        fixed = {trait: fixed[trait] for trait in traits if trait in fixed}
    residual = terms.pop("residual")
    update = {"response": traits, "fixed": fixed, "random": terms, "residual": residual}
    return Design(design.records, model.model_copy(update=update))
