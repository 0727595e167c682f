"""The recorded values of a model's traits as one vector: whose each is, of what, and when."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array
from remlbench.model.records import Records
from remlbench.model.spec import Model


class Observations:
    """Observation i is trait `trait[i]` in row `row[i]` of the records; rows stay in order."""

    def __init__(self, records: Records, model: Model) -> None:
        self.records, self.model, self.traits = records, model, model.traits
        frame = records.frame
        self.absent = self._absent_rows()
        """For each relationship with `drop_absent`, the rows that are left out for its sake."""
        recorded = ~np.isnan(self.recorded_values())
        for rows in self.absent.values():
            recorded[rows] = False
        self.row, self.trait = np.nonzero(recorded)
        self.n, self._cells = len(self.row), np.flatnonzero(recorded)
        for index, trait in enumerate(self.traits):
            if not (self.trait == index).any():
                raise InputError(f"the trait '{trait}' has no records")
        self.subject: Array = frame[records.subject].array[self.row].factorize()[0]
        self.time: Array | None = None
        self.times, self.occasion = np.zeros(0), np.zeros(self.n, dtype=int)
        if records.time is not None:
            self.time = frame[records.time].to_numpy(float)[self.row]
            self.times, self.occasion = np.unique(self.time, return_inverse=True)
        elif model.report_at:
            raise InputError("'report_at' needs the 'time' column in [data]")
        self.weights: Array | None = None
        if model.weights is not None:
            self.weights = frame[model.weights].to_numpy(float)[self.row]
            if not (self.weights > 0).all():
                raise InputError(f"the weights in '{model.weights}' must all be above zero")

    unpruned = ""

    def _absent_rows(self) -> dict[str, Array]:
        records = self.records
        found: dict[str, Array] = {}
        for term in self.model.random.values():
            name = term.relationship or ""
            if name in records.named and records.named[name].spec.drop_absent:
                rows = found.get(name, np.zeros(len(records.frame), dtype=bool))
                for column in term.columns(records.subject):
                    codes, ids = pd.factorize(self.column(column))
                    rows |= np.append(records.relationship(name).find(ids) < 0, False)[codes]
                if not rows.all():  # or the term says whose ids are missing
                    found[name] = rows
        return found

    def recorded_values(self) -> Array:
        frame = self.records.frame
        return np.column_stack([frame[trait].to_numpy(float) for trait in self.traits])

    def response(self, values: Array | None = None) -> Array:
        """y, from a table of rows by traits; by default the records' own."""
        return (self.recorded_values() if values is None else values).take(self._cells)

    def column(self, name: str) -> pd.Series:
        return named_column(self.records.frame, name)

    def point_names(self, columns: list[str], times: Array | None) -> list[str]:
        return point_names(columns, self.traits, times)


def named_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame:
        raise InputError(f"the records have no column '{name}'. {suggest(name, frame)}")
    return frame[name]


def point_names(
    columns: Sequence[str],
    traits: Sequence[str],
    times: Array | None,
    only: Sequence[int] | None = None,
) -> list[str]:
    """`mother:bwt@8`, less the parts of which the model has only one.

    `only` gives the positions of the traits that are wanted, if not all are.
    """
    ages = [""]
    if times is not None:
        for digits in (6, 12, 17):
            ages = [f"{time:.{digits}g}" for time in times]
            if len(set(ages)) == len(ages):
                break
    wanted = traits if only is None else [traits[i] for i in only]
    names = []
    for column in columns if len(columns) > 1 else [""]:
        for trait in wanted if len(traits) > 1 else [""]:
            for age in ages:
                rest = "@".join(part for part in (trait, age) if part)
                names.append(":".join(part for part in (column, rest) if part))
    return names
