"""Signs that a column, though it can be read, is not what the model takes it for."""

import re
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.column_names import loosely

SMALLEST_SPREAD = 1e-50

_CODES = (-99999.0, -9999.0, -999.0, -99.0, -9.0, -1.0, 0.0, 999.0, 9999.0, 99999.0)
_FACTOR_NAME = re.compile(
    r"\b(herd|farm|flock|sex|gender|group|grp|cg|hys|hy|pen|block|batch|tank|cage|site|location|"
    r"plot|trial|rep|replicate|trt|treatment|breed|line|strain|season|month|b?year|yr|parity|"
    r"lact|lactation|class|code|id|type|region|cohort|sire|dam|family|litter)\b(?! (size|weight))"
)
_COVARIATE_NAME = re.compile(r"\b(age|days?|dim|weeks?|time|dose|size|count|weight|temp)\b")


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def check_trait(values: np.ndarray, name: str, source: str) -> None:
    """Refuse a trait that does not vary, and point out what looks like a code for missing."""
    spread = np.ptp(values)
    if spread <= 4 * np.spacing(abs(values).max()):
        raise InputError(
            f"{source}: '{name}' is constant ({values[0]:g} in all {len(values):,} records), so "
            "it has no variance to estimate. Check the column, or leave it out of 'response'."
        )
    if spread < SMALLEST_SPREAD:
        raise InputError(f"{source}: '{name}' varies by only {spread:g}. Use smaller units.")
    check_codes(values, name, source, response=True)


def check_traits_differ(values: np.ndarray, names: list[str], source: str) -> None:
    """Point out a trait that others determine, such as a total beside its parts."""
    complete = values[~np.isnan(values).any(axis=1)]
    if len(complete) < 2 * len(names) + 5:
        return
    centred = complete - complete.mean(axis=0)
    left = abs(np.diagonal(np.linalg.qr(centred, mode="r")))
    for k in np.flatnonzero(left < 1e-7 * np.linalg.norm(centred, axis=0))[:1]:
        warn(
            f"{source}: '{names[k]}' is a linear function of {', '.join(map(repr, names[:k]))}, so "
            "the likelihood of their covariances has no maximum. Leave one of them out."
        )


def check_codes(values: np.ndarray, name: str, source: str, response: bool = False) -> None:
    present = [code for code in _CODES if (values == code).any()]
    if not response:
        present = [code for code in present if abs(code) > 9]
    if not present:
        return
    distinct, counts = np.unique(values, return_counts=True)
    ordinary = ~np.isin(distinct, present)
    rest, often = distinct[ordinary], counts[ordinary]
    if len(rest) < 4:
        return
    mean = np.average(rest, weights=often)
    sd = np.sqrt(np.average((rest - mean) ** 2, weights=often))
    for code in present:
        count = counts[distinct == code][0]
        gap = max(rest[0] - code, code - rest[-1])
        apart = gap > 3 * np.median(np.diff(rest)) and gap > sd / 2 and abs(code - mean) > 3 * sd
        piled = len(rest) > 30 and count >= 5 * often.max() and count > len(values) / 100
        if apart or piled:
            cure = f"set missing = [{code:g}] in [data]" if response else "write NA instead"
            warn(
                f"{source}: '{name}' is {code:g} in {count:,} of {len(values):,} records, and "
                f"otherwise from {rest[0]:g} to {rest[-1]:g}. It is taken as data; if "
                f"{code:g} means missing, {cure}."
            )


def check_covariate(values: np.ndarray, name: str, source: str) -> None:
    """Point out whole numbers that look like the codes of a factor."""
    if (values != np.floor(values)).any():
        return
    distinct = np.unique(values)
    count, words = len(distinct), loosely(name)
    if count < 2 or 2 * count > len(values):
        return
    numbered = distinct[0] in (0, 1) and count >= 0.8 * distinct[-1]
    # With two values it makes no difference to the fit.
    like_codes = count > 2 and (count <= 10 or numbered) and not _COVARIATE_NAME.search(words)
    if like_codes or _FACTOR_NAME.search(words):
        term = name if re.fullmatch(r"[\w.]+", name) else f"`{name}`"
        warn(
            f"{source}: '{name}' holds {count:,} different whole numbers and is fitted as a "
            f"covariate, with one slope. If it is a factor write C({term}); I({term}) confirms "
            "the slope."
        )


def check_factor(names: pa.Array, name: str, source: str) -> None:
    """Point out a bare column that became a factor because of its units, or for being dates."""
    pattern = r"^[$€£]?-?\d[\d.,]*(\s?[^\d\s]{1,3}|[-/]\d+[-/]\d.*)$|^[$€£]\s?\d"
    if len(names) > 10 and pc.mean(pc.match_substring_regex(names, pattern)).as_py() > 0.9:
        warn(
            f"{source}: '{name}' holds text such as '{names[0]}' and is fitted as a factor with "
            f"{len(names):,} levels. For a slope, give plain numbers; "
            f"C({name}) confirms the factor."
        )
