"""The columns on which random coefficients are taken, from a formula."""

from remlbench.model.errors import InputError
from remlbench.model.fixed.formula import Terms, parse


def parse_effects(formula: str) -> Terms:
    try:
        return parse(formula)
    except InputError as error:
        raise InputError(f"effects{str(error).removeprefix('fixed')}") from None
