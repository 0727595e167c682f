"""Numba's cache on disk, made to notice all the code that a kernel holds, and never to fail."""

import ast
import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """Numba watches a kernel's own file alone, though it compiles in what other files define."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module = function.__module__

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _source_digest(self._module))

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle, or one that names a class that has moved
            self._forget()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception:  # a full disk, most likely; the kernel works all the same
            self._forget()

    def _forget(self) -> None:
        """The index is written first, so after a failure it may name a file of older code."""
        with contextlib.suppress(OSError):
            os.remove(self._cache_file._index_path)


@functools.cache
def _source_digest(module: str) -> str:
    """Of a module, and of all that it imports from its own package, directly or not."""
    package, texts, waiting = module.partition(".")[0], {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in texts and name.partition(".")[0] == package and (file := _file(name)):
            texts[name] = file.read_bytes()
            for node in ast.parse(texts[name]).body:
                if isinstance(node, ast.ImportFrom) and node.module:
                    waiting += [node.module, *(f"{node.module}.{a.name}" for a in node.names)]
    return hashlib.sha256(repr(sorted(texts.items())).encode()).hexdigest()


def _file(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file) if file and file.endswith(".py") else None
