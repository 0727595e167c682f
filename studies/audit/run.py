"""From an estimator and the audit's options to its verdict, with the failures written out."""

import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from remlbench.model.errors import InputError, InputWarning, suggest
from remlbench.model.runtime.threads import one_thread
from remlbench.studies.audit import failures
from remlbench.studies.audit.contestant import Contestant
from remlbench.studies.audit.examiner import Examiner
from remlbench.studies.audit.findings import Audit
from remlbench.studies.audit.problems import suite
from remlbench.studies.audit.procedure import Procedure, features
from remlbench.studies.run.runner import cores

Folder = str | os.PathLike[str]


def run_audit(
    estimator: str | Callable[..., Any],
    settings: Mapping[str, Any],
    *,
    out: Folder | None,
    claims: str | None,
    workers: int | None,
    seed: int,
    examples: int,
    tolerance: float,
    skip: Collection[str],
    replay: Folder | None,
    progress: bool,
) -> Audit:
    for name, value, least in (
        ("workers", workers, 1),
        ("seed", seed, 0),
        ("examples", examples, 0),
    ):
        if value is not None and not (isinstance(value, int) and value >= least):
            raise InputError(f"'{name}' must be a whole number from {least} up, not {value!r}")
    if not 0 < tolerance < float("inf"):
        raise InputError(f"the tolerance must be above zero, not {tolerance}")
    for name in set(skip) - set(features() if skip else ()):
        raise InputError(f"the audit has no feature '{name}' to skip. {suggest(name, features())}")
    if out is not None and replay is not None:
        raise InputError("a replay writes nothing, so it takes no folder for the output")
    workers = 1 if replay is not None else workers or min(cores(), 8)
    contestant = Contestant(estimator, settings, claims, seed, isolated=workers > 1)
    procedure = Procedure(examiner := Examiner(contestant, tolerance, skip), workers, progress)
    if out is not None:
        failures.clear(Path(out))
    with warnings.catch_warnings(), one_thread(), procedure.running():
        warnings.simplefilter("ignore", InputWarning)
        found = (
            procedure.everything(examples) if replay is None else procedure.replayed(Path(replay))
        )
    facts = {
        "Program": " and ".join(sorted(procedure.versions)),
        "Settings": ", ".join(f"{key} = {value!r}" for key, value in settings.items()),
        "Suite": f"version {suite.VERSION}",
        "Seed": str(seed),
        "Tolerance": f"{tolerance:g}",
    }
    notes = (f"these features were skipped: {', '.join(skip)}.",) if skip else ()
    audit = Audit(contestant.name, tuple(found), notes, contestant.claims, facts)
    if audit or replay is not None or not any(own.example for own in audit.smallest_failures()):
        return audit
    folder = Path(tempfile.mkdtemp(prefix="remlbench-audit-") if out is None else out)
    return failures.written(audit, examiner, folder)
