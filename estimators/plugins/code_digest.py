"""A digest of what a Python callable would do, the same from one process to the next."""

import dis
import hashlib
import importlib.metadata
import sysconfig
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

CONSTANTS = (type(None), bool, int, float, complex, str, bytes, range, PurePath, np.generic)


class Carried:
    """An estimator that holds its own code, and knows the digest of it."""

    digest: str


def is_installed(module: str, file: str | Path | None) -> bool:
    """Whether a worker with the same packages can import this module too."""
    top = module.partition(".")[0]
    if file is None or top == "remlbench":
        return module != "__main__"
    path = Path(file)
    return (
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or top in _editable()
    )


@cache
def _editable() -> set[str]:
    """Top-level modules of the packages that are installed from a work tree."""
    return {
        top
        for package in importlib.metadata.distributions()
        if '"editable"' in (package.read_text("direct_url.json") or "")
        for top in (package.read_text("top_level.txt") or "").split()
    }


def identity(thing: Any) -> str:
    """Covers the code, its constants, and the functions that it uses but nobody installed.

    Lists and dicts that it merely refers to are state, such as a cache, and are left out.
    """
    return hashlib.sha256("\0".join(_describe(thing, set(), given=True)).encode()).hexdigest()


def _describe(thing: Any, seen: set[int], given: bool = False) -> Iterator[str]:
    """`given` marks the estimator itself and the values bound to it as arguments."""
    if isinstance(thing, CONSTANTS):
        yield repr(thing)
    elif isinstance(thing, np.ndarray):
        yield repr(thing.tolist())
    elif isinstance(thing, frozenset) or (given and isinstance(thing, set)):
        yield from sorted(identity(member) for member in thing)
    elif isinstance(thing, tuple) or (given and isinstance(thing, list | dict)):
        yield f"{len(thing)} items"
        for member in thing.items() if isinstance(thing, dict) else thing:
            yield from _describe(member, seen, given)
    elif isinstance(thing, CodeType):
        yield thing.co_code.hex()
        yield from _describe((thing.co_names, thing.co_consts), seen)
    elif isinstance(thing, partial):
        yield from _describe((thing.func, thing.args, thing.keywords), seen, given=True)
    elif isinstance(thing, MethodType):
        yield from _describe((thing.__func__, thing.__self__), seen, given)
    elif id(thing) not in seen:
        seen.add(id(thing))
        yield from _describe_object(thing, seen, given)


def _describe_object(thing: Any, seen: set[int], given: bool) -> Iterator[str]:
    if isinstance(thing, ModuleType):
        file = getattr(thing, "__file__", None)
        if is_installed(thing.__name__, file):
            yield thing.__name__
        else:
            public = [item for item in sorted(vars(thing).items()) if item[0][:2] != "__"]
            yield from _describe(tuple(public), seen)
    elif isinstance(thing, FunctionType):
        if given or not is_installed(thing.__module__ or "", thing.__globals__.get("__file__")):
            yield from _describe((thing.__defaults__, thing.__kwdefaults__), seen, given=True)
            yield from _describe((thing.__code__, *_references(thing)), seen)
        else:
            yield f"{thing.__module__}.{thing.__qualname__}"
    elif isinstance(thing, type):
        for base in thing.__mro__:
            methods = [item for item in vars(base).values() if isinstance(item, FunctionType)]
            yield from _describe((base.__qualname__, *methods), seen)
    elif hasattr(thing, "__dict__"):
        # A compiled or cached function keeps its source function, and state that is not its own.
        inner = getattr(thing, "__wrapped__", None)
        own = tuple(sorted(vars(thing).items())) if given and inner is None else ()
        yield from _describe((type(thing) if inner is None else inner, own), seen)


def _references(function: FunctionType) -> Iterator[Any]:
    """The globals and enclosed variables that a function reads and never assigns."""
    operations = list(_operations(function.__code__))
    assigned = {op.argval for op in operations if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for name in sorted({op.argval for op in operations if op.opname == "LOAD_GLOBAL"} - assigned):
        yield function.__globals__.get(name)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield None if name in assigned else cell.cell_contents
        except ValueError:  # a variable that has no value yet
            yield None


def _operations(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _operations(inner)
