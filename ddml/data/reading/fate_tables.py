"""Tables with one row an animal or nest, which give the times at which it was followed, and its fate."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.capture_times import OUTSIDE
from ddml.data.checks import require_few_occasions
from ddml.data.headers import Occasions
from ddml.data.identities import animal_id_column, warn_of_repeated_ids
from ddml.data.matrix import history_texts
from ddml.data.reading.fate_columns import deaths, require_times, role_columns, role_of, times_of
from ddml.data.reading.files import headed_sheet
from ddml.data.reading.grid import LONGEST_TITLE, Grid, text_grid
from ddml.data.reading.inp import is_inp
from ddml.data.reading.layouts import HISTORY_NAMES
from ddml.data.reading.recovery_arrays import counts_releases, is_recovery_array, recovery_texts
from ddml.data.sheet import KNOWN_FATE, NEST, RECOVERY, Reading, Sheet, free_name
from ddml.data.totals import without_totals
from ddml.errors import DataError, DataWarning, warn

ROLES = ("start", "last_alive", "end", "fate")
NEST_COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate")
_LAST_ALIVE = re.compile(r"(?i)last[ _.]?(present|active)")
_SHORTEST_WINTER, _YEAR = 30, 365


class Fates(NamedTuple):
    """The columns that stand in for those of the times and the fate, on the rows that are kept."""

    sheet: Sheet
    columns: dict[str, Any]
    occasions: Occasions
    notes: list[str]


def may_be_table(content: Grid | str, format: str | None, options: Mapping[str, Any]) -> bool:
    if not options.keys().isdisjoint(ROLES):
        return True
    is_likely = format in (KNOWN_FATE, RECOVERY, NEST) or bool(_LAST_ALIVE.search(_top(content)))
    return is_likely and not (isinstance(content, str) and is_inp(content))


@contextmanager
def hinting(content: Grid | str) -> Iterator[None]:
    """A table that cannot be read as histories may have the header of another format."""
    try:
        yield
    except DataError as error:
        for names in map(_cells, _top(content).split("\n")):
            if is_recovery_array(names) and any(map(counts_releases, names)):
                raise DataError(f"{error} If this is a recovery array, pass format='recovery'.") from None
            if {"start", "end"} <= {role_of(name, "end") for name in names}:
                cure = "pass format='known-fate' or format='recovery'"
                raise DataError(f"{error} If each row is one animal with its fate, {cure}.") from None
        raise


def headed_fates(content: Grid | str, name: str, options: Mapping[str, Any]) -> Sheet:
    words = {word for cell in _cells(_top(content).casefold()) for word in (cell, *cell.split())}
    keys = [options[role].strip().casefold() for role in ROLES if role in options]
    keys = keys or [word for word in words if word in HISTORY_NAMES or role_of(word, "start") in ROLES[:3]]
    return headed_sheet(content if isinstance(content, Grid) else text_grid(content, name, keys), keys)


def table_format(names: list[str], format: str | None, options: Mapping[str, Any]) -> str | None:
    """The format of a table with these columns, or None if it is left to the readers of histories."""
    roles = {role_of(name, "start") for name in names} | (options.keys() & set(ROLES))
    is_named = not options.keys().isdisjoint(ROLES)
    if not is_named and ({"history", "time", "occasions"} & set(options) or HISTORY_NAMES & set(map(str.lower, names))):
        return None
    if roles >= set(ROLES) and not (is_named and format in (KNOWN_FATE, RECOVERY)):
        if format not in (None, NEST):
            raise DataError(
                f"The table has the columns of nests, so pass format='nest', not {format!r}. NestSurvival also serves "
                "tagged animals that were checked now and then."
            )
        return NEST
    if is_named and format not in (KNOWN_FATE, RECOVERY, NEST):
        if format is None and "fate" in options:
            return NEST if "last_alive" in options else KNOWN_FATE
        raise DataError("For one row an animal or nest, pass format='known-fate', format='recovery' or format='nest'.")
    if format == NEST or (format == RECOVERY and is_recovery_array(names)):
        return format
    return format if format in (KNOWN_FATE, RECOVERY) and roles & {"start", "end"} else None


def from_fate_rows(sheet: Sheet, format: str, options: Mapping[str, Any], named: Sequence[str]) -> Reading:
    wanted = {NEST: ROLES, KNOWN_FATE: ("start", "end", "fate"), RECOVERY: ("start", "end")}[format]
    wanted += ("fate",) * (format == RECOVERY and "fate" in options)
    sheet.require_columns([options[role] for role in ("id", *wanted) if role in options])
    roles = role_columns(sheet.frame, wanted, options, "end" if format == RECOVERY else "start")
    sheet = without_totals(sheet, [roles["start"]])
    sheet.require_sound([*roles.values(), *named, "freq"])
    sheet.warn_of_flaws()
    if sheet.frame.empty:
        raise DataError("The table has no rows. Give one for each animal or nest.")
    found = {NEST: _nests, KNOWN_FATE: _watched, RECOVERY: _recovered}[format](sheet, roles, options)
    sheet = found.sheet.with_frame(found.sheet.frame.drop(columns=list(roles.values())))
    clashes = [name for name in sheet.frame if name in (*found.columns, "ch")]
    sheet = sheet.renamed({name: free_name(name, sheet.frame.columns) for name in clashes})
    frame = sheet.typed(named)
    if format != NEST and (id := animal_id_column(frame, options.get("id"))):
        warn_of_repeated_ids(frame[id], sheet.place)
    frame = frame.assign(**found.columns, freq=frame.get("freq", 1))
    layout = f"one row {'a nest' if format == NEST else 'an animal'}, by {', '.join(roles[role] for role in wanted)}"
    notes = (*sheet.notes, *found.notes)
    return Reading(frame, sheet.place, layout, found.occasions, notes, sheet.repeated_names, format=format)


def watched_texts(starts: Array, stops: Array, died: Array, n_occasions: int) -> Array:
    """Each animal is watched from one occasion up to another, and may die in its last interval."""
    occasions = np.arange(n_occasions)
    watched = (starts[:, None] <= occasions) & (occasions < stops[:, None])
    pairs = np.stack([watched, died[:, None] & (occasions == stops[:, None] - 1)], axis=2)
    return history_texts(pairs.reshape(len(starts), -1))


def _cells(text: str) -> list[str]:
    return [cell.strip(" \"'") for cell in re.split(r"[\n\t,;|]", text)]


def _top(content: Grid | str) -> str:
    lines = map("\t".join, content.top) if isinstance(content, Grid) else content[:100_000].split("\n")[:LONGEST_TITLE]
    return "\n".join(lines)


def _nests(sheet: Sheet, roles: dict[str, str], options: Mapping[str, Any]) -> Fates:
    names = [roles[role] for role in ROLES[:3]]
    days, is_dated = times_of(sheet, names, "day", options.get("dayfirst"))
    require_times(days, names, sheet)
    if (odd := np.argwhere(days.T % 1)).size:
        raise DataError(f"{sheet.place(odd[0, 0])}: {names[odd[0, 1]]} is no whole day. Round it.")
    (failed, note), days, columns = deaths(sheet, roles["fate"]), days.astype(np.int64), {}
    notes = [note] * (not note.endswith("Fate is 1") and bool(failed.any()))
    if is_dated:
        years, firsts = _seasons(days[0], days[2])
        days, first = days - firsts + 1, pd.Timestamp(firsts.min(), unit="D")
        notes.append(
            f"Day 1 is {first.day} {first.month_name()} " + (str(first.year), "of each year")[len(set(years)) > 1]
        )
        if np.ptp(years) and "year" not in map(str.lower, sheet.frame):
            columns["year"] = pd.Categorical(years)
    return Fates(sheet, dict(zip(NEST_COLUMNS, [*days, failed * 1], strict=True)) | columns, Occasions([]), notes)


def _seasons(found: Array, checked: Array) -> tuple[Array, Array]:
    """The year in which each nest's season starts, and its first day.

    Seasons start when the longest stretch of the calendar without a nest ends. Without one, there is only one season.
    """
    dates = pd.to_datetime(found, unit="D")
    in_year = (dates.day_of_year - 1 - (dates.is_leap_year & (dates.day_of_year >= 60))).to_numpy()
    is_busy = ((np.arange(_YEAR) - in_year[:, None]) % _YEAR <= np.maximum(checked - found, 0)[:, None]).any(axis=0)
    busy = np.flatnonzero(is_busy)
    gaps = np.diff(busy, prepend=busy[-1] - _YEAR)
    if checked.max() - found.min() < _YEAR - _SHORTEST_WINTER or gaps.max() < _SHORTEST_WINTER:
        return 0 * found, 0 * found + found.min()
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=busy[gaps.argmax()])
    years = dates.year.to_numpy() - (in_year < busy[gaps.argmax()])
    return years, np.array([f"{year}-{start:%m-%d}" for year in years], dtype="datetime64[D]").astype(np.int64)


def _watched(sheet: Sheet, roles: dict[str, str], options: Mapping[str, Any]) -> Fates:
    """An animal counts from the first interval that it begins alive, to the last that it completes or dies in."""
    names, period = [roles["start"], roles["end"]], options.get("period", "day")
    if period not in ("day", "week", "month", "year"):
        raise DataError(f"period is {period!r}. For known fates, give 'day', 'week', 'month' or 'year'.")
    times, is_dated = times_of(sheet, names, "day", options.get("dayfirst"))
    require_times(times, names, sheet)
    _require_order(times, names, sheet)
    if "period" in options and not is_dated:
        raise DataError(f"period joins dates into intervals, but {names[0]} holds numbers. Leave it out.")
    (died, note), origin = deaths(sheet, roles["fate"]), times.min()
    if period in ("month", "year"):
        days = times.astype("datetime64[D]")
        whole = days.astype(f"datetime64[{period[0].upper()}]")
        times = whole.astype(float) + 0.5 * (days > whole)
    elif is_dated:
        times = (times - origin) / (7 if period == "week" else 1)
    starts, stops = np.ceil(times[0]), np.where(died, np.ceil(times[1]), np.floor(times[1]))
    if (brief := stops <= starts).all():
        raise DataError("No animal was watched through a whole interval. Choose a shorter period.")
    left_out = (
        f"Left out {brief.sum()} row(s) that begin no whole interval alive, {(brief & died).sum()} of them deaths"
    )
    if brief.any():
        warn(f"{left_out}: {sheet.places(brief)}. A shorter period may keep them.", DataWarning)
    first, n_occasions = starts[~brief].min(), int(stops[~brief].max() - starts[~brief].min())
    require_few_occasions(n_occasions)
    texts = watched_texts(starts[~brief] - first, stops[~brief] - first, died[~brief], n_occasions)
    occasions, notes = Occasions([], [1.0] * n_occasions, first), [note]
    if is_dated:
        day = np.datetime64(int(first), period[0].upper()) if period in ("month", "year") else None
        day = np.datetime64(int(origin + first * (7 if period == "week" else 1)), "D") if day is None else day
        occasions = occasions._replace(begin_time=first + 1970 if period == "year" else 1, unit=f"{period}s")
        notes.append(f"The first interval starts on {day.astype('datetime64[D]')}")
    return Fates(sheet.without(brief, left_out), {"ch": texts}, occasions, notes)


def _recovered(sheet: Sheet, roles: dict[str, str], options: Mapping[str, Any]) -> Fates:
    """An animal with no end was never found. One found in the year of its release died in its first interval."""
    names, period = [roles["start"], roles["end"]], options.get("period", "year")
    times, is_dated = times_of(sheet, names, period, options.get("dayfirst"))
    require_times(times[:1], names, sheet)
    if (odd := np.argwhere(((times == OUTSIDE) | (np.round(times) != times)).T & ~np.isnan(times).T)).size:
        fault = "lies in no season. Widen period" if is_dated else "is no whole number. Give years, or dates"
        raise DataError(f"{sheet.place(odd[0, 0])}: {names[odd[0, 1]]} {fault}.")
    first, notes = times[0].min(), []
    n_occasions = int(np.nanmax(times) - first + 1)
    if "fate" in roles:
        died, note = deaths(sheet, roles["fate"])
        times[1], notes = np.where(died, times[1], np.nan), [note]
        require_times(np.where(died, times, 0), names, sheet)
    elif not np.isnan(times[1]).any():
        raise DataError(
            f"Every animal has a time in {names[1]}, but recovery models also need those that were never found. Add "
            "them with a blank there, or pass fate= a column that says which were found dead."
        )
    _require_order(times, names, sheet)
    require_few_occasions(n_occasions)
    if is_dated and period == "year":
        notes.append("Intervals are calendar years; period can start them on another day, as ('07-01', '06-30') does")
    unit = f"{period}s" if is_dated and isinstance(period, str) else ""
    occasions = Occasions([], [1.0] * n_occasions, 1 if unit in ("days", "months") else first, unit=unit)
    return Fates(sheet, {"ch": recovery_texts(times[0] - first, times[1] - first, n_occasions)}, occasions, notes)


def _require_order(times: Array, names: list[str], sheet: Sheet) -> None:
    if (early := np.flatnonzero(times[1] < times[0])).size:
        raise DataError(f"{sheet.place(early[0])}: {names[1]} is before {names[0]}. Correct one of them.")
