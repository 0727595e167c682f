"""The variables of a formula: columns, arithmetic and known functions.

Model files get passed around, so nothing here is run as Python: the syntax tree is checked, then
interpreted, and any node that is not listed is refused.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from remlbench.model.errors import InputError, suggest
from remlbench.model.fixed.functions import FUNCTIONS, MAX_BASIS_COLUMNS, OF_ONE_ARGUMENT, vector

FACTORS = ("C", "factor", "as.factor", "contrast")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
CONSTANTS = {"pi": np.pi, "TRUE": True, "FALSE": False}
# Arguments for which R's T and F are no columns.
_SWITCHES = ("raw", "center", "scale")
# Python's words for R's operators, and back.
OPERATOR_WORDS = {"&": "and", "|": "or", "!": "not", "%in%": "in"}
_INSTEAD = {
    "interaction": "Write a:b for the cells of two factors",
    "offset": "Subtract the offset from the response in the records",
    "cut": "Write C(age // 30) or C((age > 30) + (age > 60)) for classes of a covariate",
    "relevel": "The reference is the first level, which does not affect the variances",
    "ordered": "Write C() for a factor; the order of its levels does not affect the variances",
}


@dataclass(frozen=True)
class Call:
    """A checked function or operator. Its arguments are calls, column names (str) or numbers."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class _Comparison:
    """0 or 1, even for an undefined value, where R has NA."""

    compare: Callable[[Any, Any], Any]

    def __call__(self, a: Any, b: Any) -> Any:
        return self.compare(a, b) * np.longdouble(1)

    def as_in_r(self, a: Any, b: Any) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, self(a, b))


@dataclass(frozen=True)
class Variable:
    """One variable of a formula. `value` is a column's name or a `Call`; `factor` if in C().

    `contrast` marks a factor that loses its first level in every term. `comparison` marks what is
    0 or 1 here, and FALSE or TRUE in R. `spelling` is `text` with the backticks that it needs.
    """

    text: str
    value: str | Call
    factor: bool = False
    contrast: bool = False
    comparison: bool = False
    spelling: str = field(default="", compare=False)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(_columns(self.value)))

    def evaluate(self, numbers: Callable[[str], np.ndarray]) -> np.ndarray:
        """The values, given those of each column; a matrix for a basis such as poly()."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(_evaluate(self.value, numbers))
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
            reason = re.sub(r"^\S+\(\) ", "it ", str(error))
            raise InputError(f"cannot compute {self.text} in the fixed effects: {reason}") from None
        if values.shape[:1] != numbers(self.columns[0]).shape or values.ndim > 2:
            raise InputError(f"{self.text} in the fixed effects is not one value for each record")
        return values

    def as_in_r(self) -> "Variable | None":
        """With comparisons that leave an undefined value undefined; None if it has none."""
        value = _as_in_r(self.value)
        return None if value == self.value else replace(self, value=value)


def variable(source: str, quoted: dict[str, str]) -> Variable:
    """Check a call such as `log(age + 1)` or `C(herd)`; ValueError says what is not allowed.

    `quoted` gives the columns that identifiers in `source` stand in for.
    """
    text = as_written(source, quoted)
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(source.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"cannot read {text}") from None
    spelling = as_written(source, quoted, "`")
    if not isinstance(node, ast.Call):
        spelling = f"{{{spelling}}}"
    wrappers = []
    while isinstance(node, ast.Call) and (name := _function(node, quoted)) in FACTORS:
        if len(node.args) != 1 or node.keywords:
            raise ValueError(f"in {text}, give one column alone; coding is always by treatment")
        node = node.args[0]
        wrappers.append(name)
    result = Variable(
        text,
        _check(node, quoted),
        factor=bool(wrappers),
        contrast="contrast" in wrappers,
        comparison=not wrappers and _is_comparison(node),
        spelling=spelling,
    )
    if not result.columns:
        raise ValueError(f"{text} names no column")
    return result


def as_written(source: str, quoted: dict[str, str], mark: str = "") -> str:
    """Python's source with R's operators, and with the columns' own names between `mark`s."""
    for sign, word in OPERATOR_WORDS.items():
        source = re.sub(rf"\b{word} " if sign == "!" else rf"\b{word}\b", sign, source)

    def restored(word: re.Match[str]) -> str:
        if word[0] not in quoted or source.startswith("(", word.end()):
            return quoted.get(word[0], word[0])
        return mark + quoted[word[0]] + mark

    return re.sub(r"\w+", restored, source)


def _is_comparison(node: ast.AST) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_comparison(inner)
        case ast.Call(func=ast.Name(id="ifelse"), args=[_, yes, no]):
            return _is_comparison(yes) and _is_comparison(no)
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return True
    return isinstance(node, ast.Name) and node.id in ("TRUE", "FALSE")


def _function(node: ast.Call, quoted: dict[str, str]) -> str:
    name = _name(node.func) or ""
    return quoted.get(name, name).removeprefix("np.")


def _name(node: ast.AST) -> str | None:
    """Dots are part of a name, as in `birth.weight`; they never reach an attribute."""
    if isinstance(node, ast.Attribute):
        stem = _name(node.value)
        return stem and f"{stem}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _check(node: ast.AST, quoted: dict[str, str]) -> Any:
    def call(function: Callable[..., Any], *nodes: ast.AST) -> Call:
        return Call(function, tuple(_check(n, quoted) for n in nodes))

    match node:
        case ast.Name() | ast.Attribute() if name := _name(node):
            return np.longdouble(CONSTANTS[name]) if name in CONSTANTS else quoted.get(name, name)
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
            return np.longdouble(number)
        case ast.List() if len(node.elts) <= MAX_BASIS_COLUMNS:
            return call(vector, *node.elts)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], node.left, node.right)
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], node.operand)
        case ast.Compare(ops=[comparison]) if type(comparison) in _OPERATORS:
            return call(_Comparison(_OPERATORS[type(comparison)]), node.left, *node.comparators)
        case ast.Compare(ops=[ast.In()], comparators=[ast.List() | ast.Call() as values]):
            # R would take only the last operand of a sum or a product as the left side.
            if isinstance(node.left, ast.BinOp):
                raise ValueError("put the arithmetic on the left of %in% inside I()")
            return call(lambda a, b: np.isin(a, b) * np.longdouble(1), node.left, values)
        case ast.BoolOp():
            return call(_all if isinstance(node.op, ast.And) else _any, *node.values)
        case ast.UnaryOp(op=ast.Not()):
            return call(lambda a: 1 - _all(a), node.operand)
        case ast.Constant(value=str()):
            raise ValueError(
                "a formula cannot hold text in quotes. To single out a level, add a column of 0 "
                "and 1 to the records"
            )
        case ast.Call() if _name(node.func) and all(k.arg for k in node.keywords):
            name = _function(node, quoted)
            if name in FACTORS:
                raise ValueError(f"{name}() cannot be used inside another function")
            if name not in FUNCTIONS:
                known = ["C", *(function for function in FUNCTIONS if function != "c")]
                hint = _INSTEAD.get(name) or suggest(name, known)
                raise ValueError(f"unknown function '{name}'. {hint}")
            if name in OF_ONE_ARGUMENT and (len(node.args) != 1 or node.keywords):
                raise ValueError(f"{name}() takes one argument")
            if name == "c" and any(_name(n) not in (None, *CONSTANTS) for n in node.args):
                raise ValueError("c() lists numbers. Did you mean 'C'?")
            keywords = tuple((str(k.arg), _keyword(k, quoted)) for k in node.keywords)
            return Call(FUNCTIONS[name], call(FUNCTIONS[name], *node.args).arguments, keywords)
    raise ValueError(
        f"{as_written(ast.unparse(node), quoted)[:60]} is not allowed. A formula holds columns, "
        f"numbers, arithmetic and the functions C, {', '.join(FUNCTIONS)}"
    )


def _keyword(keyword: ast.keyword, quoted: dict[str, str]) -> Any:
    word = ast.unparse(keyword.value)
    if keyword.arg in _SWITCHES and word in ("T", "TRUE", "True", "F", "FALSE", "False"):
        return word[0] == "T"
    return _check(keyword.value, quoted)


def _all(*values: Any) -> Any:
    """One 0 settles it. Otherwise what is undefined stays so, and is refused later."""
    truths = np.abs(np.sign(np.broadcast_arrays(*values)))
    return np.where((truths == 0).any(axis=0), 0, truths.prod(axis=0))


def _any(*values: Any) -> Any:
    return 1 - _all(*(1 - _all(value) for value in values))


def _as_in_r(value: Any) -> Any:
    if not isinstance(value, Call):
        return value
    return Call(
        value.function.as_in_r if isinstance(value.function, _Comparison) else value.function,
        tuple(map(_as_in_r, value.arguments)),
        tuple((name, _as_in_r(part)) for name, part in value.keywords),
    )


def _columns(value: Any) -> list[str]:
    if isinstance(value, Call):
        parts = [*value.arguments, *(v for _, v in value.keywords)]
        return [name for part in parts for name in _columns(part)]
    return [value] if isinstance(value, str) else []


def _evaluate(value: Any, numbers: Callable[[str], np.ndarray]) -> Any:
    if isinstance(value, Call):
        arguments = [_evaluate(a, numbers) for a in value.arguments]
        return value.function(*arguments, **{k: _evaluate(v, numbers) for k, v in value.keywords})
    # Extended precision, where the machine has it, keeps the square of a covariate whose mean
    # dwarfs its spread from losing the part that a straight line does not explain.
    return numbers(value).astype(np.longdouble) if isinstance(value, str) else value
