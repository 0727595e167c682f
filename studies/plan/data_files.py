"""The data files of a study, held by their content."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from remlbench.model.read.relationships.labelled import COMPANIONS, beside, binary_ending
from remlbench.model.read.table import split_sheet
from remlbench.model.read.text import read_bytes


@dataclass(frozen=True)
class File:
    """A data file as it was when the run began. Workers get this, and need no shared disk.

    A binary format has its `ending`, and the content of the files that it keeps beside it.
    """

    content: bytes
    sheet: str | None
    ending: str = ""
    companions: tuple[bytes, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "File":
        book, sheet = split_sheet(path)
        ending = binary_ending(path)
        content = read_bytes(book, packed=not ending)
        others = tuple(read_bytes(beside(path, own)) for own in COMPANIONS.get(ending, ()))
        return cls(content, sheet, ending, others)

    def write(self, folder: str) -> Path:
        """Equal files get equal paths, since the pedigree may be in the records file itself."""
        stem = self.digest[:16]
        path = Path(folder, stem + self.ending + ".xlsx" * bool(self.sheet))
        path.write_bytes(self.content)
        for ending, content in zip(COMPANIONS.get(self.ending, ()), self.companions, strict=True):
            Path(folder, stem + ending).write_bytes(content)
        return Path(f"{path}#{self.sheet}") if self.sheet else path

    @cached_property
    def digest(self) -> str:
        found = hashlib.sha256(self.content)
        for more in ((self.sheet or "").encode(), *self.companions):
            found.update(more)
        return found.hexdigest()


def frame_digest(frame: pd.DataFrame) -> str:
    rows = pd.util.hash_pandas_object(frame).to_numpy()
    return hashlib.sha256(repr(list(frame.columns)).encode() + rows.tobytes()).hexdigest()
