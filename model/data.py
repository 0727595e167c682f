"""The [data] table, and model files."""

from numbers import Real
from pathlib import Path
from typing import Any, Literal, Self

import pandas as pd
from pydantic import Field, field_validator, model_validator

from remlbench.model.relationships.spec import GivenRelationship, check_names
from remlbench.model.schema import Spec, file_or_frame
from remlbench.model.spec import Model


class Long(Spec):
    """The columns of a long file, which has one row for each observation.

    Args:
        trait: The column that says which trait a row holds.
        value: The column of the observations.
    """

    trait: str
    value: str


class Data(Spec):
    """The [data] table: where the records and the pedigree are, and how to read them.

    Args:
        records: A file name or a DataFrame, with a row for each subject and occasion. Only a
            study can do without, and it then simulates records on the pedigree.
        pedigree: A file name or a DataFrame. The default is the records, if they name the sire and
            dam.
        subject: The column of ids. Without it, each row is a different subject.
        time: The column of ages, times or dates. Dates become days since the earliest.
        columns: Names for all the columns, if the records have no header.
        pedigree_columns: The pedigree's columns for the animal, sire and dam, as names or as
            positions counted from 1.
        missing: Further codes that mean a missing value of a trait.
        inbreeding: If False, the inverse relationship matrix ignores inbreeding.
        wide: True if the records have a column for each time, or a dict from those columns to their
            times.
        decimal: The decimal mark of the records. The default is to detect it.
        encoding: The encoding of a file that is not Unicode. The default is Windows-1252.
        unknown: Further codes that mean an unknown parent.
        family: The column of families, if ids are unique only within a family.
        long: If the records have a row for each observation, a dict that names the columns `trait`
            and `value`.
        dates: The order of day, month and year in the dates of `time`, or False if numbers that
            look like dates are not. The default is to detect it.
        groups: The parent codes that are genetic groups. The first is the reference.
        relationships: A dict from names to dicts, each with `markers` or a `matrix`.
    """

    records: Path | pd.DataFrame | None = None
    pedigree: Path | pd.DataFrame | None = None
    subject: str | None = None
    time: str | None = None
    columns: list[str] | None = Field(default=None, min_length=1)
    pedigree_columns: list[str | int] | None = Field(default=None, min_length=3, max_length=3)
    missing: list[float | str] = Field(default_factory=list)
    inbreeding: bool = True
    wide: bool | dict[str, float] = False
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    unknown: list[str] = []
    family: str | None = None
    long: Long | None = None
    dates: Literal["day-first", "month-first", "year-first", False] | None = None
    groups: list[str] = []
    relationships: dict[str, GivenRelationship] = {}

    @field_validator("records", "pedigree", mode="before")
    @classmethod
    def _file_or_frame(cls, source: Any) -> Any:
        return file_or_frame(source)

    @field_validator("missing", mode="before")
    @classmethod
    def _one_code_or_several(cls, codes: Any) -> Any:
        return [codes] if isinstance(codes, str | int | float) else codes

    @field_validator("unknown", "groups", mode="before")
    @classmethod
    def _codes_as_ids(cls, codes: Any) -> Any:
        several = isinstance(codes, list | tuple | set)
        texts = []
        for code in codes if several else [codes]:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise ValueError('give numbers or text, as in unknown = [9999, "OP"]')
            texts.append(code.strip() if isinstance(code, str) else str(code).removesuffix(".0"))
        return texts

    @field_validator("pedigree_columns")
    @classmethod
    def _counted_from_one(cls, columns: list[str | int] | None) -> list[str | int] | None:
        if columns and any(isinstance(k, int) and k < 1 for k in columns):
            raise ValueError("positions are counted from 1")
        return columns

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding '{name}'; examples are cp1250 and gbk") from None
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.records is None and self.pedigree is None:
            raise ValueError("the key 'records' is missing")
        check_names(self.relationships)
        if len({*self.groups, *self.unknown}) < len(self.groups) + len(set(self.unknown)):
            raise ValueError("a code is listed twice in 'groups', or in 'unknown' too")
        if self.wide and self.time is None:
            raise ValueError("'wide' needs 'time', a name for the times that the columns stand for")
        if self.subject is not None and self.subject == self.time:
            raise ValueError("'subject' and 'time' must be different columns")
        for key in ("long", "family"):
            if getattr(self, key) is not None and self.records is not None and self.subject is None:
                raise ValueError(f"'{key}' needs 'subject', the column of ids")
        if self.family is not None and self.family in (self.subject, self.time):
            raise ValueError("'family' must be another column than 'subject' and 'time'")
        if self.long and self.wide:
            raise ValueError("the records cannot be both 'long' and 'wide'")
        if self.long and self.long.trait == self.long.value:
            raise ValueError("in 'long', 'trait' and 'value' must be different columns")
        if self.dates and (self.time is None or self.wide):
            raise ValueError("'dates' needs 'time' to name a column of dates")
        return self


class ModelFile(Spec):
    """A whole model file, which `fit` accepts in place of a path.

    Args:
        data: A `Data`, which says where the records are.
        model: A `Model`, which says what to fit to them.
    """

    data: Data
    model: Model = Model()

    @model_validator(mode="after")
    def _has_records(self) -> Self:
        if self.data.records is None:
            raise ValueError("data: the key 'records' is missing")
        return self
