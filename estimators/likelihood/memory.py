"""Refusing work that would not fit in memory, before it asks for any."""

import contextlib
import functools
import os
from pathlib import Path

from remlbench.model.errors import InputError

BYTES_AN_ELEMENT = 48
"""The factor with its indices, the copy that we are handed, and our own panels."""


@functools.cache
def memory() -> float:
    """The bytes that this process may use."""
    limit = 2.0**36
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require_memory(needed: float, what: str) -> None:
    if needed > min(memory(), BYTES_AN_ELEMENT * 2.0**31):
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory() / 1e9:,.1f} GB. Fit fewer traits or effects for each animal (a 'rank' or "
            "a 'basis'), or a part of the data. The estimator mc needs no factor of the equations"
        )
