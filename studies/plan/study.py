"""Study files: their top-level keys, and where they are found."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from remlbench.model.errors import InputError, suggest
from remlbench.model.read.model_files import read_toml
from remlbench.model.schema import Spec
from remlbench.studies.keys import changed, leaves, plain

SHIPPED = Path(__file__).parents[1] / "shipped"

Table = dict[str, Any]


class Study(Spec):
    """A simulation study, with the keys of a study file.

    A table is a dict, or a typed object such as a `Data` or a `Model`. The tables are checked
    scenario by scenario when the study runs, because the grid may supply a key that they lack.

    Args:
        seed: The seed of the random numbers. The default is 0.
        replicates: The number of replicates in each scenario. The default is 100.
        design: The pedigree and records to simulate.
        data: A real pedigree and layout of records, in place of simulated ones.
        truth: The true model, with its values.
        model: The model that is fitted. The default is the truth without its values.
        estimators: A dict from labels to the estimators' tables. The default is `auto` alone.
        defaults: Settings for the estimators that give none.
        grid: A dict from dotted keys to lists of values. Each combination is a scenario.
        scenarios: A list of scenarios, each a dict of the keys that it changes.
        traces: Whether to store the log likelihood at each iteration.
        reference_fit: Whether each model is also fitted by `auto`, to find its maximum.
        tests: A dict from names to null hypotheses, each a dict from labels to values.
        alpha: The level at which those tests reject. The default is 0.05.
        breeding_values: Whether each fit's predictions are compared with the true values.
        expect: A list of the expectations that `check` tests.
        full: The dotted keys that change when the study is run at its full size.
    """

    seed: int = Field(default=0, ge=0, strict=True)
    replicates: int = Field(default=100, ge=1, strict=True)
    design: Table | None = None
    data: Table | None = None
    truth: Table = {}
    model: Table = {}
    estimators: dict[str, Table] = {"auto": {}}
    defaults: Table = {}
    grid: Table = {}
    scenarios: list[Table] = []
    traces: bool = False
    reference_fit: bool = True
    headline: list[str] = []
    tests: dict[str, Table] = {}
    alpha: float = Field(default=0.05, gt=0, lt=1)
    breeding_values: bool = False
    expect: list[Table] = []
    full: Table = {}

    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _source: str = PrivateAttr(default="")
    _at_full_size: bool = PrivateAttr(default=False)

    @model_validator(mode="before")
    @classmethod
    def _as_tables(cls, table: Any) -> Any:
        return plain(table, as_given=True)

    @field_validator("headline", mode="before")
    @classmethod
    def _one_or_several(cls, labels: Any) -> Any:
        return [labels] if isinstance(labels, str) else labels

    @property
    def folder(self) -> Path:
        """What the study's paths are relative to."""
        return self._folder

    @property
    def source(self) -> str:
        """The file or shipped name that the study came from, if any."""
        return self._source

    @property
    def at_full_size(self) -> bool:
        return self._at_full_size

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """An edited copy is no longer what its file says, so no command may name that file."""
        copy = super().model_copy(update=update, deep=deep)
        if set(update or ()) - {"replicates", "expect"}:
            copy._source = ""
        return copy

    def table(self) -> Table:
        """The keys that were given, as in a study file."""
        return {key: value for key, value in self if key in self.model_fields_set}


StudySource = str | os.PathLike[str] | Mapping[str, Any] | Study


def shipped() -> dict[str, str]:
    """The name and the description of each shipped study."""
    return {
        path.stem: path.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(SHIPPED.glob("*.toml"))
    }


def load_study(source: StudySource, *, replicates: int | None = None, full: bool = False) -> Study:
    """Read a study without running it.

    Only the top-level keys are checked here. The tables are checked when the study is run.

    Args:
        source: A study file, the name of a shipped study, a dict of the same shape, or a `Study`.
        replicates: The number of replicates, in place of the study's own.
        full: Whether to apply the study's [full] table.

    Returns:
        A `Study`, which `run`, `check` and `replay` accept.

    Raises:
        InputError: If the study cannot be found or read, or `full` is asked of one without a [full]
            table.
    """
    if isinstance(source, Study):
        study = source
    elif isinstance(source, str | os.PathLike):
        study = _read(os.fspath(source))
    else:
        study = Study.parse(source, "study")
    if full and not study.at_full_size:
        if not study.full:
            raise InputError(f"{study.source or 'The study'} has no [full] table, so no full size.")
        study = _amended(study, _at_full_size(study))
        study._at_full_size = True
    if replicates is not None:
        study = _amended(study, {**study.table(), "replicates": replicates})
    return study


def _read(name: str) -> Study:
    path = Path(name)
    # A folder of results may well be called after the shipped study that made it.
    if not path.is_file() and name in shipped():
        path = SHIPPED / f"{name}.toml"
    elif path.is_dir():
        raise InputError(f"{name} is a folder. Give a study file or the name of a shipped study.")
    elif not path.exists():
        hint = "" if path.suffix else f" {suggest(name, shipped())}"
        raise InputError(f"There is no study file or shipped study called '{name}'.{hint}")
    study = Study.parse(read_toml(path), name)
    study._folder, study._source = path.absolute().parent, name
    return study


def _at_full_size(study: Study) -> Table:
    """The study with its [full] table applied. What follows `grid.` is one key of the grid."""
    changes = dict(leaves(study.full))
    axes = [key for key in changes if key.startswith("grid.")]
    grid = dict(leaves(study.grid)) | {key[len("grid.") :]: changes.pop(key) for key in axes}
    return changed({**study.table(), "grid": grid}, changes)


def _amended(study: Study, table: Table) -> Study:
    amended = Study.parse(table, study.source or "study")
    amended.__pydantic_private__ = dict(study.__pydantic_private__ or {})
    return amended
