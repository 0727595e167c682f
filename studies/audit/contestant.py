"""The estimator under audit: what it claims, and its answers to problems."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from remlbench.estimators.catalogue import CLAIMS
from remlbench.estimators.plugins.functions import portable
from remlbench.estimators.plugins.processes import Leash
from remlbench.estimators.registry import claim
from remlbench.model.data import ModelFile
from remlbench.model.errors import InputError, suggest
from remlbench.studies.audit.problems.example import Example
from remlbench.studies.fit_record import FitRecord
from remlbench.studies.plan.estimators import Method
from remlbench.studies.plan.file_fits import fit_file
from remlbench.studies.run.isolation import IsolatedFitter

SECONDS = 60.0
"""The default time limit of one fit."""


class Contestant:
    """With `isolated`, each thread makes its fits in a child process, where they may crash."""

    def __init__(
        self,
        estimator: str | Callable[..., Any],
        settings: Mapping[str, Any],
        claims: str | None = None,
        seed: int = 0,
        isolated: bool = False,
    ) -> None:
        for key in settings.keys() & {"rank", "model", "method"}:
            raise InputError(f"the audit chooses its own models, and takes no '{key}'")
        if settings.get("start") == "truth" or isinstance(settings.get("start"), Mapping):
            raise InputError("the audit has many models, so 'start' cannot give their values")
        table = {"method": estimator, "time_limit": SECONDS, **settings}
        self.method = Method.of(table, "", Path.cwd())
        self.estimator, self.settings, self.seed = estimator, dict(settings), seed
        named = isinstance(estimator, str) and estimator != "auto"
        self.name = getattr(getattr(estimator, "func", None), "__name__", self.method.name)
        self.name = str(estimator) if named else self.name
        self.claims = claims or claim(self.method.settings)
        self.told = claims
        if self.claims not in CLAIMS:
            raise InputError(f"unknown claim '{self.claims}'. {suggest(str(self.claims), CLAIMS)}")
        self._isolated = isolated or (self.method.python_plugin and "time_limit" in settings)
        if self._isolated:  # once, since copying a function's modules is not safe in threads
            self.method = replace(self.method, settings=portable(self.method.settings))
        self._children: dict[int, IsolatedFitter] = {}
        self._leash = Leash()

    def answer(self, example: Example) -> FitRecord:
        """The problem is read afresh, so that nothing is left over from an earlier fit."""
        file = ModelFile.model_construct(data=example.data, model=example.model)
        with self._leash.held():
            if not self._isolated:
                return fit_file(file, self.method.settings, self.seed)
            child = self._children.setdefault(threading.get_ident(), IsolatedFitter())
            return child.outcome_on(file, self.method, self.seed)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Whatever it has started ends with the block."""
        try:
            yield
        finally:
            self.stop()
            for child in list(self._children.values()):
                child.close()

    def stop(self) -> None:
        self._leash.cut()
