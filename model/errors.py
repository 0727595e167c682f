"""The one error and the one warning that bad input raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, key or argument is wrong. This is a ValueError, whose message names the cause."""


class InputWarning(UserWarning):
    """The input could be used, but it probably does not say what was meant."""


def suggest(name: str, known: Iterable[object]) -> str:
    """A sentence offering the nearest known name, or else listing them."""
    names = [str(k) for k in known]
    folded = {k.casefold(): k for k in names}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean '{folded[close[0]]}'?"
    if not names:
        return "There are none."
    return f"Known: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
