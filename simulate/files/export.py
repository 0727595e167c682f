"""One replicate as files."""

import json
import math
import os
from collections.abc import Mapping
from dataclasses import replace

from remlbench.model.output import claim_folder, write_text
from remlbench.model.spec import Model
from remlbench.model.write import write_model_files
from remlbench.simulate.experiment import Replicate
from remlbench.simulate.files.coded import CODED_FILES, write_coded


def write_replicate(
    folder: str | os.PathLike[str],
    replicate: Replicate,
    model: Model,
    truth: Mapping[str, float],
    coded: bool = False,
) -> None:
    """Write the data, model.toml and truth.json, and the coded files if asked."""
    out = claim_folder(folder)
    # Files of an earlier replicate must not pass for this one's.
    for name in ("pedigree.csv", *CODED_FILES):
        (out / name).unlink(missing_ok=True)
    for path in out.glob("relationship-*"):
        path.unlink()
    frame = replicate.records.frame.copy(deep=False)
    frame[replicate.traits] = replicate.values
    records = replace(replicate.records, frame=frame)
    write_model_files(out, records, replicate.responses(model), model, records.named)
    values = {label: value if math.isfinite(value) else None for label, value in truth.items()}
    write_text(json.dumps(values, indent=2, ensure_ascii=False) + "\n", out / "truth.json")
    if coded:
        write_coded(out, records, model)
