"""The one entry point for files of capture histories."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.ages import InitialAge
from ddml.data.capture_times import Period
from ddml.data.checks import Place, row_place, warn_of_near_levels
from ddml.data.headers import Occasions
from ddml.data.histories import Histories, as_names
from ddml.data.matrix import as_table, frame_from_matrix, occasion_series
from ddml.data.reading import layouts
from ddml.data.reading.files import opened
from ddml.data.reading.grid import LONGEST_TITLE, Grid, text_grid
from ddml.data.reading.inp import is_inp, parse_inp, without_comments
from ddml.data.reading.table import typed
from ddml.data.reading.text import Source
from ddml.data.records import Records, frame_from_records
from ddml.errors import DataError, DataWarning, choices, label, listing, warn

_OF_RECORDS = ("time", "period", "secondary", "state", "lost", "caught")
_COLUMNS = ("history", "id", "time", "secondary", "state", "lost", "caught")


@dataclass
class _Reading:
    frame: pd.DataFrame
    place: Place
    layout: str
    occasions: Occasions = Occasions([])  # noqa: RUF009
    notes: list[str] = field(default_factory=list)


def read(
    source: Source | pd.DataFrame,
    *,
    groups: Mapping[str, Sequence[Any]] | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    intervals: Sequence[float] | None = None,
    begin_time: float | None = None,
    initial_age: InitialAge = None,
    history: str | None = None,
    occasions: Sequence[Any] | None = None,
    blank: str | None = None,
    id: str | None = None,
    time: str | None = None,
    period: Period = None,
    secondary: str | None = None,
    state: str | None = None,
    lost: str | None = None,
    caught: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Histories:
    """Read a MARK .inp file, delimited text, a .xlsx workbook or a frame. The content decides, not the suffix.

    A table has a column of histories, or one column an occasion, or one row a capture. Print the result to see what was
    understood.

    Parameters
    ----------
    source : path, open file or DataFrame
    groups : dict of lists, or list of str, optional
        For a .inp file, a label for each column of frequencies: ``{"sex": ["Male", "Female"]}``. For a
        table, the columns that form the groups; by default, every column of text that is no identifier.
    covariates : list of str, optional
        For a .inp file, the names of the numbers that follow the frequencies. A table keeps all its
        columns, and those named here are neither groups nor occasions.
    intervals : sequence of float, optional
        The time from each occasion to the next; by default what the file says, or 1.
    begin_time : float, optional
        The time of the first occasion, with the same default.
    initial_age : str or dict, optional
        As in `Histories`.
    history : str, optional
        The column of histories, if it has an unusual name.
    occasions, blank : optional
        As in `Histories.from_matrix`, for one column an occasion.
    id, time, period, secondary, state, lost, caught, dayfirst : optional
        As in `Histories.from_records`, for one row a capture.
    sheet : str, optional
        Needed for a workbook with several.
    encoding : str, optional
        Needed only for a legacy code page. UTF-8, UTF-16 and UTF-32 are recognised.

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read(io.StringIO("110 3 1; 011 0 -2;"), groups={"sex": ["M", "F"]}, begin_time=2001)
    6 animals, 12 captures, 2 lost on capture
    3 occasions from 2001 to 2003, 1 apart
    Groups by sex: F (3), M (3)
    Layout: a MARK .inp file
    """
    roles = {"history": history, "id": id, "time": time, "secondary": secondary, "state": state, "lost": lost}
    roles |= {"caught": caught}
    given = roles | {"occasions": occasions, "blank": blank, "period": period, "dayfirst": dayfirst}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    levels, covariates = _checked_levels(groups), as_names(covariates)
    names = None if groups is None else as_names(groups if isinstance(groups, str) else list(groups))
    words = [*(options[role] for role in roles if role in options), *(names or []), *covariates]
    if odd := [word for word in words if not isinstance(word, str)]:
        raise DataError(f"{odd[0]!r} is no name of a column. Give each as text.")
    if isinstance(source, pd.DataFrame):
        name, table = "The frame", as_table(source)
        found = _from_table(table, row_place(table), options, names or [], covariates, False)
    else:
        content, name = opened(source, encoding, sheet, words)
        found = _from_file(content, name, options, levels, names or [], covariates)
    for column in [*(names or []), *covariates]:
        if column not in found.frame:
            raise DataError(f"{name} has no column {column!r}. {choices(column, found.frame)}")
    _check_membership(found.frame, levels, found.place)
    data = Histories._built(found.frame, found.place, names, found.occasions, intervals, begin_time, initial_age)
    data._groups = tuple(group for group in data._groups if group not in (*covariates, options.get("id")))
    data._notes = (f"Layout: {found.layout}", *found.notes, *data._notes)
    for group in data._groups:
        warn_of_near_levels(group, found.frame[group].dropna().unique().tolist())
    return data


def _from_file(
    content: Grid | str,
    name: str,
    options: dict[str, Any],
    levels: dict[str, Any],
    groups: list[str],
    covariates: list[str],
) -> _Reading:
    keys = [options[role].strip().casefold() for role in ("history", "time", "id") if role in options][:1]
    if isinstance(content, str):
        top = content.split("\n", LONGEST_TITLE)[:LONGEST_TITLE]
        bare = re.sub(r"(?s)/\*.*?(\*/|\Z)", " ", "\n".join(top)).casefold()
        has_header = not {"ch", *keys}.isdisjoint(re.split(r'[\s,;|"]+', bare))
        if not has_header and is_inp(content):
            _refuse_others(options, (), "a .inp file")
            if groups and not levels:
                raise DataError(
                    f"{name} is a .inp file, so groups needs a name and a level for each column of frequencies, as in "
                    "groups={'sex': ['Male', 'Female']} (on the command line: --groups sex=Male,Female)."
                )
            return _Reading(*parse_inp(without_comments(content, name), name, levels, covariates), "a MARK .inp file")
        if content.lstrip().startswith("/*"):
            content = without_comments(content, name)
        content = text_grid(content, name, keys or layouts.HISTORY_NAMES)
    grid = content
    table, implied = layouts.capture_table(grid, keys)
    options = ({"occasions": implied["occasions"]} if implied.get("occasions") else {}) | options
    labels, covariates = [*groups, *implied.get("labels", [])], [*covariates, *implied.get("covariates", [])]
    return _from_table(table, lambda row: grid.place(table.index[row]), options, labels, covariates, True)


def _from_table(
    table: pd.DataFrame, place: Place, options: dict[str, Any], groups: list[str], covariates: list[str], is_text: bool
) -> _Reading:
    others = [*groups, *covariates]
    table = _with_names(table, [*others, *(options[role] for role in _COLUMNS if role in options), "freq"])
    id, is_long = options.get("id"), any(name in options for name in _OF_RECORDS)
    for role in ("history", "id"):
        if role in options and options[role] not in table:
            raise DataError(f"{role}: the table has no column {options[role]!r}. {choices(options[role], table)}")

    def converted(frame: pd.DataFrame, verbatim: Sequence[str] = ()) -> pd.DataFrame:
        frame = frame.astype({id: object}) if id and is_text and not verbatim else frame
        return typed(frame, place, others, verbatim) if is_text else frame

    history = options.get("history") or layouts.history_column(table, by_content=False)
    is_wide = not is_long and ("occasions" in options or (not history and occasion_series(table, others)))
    if not (is_long or is_wide):
        history = history or layouts.history_column(table, by_content=True)
    if history and not (is_long or is_wide):
        _refuse_others(options, ("history", "id"), "a column of histories")
        frame = converted(
            table.rename(columns={history: "ch"})
            if history != "ch" and "ch" not in table
            else table.assign(ch=table[history])
        )
        layouts.warn_of_repeated_ids(frame, id, place)
        return _Reading(frame, place, f"histories in the column {history}")
    if not is_wide and (columns := layouts.record_columns(table, id, options.get("time"))):
        _refuse_others(options, ("id", *_OF_RECORDS, "occasions", "dayfirst"), "one row a capture")
        options.update(id=columns[0], time=columns[1])
        roles = Records(**options)
        frame, occasions, notes = frame_from_records(converted(table, roles.columns), place, roles, others)
        layout = f"one row a capture, by {roles.id} and {roles.time}"
        return _Reading(frame, lambda row: f"Animal {frame[roles.id].iloc[row]}", layout, occasions, notes)
    _refuse_others(options, ("id", "occasions", "blank", "dayfirst"), "one column an occasion")
    chosen, blank, dayfirst = map(options.get, ("occasions", "blank", "dayfirst"))
    others += filter(None, [id])
    frame, occasions = frame_from_matrix(table, place, others, chosen, blank, dayfirst, layouts.LAYOUTS)
    if not is_wide:
        warn(
            f"The headers name no series, so {listing(occasions.names, 30)} are taken as the occasions, since they "
            "hold 0 and 1. Confirm them with occasions=[...].",
            DataWarning,
        )
    frame = converted(frame)
    layouts.warn_of_repeated_ids(frame, id, place)
    return _Reading(frame, place, f"one column an occasion, {occasions.names[0]} to {occasions.names[-1]}", occasions)


def _with_names(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Headers that differ from these names only in letter case or spaces take them."""
    wanted = {" ".join(name.casefold().split()): name for name in names if name not in table}
    renamed = table.rename(columns=lambda title: wanted.get(" ".join(title.casefold().split()), title))
    return table if renamed.columns.has_duplicates else renamed


def _refuse_others(options: Mapping[str, Any], allowed: Sequence[str], layout: str) -> None:
    if unused := [name for name in options if name not in allowed]:
        raise DataError(f"These data were taken as {layout}, to which {unused[0]}= does not apply. {layouts.LAYOUTS}")


def _checked_levels(groups: object) -> dict[str, list[Any]]:
    if not isinstance(groups, Mapping):
        if groups is None or isinstance(groups, Iterable):
            return {}
        raise DataError(f"groups must name the groups, as in groups={{'sex': ['M', 'F']}}, not be {groups!r}.")
    for name, levels in groups.items():
        if isinstance(levels, str | set) or not isinstance(levels, Iterable) or not list(levels):
            raise DataError(f"groups[{name!r}] must be a list of levels, such as ['Male', 'Female'].")
    return {name: list(levels) for name, levels in groups.items()}


def _check_membership(frame: pd.DataFrame, levels: dict[str, list[Any]], place: Place) -> None:
    for name, allowed in levels.items():
        strays = np.flatnonzero(
            ~frame[name].isin([own for own in frame[name].unique() if label(own) in map(label, allowed)])
        )
        if strays.size:
            raise DataError(
                f"{place(strays[0])}: {name} is {frame[name].tolist()[strays[0]]!r}, which is not among "
                f"{listing(allowed)}. Correct it, or add it to groups."
            )
