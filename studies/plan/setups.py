"""What a scenario simulates, and the random streams of its replicates."""

import hashlib
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.read.table import split_sheet
from remlbench.model.read.text import read_bytes
from remlbench.model.spec import Model
from remlbench.simulate.models import default_model
from remlbench.simulate.population import Population
from remlbench.simulate.spec import DesignSpec, Truth
from remlbench.studies.keys import digest, plain
from remlbench.studies.plan.study import Study, Table

SOURCES = ("records", "pedigree")


@dataclass(frozen=True)
class File:
    """A data file as it was when the run began. Workers get this, and need no shared disk."""

    content: bytes
    sheet: str | None

    @classmethod
    def read(cls, path: Path) -> "File":
        book, sheet = split_sheet(path)
        return cls(read_bytes(book), sheet)

    def write(self, folder: str) -> Path:
        """Equal files get equal paths, since the pedigree may be in the records file itself."""
        path = Path(folder, self.digest[:16] + ".xlsx" * bool(self.sheet))
        path.write_bytes(self.content)
        return Path(f"{path}#{self.sheet}") if self.sheet else path

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.content + (self.sheet or "").encode()).hexdigest()


@dataclass(frozen=True)
class Setup:
    """Everything that decides the data of a scenario's replicates."""

    seed: int
    design: DesignSpec | None
    data: Data | None
    truth: Truth
    model: Model
    files: dict[str, File]
    models: tuple[Model, ...] = ()  # of the estimators, whose columns must be read from real data

    @classmethod
    def of(cls, study: Study, folder: Path, read: dict[Path, File]) -> "Setup":
        """From one scenario's tables. `read` holds the files that other scenarios have read."""
        if study.design is None and study.data is None:
            raise InputError("a study needs a [design] to simulate, or [data] for a real layout.")
        if not study.truth:
            raise InputError("a study needs a [truth], with at least [truth.residual].")
        design = None if study.design is None else DesignSpec.parse(study.design, "design")
        data = None if study.data is None else Data.parse(study.data, "data").resolved(folder)
        truth = Truth.parse(study.truth, "truth")
        files = {}
        for key in SOURCES:
            if isinstance(path := getattr(data, key, None), Path):
                if path not in read:
                    read[path] = File.read(path)
                files[key] = read[path]
        model = default_model(design, data, truth, study.model)
        return cls(study.seed, design, data, truth, model, files)

    @cached_property
    def description(self) -> Table:
        """As JSON, with data by their content and not their place."""
        table = {key: plain(getattr(self, key)) for key in ("design", "data", "truth", "model")}
        for key in SOURCES:
            if isinstance(frame := getattr(self.data, key, None), pd.DataFrame):
                table["data"][key] = f"sha256:{_frame_digest(frame)}"
            elif key in self.files:
                table["data"][key] = f"sha256:{self.files[key].digest}"
        return {"seed": self.seed, **table}

    @cached_property
    def key(self) -> str:
        return digest(self.description)

    @cached_property
    def _entropy(self) -> tuple[int, int]:
        # Not the model, so that scenarios that differ only in their analysis share their data.
        content = [self.description["design"], self.description["truth"]]
        return self.seed, int(digest(content, sort=True), 16)

    def stream(self, replicate: int) -> np.random.Generator:
        """The random numbers of one replicate."""
        sequence = np.random.SeedSequence(self._entropy, spawn_key=(1, replicate))
        return np.random.Generator(np.random.PCG64(sequence))

    def estimator_seed(self, replicate: int) -> int:
        """For random starts and plug-ins. It fits the 31 bits that R allows a seed."""
        text = f"{self._entropy}{replicate}".encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:4]) >> 1

    def population(self, in_place: bool) -> Population:
        """Read the files `in_place`, where messages can name them, or from the copies held here."""
        seed = np.random.SeedSequence(self._entropy, spawn_key=(0,))
        if in_place or self.data is None:
            return Population(self.design, self.data, self.truth, self.model, seed, self.models)
        with tempfile.TemporaryDirectory(prefix="remlbench-") as scratch:
            data = self.data.model_copy(update={k: f.write(scratch) for k, f in self.files.items()})
            return Population(self.design, data, self.truth, self.model, seed, self.models)


def _frame_digest(frame: pd.DataFrame) -> str:
    rows = pd.util.hash_pandas_object(frame).to_numpy()
    return hashlib.sha256(repr(list(frame.columns)).encode() + rows.tobytes()).hexdigest()
