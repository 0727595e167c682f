"""The tables [design.genome] and [design.relationships]."""

from pathlib import Path
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    field_validator,
    model_validator,
)

from remlbench.model.relationships.spec import RelationshipSpec
from remlbench.model.schema import Spec, file_or_frame

Frequency = Annotated[float, Field(gt=0, lt=1)]


class FrequencyRange(Spec):
    min: Frequency = 0.05
    max: Frequency = 0.95

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min > self.max:
            raise ValueError("'min' cannot exceed 'max'")
        return self


class GenomeSpec(Spec):
    """The founders' alleles are drawn from `frequencies`, or are those of real `founders`."""

    markers: PositiveInt | None = None
    chromosomes: int = Field(default=10, ge=1, le=100_000)
    length: NonNegativeFloat = Field(default=1.0, le=1000)
    frequencies: Frequency | FrequencyRange | list[Frequency] = FrequencyRange()
    founders: Path | pd.DataFrame | None = None

    @field_validator("founders", mode="before")
    @classmethod
    def _file_or_frame(cls, source: Any) -> Any:
        return file_or_frame(source)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.founders is not None and self.frequencies != FrequencyRange():
            raise ValueError("real 'founders' bring their own 'frequencies'")
        if self.founders is None and self.markers is None:
            raise ValueError("give the number of 'markers', or a file of real 'founders'")
        if isinstance(self.frequencies, list) and len(self.frequencies) != self.markers:
            raise ValueError("a list of 'frequencies' needs one for each of the 'markers'")
        return self


class SimulatedRelationship(RelationshipSpec):
    """Made from the markers of a share of the animals, in some `generations` or in all."""

    genotyped: float = Field(default=1.0, gt=0, le=1)
    generations: list[NonNegativeInt] | None = Field(default=None, min_length=1)
