"""Formulas for the fixed effects. formulaic expands the terms; it evaluates nothing."""

import functools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from remlbench.model.errors import InputError, suggest
from remlbench.model.fixed.expression import Variable
from remlbench.model.fixed.outline import Outline

MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_TERMS = 2_000
# What lies behind those of formulaic's messages that would mislead.
_FAULTS = {
    "already seen": "1 is the intercept, so add it to the other terms and do not multiply by it",
    "is misplaced": "an operator lacks a term on one side. A sign or a 0 belongs in a sum",
    "empty iterable": "there is no term left to nest within, beside / or %in%",
}

# A term is a product of variables; the intercept is the empty product.
Terms = tuple[tuple[Variable, ...], ...]


def formulas(fixed: str | Mapping[str, str], traits: Sequence[str]) -> list[str]:
    """The formula of each trait. One that a table leaves out has an intercept alone."""
    if isinstance(fixed, str):
        return [fixed] * len(traits)
    for name in fixed:
        if name not in traits:
            raise InputError(f"model.fixed: '{name}' is not a response. {suggest(name, traits)}")
    return [fixed.get(name, "1") for name in traits]


def right_side(formula: str) -> str:
    return re.sub(r"[\r\n\t]", " ", formula).strip().removeprefix("~").strip()


@functools.lru_cache(maxsize=256)
def parse(formula: str) -> Terms:
    """The terms in R's order: by the number of variables, then as written."""
    text = right_side(formula)
    if text in ("", "1"):
        return ((),)
    try:
        return tuple(sorted(_terms(text), key=len))
    except (RecursionError, MemoryError):
        reason = "it is too long or too deeply nested"
    except ValueError as error:
        reason = str(error).rstrip(".")
    shown = formula if len(formula) <= 80 else formula[:77] + "..."
    raise InputError(f"fixed = {shown!r}: {reason}{'' if reason.endswith('?') else '.'}")


def _terms(text: str) -> list[tuple[Variable, ...]]:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    if len(text) > MAX_FORMULA_LENGTH:
        raise ValueError(f"the limit is {MAX_FORMULA_LENGTH:,} characters")
    outline = Outline(text)
    if "|" in outline.text:
        raise ValueError("a random effect is a table of its own, [model.random.NAME], with 'by'")
    if re.search(r"[<>=&!]", outline.text):
        raise ValueError("put a comparison inside a function, as in factor(age > 30)")
    parser = DefaultFormulaParser()
    try:
        with warnings.catch_warnings(action="ignore"):
            if _size(parser.get_ast(outline.text)) > MAX_FORMULA_TERMS:
                raise ValueError(f"it expands to more than {MAX_FORMULA_TERMS:,} terms")
            expanded = parser.get_terms(outline.text).root
    except (
        FormulaicError,
        SyntaxError,
        TypeError,
        AssertionError,
        AttributeError,
        LookupError,
        StopIteration,
    ) as e:
        reason = outline.restored(str(e).split("\n")[0].rstrip(". "))
        cure = next((cure for fault, cure in _FAULTS.items() if fault in reason), None)
        raise ValueError(
            cure or f"cannot read it ({reason}). Put odd column names in `backticks`"
        ) from None
    terms = []
    for term in expanded:
        variables = []
        for factor in term.factors:
            if factor.eval_method.value != "literal":
                variables.append(outline.variable(factor.expr))
            elif factor.expr != "1":
                raise ValueError("write arithmetic inside I(), as in I(2 * age)")
        terms.append(tuple(variables))
    return terms


def _size(tree: Any) -> float:
    """An upper bound on the terms formed in expanding a syntax tree."""
    sizes: dict[int, float] = {}
    nodes = [tree]
    for node in nodes:  # a long sum is a deep tree, so no recursion
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        parts = [sizes[id(a)] for a in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else ""
        if symbol == "**":
            power = str(node.args[1])
            if not power.isdecimal() or not 1 <= int(power) <= 10:
                raise ValueError("the power of a sum of terms must be a whole number up to 10")
            if parts[0] == 1:
                raise ValueError(f"write a power of a covariate inside I(), as in I(age^{power})")
            size = parts[0] ** int(power)
        elif symbol in ("*", ":"):
            size = math.prod(parts) + (sum(parts) if symbol == "*" else 0)
        else:
            size = sum(parts) or 1
        sizes[id(node)] = min(size, 1e9)
    return max(sizes.values())
