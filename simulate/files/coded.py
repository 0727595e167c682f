"""Records with integer codes, in the order and layout that WOMBAT and BLUPF90 read."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.fixed.coding import is_factor
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.output import atomic, write_csv, write_text
from remlbench.model.read.column_names import DAM, role_name
from remlbench.model.records import Records
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.spec import ADDITIVE, Model
from remlbench.model.terms.levels import column_of, level_text
from remlbench.simulate.effects import values_of

CODED_FILES = ("pedigree.dat", "blupf90.dat", "wombat.dat", "codes.csv", "columns.txt")
PEDIGREE = "(pedigree)"

Columns = dict[str, np.ndarray]


@dataclass
class Coded:
    """Columns for the rows that have a record. Codes count from 1, and 0 is no level."""

    columns: Columns = field(default_factory=dict)
    labels: Columns = field(default_factory=dict)
    # The columns that hold the pedigree's codes.
    related: list[str] = field(default_factory=list)

    def labels_of(self, name: str) -> np.ndarray:
        return self.labels[PEDIGREE if name in self.related else name]


def write_coded(folder: Path, records: Records, model: Model) -> None:
    """Write the columns that `model` uses."""
    if records.pedigree is not None and records.pedigree.doubled.any():
        raise InputError(
            "the coded files cannot mark doubled haploids, so WOMBAT and BLUPF90 would take them "
            "for ordinary offspring. Leave out --coded."
        )
    others = {term.related for term in model.random.values()} - {None, ADDITIVE}
    if others or (records.groups is not None and model.groups):
        raise InputError(
            "the coded files hold only the additive relationship of a pedigree, without genetic "
            "groups. Leave out --coded, and use the other files."
        )
    values = records.frame[model.traits].to_numpy(float)
    recorded = ~np.isnan(values).all(1)
    values, coded = values[recorded], _coded_columns(records, model)
    coded.columns = {name: x[recorded] for name, x in coded.columns.items()}
    # Clones of one genotype have one dam.
    owner = "clone" if "clone" in coded.related else records.subject
    parents: Columns = {}
    complete: Columns = {}
    if records.pedigree is not None:
        parents, complete = _invent_animals(coded, records.pedigree, owner)
    sizes = {name: len(x) for name, x in coded.labels.items()}
    sizes |= dict.fromkeys(coded.related, sizes.get(PEDIGREE, 0))
    complete |= _invent_levels(coded, owner)
    subject = coded.columns[records.subject]

    row = np.argsort(subject, kind="stable")
    traits = dict(zip(model.traits, np.nan_to_num(values).T, strict=True))
    tables = {"blupf90.dat": {name: x[row] for name, x in (coded.columns | traits).items()}}

    # WOMBAT has no code for a missing record: it takes one line for each observation.
    row, trait = np.nonzero(~np.isnan(values))
    order = np.lexsort((trait, subject[row]))
    row, trait = row[order], trait[order]
    tables["wombat.dat"] = {
        **({"(trait number)": trait + 1} if len(traits) > 1 else {}),
        **{name: x[row] for name, x in (coded.columns | complete).items()},
        "(record)": values[row, trait],
    }

    if parents:
        tables["pedigree.dat"] = parents
    lines = []
    for name, table in tables.items():
        _write_fixed_width(folder / name, table)
        lines.append(name)
        for number, (column, x) in enumerate(table.items(), 1):
            # BLUPF90 has an equation for each animal of the pedigree, with or without a record.
            size = len(x) if table is parents else max(x.max(), sizes.get(column, 0))
            kind = f"codes up to {size}" if x.dtype.kind == "i" else "real"
            lines.append(f"{number:4}  {column}: {kind}")
    if note := _note_on_wombat(coded, model, records.subject):
        lines.append(note)
    write_text("\n".join(lines) + "\n", folder / "columns.txt")
    if len(traits) > 1:
        coded.labels["(trait number)"] = np.array(model.traits)
    maps = [
        pd.DataFrame({"column": name, "code": np.arange(len(labels)) + 1, "label": labels})
        for name, labels in coded.labels.items()
    ]
    write_csv(pd.concat(maps), folder / "codes.csv")
    if note:
        warnings.warn(note, InputWarning, stacklevel=2)


def _coded_columns(records: Records, model: Model) -> Coded:
    frame, pedigree, coded = records.frame, records.pedigree, Coded()

    def add_factors(values: dict[str, pd.Series]) -> None:
        """The same label has the same code in all of these columns."""
        stacked = pd.concat(list(values.values()))
        codes, labels = pd.factorize(stacked, sort=stacked.dtype.kind in "fiu")
        for name, own in zip(values, codes.reshape(len(values), -1), strict=True):
            coded.columns[name] = own + 1
            coded.labels[name] = np.array([*map(level_text, labels)], object)

    by = [(term.columns(records.subject), term.related) for term in model.random.values()]
    frame = frame.assign(**{name: column_of(frame, name) for names, _ in by for name in names})
    related = {name for names, on_pedigree in by if on_pedigree for name in names}
    # The columns of one term draw on one set of levels.
    together = dict.fromkeys(name for names, _ in by if len(names) > 1 for name in names)
    if pedigree is not None:
        coded.labels[PEDIGREE] = pedigree.ids
        if related & together.keys():
            animals = set(pedigree.ids)
            related |= {n for n in together if {*map(str, frame[n].dropna().unique())} <= animals}
    order = list(dict.fromkeys([records.subject, *(name for names, _ in by for name in names)]))
    for name in order:
        if pedigree is not None and name in related:
            coded.columns[name] = pedigree.positions(frame[name].array) + 1
            coded.related.append(name)
        elif name not in coded.columns:
            shared = [n for n in together if n not in related] if name in together else [name]
            add_factors({n: frame[n] for n in shared})
    columns = coded.columns = {name: coded.columns[name] for name in order}
    columns["(mean)"] = np.ones(len(frame), int)
    texts = [*formulas(model.fixed, model.traits), *(t.effects for t in model.random.values())]
    fixed = (term for formula in texts if formula for term in parse(formula))
    for variable in dict.fromkeys(variable for term in fixed for variable in term):
        parts = values_of(variable, frame, "model.fixed")
        for k, part in enumerate(parts, 1):
            name = variable.text + (f"[{k}]" if len(parts) > 1 else "")
            if not is_factor(variable, frame):
                columns.setdefault(name, np.nan_to_num(part.to_numpy(float)))
            elif name not in columns:
                add_factors({name: part})
    over = [term.variance.over for term in model.terms.values() if term.variance]
    for name in filter(None, [records.time, *over, model.weights]):
        if name not in columns and frame[name].dtype.kind in "fiu":
            columns[name] = frame[name].to_numpy(float)
        elif name not in columns:
            add_factors({name: frame[name]})
    return coded


def _invent_animals(coded: Coded, pedigree: Pedigree, owner: str) -> tuple[Columns, Columns]:
    """The pedigree's file, and WOMBAT's version of the columns that lack some animal.

    For a maternal effect WOMBAT also wants a dam in the pedigree for each animal with a record. A
    founder with one offspring changes no relationship, so BLUPF90 can read the same pedigree.
    Founders come first, as parents must have the lower codes, which moves the codes in `coded`.
    """
    owners, dam = coded.columns[owner], np.append(0, pedigree.dam + 1)
    maternal = [
        name
        for name in coded.related
        if owner in coded.related
        and (role_name(name) in DAM or np.array_equal(coded.columns[name], dam[owners]))
    ]
    orphans = np.unique(owners[dam[owners] == 0]) if maternal else owners[:0]
    invented = {("dam", code): k for k, code in enumerate(orphans.tolist(), 1)}
    stand_ins = {}
    for name in coded.related:
        role = "dam" if name in maternal else name
        lacking = owners[coded.columns[name] == 0].tolist()
        stand_ins[name] = [invented.setdefault((role, c), len(invented) + 1) for c in lacking]
    names = [_unknown(role, coded.labels_of(owner)[code - 1]) for role, code in invented]
    coded.labels[PEDIGREE] = np.array([*names, *pedigree.ids], object)

    def moved(codes: np.ndarray) -> np.ndarray:
        return np.where(codes > 0, codes + len(invented), 0)

    dam = moved(dam)
    dam[orphans] = np.arange(len(orphans)) + 1
    complete = {}
    for name in coded.related:
        coded.columns[name] = moved(coded.columns[name])
        complete[name] = coded.columns[name].copy()
        complete[name][complete[name] == 0] = stand_ins[name]
    parents = {
        "animal": np.arange(len(invented) + len(pedigree)) + 1,
        "sire": np.pad(moved(pedigree.sire + 1), (len(invented), 0)),
        "dam": np.pad(dam[1:], (len(invented), 0)),
    }
    return parents, complete


def _invent_levels(coded: Coded, owner: str) -> Columns:
    """WOMBAT's version of the other factors that lack a level: a new one for each owner."""
    complete: Columns = {}
    last: dict[tuple[str, ...], tuple[str, ...]] = {}
    for name, codes in coded.columns.items():
        if name in coded.labels and not codes.all():
            owners, which = np.unique(coded.columns[owner][codes == 0], return_inverse=True)
            # Columns that share their levels must not share the new ones.
            real = tuple(coded.labels[name])
            before = last.get(real, real)
            last[real] = (*before, *(_unknown(name, o) for o in coded.labels_of(owner)[owners - 1]))
            coded.labels[name] = np.array(last[real], object)
            complete[name] = codes.copy()
            complete[name][codes == 0] = len(before) + 1 + which
    return complete


def _unknown(column: str, owner: str) -> str:
    return f"(unknown {column} of {owner})"


def _note_on_wombat(coded: Coded, model: Model, subject: str) -> str:
    """A fixed factor is missing only for traits that do not use it, so it needs no remark."""
    names = dict.fromkeys(name for term in model.random.values() for name in term.columns(subject))
    counts = {name: int((coded.columns[name] == 0).sum()) for name in names}
    lacking = [f"'{name}' is unknown in {count:,}" for name, count in counts.items() if count]
    if not lacking:
        return ""
    return (
        f"Of {len(coded.columns[subject]):,} rows, {' and '.join(lacking)}. WOMBAT accepts no "
        "unknown level, so wombat.dat gives each such subject a level of its own. These rows then "
        "have a random effect that remlbench and BLUPF90 leave out, and WOMBAT's estimates differ."
    )


def _write_fixed_width(path: Path, table: Columns) -> None:
    formats = [
        f"%{len(str(x.max()))}d" if x.dtype.kind == "i" else "%24.17g" for x in table.values()
    ]
    with atomic(path) as partial:
        np.savetxt(partial, np.column_stack(list(table.values())), formats)
