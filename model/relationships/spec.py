"""The tables that name relationships: what each is made from, and how it is used."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, field_validator, model_validator

from remlbench.model.errors import suggest
from remlbench.model.schema import Spec, file_or_frame
from remlbench.model.spec import ADDITIVE, DOMINANCE


class RelationshipSpec(Spec):
    """What a relationship takes, whether it is read or simulated."""

    min_frequency: float = Field(default=0.0, ge=0, le=0.5)
    blend: float = Field(default=0.0, ge=0, le=1)
    base: str | None = None
    drop_absent: bool = False


class GivenRelationship(RelationshipSpec):
    markers: Path | pd.DataFrame | None = None
    matrix: Path | pd.DataFrame | None = None
    inverse: bool = False
    ids: Path | list[str] | None = None
    missing: list[float | str] = []

    @model_validator(mode="before")
    @classmethod
    def _arrays_as_frames(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        table = dict(table)
        for key in ("markers", "matrix"):
            given = table.get(key)
            if not (isinstance(given, list | np.ndarray) or hasattr(given, "tocoo")):
                continue
            if table.get("ids") is None:
                raise ValueError(f"an array in '{key}' needs 'ids', one for each row")
            if hasattr(given, "tocoo") and key == "matrix":
                entries = given.tocoo(copy=True)
                entries.sum_duplicates()
                table[key] = pd.DataFrame(
                    {"row": entries.row + 1, "column": entries.col + 1, "value": entries.data}
                )
            else:
                table[key] = pd.DataFrame(given.toarray() if hasattr(given, "tocoo") else given)
        return table

    @field_validator("markers", "matrix", mode="before")
    @classmethod
    def _file_or_frame(cls, source: Any) -> Any:
        return file_or_frame(source)

    @field_validator("ids", mode="before")
    @classmethod
    def _file_or_labels(cls, ids: Any) -> Any:
        if ids is None or isinstance(ids, str | Path):
            return file_or_frame(ids)
        return [str(x).removesuffix(".0" * isinstance(x, float)) for x in np.ravel(ids).tolist()]

    @field_validator("missing", mode="before")
    @classmethod
    def _one_code_or_several(cls, codes: Any) -> Any:
        return [codes] if isinstance(codes, str | int | float) else codes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.markers is None) == (self.matrix is None):
            raise ValueError("give either 'markers' or a 'matrix'")
        if self.markers is None and (self.min_frequency or self.missing):
            raise ValueError("'min_frequency' and 'missing' belong to 'markers'")
        if self.matrix is None and self.inverse:
            raise ValueError("'inverse' belongs to a 'matrix'")
        return self


def check_names(tables: Mapping[str, RelationshipSpec]) -> None:
    known = [ADDITIVE, DOMINANCE, *tables]
    for name in tables:
        if name in (ADDITIVE, DOMINANCE) or not re.fullmatch(r"[\w-]+", name):
            raise ValueError(
                f"a relationship cannot be called '{name}': use letters, digits, _ and -, and "
                f"leave '{ADDITIVE}' and '{DOMINANCE}' to the pedigree"
            )
        chain = [name]
        while chain[-1] in tables and (base := tables[chain[-1]].base) is not None:
            if base not in known:
                raise ValueError(f"there is no base '{base}' for '{name}'. {suggest(base, known)}")
            if base in chain:
                raise ValueError(f"the bases go round in a circle: {', '.join([*chain, base])}")
            chain.append(base)


def with_bases(name: str, tables: Mapping[str, Any]) -> list[str]:
    """A relationship, its base, that one's base, and so on."""
    base = tables[name].base if name in tables else None
    return [name, *([] if base is None else with_bases(base, tables))]
