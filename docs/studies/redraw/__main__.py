"""Redraw the figures and tables of the pages on the shipped studies from stored results.

    python docs/studies/redraw FOLDER [PAGES]

FOLDER holds the output of `remlbench run NAME --full -o FOLDER/NAME`, for any of the studies.
A table goes between the lines `<!-- table: TITLE -->` and `<!-- end -->` of the page that has them.
The prose is not touched, so read it against the new tables.
"""

import re
import sys
from pathlib import Path

import algorithms
import inbred
import inference
import kirkpatrick
import matplotlib
import papers
import phenotypic
import relationships
import rivals
import stages
import validation

import remlbench
from remlbench.reports.plots.panels import STYLE

DRAW = {
    "sires": validation.sires,
    "meyer-1994": algorithms.meyer_1994,
    "meyer-1994-stages": stages.first_stage,
    "safeguards": algorithms.safeguards,
    "meyer-2001": papers.meyer_2001,
    "meyer-2001-choice": papers.meyer_2001_choice,
    "meyer-2001-phenotypic": phenotypic.table_ii,
    "jaffrezic-2002": papers.jaffrezic_2002,
    "jaffrezic-2002-lines": inbred.lines,
    "meyer-kirkpatrick-2005": kirkpatrick.ranks,
    "meyer-kirkpatrick-2005-cost": kirkpatrick.cost,
    "exact-theory": validation.exact_theory,
    "boundary": algorithms.boundary,
    "small-samples": rivals.small_samples,
    "penalties": rivals.penalties,
    "low-rank": rivals.low_rank,
    "inadmissible": rivals.inadmissible,
    "selection": validation.selection,
    "intervals": inference.intervals,
    "groups-and-dominance": relationships.groups_and_dominance,
    "genomic-precision": relationships.genomic_precision,
}


def replace_table(pages, title, rows):
    header, *body = rows
    lines = [header, ["---"] * len(header), *body]
    table = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    place = re.compile(rf"(?<=<!-- table: {re.escape(title)} -->\n).*?(?=<!-- end -->)", re.S)
    for page in pages.glob("*.md"):
        text, found = place.subn(lambda _: f"\n{table}\n", page.read_text("utf-8"), count=1)
        if found:
            return page.write_text(text, "utf-8")
    raise SystemExit(f"No page in {pages} has a place for the table '{title}'.")


def main(folder, pages=Path(__file__).parents[1]):
    names = [name for name in DRAW if Path(folder, name, "results.nc").exists()]
    if not names:
        raise SystemExit(f"{folder} holds the results of none of {', '.join(DRAW)}.")
    for name in names:
        results = remlbench.open_results(Path(folder, name))
        with matplotlib.rc_context(STYLE):
            figure, tables = DRAW[name](results, remlbench.summarise(results))
            figure.savefig(Path(pages, f"{name}.png"), dpi=100)
        for title, rows in tables.items():
            replace_table(Path(pages), title, rows)
        print(f"{name}: {results.sizes['replicate']} replicates")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
