"""The effects that one level of a term has, and which of them each observation takes."""

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.jet import Array
from remlbench.model.observations import Observations
from remlbench.model.spec import Term
from remlbench.model.structures.bases import Regression
from remlbench.model.structures.coefficients import Coefficients
from remlbench.model.structures.structure import Points


def own_traits(spec: Term, traits: list[str]) -> list[int]:
    """The positions of the traits on which a term acts, in the model's order."""
    for name in spec.traits or []:
        if name not in traits:
            raise InputError(f"'{name}' in 'traits' is not a response. {suggest(name, traits)}")
    own = [trait for trait in traits if spec.acts_on(trait)]
    if spec.traits not in (None, own) and spec != spec.form():
        raise InputError(
            f"its values follow the order of the responses, so list 'traits' as {', '.join(own)}"
        )
    return [traits.index(trait) for trait in own]


class EffectLayout:
    """Observation i takes the effects `effects[i]`, each times its `loadings[i]`.

    The loadings are zero for an observation of a trait on which the term does not act.
    """

    def __init__(
        self, spec: Term, observations: Observations, traits: list[int], over: str | None
    ) -> None:
        self.acts: Array = np.isin(observations.trait, traits)
        self.regression: Regression | None = None
        self.coefficients: Coefficients | None = None
        self.levels_of_over: list[str] | None = None
        """If the column of a variance function holds text, the level that each x stands for."""
        trait = np.searchsorted(traits, observations.trait[self.acts])[:, None]
        occasion = observations.occasion[self.acts]
        count, index, loadings = 1, np.zeros(1, dtype=int), np.ones((len(trait), 1))
        if spec.basis == "times":
            count, index = len(observations.times), occasion[:, None]
        elif spec.basis:
            self.regression = Regression(spec, observations.times)
            count, index = self.regression.order, np.arange(self.regression.order)
            loadings = self.regression(observations.times)[occasion]
        elif spec.effects is not None:
            found = Coefficients(spec, observations.records.frame, observations.row[self.acts])
            self.coefficients = found
            count, index, loadings = found.order, found.index, found.values
        effects, blank = trait * count + index, np.zeros(len(traits) * count)
        self.points = Points(np.arange(len(blank)), blank, blank)
        if spec.correlation or spec.variance:
            effects = self._find_points(spec, observations, trait[:, 0], over)[:, None]
        self.effects, self.loadings = self._for_all(effects), self._for_all(loadings)

    def _for_all(self, own: Array) -> Array:
        if len(own) == len(self.acts):
            return own
        whole = np.zeros((len(self.acts), own.shape[1]), own.dtype)
        whole[self.acts] = own
        return whole

    def _find_points(
        self, spec: Term, observations: Observations, trait: Array, over: str | None
    ) -> Array:
        """One effect for each recorded combination of trait, time and covariate."""
        key, time, x = trait, np.zeros(len(trait)), np.zeros(len(trait))
        if spec.correlation:
            occasion = observations.occasion[self.acts]
            key, time = key * len(observations.times) + occasion, observations.times[occasion]
        if spec.variance and over:
            x = self._argument(observations, over, spec.variance.by_level)
            distinct, code = np.unique(x, return_inverse=True)
            key = key * len(distinct) + code
        _, first, effects = np.unique(key, return_index=True, return_inverse=True)
        self.points = Points(trait[first], time[first], x[first])
        return effects

    def _argument(self, observations: Observations, over: str, by_level: bool) -> Array:
        """The x of a variance function. Levels that are text count from 0."""
        column = observations.column(over).iloc[observations.row[self.acts]]
        x = pd.to_numeric(column, errors="coerce").to_numpy(float)
        if np.isfinite(x).all():
            return x
        if column.isna().any():
            raise InputError(f"the column '{over}' needs a value for every record")
        if not by_level:
            raise InputError(
                f"the column '{over}' needs a number for every record. For a variance of each of "
                "its levels, write form = \"step\" and no 'breaks'"
            )
        codes, levels = pd.factorize(column, sort=True)
        self.levels_of_over = [str(level) for level in levels]
        return codes.astype(float)
