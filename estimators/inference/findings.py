"""What `Fit.intervals` and `Fit.test` return, and what a study's estimator may ask for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

Limits = tuple[float, float]


class Intervals(dict[str, Limits]):
    """A dict from labels to (lower, upper), which also says how they were found."""

    def __init__(self, limits: Mapping[str, Limits], method: str, level: float) -> None:
        super().__init__(limits)
        self.method, self.level = method, level
        self.replicates = self.failed = 0
        """The draws or fits behind them, and how many of those fits failed."""
        self.profiles: dict[str, Any] = {}

    def describe(self) -> str:
        text = f"{100 * self.level:g}% {self.method.replace('wald', 'Wald')} intervals"
        if self.method == "bootstrap":
            text += f", from {self.replicates:,} fits of which {self.failed:,} failed"
        return text + f", from {self.replicates:,} draws" * (self.method == "sampled")


@dataclass
class LikelihoodRatio:
    """A test of a null hypothesis. `replicates` is zero unless its distribution was simulated."""

    hypothesis: str
    statistic: float
    p_value: float = math.nan
    distribution: str = ""
    """In words, that of the statistic under the hypothesis, with any doubt about it."""
    replicates: int = 0
    failed: int = 0
    held: dict[str, float] = field(default_factory=dict, repr=False)
    null: Any = field(default=None, repr=False)
    """The `Fit` under the hypothesis."""

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "null"}
