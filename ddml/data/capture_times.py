"""The occasion of each capture, from its time or date."""

import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ddml.arrays import Array
from ddml.data.cells import Cells
from ddml.data.checks import Place
from ddml.data.dates import from_dates, is_date
from ddml.errors import DataError, DataWarning, warn

Period: TypeAlias = str | tuple[str, str] | Mapping[float, tuple[Any, Any]] | None

OUTSIDE = -np.inf
_UNITS = {"year": ("Y", 1970), "month": ("M", 0), "day": ("D", 0)}
_NUMBER = re.compile(r"[-+]?[0-9]{1,12}([.,][0-9]+)?")
_SPREADSHEET_DAYS, _SPREADSHEET_ZERO = (10_000, 70_000), np.datetime64("1899-12-30")


def capture_times(cells: Cells, period: Period, dayfirst: bool | None, place: Place) -> tuple[Array, str]:
    """A number for each row, which is OUTSIDE for a date in no season; and the unit, if they were dates."""
    texts = cells.texts

    def place_of_text(code: int) -> str:
        return place(int(np.argmax(cells.codes == code)))

    are_numbers = [bool(_NUMBER.fullmatch(text)) and not is_date(text) for text in texts]
    if all(are_numbers):
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        if period is None or (period == "year" and np.all((numbers == np.round(numbers)) & (numbers < 2200))):
            return numbers[cells.codes], ""
        if np.all((numbers > _SPREADSHEET_DAYS[0]) & (numbers < _SPREADSHEET_DAYS[1])):
            texts = (_SPREADSHEET_ZERO + numbers.astype(int)).astype(str).tolist()
            warn(f"{place(0)}: {cells.texts[0]} is taken as a spreadsheet's number for {texts[0]}.", DataWarning)
    elif period is None and not any(map(is_date, texts)):
        bad = are_numbers.index(False)
        words = "" if any(are_numbers) else f" If the occasions are words, list them in order: occasions={texts[:8]}."
        raise DataError(f"{place_of_text(bad)}: the time is {texts[bad]!r}. Give a number or a date.{words}")
    meaning, unit = _grouping("day" if period is None else period)
    return from_dates(texts, meaning, dayfirst, place_of_text)[cells.codes], unit


def are_dates(cells: Cells) -> bool:
    """Whether any is a date, or all are numbers such as a spreadsheet keeps for dates."""
    numbers = [float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else 0.0 for text in cells.texts]
    are_serial = bool(numbers) and _SPREADSHEET_DAYS[0] < min(numbers) <= max(numbers) < _SPREADSHEET_DAYS[1]
    return are_serial or any(map(is_date, cells.texts))


def _grouping(period: Any) -> tuple[Callable[[Array], Array], str]:
    if isinstance(period, str) and period in _UNITS:
        code, zero = _UNITS[period]
        return lambda dates: dates.astype(f"datetime64[{code}]").astype(float) + zero, f"{period}s"
    if isinstance(period, Mapping) and period and all(isinstance(time, Real) for time in period):
        seasons = {time: _season(period[time]) for time in sorted(period)}
        if np.any(np.diff(np.ravel(list(seasons.values())))[1::2].astype(int) <= 0):
            raise DataError("period: the seasons overlap, or are not in the order of their times. Correct them.")
        return lambda dates: _within(dates, seasons), "seasons"
    if isinstance(period, tuple | list) and len(period) == 2 and all(is_date(f"2000-{day}") for day in period):
        start, end = (
            int(end[:-3]) * 100 + int(end[-2:]) for end in (str(_season([f"2000-{day}"] * 2)[0])[5:] for day in period)
        )
        return lambda dates: _yearly(dates, start, end), "years"
    raise DataError(
        f"period is {period!r}. Give 'year', 'month' or 'day'; a yearly season such as ('04-15', '08-31'); or the "
        "time of each season with its dates, as in {2001: ('2001-04-15', '2001-08-31')}."
    )


def _season(ends: Any) -> Array:
    texts = Cells.of(np.array(ends, dtype=object).ravel())
    dates = from_dates(texts.texts, lambda days: days, None, lambda _: "period")[texts.codes]
    if len(dates) != 2 or dates[0] > dates[1]:
        raise DataError(f"period: {ends!r} is no season. Give its first and its last day.")
    return dates


def _within(dates: Array, seasons: Mapping[float, Array]) -> Array:
    times = np.full(len(dates), OUTSIDE)
    for time, (first, last) in seasons.items():
        times[(dates >= first) & (dates <= last)] = time
    return times


def _yearly(dates: Array, start: int, end: int) -> Array:
    """A season that spans the new year belongs to the year in which it starts."""
    days, years = np.array([(100 * date.month + date.day, date.year) for date in dates.tolist()]).T
    inside = (days >= start) & (days <= end) if start <= end else (days >= start) | (days <= end)
    return np.where(inside, years - (days < start), OUTSIDE)
