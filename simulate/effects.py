"""The true fixed effects."""

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.fixed.expression import Variable
from remlbench.model.fixed.formula import parse
from remlbench.model.records import Records
from remlbench.model.spec import Numbers
from remlbench.model.terms.levels import level_text
from remlbench.simulate.spec import Effect, Truth


def variable_of(key: str) -> Variable:
    """A key of [truth.fixed] is one variable of a formula: a column, or such as log(age)."""
    terms = [term for term in parse(key) if term]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise InputError(f"truth.fixed: '{key}' must be one column, or one function of columns")
    return terms[0][0]


def true_means(truth: Truth, records: Records, traits: int, rng: np.random.Generator) -> np.ndarray:
    """Rows × traits: the expectation of every record."""
    frame = records.frame
    means = np.tile(_each_trait(truth.mean, traits, "truth.mean"), (len(frame), 1))
    for key, effect in truth.fixed.items():
        where = f"truth.fixed.{key}"
        values, *more = values_of(variable_of(key), frame, where)
        if more:
            raise InputError(f"{where} must have one value a record")
        if effect.coefficients is None:
            means += _by_level(effect, values, traits, rng, where)
            continue
        coefficients = np.atleast_2d(effect.coefficients)
        if len(coefficients) not in (1, traits):
            raise InputError(f"{where}: give one list of coefficients, or one for each trait")
        if values.dtype.kind not in "fiu":
            raise InputError(f"{where}: a factor takes 'levels' or 'sd', not a slope")
        means += np.polynomial.polynomial.polyval(values.to_numpy(float), coefficients.T).T
        if not np.isfinite(means).all():
            raise InputError(f"{where} is not a finite number for every record")
    return means + means_of_groups(truth, records, traits) if truth.groups else means


def means_of_groups(truth: Truth, records: Records, traits: int) -> np.ndarray:
    groups, pedigree = records.groups, records.pedigree
    if groups is None or pedigree is None:
        raise InputError("truth.groups needs 'groups' in [design] or in [data]")
    effects = np.zeros((len(groups.names), traits))
    for name, value in truth.groups.items():
        if name not in groups.names:
            hint = suggest(name, groups.names)
            raise InputError(f"truth.groups: there is no group '{name}'. {hint}")
        effects[groups.names.index(name)] = _each_trait(value, traits, f"truth.groups.{name}")
    shares = groups.of_rows(records.frame, pedigree)
    # An unknown parent without a group is counted with the first, as it is in a fit.
    return shares @ effects + np.outer(1 - shares.sum(axis=1), effects[0])


def values_of(variable: Variable, frame: pd.DataFrame, where: str) -> list[pd.Series]:
    """The column, or the columns that a function gives."""
    for name in variable.columns:
        if name not in frame:
            raise InputError(f"{where}: there is no column '{name}'. {suggest(name, frame)}")
        if not isinstance(variable.value, str) and frame[name].dtype.kind not in "fiu":
            raise InputError(f"{where} needs numbers, but '{name}' holds text")
    if isinstance(variable.value, str):
        return [frame[variable.value]]
    values = variable.evaluate(lambda name: frame[name].to_numpy(float))
    return [pd.Series(column) for column in values.astype(float).reshape(len(frame), -1).T]


def _by_level(
    effect: Effect, values: pd.Series, traits: int, rng: np.random.Generator, where: str
) -> np.ndarray:
    codes, levels = pd.factorize(values)
    table = np.zeros((len(levels) + 1, traits))  # the last row is for records with no level
    if effect.sd is not None:
        table[:-1] = rng.normal(size=(len(levels), traits)) * _each_trait(effect.sd, traits, where)
    position = {level_text(level): i for i, level in enumerate(levels)} if effect.levels else {}
    for name, value in (effect.levels or {}).items():
        if name not in position:
            raise InputError(f"{where}: there is no level '{name}'. {suggest(name, position)}")
        table[position[name]] = _each_trait(value, traits, f"{where}.levels.{name}")
    return table[codes]


def _each_trait(value: Numbers, traits: int, where: str) -> np.ndarray:
    if isinstance(value, list) and len(value) != traits:
        raise InputError(f"{where}: give one number, or a list of {traits}, one for each trait")
    return np.broadcast_to(np.asarray(value, float), traits)
