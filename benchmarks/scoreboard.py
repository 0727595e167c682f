"""Our methods and other people's programs on the audit's suite, written into the docs.

Usage: python -m benchmarks.scoreboard
"""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.page import duration, filled, markdown, processor
from remlbench.estimators.catalogue import BUILT_IN, PROGRAMS, claim_of
from remlbench.estimators.driver import estimate
from remlbench.estimators.protocol import Problem
from remlbench.estimators.settings import Settings
from remlbench.model.errors import InputError
from remlbench.model.runtime.threads import one_thread
from remlbench.model.status import CONVERGED
from remlbench.studies.audit import judge
from remlbench.studies.audit.problems import suite
from remlbench.studies.audit.problems.suite import Known
from remlbench.studies.fit_record import FitRecord
from remlbench.studies.measures.outcomes import AT_MAXIMUM
from remlbench.studies.plan.estimators import Method
from remlbench.studies.plan.file_fits import quiet_design

PAGE = Path(__file__).parents[1] / "docs" / "explanation" / "scoreboard.md"
REPEATS = 3
FALSELY, OUTSIDE = "Falsely converged", "Outside the space"
REMEDIES: dict[str, dict[str, Any]] = {
    "lme4": {"optimizer": "bobyqa"},
    "nlme": {"control": {".relStep": 1e-3}},
    "glmmtmb": {"optimizer": "BFGS"},
    "gemma": {"control": {"emp": 1e-8, "nrp": 1e-8, "emi": 100_000}},
    "gremlin": {"control": {"cctol": [1e-7, 1e-8, 1e-4]}},
    "sommer": {"control": {"tolParConvLL": 1e-8}},
    "df": {"scale": "cholesky"},
    **{name: {"scale": "cholesky", "step": "marquardt"} for name in ("nr", "ai", "fisher")},
    "pc": {"step": "marquardt"},
}
"""What each one's manual offers when a fit is in doubt. Every miss is tried again with it."""


@dataclass(frozen=True)
class Trial:
    problem: Known
    answer: FitRecord
    seconds: float

    @property
    def declined(self) -> bool:
        return self.answer.status == "unsupported"

    @property
    def claimed(self) -> bool:
        return self.answer.status in CONVERGED

    @property
    def ruling(self) -> judge.Ruling:
        """On the estimates, whatever their status."""
        answer = self.answer._replace(status="converged") if self.answer.estimates else self.answer
        return judge.against_maximum(self.problem.example, answer, self.problem.maximum, AT_MAXIMUM)

    @property
    def reached(self) -> bool:
        return self.ruling.verdict == judge.RIGHT

    @property
    def errors(self) -> judge.Ruling | None:
        own = self.problem
        return judge.of_errors(own.example, self.answer, own.maximum) if self.reached else None

    @property
    def miss(self) -> str:
        """What was amiss, in a few words, or nothing."""
        if self.declined:
            return ""
        if self.reached:
            if not self.claimed:
                return "At the maximum, but says it is not"
            return "Standard errors off" if self.errors and self.errors.message else ""
        if not self.claimed:
            return "Short, and says so"
        return FALSELY if self.ruling.verdict == judge.FALSE else OUTSIDE


def trial(name: str, problem: Known, repeats: int = 1, **options: Any) -> Trial:
    """Ours are charged with their set-up and their standard errors, as the programs are."""
    settings, times = Settings.parse({"method": name, "time_limit": 60, **options}), []
    while not times or (len(times) < repeats and times[0] < 0.5):
        design = quiet_design(problem.example)
        began = time.perf_counter()
        fit = estimate(Problem(design, design.response()), settings)
        times.append(fit.seconds if name in PROGRAMS else time.perf_counter() - began)
    return Trial(problem, FitRecord.of(fit, None, False), min(times))


def entrants() -> tuple[list[str], list[str]]:
    """Those that can run here, and the programs that are missing."""
    names, missing = [name for name in BUILT_IN if claim_of(name, {}) == "reml"], []
    for name in PROGRAMS:
        try:
            Method.of({"method": name}, "", Path())
            names.append(name)
        except InputError:
            missing.append(name)
    return names, missing


def scores(trials: dict[str, list[Trial]]) -> str:
    common = np.all([[not own.declined for own in row] for row in trials.values()], axis=0)
    rows = []
    for name, row in trials.items():
        taken = [own for own in row if not own.declined]
        shared = [own for own, wanted in zip(row, common, strict=True) if wanted]
        rows.append(
            [
                f"`{name}`",
                len(row) - len(taken),
                f"{sum(own.reached for own in taken)} of {len(taken)}",
                *(sum(own.miss == kind for own in taken) for kind in (FALSELY, OUTSIDE)),
                sum(not own.claimed for own in taken),
                f"{np.mean([own.reached for own in shared]):.0%}",
                duration(float(np.median([own.seconds for own in shared]))),
            ]
        )
    last = [f"At the maximum, of the {common.sum()}", "Median time on those"]
    return markdown(
        [
            "Estimator",
            "Declined",
            "At the maximum",
            FALSELY,
            OUTSIDE,
            "Said it had not converged",
            *last,
        ],
        rows,
    )


def misses(trials: dict[str, list[Trial]]) -> str:
    rows = []
    for name, row in trials.items():
        for kind in dict.fromkeys(own.miss for own in row if own.miss):
            some = [own for own in row if own.miss == kind]
            features = ", ".join(dict.fromkeys(own.problem.feature for own in some))
            gaps = [
                own.problem.maximum.loglik - own.problem.example.dense.loglik(own.answer.estimates)
                for own in some
                if not own.reached and own.answer.estimates
            ]
            worst = f"{np.nanmax(gaps):.2g}" if np.isfinite(gaps).any() else ""
            cured = ""
            if name in REMEDIES:
                cured = sum(not trial(name, own.problem, **REMEDIES[name]).miss for own in some)
            rows.append([f"`{name}`", kind, len(some), features, worst, cured])
    return markdown(
        ["Estimator", "What happened", "Fits", "Features", "Largest shortfall", "Cured"], rows
    )


def setting(trials: dict[str, list[Trial]], missing: list[str]) -> str:
    versions = {name: max(own.answer.version for own in row) for name, row in trials.items()}
    programs = ", ".join(f"{name} {version}" for name, version in versions.items() if version)
    count = len(next(iter(trials.values())))
    lines = [
        f"- Version {suite.VERSION} of the suite, which has {count} problems",
        f"- One core of: {processor()}",
        *[f"- {programs}"] * bool(programs),
        *[f"- Not installed: {', '.join(missing)}"] * bool(missing),
    ]
    return "\n".join(lines)


def main() -> None:
    names, missing = entrants()
    problems, trials = suite.known_answers(), {}
    with one_thread():
        for name in names:
            print(name, flush=True)
            trials[name] = [trial(name, problem, REPEATS) for problem in problems]
        parts = {
            "scores": scores(trials),
            "misses": misses(trials),
            "setting": setting(trials, missing),
        }
    PAGE.write_text(filled(PAGE.read_text("utf-8"), parts), "utf-8")
    print(f"Wrote {PAGE.name}")


if __name__ == "__main__":
    main()
