"""A table that shows in a report or a notebook, and exports as CSV, Markdown and LaTeX."""

import html
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from remlbench.model.errors import InputError
from remlbench.model.output import write_csv, write_text
from remlbench.reports.tables import latex
from remlbench.reports.text import printable, with_count

MOST_UNBROKEN = 8
"""In a table of more columns, an error may go below its value if the page is too narrow."""
_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&$~]")


@dataclass
class Column:
    """Text, unless there is a way to `show` numbers. `key` names it in the frame and in CSV."""

    key: str
    title: str
    values: Sequence[Any] | Any
    show: Callable[..., str] | None = None
    errors: Sequence[float] | Any = None
    error_key: str = ""
    counts: Sequence[float] | Any = None
    """The replicates behind each number where they are too few, and NaN elsewhere."""

    def cells(self) -> list[str]:
        if self.show is None:
            return [" ".join(printable(value).split()) for value in self.values]
        numbers = [self.values] if self.errors is None else [self.values, self.errors]
        cells = [self.show(*map(float, cell)) for cell in zip(*numbers, strict=True)]
        if self.counts is None:
            return cells
        return [with_count(cell, n) for cell, n in zip(cells, self.counts, strict=True)]


class Table:
    """A table, as the functions whose names end in `_table` return it.

    As text it is rounded for reading, with errors in brackets. The DataFrame and the CSV file hold
    every digit. It displays in a notebook.

    Attributes:
        caption: Text that says what the columns mean.
    """

    def __init__(self, columns: Sequence[Column], caption: str = "") -> None:
        self._columns, self.caption = list(columns), " ".join(printable(caption).split())

    def to_frame(self) -> pd.DataFrame:
        """Return a DataFrame with every digit, and with the errors in columns of their own."""
        data = {}
        for column in self._columns:
            data[column.key] = column.values
            if column.errors is not None:
                data[column.error_key or f"{column.key}_mcse"] = column.errors
            if column.counts is not None:
                data[f"{column.key}_n"] = column.counts
        return pd.DataFrame(data)

    def to_markdown(self) -> str:
        """Return the table and its caption as Markdown."""

        def escaped(text: str) -> str:
            return _MARKDOWN.sub(r"\\\g<0>", text)

        header, *rows = self._rows(escaped)
        rule = ["--:" if column.show else ":--" for column in self._columns]
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join(lines + ["", escaped(self.caption)] * bool(self.caption)) + "\n"

    def to_latex(self) -> str:
        """Return a LaTeX `tabular` for the package booktabs, with the caption as a comment."""
        header, *rows = (" & ".join(row) + r" \\" for row in self._rows(latex.escaped))
        aligns = "".join("r" if column.show else "l" for column in self._columns)
        lines = [f"% {self.caption}"] * bool(self.caption)
        lines += latex.definitions(header + "".join(rows))
        lines += [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule", header, r"\midrule", *rows]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to `path`, in the format of its suffix: .csv, .md or .tex."""
        suffix = Path(path).suffix.lower()
        if suffix == ".csv":
            write_csv(self.to_frame(), path)
        elif suffix in (".md", ".tex"):
            write_text(self.to_markdown() if suffix == ".md" else self.to_latex(), path)
        else:
            raise InputError(f"{path}: a table is saved as .csv, .md or .tex.")

    def __repr__(self) -> str:
        rows = self._rows(str)
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        pads = [str.rjust if column.show else str.ljust for column in self._columns]
        lines = ("  ".join(p(c, w) for p, c, w in zip(pads, r, widths, strict=True)) for r in rows)
        return "\n".join([*(line.rstrip() for line in lines), self.caption]).rstrip()

    def _repr_html_(self) -> str:
        return self._html({})

    def _html(self, colours: dict[str, str]) -> str:
        """A leading text that only repeats the row above is left blank, so that groups show."""
        header, *rows = self._rows(html.escape)
        marks = {html.escape(" ".join(printable(k).split())): v for k, v in colours.items()}
        kinds = [f' class="{"number" if c.show else c.key}"' for c in self._columns]
        texts = next((k for k, c in enumerate(self._columns) if c.show), 1)
        head = "".join(f"<th{kind}>{cell}</th>" for kind, cell in zip(kinds, header, strict=True))
        lines = [f"<table><caption>{html.escape(self.caption)}</caption>"]
        lines.append(f"<thead><tr>{head}</tr></thead><tbody>")
        for above, row in zip([[], *rows], rows, strict=False):
            same = max(k for k in range(max(texts, 1)) if row[:k] == above[:k])
            cells = [""] * same + row[same:]
            for k, column in enumerate(self._columns):
                if column.key in ("estimator", "model") and cells[k] in marks:
                    cells[k] = f'<i style="background:{marks[cells[k]]}"></i>{cells[k]}'
            if len(cells) > MOST_UNBROKEN:
                cells[texts:] = [re.sub(r" (?=[(\[])", " <wbr>", cell) for cell in cells[texts:]]
            body = "".join(f"<td{kind}>{c}</td>" for kind, c in zip(kinds, cells, strict=True))
            lines.append(f"<tr{' class=more' * (same >= max(texts - 1, 1))}>{body}</tr>")
        return "\n".join([*lines, "</tbody></table>"])

    def _rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        columns = [[" ".join(printable(c.title).split()), *c.cells()] for c in self._columns]
        return [[escape(cell) for cell in row] for row in zip(*columns, strict=True)]
