"""Putting one problem to the estimator, as it is or after a change, and ruling on the answer."""

from collections.abc import Collection
from dataclasses import dataclass

from remlbench.studies.audit import judge
from remlbench.studies.audit.contestant import Contestant
from remlbench.studies.audit.judge import FALSE, RIGHT, Ruling
from remlbench.studies.audit.problems import changes
from remlbench.studies.audit.problems.example import Example
from remlbench.studies.audit.problems.maxima import SAME_PEAK, Maximum, nearest_peak
from remlbench.studies.fit_record import FitRecord

ERRORS = "standard errors"


@dataclass(frozen=True)
class Examiner:
    """The features in `skip` are not judged."""

    contestant: Contestant
    tolerance: float = judge.TOLERANCE
    skip: Collection[str] = ()

    @property
    def reml(self) -> bool:
        return self.contestant.claims == "reml"

    @property
    def changes(self) -> list[str]:
        wanted = [name for name, feature in changes.FEATURE_OF.items() if feature not in self.skip]
        return [name for name in wanted if self.reml or name != changes.NEW_FAMILIES]

    def answer(self, example: Example) -> FitRecord:
        answer = self.contestant.answer(example)
        return answer._replace(se={}) if ERRORS in self.skip else answer

    def answer_after(self, change: str, example: Example) -> FitRecord | None:
        """In the terms of the unchanged problem. None if the change has no meaning for it."""
        if (changed := changes.apply(change, example, self.contestant.seed)) is None:
            return None
        answer = self.answer(changed.example)
        se, random = (
            {label: abs(error) for label, error in changed.back(example, own).items()}
            for own in (answer.se, answer.extras.get("mc_error", {}))
        )
        estimates = changed.back(example, answer.estimates)
        return answer._replace(estimates=estimates, se=se, extras={"mc_error": random})

    def of_answer(self, example: Example, answer: FitRecord, maximum: Maximum) -> Ruling:
        if self.reml:
            return judge.against_maximum(example, answer, maximum, self.tolerance)
        return judge.of_any_answer(example, answer)

    def of_change(self, change: str, example: Example, first: FitRecord) -> Ruling | None:
        second = self.answer_after(change, example)
        return second and judge.against_itself(example, first, second, self.tolerance, self.reml)

    def of_drawn(
        self, example: Example, maximum: Maximum, change: str = ""
    ) -> tuple[Ruling, str] | None:
        """All the checks of a problem that nobody has vetted; and the change, if that is at fault.

        None if the estimator has found a second peak, which makes the problem unfair.
        """
        first = self.answer(example)
        ruling = self.of_answer(example, first, maximum)
        if ruling.verdict == FALSE and self._on_another_peak(example, first, maximum):
            return None
        if ruling.verdict == RIGHT and self.reml:
            ruling = judge.of_errors(example, first, maximum) or ruling
        if ruling.verdict != RIGHT or not change:
            return ruling, ""
        if (second := self.answer_after(change, example)) is None:
            return ruling, ""
        after = judge.against_itself(example, first, second, self.tolerance, self.reml)
        if after.verdict in (RIGHT, judge.DECLINED):
            return ruling, ""
        if (
            self.reml
            and after.verdict == judge.WRONG
            and self._on_another_peak(example, second, maximum)
        ):
            return None
        return after, change

    def _on_another_peak(self, example: Example, answer: FitRecord, maximum: Maximum) -> bool:
        """Whether the answer would be right, if a lower peak were the maximum."""
        if not example.dense.loglik(answer.estimates) < maximum.loglik:
            return False
        peak = nearest_peak(example, answer.estimates)
        if peak is None or not peak.loglik < maximum.loglik - SAME_PEAK:
            return False
        return judge.against_maximum(example, answer, peak, self.tolerance).verdict != FALSE
