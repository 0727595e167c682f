"""Whether one model is a special case of another, and the distribution of their ratio."""

from enum import IntEnum

from remlbench.estimators.fit import Fit
from remlbench.estimators.uncertainty.null_laws import Law, law_of_held
from remlbench.model.design import Design
from remlbench.model.errors import InputError
from remlbench.model.spec import Term, Variance, implied_degree
from remlbench.model.terms.bound import BoundTerm


class Place(IntEnum):
    """Where the smaller term lies in the larger one's space. Edges add up."""

    INSIDE = 0
    EDGE = 1
    CORNER = 2
    """On several edges at once, or where some parameters have no effect."""


SPECIAL_CASES = {("exp", "dex"), ("ar1", "dex"), ("ar1", "ar2"), ("ar1", "ad"), ("exp", "ad")}
SPECIAL_CASES |= {("ar1", "sad"), ("exp", "sad"), ("sad", "ad"), ("ad", "ad")}


def nested(small: Fit, large: Fit) -> tuple[bool, Law | None]:
    """Whether the first model is known to lie within the second, and the law if there is one."""
    ours, theirs = small.problem.design, large.problem.design
    df = (large.parameters or 0) - (small.parameters or 0)
    same = (
        small.problem.same_contrasts(large.problem) and ours.model.weights == theirs.model.weights
    )
    if df <= 0 or not same or not theirs.model.hold.items() <= ours.model.hold.items():
        return False, None
    places = _places(ours, theirs)
    if places is None:
        return False, None
    if held := dict(ours.model.hold.items() - theirs.model.hold.items()):
        try:
            return True, law_of_held(large, held) if df == len(held) else None
        except (InputError, ValueError):  # the larger model has not these labels
            return True, None
    return True, Law(df, edge=sum(places) == Place.EDGE) if sum(places) < Place.CORNER else None


def _places(small: Design, large: Design) -> list[int] | None:
    """Terms are matched by what they act on, whatever they are called."""
    left, places = list(large.terms.values()), []
    for term in small.terms.values():
        found = [(place, other) for other in left if (place := _place(term, other)) is not None]
        if not found:
            return None
        place, other = min(found, key=lambda pair: (pair[1].name != term.name, pair[0]))
        left.remove(other)
        places.append(int(place))
    single = [term.structure.linear and term.k == 1 for term in left]
    return places + [Place.EDGE if one else Place.CORNER for one in single]


def _place(small: BoundTerm, large: BoundTerm) -> int | None:
    a, b = small.spec, large.spec
    if small.is_residual != large.is_residual or not _same_levels(small, large):
        return None
    if b.hold and a != b:
        return None
    if a.hold and a != b:
        plain = a.form() == b.form() and all(k.startswith(("covariance[", "K[")) for k in a.hold)
        inside = plain and all(block.held.diagonal().all() for block in small.structure.matrices)
        return Place.INSIDE if inside else Place.CORNER if a.form() == b.form() else None
    parts = [
        _of_matrix(small, large),
        _of_variance(a.variance, b.variance),
        _of_process(small, large),
    ]
    return None if None in parts else sum(part or 0 for part in parts)


def _same_levels(small: BoundTerm, large: BoundTerm) -> bool:
    """A name says nothing of a relationship, since each model has its own files."""
    if small.by_row:
        return True
    if not set(small.columns) <= set(large.columns) or small.spec.related != large.spec.related:
        return False
    if small.relationship is None or large.relationship is None:
        return True
    shared = small.level_ids[small.levels[0][small.levels[0] >= 0]][:200]
    ours, theirs = (t.relationship.find(shared) for t in (small, large) if t.relationship)
    if (theirs < 0).any():
        return False
    return abs(small.relationship.among(ours) - large.relationship.among(theirs)).max() < 1e-9


def _of_matrix(small: BoundTerm, large: BoundTerm) -> int | None:
    a, b = small.spec, large.spec
    if not set(small.traits) <= set(large.traits) or not _within_basis(small, large):
        return None
    added = large.structure.size - small.structure.size
    if b.basis == "times" and a.basis != "times":  # any covariances over the times
        if b.structure != "unstructured" or b.rank:
            return None
        full = bool(a.correlation) or small.by_row
        return Place.INSIDE if full and not a.rank else Place.CORNER
    ranks = [
        t.structure.matrices[0].rank if t.spec.rank else t.structure.size for t in (small, large)
    ]
    if b.structure == "unstructured" and ranks[1] == large.structure.size:
        if a.structure == "factor":  # its specific variances are often on an edge
            return Place.CORNER
        return Place.CORNER if ranks[0] < small.structure.size else min(added, Place.CORNER)
    if a.structure == b.structure and (a.structure == "diagonal" or ranks[0] == ranks[1]):
        return min(added, Place.CORNER) if a.structure == "diagonal" else Place.CORNER * bool(added)
    lower = a.structure != "diagonal" and ranks[0] <= ranks[1] and b.structure != "diagonal"
    if b.structure == "factor" and (lower or a.structure == "diagonal"):
        return Place.CORNER
    return Place.CORNER if lower and a.structure == "unstructured" else None


def _within_basis(small: BoundTerm, large: BoundTerm) -> bool:
    a, b = small.spec, large.spec
    if b.basis == "times":
        return a.effects is None and (not a.variance or small.timed)
    if large.coefficients:
        own = small.coefficients.names if small.coefficients else ["Intercept"] * small.over_traits
        constant = small.over_traits and large.coefficients.exclusive and b.structure != "diagonal"
        return constant or (bool(own) and set(own) <= set(large.coefficients.names))
    if large.regression:
        # Only an unstructured matrix is the same model on every basis of the same polynomials.
        free = all(t.structure == "unstructured" for t in (a, b))
        alike = (a.basis, a.span) == (b.basis, b.span)
        if "bspline" in (a.basis, b.basis):
            return (alike and a.order == b.order) or (small.over_traits and free)
        lower = bool(small.regression) and (a.order or 0) <= (b.order or 0)
        return small.over_traits or (lower and (alike or free))
    return not (a.basis or a.effects)


def _of_variance(small: Variance | None, large: Variance | None) -> int | None:
    if small is None:
        return Place.INSIDE
    if large is None:
        return None
    keys = ("form", "of", "over", "period")
    if any(getattr(small, key) != getattr(large, key) for key in keys):
        return None
    degrees = [implied_degree(v) or (3 if v.form == "spline" else 1) for v in (small, large)]
    lower = degrees[0] == degrees[1] or (degrees[0] < degrees[1] and small.form != "spline")
    fewer = large.by_level or (
        not small.by_level and {*(small.breaks or [])} <= {*(large.breaks or [])}
    )
    return Place.INSIDE if lower and fewer else None


def _of_process(small: BoundTerm, large: BoundTerm) -> int | None:
    a: Term = small.spec
    b: Term = large.spec
    if b.basis == "times" or not (a.correlation or b.correlation):
        return Place.INSIDE
    if not a.correlation:  # a correlation of 1, or of 0 for the residual, is a limit of any
        inside = small.by_row and b.correlation in ("cs", "ad", "ar2")
        return Place.INSIDE if inside else Place.CORNER
    if (a.order or 1) > (b.order or 1) or (a.tau is not None and b.tau is None):
        return None
    if a.correlation != b.correlation and (a.correlation, b.correlation) not in SPECIAL_CASES:
        return Place.CORNER if (a.correlation, b.correlation) == ("gau", "dex") else None
    if a.correlation == b.correlation == "sad" and (a.order or 1) < (b.order or 1):
        return None
    return Place.EDGE if b.tau is not None and a.tau is None else Place.INSIDE
