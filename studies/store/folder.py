"""Opening a run's folder: results.nc, or as much as an unfinished run has stored."""

import json
import os
from pathlib import Path

import xarray as xr

from remlbench.model.errors import InputError
from remlbench.studies.store.chunks import without_faults
from remlbench.studies.store.dataset import assemble
from remlbench.studies.store.inferred_outline import inferred_outline, same_layout
from remlbench.studies.store.manifest import check_format, read_manifest
from remlbench.studies.store.outline import stored_plan, stored_scenarios
from remlbench.studies.store.parts import RESULTS, UNFINISHED, read_chunks, read_variances


def open_results(folder: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """Read the stored results of a study into memory. Nothing is written.

    Args:
        folder: The folder of a run, or the path of a results.nc file.
        partial: Also open a run that is unfinished or still going. Fits that it has not made yet
            have the status "" and NaN for numbers, and `attrs["partial"]` is 1.

    Returns:
        The xarray Dataset that `run` returned, or as much of it as there is.

    Raises:
        InputError: If there are no readable results, or the run is not finished and `partial` is
            not given.
    """
    given = Path(folder)
    path = given / RESULTS if given.is_dir() else given
    finished = _read(path) if path.exists() else None
    if partial and (given / "store/manifest.json").is_file():
        return _latest(given, finished)
    if finished is not None:
        return finished
    if (given / "store").is_dir():
        raise InputError(
            f"The run in {given} is not finished. The same command resumes it, and "
            "`remlbench report` or `partial=True` shows what it has so far."
        )
    raise InputError(f"There is no {path}.")


def _read(path: Path) -> xr.Dataset:
    # Given a name, HDF5 would lock the file, which some file systems cannot do.
    with path.open("rb") as file:
        try:
            dataset = xr.load_dataset(file, engine="h5netcdf")
        except (OSError, ValueError, KeyError):
            raise InputError(f"{path} is not a readable file of results.") from None
    if "format_version" not in dataset.attrs:
        raise InputError(f"{path} was not written by remlbench.")
    check_format(int(dataset.attrs["format_version"]), path)
    return dataset.drop_encoding()


def _latest(folder: Path, finished: xr.Dataset | None) -> xr.Dataset:
    """`finished`, unless a later run has set out to add to it."""
    parts = folder / "store"
    unknown: list[str] = []
    with read_manifest(parts / "manifest.json") as manifest:
        outline = manifest.get("outline")
        # A chunk's name holds the setup, its first replicate, its end, and the estimators.
        reached = max((int(p.name.split("-")[2]) for p in parts.glob("*-*-*-*.npz")), default=0)
        if (
            finished is not None
            and not (outline and (parts / UNFINISHED).exists())
            and reached <= finished.sizes["replicate"]
            and same_layout(stored_scenarios(manifest), finished)
        ):
            return finished
        if outline is None:
            if not reached:
                raise InputError(f"The run in {folder} has stored no fit yet.")
            outline, unknown = inferred_outline(manifest, folder, reached, finished)
        plan = stored_plan(manifest, outline)
    # A run that began since the manifest was read may have gone further than that one says.
    chunks = [
        piece
        for chunk in read_chunks(parts).values()
        for piece in without_faults(chunk)
        if piece.stop <= plan.study.replicates
    ]
    variances = read_variances(parts, plan.groups)
    dataset = assemble(plan, chunks, {key: variances.get(key, {}) for key in plan.groups})
    # The packages here need not be those that made the fits.
    versions = outline.get("versions", {"remlbench": manifest["settings"]["remlbench's version"]})
    return dataset.assign_attrs(partial=1, unknown=" ".join(unknown), versions=json.dumps(versions))
