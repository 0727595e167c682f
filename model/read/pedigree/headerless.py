"""What the columns of a pedigree hold, judged by their values where no names say so."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.column_names import role_name
from remlbench.model.read.grid import flags
from remlbench.model.read.numbers import MISSING, among
from remlbench.model.read.pedigree.unknown import looks_unknown
from remlbench.model.read.table import Table

_SEXES = (
    r"(?i)^([mfwhbcsu♂♀]|(fe)?males?|m[aâ]le|femelle|macho|hembra|männlich|weiblich|bull|cow|steer|"
    r"heifer|ram|ewe|wether|boar|sow|gilt|stallion|mare|gelding|buck|doe|cock|hen|boy|girl|"
    r"(wo)?man|sire|dam|true|false)$"
)
_DATES = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|19\d\d|20\d\d)|"
    r"\d\d?[-/ ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]?\d\d(\d\d)?)"
    r"([ T].*)?$"
)
_YEARS = r"^(19|20)\d\d((0[1-9]|1[0-2])[0-3]\d)?$"
_SEX_CODES = r"^[12]$"
# A column is passed over if these first rows of it already hold something else.
_GLANCE = 200


def is_plink(table: Table) -> bool:
    """Whether the columns are family, animal, father and mother, as in a .fam file.

    The name of the file is no guide, because a study keeps a copy under another.
    """
    if table.has_header:
        roles = [role_name(name) for name in table.names]
        return len(roles) > 3 and roles[0] == "fid" and roles[1] in ("iid", "id")
    if len(table.names) < 6:
        return False
    family, animal, sex = (_text(table, k, 10 * _GLANCE) for k in (0, 1, 4))
    if not flags(pc.match_substring_regex(_values(sex), r"^([012](\.0*)?|[MF])$")).all():
        return False
    # As animals and their sires, the first two columns must be absurd, and not merely faulty.
    f, a = (x.dictionary_encode().indices.to_numpy().astype(np.int64) for x in (family, animal))
    several_sires = len(np.unique(f * len(f) + a)) > 1.2 * (f.max() + 1)
    own_sire = flags(pc.equal(family, animal)).mean() > 0.5
    strangers = _known(animal).all() and not flags(pc.is_in(animal, family)).any()
    return bool(several_sires or own_sire or (strangers and a.max() + 1 == len(a) > 2))


def check_guessed_parents(
    table: Table, trio: tuple[int, int | None, int | None], spare: Sequence[int]
) -> None:
    """Refuse sexes, birth years or dates in a column that was taken for parents."""
    animal, parents = trio[0], [k for k in trio[1:] if k is not None]
    kinds = {k: _kind(table, k) for k in parents}
    if not any(kinds.values()):
        return
    kinds |= {k: _kind(table, k) for k in spare[:3]}
    likely = [k for k, kind in kinds.items() if not kind and _holds_labels(table, k)]
    for k in parents:
        if not (kind := kinds[k]):
            continue
        certain = kind in (_SEXES, _DATES) or _fits_parents(table, animal, k, likely, kind)
        # Without rows for the parents there is no proof, and sires may be numbered from 2001.
        doubtful = len(likely) > 1 and len(table) > 10 and _known(_text(table, k)).all()
        if not certain and not doubtful:
            continue
        held = {_YEARS: "birth years or dates", _DATES: "dates"}.get(kind, "sexes")
        values = ", ".join(_values(_text(table, k))[:3].to_pylist())
        guess = [n + 1 for n in (animal, *likely[:2])] if len(likely) > 1 else [1, 3, 4]
        message = (
            f"{table.source}: column {k + 1} would be the {'sires' if k == trio[1] else 'dams'}, "
            f"but seems to hold {held} ({values}). Give the positions of the animal, its sire and "
            f"its dam in [data], as in pedigree_columns = {guess}, or add a header."
        )
        if certain:
            raise InputError(message)
        warn(message)


def _text(table: Table, k: int, rows: int | None = None) -> pa.Array:
    return table.cells(k)[:rows].cast(pa.large_string()).fill_null("")


def _known(cells: pa.Array) -> np.ndarray:
    return ~(looks_unknown(cells) | among(cells, MISSING))


def _values(cells: pa.Array) -> pa.Array:
    distinct = cells.unique()
    return distinct.filter(pa.array(_known(distinct)))


def _kind(table: Table, k: int) -> str | None:
    """The pattern that all the known values of a column match, if it is one of ours."""
    kinds, values = [_SEXES, _SEX_CODES, _DATES, _YEARS], None
    for rows in (_GLANCE, None):
        # The first row may be a header in words that we do not know.
        values = _values(_text(table, k, rows)[not table.has_header :])
        kinds = [p for p in kinds if flags(pc.match_substring_regex(values, p)).all()]
        if not kinds:
            return None
    if values is None or not len(values):
        return None
    if kinds[0] == _SEXES:
        # One word throughout is the name of a parent, and so are letters such as B and C.
        words = set(pc.utf8_lower(values).to_pylist())
        if len(words) < 2 or (max(map(len, words)) == 1 and not words & set("m♂")):
            return None
    return kinds[0]


def _holds_labels(table: Table, k: int) -> bool:
    """Whether a column could be parents: not fractions, and with some value more than once."""
    cells = _text(table, k)
    fractions = pc.match_substring_regex(cells[:_GLANCE], r"^-?\d*[.,]\d*[1-9]")
    return not pc.any(fractions).as_py() and len(cells.unique()) < len(cells)


def _fits_parents(table: Table, animal: int, k: int, parents: Sequence[int], kind: str) -> bool:
    """Whether column k, looked up for the animals in `parents`, behaves as a sex or a year must."""
    ids, cells = _text(table, animal), _text(table, k)
    known = _known(cells)
    own = (
        pc.if_else(pc.match_substring_regex(cells, r"^\d+$"), cells, "0")
        .cast(pa.int64())
        .to_numpy()
    )
    sexes, older = [], 0
    for column in parents:
        named = _text(table, column)
        row = pc.index_in(named, ids).fill_null(-1).to_numpy()
        has = (row >= 0) & _known(named)
        if len(np.unique(row[has])) < 2:
            continue
        share = np.bincount(own[row[has]].clip(0, 2)) / has.sum()
        if share.max() > 0.9:
            sexes.append(int(share.argmax()))
        # Founders have a birth year too, where they would have no sire.
        founders = ~_known(named)
        dated = founders.any() and known[founders].mean() > 0.5
        has &= known & known[row]
        older += bool(dated and has.any() and (own[row[has]] <= own[has]).mean() > 0.9)
    if kind == _YEARS:
        return older > 0
    # With one column of parents only, the sign is that not even the founders lack a value.
    alone = len(parents) == 1 and bool(sexes) and bool(known.all()) and len(np.unique(own)) == 2
    return len(set(sexes)) > 1 or alone
