"""The base of every specification: frozen, strict about keys, with plain error messages."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from remlbench.model.errors import InputError, suggest

Place = tuple[str, ...]


class Spec(BaseModel):
    """A table of a model or study file."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and cls.model_config["extra"] == "forbid":
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return table

    @classmethod
    def parse(cls, table: Any, where: str = "") -> Self:
        """Validate `table`; `where` (a file or a key) opens the message of any InputError."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(explain(error, table, where)) from None

    def sources(self) -> Iterator[tuple[Place, Any]]:
        """Each file or DataFrame that it names, at any depth, with its keys."""
        for key, value in self:
            tables = value.items() if isinstance(value, dict) else [(None, value)]
            for name, item in tables:
                place = (key,) if name is None else (key, name)
                if isinstance(item, Spec):
                    yield from (((*place, *keys), source) for keys, source in item.sources())
                elif isinstance(item, Path | pd.DataFrame):
                    yield place, item

    def with_source(self, place: Place, source: Any) -> Self:
        key, *rest = place
        if rest and isinstance(tables := getattr(self, key), dict):
            source = tables | {rest[0]: tables[rest[0]].with_source(tuple(rest[1:]), source)}
        elif rest:
            source = getattr(self, key).with_source(tuple(rest), source)
        return self.model_copy(update={key: source})

    def resolved(self, folder: Path) -> Self:
        """The same table with its paths taken from `folder`, that of the file which holds it."""
        table = self
        for place, source in self.sources():
            if isinstance(source, Path):
                table = table.with_source(place, _locate(source, folder))
        return table


def flat_labels(table: Any) -> Any:
    """For the validator of a table of labels. TOML reads `permanent.theta = 0.1` as two tables."""
    if not isinstance(table, Mapping):
        return table
    flat = {}
    for label, value in table.items():
        inner = flat_labels(value).items() if isinstance(value, Mapping) else [("", value)]
        flat.update({f"{label}.{key}" if key else label: number for key, number in inner})
    return flat


def file_or_frame(source: Any) -> Any:
    """For the validator of a key that names a table."""
    if source is None or isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike) or not str(source).strip():
        raise ValueError(f"give a file name or a pandas DataFrame, not {repr(source)[:60]}")
    if re.search(r"[\x00-\x1f]", str(source)):
        raise ValueError(
            f"between double quotes a backslash is an escape, which made this {source!r}. "
            "Write paths with forward slashes"
        )
    return Path(source)


def _locate(path: Path, folder: Path) -> Path:
    written = folder / os.path.expanduser(path)
    from_windows = folder / str(path).replace("\\", "/")
    return from_windows if os.path.exists(from_windows) and not os.path.exists(written) else written


def explain(error: ValidationError, table: Any, where: str = "") -> str:
    """One line for the first fault, located by the keys that the user wrote."""
    faults = error.errors()
    fault = next((f for f in faults if f["type"] == "value_error"), None)
    # Of the members of a union, the one that got furthest is what the user meant.
    fault = fault or max(
        faults, key=lambda f: len(f["loc"]) * (f["loc"][:1] == faults[0]["loc"][:1])
    )
    keys = []
    for part in fault["loc"]:
        # Locations also name the members of a union, which mean nothing to the user.
        if isinstance(table, Mapping) and part in table:
            keys.append(str(part))
            table = table[part]
    if fault["type"] == "value_error":
        text = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        text = f"the key '{fault['loc'][-1]}' is missing"
    elif fault["type"] == "literal_error":
        known = [k.strip("'") for k in fault["ctx"]["expected"].replace(" or ", ", ").split(", ")]
        text = f"unknown value {fault['input']!r}. {suggest(str(fault['input']), known)}"
    else:
        text = f"{fault['msg'][0].lower()}{fault['msg'][1:]}, not {repr(fault['input'])[:60]}"
    return ": ".join(part for part in (where, ".".join(keys), text) if part)
