"""The one entry point for files of capture histories."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.data.ages import InitialAge
from ddml.data.by_time import TIME_NAMES
from ddml.data.checks import Place, warn_of_near_levels
from ddml.data.histories import Histories, as_names
from ddml.data.marrays import checked_marray
from ddml.data.reading.inp import parse_inp, without_comments
from ddml.data.reading.table import find_header, parse_table
from ddml.data.reading.text import Source, read_text
from ddml.errors import DataError, choices, label, listing


def read(
    source: Source,
    *,
    groups: Mapping[str, Sequence[Any]] | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    intervals: Sequence[float] | None = None,
    begin_time: float | None = None,
    initial_age: InitialAge = None,
    encoding: str | None = None,
) -> Histories:
    """Read a MARK .inp file, or delimited text with a column ``ch``. The content decides, not the suffix.

    Parameters
    ----------
    source : path or open file
    groups : dict of lists, or list of str, optional
        For a .inp file, a label for each column of frequencies: ``{"sex": ["Male", "Female"]}``. For a
        table, the columns that form the groups; by default, every column of text that is no identifier.
    covariates : list of str, optional
        For a .inp file, the names of the numbers that follow the frequencies. A table keeps all its
        columns, and those named here are not groups.
    intervals : sequence of float, optional
        The time from each occasion to the next; 1 by default.
    begin_time : float, optional
        The time of the first occasion; 1 by default.
    initial_age : str or dict, optional
        As in `Histories`.
    encoding : str, optional
        Needed only for a legacy code page. UTF-8, UTF-16 and UTF-32 are recognised.

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read(io.StringIO("110 3 1; 011 0 -2;"), groups={"sex": ["M", "F"]}, begin_time=2001)
    6 animals, 12 captures, 2 lost on capture
    3 occasions from 2001 to 2003, 1 apart
    Groups by sex: F (3), M (3)
    """
    text, name = read_text(source, encoding)
    levels = _checked_levels(groups)
    names = None if groups is None else as_names(groups if isinstance(groups, str) else list(groups))
    covariates = as_names(covariates)
    header = find_header(text)
    if header is None or "/*" in "\n".join(text.split("\n", header.line)[: header.line]):
        text = without_comments(text, name)
        header = find_header(text)
    if header:
        frame, lines = parse_table(text, name, header, [*(names or []), *covariates])
    elif names and not levels:
        raise DataError(
            f"{name} is a .inp file, so groups needs a name and a level for each column of frequencies, as in "
            "groups={'sex': ['Male', 'Female']} (on the command line: --groups sex=Male,Female)."
        )
    else:
        frame, lines = parse_inp(text, name, levels, covariates)

    def place(row: int) -> str:
        return f"{name}, line {lines[row]}"

    for column in [*(names or []), *covariates]:
        if column not in frame:
            raise DataError(f"{name} has no column {column!r}. {choices(column, frame)}")
    _check_membership(frame, levels, place)
    data = Histories._from_file(frame, place, names, intervals, 1 if begin_time is None else begin_time, initial_age)
    data._groups = tuple(group for group in data._groups if group not in covariates)
    for group in data._groups:
        warn_of_near_levels(group, frame[group].dropna().unique().tolist())
    return data


def read_table(source: Source, *, encoding: str | None = None) -> pd.DataFrame:
    """A table of yearly values."""
    text, name = read_text(source, encoding)
    if (header := find_header(text, TIME_NAMES)) is None:
        raise DataError(f"{name} needs a header with a column 'time' or 'year'.")
    return parse_table(text, name, header, [])[0]


def read_marray(source: Source, *, encoding: str | None = None) -> pd.DataFrame:
    """Read an m-array: a row for each ``year`` of release, a column for each later year, and a column ``never``.

    A column ``released`` may stand in place of the last. Cells before a release may be blank.

    Examples
    --------
    >>> import ddml, io
    >>> ddml.read_marray(io.StringIO("year,2002,2003,never\\n2001,5,2,13\\n2002,,6,20")).sum(axis=1).tolist()
    [20, 26]
    """
    return checked_marray(
        read_table(source, encoding=encoding),
        str(getattr(source, "name", source if isinstance(source, str) else "The m-array")),
    )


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
        strays = np.flatnonzero(~frame[name].map(label).isin([label(level) for level in allowed]))
        if strays.size:
            raise DataError(
                f"{place(strays[0])}: {name} is {frame[name].tolist()[strays[0]]!r}, which is not among "
                f"{listing(allowed)}. Correct it, or add it to groups."
            )
