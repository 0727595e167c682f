"""Parents that are probably no animals, but codes for an unknown parent or a genetic group.

Only a parent with no parents of its own is in question. Each sign gives the positions of those
that show it.
"""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.read.checks import warn
from remlbench.model.read.families import SEPARATOR
from remlbench.model.read.grid import flags
from remlbench.model.read.numbers import among
from remlbench.model.read.pedigree.lineage import Lineage

# A family of at least LARGE stands out if it is TIMES the next, or the largest and without a row.
LARGE, TIMES = 12, 3
# Up to this many parents or mates are a planned cross, in which sizes prove nothing.
FEW = 4

_WORDS = (
    r"(?i)^(o\.?p\.?|open([ _-]?poll\w*)?|bulk|mix(ed)?|poly(mix|cross)?|pmx|pollen|wind|wild|x+|"
    r"u|uk|n\.?[dkn]\.?|nil|void|blank|self(ed)?|founder|base|dummy|\?+|-+|"
    r"(unknown|unk|missing|not?)[ _-]?(sire|dam|father|mother|parent|known|recorded)|"
    r"(unknown|unk|upg|group|grp|phantom)[ _-]?\w{0,3}|"
    r"unbekannt|inconnue?|desconocid[oa]|onbekend)$"
)
_NINES = r"^(9{2,18}|8{4,18})$"


class _Parents:
    """Counts for each animal."""

    def __init__(self, lineage: Lineage, has_row: np.ndarray) -> None:
        self.has_row, self.names = has_row, lineage.names
        # That a doubled haploid has one parent twice is no selfing, and no sign of a code.
        self.sire = np.where(lineage.doubled, -1, lineage.sire)
        self.dam = np.where(lineage.doubled, -1, lineage.dam)
        self.founder = (np.maximum(lineage.sire, lineage.dam) < 0) & ~lineage.doubled
        self.selfed = (self.sire == self.dam) & (self.sire >= 0)
        self.as_sire, self.as_dam = self.count(self.sire), self.count(self.dam)
        self.selfings = self.count(self.sire[self.selfed])
        self.offspring = self.as_sire + self.as_dam - self.selfings
        self.crossed = self.offspring > self.selfings

    def count(self, parents: np.ndarray) -> np.ndarray:
        return np.bincount(parents + 1, minlength=len(self.has_row) + 1)[1:]


def warn_of_placeholders(lineage: Lineage, has_row: np.ndarray, within_families: bool) -> None:
    p = _Parents(lineage, has_row)
    if within_families:
        # A code is a different parent in each family, so only its spelling gives it away.
        p.names = pc.replace_substring_regex(p.names, f"^[^{SEPARATOR}]*{SEPARATOR}", "")
    selfed = _selfed_groups(p)
    signs = [_spelt_like_codes(p), selfed, _crossed_groups(p)]
    signs += [_outsized(p, p.sire, p.dam, p.as_sire), _outsized(p, p.dam, p.sire, p.as_dam)]
    found = np.unique(np.concatenate(signs))
    if not len(found):
        return
    found = found[np.argsort(-p.offspring[found], kind="stable")]
    k, codes = found[0], p.names.take(found).unique().to_pylist()
    role = "sire" if p.as_sire[k] >= p.as_dam[k] else "dam"
    role = "maternal grandsire" if role == "dam" and lineage.grandsires else role
    fate = f"the {role} of {p.offspring[k]:,} animals, which are taken as related through it"
    if k in selfed and not lineage.grandsires:
        fate = f"both parents of {p.selfings[k]:,} animals, which are taken as selfed"
    more = f" {len(codes) - 1:,} more are like it." if len(codes) > 2 else ""
    more = f" '{codes[1]}' is like it." if len(codes) == 2 else more
    shown = [int(c) if c.isascii() and c.isdecimal() and c[0] != "0" else c for c in codes[:20]]
    warn(
        f"{lineage.source}: '{codes[0]}' has no {'parents' if has_row[k] else 'row'}, yet is "
        f"{fate}.{more} If such a code means an unknown parent, set "
        f"unknown = {json.dumps(shown, ensure_ascii=False)} in [data]; for genetic groups, list "
        "the codes in 'groups' instead. If it is an animal, give it "
        f"{'its parents, where you know them' if has_row[k] else 'a row'}."
    )


def _spelt_like_codes(p: _Parents) -> np.ndarray:
    """9999, OP and the like, unless the ids round them run 9997, 9998 or A, B, C."""
    asked = np.flatnonzero(p.founder & (p.offspring > 1))
    names = p.names.take(asked)
    found = list(asked[flags(pc.match_substring_regex(names, _WORDS))])
    if found:
        letters = flags(pc.match_substring_regex(p.names, r"^[A-Za-z]$"))
        if len(p.names.filter(pa.array(letters)).unique()) > 1:
            found = [k for k in found if not letters[k]]
        # Two families that are called 'group 1' and 'group 2' in earnest have rows.
        found = [k for k in found if not (p.has_row[k] and p.names[k].as_py()[-1].isdigit())]
    nines = flags(pc.match_substring_regex(names, _NINES))
    for name in names.filter(pa.array(nines)).unique().to_pylist():
        near = [str(int(name) + step) for step in range(-10, 11) if step]
        mine = asked[flags(pc.equal(names, name))]
        # A short one could be anybody's number, unless it is used the most.
        if len(name) < 4 and p.offspring[mine].max() <= np.delete(p.offspring, mine).max(initial=0):
            continue
        if among(p.names, near).sum() < 3:
            found += list(mine)
    return np.array(found, dtype=int)


def _outsized(p: _Parents, parent: np.ndarray, mate: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The parent of by far the largest family, among many that are not like it."""
    none, k = np.zeros(0, int), int(sizes.argmax())
    others = np.delete(sizes, k)
    if sizes[k] < LARGE or not p.founder[k] or np.count_nonzero(others) <= FEW:
        return none
    odd_one_out = not p.has_row[k] and p.has_row[sizes > 0].sum() == np.count_nonzero(others)
    if sizes[k] < (1 if odd_one_out else TIMES) * others.max() + odd_one_out:
        return none
    own = parent == k
    mates = mate[own]
    if (mates >= 0).all() and len(np.unique(mates)) <= FEW:
        return none
    # A tester is crossed to each line, and has all of the last generation and none of the others.
    last = (p.offspring == 0) & (parent >= 0)
    tester = (mates >= 0).all() and last[own].all() and own.sum() > 0.9 * last.sum()
    return none if tester else np.array([k])


def _selfed_groups(p: _Parents) -> np.ndarray:
    """Both parents of animals that are then crossed, where nothing but founders is selfed."""
    selfing = p.selfings > 1
    if not selfing.any() or (p.selfings[~p.founder] > 0).any():
        return np.zeros(0, int)
    lone = ~p.has_row & ((~p.has_row).sum() == 1)
    bred = p.count(p.sire[p.selfed & p.crossed])
    # Plants with rows may be selfed to be crossed later, but then few of a family are chosen.
    grouped = np.where(p.has_row, (bred > FEW) & (3 * bred >= p.selfings), bred > 1)
    return np.flatnonzero(selfing & (lone | grouped))


def _crossed_groups(p: _Parents) -> np.ndarray:
    """A few parents without rows above a base generation that is many times wider."""
    if p.has_row.all():
        return np.zeros(0, int)
    rowless = np.append(~p.has_row, False)
    base = rowless[p.sire] & rowless[p.dam]
    codes = np.flatnonzero(p.count(p.sire[base]) + p.count(p.dam[base]))
    # A herd breeds among itself, whereas lines go to a tester from outside.
    inside = np.append(~p.founder, False)
    within = inside[p.sire] & inside[p.dam] & ~p.selfed
    bred = (base & (p.count(p.sire[within]) + p.count(p.dam[within]) > 0)).sum()
    wide = bred >= max(LARGE, TIMES * len(codes)) and 3 * bred >= base.sum()
    return codes if wide else codes[:0]
