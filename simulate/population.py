"""A scenario's population: its true values, and its replicates."""

from collections.abc import Sequence

import numpy as np

from remlbench.model.data import Data
from remlbench.model.design import MOST_REPORTED_TIMES, Design
from remlbench.model.errors import InputError
from remlbench.model.read.relationships.markers import read_markers
from remlbench.model.spec import Model
from remlbench.model.structures.parameters import State
from remlbench.simulate.bare import BareDraws, is_plain
from remlbench.simulate.experiment import Experiment, Replicate
from remlbench.simulate.layout import Layout, simulated_layout
from remlbench.simulate.models import true_model
from remlbench.simulate.real import RealPedigree, real_layout, union_of
from remlbench.simulate.selection import require_selectable
from remlbench.simulate.spec import DesignSpec, Truth


class Population:
    """Replicates of a simulated design, or of new responses on the layout of real data.

    `seed` fixes all that is held over replicates. `models` are any others that will be fitted,
    whose columns must be read from real data too.
    """

    def __init__(
        self,
        design: DesignSpec | None,
        data: Data | None,
        truth: Truth,
        model: Model,
        seed: np.random.SeedSequence,
        models: Sequence[Model] = (),
    ) -> None:
        self._spec = spec = design or DesignSpec()
        if (spec.pedigree is None) == (data is None):
            raise InputError("a study needs either a 'pedigree' in [design], or a [data] table")
        self.traits = model.traits
        if spec.traits not in (None, self.traits):
            raise InputError(
                f"model.response must be the design's traits, {spec.traits}; "
                "an estimator's own model may fit fewer"
            )
        if spec.selection:
            require_selectable(spec, truth)
        self._truth, self._model = truth, true_model(spec, truth, model)
        self._real: Layout | RealPedigree | None = None
        if data is not None:
            for name in spec.genomic.keys() & data.relationships.keys():
                raise InputError(f"both [data] and [design] have a relationship '{name}'")
            union = union_of(spec, truth, [model, self._model, *models])
            if data.records is not None:
                spec.require_no_layout()
                self._real = real_layout(data, union, self._model)
            else:
                self._real = RealPedigree(data, spec, union)
        self._founders = None
        if spec.genome is not None and spec.genome.founders is not None:
            read = read_markers(spec.genome.founders, data or Data.model_construct())
            self._founders = read.common(0.0)
        if data is not None and not data.inbreeding:
            self._spec = spec.model_copy(update={"inbreeding": False})
        rng = np.random.default_rng(seed)
        self._first = self._experiment(rng)
        self._typical_seed = rng.integers(2**63)
        self.report_times = self._report_times()
        if self.report_times is not None:
            update, true = {"report_at": self.report_times.tolist()}, self._first.design
            self._model = self._model.model_copy(update=update)
            reported = Design(true.records, true.model.model_copy(update=update))
        else:
            reported = self._first.design
        self.true_design = reported
        self.truth = reported.quantities(reported.given())
        plain = data is None and is_plain(spec, truth, reported)
        self.draw_bare = BareDraws(spec, truth, reported) if plain else None

    def draw(self, rng: np.random.Generator) -> Replicate:
        """One replicate. Its `records` are one and the same object while the design is fixed."""
        return (self._experiment(rng) if self._spec.redraw else self._first).draw(rng)

    def asymptotic(self) -> tuple[Design, State]:
        """The truth on the analyst's records, or on one typical set of them if they vary."""
        records = self._first.draw(np.random.default_rng(self._typical_seed)).records
        design = Design(records, self._model)
        return design, design.given()

    def _experiment(self, rng: np.random.Generator) -> Experiment:
        if isinstance(self._real, RealPedigree):
            layout = self._real.layout(self.traits, rng)
        else:
            layout = self._real or simulated_layout(self._spec, self.traits, rng)
        return Experiment(self._spec, layout, self._truth, self._model, rng, self._founders)

    def _report_times(self) -> np.ndarray | None:
        """Times of recording, so that estimators which know no others can be compared there."""
        design, scheduled = self._first.design, self._spec.scheduled_times()
        if design.time is None:
            return None
        if self._model.report_at:
            return design.report_times
        times = scheduled if scheduled is not None and self._spec.jitter else design.times
        if len(times) > MOST_REPORTED_TIMES:
            times = np.unique(times[np.abs(times - design.report_times[:, None]).argmin(1)])
        return design.defined_at(times)
