"""Joins a `Fit` to its methods that simulate. Estimators cannot import those, and they wait."""

import importlib
from functools import partial
from typing import Any

from remlbench.model.runtime import upstairs


def _call(name: str, *arguments: Any) -> Any:
    return getattr(importlib.import_module("remlbench.studies.from_fit.methods"), name)(*arguments)


def install() -> None:
    for name in ("intervals", "test", "study_of"):
        upstairs.calls[name] = partial(_call, name)
