"""An estimator's table in a study file, or the keyword arguments of `fit`."""

from collections.abc import Callable
from math import inf
from typing import Any, Literal

from pydantic import ConfigDict, Field, PositiveFloat, PositiveInt, field_validator

from remlbench.model.schema import Spec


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
        """TOML reads `permanent.theta = 0.1` as a table within a table."""
        if not isinstance(start, dict):
            return start
        flat = {}
        for label, value in start.items():
            inner = value.items() if isinstance(value, dict) else [("", value)]
            flat.update({f"{label}.{key}" if key else label: number for key, number in inner})
        # The estimates of an earlier fit make a start, though some of them do not exist.
        return {k: v for k, v in flat.items() if v is not None and v == v and v not in (inf, -inf)}
