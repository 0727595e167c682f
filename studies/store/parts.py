"""What a run stores as it goes: chunks, written whole or not at all, and the final results."""

import contextlib
import json
import os
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.output import atomic, claim_folder
from remlbench.studies.keys import digest, to_json
from remlbench.studies.plan.planner import Plan
from remlbench.studies.store.chunks import Chunk, without_faults
from remlbench.studies.store.dataset import to_netcdf, versions
from remlbench.studies.store.lock import InUse, locked
from remlbench.studies.store.manifest import conflicts, manifest, read_manifest
from remlbench.studies.store.outline import outline

RESULTS = "results.nc"
UNFINISHED = "unfinished"  # in the store, for as long as results.nc lacks fits that are planned
OTHER_FOLDER = "Undo the change, or name another folder for the output."


class Store:
    """What a folder holds of one plan. Making one only reads; `claimed` gives one to write to."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self._plan = folder, plan
        self._parts = folder / "store"
        self._manifest = manifest(plan)
        self._locked = False
        self._doubted: dict[Path, Chunk] = {}

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: str | os.PathLike[str], plan: Plan) -> Iterator["Store"]:
        store = cls(claim_folder(path), plan)
        store._parts.mkdir(exist_ok=True)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(locked(store._parts))
            except InUse:
                message = f"{path} is in use by another run. Wait for it, or stop it."
                raise InputError(message) from None
            store._locked = True
            yield store

    def resume(self) -> list[Chunk]:
        """The fits stored so far, or an InputError if the plan does not continue them.

        Failures that a machine may have caused are left out, so that they are made again.
        """
        path = self._parts / "manifest.json"
        if not path.exists():
            if (self.folder / RESULTS).exists() or any(self._parts.glob("*.npz")):
                raise InputError(
                    f"{self.folder} holds results but no {path.relative_to(self.folder)}, so they "
                    "cannot be continued. Name another folder for the output."
                )
            return []
        with read_manifest(path) as old:
            files = read_chunks(self._parts, self._locked)
            chunks = list(files.values())
            stored = {(chunk.setup, key) for chunk in chunks for key in chunk.fits}
            found = conflicts(old, self._manifest, stored)
        reached, wanted = max((c.stop for c in chunks), default=0), self._plan.study.replicates
        if reached > wanted:
            found.append(f"replicates had reached {reached} and is now {wanted}")
        planned = {(setup, key) for setup, g in self._plan.groups.items() for key in g.estimators}
        if not found and stored - planned:
            found.append("some of its chunks were made by another run")
        if found:
            raise InputError(
                f"{self.folder} holds the results of a different study: {'; '.join(found)}. "
                + OTHER_FOLDER
            )
        kept = []
        for file, chunk in files.items():
            pieces = without_faults(chunk)
            if sum(piece.size for piece in pieces) < chunk.size:
                self._doubted[file] = chunk
            kept += pieces
        return kept

    def begin(self, unfinished: bool) -> int:
        """Drop the fits that `resume` left out, and return their number."""
        for folder in (self.folder, self._parts):
            for leftover in folder.glob(".*.partial"):
                leftover.unlink(missing_ok=True)
        if unfinished:
            (self._parts / UNFINISHED).touch()
        table = self._manifest | {"outline": outline(self._plan) | {"versions": versions()}}
        _write(self._parts / "manifest.json", to_json(table).encode(errors="backslashreplace"))
        dropped = 0
        for file, chunk in self._doubted.items():
            dropped += chunk.size
            # In this order a kill loses nothing: the next run writes the same pieces again.
            for piece in without_faults(chunk):
                self.add(piece.setup, piece)
                dropped -= piece.size
            file.unlink()
        self._doubted = {}
        return dropped

    def chunks(self) -> list[Chunk]:
        return list(read_chunks(self._parts, self._locked).values())

    def variances(self) -> dict[str, dict[str, float]]:
        return read_variances(self._parts, self._plan.groups)

    def add(self, setup: str, result: Chunk | dict[str, float]) -> None:
        if isinstance(result, Chunk):
            name = f"{setup}-{result.start}-{result.stop}-{digest(list(result.fits))[:8]}.npz"
            _write(self._parts / name, result.to_bytes())
        else:
            _write(self._parts / f"{setup}.json", json.dumps(result).encode())

    def finish(self, dataset: xr.Dataset) -> None:
        # Made in memory, because the HDF5 library does not survive a full disk.
        _write(self.folder / RESULTS, to_netcdf(dataset))
        (self._parts / UNFINISHED).unlink(missing_ok=True)

    @contextlib.contextmanager
    def unguarded(self) -> Iterator[bool]:
        """Mark a run with plug-ins in the calling process; False if the last such run died."""
        mark = self._parts / "unguarded"
        survived = not mark.exists()
        mark.touch()
        try:
            yield survived
        finally:
            if survived:
                mark.unlink()


def read_chunks(parts: Path, remove_damaged: bool = False) -> dict[Path, Chunk]:
    """In the order of their replicates."""
    chunks = {}
    for path in parts.glob("*.npz"):
        try:
            chunks[path] = Chunk.read(path)
        except FileNotFoundError:  # a run that is going has just replaced it
            continue
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
            warnings.warn(f"{path} is damaged; its fits are made again.", InputWarning, 1)
            if remove_damaged:
                path.unlink()
    return dict(sorted(chunks.items(), key=lambda item: item[1].start))


def read_variances(parts: Path, setups: Iterable[str]) -> dict[str, dict[str, float]]:
    """The asymptotic variances of each setup that has them."""
    found = {}
    for key in setups:
        with contextlib.suppress(FileNotFoundError, ValueError):
            found[key] = json.loads((parts / f"{key}.json").read_bytes())
    return found


def _write(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
