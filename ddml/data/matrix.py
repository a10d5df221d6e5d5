"""Histories from a table with one column an occasion."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ddml.arrays import Array
from ddml.data.cells import FALSE, MISSING, TRUE, Cells, as_text
from ddml.data.checks import Place, is_identifier_name, require_few_occasions
from ddml.data.headers import Occasions, occasions_of, series_among
from ddml.errors import DataError, DataWarning, choices, listing, warn

_WORDS = dict.fromkeys(("true", "yes", "1.0", "1,0", "1.00"), "1") | dict.fromkeys(
    ("false", "no", "0.0", "0,0", "0.00"), "0"
)
_TOTALS = ("total", "totals", "sum", "grand total")
_STATE = re.compile(r"[0-9A-Za-z.]")


def history_texts(caught: Array, dots: Array | None = None) -> Array:
    """Rows of truth values, or of characters and 0, as text such as '0110'."""
    lines = np.full((len(caught), caught.shape[1] + 1), ord("\n"), dtype=np.uint8)
    symbols = lines[:, :-1]
    symbols[:] = caught
    symbols += (symbols <= 1) * np.uint8(ord("0"))
    if dots is not None:
        symbols[dots] = ord(".")
    return np.fromiter(lines.tobytes().decode().split("\n"), dtype=object, count=len(caught))


def as_table(matrix: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(matrix).rename(columns=as_text)
    except (TypeError, ValueError):
        raise DataError("The matrix needs one row an animal and one column an occasion.") from None
    if table.columns.has_duplicates:
        raise DataError(f"The matrix has two columns called {table.columns[table.columns.duplicated()][0]!r}.")
    return table


def symbol(text: str) -> str | None:
    """What a cell puts in a history: nothing if it is blank, and None if it is no mark at all."""
    if text != "." and text.lower() in MISSING:
        return ""
    return _WORDS.get(text.lower(), text if _STATE.fullmatch(text) else None)


def occasion_series(table: pd.DataFrame, others: Sequence[str]) -> list[list[str]]:
    """The series of headers whose columns hold marks of capture, and not measurements."""
    series = series_among([name for name in table if name not in others])
    return [names for names in series if np.mean([_binary_share(table[name]) for name in names[:20]]) > 0.15]


def frame_from_matrix(
    table: pd.DataFrame,
    place: Place,
    others: Sequence[str],
    names: Sequence[Any] | None = None,
    blank: str | None = None,
    dayfirst: bool | None = None,
    cure: str = "",
) -> tuple[pd.DataFrame, Occasions]:
    """A frame with a `ch` column in place of the occasions, which are `names` or else are found."""
    chosen = None if names is None else [as_text(name) for name in names]
    for name in (*others, *(chosen or ())):
        if name not in table:
            raise DataError(f"The table has no column {name!r}. {choices(name, table)}")
    if blank not in (None, "0", "."):
        raise DataError(f"blank is {blank!r}. Give '0' for not caught, or '.' for not sought.")
    found, has_states = (chosen, True) if chosen else _found_occasions(table, others)
    if len(set(found)) < max(len(found), 2) or table.empty:
        raise DataError(f"The table needs at least one row and two different columns of occasions. {cure}".strip())
    require_few_occasions(len(found))
    occasions = occasions_of(found, dayfirst)
    frame = table.drop(columns=found).rename(columns=lambda name: "freq" if name.lower() == "freq" else name)
    for name in frame.columns[:2]:
        if (row := Cells.of(frame[name].iloc[-5:]).first_row(lambda text: text.lower() in _TOTALS)) is not None:
            raise DataError(f"{place(max(len(frame) - 5, 0) + row)} holds totals, and is no animal. Remove it.")
    if not chosen:
        _warn_of_binary_covariates(frame, others)
    symbols = _symbols(
        {name: Cells.of(table[name]) for name in occasions.names}, place, blank, has_states, warns=not chosen
    )
    return frame.assign(ch=history_texts(symbols))[["ch", *frame.columns.drop("ch", errors="ignore")]], occasions


def _found_occasions(table: pd.DataFrame, others: Sequence[str]) -> tuple[list[str], bool]:
    """The columns, and whether their headers are so clear that they may hold states."""
    candidates = [
        name for name in table if name not in others and name.lower() != "freq" and not is_identifier_name(name)
    ]
    series = occasion_series(table, others)
    if len(series) > 1:
        raise DataError(
            f"Both {listing(series[0], 3)} and {listing(series[1], 3)} look like occasions. Name the right ones in "
            "occasions=[...]."
        )
    if not series:
        return [name for name in candidates if _binary_share(table[name]) > 0.5], False
    return series[0], not series[0][0].isdecimal() or len(series[0][0]) == 4


def _warn_of_binary_covariates(frame: pd.DataFrame, others: Sequence[str]) -> None:
    names = [name for name in frame if name not in (*others, "freq") and not is_identifier_name(name)]
    if doubtful := [name for name in names if set(Cells.of(frame[name]).texts) - {""} in ({"0"}, {"1"}, {"0", "1"})]:
        warn(
            f"{listing(doubtful)} holds only 0 and 1, but is not named like the occasions, so it is kept as a "
            f"covariate. Confirm that with covariates={doubtful}, or rename it.",
            DataWarning,
        )


def _binary_share(column: pd.Series) -> float:
    """Of the first rows. In a sheet of marks and blanks, a column may be all blank."""
    cells = Cells.of(column.iloc[:1000])
    marks = cells.spread([symbol(text) for text in cells.texts], object)
    if not set(marks) <= {None, *"01."} and all(own is not None for own in marks):
        return float(np.isin(marks, ["0", "1", "", *"xXyYnN"]).mean())
    return float(np.isin(marks.astype(str), ["0", "1"]).mean()) if len(marks) else 0.0


def _symbols(columns: dict[str, Cells], place: Place, blank: str | None, has_states: bool, *, warns: bool) -> Array:
    meanings = {text: symbol(text) for cells in columns.values() for text in cells.texts}
    marks = {own.lower() for own in meanings.values() if own and own != "."}
    if any(marks <= own for own in ({"x", "0"}, {"y", "n"}, {"t", "f"})):
        meanings |= {text: "01"[text.lower() in TRUE] for text in meanings if text.lower() in TRUE | FALSE}
    has_zeros = "0" in meanings.values()
    refused = {text for text, own in meanings.items() if own is None or not (has_states or own in "01.")}
    for name, cells in columns.items():
        if (row := cells.first_row(refused.__contains__)) is not None:
            raise DataError(
                f"{place(row)}, column {name!r} holds {cells.text(row)!r}. An occasion holds 0 and 1, or states if "
                f"occasions=[...] names it. If this column is not one, pass covariates=[{name!r}]."
            )
        if has_zeros and not blank and (row := cells.first_row(lambda text: not meanings[text])) is not None:
            raise DataError(
                f"{place(row)}, column {name!r} has no value, while other cells hold 0. Pass blank='0' if the animal "
                "was not caught, or blank='.' if it was not sought."
            )
    if warns and (states := sorted({own for own in meanings.values() if own} - set("01."))):
        warn(
            f"The occasions hold {listing(states)}, which are taken as states. If they count captures, use "
            "collapse_states(); if a row holds totals, remove it. Naming occasions=[...] confirms the states.",
            DataWarning,
        )
    codes = {text: ord(own or blank or "0") for text, own in meanings.items()}
    return np.column_stack(
        [cells.spread([codes[text] for text in cells.texts], np.uint8) for cells in columns.values()]
    )
