"""A small problem that lives in data frames, and can be written as files and read back."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tomli_w

from remlbench.estimators.protocol import Problem
from remlbench.model.data import ModelFile
from remlbench.model.design import Design
from remlbench.model.jet import Array
from remlbench.model.observations import point_names
from remlbench.model.output import write_csv, write_text
from remlbench.model.read.model_files import load_model
from remlbench.studies.plan.file_fits import quiet_design

IDS = ("id", "sire", "dam")
"""The columns that hold ids, in any of the tables."""
TABLES = ("records", "pedigree", "markers")


class Covariance(NamedTuple):
    """A variance or covariance of a term. `key` is the same whatever the order of the traits."""

    label: str
    key: tuple[str, ...]
    traits: tuple[str, str]


class Example(ModelFile):
    """A problem that a strategy has drawn. It is a `ModelFile`, so `remlbench.fit` accepts it.

    Attributes:
        data: Its `records` and `pedigree` are DataFrames.
        model: The `Model` to fit.
    """

    @classmethod
    def of(cls, model: Mapping[str, Any], **tables: pd.DataFrame | None) -> "Example":
        """From the [model] table, and any of `TABLES`. The markers are the relationship G."""
        data: dict[str, Any] = {key: table for key, table in tables.items() if table is not None}
        data["subject"] = "id"
        if "time" in data["records"]:
            data["time"] = "time"
        if "markers" in data:
            data["relationships"] = {"G": {"markers": data.pop("markers")}}
        return cls.parse({"data": data, "model": model})

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        markers = [own.markers for own in self.data.relationships.values()]
        found = zip(TABLES, (self.data.records, self.data.pedigree, *markers), strict=False)
        return {key: table for key, table in found if isinstance(table, pd.DataFrame)}

    @property
    def form(self) -> dict[str, Any]:
        return self.model.model_dump(exclude_defaults=True)

    def changed(self, form: Mapping[str, Any] | None = None, **tables: pd.DataFrame) -> "Example":
        return Example.of(self.form | dict(form or {}), **self.tables | tables)

    def with_response(self, y: Array) -> "Example":
        """With these values in place of the observed ones, in the order of the file's rows."""
        records, traits = self.tables["records"].copy(), self.model.traits
        values = records[traits].to_numpy(float, copy=True)
        values[~np.isnan(values)] = y
        records[traits] = values
        return self.changed(records=records)

    @cached_property
    def design(self) -> Design:
        return quiet_design(self)

    @cached_property
    def dense(self) -> Problem:
        """The audit's own copy, on the dense engine. No estimator is ever given it."""
        problem = Problem(self.design, self.design.response())
        problem.engine = "dense"
        return problem

    @cached_property
    def covariances(self) -> list[Covariance]:
        report, found = self.design.report, []
        for part in report.labeller.parts:
            own, times = report.labeller.own[part.name], report.times if part.timed else None
            points = point_names(part.columns, self.model.traits, times, part.traits)
            traits = np.array(self.model.traits)[part.traits or slice(None)]
            traits = np.tile(traits.repeat(1 if times is None else len(times)), len(part.columns))
            for label, i, j in zip(own.covariances, own.i, own.j, strict=True):
                key = part.name, *sorted((points[i], points[j]))
                found.append(Covariance(label, key, (str(traits[i]), str(traits[j]))))
        return found

    @cached_property
    def spreads(self) -> dict[str, float]:
        """Each trait's standard deviation about the fixed effects."""
        residuals, trait = self.dense.least_squares[1], self.design.trait
        return {
            name: float(residuals[trait == t].std()) for t, name in enumerate(self.model.traits)
        }

    @cached_property
    def units(self) -> dict[str, float]:
        """For each covariance and heritability, the size against which an error is judged."""
        sd = self.spreads
        units = {own.label: sd[own.traits[0]] * sd[own.traits[1]] for own in self.covariances}
        return units | {label: 1.0 for label in self.design.labels if label.startswith("h2")}

    @property
    def size(self) -> tuple[int, ...]:
        return tuple(table.size for table in self.tables.values())

    def describe(self) -> str:
        tables = self.tables
        animals = f" on a pedigree of {len(tables['pedigree'])}" if "pedigree" in tables else ""
        return f"{len(tables['records'])} records{animals}"

    def toml(self) -> str:
        data: dict[str, Any] = {key: f"{key}.csv" for key in self.tables} | {"subject": "id"}
        data |= {"time": self.data.time} if self.data.time else {}
        if "markers" in data:
            data["relationships"] = {"G": {"markers": data.pop("markers")}}
        return tomli_w.dumps({"data": data, "model": self.form})

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write the problem as CSV files and a model file, and return the path of the model file.

        Args:
            folder: Where to write. It is made if it does not exist.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        for key, table in self.tables.items():
            write_csv(table, Path(folder, f"{key}.csv"), missing="NA")
        write_text(self.toml(), Path(folder, "model.toml"))
        return Path(folder, "model.toml")

    @classmethod
    def read(cls, folder: Path) -> "Example":
        """What `write` wrote, in whatever way the files have been saved since."""
        file = load_model(folder / "model.toml")
        design = quiet_design(file)
        problem, tables = Problem(design, design.response()), {}
        for key, table in (("records", problem.records), ("pedigree", problem.pedigree)):
            if table is not None:
                texts = [column for column in table if table[column].dtype.kind != "f"]
                tables[key] = table.astype(dict.fromkeys(texts, object)).where(table.notna(), None)
        if "G" in file.data.relationships:
            tables["markers"] = problem.markers("G").rename_axis("id").reset_index()
        return cls.of(file.model.model_dump(exclude_defaults=True), **tables)

    def __repr__(self) -> str:
        tables = (
            f"# {k}.csv\n{t.to_csv(index=False, na_rep='NA')}" for k, t in self.tables.items()
        )
        return "\n".join([f"# model.toml\n{self.toml()}", *tables])

    __str__ = __repr__

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
