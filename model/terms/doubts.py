"""Terms that can be fitted, but are probably not what was meant."""

import itertools
import warnings
from collections.abc import Iterable

import numpy as np

from remlbench.model.errors import InputWarning
from remlbench.model.read.column_names import DAM, SIRE, role_name
from remlbench.model.spec import ADDITIVE, DOMINANCE
from remlbench.model.terms.bound import BoundTerm
from remlbench.model.terms.levels import level_text


def warn_of_doubts(terms: Iterable[BoundTerm]) -> None:
    """For whoever binds a model first, since a study binds it again and again."""
    for term in terms:
        for doubt in filter(None, (_of_unlike_columns(term), _of_dominance(term))):
            warnings.warn(f"the term '{term.name}': {doubt}", InputWarning, stacklevel=2)


def _of_dominance(term: BoundTerm) -> str:
    if term.spec.related == ADDITIVE and term.name.casefold() in ("dom", "dominance", "dominant"):
        return (
            "pedigree = true gives additive effects, whatever the term is called. For dominance, "
            'write relationship = "dominance" instead.'
        )
    pedigree = term.observations.records.pedigree
    if term.spec.related != DOMINANCE or pedigree is None:
        return ""
    f = pedigree.inbreeding[pedigree.find(term.level_ids)]
    if not f.any():
        return ""
    return (
        f"the dominance relationship assumes no inbreeding, and {(f > 0).sum():,} of the "
        f"{len(f):,} individuals are inbred (mean F {f.mean():.2g}). It is then an approximation. "
        "In real data, fit F as a covariate too, for inbreeding depression."
    )


def _of_unlike_columns(term: BoundTerm) -> str:
    """A list in `by` is for one set of levels in several roles. It is easily taken for crossing."""
    if term.slots == 1 or term.relationship is not None:
        return ""
    columns, subject = term.columns, term.observations.records.subject
    own = [set(term.level_ids[np.unique(codes[codes >= 0])]) for codes in term.levels]
    if not any(a & b for a, b in itertools.combinations(own, 2)):
        doubt = "share no level"
    elif _numbered_apart(columns, own, subject):
        doubt = "seem to share levels only because each is numbered from the start"
    else:
        return ""
    return (
        f"the columns {' and '.join(columns)} {doubt}. A list in 'by' gives "
        "one level correlated effects in several columns, as for an animal and its dam. For an "
        f'effect of each combination write by = "{":".join(columns)}". For separate effects, '
        "give each column a term of its own."
    )


def _numbered_apart(columns: list[str], levels: list[set[object]], subject: str) -> bool:
    """Herds 1 to 20 beside seasons 1 to 4. Animals are rightly numbered together."""
    if any(name == subject or role_name(name) in (*SIRE, *DAM) for name in columns):
        return False
    texts = [set(map(level_text, own)) for own in levels]
    counted = [
        any(own == {str(first + i) for i in range(len(own))} for first in (0, 1)) for own in texts
    ]
    return all(counted) and len({len(own) for own in texts}) > 1
