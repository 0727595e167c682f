"""The warning that a formula spans other columns here than in R.

A factor spans the constant and the indicators of its levels after the first. So a term spans a
set of *pieces*, each a product of covariates and such indicators, and named by its variables. Two
readings with the same pieces agree on any records. If the pieces differ, the records decide.
"""

import functools
import itertools
import re
import warnings
import weakref
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from remlbench.model.errors import InputError, InputWarning
from remlbench.model.fixed import r_rules
from remlbench.model.fixed.aliasing import full_rank
from remlbench.model.fixed.coding import code, is_factor
from remlbench.model.fixed.expression import Variable
from remlbench.model.fixed.formula import Terms, parse, right_side
from remlbench.model.fixed.outline import Outline
from remlbench.model.fixed.r_rules import Names

# A term of k factors has 2**k pieces. This allows for every interaction among ten factors.
MAX_PIECES = 100_000
MOST_TERMS_NAMED = 3

Pieces = set[frozenset[str]]

# The fits of single traits that give starting values share the frame of the fit that they serve.
_warned: "weakref.WeakValueDictionary[tuple[str, int], pd.DataFrame]" = (
    weakref.WeakValueDictionary()
)


@dataclass(frozen=True)
class Difference:
    """Why the readings differ, and for each a formula that can be read in only one way."""

    reasons: str
    ours: str
    theirs: str


def warn_if_unlike_r(formula: str, frame: pd.DataFrame, rows: np.ndarray, rank: int) -> None:
    """Warn once for each frame. `rank` is that of the formula's columns on these rows."""
    if (formula, id(frame)) in _warned or _nobody_listens():
        return
    variables = dict.fromkeys(itertools.chain(*parse(formula)))
    sentences = [sentence for v in variables if (sentence := _on_undefined(v, frame, rows))]
    found = difference(formula, frozenset(v.spelling for v in variables if is_factor(v, frame)))
    if found and not _same_span(formula, found.theirs, frame, rows, rank):
        sentences.append(
            f'{found.reasons} Write "{found.theirs}" for the model of R, or "{found.ours}" for '
            "the one that is fitted here."
        )
    if sentences:
        opening = f'fixed = "{right_side(formula)}" is another model in R.'
        warnings.warn(" ".join([opening, *sentences]), InputWarning, stacklevel=2)
        _warned[formula, id(frame)] = frame


def _on_undefined(variable: Variable, frame: pd.DataFrame, rows: np.ndarray) -> str:
    """A sentence on the records that R would drop, if there are any."""
    if (strict := variable.as_in_r()) is None:
        return ""
    try:
        values = strict.evaluate(lambda name: np.asarray(frame[name].array, dtype=float)[rows])
    except InputError:  # a basis cannot be built on undefined values
        values = np.full(len(rows), np.nan)
    if not np.isnan(values).any():
        return ""
    return (
        f"{variable.spelling} compares a value that is undefined for some records, which R leaves "
        "out. Mark their values as missing to do so too, or keep them by testing first, as in "
        "I(age > 0 & log(age) > 1)."
    )


def _nobody_listens() -> bool:
    """The workers of a study ignore the warning, and must not pay for it in each replicate."""
    for action, message, category, module, line in warnings.filters:
        if issubclass(InputWarning, category):
            if action != "ignore":
                return False
            if not (message or module or line):
                return True
    return False


def _same_span(ours: str, theirs: str, frame: pd.DataFrame, rows: np.ndarray, rank: int) -> bool:
    def rank_of(terms: Terms) -> int:
        coding = code(terms, frame, rows)
        return len(full_rank(coding.blocks, len(rows), len(coding.names)).kept)

    try:
        both = tuple(sorted(parse(ours) + parse(theirs), key=len))
        return rank_of(parse(theirs)) == rank and rank_of(both) == rank
    except InputError:  # R's model needs a column that was not read, or is too large to build
        return False


@functools.lru_cache(maxsize=256)
def difference(formula: str, factors: frozenset[str]) -> Difference | None:
    """None if R agrees on any records, or cannot read the formula. `factors` are spellings."""
    outline = Outline(right_side(formula) or "1")
    try:
        read = [[outline.variable(word) for word in t] for t in r_rules.expand(outline.text)]
    except (ValueError, RecursionError):
        return None
    variables = {v.spelling: v for v in itertools.chain(*parse(formula), *read)}
    ours, theirs = _names(parse(formula)), _names(read)
    comparisons = {name for name, v in variables.items() if v.comparison}
    whole = {n for n, v in variables.items() if (v.factor or n in factors) and not v.contrast}
    whole_in_r = whole | comparisons
    if max(sum(2 ** len(whole_in_r & {*t}) for t in ts) for ts in (ours, theirs)) > MAX_PIECES:
        return None
    here, in_r = _pieces(ours, whole), _pieces_in_r(theirs, whole_in_r)
    if here == in_r:
        return None

    # Most of R's contrasts drop only what other terms span anyway. The rest must be spelled out.
    needed = r_rules.contrasted(theirs, whole_in_r)
    for term, lose in zip(theirs, needed, strict=True):
        for name in term:
            if name in lose and _pieces([term], whole_in_r - (lose - {name})) <= in_r:
                lose.remove(name)

    def spelled(name: str, as_factor: bool) -> str:
        if name in comparisons:
            return _wrapped("factor" if as_factor else "as.numeric", name)
        return name if as_factor or name not in whole else _wrapped("contrast", name)

    plain_ours = [tuple(spelled(n, n not in comparisons) for n in term) for term in ours]
    plain_theirs = [
        tuple(spelled(n, n not in lose) for n in term)
        for term, lose in zip(theirs, needed, strict=True)
    ]
    whole_in_plain = {spelled(name, True) for name in whole_in_r}
    reasons = [
        *_other_terms("R has no {}.", ours, theirs, whole, in_r),
        *_other_terms("R also has {}.", theirs, ours, whole_in_r, here),
    ]
    if hit := [t for t in theirs if comparisons & {*t} and _pieces([t], whole_in_r) & in_r - here]:
        reasons.append(f"In {_listed(hit)}, R takes a comparison as a factor, not as 0 or 1.")
    short = [t for t, lose in zip(theirs, needed, strict=True) if lose]
    if hit := [t for t in short if _pieces([t], whole_in_r) & here - in_r]:
        reasons.append(f"In {_listed(hit)}, R leaves out the first level of a factor.")
    return Difference(
        " ".join(reasons), _plain(plain_ours, whole_in_plain), _plain(plain_theirs, whole_in_plain)
    )


def _names(terms: Iterable[Iterable[Variable]]) -> list[Names]:
    return [tuple(v.spelling for v in term) for term in terms]


def _pieces(terms: Iterable[Names], whole: Collection[str]) -> Pieces:
    """What the terms span, if the factors in `whole` keep all their levels."""
    pieces = set()
    for term in terms:
        optional = [name for name in term if name in whole]
        for size in range(len(optional) + 1):
            pieces |= {frozenset(term) - {*out} for out in itertools.combinations(optional, size)}
    return pieces


def _pieces_in_r(terms: Sequence[Names], factors: set[str]) -> Pieces:
    coded = zip(terms, r_rules.contrasted(terms, factors), strict=True)
    return {piece for term, lose in coded for piece in _pieces([term], factors - lose)}


def _other_terms(
    sentence: str, terms: list[Names], others: list[Names], whole: set[str], spanned: Pieces
) -> list[str]:
    """A sentence on the terms that the other reading neither has nor spans, if there are any."""
    known = set(map(frozenset, others))
    own = [t for t in terms if frozenset(t) not in known and not _pieces([t], whole) <= spanned]
    if not own:
        return []
    article = "an " if not own[0] and "also" in sentence else ""
    return [sentence.format(article + _listed(own))]


def _listed(terms: Sequence[Names]) -> str:
    names = [":".join(term) or "intercept" for term in terms[:MOST_TERMS_NAMED]]
    return ", ".join(names) + f" and {len(terms) - len(names)} more" * (len(terms) > len(names))


def _wrapped(function: str, spelling: str) -> str:
    inner = re.fullmatch(r"(?:I|C|factor|as\.factor)\((.*)\)|\{(.*)\}", spelling)
    return f"{function}({inner[1] or inner[2] if inner else spelling})"


def _plain(terms: list[Names], factors: set[str]) -> str:
    """The terms as a sum, with the margins that R needs in order to span all their cells."""
    wanted = _pieces(terms, factors)
    while True:
        place = {name: k for k, name in enumerate(dict.fromkeys(itertools.chain(*terms)))}
        ordered = (tuple(sorted({*term}, key=place.__getitem__)) for term in terms)
        terms = sorted(dict.fromkeys(ordered), key=len)
        missing = wanted - _pieces_in_r(terms, factors)
        if not missing:
            break
        margin = min(missing, key=lambda piece: (len(piece), sorted(piece)))
        terms = sorted([*terms, tuple(sorted(margin))], key=len)
    return " + ".join(["0"] * (() not in terms) + [":".join(t) for t in terms if t]) or "1"
