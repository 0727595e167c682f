"""Records with integer codes, in the order and layout that WOMBAT and BLUPF90 read."""

from pathlib import Path

import numpy as np
import pandas as pd

from remlbench.model.fixed.coding import is_factor
from remlbench.model.fixed.formula import formulas, parse
from remlbench.model.output import atomic, write_csv, write_text
from remlbench.model.records import Records
from remlbench.model.spec import Model
from remlbench.simulate.effects import values_of
from remlbench.simulate.layout import level_text

CODED_FILES = ("pedigree.dat", "blupf90.dat", "wombat.dat", "codes.csv", "columns.txt")

Columns = dict[str, np.ndarray]


def write_coded(folder: Path, records: Records, model: Model) -> None:
    """Write the columns that `model` uses. Codes count from 1, and 0 is unknown or missing."""
    values = records.frame[model.traits].to_numpy(float)
    columns, levels = _coded_columns(records, model)
    subject = columns[records.subject]

    row = np.flatnonzero(~np.isnan(values).all(1))
    row = row[np.argsort(subject[row], kind="stable")]
    traits = dict(zip(model.traits, np.nan_to_num(values).T, strict=True))
    tables = {"blupf90.dat": {name: x[row] for name, x in (columns | traits).items()}}

    # WOMBAT has no code for a missing record: it takes one line for each observation.
    row, trait = np.nonzero(~np.isnan(values))
    order = np.lexsort((trait, subject[row]))
    row, trait = row[order], trait[order]
    tables["wombat.dat"] = {
        **({"(trait number)": trait + 1} if len(traits) > 1 else {}),
        **{name: x[row] for name, x in columns.items()},
        "(record)": values[row, trait],
    }

    if (pedigree := records.pedigree) is not None:
        animal = np.arange(len(pedigree))
        parents: Columns = {"animal": animal, "sire": pedigree.sire, "dam": pedigree.dam}
        tables["pedigree.dat"] = {name: position + 1 for name, position in parents.items()}
    lines = []
    for name, table in tables.items():
        _write_fixed_width(folder / name, table)
        lines.append(name)
        for number, (column, x) in enumerate(table.items(), 1):
            kind = f"codes up to {x.max()}" if x.dtype.kind == "i" else "real"
            lines.append(f"{number:4}  {column}: {kind}")
    write_text("\n".join(lines) + "\n", folder / "columns.txt")
    if len(traits) > 1:
        levels["(trait number)"] = np.array(model.traits)
    maps = [
        pd.DataFrame({"column": name, "code": np.arange(len(labels)) + 1, "label": labels})
        for name, labels in levels.items()
    ]
    write_csv(pd.concat(maps), folder / "codes.csv")


def _coded_columns(records: Records, model: Model) -> tuple[Columns, Columns]:
    """The columns, and the labels of their codes. Columns of animals share the pedigree's codes."""
    frame, pedigree = records.frame, records.pedigree
    columns: Columns = {}
    levels: Columns = {} if pedigree is None else {"(pedigree)": pedigree.ids}

    def add_factor(name: str, values: pd.Series) -> None:
        codes, labels = pd.factorize(values, sort=values.dtype.kind in "fiu")
        columns[name], levels[name] = codes + 1, np.array([*map(level_text, labels)], object)

    terms = model.random.values()
    related = {name for term in terms if term.pedigree for name in term.columns(records.subject)}
    for name in (records.subject, *(c for term in terms for c in term.columns(records.subject))):
        if pedigree is not None and name in related:
            columns[name] = pedigree.positions(frame[name].array) + 1
        else:
            add_factor(name, frame[name])
    columns["(mean)"] = np.ones(len(frame), int)
    fixed = (term for formula in formulas(model.fixed, model.traits) for term in parse(formula))
    for variable in dict.fromkeys(variable for term in fixed for variable in term):
        parts = values_of(variable, frame, "model.fixed")
        for k, part in enumerate(parts, 1):
            name = variable.text + (f"[{k}]" if len(parts) > 1 else "")
            if not is_factor(variable, frame):
                columns.setdefault(name, np.nan_to_num(part.to_numpy(float)))
            elif name not in columns:
                add_factor(name, part)
    over = [term.variance.over for term in model.terms.values() if term.variance]
    for name in filter(None, [records.time, *over, model.weights]):
        columns.setdefault(name, frame[name].to_numpy(float))
    return columns, levels


def _write_fixed_width(path: Path, table: Columns) -> None:
    formats = [
        f"%{len(str(x.max()))}d" if x.dtype.kind == "i" else "%24.17g" for x in table.values()
    ]
    with atomic(path) as partial:
        np.savetxt(partial, np.column_stack(list(table.values())), formats)
