"""The occasions of a table with one row a capture."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.capture_times import OUTSIDE, Period, capture_times
from ddml.data.cells import MISSING, Cells, as_text
from ddml.data.checks import Place, require_few_occasions
from ddml.data.dates import date_of_parts, is_date
from ddml.data.factors import distinct_rows
from ddml.data.far_times import warn_of_far_times
from ddml.data.headers import Occasions
from ddml.data.sheet import Sheet
from ddml.errors import DataError, label, listing

TIME_NAME = re.compile(r"(?i)(.*[ _.])?(date|year)|time|occasion|session|period")
_PARTS = {"year": "y|yr|yy|yyyy|year", "month": "m|mm|mo|mon|month", "day": "d|dd|day"}


@dataclass(frozen=True)
class Timing:
    """How rows fall on occasions, as `Histories.from_records` describes it."""

    time: str | Sequence[str]
    period: Period = None
    secondary: str | None = None
    occasions: Sequence[Any] | None = None
    dayfirst: bool | None = None

    @property
    def time_columns(self) -> list[str]:
        names = list(self.time) if isinstance(self.time, list | tuple) else [self.time]
        if not 0 < len(names) <= len(_PARTS) or not all(isinstance(name, str) for name in names):
            raise DataError(f"time is {self.time!r}. Name one column, or those of the year, the month and the day.")
        return [str(name) for name in names]


class RowTimes(NamedTuple):
    """Each row's time and its place within that, their unit, and the times that were sampled if the user gave them."""

    times: Array
    within: Array
    unit: str
    planned: Sequence[Any] | None


def row_times(sheet: Sheet, timing: Timing) -> RowTimes:
    times, unit, planned = _times(sheet, timing)
    within = np.zeros(len(times))
    if timing.secondary:
        within = capture_times(Cells.of(sheet.frame[timing.secondary]), None, timing.dayfirst, sheet.place)[0]
    return RowTimes(times, within, unit, planned)


def on_occasions(rows: RowTimes) -> tuple[Array, Occasions]:
    """Each row's occasion, or -1."""
    times, within, unit, planned = rows
    primary = np.unique(pd.unique(times[times != OUTSIDE]) if planned is None else np.array(planned, dtype=float))
    position = pd.Index(primary).get_indexer(times)
    within = pd.factorize(within, sort=True)[0] if within.any() else np.zeros(len(times), dtype=int)
    keys, span = position * (within.max() + 1) + within, within.max() + 1
    empty = np.setdiff1d(np.arange(len(primary)), pd.unique(position))
    distinct = np.union1d(pd.unique(keys[position >= 0]), empty * span)
    require_few_occasions(len(distinct))
    if len(distinct) < 2:
        raise DataError(
            f"The captures fall on {len(distinct)} occasion(s). At least two are needed: check time and period."
        )
    moments = primary[distinct // span]
    begin_time = 1 if unit in ("days", "months") else float(moments[0])
    found = Occasions(list(map(label, moments)), np.diff(moments).tolist(), begin_time, unit=unit * (unit != "seasons"))
    return np.where(position < 0, -1, np.searchsorted(distinct, keys)), found


def listed_words(occasions: Sequence[Any] | None) -> list[str] | None:
    """The occasions, if they are words and not numbers."""
    if occasions is None or not pd.to_numeric(pd.Series(occasions, dtype=object), errors="coerce").hasnans:
        return None
    return [as_text(word) for word in pd.Series(occasions, dtype=object)]


def _times(sheet: Sheet, timing: Timing) -> tuple[Array, str, Sequence[Any] | None]:
    """Each row's time, their unit, and the times that were sampled if the user gave them."""
    names, period, listed = timing.time_columns, timing.period, timing.occasions
    cells = Cells.of(sheet.frame[names[0]]) if len(names) == 1 else _joined_dates(sheet, names)
    words = listed_words(listed)
    if words and period is None and len(names) == 1 and not any(map(is_date, words)):
        return _word_times(cells, words, sheet.place), "", range(1, len(words) + 1)
    period = "month" if len(names) == 2 and period is None else period
    if len(names) == 2 and period not in ("year", "month"):
        raise DataError("time names a year and a month, so period can only be 'year' or 'month'. Add the day.")
    times, unit = capture_times(cells, period, timing.dayfirst, sheet.place)
    if listed is not None and (unit in ("days", "months") or words):
        raise DataError("occasions lists the years, numbers or words of the study. For dates, give seasons as period.")
    planned = list(period) if listed is None and isinstance(period, Mapping) else listed
    if planned is None:
        cure = "" if unit in ("days", "months") else "If it is right, list the study's times in occasions=[...]."
        warn_of_far_times(times, unit, lambda row: f"{sheet.place(row)}: the time {cells.text(row)}", cure)
    return times, unit, planned


def _word_times(cells: Cells, words: list[str], place: Place) -> Array:
    numbers = {" ".join(word.casefold().split()): number for number, word in enumerate(words, start=1)}
    if len(numbers) < len(words):
        raise DataError(f"occasions names a word twice: {listing(words, 20)}. Give each occasion a word of its own.")
    times = {text: numbers.get(" ".join(text.casefold().split())) for text in cells.texts}
    if (row := cells.first_row(lambda text: times[text] is None)) is not None:
        cure = "Fill it in" if cells.text(row).lower() in MISSING else "Correct it, add it to occasions"
        raise DataError(
            f"{place(row)}: the time is {cells.text(row)!r}, which is not among {listing(words, 20)}. {cure}, or "
            "leave its rows out with where=."
        )
    return cells.spread(list(times.values()), float)


def _joined_dates(sheet: Sheet, names: list[str]) -> Cells:
    """The date that a year, a month and perhaps a day make. Plain names may come in any order."""
    by_name = [name for pattern in _PARTS.values() for name in names if re.fullmatch(pattern, name.lower())]
    names = by_name if len(by_name) == len(names) else names
    parts = [Cells.of(sheet.frame[name]) for name in names]
    codes, firsts = distinct_rows((part.codes for part in parts), len(sheet.frame))
    dates = []
    for row in firsts:
        texts = [part.text(row) for part in parts]
        if (date := date_of_parts(*texts)) is None:
            given = ", ".join(f"{role} {text!r}" for role, text in zip(_PARTS, texts, strict=False))
            raise DataError(
                f"{sheet.place(row)}: {given} is no date. Correct it, and name the columns in the order "
                "time=[year, month, day]."
            )
        dates.append(date.isoformat())
    return Cells(codes, dates)
