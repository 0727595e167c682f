"""An estimator's table in a study file, or the keyword arguments of `fit`."""

from collections.abc import Callable
from math import inf
from typing import Any, Literal

from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt, field_validator, model_validator

from remlbench.model.schema import Spec, flat_labels

INTERVALS = ("profile", "wald", "sampled", "bootstrap")


class IntervalRequest(Spec):
    """The setting `intervals`: a method's name alone, or a table of these keys."""

    method: Literal["profile", "wald", "sampled", "bootstrap"]
    labels: list[str] | None = Field(default=None, min_length=1)
    replicates: int | None = Field(default=None, ge=39)

    @model_validator(mode="before")
    @classmethod
    def _spelt_out(cls, given: Any) -> Any:
        if isinstance(given, dict) and isinstance(given.get("labels"), str):
            return given | {"labels": [given["labels"]]}
        return {"method": given} if isinstance(given, str) else given


class Settings(Spec):
    """The settings of every estimator. Any other key is an option of the method itself."""

    model_config = ConfigDict(extra="allow")

    method: str | Callable[..., Any] = "auto"
    command: list[str] | None = Field(default=None, min_length=1)
    rank: PositiveInt | None = None
    engine: Literal["auto", "spectral", "sparse", "direct", "dense"] = "auto"
    start: Literal["default", "poor", "random", "truth"] | PositiveFloat | dict[str, float] = (
        "default"
    )
    max_iterations: PositiveInt | None = None
    time_limit: PositiveFloat | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _flat_labels(cls, start: Any) -> Any:
        if not isinstance(start, dict):
            return start
        flat = flat_labels(start)
        # The estimates of an earlier fit make a start, though some of them do not exist.
        return {k: v for k, v in flat.items() if v is not None and v == v and v not in (inf, -inf)}
