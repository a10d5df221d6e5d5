"""Series of headers that name occasions, and the times that they give."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddml.arrays import Array
from ddml.data.dates import from_dates, is_date, month_number
from ddml.errors import DataError, listing

_NUMBER = re.compile(r"[0-9]{1,9}")
_DATES, _MONTHS = "dates", "months"
_DAYS = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}
_ENGLISH_MONTHS = "january february march april may june july august september october november december"


class Occasions(NamedTuple):
    """The columns that are occasions, and what their headers say of time."""

    names: list[str]
    intervals: list[float] | None = None
    begin_time: float = 1
    has_gaps: bool = False
    unit: str = ""

    @property
    def periods(self) -> Array:
        """The primary period of each occasion, where the intervals are known."""
        return np.cumsum([0, *np.not_equal(self.intervals or [], 0)])

    def in_unit(self, unit: str | None) -> "Occasions":
        """The same, with time in days, months or years."""
        if unit is None:
            return self
        if not isinstance(unit, str) or (wanted := f"{unit.removesuffix('s')}s") not in _DAYS:
            raise DataError(f"unit is {unit!r}. Give 'day', 'month' or 'year'.")
        given = self.unit or "years" * (1800 <= self.begin_time < 2200)
        if not given or self.intervals is None:
            raise DataError("unit applies where the occasions are dates, and these are not. Pass intervals instead.")
        if given == wanted:
            return self._replace(unit=wanted)
        intervals = [interval * _DAYS[given] / _DAYS[wanted] for interval in self.intervals]
        return self._replace(intervals=intervals, begin_time=1, unit=wanted)


def series_among(names: Sequence[str]) -> list[list[str]]:
    """The sets of headers that differ only in their numbers, as y2001 and y2002 do, or that are dates or months."""
    series: dict[str, list[str]] = {}
    for name in names:
        if pattern := _pattern(name):
            series.setdefault(pattern, []).append(name)
    return [alike for alike in series.values() if len(alike) > 1]


def occasions_of(names: list[str], dayfirst: bool | None) -> Occasions:
    if series_among(names) != [names]:
        return Occasions(names)
    if (pattern := _pattern(names[0])) == _DATES:
        days = from_dates([*map(_date_part, names)], lambda dates: dates.astype(int), dayfirst, lambda _: "The header")
        names = [names[position] for position in np.argsort(days)]
        return Occasions(names, _steps(names, np.sort(days)), unit="days")
    numbers = np.array([[int(part) for part in _NUMBER.findall(name)][:2] or [0] for name in map(_bare, names)])
    if pattern.startswith(_MONTHS):
        months = np.array([_month(name) for name in names])
        # Without years, each month is the next of its name.
        steps = _steps(names, 12 * numbers[:, 0] + months) if numbers.any() else (np.diff(months) - 1) % 12 + 1.0
        return Occasions(names, list(steps), unit="months")
    # Column 1800 of a long unlabelled array is no year.
    first, are_years = numbers[:, 0], bool(np.all((numbers[:, 0] >= 1800) & (numbers[:, 0] < 2200)))
    if numbers.shape[1] == 1 and not are_years and 2 * np.sum((first >= 1900) & (first < 2100)) > len(first) < 500:
        odd = names[int(np.argmax((first < 1800) | (first >= 2200)))]
        raise DataError(f"The column {odd!r} stands among years. Correct it, or pass covariates=[{odd!r}].")
    if are_years and numbers.shape[1] == 1:
        names, first = [names[position] for position in np.argsort(first)], np.sort(first)
    if numbers.shape[1] == 2 and not np.all((numbers[:, 1] - first) % 100 == 1):
        steps = _steps(names, first * 1e9 + numbers[:, 1])
        if are_years and numbers[:, 1].max() <= 12 and all(re.search(r"\d{4}[-/.]\d\d$", name) for name in names):
            return Occasions(names, _steps(names, 12 * first + numbers[:, 1]), unit="months")
        steps = np.diff(first).astype(float).tolist()
    else:
        steps = _steps(names, first)
    if are_years:
        return Occasions(names, steps, int(first[0]), unit="years")
    return Occasions(names, np.minimum(steps, 1).tolist(), has_gaps=max(steps) > 1)


def _pattern(name: str) -> str:
    if is_date(_date_part(name)):
        return _DATES
    if _month(name):
        return _MONTHS + "#" * len(_NUMBER.findall(name))
    pattern = _NUMBER.sub("#", _bare(name).lower().replace("#", ""))
    return pattern if "#" in pattern else ""


def _bare(name: str) -> str:
    return name.removesuffix(".0") if re.fullmatch(r"[0-9]{4}\.0", name) else name


def _date_part(name: str) -> str:
    """R puts an X before a header that starts with a digit."""
    return name if is_date(name) else re.sub(r"^\D+", "", name)


def _month(name: str) -> int | None:
    found = re.fullmatch(r"(?i)(?:\d{4}[-_ ./]?)?([a-z]{3,9})(?:[-_ ./]?\d{4})?", name)
    return (
        month_number(found[1])
        if found and any(month.startswith(found[1].lower()) for month in _ENGLISH_MONTHS.split())
        else None
    )


def _steps(names: list[str], positions: Any) -> list[float]:
    steps = np.diff(np.asarray(positions, dtype=float))
    if late := [pair for pair, step in zip(itertools.pairwise(names), steps, strict=True) if step <= 0]:
        raise DataError(
            f"The columns {listing(late[0])} are not in rising order. Reorder them, or name those that are not "
            "occasions in covariates=[...]."
        )
    return steps.tolist()
