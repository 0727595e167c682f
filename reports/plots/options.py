"""The two options that every plot takes: the caller's own `labels`, and a `size`."""

import contextlib
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.text import Text

from remlbench.model.errors import InputError

ARGUMENTS = r"""
        labels: A dict from any name in the plot, such as an estimator's, a parameter's or an
            axis title, to the text to show in its place. That may hold `$h^2$`.
        size: The width and the height of the figure in inches. The text keeps its size.
"""


@dataclass
class Options:
    labels: Mapping[str, str] = field(default_factory=dict)
    size: tuple[float, float] | None = None
    _shown: set[str] = field(default_factory=set)

    def renamed(self, text: str) -> str:
        """`text` with the caller's labels for the whole names in it, or "" if it has none."""
        if not self.labels or text in self._shown - self.labels.keys():
            return text * bool(self.labels)
        names = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        parts = re.split(rf"(?<![^\s=])({names})(?![^\s=:,])", text)
        if len(parts) == 1:
            return ""
        shown = "".join(
            self.labels[p] if i % 2 else p.replace("$", r"\$") for i, p in enumerate(parts)
        )
        self._shown.add(shown)
        return shown

    def applied(self, figure: Figure) -> Figure:
        """Names were replaced as they were drawn, so that margins fit. This does our own titles."""
        for text in figure.findobj(Text) if self.labels else ():
            if text.get_text() not in self._shown and (shown := self.renamed(text.get_text())):
                text.set_text(shown)
        return figure


_current: ContextVar[Options | None] = ContextVar("plot options", default=None)


def current() -> Options:
    return _current.get() or Options()


@contextlib.contextmanager
def chosen(labels: Any, size: Any) -> Iterator[Options]:
    if not (labels is None or (isinstance(labels, Mapping) and all(labels))):
        raise InputError("""'labels' is a dict from names to new ones, as in {"auto": "REML"}.""")
    if size is not None:
        try:
            width, height = map(float, size)
        except (TypeError, ValueError):
            width = height = np.nan
        if not (0 < width < np.inf and 0 < height < np.inf):
            raise InputError(f"'size' is a width and a height in inches, not {size!r}.")
        size = width, height
    options = Options({str(name): str(text) for name, text in (labels or {}).items()}, size)
    token = _current.set(options)
    try:
        yield options
    finally:
        _current.reset(token)


def document(plot: Callable[..., Figure]) -> None:
    """Add the two options to a plot's signature and docstring."""
    signature = inspect.signature(plot)
    kinds = {"labels": Mapping[str, str] | None, "size": tuple[float, float] | None}
    keyword = inspect.Parameter.KEYWORD_ONLY
    extra = [inspect.Parameter(k, keyword, default=None, annotation=a) for k, a in kinds.items()]
    parameters = [*signature.parameters.values(), *extra]
    plot.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    # Python 3.13 takes the indentation out of docstrings, and earlier versions leave it in.
    added = textwrap.indent(textwrap.dedent(ARGUMENTS), "    ")
    plot.__doc__ = (inspect.getdoc(plot) or "").replace("\n\nReturns:", f"{added}\nReturns:", 1)
