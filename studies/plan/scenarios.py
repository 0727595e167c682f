"""The scenarios of a study: each listed scenario, at every combination of the grid's values."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from remlbench.model.errors import InputError, suggest
from remlbench.studies.keys import changed, leaves, look_up, to_json
from remlbench.studies.plan.study import Study, Table

MAX_SCENARIOS = 10_000
VARIABLE = ("seed", "design", "data", "truth", "model", "estimators", "defaults", "tests")


@dataclass(frozen=True)
class Variant:
    """The study with one scenario's values in place."""

    name: str
    study: Study
    values: dict[str, Any]  # at every key that any scenario sets


def expand(study: Study) -> list[Variant]:
    """The scenarios in order: the last key of the grid changes fastest."""
    grid = dict(leaves(study.grid))
    _check_size(grid, len(study.scenarios) or 1)
    listed = [dict(leaves(table)) for table in study.scenarios] or [{}]
    titles = [str(changes.pop("name", "")) for changes in listed]
    keys = list(dict.fromkeys(itertools.chain(*listed)))
    if both := [key for key in keys if key in grid]:
        raise InputError(f"'{both[0]}' is set by both [grid] and [[scenarios]]. Keep one.")
    keys += grid
    _check_keys(keys, study)
    short = _short_names(keys)
    base = {key: getattr(study, key) for key in VARIABLE}
    variants = []
    for title, changes in zip(titles, listed, strict=True):
        for combination in itertools.product(*grid.values()):
            point = dict(zip(grid, combination, strict=True))
            shown = point if title else changes | point
            parts = [title, *(f"{short[key]}={as_text(value)}" for key, value in shown.items())]
            name = ", ".join(part for part in parts if part) or "base"
            table = changed(base, changes | point)
            values = {key: look_up(table, key) for key in keys}
            table["breeding_values"] = study.breeding_values
            variants.append(Variant(name, Study.parse(table, f"scenario '{name}'"), values))
    return variants


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else to_json(value)


def _check_size(grid: Table, listed: int) -> None:
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid: '{key}' needs a list of one or more values.")
    count = listed * math.prod(len(values) for values in grid.values())
    if count > MAX_SCENARIOS:
        size = f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"
        raise InputError(
            f"The study has {size} scenarios, and the limit is {MAX_SCENARIOS:,}. Vary fewer keys "
            "in [grid], or list the combinations that matter as [[scenarios]]."
        )


def _check_keys(keys: Iterable[str], study: Study) -> None:
    for key in keys:
        table, *rest = key.split(".")
        if table not in VARIABLE:
            raise InputError(f"A scenario cannot set '{key}'. {suggest(table, VARIABLE)}")
        if table == "estimators" and not (rest and rest[0] in study.estimators):
            raise InputError(
                f"A scenario cannot set '{key}': it must name one of the study's estimators. "
                + suggest(rest[0] if rest else "", study.estimators)
            )


def _short_names(keys: list[str]) -> dict[str, str]:
    """The last parts of each key that tell it from the others and still mean something."""
    vague = ("covariance", "coefficients", "theta", "rho", "kappa", "tau", "rank", "order", "rate")

    def shorten(key: str) -> str:
        parts = key.split(".")
        for first in reversed(range(len(parts))):
            tail = ".".join(parts[first:])
            alone = sum(f".{other}".endswith(f".{tail}") for other in keys) == 1
            if alone and parts[first] not in vague and not parts[first].isdecimal():
                return tail
        return key

    return {key: shorten(key) for key in keys}
