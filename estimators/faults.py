"""Telling a fault of the machine from a failure of the estimator that met it.

Other programs and stored fits give us only words, so words are what is judged.
"""

import contextlib
import dis
import errno
import os
import re
import sys
import traceback
from collections.abc import Iterator

import numpy as np
import psutil

TRIES = 3
"""A process that is killed this often in a row at one fit is taken to have brought it on itself."""

_ERRORS = ("ENOSPC", "EDQUOT", "EMFILE", "ENFILE", "EIO", "ESTALE")
_SHORTAGE = re.compile(
    "|".join(
        [
            *(re.escape(os.strerror(getattr(errno, n))) for n in _ERRORS if hasattr(errno, n)),
            rf"\[Errno {errno.EFBIG}\]|File size limit exceeded|ended (with|by) signal 25\b",
            r"disk (is )?full|No usable temporary directory",
            r"can't start new thread|fork: (retry: )?Resource temporarily unavailable",
            r"error while loading shared libraries|\benv: .*: No such file or directory",
        ]
    ),
    re.IGNORECASE,
)
_NO_MEMORY = re.compile(
    r"cannot allocate memory|out of memory|failed to map segment", re.IGNORECASE
)
_REFUSED = re.compile(r"MemoryError|bad_alloc")
# As NumPy, R and gfortran put it.
_REQUEST = re.compile(
    r"(?:Unable to allocate|cannot allocate (?:vector|memory block) of size|Error allocating) "
    r"(\d+\.?\d*) (?:bytes|([KMGTPE])i?[Bb])"
)
_FORESEEN = re.compile(r"would need about ([\d,.]+) GB of memory, and there are ([\d,.]+) GB")
# SIGHUP, SIGINT, SIGKILL and SIGTERM; a shell adds 128 to the signal that ended its command.
_KILLED = re.compile(
    r"ended (with|by) signal (1|2|9|15)\b|exit status (129|130|137|143)\b"
    r"|died with <Signals.SIG(HUP|INT|KILL|TERM)"
)
_NOT_STARTED = re.compile(r"cannot run '.*': (No such file|Permission denied|Resource temp)")


class MachineFault(OSError):
    """The machine could not do what was asked of it, which says nothing about the estimator."""


def fault_in(words: str) -> MachineFault | None:
    """The fault of the machine that the message of a failure tells of, if it does."""
    found = _SHORTAGE.search(words) or _lack_of_memory(words)
    return MachineFault(_line(found)) if found else None


def fault_behind(error: BaseException, earlier: BaseException | None = None) -> MachineFault | None:
    """The fault of the machine that `error` is, or that led to it.

    `earlier` is what our caller was handling when the work began, which led to nothing in it.
    """
    for link in _chain(error, earlier):
        if isinstance(link, MachineFault):
            return link
        words = "".join(traceback.format_exception_only(link)).strip()
        printed = getattr(link, "stderr", None)  # of a program that a plug-in ran
        if isinstance(printed, bytes):
            printed = printed.decode(errors="replace")
        if fault := fault_in(f"{words}\n{printed or ''}"):
            return fault
        if isinstance(link, OSError) and errno.errorcode.get(link.errno or 0) in _ERRORS:
            return MachineFault(words)
        if isinstance(link, MemoryError) and _is_declared(link) and not _REQUEST.search(words):
            return MachineFault(words)
    return None


@contextlib.contextmanager
def recognised() -> Iterator[None]:
    """Let any fault of the machine leave the block as a MachineFault."""
    earlier = sys.exception()
    try:
        yield
    except MachineFault:
        raise
    except Exception as error:
        if fault := fault_behind(error, earlier):
            raise fault from error
        raise


def ending(code: int) -> str:
    """How a program ended, in the words that `was_killed` reads."""
    return f"ended with exit status {code}" if code >= 0 else f"ended with signal {-code}"


def was_killed(words: str) -> bool:
    """Whether a process ended by a signal that, as a rule, comes from outside."""
    return bool(_KILLED.search(words))


def is_about_memory(words: str) -> bool:
    return any(kind.search(words) for kind in (_NO_MEMORY, _REFUSED, _REQUEST, _FORESEEN))


def worth_repeating(words: str) -> bool:
    """Whether a stored failure may have been the doing of the machine that it was made on."""
    if _REFUSED.search(words) and not _REQUEST.search(words):
        return True
    return bool(fault_in(words) or was_killed(words) or _NOT_STARTED.match(words))


def _lack_of_memory(words: str) -> re.Match[str] | None:
    """To ask for more than the whole machine has is the estimator's own failure."""
    if found := _FORESEEN.search(words):
        needed, allowed = (1e9 * float(number.replace(",", "")) for number in found.groups())
        return found if allowed <= needed <= psutil.virtual_memory().total else None
    if found := _REQUEST.search(words):
        needed = float(found[1]) * 1024 ** " KMGTPE".index(found[2] or " ")
        return found if needed <= psutil.virtual_memory().total else None
    if (found := _REFUSED.search(words)) and not _has_room():
        return found
    return _NO_MEMORY.search(words)


def _has_room() -> bool:
    """If half of the machine's memory can be had, a request that was refused was for more."""
    try:
        np.empty(psutil.virtual_memory().total // 2, np.uint8)  # never touched, so never used
    except MemoryError:
        return False
    return True


def _is_declared(error: MemoryError) -> bool:
    """Whether a `raise` statement made it. Then there is no request to judge, only its word."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code.co_code[last.tb_lasti :] if last else b""
    return code[:1] == bytes([dis.opmap["RAISE_VARARGS"]])


def _chain(error: BaseException | None, earlier: BaseException | None) -> Iterator[BaseException]:
    seen = {id(earlier)}
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _line(found: re.Match[str]) -> str:
    before, after = found.string[: found.start()], found.string[found.start() :]
    return (before.rpartition("\n")[2][-200:] + after.partition("\n")[0][:200]).strip()
