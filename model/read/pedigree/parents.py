"""Each animal's parents from a table in any order, checked for what cannot be true."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, suggest
from remlbench.model.read.checks import warn
from remlbench.model.read.families import qualified, read_families
from remlbench.model.read.grid import flags
from remlbench.model.read.levels import Levels, read_levels
from remlbench.model.read.numbers import among
from remlbench.model.read.pedigree import repeats
from remlbench.model.read.pedigree.columns import PedigreeColumns, read_doubled
from remlbench.model.read.pedigree.lineage import Lineage
from remlbench.model.read.pedigree.placeholders import warn_of_placeholders
from remlbench.model.read.pedigree.unknown import unknown_codes
from remlbench.model.read.table import Table
from remlbench.model.relationships.groups import Groups


def read_lineage(
    table: Table,
    columns: PedigreeColumns,
    unknown: Sequence[str] = (),
    in_records: bool = False,
    groups: Sequence[str] = (),
) -> Lineage:
    """Each animal once, parents without a row included.

    `unknown` and `groups` are the user's own codes for unknown parents. A pedigree
    `in_records` may repeat an animal at will.
    """
    ids, notes = _read_ids(table, columns, unknown, groups)
    (animal, sire, dam), names = ids.codes, ids.names

    def called(code: int) -> str:
        return "unknown" if code < 0 else f"'{names[code]}'"

    for row in np.flatnonzero((animal < 0) & ((sire >= 0) | (dam >= 0)))[:1]:
        raise InputError(
            f"{table.where(row)}: the offspring of {called(sire[row])} and {called(dam[row])} has "
            "no id (0, NA, '.' and '*' mean unknown). Give it one, or delete the row."
            + columns.doubt
        )
    rows = np.flatnonzero(animal >= 0)
    if not len(rows):
        raise InputError(f"{table.source} is empty: it lists no animals.")
    first = np.full(len(names), -1)
    first[animal[rows[::-1]]] = rows[::-1]
    again = rows[first[animal[rows]] != rows]
    earlier = first[animal[again]]
    differ = (sire[again] != sire[earlier]) | (dam[again] != dam[earlier])
    if len(again):
        repeats.check_families(table, columns, ids, again, earlier, differ.any())
    for row in np.flatnonzero((animal >= 0) & ((animal == sire) | (animal == dam)))[:1]:
        raise InputError(
            f"{table.where(row)}: animal {called(animal[row])} is its own parent. Correct the "
            "parent or make it unknown. If parents are numbered apart from their offspring, give "
            f"their ids a prefix.{columns.doubt}"
        )
    for row in again[differ][:1]:
        other, count = first[animal[row]], len(np.unique(animal[again[differ]]))
        raise InputError(
            f"{table.where(row)}: animal {called(animal[row])} has the parents "
            f"{called(sire[row])} and {called(dam[row])}, but {called(sire[other])} and "
            f"{called(dam[other])} in {table.unit} {table.places[other]}. Keep the right row, or "
            "give the two animals different ids."
            + (f" {count:,} animals have conflicting rows." if count > 1 else "")
            + (columns.doubt or repeats.family_hint(table, columns, animal) * (not in_records))
        )
    doubled = read_doubled(table, columns.doubled)
    for row in again[doubled[again] != doubled[earlier]][:1]:
        raise InputError(
            f"{table.where(row)}: this row and {table.unit} {table.places[first[animal[row]]]} "
            f"disagree on whether {called(animal[row])} is a doubled haploid. Correct one."
        )
    if len(again) and not in_records:
        repeats.warn_of_differences(table, columns, ids, again, earlier)
    sire, dam = np.append(sire, -1)[first], np.append(dam, -1)[first]
    doubled = np.append(doubled, False)[first]
    lineage = Lineage(names, sire, dam, doubled, columns.grandsires, table.source)
    if groups:
        _add_groups(lineage, table, columns, groups, first, notes)
    warn_of_placeholders(lineage, first >= 0, within_families=columns.family is not None)
    lineage.notes = [*columns.notes, *notes, *_counts(lineage, first >= 0)]
    return lineage


def _read_ids(
    table: Table, columns: PedigreeColumns, codes_of_user: Sequence[str], groups: Sequence[str]
) -> tuple[Levels, list[str]]:
    """Three rows of codes, for animal, sire and dam, with −1 for every way to say unknown."""
    nobody = Levels(np.full(len(table), -1), pa.array([], pa.large_string()))
    read = [nobody if k is None else read_levels(table, k) for k in columns.trio]
    merged = pa.concat_arrays([labels.names for labels in read]).dictionary_encode()
    ends = np.cumsum([len(labels.names) for labels in read])
    parts = np.split(merged.indices.to_numpy(), ends[:-1])
    codes = np.stack([np.append(p, -1)[x.codes] for p, x in zip(parts, read, strict=True)])
    names, notes = merged.dictionary, []
    if not table.has_header and _opens_with_header(codes, names):
        codes[:, 0] = -1
    if codes_of_user:
        count = np.append(among(names, codes_of_user), False)[codes[1:]].sum()
        notes.append(f"Parents taken as unknown for a code in 'unknown': {count:,}")
    if declared := [*codes_of_user, *groups]:
        coded = np.append(among(names, declared), False)[codes]
        codes[1:][coded[1:]] = -1
    listed = np.bincount(codes[0] + 1, minlength=len(names) + 1)[1:] > 0
    unknown = unknown_codes(codes, names, listed, table.source)
    if declared:
        # A founder's row for the code is no animal, but one with parents of its own is.
        codes[0, coded[0] & np.append(unknown, True)[codes[1:]].all(axis=0)] = -1
    used = np.bincount(codes.ravel() + 1, minlength=len(names) + 1)[1:] > 0
    ids = Levels(codes, names).without(~used | unknown)
    if columns.family is not None:
        ids = _within_families(table, columns.family, ids)
    return ids, notes


def _add_groups(
    lineage: Lineage,
    table: Table,
    columns: PedigreeColumns,
    groups: Sequence[str],
    rows: np.ndarray,
    notes: list[str],
) -> None:
    """`rows` holds the row of each animal in the table, or −1."""
    codes, known = np.full((2, len(rows)), -1), pa.array(groups, pa.large_string())
    labels: set[str] = set()
    for role, k in enumerate(columns.trio[1:]):
        if k is not None:
            parents = read_levels(table, k)
            group = pc.index_in(parents.names, known).fill_null(-1).to_numpy()
            codes[role] = np.append(np.append(group, -1)[parents.codes], -1)[rows]
            labels.update(parents.names[:10_000].to_pylist())
    for g, name in enumerate(groups):
        if not (codes == g).any():
            hint = suggest(name, sorted(labels - set(lineage.names.filter(rows >= 0).to_pylist())))
            raise InputError(f"{table.source}: no parent has the code '{name}' of 'groups'. {hint}")
    lineage.groups = Groups(list(groups), lineage.names.to_numpy(zero_copy_only=False), codes)
    if others := int(((np.stack([lineage.sire, lineage.dam]) < 0) & (codes < 0)).sum()):
        notes.append(f"Unknown parents without a group, counted with '{groups[0]}': {others:,}")


def _within_families(table: Table, k: int, ids: Levels) -> Levels:
    whole = qualified(ids, read_families(table, k, ids.codes.max(axis=0) >= 0), table.source)
    own = [np.unique(x.codes[0][x.codes[0] >= 0]) for x in (ids, whole)]
    if len(own[0]) == len(own[1]):
        elsewhere = np.isin(ids.codes[1:], own[0]) & ~np.isin(whole.codes[1:], own[1])
        for parent, row in np.argwhere(elsewhere)[:1]:
            warn(
                f"{table.where(row)}: the parent '{ids.names[ids.codes[1 + parent, row]]}' has a "
                "row only in another family, and is taken for a different animal. No id is in two "
                "families, so if it is the same animal, remove 'family' from [data]."
            )
    return whole


def _counts(lineage: Lineage, has_row: np.ndarray) -> list[str]:
    sire, dam, size = lineage.sire, lineage.dam, len(has_row) + 1
    both = np.bincount(sire + 1, minlength=size)[1:] > 0
    both &= np.bincount(dam + 1, minlength=size)[1:] > 0
    crossed = lineage.doubled & (sire != dam) & (np.minimum(sire, dam) >= 0)
    counts = {
        "Parents with no row of their own, added as founders": (~has_row).sum(),
        "Parents that are both sire and dam": 0 if lineage.grandsires else both.sum(),
        "Animals with a maternal grandsire in place of a dam": lineage.grandsires
        * (dam >= 0).sum(),
        "Doubled haploids, with F = 1": lineage.doubled.sum(),
        "Doubled haploids with two parents, each taken to come from its own F1": crossed.sum(),
    }
    return [f"{text}: {count:,}" for text, count in counts.items() if count]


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
