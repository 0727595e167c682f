"""The kinds of simulated pedigree: each is its keys and one method that lays out the animals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator

from remlbench.model.errors import InputError
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.schema import Spec
from remlbench.simulate.counts import Count, check_size, draw_counts


@dataclass
class Animals:
    """Parents before offspring. `sire` and `dam` are positions, -1 for unknown."""

    sire: np.ndarray
    dam: np.ndarray
    female: np.ndarray
    generation: np.ndarray
    recorded: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # column -> code, -1 for none


class Kind(Spec):
    """What every kind of pedigree takes."""

    females: float = Field(default=0.5, ge=0, le=1)
    record_founders: bool = False

    def animals(self, rng: np.random.Generator) -> Animals:
        raise NotImplementedError

    def _sexes(self, n: int) -> np.ndarray:
        """Females evenly spread, so that their share holds in every family as nearly as it can."""
        return np.diff(np.floor(np.arange(n + 1) * self.females + 0.5)) > 0

    def _two_generations(self, sires: int, dams: int, sire: np.ndarray, dam: np.ndarray) -> Animals:
        founders = np.full(sires + dams, -1)
        generation = np.repeat([0, 1], [len(founders), len(sire)])
        return Animals(
            sire=np.concatenate([founders, sire]),
            dam=np.concatenate([founders, dam]),
            female=np.concatenate([np.arange(sires + dams) >= sires, self._sexes(len(sire))]),
            generation=generation,
            recorded=(generation > 0) | self.record_founders,
        )


class Unrelated(Kind):
    """Founders only."""

    kind: Literal["unrelated"] = "unrelated"
    size: PositiveInt

    def animals(self, rng: np.random.Generator) -> Animals:
        n = self.size
        check_size(n, "animals")
        unknown = np.full(n, -1)
        return Animals(unknown, unknown, self._sexes(n), np.zeros(n, int), np.ones(n, bool))


class HalfSibs(Kind):
    """Unrelated sires, each with progeny out of unknown dams."""

    kind: Literal["half-sib"] = "half-sib"
    sires: PositiveInt
    progeny: Count

    def animals(self, rng: np.random.Generator) -> Animals:
        sizes = draw_counts(self.progeny, self.sires, rng, "design.pedigree.progeny", "sire")
        sire = np.repeat(np.arange(self.sires), sizes)
        return self._two_generations(self.sires, 0, sire, np.full(len(sire), -1))


class FullSibs(Kind):
    """Dams nested within sires, and progeny within dams."""

    kind: Literal["full-sib"] = "full-sib"
    sires: PositiveInt
    dams: Count = 1
    progeny: Count

    def animals(self, rng: np.random.Generator) -> Animals:
        mates = draw_counts(self.dams, self.sires, rng, "design.pedigree.dams", "sire")
        dams = int(mates.sum())
        sizes = draw_counts(self.progeny, dams, rng, "design.pedigree.progeny", "dam")
        dam = np.repeat(np.arange(dams), sizes)
        sire = np.repeat(np.arange(self.sires), mates)[dam]
        animals = self._two_generations(self.sires, dams, sire, self.sires + dam)
        return replace(animals, groups={"litter": np.append(np.full(self.sires + dams, -1), dam)})


class Lines(Kind):
    """Inbred lines, each kept by one selfed plant or one pair of full sibs a generation."""

    kind: Literal["lines"] = "lines"
    lines: PositiveInt
    progeny: Count
    generations: NonNegativeInt = 6
    mating: Literal["self", "sib"] = "self"

    def animals(self, rng: np.random.Generator) -> Animals:
        sizes = draw_counts(self.progeny, self.lines, rng, "design.pedigree.progeny", "line")
        pair = 1 if self.mating == "self" else 2
        width = pair * self.lines
        # The first cross of two founders is not yet a mating of sibs.
        depth = self.generations + pair - 1
        check_size(width * depth, "animals")
        kept = np.arange(width * depth)
        line = np.concatenate([kept % width // pair, np.repeat(np.arange(self.lines), sizes)])
        generation = np.concatenate([kept // width, np.full(sizes.sum(), depth)])
        sire = np.where(generation > 0, (generation - 1) * width + pair * line, -1)
        return Animals(
            sire=sire,
            dam=np.where(generation > 0, sire + pair - 1, -1),
            female=np.concatenate([kept % pair == pair - 1, self._sexes(sizes.sum())]),
            generation=generation,
            recorded=(generation == depth) | ((generation == 0) & self.record_founders),
            groups={"line": line},
        )


class Selection(Spec):
    """Truncation on the candidates' own records of one trait."""

    trait: str | None = None
    keep: Literal["high", "low"] = "high"


class RandomMating(Kind):
    """Generations bred from `sires` and `dams` chosen among the last `overlap` generations."""

    kind: Literal["random-mating"] = "random-mating"
    generations: PositiveInt = 1
    size: Count
    sires: Count
    dams: Count
    overlap: PositiveInt = 1
    mating: Literal["random", "nested"] = "random"
    selection: Selection | None = None

    @model_validator(mode="after")
    def _selectable(self) -> Self:
        if self.selection is not None and self.generations == 1:
            raise ValueError("'selection' needs 2 or more generations: every founder is a parent")
        return self

    def animals(self, rng: np.random.Generator) -> Animals:
        return self.plan(rng).bred_at_random(rng)

    def plan(self, rng: np.random.Generator) -> "MatingPlan":
        size, sires, dams = (
            draw_counts(
                getattr(self, k), self.generations, rng, f"design.pedigree.{k}", "generation"
            )
            for k in ("size", "sires", "dams")
        )
        founders = sires[0] + dams[0]
        generation = np.repeat(np.arange(self.generations + 1), [founders, *size])
        female = [np.arange(founders) >= sires[0], *map(self._sexes, size)]
        matings, litter = [], [np.full(founders, -1)]
        for g, (n, males, females) in enumerate(zip(size, sires, dams, strict=True)):
            candidates = np.concatenate(female[max(g + 1 - self.overlap, 0) : g + 1])
            self._check(g + 1, n, males, females, candidates)
            dam = _each_at_least_once(females, n, rng)
            sire = dam % males if self.mating == "nested" else _each_at_least_once(males, n, rng)
            matings.append((sire, dam))
            pairs = np.unique(sire * females + dam, return_inverse=True)[1]
            litter.append(litter[-1].max() + 1 + pairs)
        animals = Animals(
            sire=np.full(len(generation), -1),
            dam=np.full(len(generation), -1),
            female=np.concatenate(female),
            generation=generation,
            recorded=(generation > 0) | self.record_founders,
            groups={"litter": np.concatenate(litter)},
        )
        return MatingPlan(animals, matings, self.overlap)

    def _check(self, g: int, n: int, sires: int, dams: int, female: np.ndarray) -> None:
        where = f"design.pedigree: generation {g}"
        if max(sires, dams) > n:
            raise InputError(f"{where}: a size of {n} cannot use {sires} sires and {dams} dams")
        if self.mating == "nested" and dams < sires:
            raise InputError(f"{where}: nested mating needs at least as many dams as sires")
        if sires > (~female).sum() or dams > female.sum():
            raise InputError(
                f"{where} needs {sires} sires and {dams} dams, but the candidates are "
                f"{(~female).sum()} males and {female.sum()} females; raise 'size' or 'overlap'"
            )


@dataclass
class MatingPlan:
    """Which of the chosen sires and dams each offspring has, before anyone is chosen."""

    animals: Animals
    matings: list[tuple[np.ndarray, np.ndarray]]
    overlap: int

    def bred_at_random(self, rng: np.random.Generator) -> Animals:
        *_, (animals, _) = self.breed(rng.permutation)
        return animals

    def breed(
        self, best_first: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[Animals, slice]]:
        """Yield each generation, founders first, as it is born to the best of the candidates."""
        animals = replace(self.animals, sire=self.animals.sire.copy(), dam=self.animals.dam.copy())
        start = np.searchsorted(animals.generation, np.arange(len(self.matings) + 2))
        yield animals, slice(0, start[1])
        for g, (sire, dam) in enumerate(self.matings, 1):
            ranked = best_first(np.arange(start[max(g - self.overlap, 0)], start[g]))
            born = slice(start[g], start[g + 1])
            female = animals.female[ranked]
            # Sorting the chosen by number forgets their ranks, or mating would be assortative.
            animals.sire[born] = np.sort(ranked[~female][: sire.max() + 1])[sire]
            animals.dam[born] = np.sort(ranked[female][: dam.max() + 1])[dam]
            yield animals, born


def real_animals(pedigree: Pedigree, record_founders: bool) -> Animals:
    """Dams are female and other parents male. The animals without offspring alternate."""
    female = np.arange(len(pedigree) + 1) % 2 == 1
    female[pedigree.sire], female[pedigree.dam] = False, True
    generation = pedigree.generation.astype(np.int64)
    recorded = ((generation > 0) | record_founders) & pedigree.listed
    if not recorded.any():
        raise InputError("design: the pedigree has only founders, and they are not to be recorded")
    return Animals(pedigree.sire, pedigree.dam, female[:-1], generation, recorded)


def _each_at_least_once(parents: int, n: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.append(np.arange(parents), rng.integers(parents, size=n - parents)))


AnyKind = HalfSibs | FullSibs | RandomMating | Lines | Unrelated
KINDS = [kind.model_fields["kind"].default for kind in AnyKind.__args__]
