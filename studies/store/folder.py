"""The folder of a run: finished chunks, written whole or not at all, and the final results."""

import contextlib
import errno
import json
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import locket
import xarray as xr

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.output import atomic, claim_folder
from remlbench.studies.keys import digest
from remlbench.studies.plan.planner import Plan
from remlbench.studies.store.chunks import Chunk
from remlbench.studies.store.dataset import to_netcdf
from remlbench.studies.store.manifest import FORMAT_VERSION, conflicts, manifest

RESULTS = "results.nc"
OTHER_FOLDER = "Undo the change, or name another folder for the output."


class Store:
    """What a folder holds of one plan. Making one only reads; `claimed` gives one to write to."""

    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self._plan = folder, plan
        self._parts = folder / "store"
        self._manifest = manifest(plan)
        self._locked = False

    @classmethod
    @contextlib.contextmanager
    def claimed(cls, path: str | os.PathLike[str], plan: Plan) -> Iterator["Store"]:
        store = cls(claim_folder(path), plan)
        store._parts.mkdir(exist_ok=True)
        # The system releases the lock with the process, so kill -9 leaves none behind.
        lock = locket.lock_file(store._parts.resolve() / "lock", timeout=0)
        try:
            lock.acquire()
        except locket.LockError:
            raise InputError(f"{path} is in use by another run. Wait for it, or stop it.") from None
        store._locked = True
        try:
            yield store
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            advice = "Finished fits are stored: make room, and the same command resumes."
            raise OSError(error.errno, f"{error.strerror}. {advice}", os.fspath(path)) from None
        finally:
            lock.release()

    def resume(self) -> list[Chunk]:
        """The chunks stored so far, or an InputError if the plan does not continue them."""
        path = self._parts / "manifest.json"
        if not path.exists():
            if (self.folder / RESULTS).exists() or any(self._parts.glob("*.npz")):
                raise InputError(
                    f"{self.folder} holds results but no {path.relative_to(self.folder)}, so they "
                    "cannot be continued. Name another folder for the output."
                )
            return []
        try:
            old = json.loads(path.read_bytes())
            _check_format(old["format_version"], self.folder)
            chunks = self.chunks()
            stored = {(chunk.setup, key) for chunk in chunks for key in chunk.fits}
            found = conflicts(old, self._manifest, stored)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Name another folder for the output.") from None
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
        return chunks

    def begin(self) -> None:
        for folder in (self.folder, self._parts):
            for leftover in folder.glob(".*.partial"):
                leftover.unlink()
        _write(self._parts / "manifest.json", json.dumps(self._manifest).encode())

    def chunks(self) -> list[Chunk]:
        chunks = []
        for path in self._parts.glob("*.npz"):
            try:
                chunks.append(Chunk.read(path))
            except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
                warnings.warn(f"{path} is damaged; its fits are made again.", InputWarning, 1)
                if self._locked:
                    path.unlink()
        return sorted(chunks, key=lambda chunk: chunk.start)

    def variances(self) -> dict[str, dict[str, float]]:
        """The asymptotic variances of each setup that has them."""
        found = {}
        for key in self._plan.groups:
            with contextlib.suppress(FileNotFoundError, ValueError):
                found[key] = json.loads((self._parts / f"{key}.json").read_bytes())
        return found

    def add(self, setup: str, result: Chunk | dict[str, float]) -> None:
        if isinstance(result, Chunk):
            name = f"{setup}-{result.start}-{result.stop}-{digest(list(result.fits))[:8]}.npz"
            _write(self._parts / name, result.to_bytes())
        else:
            _write(self._parts / f"{setup}.json", json.dumps(result).encode())

    def finish(self, dataset: xr.Dataset) -> None:
        # Made in memory, because the HDF5 library does not survive a full disk.
        _write(self.folder / RESULTS, to_netcdf(dataset))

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


def open_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Read the stored results of a study into memory.

    Args:
        folder: The folder of a finished run, or the path of a results.nc file.

    Returns:
        The xarray Dataset that `run` returned.

    Raises:
        InputError: If there are no readable results, or the run is not finished.
    """
    given = Path(folder)
    path = given / RESULTS if given.is_dir() else given
    if not path.exists():
        if (given / "store").is_dir():
            raise InputError(f"The run in {given} is not finished. The same command resumes it.")
        raise InputError(f"There is no {path}.")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is not a readable file of results.") from None
    if "format_version" not in dataset.attrs:
        raise InputError(f"{path} was not written by remlbench.")
    _check_format(int(dataset.attrs["format_version"]), path)
    return dataset.drop_encoding()


def _check_format(found: int, place: Path) -> None:
    if found > FORMAT_VERSION:
        raise InputError(
            f"{place} has format {found}, and this remlbench reads up to {FORMAT_VERSION}. "
            "Upgrade remlbench."
        )


def _write(path: Path, content: bytes | memoryview) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
