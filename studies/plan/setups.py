"""What a scenario simulates, and the random streams of its replicates."""

import contextlib
import functools
import hashlib
import operator
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from remlbench.model.data import Data
from remlbench.model.errors import InputError
from remlbench.model.schema import Place
from remlbench.model.spec import Model
from remlbench.simulate.models import default_model
from remlbench.simulate.population import Population
from remlbench.simulate.spec import DesignSpec, Truth
from remlbench.studies.keys import digest, plain
from remlbench.studies.plan.data_files import File, frame_digest
from remlbench.studies.plan.study import Study, Table


@dataclass(frozen=True)
class Setup:
    """Everything that decides the data of a scenario's replicates."""

    seed: int
    design: DesignSpec | None
    data: Data | None
    truth: Truth
    model: Model
    files: dict[Place, File]
    models: tuple[Model, ...] = ()  # of the estimators, whose columns must be read from real data

    @classmethod
    def of(cls, study: Study, folder: Path, read: dict[Path, File]) -> "Setup":
        """From one scenario's tables. `read` holds the files that other scenarios have read."""
        if study.design is None and study.data is None:
            raise InputError("a study needs a [design] to simulate, or [data] for a real layout.")
        if not study.truth:
            raise InputError("a study needs a [truth], with at least [truth.residual].")
        design = (
            None
            if study.design is None
            else DesignSpec.parse(study.design, "design").resolved(folder)
        )
        data = None if study.data is None else Data.parse(study.data, "data").resolved(folder)
        truth = Truth.parse(study.truth, "truth")
        files = {}
        for place, path in _sources(design, data):
            if isinstance(path, Path):
                if path not in read:
                    read[path] = File.read(path)
                files[place] = read[path]
        model = default_model(design, data, truth, study.model)
        return cls(study.seed, design, data, truth, model, files)

    @cached_property
    def description(self) -> Table:
        """As JSON, with data by their content and not their place."""
        table = {key: plain(getattr(self, key)) for key in ("design", "data", "truth", "model")}
        for place, source in _sources(self.design, self.data):
            is_frame = isinstance(source, pd.DataFrame)
            content = frame_digest(source) if is_frame else self.files[place].digest
            functools.reduce(operator.getitem, place[:-1], table)[place[-1]] = f"sha256:{content}"
        return {"seed": self.seed, **table}

    @cached_property
    def key(self) -> str:
        return digest(self.description)

    @cached_property
    def _entropy(self) -> tuple[int, int]:
        # Not the model, so that scenarios that differ only in their analysis share their data.
        content = [self.description["design"], self.description["truth"]]
        return self.seed, int(digest(content, sort=True), 16)

    @cached_property
    def _words(self) -> np.ndarray:
        """The entropy in words of 32 bits, as NumPy would otherwise split it for each replicate."""
        places = [(n, at) for n in self._entropy for at in range(0, max(n.bit_length(), 1), 32)]
        return np.array([n >> at & 0xFFFFFFFF for n, at in places], np.uint32)

    def stream(self, replicate: int) -> np.random.Generator:
        """The random numbers of one replicate."""
        sequence = np.random.SeedSequence(self._words, spawn_key=(1, replicate))
        return np.random.Generator(np.random.PCG64(sequence))

    def estimator_seed(self, replicate: int) -> int:
        """For random starts and plug-ins. It fits the 31 bits that R allows a seed."""
        text = f"{self._entropy}{replicate}".encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:4]) >> 1

    def population(self, in_place: bool) -> Population:
        """Read the files `in_place`, where messages can name them, or from the copies held here."""
        seed = np.random.SeedSequence(self._entropy, spawn_key=(0,))
        if in_place or not self.files:
            return Population(self.design, self.data, self.truth, self.model, seed, self.models)
        tables: dict[str, Any] = {"design": self.design, "data": self.data}
        with contextlib.ExitStack() as cleanup:
            scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="remlbench-"))
            for (name, *keys), file in self.files.items():
                tables[name] = tables[name].with_source(tuple(keys), file.write(scratch))
            found = Population(
                tables["design"], tables["data"], self.truth, self.model, seed, self.models
            )
            if any(file.ending == ".bed" for file in self.files.values()):  # it is read in blocks
                weakref.finalize(found, cleanup.pop_all().close)
            return found

    def leaves_out_rows(self, model: Model) -> list[str]:
        """The model's relationships that drop the records of the individuals that they lack."""
        tables: dict[str, Any] = {**(self.data.relationships if self.data else {})}
        tables |= self.design.genomic if self.design else {}
        used = {term.related for term in model.random.values()}
        return sorted(name for name, table in tables.items() if name in used and table.drop_absent)


def _sources(design: DesignSpec | None, data: Data | None) -> Iterator[tuple[Place, Any]]:
    for name, table in (("design", design), ("data", data)):
        for place, source in table.sources() if table else ():
            yield (name, *place), source
