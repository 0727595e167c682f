"""How R expands a formula into terms, and which factors it then codes by contrasts.

Nothing is fitted by these rules. They only tell where R would fit another model.
"""

import re
from collections.abc import Collection, Iterable, Sequence

# The names of the variables of a term.
Names = tuple[str, ...]

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 6}
_SIGN = 5


def expand(outline: str) -> list[Names]:
    """The terms of an `Outline`'s text, the intercept being (). ValueError if R cannot read it.

    The variables of each term are in the order in which the formula first names them.
    """
    tokens = re.findall(r"[\w.]+|\*\*|%\w*%|\S", outline)
    reader = _Reader(tokens)
    terms = reader.terms(0)
    if reader.left:
        raise ValueError(outline)
    place = {token: k for k, token in enumerate(dict.fromkeys(tokens))}
    ordered = [tuple(sorted(term, key=place.__getitem__)) for term in sorted(terms, key=len)]
    return [(), *ordered] if reader.intercept else ordered


def contrasted(terms: Sequence[Names], factors: Collection[str]) -> list[set[str]]:
    """For each term, the factors that lose their first level.

    One does if the rest of its term is part of any earlier term, even one with further covariates,
    which does not span it. Without an intercept, the very first factor keeps its level.
    """
    earlier: list[set[str]] = [set()]
    result, spare = [], () not in terms
    for term in terms:
        own = [name for name in term if name in factors]
        if spare and own:
            own, spare = own[1:], False
        result.append({f for f in own if any({*term} - {f} <= other for other in earlier)})
        earlier.append(set(term))
    return result


class _Reader:
    """In R, 0 and 1 are no terms. Wherever they stand they set the intercept, and the last wins."""

    def __init__(self, tokens: list[str]) -> None:
        self.left, self.intercept, self._adding = tokens[::-1], True, True

    def terms(self, binding: int) -> list[frozenset[str]]:
        """Read on for as long as the operators bind more tightly than `binding`."""
        terms = self._operand()
        while self.left and _BINDING.get(self.left[-1], 0) > binding:
            sign = self.left.pop()
            if sign == "-":
                removed = set(self._removed(_BINDING[sign]))
                terms = [term for term in terms if term not in removed]
            elif sign == "**":
                base = terms
                for _ in range(int(self._next()) - 1):
                    terms = _joined(":", base, terms)
            else:
                terms = _joined(sign, terms, self.terms(_BINDING[sign]))
        return terms

    def _next(self) -> str:
        if not self.left:
            raise ValueError("the formula ends too soon")
        return self.left.pop()

    def _operand(self) -> list[frozenset[str]]:
        token = self._next()
        if token in ("(", "["):
            terms = self.terms(0)
            self._next()
            return terms
        if token == "+":
            return self.terms(_SIGN)
        if token == "-":
            self._removed(_SIGN)
        elif token in ("0", "1"):
            self.intercept = (token == "1") == self._adding
        elif re.match(r"[^\W\d]", token):
            return [frozenset([token])]
        else:
            raise ValueError(token)
        return []

    def _removed(self, binding: int) -> list[frozenset[str]]:
        self._adding = not self._adding
        terms = self.terms(binding)
        self._adding = not self._adding
        return terms


def _joined(
    sign: str, left: list[frozenset[str]], right: list[frozenset[str]]
) -> list[frozenset[str]]:
    terms: Iterable[frozenset[str]]
    if sign == "+":
        terms = left + right
    elif not left:  # so 1*a and 1/a have no terms
        terms = []
    elif sign == "/":
        terms = left + [term.union(*left) for term in right]
    elif sign == "%in%":
        terms = [term.union(*right) for term in left]
    else:
        products = [a | b for a in left for b in right]
        terms = left + right + products if sign == "*" else products
    return list(dict.fromkeys(terms))
