"""The codes that stand for an unknown parent."""

import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputWarning
from remlbench.model.read.grid import flags
from remlbench.model.read.numbers import ALSO_MISSING, among

_UNKNOWN = (*ALSO_MISSING, "unknown", "unk", "missing")


def is_zero(names: pa.Array) -> np.ndarray:
    return among(pc.ascii_ltrim(names, "0"), [""])


def looks_unknown(names: pa.Array) -> np.ndarray:
    """The labels that would stand for an unknown parent if no animal had them."""
    negative = flags(pc.match_substring_regex(names, r"^-\d+$"))
    return is_zero(names) | negative | among(pc.ascii_lower(names), _UNKNOWN)


def unknown_codes(
    codes: np.ndarray, names: pa.Array, listed: np.ndarray, source: str
) -> np.ndarray:
    """Which labels stand for an unknown parent, besides those that are missing anywhere."""
    zero = is_zero(names)
    # Ids that count from 0, as Python's do, come with another code for unknown.
    minus = ~listed & flags(pc.starts_with(names, "-"))
    if minus.any():
        minus &= flags(pc.match_substring_regex(names, r"^-\d+$"))
    for code in np.flatnonzero(zero & listed):
        own = codes[1:, codes[0] == code]
        if not np.isin(own, np.flatnonzero(zero)).any():
            zero[code] = False
            warnings.warn(
                f"{source}: '{names[code]}' has a row of its own, so it is taken for an animal "
                "and not for an unknown parent. If that is wrong, delete the row.",
                InputWarning,
                stacklevel=2,
            )
    if minus.sum() > 1:
        warnings.warn(
            f"{source}: {minus.sum():,} negative parents, such as {names[int(minus.argmax())]}, "
            "are taken as unknown; genetic groups are not fitted. If they are groups, list them in "
            "'groups' in [data]. If they are animals, give each a row.",
            InputWarning,
            stacklevel=2,
        )
    return zero | minus | (~listed & among(pc.ascii_lower(names), _UNKNOWN))
