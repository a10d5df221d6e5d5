"""The columns of a table with one row an animal or nest: which they are, and what their cells mean."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.capture_times import Period, are_dates, capture_times
from ddml.data.cells import FALSE, MISSING, TRUE, Cells
from ddml.data.far_times import warn_of_far_times
from ddml.data.sheet import Sheet
from ddml.errors import DataError, listing

_WHEN = "(date|day|year|week|time)?"
_NAMES = {
    "start": "firstfound|start|begin|entry|enter|entered|first|capture|release|deploy(ed|ment)?|ringing|banding"
    "|(releas|ring|band|tagg|mark|collar|captur)ed",
    "last_alive": "last(present|active|alive|seenalive|knownalive|knownactive)",
    "end": "lastcheck(ed)?|lastvisit(ed)?|end|exit|stop|last|final|recovery|recovered|fate(?=.)",
}
_OF_DEATH, _OF_LIFE = (
    "dead|died|death|failed|failure|fail|event|mortality",
    "survived|success(ful)?|hatched|fledged|alive",
)
_PATTERNS = {role: re.compile(f"{_WHEN}(of)?({names})(on|at)?{_WHEN}") for role, names in _NAMES.items()}
_PATTERNS["fate"] = re.compile(f"(nest|final)?(fate|outcome|status)|{_OF_DEATH}|{_OF_LIFE}|censored")
# A nest is found at its start, and a ringed bird at its end.
_FOUND = re.compile(f"{_WHEN}found(dead)?{_WHEN}")
_DEATH = re.compile(
    r"dead|died|death|mort(ality)?|fail(ed|ure)?|unsuccessful|(de)?predat(ed|ion)|abandon(ed|ment)?|deserted|destroyed"
    r"|flooded|trampled|killed|shot|harvest(ed)?|hunted|starv(ed|ation)|road ?kill|recovered|found dead"
)
_LIFE = re.compile(r"alive|live|active|surviv(ed|or)|success(ful)?|succeeded|hatch(ed)?|fledged?|censor(ed)?")
_MEANINGS = {
    "start": "the time at which each was marked or found",
    "last_alive": "the last time at which each was known to be alive or active",
    "end": "the time of each one's last check, or at which it was found dead",
    "fate": "each one's fate",
}


def role_of(name: str, found_means: str) -> str | None:
    letters = re.sub(r"[^a-z]", "", name.lower())
    if _FOUND.fullmatch(letters):
        return found_means
    return next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(letters)), None)


def role_columns(
    names: Iterable[str], wanted: Iterable[str], options: Mapping[str, Any], found_means: str
) -> dict[str, str]:
    """Those that the user named, and else those whose names leave no doubt."""
    columns, names = {role: options[role] for role in wanted if role in options}, list(names)
    for role in (role for role in wanted if role not in options):
        found = [name for name in names if role_of(name, found_means) == role and name not in options.values()]
        found = [name for name in found if name.lower() in ("fate", "firstfound", "lastchecked")] or found
        if len(found) != 1:
            raise DataError(
                f"Pass {role}= the column of {_MEANINGS[role]} (on the command line: --{role.replace('_', '-')}). "
                f"The columns are {listing(names, 20)}."
            )
        columns[role] = found[0]
    return columns


def deaths(sheet: Sheet, name: str) -> tuple[Array, str]:
    """Which rows end in a death or failure, and a note of how the column was read."""
    cells, letters = Cells.of(sheet.frame[name]), re.sub(r"[^a-z]", "", name.lower())
    is_reversed = bool(re.fullmatch(f"{_OF_LIFE}|censored", letters))
    # Under a name such as 'fate', yes and no say nothing, and F may be failed or fledged.
    is_question = is_reversed or re.fullmatch(_OF_DEATH, letters)
    flags = {"1": True, "0": False, "true": True, "false": False}
    flags |= dict.fromkeys(TRUE, True) | dict.fromkeys(FALSE, False) if is_question else {}

    def meaning(text: str) -> bool | None:
        word = re.sub(r"[.,]0+$", "", " ".join(text.lower().split()))
        if word in flags:
            return flags[word] != is_reversed
        return True if _DEATH.fullmatch(word) else False if _LIFE.fullmatch(word) else None

    if (row := cells.first_row(lambda text: meaning(text) is None)) is not None:
        died, other = ("0", "1") if is_reversed else ("1", "0")
        raise DataError(
            f"{sheet.place(row)}: {name} is {cells.text(row)!r}. Give {died}, 'dead' or 'failed'; or {other}, 'alive', "
            "'hatched' or 'censored'. One whose fate is unknown is censored when it was last known to be alive."
        )
    fatal = [text for text in cells.texts if meaning(text)]
    return cells.among(fatal), f"A death or failure is where {name} is {listing(fatal) or 'no value that occurs'}"


def times_of(sheet: Sheet, names: list[str], period: Period, dayfirst: bool | None) -> tuple[Array, bool]:
    """By (column, row), with NaN for a blank; and whether they were dates, which `period` turns into numbers."""
    n_rows = len(sheet.frame)
    cells = Cells.of(np.concatenate([sheet.frame[name].to_numpy(dtype=object) for name in names]))
    filled = np.flatnonzero(cells.spread([text.lower() not in MISSING for text in cells.texts], bool))
    given, times = cells.rows(filled), np.full(len(cells.codes), np.nan)

    def place(entry: int) -> str:
        return f"{sheet.place(filled[entry] % n_rows)}, column {names[filled[entry] // n_rows]!r}"

    if not (is_dated := are_dates(given)):
        numbers = pd.to_numeric(pd.Series(given.texts, dtype=object).str.replace(",", "."), errors="coerce")
        times[filled] = given.spread(numbers, float)
        if (bad := np.flatnonzero(~(np.abs(times[filled]) < 1e9))).size:
            raise DataError(f"{place(bad[0])}: the time is {given.text(bad[0])!r}. Give a number or a date.")
    else:
        times[filled], unit = capture_times(given, period, dayfirst, place)
        warn_of_far_times(times[filled], unit, lambda entry: f"{place(entry)}: the date {given.text(entry)}")
    return times.reshape(len(names), n_rows), is_dated


def require_times(times: Array, names: list[str], sheet: Sheet) -> None:
    if (gaps := np.argwhere(np.isnan(times).T)).size:
        raise DataError(f"{sheet.place(gaps[0, 0])}: {names[gaps[0, 1]]} is missing. Fill it in, or remove the row.")
