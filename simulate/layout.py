"""The records that a design would give if none were lost: who, when, and in which groups."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, suggest
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.terms.levels import level_text
from remlbench.simulate.counts import check_size, draw_counts, rank_within
from remlbench.simulate.gaps import trait_index
from remlbench.simulate.pedigrees import MatingPlan, RandomMating, real_animals
from remlbench.simulate.spec import SUBJECT, TIME, Column, DesignSpec

PARENTS = ("sire", "dam")


@dataclass(frozen=True)
class Layout:
    """Complete records, and for each row its subject (0, 1, ...) and its cohort.

    `animal` is each row's position in the pedigree, and `parents` names the columns that hold its
    sire or dam. Under selection, the pedigree in `records` only stands in for the `plan`. `born`
    holds the generation of each animal of a simulated pedigree.
    """

    records: Records
    subject: np.ndarray
    cohort: np.ndarray
    animal: np.ndarray | None = None
    parents: dict[str, str] = field(default_factory=dict)
    plan: MatingPlan | None = None
    born: np.ndarray | None = None


def labelled(codes: np.ndarray, names: np.ndarray) -> pd.Categorical:
    """The labels at these codes, -1 for none, with only the used ones as categories."""
    used = np.bincount(codes + 1, minlength=len(names) + 1)[1:] > 0
    renumbered = np.append(np.cumsum(used) - 1, -1)[codes]
    return pd.Categorical.from_codes(
        renumbered, pd.Index(names[used], dtype=object), validate=False
    )


def simulated_layout(
    design: DesignSpec, traits: list[str], rng: np.random.Generator, real: Pedigree | None = None
) -> Layout:
    """On the design's own pedigree, or else on a `real` one."""
    kind, plan = design.pedigree, None
    if kind is None:
        assert real is not None
        animals = real_animals(real, design.record_founders is not False)
    elif isinstance(kind, RandomMating) and kind.selection is not None:
        plan = kind.plan(rng)
        animals = plan.bred_at_random(rng)
    else:
        animals = kind.animals(rng)
    pedigree = real or Pedigree(None, animals.sire, animals.dam)
    animal = np.flatnonzero(animals.recorded)
    names = pedigree.ids[animal]
    if design.clones is not None:
        copies = draw_counts(design.clones, len(animal), rng, "design.clones", "genotype")
        animal = np.repeat(animal, copies)
        names = _padded(animal + 1) + "_" + _padded(rank_within(copies) + 1)
    subject, occasion, time = _schedule(design, len(animal), len(traits), rng)
    animal = animal[subject]
    female = animals.female[animal]
    columns: dict[str, Any] = {
        SUBJECT: labelled(subject, names),
        **{role: labelled(_named(pedigree, role)[animal], pedigree.ids) for role in PARENTS},
        "sex": labelled(1 - female, np.array(["female", "male"])),
        "generation": animals.generation[animal],
    }
    # A trait keeps its name, which for the size of a litter may well be `litter`.
    columns |= {
        k: _factor(k, codes[animal]) for k, codes in animals.groups.items() if k not in traits
    }
    if design.clones is not None:
        columns["clone"] = labelled(animal, pedigree.ids)
    if design.records is not None or design.jitter:
        columns["occasion"] = occasion + 1
    if time is not None:
        columns[TIME] = time
    for name, column in design.columns.items():
        columns[name] = _further_column(name, column, columns, rng)
    for trait in set(traits) & set(columns):
        raise InputError(f"design: '{trait}' cannot name both a trait and a column")
    columns |= dict(zip(traits, _expressed(design, traits, female).T, strict=True))
    records = Records(
        pd.DataFrame(columns, copy=False), SUBJECT, None if time is None else TIME, pedigree
    )
    parents = {role: role for role in PARENTS if role == "sire" or pedigree.listed.all()}
    return Layout(
        records, subject, animals.generation[animal], animal, parents, plan, animals.generation
    )


def _named(pedigree: Pedigree, role: str) -> np.ndarray:
    """The sires or the dams, without any that only stand for a maternal grandsire."""
    parents = getattr(pedigree, role)
    return np.where(pedigree.listed[parents], parents, -1)


def _schedule(
    design: DesignSpec, subjects: int, traits: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The subject, the occasion (from 0) and the time of each row."""
    times = design.scheduled_times()
    count = design.records or (1 if times is None else len(times))
    counts = draw_counts(count, subjects, rng, "design.records", "subject")
    check_size(counts.sum() * traits, "observations")
    subject, occasion = np.repeat(np.arange(subjects), counts), rank_within(counts)
    if times is None:
        return subject, occasion, None
    if counts.max() > len(times):
        raise InputError(
            f"design.records: {counts.max()} records need as many 'times', and there are "
            f"{len(times)}; add times, or give the records a 'max'"
        )
    if design.sampling == "run":
        occasion += rng.integers(len(times) - counts + 1)[subject]
    elif design.sampling == "random":
        occasion = _sorted_subsets(counts, len(times), rng)
    time = times[occasion]
    if design.jitter and design.resolution:
        steps = int(design.jitter / design.resolution + 1e-9)
        time = np.round(time + design.resolution * rng.integers(-steps, steps + 1, len(time)), 12)
    elif design.jitter:
        time = time + rng.uniform(-design.jitter, design.jitter, len(time))
    return subject, occasion, time


def _sorted_subsets(counts: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """For each count a random subset of range(n), by Floyd's method run on all subjects at once."""
    chosen = np.full((len(counts), counts.max()), n)
    for k in range(counts.max()):
        active = np.flatnonzero(counts > k)
        top = n - counts[active] + k
        pick = rng.integers(top + 1)
        chosen[active, k] = np.where((chosen[active, :k] == pick[:, None]).any(1), top, pick)
    chosen.sort()
    return chosen[chosen < n]


def _factor(name: str, codes: np.ndarray) -> pd.Categorical:
    """Levels as text, so that no formula takes them for a covariate."""
    return labelled(codes, name + _padded(np.arange(1, codes.max() + 2)))


def _padded(numbers: np.ndarray) -> np.ndarray:
    """Text that sorts as the numbers do, so that a file of these records reads back in order."""
    return np.char.zfill(numbers.astype(str), len(str(numbers.max()))).astype(object)


def _further_column(
    name: str, column: Column, earlier: dict[str, Any], rng: np.random.Generator
) -> np.ndarray | pd.Categorical:
    def codes(key: str, source: str) -> tuple[np.ndarray, Any]:
        if source not in earlier:
            raise InputError(
                f"design.columns.{name}.{key}: there is no column '{source}' before this one. "
                + suggest(source, earlier)
            )
        return pd.factorize(earlier[source], use_na_sentinel=False)

    rows = len(earlier[SUBJECT])
    unit = np.arange(rows) if column.per == "record" else codes("per", column.per)[0]
    if column.range is not None:
        return rng.uniform(*column.range, unit.max() + 1)[unit]
    if column.levels is None:
        return rng.normal(column.mean or 0.0, column.sd or 1.0, unit.max() + 1)[unit]
    group, groups = codes("within", column.within) if column.within else (np.zeros(rows, int), [0])
    if isinstance(column.levels, int):
        levels = np.full(len(groups), column.levels)
    else:
        keys = [level_text(g) for g in groups]
        if set(keys) != set(column.levels):
            raise InputError(f"design.columns.{name}.levels needs exactly: {', '.join(keys[:30])}")
        levels = np.array([column.levels[key] for key in keys])
    check_size(levels.sum(), f"levels of {name}")
    # Units are dealt to the levels in random order, so that every level is used and sizes are even.
    cells, cell = np.unique(group * np.int64(rows) + unit, return_inverse=True)
    owner = cells // rows
    place = np.empty(len(cells), np.int64)
    place[np.lexsort((rng.random(len(cells)), owner))] = rank_within(np.bincount(owner))
    return _factor(name, (place % levels[owner] + (np.cumsum(levels) - levels)[owner])[cell])


def _expressed(design: DesignSpec, traits: list[str], female: np.ndarray) -> np.ndarray:
    """Rows × traits: 0 where the subject's sex has the trait, NaN elsewhere."""
    values = np.zeros((len(female), len(traits)))
    for sex, limited in design.sex_limited.items():
        for name in limited:
            values[female != (sex == "female"), trait_index(name, traits, "design.sex_limited")] = (
                np.nan
            )
            if np.isnan(values[:, traits.index(name)]).all():
                raise InputError(f"design.sex_limited leaves no animal with the trait '{name}'")
    return values
