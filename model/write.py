"""Records and a model written as the files that `remlbench fit` reads back exactly."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from remlbench.model.fixed.formula import parse
from remlbench.model.output import write_csv, write_text
from remlbench.model.read.dates import resemble_dates
from remlbench.model.records import Records
from remlbench.model.relationships.files import write_relationship
from remlbench.model.relationships.groups import Groups
from remlbench.model.relationships.pedigree import Pedigree
from remlbench.model.relationships.spec import with_bases
from remlbench.model.spec import Model


def write_model_files(
    folder: str | os.PathLike[str],
    records: Records,
    values: np.ndarray,
    model: Model,
    others: Iterable[str] = (),
) -> Path:
    """Write records.csv, pedigree.csv if there is a pedigree, and model.toml, which is returned.

    The model's named relationships get files too, and so do any `others`. `values` is rows × the
    model's traits, and is written with every digit.
    """
    folder = Path(folder)
    frame = records.frame.copy(deep=False)
    frame[model.traits] = values
    write_csv(frame, folder / "records.csv", missing="NA")
    data: dict[str, Any] = {"records": "records.csv", "subject": records.subject}
    if records.time is not None:
        data["time"] = records.time
        if resemble_dates(frame[records.time].to_numpy(float)):
            data["dates"] = False
    if records.pedigree is not None:
        write_csv(
            _as_listed(records.pedigree, records.groups), folder / "pedigree.csv", missing="NA"
        )
        data["pedigree"] = "pedigree.csv"
        if not records.pedigree.allows_for_inbreeding:
            data["inbreeding"] = False
        if records.groups is not None:
            data["groups"] = records.groups.names
    used = [*(term.related for term in model.random.values() if term.related), *others]
    for name in dict.fromkeys(n for own in used for n in with_bases(own, records.named)):
        if name in records.named:
            written = write_relationship(folder, name, records.named[name])
            data["relationships"] = data.get("relationships", {}) | {name: written}
    table = {"response": model.response, "fixed": model.fixed}
    table |= model.model_dump(exclude_defaults=True)
    if isinstance(model.fixed, str):
        table["fixed"] = _marking_factors(model.fixed, frame)
    else:
        table["fixed"] = {t: _marking_factors(text, frame) for t, text in model.fixed.items()}
    write_text(tomli_w.dumps({"data": data, "model": table}), folder / "model.toml")
    return folder / "model.toml"


def _as_listed(pedigree: Pedigree, groups: Groups | None) -> pd.DataFrame:
    """With maternal grandsires in place of the dams that only stand for them."""
    frame = pedigree.to_frame()
    if not pedigree.listed.all():
        frame["dam"] = np.append(pedigree.ids, np.array([None]))[pedigree.maternal_grandsire]
    if groups is not None:
        for role, codes in zip(("sire", "dam"), groups.of_parents(pedigree), strict=True):
            frame[role] = np.where(codes >= 0, np.array(groups.names, object)[codes], frame[role])
    return frame if pedigree.listed.all() else frame.rename(columns={"dam": "mgs"})[pedigree.listed]


def _marking_factors(formula: str, frame: pd.DataFrame) -> str:
    """A factor whose labels are numbers would be read back as a covariate, unless it is in C()."""
    bare = {v.text for term in parse(formula) for v in term if v.text in frame}
    for name in bare:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            labels = pd.to_numeric(frame[name].cat.categories.astype(str), errors="coerce")
            if not labels.isna().any():
                word = rf"`{re.escape(name)}`|(?<![\w.`]){re.escape(name)}(?![\w.`])"
                formula = re.sub(rf"C\(\s*(?:{word})\s*\)|({word})", _in_c, formula)
    return formula


def _in_c(found: re.Match[str]) -> str:
    return f"C({found[1]})" if found[1] else found[0]
