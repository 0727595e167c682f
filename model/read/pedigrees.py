"""A pedigree from a table in any order, checked for what cannot be true."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.column_names import ANIMAL, DAM, SIRE, loosely, role_name
from remlbench.model.read.grid import flags
from remlbench.model.read.layout import Expected
from remlbench.model.read.levels import Levels, natural_order, read_levels
from remlbench.model.read.numbers import ALSO_MISSING, among
from remlbench.model.read.table import Table
from remlbench.model.relationships.pedigree import Pedigree, kernels

_UNKNOWN = (*ALSO_MISSING, "unknown", "unk", "missing")


def expected_of_pedigree(subject: str | None, named: Sequence[str] | None) -> Expected:
    given = {loosely(name) for name in [*(named or []), subject] if name}
    known = {*ANIMAL, *SIRE, *DAM}
    return Expected(lambda name: name in given or role_name(name) in known, header_optional=True)


def find_role(table: Table, roles: Sequence[str], taken: Sequence[int | None] = ()) -> int | None:
    found = [role_name(name) for name in table.names]
    ranked = [
        (roles.index(role), table.loose_names[k] != role, k)
        for k, role in enumerate(found)
        if role in roles and k not in taken
    ]
    return min(ranked)[2] if ranked else None


def pedigree_columns(
    table: Table, subject: str | None, named: Sequence[str] | None
) -> tuple[int, int | None, int | None]:
    """The columns of animal, sire and dam: by name, or else the first three."""
    if named:
        animal, *parents = (table.require(name, "in 'pedigree_columns'") for name in named)
        return animal, parents[0], parents[1]
    sire, dam = find_role(table, SIRE), find_role(table, DAM)
    others = [k for k in range(len(table.names)) if k not in (sire, dam)]
    # R and pandas put row names first, under no name.
    if len(table.names) > 3 and others[0] == 0:
        others = others[table.loose_names[0] in ("", "x", "1", "unnamed: 0", "index") :]
    found = table.find(subject) if subject else None
    if found is None or found in (sire, dam):
        found = find_role(table, ANIMAL, (sire, dam))
    cure = 'Name them in [data], as in pedigree_columns = ["calf", "bull", "cow"].'
    if len(table.names) < 2 or not others:
        raise InputError(
            f"{table.source} is not a pedigree: that needs columns for the animal, its sire and "
            "its dam, with commas, semicolons, tabs or blanks between them."
        )
    animal = others[0] if found is None else found
    others = [k for k in others if k != animal]
    if sire is None and dam is None and others:
        if table.has_header and len(others) > 2:
            warnings.warn(
                f"{table.source}: '{table.names[others[0]]}' and '{table.names[others[1]]}' were "
                f"taken for the parents of '{table.names[animal]}'. {cure}",
                InputWarning,
                stacklevel=2,
            )
        return animal, others[0], others[1] if len(others) > 1 else None
    if (sire is None or dam is None) and others:
        warnings.warn(
            f"{table.source} has no column for the {'sire' if sire is None else 'dam'}, who is "
            f"taken as unknown throughout. Is it '{table.names[others[0]]}'? {cure}",
            InputWarning,
            stacklevel=2,
        )
    return animal, sire, dam


@dataclass
class Lineage:
    """Animals in no particular order; parents are positions, −1 if unknown."""

    names: pa.Array
    sire: np.ndarray
    dam: np.ndarray
    source: str
    notes: list[str]

    def with_founders(self, names: pa.Array) -> "Lineage":
        unknown = np.full(len(names), -1)
        sire, dam = np.append(self.sire, unknown), np.append(self.dam, unknown)
        return Lineage(pa.concat_arrays([self.names, names]), sire, dam, self.source, self.notes)

    def pedigree(self, inbreeding: bool) -> Pedigree:
        """Sorted by generation and then id, so that the order of the file leaves no trace."""
        generation = kernels().generations(self.sire.astype(np.int32), self.dam.astype(np.int32))
        if (generation < 0).any():
            raise InputError(
                f"{self.source}: the pedigree has a loop, each animal here being a parent of the "
                f"next: {self._loop(generation < 0)}. Correct one of these parents or make it "
                "unknown. A loop often comes from an id that was used twice."
            )
        order = natural_order(self.names)
        order = order[np.argsort(generation[order], kind="stable")]
        position = np.full(len(order) + 1, -1)
        position[order] = np.arange(len(order))
        ids = self.names.take(order).to_numpy(zero_copy_only=False)
        pedigree = Pedigree(ids, position[self.sire[order]], position[self.dam[order]], inbreeding)
        pedigree.ids, pedigree.generation = ids, generation[order]
        return pedigree

    def _loop(self, stuck: np.ndarray) -> str:
        """An animal that cannot be placed has such a parent, so going up must come round."""
        path: dict[int, int] = {}
        i = int(stuck.argmax())
        while i not in path:
            path[i] = len(path)
            i = int(self.sire[i] if self.sire[i] >= 0 and stuck[self.sire[i]] else self.dam[i])
        names = self.names.take([*list(path)[path[i] :], i][::-1]).to_pylist()
        if len(names) > 60:
            names = [*names[:30], f"({len(names) - 60:,} more)", *names[-30:]]
        return " -> ".join(names)


def is_zero(names: pa.Array) -> np.ndarray:
    return among(pc.ascii_ltrim(names, "0"), [""])


def looks_unknown(names: pa.Array) -> np.ndarray:
    """The labels that would stand for an unknown parent if no animal had them."""
    negative = flags(pc.match_substring_regex(names, r"^-\d+$"))
    return is_zero(names) | negative | among(pc.ascii_lower(names), _UNKNOWN)


def read_lineage(table: Table, columns: tuple[int, int | None, int | None]) -> Lineage:
    """Each animal once, parents without a row included."""
    nobody = Levels(np.full(len(table), -1), pa.array([], pa.large_string()))
    read = [nobody if k is None else read_levels(table, k) for k in columns]
    merged = pa.concat_arrays([labels.names for labels in read]).dictionary_encode()
    ends = np.cumsum([len(labels.names) for labels in read])
    parts = np.split(merged.indices.to_numpy(), ends[:-1])
    codes = np.stack([np.append(p, -1)[x.codes] for p, x in zip(parts, read, strict=True)])
    names = merged.dictionary
    if not table.has_header and _opens_with_header(codes, names):
        codes[:, 0] = -1
    listed = np.bincount(codes[0] + 1, minlength=len(names) + 1)[1:] > 0
    used = np.bincount(codes.ravel() + 1, minlength=len(names) + 1)[1:] > 0
    cleaned = Levels(codes, names).without(~used | _unknown(codes, names, listed, table.source))
    (animal, sire, dam), names = cleaned.codes, cleaned.names

    def called(code: int) -> str:
        return "unknown" if code < 0 else f"'{names[code]}'"

    for row in np.flatnonzero((animal < 0) & ((sire >= 0) | (dam >= 0)))[:1]:
        raise InputError(
            f"{table.where(row)}: the offspring of {called(sire[row])} and {called(dam[row])} has "
            "no id (0, NA, '.' and '*' mean unknown). Give it one, or delete the row."
        )
    rows = np.flatnonzero(animal >= 0)
    if not len(rows):
        raise InputError(f"{table.source} is empty: it lists no animals.")
    for row in np.flatnonzero((animal >= 0) & ((animal == sire) | (animal == dam)))[:1]:
        raise InputError(
            f"{table.where(row)}: animal {called(animal[row])} is its own parent. Correct the "
            "parent or make it unknown. If parents are numbered apart from their offspring, give "
            "their ids a prefix."
        )
    first = np.full(len(names), -1)
    first[animal[rows[::-1]]] = rows[::-1]
    earlier = first[animal[rows]]
    conflicts = rows[(sire[rows] != sire[earlier]) | (dam[rows] != dam[earlier])]
    for row in conflicts[:1]:
        other, count = first[animal[row]], len(np.unique(animal[conflicts]))
        raise InputError(
            f"{table.where(row)}: animal {called(animal[row])} has the parents "
            f"{called(sire[row])} and {called(dam[row])}, but {called(sire[other])} and "
            f"{called(dam[other])} in {table.unit} {table.places[other]}. Keep the right row, or "
            "give the two animals different ids."
            + (f" {count:,} animals have conflicting rows." if count > 1 else "")
        )
    sire, dam = np.append(sire, -1)[first], np.append(dam, -1)[first]
    unlisted = np.flatnonzero(first < 0)
    if len(unlisted) == 1 and (count := ((sire == unlisted) & (dam == unlisted)).sum()) > 1:
        warnings.warn(
            f"{table.source}: {called(unlisted[0])} has no row, yet is both parents of {count:,} "
            "animals, which are taken as selfed. If it means unknown, write 0 or NA.",
            InputWarning,
            stacklevel=2,
        )
    both = np.bincount(sire + 1, minlength=len(names) + 1)[1:] > 0
    both &= np.bincount(dam + 1, minlength=len(names) + 1)[1:] > 0
    counts = {
        "Parents with no row of their own, added as founders": len(unlisted),
        "Parents that are both sire and dam": both.sum(),
    }
    notes = [f"{text}: {count:,}" for text, count in counts.items() if count]
    return Lineage(names, sire, dam, table.source, notes)


def _opens_with_header(codes: np.ndarray, names: pa.Array) -> bool:
    """A header in words that we do not know: used nowhere else, and unlike the ids below."""
    top = codes[:, 0][codes[:, 0] >= 0]
    if len(top) < 2 or np.isin(codes[:, 1:], top).any():
        return False
    worded = r"^(\D+|[PVX]\d)$"
    below = codes[0, 1:100]
    return bool(
        flags(pc.match_substring_regex(names.take(top), worded)).all()
        and not flags(pc.match_substring_regex(names.take(below[below >= 0]), worded)).any()
    )


def _unknown(codes: np.ndarray, names: pa.Array, listed: np.ndarray, source: str) -> np.ndarray:
    """Which labels stand for an unknown parent, besides those that are missing anywhere."""
    zero = is_zero(names)
    # Ids that count from 0, as Python's do, come with another code for unknown.
    minus = ~listed & flags(pc.starts_with(names, "-"))
    if minus.any():
        minus &= flags(pc.match_substring_regex(names, r"^-\d+$"))
    for code in np.flatnonzero(zero & listed):
        own = codes[1:, codes[0] == code]
        if not np.isin(own, np.flatnonzero(zero)).any():
            zero[code] = False
            warnings.warn(
                f"{source}: '{names[code]}' has a row of its own, so it is taken for an animal "
                "and not for an unknown parent. If that is wrong, delete the row.",
                InputWarning,
                stacklevel=2,
            )
    if minus.sum() > 1:
        warnings.warn(
            f"{source}: {minus.sum():,} negative parents, such as {names[int(minus.argmax())]}, "
            "are taken as unknown; genetic groups are not fitted. If they are animals, give "
            "each a row.",
            InputWarning,
            stacklevel=2,
        )
    return zero | minus | (~listed & among(pc.ascii_lower(names), _UNKNOWN))
