"""From a model file, or a problem, and an estimator's settings to a Fit."""

import math
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from remlbench.estimators import progress
from remlbench.estimators.catalogue import ON_OUR_LIKELIHOOD, OWN_ENGINES
from remlbench.estimators.fit import Fit
from remlbench.estimators.methods.auto.rotated.fit import compiled_fit
from remlbench.estimators.plugins.entry_points import is_built_in
from remlbench.estimators.protocol import Problem, Unsupported
from remlbench.estimators.registry import check_settings, interval_request, options_for, resolve
from remlbench.estimators.scoring import attempt
from remlbench.estimators.settings import Settings
from remlbench.model.data import ModelFile
from remlbench.model.design import Design
from remlbench.model.errors import InputError, suggest
from remlbench.model.read.model_files import load_model
from remlbench.model.read.records import read_records
from remlbench.model.terms.doubts import warn_of_doubts


def fit(
    model: str | os.PathLike[str] | Mapping[str, Any] | ModelFile,
    estimator: str | Callable[..., Any] = "auto",
    **settings: Any,
) -> Fit:
    """Fit one model to its records.

    A fit that takes more than five seconds prints its progress to standard error.

    Args:
        model: A model file, a dict of the same shape, or a `ModelFile`.
        estimator: The name of an estimator, `"module:function"`, or a function of your own.
        **settings: The keys of an estimator's table in a study. These are `rank`, `start`,
            `engine`, `max_iterations`, `time_limit` and the method's own options.

    Returns:
        A `Fit`. A fit that fails is returned too, so check its `status`.

    Raises:
        InputError: If the model, the data or a setting is not valid.
    """
    chosen = Settings.parse({"method": estimator, **settings})
    check_settings(chosen)
    file = load_model(model)
    spec = file.model.reduced(chosen.rank) if chosen.rank else file.model
    design = Design(read_records(file.data, spec), spec)
    if isinstance(chosen.start, dict):
        for label in chosen.start.keys() - set(design.labels):
            raise InputError(
                f"the start '{label}' is not in the model. {suggest(label, design.labels)}"
            )
    warn_of_doubts(design.terms.values())
    with progress.shown(_label(chosen)):
        found = estimate(Problem(design, design.response()), chosen, strict=True)
    found.source = Path(model) if isinstance(model, str | os.PathLike) else None
    found.data = file.data
    if found.estimates and found.given_intervals is None and (asked := interval_request(chosen)):
        found.intervals(asked.labels, asked.method, replicates=asked.replicates)
    return found


def estimate(
    problem: Problem, settings: Settings, label: str | None = None, strict: bool = False
) -> Fit:
    """Whatever goes wrong becomes the fit's status, except that `strict` lets InputError out."""
    method = str(settings.method) if not settings.command and is_built_in(settings.method) else ""
    problem.start, problem.max_iterations = settings.start, settings.max_iterations
    problem.engine = settings.engine
    allowed = settings.time_limit or math.inf
    if method == "auto" and (quick := compiled_fit(problem, label or method, allowed)):
        quick.settings = settings
        return quick

    def ready() -> Callable[[], Any]:
        estimator = resolve(settings)
        options = options_for(estimator, settings)
        if problem.model.hold and method not in ("", "auto"):
            raise Unsupported("of the built-in estimators, only auto takes 'hold' in [model]")
        if method in ON_OUR_LIKELIHOOD:
            problem.prepare(OWN_ENGINES.get(method, settings.engine))
        problem.deadline = settings.time_limit and time.monotonic() + settings.time_limit
        return lambda: estimator(problem, **options)

    found = attempt(problem, ready, label or _label(settings), strict)
    found.settings = settings
    if method == "variogram" and interval_request(settings):  # its own yield to those asked for
        found.given_intervals = found.latest_intervals = None
    return found


def _label(settings: Settings) -> str:
    method = " ".join(settings.command) if settings.command else settings.method
    return method if isinstance(method, str) else getattr(method, "__name__", "custom")
