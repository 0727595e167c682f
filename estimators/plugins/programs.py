"""An external program as an estimator: files in a scratch folder go in, and JSON comes out."""

import errno
import hashlib
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict, NonNegativeInt

from remlbench.estimators.faults import MachineFault, ending, fault_in
from remlbench.estimators.plugins.code_digest import Carried
from remlbench.estimators.plugins.processes import run_to_end
from remlbench.estimators.protocol import Answer, Problem
from remlbench.model.errors import InputError, suggest
from remlbench.model.schema import Spec
from remlbench.model.status import CONVERGED, STATUSES
from remlbench.model.write import write_model_files

SCRATCH_FILES = ("records.csv", "pedigree.csv", "model.toml", "problem.json", "answer.json")
DEFAULT_SECONDS = 3600.0
KEPT_OUTPUT = 2000
LARGEST_CARRIED, LARGEST_ANSWER = 5_000_000, 100_000_000
LEAST_ROOM = 65_536
TEXT_KEYS = ("status", "message", "version")
R_WORDS = {"NA": None, "NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}
"""What R writes for the numbers that JSON lacks. jsonlite quotes them, and `cat` does not."""
_BARE_WORD = re.compile(rb'"(?:[^"\\]|\\.)*"|(-?\bInf\b|\bNA\b)')


class Reply(Spec):
    """What the program writes; null is a number that it does not have."""

    model_config = ConfigDict(strict=True, allow_inf_nan=True)

    estimates: dict[str, float | None] = {}
    se: dict[str, float | None] = {}
    status: str = "converged"
    message: str = ""
    iterations: NonNegativeInt | None = None
    evaluations: NonNegativeInt | None = None
    loglik: float | None = None
    out_of_space: bool = False
    intervals: dict[str, list[float | None] | None] | None = None
    sampling_covariance: dict[str, dict[str, float | None]] | None = None
    trace: list[float | dict[str, float | dict[str, float | None] | None] | None] = []
    seconds: float | None = None
    version: str = ""
    mc_error: dict[str, float | None] = {}


def beside(command: Sequence[str], folder: Path) -> list[str]:
    """The command with the files that it names in `folder` made absolute, as it runs elsewhere."""
    return [
        str(folder / word) if word not in SCRATCH_FILES and os.path.isfile(folder / word) else word
        for word in command
    ]


def program(command: Sequence[str]) -> "Program":
    """The estimator that runs `command`."""
    found = Program(command)
    if shutil.which(found.command[0]) is None:
        cure = "make it executable, or put its interpreter first in the command"
        if not os.path.isfile(found.command[0]):
            cure = (
                "install it, or give its path. No shell is used: each word is one item of the list"
            )
        raise InputError(f"cannot run '{found.command[0]}': {cure}")
    return found


class Program(Carried):
    """Holds the scripts that the command names, for workers that do not share our files."""

    def __init__(self, command: Sequence[str]) -> None:
        if isinstance(command, str) or not command:
            raise InputError("'command' is a list: the program, then each of its arguments")
        self.command = beside(command, Path.cwd())
        self.scripts: dict[int, bytes] = {}
        words = []
        for position, word in enumerate(self.command):
            if os.path.isabs(word) and os.path.isfile(word):
                content = Path(word).read_bytes()
                # A compiled program belongs to its machine, and may need files beside it.
                if len(content) <= LARGEST_CARRIED and (position or b"\0" not in content):
                    self.scripts[position] = content
                word = hashlib.sha256(content).hexdigest()
            words.append(word)
        self.digest = hashlib.sha256(repr(words).encode()).hexdigest()

    def __call__(self, problem: Problem, **options: Any) -> Answer:
        with tempfile.TemporaryDirectory(
            prefix="remlbench-", ignore_cleanup_errors=True
        ) as scratch:
            outer, folder = Path(scratch), Path(scratch, "replicate")
            folder.mkdir()
            _write_problem(folder, problem, options)
            command = self._placed(outer)
            name = Path(command[0]).name
            seconds = problem.seconds_left(DEFAULT_SECONDS)
            try:
                code = run_to_end(command, folder, outer, seconds)
            except OSError as error:
                message = f"cannot run '{name}': {error.strerror}"
                # The program was found when the study was checked, so this machine differs.
                if error.errno not in (errno.ENOEXEC, errno.E2BIG):
                    raise MachineFault(message) from None
                return Answer({}, status="failed", message=message)
            errors = _tail(outer / "stderr")
            if code is None:
                answer = Answer({}, status="timeout", message=f"{name} ran out of time")
            elif code:
                answer = Answer({}, status="failed", message=f"{name} {ending(code)}")
                errors = errors or _tail(outer / "stdout")
            else:
                answer = _read_answer(folder / "answer.json", outer / "stdout", name)
            answer.message = "\n".join(part for part in (answer.message, errors) if part)
            if answer.status == "failed":
                _rule_out_the_machine(outer, name)
            return answer

    def _placed(self, folder: Path) -> list[str]:
        """The command, with a copy in `folder` of each script that is absent or different."""
        command = list(self.command)
        for position, content in self.scripts.items():
            original = Path(command[position])
            if not (original.is_file() and original.read_bytes() == content):
                copy = folder / str(position) / original.name
                copy.parent.mkdir()
                copy.write_bytes(content)
                copy.chmod(0o700)
                command[position] = str(copy)
        return command


def _write_problem(folder: Path, problem: Problem, options: dict[str, Any]) -> None:
    design = problem.design
    values = problem.records[design.traits].to_numpy()
    write_model_files(folder, design.records, values, design.model)
    description = {
        "subject": design.records.subject,
        "time": design.records.time,
        "traits": design.traits,
        "model": design.model.model_dump(mode="json"),
        "labels": design.labels,
        "options": options,
        "seed": int(np.random.default_rng(problem.seed).integers(2**31)),
    }
    (folder / "problem.json").write_text(json.dumps(description, default=str), encoding="utf-8")


def _rule_out_the_machine(logs: Path, name: str) -> None:
    """Raise MachineFault if that is what a program's failure comes from."""
    if fault := fault_in(f"{_tail(logs / 'stderr')}\n{_tail(logs / 'stdout')}"):
        raise MachineFault(f"{name}: {fault}")
    # On a full disk a program cannot even say so, since what it prints goes there too.
    try:
        (logs / "room").write_bytes(os.urandom(LEAST_ROOM))
    except OSError as error:
        raise MachineFault(f"{name} cannot write in {logs.parent}: {error.strerror}") from None


def _tail(file: Path) -> str:
    with file.open("rb") as stream:
        skipped = stream.seek(max(file.stat().st_size - KEPT_OUTPUT, 0))
        return ("..." if skipped else "") + stream.read().decode(errors="replace").strip()


def _read_answer(file: Path, printed: Path, name: str) -> Answer:
    """From answer.json or, if there is none, from what the program printed."""
    source, where = file, f"the answer.json of {name}"
    if not file.is_file():
        source, where = printed, f"{name} wrote no answer.json, and what it printed"
    try:
        if source.stat().st_size > LARGEST_ANSWER:
            raise InputError(f"{where} is over {LARGEST_ANSWER:,} bytes long")
        try:
            table = json.loads(_BARE_WORD.sub(_quoted, source.read_bytes()))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{where} is not JSON ({error}): {_tail(source)[-200:]!r}") from None
        if not isinstance(table, dict):
            raise InputError(
                f'{where} should be an object, as in {{"estimates": {{"residual": 1.5}}}}'
            )
        numeric = {key: _from_r(value) for key, value in table.items() if key not in TEXT_KEYS}
        # jsonlite writes an empty named list as [].
        absent = [key for key, value in numeric.items() if value in (None, [])]
        table = {key: value for key, value in (table | numeric).items() if key not in absent}
        reply = Reply.parse(table, f"the answer of {name}")
        if reply.status not in STATUSES:
            raise InputError(
                f"{name} gave the status '{reply.status}'. {suggest(reply.status, STATUSES)}"
            )
        if not reply.estimates and reply.status in CONVERGED:
            raise InputError(f"the answer of {name} has no 'estimates'")
    except InputError as error:
        return Answer({}, status="failed", message=str(error))
    fields = reply.model_dump()
    for key in ("estimates", "se"):
        fields[key] = {label: x for label, x in fields[key].items() if x is not None}
    return Answer(**fields)


def _quoted(found: re.Match[bytes]) -> bytes:
    return b'"%s"' % found[1] if found[1] else found[0]


def _from_r(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _from_r(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_from_r(item) for item in value]
    return R_WORDS.get(value, value) if isinstance(value, str) else value
