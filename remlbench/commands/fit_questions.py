"""What `remlbench fit` is asked beyond the estimates: intervals and tests."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from remlbench.model.errors import InputError

if TYPE_CHECKING:
    from remlbench.estimators.fit import Fit

# A label may hold commas and signs of equality, but only between its brackets.
_HELD = re.compile(r"\s*((?:[^=,\[\]]|\[[^\]]*\])+?)\s*=([^,]*)(?:,|$)")


def parse_hypothesis(text: str) -> dict[str, float]:
    found = _HELD.findall(text)
    try:
        if not found or _HELD.sub("", text).strip():
            raise ValueError
        return {label: float(value) for label, value in found}
    except ValueError:
        raise InputError(
            f"--test takes LABEL=VALUE, such as genetic=0, or several with commas, not '{text}'."
        ) from None


@dataclass
class Questions:
    """They are checked when this is made, which is before any fit."""

    method: str | None
    labels: Sequence[str] | None
    level: float
    tests: Sequence[str]
    replicates: int | None
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        self.hypotheses = [parse_hypothesis(text) for text in self.tests]
        if self.method is not None:
            from remlbench.studies.resampling.intervals import check_request

            check_request(self.method, self.level, self.replicates)
        elif self.labels or self.level != 0.95:
            raise InputError(
                "--parameter and --level go with --intervals, as in --intervals profile."
            )

    def ask(self, fit: "Fit") -> None:
        """The fit keeps the answers."""
        if not fit.estimates:
            return
        if self.method is not None:
            fit.intervals(
                self.labels or None,
                self.method,
                self.level,
                replicates=self.replicates,
                workers=self.workers,
                client=self.scheduler,
            )
        for held in self.hypotheses:
            fit.test(held, replicates=self.of_tests, workers=self.workers, client=self.scheduler)

    @property
    def of_tests(self) -> int | None:
        """Replicates that are meant for the intervals do not make the tests simulate too."""
        return None if self.method in ("sampled", "bootstrap") else self.replicates
