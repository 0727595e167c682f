"""What a study asks of each fit beyond its estimates: intervals, p-values and predictions."""

import warnings
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from remlbench.estimators import faults
from remlbench.estimators.fit import Fit
from remlbench.estimators.settings import IntervalRequest
from remlbench.model.errors import InputWarning
from remlbench.model.jet import Array
from remlbench.model.labels.patterns import matches
from remlbench.model.status import CONVERGED
from remlbench.studies.fit_record import Extras
from remlbench.studies.resampling.intervals import intervals_of
from remlbench.studies.resampling.ratios import ratio_test
from remlbench.studies.resampling.refits import InProcess

T = TypeVar("T")


class Requests:
    """Whatever goes wrong leaves its values missing, and a remark for the fit's message."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.resampler = fit, InProcess(fit.problem.seed)
        self.extras: Extras = {}
        self.remarks: list[str] = []

    def _tried(self, what: str, work: Callable[[], T]) -> T | None:
        try:
            with (
                faults.recognised(),
                warnings.catch_warnings(action="ignore", category=InputWarning),
            ):
                return work()
        except faults.MachineFault:
            raise
        except Exception as error:
            self.remarks.append(f"No {what}: {error}")
            return None

    def intervals(self, request: IntervalRequest | None, names: Mapping[str, str]) -> None:
        """The estimator's own come first. `names` gives the study's labels for the model's."""
        fit = self.fit
        found = fit.given_intervals
        if found is None and request is not None and fit.estimates:
            labels = None
            if request.labels is not None:
                wanted = {k for pattern in request.labels for k in matches(pattern, list(names))}
                labels = [own for label, own in names.items() if label in wanted]
            how = request.method, 0.95, request.replicates, self.resampler, fit.problem.seed
            found = self._tried("intervals", lambda: intervals_of(fit, labels, *how))
        if found is not None:
            self.remarks += [found.describe()] * bool(found.failed)
            for side, name in enumerate(("lower", "upper")):
                self.extras[name] = {
                    k: found[own][side] for k, own in names.items() if own in found
                }

    def test(self, name: str, held: Mapping[str, float]) -> None:
        if self.fit.status in CONVERGED and self.fit.state is not None:
            found = self._tried(
                f"test {name}", lambda: ratio_test(self.fit, held, None, self.resampler)
            )
            if found is not None:
                self.extras.setdefault("p_value", {})[name] = found.p_value
                if found.failed or np.isnan(found.p_value):
                    self.remarks.append(
                        f"The distribution of the test {name} is {found.distribution}"
                    )

    def predictions(self, true: Array) -> None:
        """`true` holds the breeding value that each observation expresses."""
        fit, design = self.fit, self.fit.problem.design
        if fit.state is None or design.model.genetic is None:
            return
        predicted = self._tried("breeding values", fit.expressed_values)
        for t, trait in enumerate(design.traits if predicted is not None else ()):
            assert predicted is not None
            # Repeated records of one breeding value count once.
            own = np.column_stack([design.subject, true, predicted])[design.trait == t]
            own = own[np.unique(own[:, :2], axis=0, return_index=True)[1], 1:]
            (spread, shared), (_, variance) = np.cov(own.T)
            if spread > 0:
                some = variance > 1e-12 * spread
                measures = {
                    "accuracy": shared / np.sqrt(spread * variance) if some else 0.0,
                    "dispersion": shared / variance if some else np.nan,
                    "prediction_variance": variance * some,
                }
                for name, value in measures.items():
                    self.extras.setdefault(name, {})[trait] = value
