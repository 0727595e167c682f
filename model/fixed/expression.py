"""The variables of a formula: columns, arithmetic and known functions.

Model files get passed around, so nothing here is run as Python: the syntax tree is checked, then
interpreted, and any node that is not listed is refused.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from remlbench.model.errors import InputError, suggest

MAX_BASIS_COLUMNS = 100

FACTORS = ("C", "factor", "as.factor")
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


def _count(value: Any) -> int:
    if np.ndim(value) or value != int(value) or not 0 <= value <= MAX_BASIS_COLUMNS:
        raise ValueError(f"a degree or df must be a whole number up to {MAX_BASIS_COLUMNS}")
    return int(value)


def _poly(x: np.ndarray, degree: Any = 1, raw: Any = False) -> np.ndarray:
    """Powers of x, orthonormal over the records as in R unless `raw`."""
    degree = _count(degree)
    if raw:
        return x[:, None] ** np.arange(1, degree + 1)
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    x = x - x.mean()
    basis = np.full((1, len(x)), len(x) ** -0.5, dtype=x.dtype)
    for _ in range(degree):
        power = x * basis[-1]
        for _ in range(2):
            power = power - (basis @ power) @ basis
        basis = np.vstack([basis, power / np.sqrt(power @ power)])
    return basis[1:].T


def _bs(x: np.ndarray, df: Any = None, knots: Any = None, degree: Any = 3) -> np.ndarray:
    """B-splines without the constant; `df` puts the knots at quantiles."""
    from formulaic.transforms import basis_spline

    columns = basis_spline(
        x.astype(float),
        df=None if df is None else _count(df),
        knots=None if knots is None else sorted(np.atleast_1d(knots).astype(float).tolist()),
        degree=_count(degree),
        _state={},
    )
    return np.column_stack(list(columns.values()))


_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "floor", "log", "log10", "log1p", "log2", "sin", "sqrt")
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_ELEMENTWISE,
    "I": lambda x: x,
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(ddof=1),
    "poly": _poly,
    "bs": _bs,
}


@dataclass(frozen=True)
class Call:
    """A checked function or operator. Its arguments are calls, column names (str) or numbers."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class Variable:
    """One variable of a formula. `value` is a column's name or a `Call`; `factor` if in C()."""

    text: str
    value: str | Call
    factor: bool = False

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


def variable(source: str, quoted: dict[str, str]) -> Variable:
    """Check a call such as `log(age + 1)` or `C(herd)`; ValueError says what is not allowed.

    `quoted` gives the columns that identifiers in `source` stand in for.
    """
    text = re.sub(r"\w+", lambda word: quoted.get(word[0], word[0]), source)
    try:
        with warnings.catch_warnings(action="ignore"):
            node = ast.parse(source.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"cannot read {text}") from None
    factor = False
    if isinstance(node, ast.Call) and _name(node.func) in FACTORS:
        if len(node.args) != 1 or node.keywords:
            raise ValueError(f"in {text}, give one column alone; coding is always by treatment")
        node, factor = node.args[0], True
    result = Variable(text, _check(node, quoted), factor)
    if not result.columns:
        raise ValueError(f"{text} names no column")
    return result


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
            return call(lambda *items: np.array([float(item) for item in items]), *node.elts)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], node.left, node.right)
        case ast.UnaryOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], node.operand)
        case ast.Compare(ops=[comparison]) if type(comparison) in _OPERATORS:
            compare = _OPERATORS[type(comparison)]
            return call(lambda a, b: compare(a, b) * np.longdouble(1), node.left, *node.comparators)
        case ast.Call() if (name := _name(node.func)) and all(k.arg for k in node.keywords):
            name = name.removeprefix("np.")
            if name in FACTORS:
                raise ValueError(f"{name}() cannot be used inside another function")
            if name not in FUNCTIONS:
                hint = suggest(name, [*FUNCTIONS, "C"])
                raise ValueError(f"unknown function '{quoted.get(name, name)}'. {hint}")
            if name in _ELEMENTWISE and (len(node.args) != 1 or node.keywords):
                raise ValueError(f"{name}() takes one argument")
            keywords = tuple((str(k.arg), _check(k.value, quoted)) for k in node.keywords)
            return Call(FUNCTIONS[name], call(FUNCTIONS[name], *node.args).arguments, keywords)
    raise ValueError(
        f"{ast.unparse(node)[:60]} is not allowed. A formula holds columns, numbers, arithmetic "
        f"and the functions C, {', '.join(FUNCTIONS)}"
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
