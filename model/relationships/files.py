"""A named relationship written as the files and the table that read it back."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from remlbench.model.output import write_csv
from remlbench.model.relationships.clusters import Clusters
from remlbench.model.relationships.inverse import Inverse
from remlbench.model.relationships.markers import Markers
from remlbench.model.relationships.named import Named

MISSING_IN_BED = -127


def write_relationship(folder: Path, name: str, named: Named) -> dict[str, Any]:
    """Write `relationship-NAME`, and return its table in [data.relationships]."""
    own, file = named.own, folder / f"relationship-{name}.csv"
    table = named.spec.model_dump(include={"blend", "base", "drop_absent"}, exclude_defaults=True)
    if named.markers is not None:
        return {"markers": _write_markers(named.markers, file).name, **table}
    if isinstance(own, Inverse | Clusters):
        lower = sparse.tril(own.inverse if isinstance(own, Inverse) else own.values, format="coo")
        columns = {"first": own.ids[lower.row], "second": own.ids[lower.col], "value": lower.data}
        write_csv(pd.DataFrame(columns), file)
        return {"matrix": file.name, "inverse": isinstance(own, Inverse), **table}
    square = pd.DataFrame(own.among(np.arange(len(own))), columns=own.ids)
    square.insert(0, "id", own.ids, allow_duplicates=True)
    write_csv(square, file)
    return {"matrix": file.name, **table}


def _write_markers(markers: Markers, file: Path) -> Path:
    """As PLINK's files, if those can hold the dosages and the ids."""
    from bed_reader import to_bed

    dosages, names = markers.read(markers.columns), markers.names[markers.columns]
    plain = all(text.isascii() and len(text.split()) == 1 for text in (*markers.ids, *names))
    if dosages.dtype.kind != "i" or not plain:
        frame = pd.DataFrame(markers.dosages(), columns=names)
        frame.insert(0, "id", markers.ids, allow_duplicates=True)
        write_csv(frame, file, missing="NA")
        return file
    properties = {"fid": markers.ids, "iid": markers.ids, "sid": names}
    if markers.chromosome is not None and markers.morgans is not None:
        properties["chromosome"] = markers.chromosome[markers.columns].astype(str)
        properties["cm_position"] = 100 * markers.morgans[markers.columns]
    dosages = np.where(dosages < 0, np.int8(MISSING_IN_BED), dosages)
    to_bed(
        file.with_suffix(".bed"),
        dosages,
        {k: list(v) for k, v in properties.items()},
        num_threads=1,
    )
    return file.with_suffix(".bed")
