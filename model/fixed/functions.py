"""The functions that a formula may call. Those that R has too take R's arguments."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

MAX_BASIS_COLUMNS = 100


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


def _ns(x: np.ndarray, df: Any = None, knots: Any = None) -> np.ndarray:
    """Cubic B-splines without the first, combined so that they do not bend at either end."""
    from scipy.interpolate import BSpline

    x = x.astype(float)
    if knots is None:
        pieces = 1 if df is None else max(_count(df), 1)
        knots = np.quantile(x, np.arange(1, pieces) / pieces)
    inner, ends = np.sort(np.atleast_1d(knots).astype(float)), np.array([x.min(), x.max()])
    if ends[0] == ends[1] or not ((ends[0] < inner) & (inner < ends[1])).all():
        raise ValueError("every knot must lie between the smallest and the largest value")
    splines = BSpline(np.insert(ends.repeat(4), 4, inner), np.eye(len(inner) + 4)[:, 1:], 3)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    return splines(x) @ straight


def _scale(x: np.ndarray, center: Any = True, scale: Any = True) -> np.ndarray:
    # R takes a number here as the centre or the divisor itself.
    if not (isinstance(center, bool) and isinstance(scale, bool)):
        raise ValueError("center and scale are TRUE or FALSE; write other scalings inside I()")
    shifted = x - x.mean() if center else x
    return shifted / np.sqrt((shifted * shifted).sum() / (len(x) - 1)) if scale else shifted


def vector(*items: Any) -> np.ndarray:
    if any(np.ndim(item) for item in items):
        raise ValueError("a list holds numbers, not columns")
    return np.array(items, dtype=float)


OF_ONE_ARGUMENT: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("abs", "exp", "log10", "log1p", "log2", "sqrt")},
    **{name: getattr(np, name) for name in ("cos", "sin", "tan", "floor", "sign")},
    **{name: getattr(np, name) for name in ("max", "mean", "median", "min")},
    "sd": lambda x: np.std(x, ddof=1),
    "ceiling": np.ceil,
    "round": np.rint,
    "as.integer": np.trunc,
    "as.numeric": lambda x: x,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "center": lambda x: x - x.mean(),
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    **OF_ONE_ARGUMENT,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test, yes, no)),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "c": vector,
}
