"""Dates as people write them. The order of day and month is never guessed where it matters."""

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from ddml.arrays import Array
from ddml.errors import DataError

# How each month starts in English, French, German, Spanish and Italian.
_MONTHS = [
    "jan|jän|ene|gen",
    "f[eé][bv]",
    "mar|mär|mrz",
    "a[pvb]r",
    "ma[yig]",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[ckt]t",
    "nov",
    "d[eéi][cz]",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(r"(t|,? +)\d\d?:\d\d(:\d\d([.,]\d+)?)? *([ap]\.?m\.?)? *(z|utc|gmt|[-+]\d\d:?(\d\d)?)?$")
_PART = re.compile(r"([0-9]+)(?:st|nd|rd|th)?|([^\W\d_]+)")
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = "dmy", "mdy", "ymd"


def month_number(word: str) -> int | None:
    return next((number for number, start in enumerate(_MONTHS, start=1) if re.match(start, word.lower())), None)


def is_date(text: str) -> bool:
    return any(_date(text, order) for order in (_DAY_FIRST, _MONTH_FIRST))


def without_clock(text: str) -> str:
    return _CLOCK.sub("", text.lower()) if is_date(text) else text


def date_of_parts(year: str, month: str, day: str = "1") -> datetime.date | None:
    """The month may be a number or a name."""
    year, month, day = (re.sub(r"[.,]0*$", "", part) for part in (year, month, day))
    is_plain = year.isdecimal() and len(year) in (2, 4) and day.isdecimal() and len(day) <= 2
    return _date(f"{day}/{month}/{year}", _DAY_FIRST) if is_plain else None


def from_dates(
    texts: Sequence[str], meaning: Callable[[Array], Array], dayfirst: bool | None, place: Callable[[int], str]
) -> Array:
    """What `meaning` makes of the dates, if it is the same in every order that all of them allow."""
    orders = [_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST] if dayfirst is None else [_DAY_FIRST if dayfirst else _MONTH_FIRST]
    readings = [[_date(text, order) for text in texts] for order in orders]
    whole = [np.array(dates, dtype="datetime64[D]") for dates in readings if all(dates)]
    if not whole:
        bad = max(readings, key=lambda dates: sum(map(bool, dates))).index(None)
        fault = "has day and month in another order than the rest" if is_date(texts[bad]) else "is no date"
        raise DataError(f"{place(bad)}: {texts[bad]!r} {fault}. Write it as in 2001-05-31.")
    first, *others = map(meaning, whole)
    for other in others:
        if (differ := np.flatnonzero((first != other).reshape(len(texts), -1).any(axis=1))).size:
            raise DataError(
                f"{place(differ[0])}: the date {texts[differ[0]]!r} can be read in two ways, and no other settles "
                "it. Pass dayfirst=True or dayfirst=False, or write dates as in 2001-05-31."
            )
    return first


def _date(text: str, order: str) -> datetime.date | None:
    bare = _CLOCK.sub("", _WEEKDAY.sub("", text.lower())) if len(text) < 60 else ""
    if re.fullmatch(r"(18|19|20)[0-9]{6}", bare):
        bare = f"{bare[:4]}-{bare[4:6]}-{bare[6:]}"
    parts = [digits or word for digits, word in _PART.findall(bare)]
    if len(parts) != 3 or re.search(r"[^\w ,./-]", bare):
        return None
    named = [position for position, part in enumerate(parts) if not part.isdecimal()]
    if len(parts[0]) == 4 and 0 not in named:
        order = _YEAR_FIRST
    elif named:
        order = _DAY_FIRST if named[0] else _MONTH_FIRST
    elif order == _YEAR_FIRST and "-" not in bare:
        return None
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number, now = int(year), datetime.date.today().year
        # A year of two digits lies in the past.
        number = now - (now - number) % 100 if len(year) == 2 else number
        found = datetime.date(number, month_number(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if 1700 < found.year < 2200 else None
