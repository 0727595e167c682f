"""Which of a run's processes announces that kernels are being compiled."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from remlbench.model.runtime.threads import environment_restored

VARIABLE = "REMLBENCH_NOTICE"
_said = False


@contextlib.contextmanager
def shared() -> Iterator[None]:
    """Of this process and those that it starts meanwhile, only one will be the first."""
    with (
        tempfile.TemporaryDirectory(prefix="remlbench-", ignore_cleanup_errors=True) as folder,
        environment_restored([VARIABLE]),
    ):
        os.environ[VARIABLE] = str(Path(folder, "said"))
        if _said:
            is_first()
        yield


def is_first() -> bool:
    global _said
    _said = True
    try:
        if VARIABLE in os.environ:
            Path(os.environ[VARIABLE]).touch(exist_ok=False)
    except FileExistsError:
        return False
    except OSError:  # it is better said twice than not at all
        pass
    return True
