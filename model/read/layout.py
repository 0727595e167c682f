"""Working out a file's delimiter, and which of its rows are title, header, comment and data."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.read.column_names import loosely
from remlbench.model.read.grid import BLANKS, Grid, flags, split_line

# In order of preference: a semicolon file has commas in its numbers, and any file has blanks.
DELIMITERS = ("\t", ";", "|", ",", BLANKS)
MAX_LINES_ABOVE_HEADER = 200
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|means?|average|sd|stdev|count):?")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_COMMENT = re.compile(r"^[ \t]*#(?!N/A).*", re.MULTILINE)


@dataclass(frozen=True)
class Expected:
    """What we know of a table before opening it."""

    # Whether a name, as `loosely` gives it, is one that the header should hold.
    knows: Callable[[str], bool]
    # The names of all the columns, where the file has no header.
    columns: Sequence[str] | None = None
    header_optional: bool = False

    def matches(self, cells: Sequence[str]) -> int:
        return sum(map(self.knows, {loosely(c.lstrip("#'").rstrip("'")) for c in cells[:2000]}))


def choose_delimiter(text: str, expected: Expected) -> str:
    """The delimiter that shows the expected names, or else gives rows of equal width."""
    lines = [x for x in text[:300_000].split("\n", MAX_LINES_ABOVE_HEADER)[:-1] if x.strip()]
    lines = lines or [text[:300_000].strip()]
    body = ([x for x in lines if not x.lstrip().startswith("#")] or lines)[-30:]
    candidates = [d for d in DELIMITERS if any(d in line.strip() for line in body)]
    if "\t" not in candidates and _tabs_come_later(text, body):
        candidates.insert(0, "\t")
    if "\t" in candidates and BLANKS not in candidates:
        candidates.append(BLANKS)
    if len(candidates) <= 1:
        return candidates[0] if candidates else ","
    scores = {}
    for delimiter in candidates:
        widths = Counter(len(split_line(line, delimiter)) for line in body)
        width, count = widths.most_common(1)[0]
        if expected.columns:
            named = int(width == len(expected.columns))
        else:
            worded = [line for line in lines if re.search(r"[^\W\d]", line)]
            named = max((expected.matches(split_line(x, delimiter)) for x in worded), default=0)
        regular = width > 1 and count >= 0.5 * len(body)
        # Tabs that merely align columns give uneven rows, and then count as blanks.
        even = delimiter not in ("\t", BLANKS) or count == len(body)
        scores[delimiter] = (regular and named, regular, named, even)
    return max(scores, key=scores.__getitem__)


def _tabs_come_later(text: str, body: list[str]) -> bool:
    """Whether rows that end in tabs, as founders' do, have as many as a row that is filled."""
    tabs = body[-1].count("\t")
    filled = tabs and re.search(r"\t[^\s]", text)
    if not filled:
        return False
    start = text.rfind("\n", 0, filled.start()) + 1
    return text[start : start + 100_000].partition("\n")[0].count("\t") == tabs


def without_comments(text: str, delimiter: str, expected: Expected, source: str) -> str:
    """Blank the lines that open with '#', unless they are the header or hold ids like #12."""
    if "#" not in text:
        return text
    marked = _COMMENT.findall(text)
    ids = sum(not re.match(r"\s*#[\s#]", x) for x in marked) > text.count("\n") / 4
    top = [x for x in text[:300_000].split("\n")[:MAX_LINES_ABOVE_HEADER] if x.strip()]
    plain = [split_line(x, delimiter) for x in top if not _COMMENT.match(x)]
    width = Counter(map(len, plain)).most_common(1)[0][0] if plain else 0
    named = max(map(expected.matches, plain), default=0)
    rows: list[str] = []

    def replace(found: re.Match[str]) -> str:
        rest = found[0].strip()[1:]
        cells = split_line(rest, delimiter)
        if expected.matches(cells) > named and width in (0, len(cells)):
            return found[0].strip() if rest[:1] == delimiter != BLANKS else rest
        if rest[:1] not in " \t#" and ids:
            return found[0]
        if rest[:1] not in " \t#" and len(cells) == width > 1 and re.search(r"\d", rest):
            rows.append(found[0])
        return ""

    text = _COMMENT.sub(replace, text)
    if rows:
        warnings.warn(
            f"{source}: lines that open with '#' were skipped as comments ({len(rows):,}, such as "
            f"{rows[0][:40]!r}). If the '#' is part of an id, put the id in double quotes.",
            InputWarning,
            stacklevel=2,
        )
    return text


def find_header(grid: Grid, expected: Expected) -> tuple[list[str] | None, Grid]:
    """The header, if there is one, and the rows of data."""
    top = min(len(grid), MAX_LINES_ABOVE_HEADER)
    usual = int(np.bincount(grid.width[: 5 * MAX_LINES_ABOVE_HEADER][::-1]).argmax())
    best, score, data_rows = 0, (0, False), 0
    optional = expected.header_optional or expected.columns
    for i in range(top):
        cells = grid.row(i)
        fits = usual - 1 <= len(cells) and grid.filled[i] <= usual
        # Where there may be no header, a title or a row of data can hold two of the names.
        doubtful = optional and (
            not fits
            or any(map(_NUMBER.fullmatch, cells[: None if expected.columns else 3]))
            or _ends_like_plink(cells)
        )
        here = (0 if doubtful else expected.matches(cells), bool(fits))
        # A title may use the same words, but then the header comes before any data.
        if here[0] and (here > score or (here == score and not data_rows)):
            best, score, data_rows = i, here, 0
        elif score[0] and len(cells) == usual and any(c[-1:].isdigit() for c in cells):
            data_rows += 1
            if data_rows == 3:
                break
    if score[0] >= (min(2, usual) if optional else 1):
        return [_unquoted(name) for name in grid.row(best)], grid.select(slice(best + 1, None))
    first = next((i for i in range(top) if not _is_title(grid, i, usual)), 0)
    if optional:
        # A founder whose id has a space looks like a title, but is named again as a parent.
        titles = grid.select(slice(first))
        if first and pc.any(pc.is_in(grid.cells[grid.start[first] :], _alone(titles))).as_py():
            first = int((grid.width == usual).argmax())
        return None, grid.select(slice(first, None))
    return grid.row(first), grid.select(slice(first + 1, None))


def without_totals(grid: Grid, source: str) -> Grid:
    """Leave out the sums and means that people put under the columns of a sheet."""
    end = len(grid)
    while end > max(1, len(grid) - 10) and _SUMMARY.fullmatch(
        next(c for c in grid.row(end - 1) if c)
    ):
        end -= 1
    # More of them above would make the word a label.
    if (
        end == len(grid)
        or pc.sum(pc.equal(grid.cells, next(c for c in grid.row(end) if c))).as_py() > 1
    ):
        return grid
    warnings.warn(
        f"{source}: the totals at the end were left out ({' | '.join(grid.row(end))[:40]!r}).",
        InputWarning,
        stacklevel=2,
    )
    return grid.select(slice(end))


def _ends_like_plink(cells: list[str]) -> bool:
    """A sex and a phenotype, after ids that may well be 'child', 'father' and 'mother'."""
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells[3:7]]
    return numbers == [False, True, True] and cells[4] in ("0", "1", "2")


def _alone(grid: Grid) -> pa.Array:
    return grid.select(grid.filled == 1).column(0)


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "'" else name


def _is_title(grid: Grid, i: int, width: int) -> bool:
    cells = grid.row(i)
    words = re.search(r"[^\W\d]{3}", " ".join(cells)) is not None
    if grid.filled[i] == 1 < width and " " in cells[0]:
        return words
    # One cell short is a header over row names, or a faulty row, unless it is just two words.
    short = len(cells) == width - 1 and not (len(cells) <= 2 and all(map(str.isalpha, cells)))
    return words and len(cells) != width and not short and not cells[0][:1].isdigit()


def align(
    names: list[str] | None, grid: Grid, source: str, row_names: bool = True
) -> tuple[list[str] | None, Grid, int]:
    """Check that all rows are as wide as the header, which may lack a name for R's row names.

    Returns the names, the rows without repeats of the header, and the width.
    """
    if names is None:
        width = int(np.bincount(grid.width).argmax())
    else:
        while len(names) > 1 and not names[-1] and (grid.width < len(names)).any():
            names = names[:-1]
        # Files that were joined end to end repeat their header.
        again = np.flatnonzero(flags(pc.equal(grid.column(0), names[0])))
        for k, name in enumerate(names):
            again = again[grid.width[again] > k]
            if len(again):
                again = again[flags(pc.equal(grid.select(again).column(k), name))]
        if len(again):
            grid = grid.select(np.delete(np.arange(len(grid)), again))
        width = len(names)
        one_more = len(grid) and (grid.width == width + 1).all() and (grid.filled > width).any()
        if row_names and one_more and len(grid.column(0).unique()) == len(grid):
            names, width = ["", *names], width + 1
    ragged = np.flatnonzero((grid.width < width) | (grid.filled > width))
    if len(ragged):
        i = ragged[0]
        cure = (
            "Write NA for a missing value, and open any remark with '#'."
            if grid.width[i] < width
            else "Name every column, and put quotes round a value that holds the separator."
        )
        others = f" {len(ragged) - 1:,} more lines are uneven." if len(ragged) > 1 else ""
        raise InputError(
            f"{source}, line {grid.line[i]}: {grid.width[i]} values where {width} are expected: "
            f"{' | '.join(grid.row(i))[:80]!r}.{others} {cure}"
        )
    return names, grid, width
