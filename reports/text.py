"""Numbers and lists as a reader wants them."""

import math
import re
from collections.abc import Sequence

ABSENT = "–"
MINUS = "−"
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """Without the characters that XML, UTF-8 or a terminal cannot carry."""
    return _UNPRINTABLE.sub("\ufffd", str(text))


def clipped(text: object, most: int) -> str:
    """On one line, and cut in the middle, because similar names tend to differ at their ends."""
    line = " ".join(printable(text).split())
    return line if len(line) <= most else f"{line[: most // 2]}…{line[-((most - 1) // 2) :]}"


def tidy(formatted: str) -> str:
    """-1.5e+06 as −1.5e6."""
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", formatted).replace("-", MINUS)


def number(value: float | None, figures: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return ABSENT
    whole = 10 ** (figures - 1) <= abs(value) < 1e9
    return tidy(f"{value:,.0f}" if whole else f"{value:z.{figures}g}")


def decimals(value: float | None, places: int = 2) -> str:
    return ABSENT if value is None or not math.isfinite(value) else tidy(f"{value:z.{places}f}")


def with_error(value: float, error: float | None) -> str:
    """`0.412 (0.013)`: the error to two figures, and the value to the same place."""
    if not math.isfinite(value) or error is None or not 1e-9 * abs(value) < error < math.inf:
        return number(value, 4)
    places = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    if places > 6 or max(abs(value), error) >= 1e9:
        figures = max(math.floor(math.log10(abs(value) or error)) + places, 0)
        return tidy(f"{value:z.{figures}e} ({error:.1e})")
    shown = (f"{round(x, places):z,.{max(places, 0)}f}" for x in (value, error))
    return tidy("{} ({})".format(*shown))


def percent(share: float, error: float | None = None) -> str:
    """With enough decimals that one failure in many never rounds away."""
    if not math.isfinite(share):
        return ABSENT
    edge = min(abs(share), abs(1 - share))
    places = 0 if edge == 0 else max(-math.floor(math.log10(edge)) - 2, 0)
    if error is None or not error > 0:
        return tidy(f"{share:z.{min(places, 6)}%}")
    places = min(max(places, int(error < 0.1), -math.floor(math.log10(error)) - 2), 6)
    return tidy(f"{share:z.{places}%} ({100 * error:.{places}f})")


def with_count(text: str, n: float) -> str:
    """Mark a number that rests on only `n` of the replicates; NaN is for one that has them all."""
    return f"{text} [n = {n:,.0f}]" if n > 0 and text != ABSENT else text


def seconds(value: float) -> str:
    if not math.isfinite(value):
        return ABSENT
    return f"{number(1000 * value, 2)} ms" if value < 1 else f"{number(value, 2)} s"


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (int(n) != 1)}"


def listed(items: Sequence[str], most: int = 12, last: str = "and") -> str:
    """`a, b and c`; of a longer list, the first few and the number of the others."""
    words = list(items)
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return f" {last} ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)
