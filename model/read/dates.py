"""A column of times that may hold dates, in whichever way they were written.

Libraries guess the order of day and month for each date by itself. Here the whole column must
agree on one order, and a column that allows two is refused.
"""

import datetime
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from remlbench.model.errors import InputError
from remlbench.model.read.checks import warn
from remlbench.model.read.grid import flags
from remlbench.model.read.numbers import ALSO_MISSING, MISSING, among, read_numbers
from remlbench.model.read.table import Table, is_text

DAY = 86_400
ORDERS = ("day-first", "month-first", "year-first")

_EPOCH = datetime.date(1970, 1, 1).toordinal()
# English, and the German, French, Spanish, Italian, Portuguese and Dutch that differ from it.
_MONTHS = (
    *("jan|jän|ene|gen", "feb|f[eé]v", "mar|mär|mrz|mrt|maa", "apr|avr|abr", "ma[yig]|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "sep|set", "o[ck]t|ott|out", "nov"),
    "d[eé]c|dez|dic",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_LIKE_DATE = (
    r"^(\d{1,4}([-/]|\. ?)\d\d?([-/]|\. ?)\d\d(\d\d)?\b|\d{4}[-/ ]\d\d?\b|\d{4}\.\d\d?\.\d|"
    rf"\d\d? \d\d? \d{{4}}$|\d{{8}}[t ]\d)|\b\d*({'|'.join(_MONTHS)})\pL*[-/., ]*\d"
)
_PARTS = (
    r"^(?P<date>.*?)(?:(?:t|,? +(?:at )?)(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?)?$"
)


@dataclass(frozen=True)
class Calendar:
    """How the dates of a column were read."""

    order: str | None
    utc: bool


def read_times(
    table: Table, k: int, order: str | Literal[False] | None
) -> tuple[np.ndarray, Calendar | None]:
    """Numbers as they are, or dates as seconds since 1970. `order` is the key 'dates'."""
    cells = table.cells(k)
    if order is not False and is_text(cells):
        coded = cells.dictionary_encode()
        texts = pc.utf8_trim(pc.utf8_lower(coded.dictionary), "'")
        known = ~among(coded.dictionary, MISSING) & ~among(texts, (*ALSO_MISSING, "nat"))
        some = texts.filter(pa.array(known))[:1000]
        if 2 * flags(pc.match_substring_regex(some, _LIKE_DATE)).sum() > len(some):
            table.name_formulas(k)
            return _read_dates(table, k, texts, known, coded.indices.to_numpy(), order)
    values = read_numbers(table, k, cure=" It must hold numbers or dates (the time).")
    if order is False or not (order or resemble_dates(values)):
        return values, None
    distinct, codes = np.unique(values, return_inverse=True)
    # A number has lost any zero before its day, month or year.
    digits = 6 if np.nanmax(distinct, initial=0) < 1e6 else 8
    if digits == 6 and not order:
        warn(
            f"{table.source}: '{table.names[k]}' is taken for numbers, though {distinct[0]:.0f} "
            "and the others could be dates. If they are, write them with the day and a year of "
            "four digits; if not, set dates = false in [data]."
        )
        return values, None
    texts = pa.array([f"{v:.15g}".zfill(digits) for v in distinct], pa.large_string())
    return _read_dates(table, k, texts, ~np.isnan(distinct), codes, order)


def resemble_dates(values: np.ndarray) -> bool:
    """Whether most of these numbers are dates without separators, such as 20211225."""
    values = values[~np.isnan(values)]
    if not len(values) or np.median(values) < 1e5 or (values != np.floor(values)).any():
        return False
    distinct = np.unique(values)
    texts = [f"{v:.0f}" for v in distinct[:: len(distinct) // 200 + 1]]
    if distinct[-1] < 1e6:
        # So many numbers of six digits could be dates that all must be.
        month = r"(0[1-9]|1[0-2])"
        forms = (rf"(19|20)\d\d{month}", rf"\d\d{month}(0[1-9]|[12]\d|3[01])")
        return len(texts) > 4 and any(all(re.fullmatch(f, t) for t in texts) for f in forms)
    if distinct[-1] > 1e8:
        texts = [text[:8] if len(text) in (12, 14) else "" for text in texts]
    valid = [sum(_day(t.zfill(8), order, 0) is not None for t in texts) for order in ORDERS]
    return 2 * max(valid) > len(texts)


def count_days(seconds: np.ndarray, name: str, calendar: Calendar) -> tuple[np.ndarray, str]:
    """Days since the earliest, and the note that says so."""
    start = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds.min())
    shown = start.isoformat(" ").removesuffix("" if calendar.utc else " 00:00:00")
    note = f"Dates in '{name}' became days since the earliest, {shown}{' UTC' * calendar.utc}"
    if calendar.order:
        note += f" (read {calendar.order})"
    return (seconds - seconds.min()) / DAY, note


def _read_dates(
    table: Table, k: int, texts: pa.Array, known: np.ndarray, codes: np.ndarray, order: str | None
) -> tuple[np.ndarray, Calendar]:
    """Row i holds `texts[codes[i]]`, or nothing where that is not `known`."""
    kept = np.flatnonzero(known)
    texts = pc.replace_substring_regex(texts.take(kept), r"[\s\x{a0}\x{202f}]+", " ")
    texts = pc.replace_substring_regex(texts, r"^(\d{8})[t ]?(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4")
    texts = pc.replace_substring_regex(texts, r"^(\d{8})[t ]?(\d\d)(\d\d)", r"\1 \2:\3")
    parts = pc.extract_regex(texts, _PARTS)
    dates = parts.field("date").dictionary_encode()
    which = dates.indices.to_numpy()

    def at(faulty: np.ndarray) -> str:
        """The first row with one of these texts."""
        row = int(np.isin(codes, kept[faulty]).argmax())
        return f"{table.where(row)}: '{table.names[k]}' holds {str(table.cells(k)[row])[:40]!r}"

    written = dates.dictionary.to_pylist()
    readings = {o: _days(written, o)[which] for o in ([order] if order else ORDERS)}
    valid = {o: days for o, days in readings.items() if not np.isnan(days).any()}
    if not valid:
        best = min(readings, key=lambda o: np.isnan(readings[o]).sum())
        faulty = np.isnan(readings[best])
        never = np.all([np.isnan(_days(written, o)[which]) for o in ORDERS], axis=0)
        if never.any():
            raise InputError(
                f"{at(never)}, which is not a date. Write it as in 2021-12-25, or write NA if it "
                "is missing. If the column holds plain numbers, set dates = false in [data]."
            )
        reason = "as 'dates' in [data] says" if order else "as most of the column is"
        raise InputError(
            f"{at(faulty)}, which is not a date if it is read {best}, {reason}. Write all the "
            "dates in one way."
        )
    # Nearly any 25/12/21 could have the year first, but then its days would span decades.
    spans = {o: np.ptp(days) if len(days) else 0 for o, days in valid.items()}
    if len(valid) > 1 and spans.get("year-first", 0) > min(spans.values()):
        del valid["year-first"]
    (order, days), *rivals = valid.items()
    for _, other in rivals:
        if (other != days).any():
            i = int((other != days).argmax())
            a, b = (datetime.date.fromordinal(_EPOCH + int(x[i])) for x in (days, other))
            cures = " or ".join(f'dates = "{o}"' for o in valid)
            raise InputError(
                f"{at(np.array([i]))}, which could be {a.day} {a:%B %Y} or {b.day} {b:%B %Y}, and "
                f"no other date settles the order of day and month. Set {cures} in [data]."
            )
    clock, offset = _clock(parts), _offsets(parts.field("zone"))
    if np.isnan(clock).any():
        raise InputError(f"{at(np.isnan(clock))}, whose time of day does not exist. Correct it.")
    zoned = ~np.isnan(offset)
    if zoned.any() and not zoned.all():
        raise InputError(
            f"{at(~zoned)}, with no time zone, though other dates have one. Give it for all or "
            "for none."
        )
    # Midnights are whole days apart, even across a change to summer time.
    utc = bool(zoned.any() and (clock.any() or np.ptp(offset) > 3600))
    seconds = np.full(len(known), np.nan)
    seconds[kept] = days * DAY + clock - (offset if utc else 0)
    plain = all(re.search(r"^\d{4}\D|^(19|20)\d{6}$|[a-z]", text) for text in written)
    return seconds[codes], Calendar(None if plain else order, utc)


def _days(texts: list[str], order: str) -> np.ndarray:
    """Days since 1970, NaN for a text that is no date in this order."""
    short = sorted({int(f[0]) for text in texts if (f := _fields(text, order)) and len(f[0]) == 2})
    last = 2068
    if short:
        # The years of two digits end before their longest gap, so 68, 69 and 70 stay together.
        end = short[int(np.diff([*short, short[0] + 100]).argmax())]
        last = end + (2000 if end <= 68 else 1900)
    return np.array([_day(text, order, last) for text in texts], dtype=float)


def _day(text: str, order: str, last_year: int) -> int | None:
    if (fields := _fields(text, order)) is None or len(fields[0]) not in (2, 4):
        return None
    year, month, day = map(int, fields)
    if len(fields[0]) == 2:
        year = last_year - (last_year - year) % 100
    elif text.isdecimal() and not 1900 <= year < 2100:
        return None
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _fields(text: str, order: str) -> tuple[str, str, str] | None:
    """Year, month and day. `order` decides only what the text itself leaves open."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b| (of|de)\b", "", _WEEKDAY.sub("", text))
    if re.search(r"[^\w\s,./-]|^-", text):
        return None
    words, numbers = re.findall(r"[^\W\d]+", text), re.findall(r"[0-9]{1,8}", text)
    if words:
        months = [str(m) for m, names in enumerate(_MONTHS, 1) if re.match(names, words[0])]
        if len(words) > 1 or not months:
            return None
        if len(numbers) == 1 and len(numbers[0]) == 4:
            return numbers[0], months[0], "1"
        if len(numbers) != 2:
            return None
        a, b = numbers
        year_first = len(a) == 4 or (order == "year-first" and len(b) < 4 and text[0].isdigit())
        return (a, months[0], b) if year_first else (b, months[0], a)
    if len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        cut = len(digits) - 4 if order == "year-first" else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    if len(numbers) == 2 and len(numbers[0]) == 4:
        numbers.append("1")
    if len(numbers) != 3:
        return None
    a, b, c = numbers
    if len(a) == 4 or order == "year-first":
        return a, b, c
    return (c, b, a) if order == "day-first" else (c, a, b)


def _clock(parts: pa.StructArray) -> np.ndarray:
    """Seconds since midnight, NaN for a time that does not exist."""
    h, m, s = (
        pc.utf8_lpad(pc.replace_substring(parts.field(n), ",", "."), 1, "0")
        .cast(pa.float64())
        .to_numpy()
        for n in "hms"
    )
    am, pm = (flags(pc.starts_with(parts.field("half"), letter)) for letter in "ap")
    exists = (h <= np.where(am | pm, 12, 24)) & (m < 60) & (s < 61)
    h = np.where(am | pm, h % 12 + 12 * pm, h)
    return np.where(exists, 3600 * h + 60 * m + s, np.nan)


def _offsets(zones: pa.Array) -> np.ndarray:
    """Seconds ahead of UTC, NaN where no zone is given."""
    coded, offsets = zones.dictionary_encode(), []
    for zone in coded.dictionary.to_pylist():
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        size = 3600 * int(digits[:2]) + 60 * int(digits[2:])
        offsets.append(np.nan if not zone else -size if "-" in zone else size)
    return np.array(offsets, dtype=float)[coded.indices.to_numpy()]
