"""One HTML file that needs nothing else: no script, no font, no network."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib.figure import Figure

from remlbench.model.errors import InputError
from remlbench.model.output import write_text
from remlbench.reports.plots.panels import STYLE
from remlbench.reports.results import NothingToShow
from remlbench.reports.tables.formats import Table
from remlbench.reports.text import printable

PIXELS_PER_INCH = 110
# The browser sets the text, so any script that it can show will do in a label.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "remlbench", "savefig.bbox": "standard"}


@dataclass
class Block:
    """One thing on the page. The template says how each `kind` looks."""

    kind: str
    content: Any
    title: str = ""
    caption: str = ""


@dataclass
class Section:
    title: str
    colours: dict[str, str] = field(default_factory=dict)
    short: str = ""
    """The title in the table of contents, if it is another."""
    blocks: list[Block] = field(default_factory=list)

    def add(self, kind: str, content: Any, title: str = "", caption: str = "") -> None:
        if content:
            self.blocks.append(Block(kind, content, title, caption))

    def provenance(self, facts: dict[str, str], versions: dict[str, str]) -> None:
        packages = ", ".join(f"{name} {version}" for name, version in versions.items())
        self.add("facts", [fact for fact in (*facts.items(), ("Versions", packages)) if fact[1]])

    def figure(self, title: str, caption: str, plot: Callable[[], Figure]) -> None:
        """Left out if it does not apply. It is drawn now, so that only one is ever in memory."""
        buffer = io.BytesIO()
        with matplotlib.rc_context(), warnings.catch_warnings():
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(STYLE | _SVG)
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            try:
                figure = plot()
            except NothingToShow:
                return
            figure.savefig(buffer, format="svg", metadata={"Date": None})
        width, height = (round(PIXELS_PER_INCH * side) for side in figure.get_size_inches())
        image = {"svg": base64.b64encode(buffer.getvalue()).decode(), "w": width, "h": height}
        self.add("figure", image, title, caption)

    def table(self, title: str, make: Callable[[], Table], folded: bool = False) -> None:
        try:
            table = make()
        except NothingToShow:
            return
        kind = "folded table" if folded else "table"
        self.add(kind, Markup(table._html(self.colours)), title, table.caption)


class Report:
    """A finished report, as `study_report` and `fit_report` return it. It displays in a notebook.

    Attributes:
        html: The whole page, as text.
    """

    def __init__(self, title: str, subtitle: str, sections: Sequence[Section]) -> None:
        self._title, self._subtitle = title, subtitle
        self._sections = [section for section in sections if section.blocks]

    @cached_property
    def html(self) -> str:
        source = Path(__file__).with_name("document.html").read_text("utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        page = template.render(title=self._title, subtitle=self._subtitle, sections=self._sections)
        return printable(page)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as one HTML file at `path`, in a folder that exists."""
        if Path(path).is_dir() or not Path(path).parent.is_dir():
            raise InputError(f"Cannot write {path}: name a file in a folder that exists.")
        write_text(self.html, path)

    def __repr__(self) -> str:
        return f"<Report of {self._title}; save(path) writes it>"

    def _repr_html_(self) -> str:
        """In a frame, so that the notebook's styles and ours leave each other alone."""
        style = "width:100%;height:80vh;min-height:30em;border:1px solid #ddd"
        return f'<div><iframe style="{style}" srcdoc="{html.escape(self.html)}"></iframe></div>'
