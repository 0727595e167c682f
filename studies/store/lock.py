"""One run at a time in a folder, also on a file system that has no locks."""

import contextlib
import errno
import itertools
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import locket
import psutil

NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
BEAT_SECONDS = 1.0
WATCH_SECONDS = 5.0


class InUse(Exception):
    """Another run holds the folder."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            # The system releases this lock with the process, so kill -9 leaves none behind.
            stack.enter_context(locket.lock_file(folder.resolve() / "lock", timeout=0))
        except locket.LockError:
            raise InUse from None
        except OSError as error:
            if error.errno not in NO_LOCKS:
                raise
            stack.enter_context(_claimed(folder))
        yield


@contextlib.contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Each run leaves a file that names it, and only then looks for others: two cannot both win."""
    own = folder / f"{uuid.uuid4().hex}.claim"
    holder = {"place": _place(), "pid": os.getpid(), "began": psutil.Process().create_time()}
    leaving = threading.Event()
    heart = threading.Thread(target=_beat, args=(own, holder, leaving), daemon=True)
    try:
        own.write_text(json.dumps(holder))
        heart.start()
        for other in set(folder.glob("*.claim")) - {own}:
            if _is_alive(other):
                raise InUse
            other.unlink(missing_ok=True)
        yield
    finally:
        leaving.set()
        if heart.is_alive():
            heart.join()
        own.unlink(missing_ok=True)


def _beat(claim: Path, holder: dict[str, Any], leaving: threading.Event) -> None:
    """Keep changing the file, which is all that a run on another machine can see of us."""
    for beat in itertools.count():
        if leaving.wait(BEAT_SECONDS):
            return
        with contextlib.suppress(OSError):
            claim.write_text(json.dumps(holder | {"beat": beat}))


def _is_alive(claim: Path) -> bool:
    first = _content(claim)
    with contextlib.suppress(ValueError, KeyError, TypeError, psutil.AccessDenied):
        holder = json.loads(first or b"")
        if holder["place"] == _place():
            try:
                process = psutil.Process(holder["pid"])
                if process.status() == psutil.STATUS_ZOMBIE:
                    return False
                # If not, the number is now another process's, or the clock has been set.
                if process.create_time() == holder["began"]:
                    return True
            except psutil.NoSuchProcess:
                return False
    deadline = time.monotonic() + WATCH_SECONDS
    while (now := _content(claim)) is not None and time.monotonic() < deadline:
        if now != first:
            return True
        time.sleep(BEAT_SECONDS / 10)
    return False


def _content(claim: Path) -> bytes | None:
    try:
        return claim.read_bytes()
    except FileNotFoundError:
        return None


def _place() -> str:
    """Where process numbers mean the same: containers may share a host name and not those."""
    try:
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()
