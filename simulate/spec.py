"""The [design] and [truth] tables of a study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Discriminator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    Tag,
    field_validator,
    model_validator,
)

from remlbench.model.errors import InputError
from remlbench.model.relationships.spec import check_names
from remlbench.model.schema import Spec
from remlbench.model.spec import Model, Numbers, Term
from remlbench.simulate.counts import MAX_TOTAL, Count, shape_of
from remlbench.simulate.genes.spec import GenomeSpec, SimulatedRelationship
from remlbench.simulate.pedigrees import KINDS, AnyKind, RandomMating, Selection

SUBJECT, TIME = "id", "time"
BUILT_IN_COLUMNS = (
    *(SUBJECT, "sire", "dam", "sex", "generation"),
    *("litter", "line", "clone", TIME, "occasion"),
)
# The keys that describe animals and records, which a records file brings with it.
LAYOUT_KEYS = ("traits", "times", "records", "jitter", "columns", "clones", "sex_limited")

Rate = Annotated[float, Field(ge=0, lt=1)]
Share = Annotated[float, Field(ge=0, le=1)]


class TimeGrid(Spec):
    """Evenly spaced times, both ends included."""

    first: float
    last: float
    step: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 0 <= (self.last - self.first) / self.step < MAX_TOTAL:
            raise ValueError(f"'first' to 'last' by 'step' must give 1 to {MAX_TOTAL:,} times")
        return self


class Column(Spec):
    """A further column of the records: a factor, a normal covariate or a uniform one."""

    levels: PositiveInt | dict[str, PositiveInt] | None = None
    within: str | None = None
    mean: float | None = None
    sd: PositiveFloat | None = None
    range: tuple[float, float] | None = None
    per: str = SUBJECT

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        normal = self.mean is not None or self.sd is not None
        if (self.levels is not None) + normal + (self.range is not None) != 1:
            raise ValueError("give 'levels' for a factor, or 'mean' and 'sd', or a 'range'")
        if self.within is not None and self.levels is None:
            raise ValueError("'within' belongs to a factor, which has 'levels'")
        if isinstance(self.levels, dict) and self.within is None:
            raise ValueError("a table of 'levels' gives a count for each level of 'within'")
        if self.range is not None and not self.range[0] < self.range[1]:
            raise ValueError("'range' is [lowest, highest]")
        return self


class Culling(Selection):
    """The worst share on one record lose their later ones."""

    rate: Rate
    after: list[PositiveInt] | None = Field(default=None, min_length=1)


class Parents(Spec):
    """A rate for each parent."""

    sire: Share = 0.0
    dam: Share = 0.0


class Residuals(Spec):
    """The shape of the residuals. Their covariance is the truth's, whatever the shape."""

    distribution: Literal["normal", "t", "gamma"] = "normal"
    df: float | None = Field(default=None, gt=2)
    skewness: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for distribution, key in (("t", "df"), ("gamma", "skewness")):
            if (self.distribution == distribution) != bool(getattr(self, key)):
                raise ValueError(
                    f"distribution '{distribution}' and a non-zero '{key}' go together"
                )
        return self


Times = Annotated[
    Annotated[list[float], Field(min_length=1), Tag("a list")]
    | Annotated[TimeGrid, Tag("a table")],
    Discriminator(
        shape_of,
        custom_error_type="times",
        custom_error_message="Should be a list, or a table of 'first', 'last' and 'step'",
    ),
]
ParentRates = Annotated[
    Annotated[Share, Tag("a number")] | Annotated[Parents, Tag("a table")],
    Discriminator(lambda value: shape_of(value).replace("list", "number")),
]
TraitRates = Annotated[
    Annotated[Rate, Tag("a number")] | Annotated[dict[str, Rate], Tag("a table")],
    Discriminator(lambda value: shape_of(value).replace("list", "number")),
]


class DesignSpec(Spec):
    """The [design] table. Without a pedigree, it adds to what a [data] table brings."""

    pedigree: Annotated[AnyKind, Field(discriminator="kind")] | None = None
    record_founders: bool | None = None
    clones: Count | None = None
    traits: list[str] | None = Field(default=None, min_length=1)
    times: Times | None = None
    records: Count | None = None
    sampling: Literal["first", "run", "random"] = "first"
    jitter: NonNegativeFloat = 0.0
    resolution: PositiveFloat | None = None
    columns: dict[str, Column] = {}
    groups: dict[str, PositiveFloat] = {}
    genome: GenomeSpec | None = None
    relationships: dict[str, SimulatedRelationship] = {}
    sex_limited: dict[Literal["female", "male"], list[str]] = {}
    missing: TraitRates = 0.0
    dropout: Rate = 0.0
    culling: Culling | None = None
    wrong_parents: ParentRates = 0.0
    unknown_parents: ParentRates = 0.0
    inbreeding: bool = True
    residuals: Residuals = Residuals()
    redraw: bool = False

    @field_validator("pedigree", mode="before")
    @classmethod
    def _known_kind(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and table.get("kind") not in KINDS:
            fault = f"unknown kind {table['kind']!r}" if "kind" in table else "'kind' is missing"
            raise ValueError(f"{fault}. The kinds are {', '.join(KINDS)}.")
        return table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pedigree is not None and self.record_founders is not None:
            raise ValueError("with a simulated pedigree, 'record_founders' is a key of 'pedigree'")
        if self.relationships and self.genome is None:
            raise ValueError("'relationships' are made from the markers of a 'genome'")
        check_names(self.genomic)
        if self.groups and not np.isclose(sum(self.groups.values()), 1, atol=0.011):
            raise ValueError("the shares of the founders in 'groups' must add up to 1")
        times = self.scheduled_times()
        gap = np.inf if times is None else np.diff(times).min(initial=np.inf)
        if gap <= 0:
            raise ValueError("'times' must be strictly increasing")
        if times is None and self.jitter:
            raise ValueError("'jitter' needs 'times'")
        if self.sampling != "first" and (times is None or self.records is None):
            raise ValueError("'sampling' needs 'times', and the number of 'records' to take")
        if 2 * self.jitter >= gap:
            raise ValueError(f"'jitter' must be under half the shortest interval, {gap / 2:g}")
        if self.resolution is not None and self.resolution > self.jitter > 0:
            raise ValueError("'resolution' is the step of the jitter, and cannot exceed 'jitter'")
        for name in self.columns:
            if name in BUILT_IN_COLUMNS or name == "record":
                raise ValueError(f"the column name '{name}' is taken by the design itself")
        return self

    def require_no_layout(self) -> None:
        """For a study whose records file says who is recorded, and when."""
        for key in (*LAYOUT_KEYS, "record_founders"):
            if getattr(self, key) or getattr(self, key) is False:
                raise InputError(
                    f"design: '{key}' needs a simulated 'pedigree', or [data] without 'records'; "
                    "a records file gives the layout itself"
                )

    @property
    def genomic(self) -> dict[str, SimulatedRelationship]:
        """A genome gives the relationship G of all the animals, unless the design lists others."""
        return self.relationships or ({"G": SimulatedRelationship()} if self.genome else {})

    @property
    def selection(self) -> Selection | None:
        return self.pedigree.selection if isinstance(self.pedigree, RandomMating) else None

    def scheduled_times(self) -> np.ndarray | None:
        """The times of recording, before any jitter."""
        if not isinstance(self.times, TimeGrid):
            return None if self.times is None else np.array(self.times)
        grid = self.times
        steps = int((grid.last - grid.first) / grid.step + 1e-9)
        return np.round(grid.first + grid.step * np.arange(steps + 1), 12)


class Effect(Spec):
    """The true effect of one column. Each value is a number, or a list with one for each trait."""

    levels: dict[str, Numbers] | None = None
    sd: Numbers | None = None
    coefficients: list[float] | list[list[float]] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [self.levels, self.sd, self.coefficients].count(None) != 2:
            raise ValueError(
                "give one of 'levels' (the effect of each), 'sd' (of effects drawn for the levels) "
                "and 'coefficients' (of a polynomial, lowest power first)"
            )
        if self.sd is not None and np.min(self.sd, initial=0) < 0:
            raise ValueError("'sd' cannot be negative")
        if self.coefficients and len({np.size(row) for row in self.coefficients}) > 1:
            raise ValueError("every trait needs the same number of 'coefficients'")
        return self


class Truth(Spec):
    """The [truth] table: the terms of a model with their values, and the true fixed effects."""

    mean: Numbers = 0.0
    fixed: dict[str, Effect] = {}
    groups: dict[str, Numbers] = {}
    random: dict[str, Term] = {}
    residual: Term

    @field_validator("fixed", mode="before")
    @classmethod
    def _slopes(cls, fixed: Any) -> Any:
        if not isinstance(fixed, Mapping):
            return fixed
        return {
            key: {"coefficients": [0, effect]} if isinstance(effect, int | float) else effect
            for key, effect in fixed.items()
        }

    @model_validator(mode="after")
    def _is_a_model(self) -> Self:
        Model.parse({"random": self.random, "residual": self.residual})
        return self
