"""Wide files, which have one column for each time."""

import re
from collections.abc import Mapping, Sequence

from remlbench.model.errors import InputError
from remlbench.model.read.table import Table

_TIME = r"(-?\d+(?:[.,]\d+)?)"


def time_in_name(name: str, trait: str) -> float | None:
    """8 for `weight8`, `weight_8`, `weight.8`, `weight 8` or `weight@8`."""
    stem = r"[\s._-]+".join(map(re.escape, re.split(r"[\s._-]+", trait)))
    found = re.fullmatch(rf"{stem}[\s._@-]?{_TIME}", name, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def wide_columns(
    table: Table, wide: bool | Mapping[str, float], traits: Sequence[str]
) -> dict[str, dict[float, int]]:
    """For each trait, the column at each time."""
    columns: dict[str, dict[float, int]] = {}
    for trait in traits:
        if isinstance(wide, Mapping):
            mine = [n for n in wide if len(traits) == 1 or _owner(n, traits) == trait]
            found = [(wide[name], table.require(name, "in 'wide'")) for name in mine]
        else:
            found = _named(table, trait)
            # Names that are only a time, to which R adds an X.
            if not found and len(traits) == 1:
                found = _named(table, "") or _named(table, "X")
        if not found:
            raise InputError(
                f"{table.source}: no column has a name like '{trait}_1', the response and a time. "
                "List the columns with their times, as in wide = { birth = 0, weaning = 200 }."
            )
        columns[trait] = {}
        for time, k in found:
            if (other := columns[trait].setdefault(time, k)) != k:
                raise InputError(
                    f"{table.source}: '{table.names[other]}' and '{table.names[k]}' are both "
                    f"'{trait}' at time {time:g}. Rename one, or give it another time."
                )
    return columns


def _named(table: Table, stem: str) -> list[tuple[float, int]]:
    if stem:
        times = [time_in_name(name, stem) for name in table.names]
    else:
        times = [
            float(n.replace(",", ".")) if re.fullmatch(_TIME, n) else None for n in table.names
        ]
    return [(time, k) for k, time in enumerate(times) if time is not None]


def _owner(name: str, traits: Sequence[str]) -> str:
    owners = [trait for trait in traits if name.casefold().startswith(trait.casefold())]
    if not owners:
        raise InputError(
            f"data.wide: with several responses, '{name}' must open with the name of one of them."
        )
    return max(owners, key=len)
