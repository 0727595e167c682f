"""A plug-in's Python files, held as text so that they can be compared, sent and run anywhere.

They are imported under a private package named after their content. Two studies may then each
have a `plug.py`, an edited file is never served from a cache, and `sys.path` is left alone.
"""

import ast
import builtins
import hashlib
import importlib
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any


def module_file(folder: Path, module: str) -> Path | None:
    """Where `module` lies under `folder`, if it does."""
    if module.partition(".")[0] == "remlbench":  # a second copy would have classes of its own
        return None
    base = folder.joinpath(*module.split("."))
    files = (base / "__init__.py", base.parent / f"{base.name}.py")
    return next((file for file in files if file.is_file()), None)


@dataclass(frozen=True)
class Sources:
    """Modules by name, each with its file and its text."""

    modules: dict[str, tuple[Path, bytes]]

    @classmethod
    def gather(cls, folder: Path, module: str, within: str = "") -> "Sources":
        """`module` and all that it imports from `folder`, or from the package `within` it."""
        found: dict[str, tuple[Path, bytes]] = {}
        waiting = [module]
        while waiting:
            name = waiting.pop()
            if not name or name in found or (within and name.partition(".")[0] != within):
                continue
            if file := module_file(folder, name):
                text = file.read_bytes()
                found[name] = (file, text)
                parent = name.rpartition(".")[0]
                waiting += [parent, *_imports(text, name if _is_package(file) else parent)]
        return cls(found)

    @cached_property
    def digest(self) -> str:
        texts = sorted((name, text) for name, (_, text) in self.modules.items())
        return hashlib.sha256(repr(texts).encode()).hexdigest()

    def run(self, module: str) -> ModuleType:
        """Import one of the modules, once for each content and place."""
        place = f"{self.digest}{self.modules[module][0]}"
        package = f"_remlbench_plugin_{hashlib.sha256(place.encode()).hexdigest()[:16]}"
        if package not in sys.modules:
            sys.meta_path.insert(0, _Importer(package, self))
        return importlib.import_module(f"{package}.{module}")


def _is_package(file: Path) -> bool:
    return file.name == "__init__.py"


def _imports(text: bytes, package: str) -> Iterator[str]:
    """Every name that may be a module imported by `text`, inside functions too."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # reported, with its line, when the module is run
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else ""
            base = ".".join(part for part in (above, node.module) if part)
            yield base
            yield from (f"{base}.{alias.name}".lstrip(".") for alias in node.names)


class _Importer:
    """Finder and loader of one private package, whose modules find each other by plain name."""

    def __init__(self, package: str, sources: Sources) -> None:
        self.package = package
        self.modules = {f"{package}.{name}": entry for name, entry in sources.modules.items()}

    def holds(self, name: str) -> bool:
        return any(f"{known}.".startswith(f"{name}.") for known in self.modules)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not self.holds(name):
            return None
        package = name not in self.modules or _is_package(self.modules[name][0])
        return ModuleSpec(name, self, is_package=package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in self.modules:
            file, text = self.modules[module.__name__]
            own_builtins = {**vars(builtins), "__import__": self.import_}
            vars(module).update(__file__=str(file), __builtins__=own_builtins)
            exec(compile(text, str(file), "exec"), vars(module))

    def import_(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] = (),
        level: int = 0,
    ) -> ModuleType:
        top = f"{self.package}.{name.partition('.')[0]}"
        if level or not self.holds(top):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[top]
